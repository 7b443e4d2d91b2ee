"""Where a raster's pixels lie on a grid. Lists are in the raster's order of dimensions: z, y, x."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from xarray import DataArray

from ...case.case import Axis
from ...case.given import MapFile
from ...errors import DataError
from ...geo import projection
from ...inputs.gridded.raster import coordinates
from ...parallel.grid import Grid
from .interpolation import TURN, in_order, may_be_longitude

Arrays = Sequence[np.ndarray]
Bounds = Sequence[tuple[float, float]]

_TILE = 2**18  # pixels that are held at once
_LATTICE = 33  # points along each axis that stand for a box in another projection


class Pixels:
    """Pixels are numbered as their coordinates ascend; `samples` gives each one's number in the file."""

    def __init__(self, raster: DataArray, source: MapFile, grid: Grid, crs: str | None) -> None:
        self.grid = grid
        self._systems = (raster.attrs["crs"], crs) if raster.attrs["crs"] and crs else None
        # A flat map in a box holds at every depth.
        self.dimensions = grid.by_axes(range(3))[-raster.ndim :]
        self.axes = grid.axes[: raster.ndim][::-1]
        self.wraps = raster.attrs["x_is_longitude"] and (self.is_reprojected or may_be_longitude(self.axes[-1]))
        ordered = [
            in_order(axis, raster, n, source, self.wraps and axis.name == "x") for n, axis in enumerate(self.axes)
        ]
        self.samples = [samples for samples, _ in ordered]
        self.centres = [centres for _, centres in ordered]
        self.edges = list(map(_edges, self.axes, self.centres, coordinates(raster)))
        self.walls = [(axis.low, axis.high) for axis in self.axes]
        near = self.window(self.edges, self.walls)
        self.scales = self._cells_per_unit()
        # Of the largest pixel on the grid, in cells.
        self.sizes = [
            np.diff(edges)[indices].max(initial=0) * scale
            for edges, indices, scale in zip(self.edges, near, self.scales, strict=True)
        ]
        self.meets_grid = all(map(len, near))
        # How far a coast may be from where the raster has it, in cells.
        self.reach = max(3.0, 2 * max(self.sizes))

    @property
    def is_reprojected(self) -> bool:
        return self._systems is not None

    def require_overlap(self) -> None:
        if self.meets_grid:
            return

        def extent(bounds: Bounds) -> str:
            parts = [f"{axis.name} = {low:g} to {high:g}" for axis, (low, high) in zip(self.axes, bounds, strict=True)]
            return ", ".join(parts[::-1])

        covered = extent([(centres[0], centres[-1]) for centres in self.centres])
        wanted = extent([(along.min(), along.max()) for along in self.to_raster(_lattice(self.walls))])
        raise DataError(f"it covers {covered}, wholly outside the grid, which has {wanted}")

    def to_raster(self, places: Arrays) -> Arrays:
        if self._systems:
            places = projection.transform(self._systems[1], self._systems[0], places[1], places[0])[::-1]
        return self._turned(places, self.edges[-1][[0, -1]].mean()) if self.wraps else places

    def to_grid(self, places: Arrays) -> Arrays:
        if self._systems:
            return projection.transform(*self._systems, places[1], places[0])[::-1]
        return self._turned(places, sum(self.walls[-1]) / 2) if self.wraps else places

    @staticmethod
    def _turned(places: Arrays, middle: float) -> Arrays:
        with np.errstate(invalid="ignore"):
            return [*places[:-1], places[-1] - TURN * np.round((places[-1] - middle) / TURN)]

    def in_cells(self, places: Arrays) -> np.ndarray:
        """Places on the grid as [place, dimension], such that a node is at its own number."""
        return np.stack([(along - axis.low) / axis.spacing for along, axis in zip(places, self.axes, strict=True)], -1)

    def block(self, margin: float) -> Bounds:
        """This rank's nodes, ghosts included, and so many cells around them."""
        bounds = []
        for axis, dimension in zip(self.axes, self.dimensions, strict=True):
            first, last = self.grid.spans[dimension].indices[[0, -1]]
            if axis.periodic and (first <= 0 or last >= axis.nodes - 1):
                first, last = -1, axis.nodes  # what lies across the seam is at the far side
            bounds.append((axis.low + axis.spacing * (first - margin), axis.low + axis.spacing * (last + margin)))
        return bounds

    def window(self, edges: Arrays, bounds: Bounds) -> list[np.ndarray]:
        """The numbers of the pixels, or of their pieces, that may touch a box on the grid."""
        if self._systems:
            places = self.to_raster(_lattice(bounds))
            is_shown = np.isfinite(places).all()
            bounds = [
                _around(along, self.wraps and n == 1) if is_shown else (-1e300, 1e300) for n, along in enumerate(places)
            ]
        numbers = []
        for axis, along, (low, high) in zip(self.axes, edges, bounds, strict=True):
            turns = TURN * np.floor((high - along[:-1]) / TURN) if self.wraps and axis.name == "x" else 0
            is_all = high - low > 1e299
            numbers.append(np.flatnonzero(is_all | ((along[:-1] + turns < high) & (along[1:] + turns > low))))
        return numbers

    def _cells_per_unit(self) -> list[float]:
        """The most cells that a unit of each of the raster's coordinates crosses."""
        if not self._systems:
            return [1 / axis.spacing for axis in self.axes]
        places = self.to_raster(_lattice(self.walls))
        scales = []
        for n, edges in enumerate(self.edges):
            step = 1e-3 * np.diff(edges).min()
            moved = [along + step * (other == n) for other, along in enumerate(places)]
            with np.errstate(invalid="ignore"):
                crossed = np.linalg.norm(
                    self.in_cells(self.to_grid(moved)) - self.in_cells(self.to_grid(places)), 2, -1
                )
            if not np.isfinite(crossed).any():
                raise DataError("its projection cannot show the grid")
            scales.append(float(np.quantile(crossed[np.isfinite(crossed)], 0.9) / step))
        return scales


def tiles(window: Arrays) -> Iterator[tuple[np.ndarray, ...]]:
    """A window in parts that are small enough to hold, each of unbroken runs."""
    side = round(_TILE ** (1 / len(window)))
    runs = [np.split(indices, 1 + np.flatnonzero(np.diff(indices) > 1)) for indices in window]
    return itertools.product(
        *([run[n : n + side] for run in axis_runs for n in range(0, len(run), side)] for axis_runs in runs)
    )


def _edges(axis: Axis, centres: np.ndarray, given: np.ndarray | None) -> np.ndarray:
    gaps = np.diff(centres)
    edges = np.r_[centres[0] - gaps[0] / 2, centres[:-1] + gaps / 2, centres[-1] + gaps[-1] / 2]
    # A map with no coordinates is stretched from wall to wall, and none of it lies beyond.
    return edges.clip(axis.low, axis.high) if given is None and not axis.periodic else edges


def _lattice(bounds: Bounds) -> Arrays:
    return np.meshgrid(*(np.linspace(low, high, _LATTICE) for low, high in bounds), indexing="ij")


def _around(values: np.ndarray, is_longitude: bool) -> tuple[float, float]:
    """Bounds on a coordinate that also hold between the lattice's points."""
    if is_longitude:
        values = values - TURN * np.round((values - values[_LATTICE // 2, _LATTICE // 2]) / TURN)
    step = max(abs(np.diff(values, axis=n)).max() for n in range(2))
    return values.min() - step, values.max() + step
