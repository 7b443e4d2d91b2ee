"""Which nodes of a block lie in which regions, and how regions that share a node divide it: by area or by people."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..case.case import Case, regions_of
from ..errors import DataError
from ..geo import polygons
from ..geo.features import only_polygons
from ..geo.projection import library
from ..parallel.grid import FAST, SLOW, Grid
from ..parallel.runtime import MPI
from .land import Land

# Land this many cells from a region takes its values, since two files seldom agree about a coast.
_REACH = 2

# A node's place in a padded block, a region, and a number for the pair.
Triples = tuple[np.ndarray, np.ndarray, np.ndarray]


class Spreading(NamedTuple):
    """A sparse matrix turns a value for each region into a map. One more value is for the land of no region."""

    grid: Grid
    nodes: np.ndarray
    regions: np.ndarray
    weights: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        block = self.grid.zeros()
        block.ravel()[:] = np.bincount(self.nodes, self.weights * values[self.regions], block.size)
        return block


class Shares:
    """Each triple is a node, a region, and the region's share of the node's land. Making them is collective."""

    def __init__(self, case: Case, name: str, grid: Grid, land: Land) -> None:
        self._regions = regions_of(case, name)
        self._grid = grid
        self._land = land
        self.names = self._regions.names
        self.shapes = self._on_land(case, name)
        self._shape = grid.padded_shape
        self.own_area = own_area = self._flat(land.own_area)
        overlaps = self.overlaps(self.shapes)
        self.nodes, self.regions, areas = (column[own_area[overlaps[0]] > 0] for column in overlaps)
        covered = np.bincount(self.nodes, areas, len(own_area))
        self.shares = areas / np.maximum(covered, own_area)[self.nodes]
        self._bare = np.flatnonzero((own_area > 0) & (covered == 0))
        self._weights = areas / covered[self.nodes]
        if name == case.domain:  # they leave bare only the gaps between them
            self.nodes, self.regions, self.shares = self._by_area(np.inf)
            self._bare = self._bare[:0]
            self._weights = self.shares

        is_own = np.zeros(grid.shape, dtype=bool)
        is_own[grid.owned] = True
        self._in_totals = self._flat(land.area * is_own)[self.nodes]
        self.areas = np.bincount(self.regions, self.shares * self._in_totals, len(self.names.names)).astype(float)
        grid.comm.Allreduce(MPI.IN_PLACE, self.areas)
        # The share of each node's land that is in no region.
        self.rest = (own_area > 0) - np.bincount(self.nodes, self.shares, len(own_area))
        self.rest[self.rest < 1e-9] = 0

    @functools.cached_property
    def layers(self) -> np.ndarray:
        """Each triple has a layer: 0 for the first region at its node, 1 for the second, and so on."""
        order = np.argsort(self.nodes, kind="stable")
        layers = np.empty(len(order), np.intp)
        layers[order] = np.arange(len(order)) - self.nodes[order].searchsorted(self.nodes[order])
        return layers

    @functools.cached_property
    def depth(self) -> int:
        """Count the most regions that share a node. Collective."""
        return self._grid.comm.allreduce(int(self.layers.max(initial=0)), MPI.MAX) + 1

    def by_people(self, people: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        """Give each triple's share of its node, from its people and from each node's that are in no region."""
        whole = (np.bincount(self.nodes, people, len(self.rest)) + np.where(self.rest > 0, elsewhere, 0))[self.nodes]
        return np.divide(people, whole, out=self.shares.copy(), where=whole > 0)

    def totaller(self, shares: np.ndarray | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """Make a function that integrates a stack of one block, or of one for each layer, to [region, member].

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
        """Give the factor by which each region's value is multiplied in a map."""
        ones = np.ones(len(self.areas))
        return np.divide(self.within_grid, self.areas, out=0 * ones, where=self.areas > 0) if counts else ones

    def spreading(self, counts: bool, has_fill: bool) -> Spreading:
        """Make the `Spreading` by area, in which counts become densities. Its first entries are the triples.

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
        """Give the same spreading, with other shares than those by area."""
        nodes = spreading.nodes
        size = len(self.rest)
        weights = np.r_[shares, 1 - np.bincount(self.nodes, shares, size)[nodes[len(shares) :]]].clip(0)
        sums = np.bincount(nodes, weights, size)[nodes]
        return spreading._replace(weights=np.divide(weights, sums, out=spreading.weights.copy(), where=sums > 0))

    def of_layer(self, spreading: Spreading, number: int, counts: bool) -> Spreading:
        """Make the spreading that gives each node the value of its region in one layer, or its mean if it has none."""
        nodes = self.nodes[self.layers == number]
        regions = self.regions[self.layers == number]
        others = ~np.isin(spreading.nodes, nodes)
        mean = spreading.nodes[others], spreading.regions[others], spreading.weights[others]
        return Spreading(self._grid, *_concatenated([(nodes, regions, self.densities(counts)[regions]), mean]))

    @functools.cached_property
    def within_grid(self) -> np.ndarray:
        """Give the share of each region that lies within the grid's walls."""
        area = library("shapely").area
        return area(polygons.cut_to(self._box(), self._regions.shapes)) / area(self._regions.shapes)

    @property
    def on_land(self) -> np.ndarray:
        """Estimate the share of each region that is land on the grid."""
        return self.areas / library("shapely").area(self._regions.shapes)

    def _box(self) -> object:
        x, y = self._grid.axes
        return library("shapely").box(x.low, y.low, x.high, y.high)

    def _on_land(self, case: Case, name: str) -> np.ndarray:
        """Uncut, a region beyond the domain's edge would share the nodes along it."""
        shapes = self._regions.shapes
        if isinstance(case.domain, str) and case.domain != name:
            return polygons.cut_to(regions_of(case, case.domain).whole, shapes)
        return polygons.cut_to(self._box(), shapes) if any(axis.periodic for axis in case.axes) else shapes

    def overlaps(self, shapes: np.ndarray) -> Triples:
        """Give the area of each of some shapes in each cell."""
        periods = [np.array([0, -1, 1] if axis.periodic else [0]) * (axis.high - axis.low) for axis in self._grid.axes]
        # A cell at the end of a periodic axis reaches round to the other.
        return _concatenated(
            triples
            for shift_x, shift_y in itertools.product(*periods)
            for triples in self._overlaps(shapes, self._land.edges[FAST] + shift_x, self._land.edges[SLOW] + shift_y)
        )

    def _overlaps(self, shapes: np.ndarray, x: np.ndarray, y: np.ndarray) -> Iterator[Triples]:
        from .coast import CutOutline  # a case with no regions need not import it

        west, south, east, north = library("shapely").bounds(shapes).T
        left, right = _cells_between(x, west, east)
        bottom, top = _cells_between(y, south, north)
        for n in np.flatnonzero((left < right) & (bottom < top)):
            areas = CutOutline(
                polygons.outline(shapes[n]), x[left[n] : right[n] + 1], y[bottom[n] : top[n] + 1]
            ).areas()
            rows, columns = np.nonzero(areas)
            nodes = (rows + bottom[n]) * self._shape[FAST] + columns + left[n]
            yield nodes, np.full(len(nodes), n), areas[rows, columns]

    def _by_area(self, reach: float) -> Triples:
        """The weights add up to 1 at each node of land that is within `reach` cells of a region."""
        grid = self._grid
        rows, columns = np.divmod(self._bare, self._shape[FAST])
        x = grid.axes[0].positions(grid.spans[FAST].indices[columns])
        y = grid.axes[1].positions(grid.spans[SLOW].indices[rows])
        near, nearest = self._regions.nearest(x, y, reach * max(axis.spacing for axis in grid.axes))
        adopted = self._bare[near], nearest, np.ones(len(near))
        return _concatenated([(self.nodes, self.regions, self._weights), adopted])

    def _flat(self, values: np.ndarray) -> np.ndarray:
        block = np.zeros(self._shape)
        block[self._grid.ghosted] = values
        return block.ravel()


