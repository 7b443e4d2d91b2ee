"""How pixels overlap cells. A pixel is cut into pieces no larger than a cell, each taken as an upright box."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from xarray import DataArray

from ...case.case import Case
from ..land import outline
from ..land.shares import Samples
from .interpolation import TURN, read_samples
from .pixels import Arrays, Bounds, Pixels, tiles


class Tile(NamedTuple):
    """Some pieces. Boxes are [piece, dimension] and in cells."""

    samples: list[np.ndarray]  # the pixels to read
    pixel: np.ndarray  # which of those each piece is part of
    share: np.ndarray  # of its pixel
    middle: np.ndarray
    size: np.ndarray


class Overlap:
    """The pieces of a raster's pixels, and the cells of this rank's block that they lie in."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels = pixels
        self.axes = pixels.axes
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
        """In cells. A period begins with the raster, if that begins within a pixel below the wall."""
        pixels = self._pixels
        axis = pixels.axes[n]
        (first, second) = pixels.edges[n][:2]
        if not axis.periodic or pixels.is_reprojected:
            return 0, axis.cells
        if pixels.wraps and axis.name == "x" and math.isclose(axis.high - axis.low, TURN):
            return -axis.cells, 2 * axis.cells
        start = (first - axis.low) / axis.spacing if first <= axis.low < second else 0
        return start, start + axis.cells

    def window(self, bounds: Bounds) -> list[np.ndarray]:
        return self._pixels.window(self.edges, bounds)

    def tiles_on_block(self) -> Iterator[Tile]:
        return map(self.tile, tiles(self.window(self._pixels.block(2))))

    def on_block(self, by_area: bool) -> Iterator[tuple[list[np.ndarray], sparse.csc_array]]:
        """Pixels to read, and as [cell, pixel] the share of each in each cell, or else the area that they share."""
        for tile in self.tiles_on_block():
            weights = np.ones(len(tile.share)) if by_area else tile.share / tile.size.prod(axis=1)
            entries = [
                ((high - low).prod(axis=1) * weights[pieces], cells, tile.pixel[pieces])
                for cells, pieces, low, high in self.parts(tile)
            ]
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            yield (
                tile.samples,
                sparse.csc_array((values, (rows, columns)), (self.cells, math.prod(map(len, tile.samples)))),
            )

    @property
    def numbers(self) -> np.ndarray:
        """Each node's cell, on the block."""
        return self.as_block(np.arange(self.cells))

    def as_block(self, cells: np.ndarray) -> np.ndarray:
        """The values of the cells, laid out on the block with its ghosts."""
        pixels = self._pixels
        values = cells.reshape([len(nodes) for nodes in self._nodes])[np.ix_(*self._repeats)]
        values = np.expand_dims(values, [n for n in range(3) if n not in pixels.dimensions])
        return np.broadcast_to(values, pixels.grid.shape).copy()

    def tile(self, pieces: Arrays) -> Tile:
        pixels = self._pixels
        parents = [parent[indices] for parent, indices in zip(self.parents, pieces, strict=True)]
        samples = [numbers[along[0] : along[-1] + 1] for numbers, along in zip(pixels.samples, parents, strict=True)]
        pixel = np.ravel_multi_index(
            np.ix_(*(along - along[0] for along in parents)), [len(along) for along in samples]
        )
        share = functools.reduce(
            np.multiply.outer, (along[indices] for along, indices in zip(self.shares, pieces, strict=True))
        )
        edges = [along[indices[0] : indices[-1] + 2] for along, indices in zip(self.edges, pieces, strict=True)]
        middle, size = (array.reshape(-1, len(edges)) for array in self._boxes(edges))
        return Tile(samples, pixel.ravel(), share.ravel(), middle, size)

    def _boxes(self, edges: Arrays) -> tuple[np.ndarray, np.ndarray]:
        pixels = self._pixels
        if not pixels.is_reprojected:
            middles = np.meshgrid(*pixels.to_grid([(along[1:] + along[:-1]) / 2 for along in edges]), indexing="ij")
            sizes = (np.diff(along) / axis.spacing for along, axis in zip(edges, pixels.axes, strict=True))
            return pixels.in_cells(middles), np.stack(np.meshgrid(*sizes, indexing="ij"), -1)
        # A piece that the projection cannot show is put far away.
        corners = pixels.in_cells(pixels.to_grid(np.meshgrid(*edges, indexing="ij")))
        a, b, c, d = corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]
        with np.errstate(invalid="ignore"):
            middle = (a + b + c + d) / 4
            size = np.hypot(b - a + d - c, c - a + d - b) / 2
        is_shown = np.isfinite(middle + size)
        return np.where(is_shown, middle, 1e12), np.where(is_shown, size.clip(1e-9, 4), 1)

    def _clipped(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        low, high = ((tile.middle + side * tile.size).clip(self._low, self._high) for side in (-0.5, 0.5))
        return low, high

    def outside(self, tile: Tile) -> np.ndarray:
        """The share of each piece that lies beyond the walls."""
        low, high = self._clipped(tile)
        is_cut = ((tile.middle - tile.size / 2 < low) | (tile.middle + tile.size / 2 > high)).any(axis=1)
        return is_cut * (1 - ((high - low) / tile.size).prod(axis=1))

    def parts(self, tile: Tile) -> Iterator[tuple[np.ndarray, ...]]:
        """The pieces cut at the cells' edges: each part's cell, its piece, and its low and high corners."""
        low, high = self._clipped(tile)
        by_axis = []  # for each step from a piece's first cell: the cell among the block's, and the part's ends
        for n, (axis, nodes) in enumerate(zip(self.axes, self._nodes, strict=True)):
            among = np.full(axis.nodes, -1)
            among[nodes] = np.arange(len(nodes))
            first = np.floor(low[:, n] + 0.5).astype(int)
            steps = []
            for step in range(int((np.floor(high[:, n] + 0.5) - first).max()) + 1):
                node = first + step
                cell = among[node % axis.nodes]
                start = np.maximum(low[:, n], node - 0.5)
                end = np.minimum(high[:, n], node + 0.5)
                steps.append(((cell >= 0) & (start < end), cell, start, end))
            by_axis.append(steps)
        for corner in itertools.product(*by_axis):
            is_inside, cells, starts, ends = zip(*corner, strict=True)
            kept = np.flatnonzero(np.all(is_inside, axis=0))
            yield (
                np.ravel_multi_index([along[kept] for along in cells], list(map(len, self._nodes))),
                kept,
                np.transpose([along[kept] for along in starts]),
                np.transpose([along[kept] for along in ends]),
            )


# MERGED: A flat raster as points within some of the cells, to tell on which side of a border its pixels lie.

_ACROSS_A_CELL = 8  # at least so many points


def sampled(raster: DataArray, overlap: Overlap, chosen: np.ndarray, case: Case, counts: bool) -> Iterator[Samples]:
    """Points of the raster in the overlap's `chosen` cells. Areas are in cells, and counts become densities."""
    for tile in overlap.tiles_on_block():
        parts = [
            (cells[keep := chosen[cells]], pieces[keep], low[keep], high[keep])
            for cells, pieces, low, high in overlap.parts(tile)
        ]
        cells, pieces, low, high = map(np.concatenate, zip(*parts, strict=True))
        if not len(cells):
            continue
        values = read_samples(raster, tile.samples).ravel()[tile.pixel[pieces]]
        if counts:
            values = np.nan_to_num(values, posinf=0, neginf=0) * tile.share[pieces] / tile.size[pieces].prod(axis=1)
        across = np.ceil(_ACROSS_A_CELL * (high - low).max(axis=0)).astype(int)
        areas = np.isfinite(values) * (high - low).prod(axis=1) / across.prod()
        for steps in itertools.product(*map(range, across)):
            rows, columns = (low + (high - low) * (np.array(steps) + 0.5) / across).T
            x, y = (axis.low + axis.spacing * at for axis, at in zip(overlap.axes[::-1], (columns, rows), strict=True))
            yield Samples(cells, x, y, areas, np.nan_to_num(values, posinf=0, neginf=0), outline.contains(case, x, y))
