"""How pixels overlap cells. A pixel is cut into pieces no larger than a cell, each taken as an upright box."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from xarray import DataArray

from ...case.case import Case
from ...geo.projection import library
from ...inputs.gridded.raster import read_samples
from ..coast import contains
from ..shares import Shares, join
from .pixels import FAR_AWAY, TURN, Arrays, Pixels, tiles

_POINTS_ACROSS = 8  # a cell is sampled at no fewer along each axis


class Tile(NamedTuple):
    """A tile holds some pieces. Their middles and sizes are [piece, dimension], and in cells."""

    samples: list[np.ndarray]  # the pixels to read
    pixel: np.ndarray  # which of those each piece is part of
    share: np.ndarray  # of its pixel
    middle: np.ndarray
    size: np.ndarray


class Points(NamedTuple):
    """Each point of a raster stands for a small area within one cell."""

    cells: np.ndarray
    x: np.ndarray
    y: np.ndarray
    areas: np.ndarray
    values: np.ndarray
    on_land: np.ndarray


class Overlap:
    """Along each dimension the pieces have `edges`, `parents` among the pixels, and `shares` of those."""

    def __init__(self, pixels: Pixels) -> None:
        self.pixels = pixels
        self.edges: list[np.ndarray] = []
        self.parents: list[np.ndarray] = []
        self.shares: list[np.ndarray] = []
        around = pixels.window(pixels.edges, [(2 * low - high, 2 * high - low) for low, high in pixels.walls])
        for edges, scale, near in zip(pixels.edges, pixels.scales, around, strict=True):
            parts = np.ones(len(edges) - 1, int)
            parts[near] = np.ceil(np.diff(edges)[near] * scale * (1 - 1e-9)).clip(1)
            self.edges.append(np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], edges))
            self.parents.append(np.arange(len(parts)).repeat(parts))
            self.shares.append(1 / parts.repeat(parts))
        self._low, self._high = np.transpose([self._walls(n) for n in range(len(pixels.axes))])
        # The block's nodes. Round a periodic axis one may be there twice, and is worked out once.
        distinct = [
            np.unique(pixels.grid.spans[dimension].indices % axis.nodes, return_inverse=True)
            for axis, dimension in zip(pixels.axes, pixels.dimensions, strict=True)
        ]
        self._nodes = [nodes for nodes, _ in distinct]
        self._repeats = [repeats for _, repeats in distinct]
        self.cells = math.prod(map(len, self._nodes))

    def _walls(self, n: int) -> tuple[float, float]:
        """Give the walls in cells. A period begins with the raster, if that begins within a pixel below the wall."""
        pixels = self.pixels
        axis = pixels.axes[n]
        first, second = pixels.edges[n][:2]
        if not axis.periodic or pixels.is_reprojected:
            return 0, axis.cells
        if pixels.wraps[n] and math.isclose(axis.high - axis.low, TURN):
            return -axis.cells, 2 * axis.cells
        start = (first - axis.low) / axis.spacing if first <= axis.low < second else 0
        return start, start + axis.cells

    def _tiles_on_block(self) -> Iterator[Tile]:
        return map(self.tile, tiles(self.pixels.window(self.edges, self.pixels.block(2))))

    def on_block(self, by_area: bool) -> Iterator[tuple[list[np.ndarray], sparse.csc_array]]:
        """Yield pixels to read, and as [cell, pixel] the share of each in each cell, or the area that they share."""
        for tile in self._tiles_on_block():
            weights = np.ones(len(tile.share)) if by_area else tile.share / tile.size.prod(axis=1)
            entries = [
                ((high - low).prod(axis=1) * weights[pieces], cells, tile.pixel[pieces])
                for cells, pieces, low, high in self._parts(tile)
            ]
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            shape = self.cells, math.prod(map(len, tile.samples))
            yield tile.samples, sparse.csc_array((values, (rows, columns)), shape)

    @property
    def numbers(self) -> np.ndarray:
        """Give the number of each node's cell, on the block."""
        return self.as_block(np.arange(self.cells))

    def as_block(self, cells: np.ndarray) -> np.ndarray:
        """Lay the values of the cells out on the block with its ghosts."""
        pixels = self.pixels
        values = cells.reshape([len(nodes) for nodes in self._nodes])[np.ix_(*self._repeats)]
        values = np.expand_dims(values, [n for n in range(3) if n not in pixels.dimensions])
        return np.broadcast_to(values, pixels.grid.shape).copy()

    def tile(self, pieces: Arrays) -> Tile:
        pixels = self.pixels
        parents = [parent[indices] for parent, indices in zip(self.parents, pieces, strict=True)]
        samples = [numbers[along[0] : along[-1] + 1] for numbers, along in zip(pixels.samples, parents, strict=True)]
        pixel = np.ravel_multi_index(np.ix_(*(along - along[0] for along in parents)), list(map(len, samples)))
        edges = [along[indices[0] : indices[-1] + 2] for along, indices in zip(self.edges, pieces, strict=True)]
        middle, size = (array.reshape(-1, len(edges)) for array in self._boxes(edges))
        return Tile(samples, pixel.ravel(), outer(self.shares, pieces).ravel(), middle, size)

    def _boxes(self, edges: Arrays) -> tuple[np.ndarray, np.ndarray]:
        pixels = self.pixels
        if not pixels.is_reprojected:
            middles = np.meshgrid(*pixels.to_grid([(along[1:] + along[:-1]) / 2 for along in edges]), indexing="ij")
            sizes = (np.diff(along) / axis.spacing for along, axis in zip(edges, pixels.axes, strict=True))
            return pixels.in_cells(middles), np.stack(np.meshgrid(*sizes, indexing="ij"), -1)
        corners = pixels.in_cells(pixels.to_grid(np.meshgrid(*edges, indexing="ij")))
        a, b, c, d = corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]
        with np.errstate(invalid="ignore"):
            middle = (a + b + c + d) / 4
            size = np.hypot(b - a + d - c, c - a + d - b) / 2
        is_shown = np.isfinite(middle + size)
        return np.where(is_shown, middle, FAR_AWAY), np.where(is_shown, size.clip(1e-9, 4), 1)

    def _clipped(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        low, high = ((tile.middle + side * tile.size).clip(self._low, self._high) for side in (-0.5, 0.5))
        return low, high

    def outside(self, tile: Tile) -> np.ndarray:
        """Give the share of each piece that lies beyond the walls."""
        low, high = self._clipped(tile)
        is_cut = ((tile.middle - tile.size / 2 < low) | (tile.middle + tile.size / 2 > high)).any(axis=1)
        return is_cut * (1 - ((high - low) / tile.size).prod(axis=1))

    def _parts(self, tile: Tile) -> Iterator[tuple[np.ndarray, ...]]:
        """Cut the pieces at the cells' edges. Yield each part's cell, its piece, and its low and high corners."""
        low, high = self._clipped(tile)
        by_axis = [list(self._steps(n, low[:, n], high[:, n])) for n in range(len(self._nodes))]
        for corner in itertools.product(*by_axis):
            is_inside, cells, starts, ends = zip(*corner, strict=True)
            kept = np.flatnonzero(np.all(is_inside, axis=0))
            yield (
                np.ravel_multi_index([along[kept] for along in cells], list(map(len, self._nodes))),
                kept,
                np.transpose([along[kept] for along in starts]),
                np.transpose([along[kept] for along in ends]),
            )

    def _steps(self, n: int, low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Step along a dimension from each piece's first cell. Yield if it has a part there, the cell and the ends."""
        count = self.pixels.axes[n].nodes
        among = np.full(count, -1)
        among[self._nodes[n]] = np.arange(len(self._nodes[n]))
        first = np.floor(low + 0.5).astype(int)
        for step in range(int((np.floor(high + 0.5) - first).max()) + 1):
            node = first + step
            cell = among[node % count]
            start = np.maximum(low, node - 0.5)
            end = np.minimum(high, node + 0.5)
            yield (cell >= 0) & (start < end), cell, start, end

    def points(self, raster: DataArray, chosen: np.ndarray, case: Case, counts: bool) -> Iterator[Points]:
        """Sample a flat raster in the `chosen` cells, to tell on which side of a border its pixels lie.

        Areas are in cells, and counts become densities.
        """
        y_axis, x_axis = self.pixels.axes
        for tile in self._tiles_on_block():
            parts = [[column[chosen[part[0]]] for column in part] for part in self._parts(tile)]
            cells, pieces, low, high = map(np.concatenate, zip(*parts, strict=True))
            if not len(cells):
                continue
            values = read_samples(raster, tile.samples).ravel()[tile.pixel[pieces]]
            has_data = np.isfinite(values)
            values[~has_data] = 0
            if counts:
                values = values * tile.share[pieces] / tile.size[pieces].prod(axis=1)
            across = np.ceil(_POINTS_ACROSS * (high - low).max(axis=0)).astype(int)
            areas = (has_data | counts) * (high - low).prod(axis=1) / across.prod()
            for steps in itertools.product(*map(range, across)):
                rows, columns = (low + (high - low) * (np.array(steps) + 0.5) / across).T
                x = x_axis.low + x_axis.spacing * columns
                y = y_axis.low + y_axis.spacing * rows
                yield Points(cells, x, y, areas, values, contains(case, x, y))


def outer(factors: Arrays, tile: Arrays) -> np.ndarray:
    """Multiply, over a tile, a factor along each dimension."""
    return functools.reduce(np.multiply.outer, (along[indices] for along, indices in zip(factors, tile, strict=True)))


def shares_by_people(shares: Shares, cells: np.ndarray, all_points: Iterable[Points]) -> np.ndarray:
    """Give each triple's share of its node's people, from points of a raster.

    `cells` has the points' number for each node. A region's area in a cell is exact, and its density is sampled.
    """
    shapely = library("shapely")
    size = cells.max() + 1
    shapely.prepare(shares.shapes)
    # Each holds the people, and the area that was sampled.
    in_triples = np.zeros((2, len(shares.nodes)))
    in_rest, in_cells = np.zeros((2, 2, size))
    for points in all_points:
        point, triple = join(points.cells, cells[shares.nodes])
        is_inside = shapely.intersects_xy(shares.shapes[shares.regions[triple]], points.x[point], points.y[point])
        point = point[is_inside]
        is_elsewhere = points.on_land.copy()
        is_elsewhere[point] = False
        for n, weights in enumerate((points.areas * points.values.clip(0), points.areas)):
            in_triples[n] += np.bincount(triple[is_inside], weights[point], len(shares.nodes))
            in_rest[n] += np.bincount(points.cells, weights * is_elsewhere, size)
            in_cells[n] += np.bincount(points.cells, weights, size)

    def density(sums: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return np.divide(sums[0], sums[1], out=otherwise.copy(), where=sums[1] > 0)

    usual = density(in_cells, np.zeros(size))
    people = shares.shares * density(in_triples, usual[cells[shares.nodes]])
    return shares.by_people(people, shares.rest * density(in_rest, usual)[cells])
