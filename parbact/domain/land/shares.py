"""Which nodes of a block lie in which regions."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...inputs.data_error import DataError
from ...model.case import Case
from ...model.places import polygons
from ...model.places.libraries import library
from ...model.places.mending import cut_to
from ...model.places.polygons import regions_of
from ...parallel.grid import FAST, SLOW, Grid
from ...parallel.runtime import MPI
from . import cover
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
        self._regions, self._grid, self._land = regions_of(case, name), grid, land
        self.names = self._regions.names
        self._shape = grid.padded_shape
        own_area = self._flat(land.own_area)
        nodes, regions, areas = _concatenated(self._overlaps(self._on_land(case, name)))
        on_land = own_area[nodes] > 0
        nodes, regions, areas = nodes[on_land], regions[on_land], areas[on_land]
        covered = np.bincount(nodes, areas, len(own_area))
        self._bare = np.flatnonzero((own_area > 0) & (covered == 0))
        self._weights = areas / covered[nodes]
        self.nodes, self.regions, self.shares = nodes, regions, areas / np.maximum(covered, own_area)[nodes]
        if name == case.domain:  # they leave bare only the gaps between them
            self.nodes, self.regions, self.shares = self._by_area(np.inf)
            self._bare, self._weights = self._bare[:0], self.shares

        is_own = np.zeros(grid.shape, dtype=bool)
        is_own[grid.owned] = True
        self._areas = self.shares * self._flat(land.area * is_own)[self.nodes]
        self.areas = self._summed(self._areas)

    def totals(self, block: np.ndarray) -> np.ndarray:
        """The integral of a block over each region. Collective."""
        return self._summed(np.where(self._areas > 0, self._areas * block.ravel()[self.nodes], 0.0))

    def spreading(self, counts: bool, has_fill: bool) -> Spreading:
        """Amounts become densities. Collective, but an error is raised on this rank alone."""
        grid = self._grid
        if counts:
            densities = np.divide(self.within_grid, self.areas, out=np.zeros(len(self.areas)), where=self.areas > 0)
            return Spreading(grid, self.nodes, self.regions, self.shares * densities[self.regions])
        triples = self._by_area(_REACH)
        left = np.setdiff1d(self._bare, triples[0])
        if has_fill and grid.comm.allreduce(len(left)):
            return Spreading(grid, *self._with_the_rest())
        if len(left):
            place = grid.describe(np.unravel_index(left[0], self._shape))
            raise DataError(f"the land at {place} is in none of the regions; give fill = a value for such places")
        return Spreading(grid, *triples)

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

    def _overlaps(self, shapes: np.ndarray) -> Iterator[Triples]:
        """The area of each region in each cell. A cell at the end of a periodic axis reaches round to the other."""
        boxes = library("shapely").bounds(shapes)
        periods = [np.array([0, -1, 1] if axis.periodic else [0]) * (axis.high - axis.low) for axis in self._grid.axes]
        for shifts in itertools.product(*periods):
            edges = [self._land.edges[n] + shift for n, shift in zip((FAST, SLOW), shifts, strict=True)]
            starts = [np.maximum(one.searchsorted(boxes[:, n], "right") - 1, 0) for n, one in enumerate(edges)]
            stops = [np.minimum(one.searchsorted(boxes[:, n + 2]), len(one) - 1) for n, one in enumerate(edges)]
            for region in np.flatnonzero(np.less(starts, stops).all(axis=0)):
                x, y = (edges[n][starts[n][region] : stops[n][region] + 1] for n in range(2))
                areas = cover.areas(cover.cut(polygons.outline(shapes[region]), x, y), x, y)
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

    def _with_the_rest(self) -> Triples:
        """For regions that are meant to cover only a part of the land, so that none may reach beyond its border."""
        is_land = self._flat(self._land.own_area) > 0
        rest = is_land - np.bincount(self.nodes, self.shares, len(is_land))
        nodes = np.flatnonzero(rest > 1e-12)
        no_region = np.full(len(nodes), len(self.names.names))
        return _concatenated([(self.nodes, self.regions, self.shares), (nodes, no_region, rest[nodes])])

    def _flat(self, values: np.ndarray) -> np.ndarray:
        block = np.zeros(self._shape)
        block[self._grid.ghosted] = values
        return block.ravel()

    def _summed(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.regions, values, len(self.names.names)).astype(float)
        self._grid.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


def _concatenated(some: Iterable[Triples]) -> Triples:
    none = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    nodes, regions, numbers = map(np.concatenate, zip(none, *some, strict=True))
    return nodes, regions, numbers