def _cells_between(edges: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the start and the stop of the run of cells that each interval meets."""
    return np.maximum(edges.searchsorted(low, "right") - 1, 0), np.minimum(edges.searchsorted(high), len(edges) - 1)


def _concatenated(parts: Iterable[Triples]) -> Triples:
    none = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    nodes, regions, numbers = map(np.concatenate, zip(none, *parts, strict=True))
    return nodes, regions, numbers


def from_table(shares: Shares, table: Shares, densities: np.ndarray) -> np.ndarray:
    """Give each triple's share of its node's people, who are spread evenly within each region of a `table`.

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
    count = len(shares.areas)
    matched, triples = join(nodes * count + here[first[piece]], shares.nodes * count + shares.regions)
    people = np.bincount(triples, (areas * densities[second[piece]])[matched], len(shares.nodes))
    whole = np.bincount(table.nodes, table.shares * densities[table.regions], size) * shares.own_area
    elsewhere = (whole - np.bincount(shares.nodes, people, size)).clip(0)
    return np.where(shares.shares < 1, shares.by_people(people, elsewhere), 1)


def join(keys: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the indices into `keys` and into `others` of every pair of equal entries."""
    order = np.argsort(others, kind="stable")
    starts = others[order].searchsorted(keys)
    counts = others[order].searchsorted(keys, "right") - starts
    places = np.arange(len(keys)).repeat(counts)
    return places, order[np.arange(len(places)) + (starts - counts.cumsum() + counts)[places]]


class VaryingMap:
    """A map at each row of a time series. The series' own values are the regions', or else bounds on the map's."""

    def __init__(self, read: Callable[[int], np.ndarray], spreading: Spreading | None = None) -> None:
        """`read` gives a row's block; it must need no other rank, since walls are evaluated on some ranks alone."""
        self.row = functools.lru_cache(3)(read)
        self.spreading = spreading

    def rearranged(self, rows: np.ndarray, values: np.ndarray) -> "VaryingMap":
        """The map for a series with those `values`, whose rows copy those `rows` of this one."""
        spread = self.spreading
        return VaryingMap(lambda n: spread(values[n]) if spread else self.row(int(rows[n])), spread)
