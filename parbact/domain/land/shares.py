"""Which nodes of a block lie in which regions."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...case.case import Case
from ...case.regions import regions_of
from ...errors import DataError
from ...geo import polygons
from ...geo.mending import cut_to, only_polygons
from ...geo.projection import library
from ...parallel.grid import FAST, SLOW, Grid
from ...parallel.runtime import MPI
from . import outline
from .cells import Land

# Land this many cells from a region takes its values, since two files seldom agree about a coast.
_REACH = 2

# A node's place in a padded block, a region, and a number for the pair.
Triples = tuple[np.ndarray, np.ndarray, np.ndarray]


class Spreading(NamedTuple):
    """From a value for each region to a map. The value after the last region's is for the land of no region."""

    grid: Grid
    nodes: np.ndarray
    regions: np.ndarray
    weights: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        block = self.grid.zeros()
        block.ravel()[:] = np.bincount(self.nodes, self.weights * values[self.regions], block.size)
        return block


class Shares:
    """Triples of a node, a region, and the share of the node's land that it has. Making them is collective."""

    def __init__(self, case: Case, name: str, grid: Grid, land: Land) -> None:
        self._regions = regions_of(case, name)
        self._grid = grid
        self._land = land
        self.names = self._regions.names
        self.shapes = self._on_land(case, name)
        self._shape = grid.padded_shape
        self.own_area = own_area = self._flat(land.own_area)
        nodes, regions, areas = self.overlaps(self.shapes)
        on_land = own_area[nodes] > 0
        nodes, regions, areas = nodes[on_land], regions[on_land], areas[on_land]
        covered = np.bincount(nodes, areas, len(own_area))
        self._bare = np.flatnonzero((own_area > 0) & (covered == 0))
        self._weights = areas / covered[nodes]
        self.nodes, self.regions, self.shares = nodes, regions, areas / np.maximum(covered, own_area)[nodes]
        if name == case.domain:  # they leave bare only the gaps between them
            self.nodes, self.regions, self.shares = self._by_area(np.inf)
            self._bare = self._bare[:0]
            self._weights = self.shares

        is_own = np.zeros(grid.shape, dtype=bool)
        is_own[grid.owned] = True
        self._in_totals = self._flat(land.area * is_own)[self.nodes]
        self.areas = self._summed(self.shares * self._in_totals, self.regions)
        # The share of each node's land that is in no region.
        self.rest = (own_area > 0) - np.bincount(self.nodes, self.shares, len(own_area))
        self.rest[self.rest < 1e-9] = 0

    @functools.cached_property
    def layers(self) -> np.ndarray:
        """The layer of each triple: 0 for the first region at its node, 1 for the second, and so on."""
        order = np.argsort(self.nodes, kind="stable")
        layers = np.empty(len(order), np.intp)
        layers[order] = np.arange(len(order)) - self.nodes[order].searchsorted(self.nodes[order])
        return layers

    @functools.cached_property
    def depth(self) -> int:
        """The most regions that share a node. Collective."""
        return self._grid.comm.allreduce(int(self.layers.max(initial=0)), MPI.MAX) + 1

    def by_people(self, people: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        """Each triple's share of its node, from its people and from those of each node that are in no region."""
        whole = (np.bincount(self.nodes, people, len(self.rest)) + np.where(self.rest > 0, elsewhere, 0))[self.nodes]
        return np.divide(people, whole, out=self.shares.copy(), where=whole > 0)

    def totaller(self, shares: np.ndarray | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """A function that gives the integrals, as [region, member], of a stack of one block or of one for each layer.

        The blocks may be a `WideGrid`'s. `shares` are by area if not given.
        """
        areas = (self.shares if shares is None else shares) * self._in_totals
        kept = np.flatnonzero(areas)[np.argsort(self.regions[areas != 0], kind="stable")]
        areas = areas[kept, None]
        rows, columns = np.divmod(self.nodes[kept], self._shape[FAST])
        regions, starts = np.unique(self.regions[kept], return_index=True)

        @functools.cache
        def places(shape: tuple[int, ...]) -> np.ndarray:
            return np.ravel_multi_index((self.layers[kept] * (shape[0] > 1), rows, columns), shape)

        def totals(blocks: np.ndarray) -> np.ndarray:
            blocks = blocks.swapaxes(-1, -2) if blocks.shape[-2] == 1 else blocks
            sums = np.zeros((len(self.areas), blocks.shape[-1]))
            values = blocks.reshape(-1, blocks.shape[-1]).take(places(blocks.shape[:-1]), axis=0)
            sums[regions] = np.add.reduceat(areas * values, starts)
            self._grid.comm.Allreduce(MPI.IN_PLACE, sums)
            return sums

        return totals

    def densities(self, counts: bool) -> np.ndarray:
        """What each region's value is multiplied by in a map."""
        ones = np.ones(len(self.areas))
        return np.divide(self.within_grid, self.areas, out=0 * ones, where=self.areas > 0) if counts else ones

    def spreading(self, counts: bool, has_fill: bool) -> Spreading:
        """The `Spreading` by area, in which counts become densities. Its first entries are the triples.

        Collective, but may raise on this rank alone.
        """
        grid = self._grid
        if counts:
            return Spreading(grid, self.nodes, self.regions, self.shares * self.densities(counts)[self.regions])
        triples = self._by_area(_REACH)
        left = np.setdiff1d(self._bare, triples[0])
        if has_fill and grid.comm.allreduce(len(left)):
            # The regions are meant to cover only a part of the land, so none may reach beyond its border.
            nodes = np.flatnonzero(self.rest)
            no_region = nodes, np.full(len(nodes), len(self.areas)), self.rest[nodes]
            return Spreading(grid, *_concatenated([(self.nodes, self.regions, self.shares), no_region]))
        if len(left):
            place = grid.describe(np.unravel_index(left[0], self._shape))
            raise DataError(f"the land at {place} is in none of the regions; give fill = a value for such places")
        return Spreading(grid, *triples)

    def reweighted(self, spreading: Spreading, shares: np.ndarray) -> Spreading:
        """The same spreading, with other shares than those by area."""
        nodes = spreading.nodes
        size = len(self.rest)
        weights = np.r_[shares, 1 - np.bincount(self.nodes, shares, size)[nodes[len(shares) :]]].clip(0)
        sums = np.bincount(nodes, weights, size)[nodes]
        return spreading._replace(weights=np.divide(weights, sums, out=spreading.weights.copy(), where=sums > 0))

    def of_layer(self, spreading: Spreading, number: int, counts: bool) -> Spreading:
        """The spreading that gives each node the value of its region in one layer, or its mean if it has none."""
        nodes, regions = self.nodes[self.layers == number], self.regions[self.layers == number]
        others = ~np.isin(spreading.nodes, nodes)
        mean = spreading.nodes[others], spreading.regions[others], spreading.weights[others]
        return Spreading(self._grid, *_concatenated([(nodes, regions, self.densities(counts)[regions]), mean]))

    @functools.cached_property
    def within_grid(self) -> np.ndarray:
        """The share of each region that lies within the grid's walls."""
        area = library("shapely").area
        return area(cut_to(self._box(), self._regions.shapes)) / area(self._regions.shapes)

    @property
    def on_land(self) -> np.ndarray:
        """Roughly, the share of each region that is land on the grid."""
        return self.areas / library("shapely").area(self._regions.shapes)

    def _box(self) -> object:
        x, y = self._grid.axes
        return library("shapely").box(x.low, y.low, x.high, y.high)

    def _on_land(self, case: Case, name: str) -> np.ndarray:
        """Uncut, a region beyond the domain's edge would share the nodes along it."""
        shapes = self._regions.shapes
        if isinstance(case.domain, str) and case.domain != name:
            return cut_to(regions_of(case, case.domain).whole, shapes)
        return cut_to(self._box(), shapes) if any(axis.periodic for axis in case.axes) else shapes

    def overlaps(self, shapes: np.ndarray) -> Triples:
        """The area of each of some shapes in each cell."""
        return _concatenated(self._overlaps(shapes))

    def _overlaps(self, shapes: np.ndarray) -> Iterator[Triples]:
        """A cell at the end of a periodic axis reaches round to the other."""
        boxes = library("shapely").bounds(shapes)
        periods = [np.array([0, -1, 1] if axis.periodic else [0]) * (axis.high - axis.low) for axis in self._grid.axes]
        for shifts in itertools.product(*periods):
            edges = [self._land.edges[n] + shift for n, shift in zip((FAST, SLOW), shifts, strict=True)]
            starts = [np.maximum(places.searchsorted(boxes[:, n], "right") - 1, 0) for n, places in enumerate(edges)]
            stops = [
                np.minimum(places.searchsorted(boxes[:, n + 2]), len(places) - 1) for n, places in enumerate(edges)
            ]
            for region in np.flatnonzero(np.less(starts, stops).all(axis=0)):
                x, y = (edges[n][starts[n][region] : stops[n][region] + 1] for n in range(2))
                areas = outline.areas(outline.cut(polygons.outline(shapes[region]), x, y), x, y)
                rows, columns = np.nonzero(areas)
                nodes = (rows + starts[1][region]) * self._shape[FAST] + columns + starts[0][region]
                yield nodes, np.full(len(nodes), region), areas[rows, columns]

    def _by_area(self, reach: float) -> Triples:
        """The weights add up to 1 at each node of land that is within `reach` cells of a region."""
        grid = self._grid
        rows, columns = np.divmod(self._bare, self._shape[FAST])
        x, y = (
            axis.positions(grid.spans[n].indices[at])
            for axis, n, at in zip(grid.axes, grid.dimensions, (columns, rows), strict=True)
        )
        bare, nearest = self._regions.nearest(x, y, reach * max(axis.spacing for axis in grid.axes))
        return _concatenated(
            [(self.nodes, self.regions, self._weights), (self._bare[bare], nearest, np.ones(len(bare)))]
        )

    def _flat(self, values: np.ndarray) -> np.ndarray:
        block = np.zeros(self._shape)
        block[self._grid.ghosted] = values
        return block.ravel()

    def _summed(self, values: np.ndarray, regions: np.ndarray) -> np.ndarray:
        sums = np.bincount(regions, values, len(self.names.names)).astype(float, copy=False)
        self._grid.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


def _concatenated(parts: Iterable[Triples]) -> Triples:
    none = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    nodes, regions, numbers = map(np.concatenate, zip(none, *parts, strict=True))
    return nodes, regions, numbers


# MERGED: How the people of each node lie among the regions that share it, from a table or from a raster.


class Samples(NamedTuple):
    """Points of a raster, each standing for a small area within one cell."""

    cells: np.ndarray
    x: np.ndarray
    y: np.ndarray
    areas: np.ndarray
    values: np.ndarray
    on_land: np.ndarray


def from_table(shares: Shares, table: Shares, densities: np.ndarray) -> np.ndarray:
    """Each triple's share of its node's people, who are spread evenly within each region of a `table`.

    The table's regions may be other than those of `shares`.
    """
    size = len(shares.rest)
    shapely = library("shapely")
    if table is shares:
        return shares.by_people(shares.shares * densities[shares.regions], np.zeros(size))
    here = np.unique(shares.regions[shares.shares < 1])
    first, second = shapely.STRtree(table.shapes).query(shares.shapes[here], "intersects")
    pieces = shapely.intersection(shares.shapes[here[first]], table.shapes[second])
    has_area = np.flatnonzero(shapely.area(pieces))
    nodes, piece, areas = shares.overlaps(np.array([only_polygons(shape) for shape in pieces[has_area]], object))
    piece = has_area[piece]
    matched, triples = _join(
        nodes * len(shares.areas) + here[first[piece]], shares.nodes * len(shares.areas) + shares.regions
    )
    people = np.bincount(triples, (areas * densities[second[piece]])[matched], len(shares.nodes))
    whole = np.bincount(table.nodes, table.shares * densities[table.regions], size) * shares.own_area
    elsewhere = (whole - np.bincount(shares.nodes, people, size)).clip(0)
    return np.where(shares.shares < 1, shares.by_people(people, elsewhere), 1)


def from_raster(shares: Shares, cells: np.ndarray, samples: Iterable[Samples]) -> np.ndarray:
    """Each triple's share of its node's people, from samples of a raster.

    `cells` has the samples' number for each node. A region's area in a cell is exact, and its density is sampled.
    """
    shapely = library("shapely")
    size = cells.max() + 1
    shapely.prepare(shares.shapes)
    in_triples, in_rest, in_cells = np.zeros((2, len(shares.nodes))), np.zeros((2, size)), np.zeros((2, size))
    for points in samples:
        point, triple = _join(points.cells, cells[shares.nodes])
        is_inside = shapely.intersects_xy(shares.shapes[shares.regions[triple]], points.x[point], points.y[point])
        point, triple = point[is_inside], triple[is_inside]
        is_elsewhere = points.on_land.copy()
        is_elsewhere[point] = False
        for n, weights in enumerate((points.areas * points.values.clip(0), points.areas)):
            in_triples[n] += np.bincount(triple, weights[point], len(shares.nodes))
            in_rest[n] += np.bincount(points.cells, weights * is_elsewhere, size)
            in_cells[n] += np.bincount(points.cells, weights, size)

    def mean(sums: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return np.divide(sums[0], sums[1], out=otherwise.copy(), where=sums[1] > 0)

    usual = mean(in_cells, np.zeros(size))
    return shares.by_people(
        shares.shares * mean(in_triples, usual[cells[shares.nodes]]), shares.rest * mean(in_rest, usual)[cells]
    )


def _join(keys: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices into `keys` and into `others` of every pair of equal entries."""
    order = np.argsort(others, kind="stable")
    starts = others[order].searchsorted(keys)
    counts = others[order].searchsorted(keys, "right") - starts
    places = np.arange(len(keys)).repeat(counts)
    return places, order[np.arange(len(places)) + (starts - counts.cumsum() + counts)[places]]
