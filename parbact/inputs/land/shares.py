"""Which nodes of a block lie in which regions."""

import functools

import numpy as np

from ...model.case import Case
from ...model.places import polygons
from ...model.places.libraries import library
from ...parallel.grid import FAST, SLOW, Grid, padded
from ...parallel.runtime import MPI
from ..data_error import DataError
from . import cover
from .cells import Land
from .domain import regions_of

# Land this many cells from a region takes its values, since two files seldom agree about a coast.
_REACH = 2


class Shares:
    """A list of triples: a node's place in a padded block, a region, and the share of the node's land that it has."""

    def __init__(self, case: Case, name: str, grid: Grid, land: Land) -> None:
        self._regions, self._grid, self._land = regions_of(case, name), grid, land
        self.names = self._regions.names
        self._shape = (*grid.shape[:FAST], padded(grid.shape[FAST]))
        own_area = self._flat(land.own_area)
        nodes, regions, areas = self._overlaps()
        on_land = own_area[nodes] > 0
        nodes, regions, areas = nodes[on_land], regions[on_land], areas[on_land]
        covered = np.bincount(nodes, areas, len(own_area))
        self._bare = np.flatnonzero((own_area > 0) & (covered == 0))
        self._weights = areas / covered[nodes]
        self.nodes, self.regions, self.shares = nodes, regions, areas / np.maximum(covered, own_area)[nodes]
        if name == case.domain:  # they leave bare only the gaps between them
            self.nodes, self.regions, self.shares = self.by_area(np.inf)
            self._bare, self._weights = self._bare[:0], self.shares

        is_own = np.zeros(grid.shape, dtype=bool)
        is_own[grid.owned] = True
        self._areas = self.shares * self._flat(land.area * is_own)[self.nodes]
        self.areas = self._summed(self._areas)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        block = np.zeros(self._shape)
        block[self._grid.ghosted] = values
        return block.ravel()

    def _overlaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        edges, shapes = [self._land.edges[FAST], self._land.edges[SLOW]], self._regions.shapes
        boxes = library("shapely").bounds(shapes)
        starts = [np.maximum(one.searchsorted(boxes[:, n], "right") - 1, 0) for n, one in enumerate(edges)]
        stops = [np.minimum(one.searchsorted(boxes[:, n + 2]), len(one) - 1) for n, one in enumerate(edges)]
        found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        for region in np.flatnonzero(np.less(starts, stops).all(axis=0)):
            x, y = (
                one[start[region] : stop[region] + 1] for one, start, stop in zip(edges, starts, stops, strict=True)
            )
            areas = cover.areas(cover.cut(polygons.outline(shapes[region]), x, y), x, y)
            rows, columns = np.nonzero(areas)
            nodes = (rows + starts[1][region]) * self._shape[FAST] + columns + starts[0][region]
            found.append((nodes, np.full(len(nodes), region), areas[rows, columns]))
        nodes, regions, areas = map(np.concatenate, zip(*found, strict=True))
        return nodes, regions, areas

    def by_area(self, reach: float = _REACH) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Triples whose weights add up to 1 at each node of land that is within `reach` cells of a region."""
        shapely, grid = library("shapely"), self._grid
        rows, columns = np.divmod(self._bare, self._shape[FAST])
        x, y = (
            axis.positions(grid.spans[n].indices[at])
            for axis, n, at in zip(grid.axes, grid.dimensions, (columns, rows), strict=True)
        )
        distance = min(reach * max(axis.spacing for axis in grid.axes), 1e300)
        bare, nearest = shapely.STRtree(self._regions.shapes).query_nearest(
            shapely.points(x, y), distance, all_matches=False
        )
        return (
            np.r_[self.nodes, self._bare[bare]],
            np.r_[self.regions, nearest],
            np.r_[self._weights, np.ones(len(bare))],
        )

    def spreading(self, counts: bool, fill: float | None) -> "Spreading":
        """From a value for each region to a map. Amounts become densities. An error is raised on this rank alone."""
        if counts:
            densities = np.divide(self.within_grid, self.areas, out=np.zeros(len(self.areas)), where=self.areas > 0)
            return Spreading(self._grid, self.nodes, self.regions, self.shares * densities[self.regions])
        nodes, regions, weights = self.by_area()
        left = np.setdiff1d(self._bare, nodes)
        if len(left) and fill is None:
            place = self._grid.describe(np.unravel_index(left[0], self._shape))
            raise DataError(f"the land at {place} is in none of the regions; give fill = a value for such places")
        return Spreading(self._grid, nodes, regions, weights, left, fill or 0.0)

    @functools.cached_property
    def within_grid(self) -> np.ndarray:
        """The share of each region that lies within the grid's walls."""
        shapely, (x, y), shapes = library("shapely"), self._grid.axes, self._regions.shapes
        box = shapely.box(x.low, y.low, x.high, y.high)
        shares, is_cut = np.ones(len(shapes)), ~shapely.covers(box, shapely.envelope(shapes))
        shares[is_cut] = shapely.area(shapely.intersection(shapes[is_cut], box)) / shapely.area(shapes[is_cut])
        return shares

    def totals(self, block: np.ndarray) -> np.ndarray:
        """The integral of a block over each region. Collective."""
        return self._summed(np.where(self._areas > 0, self._areas * block.ravel()[self.nodes], 0.0))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.regions, values, len(self.names.names)).astype(float)
        self._grid.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


class Spreading:
    def __init__(
        self,
        grid: Grid,
        nodes: np.ndarray,
        regions: np.ndarray,
        weights: np.ndarray,
        filled: np.ndarray | None = None,
        fill: float = 0.0,
    ) -> None:
        self._grid, self.nodes, self.regions, self.weights = grid, nodes, regions, weights
        self._filled, self._fill = nodes[:0] if filled is None else filled, fill

    def __call__(self, values: np.ndarray) -> np.ndarray:
        block = self._grid.zeros()
        block.ravel()[:] = np.bincount(self.nodes, self.weights * values[self.regions], block.size)
        block.ravel()[self._filled] = self._fill
        return block
