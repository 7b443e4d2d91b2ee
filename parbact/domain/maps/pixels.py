"""Where a raster's pixels lie on a grid. Lists are in the raster's order of dimensions: z, y, x."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from xarray import DataArray

from ...case.case import Case
from ...case.grid import Axis
from ...case.sources import MapFile
from ...errors import DataError
from ...geo import projection
from ...inputs.gridded.raster import UNNAMED, axis_of, is_monotonic, read_samples
from ...inputs.gridded.systems import located
from ...parallel.grid import Grid

Arrays = Sequence[np.ndarray]
Bounds = Sequence[tuple[float, float]]

TURN = 360.0  # the longitudes x and x + TURN are one place
FAR_AWAY = 1e12  # cells: where a place is put if the grid's projection cannot show it
# Moves a place off every line along which two pixels or nodes are equally near, so that all ranks choose alike.
TIE_BREAK = 1e-6 * np.array([1, np.e, np.pi])
_TILE = 2**18  # pixels that are held at once
_LATTICE = 33  # points along each axis that stand for a box in another projection


class Pixels:
    """Pixels are numbered as their coordinates ascend; `samples` gives each one's number in the file."""

    def __init__(self, raster: DataArray, source: MapFile, case: Case, grid: Grid) -> None:
        _require_fitting_shape(raster, source, grid)
        raster = located(raster, source, case)
        self.grid = grid
        self._systems = (raster.attrs["crs"], case.crs) if raster.attrs["crs"] and case.crs else None
        self.is_reprojected = self._systems is not None
        # A flat map in a box holds at every depth.
        self.dimensions = grid.by_axes(range(3))[-raster.ndim :]
        self.axes = grid.axes[: raster.ndim][::-1]
        self.walls = [(axis.low, axis.high) for axis in self.axes]
        is_longitude = raster.attrs["x_is_longitude"] and (self.is_reprojected or _may_be_longitude(self.axes[-1]))
        self.wraps = [is_longitude and axis.name == "x" for axis in self.axes]
        self.samples: list[np.ndarray] = []
        self.centres: list[np.ndarray] = []
        self.edges: list[np.ndarray] = []
        for dim, axis, wraps in zip(raster.dims, self.axes, self.wraps, strict=True):
            samples, centres = _ascending(_coordinates(raster, dim, axis, source), axis, wraps)
            gaps = np.diff(centres)
            edges = np.r_[centres[0] - gaps[0] / 2, centres[:-1] + gaps / 2, centres[-1] + gaps[-1] / 2]
            self.samples.append(samples)
            self.centres.append(centres)
            # A map with no coordinates is stretched from wall to wall, and none of it lies beyond.
            self.edges.append(edges if dim in raster.coords or axis.periodic else edges.clip(axis.low, axis.high))

        near = self.window(self.edges, self.walls)
        self.meets_grid = all(map(len, near))
        self.scales = self._cells_per_unit()
        # The size of the largest pixel on the grid, and how far a coast may be from where the raster has it, in cells.
        self.size = max(
            np.diff(edges)[indices].max(initial=0) * scale
            for edges, indices, scale in zip(self.edges, near, self.scales, strict=True)
        )
        self.reach = max(3.0, 2 * self.size)

    def require_overlap(self) -> None:
        if self.meets_grid:
            return

        def extent(places: Arrays) -> str:
            pairs = list(zip(self.axes, places, strict=True))
            return ", ".join(f"{axis.name} = {along.min():g} to {along.max():g}" for axis, along in pairs[::-1])

        wanted = extent(self.to_raster(_lattice(self.walls)))
        raise DataError(f"it covers {extent(self.centres)}, wholly outside the grid, which has {wanted}")

    def read(self, raster: DataArray, tile: Arrays) -> np.ndarray:
        return read_samples(raster, [samples[indices] for samples, indices in zip(self.samples, tile, strict=True)])

    def to_raster(self, places: Arrays) -> Arrays:
        if self._systems:
            places = projection.transform(self._systems[1], self._systems[0], places[1], places[0])[::-1]
        return [*places[:-1], _turned(places[-1], self.edges[-1][[0, -1]].mean())] if self.wraps[-1] else places

    def to_grid(self, places: Arrays) -> Arrays:
        if self._systems:
            return projection.transform(*self._systems, places[1], places[0])[::-1]
        return [*places[:-1], _turned(places[-1], sum(self.walls[-1]) / 2)] if self.wraps[-1] else places

    def in_cells(self, places: Arrays) -> np.ndarray:
        """Give places on the grid as [place, dimension], such that a node is at its own number."""
        return np.stack([(along - axis.low) / axis.spacing for along, axis in zip(places, self.axes, strict=True)], -1)

    def centres_in_cells(self, tile: Arrays, chosen: np.ndarray) -> np.ndarray:
        """Give the places, as `in_cells` does, of those of a tile's pixels that are `chosen`."""
        centres = [self.centres[n][tile[n]][indices] for n, indices in enumerate(np.nonzero(chosen))]
        return np.nan_to_num(self.in_cells(self.to_grid(centres)), nan=FAR_AWAY, posinf=FAR_AWAY, neginf=FAR_AWAY)

    def block(self, margin: float) -> Bounds:
        """Give the box around this rank's nodes, ghosts included, and so many cells more."""
        bounds = []
        for axis, dimension in zip(self.axes, self.dimensions, strict=True):
            first, last = self.grid.spans[dimension].indices[[0, -1]]
            if axis.periodic and (first <= 0 or last >= axis.nodes - 1):  # what is across the seam is at the far side
                first = -1
                last = axis.nodes
            bounds.append((axis.low + axis.spacing * (first - margin), axis.low + axis.spacing * (last + margin)))
        return bounds

    def window(self, edges: Arrays, bounds: Bounds) -> list[np.ndarray]:
        """Give the numbers of the pixels, or of their pieces, that may touch a box on the grid."""
        if self._systems:
            places = self.to_raster(_lattice(bounds))
            if not np.isfinite(places).all():
                return [np.arange(len(along) - 1) for along in edges]
            bounds = list(map(_around, places, self.wraps))
        numbers = []
        for along, (low, high), wraps in zip(edges, bounds, self.wraps, strict=True):
            turns = TURN * np.floor((high - along[:-1]) / TURN) if wraps else 0
            numbers.append(np.flatnonzero((along[:-1] + turns < high) & (along[1:] + turns > low)))
        return numbers

    def _cells_per_unit(self) -> list[float]:
        """Give the most cells that a unit of each of the raster's coordinates crosses."""
        if not self._systems:
            return [1 / axis.spacing for axis in self.axes]
        places = self.to_raster(_lattice(self.walls))
        start = self.in_cells(self.to_grid(places))
        scales = []
        for n, edges in enumerate(self.edges):
            step = 1e-3 * np.diff(edges).min()
            moved = [along + step if other == n else along for other, along in enumerate(places)]
            with np.errstate(invalid="ignore"):
                crossed = np.linalg.norm(self.in_cells(self.to_grid(moved)) - start, axis=-1)
            if not np.isfinite(crossed).any():
                raise DataError("its projection cannot show the grid")
            scales.append(float(np.quantile(crossed[np.isfinite(crossed)], 0.9) / step))
        return scales


def tiles(window: Arrays) -> Iterator[tuple[np.ndarray, ...]]:
    """Split a window into parts that are small enough to hold, each of unbroken runs."""
    side = round(_TILE ** (1 / len(window)))

    def parts(indices: np.ndarray) -> list[np.ndarray]:
        runs = np.split(indices, 1 + np.flatnonzero(np.diff(indices) > 1))
        return [run[n : n + side] for run in runs for n in range(0, len(run), side)]

    return itertools.product(*map(parts, window))


def _require_fitting_shape(raster: DataArray, source: MapFile, grid: Grid) -> None:
    axes = {dim: axis_of(raster, dim) for dim in raster.dims}
    if not 0 < raster.ndim <= len(grid.axes) or raster.ndim == 1 < len(grid.axes) or 0 in raster.shape:
        others = [dim for dim, axis in axes.items() if axis not in ("x", "y") and not dim.startswith(UNNAMED)]
        advice = ""
        if others and raster.ndim > len(grid.axes):
            advice = f'; choose along "{others[0]}" with select = {{ {others[0]} = a value }}'
        raise DataError(f"its shape is {raster.shape}, but the grid has {len(grid.axes)} axes{advice}")
    if raster.ndim == 2 and "z" in axes.values() and len(grid.axes) == 3:
        raise DataError("it is a vertical section, but a map in a box runs along x and y, or along all three axes")
    if source.counts and raster.ndim < len(grid.axes):
        raise DataError("counts in a box need a map along all three axes")


def _coordinates(raster: DataArray, dim: str, axis: Axis, source: MapFile) -> np.ndarray:
    if dim in raster.coords:
        return np.array(raster[dim], float)
    stretched = np.linspace(axis.low, axis.high, raster.sizes[dim], endpoint=not axis.periodic)
    is_north_first = axis.name == "y" and (source.first_row or raster.attrs["first_row"]) == "north"
    return stretched[::-1] if is_north_first else stretched


def _ascending(coordinates: np.ndarray, axis: Axis, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give the numbers of the samples from low to high, and where each lies."""
    is_complete = len(coordinates) > 1 and np.isfinite(coordinates).all()
    if is_complete and wraps and not is_monotonic(coordinates):
        coordinates = np.unwrap(coordinates, period=TURN)  # a map across the seam may count 350, 355, 0, 5
    if not (is_complete and is_monotonic(coordinates)):
        raise DataError(f"its {axis.name} coordinates must be two or more, one for each value, and in order")
    samples = np.argsort(coordinates)
    return _rejoined(samples, coordinates[samples]) if wraps else (samples, coordinates[samples])


def _rejoined(samples: np.ndarray, longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rejoin a region that a global map's seam cuts in two, such as 0, 5, 350, 355."""
    gaps = np.diff(longitudes)
    cut = int(np.argmax(gaps)) + 1
    seam = longitudes[0] + TURN - longitudes[-1]
    if len(gaps) < 2 or gaps.max() <= TURN / 2 or not 0 < seam < 1.01 * np.sort(gaps)[-2]:
        return samples, longitudes
    return np.roll(samples, -cut), np.r_[longitudes[cut:] - TURN, longitudes[:cut]]


def _may_be_longitude(axis: Axis) -> bool:
    """A grid in metres must not be tiled with copies of the globe."""
    return axis.low >= -TURN and axis.high <= 1.5 * TURN and axis.high - axis.low <= TURN * (1 + 1e-9)


def _turned(longitudes: np.ndarray, middle: float) -> np.ndarray:
    """Move longitudes by whole turns to within half a turn of `middle`."""
    with np.errstate(invalid="ignore"):
        return longitudes - TURN * np.round((longitudes - middle) / TURN)


def _lattice(bounds: Bounds) -> Arrays:
    return np.meshgrid(*(np.linspace(low, high, _LATTICE) for low, high in bounds), indexing="ij")


def _around(values: np.ndarray, is_longitude: bool) -> tuple[float, float]:
    """Give bounds on a coordinate that also hold between the lattice's points."""
    if is_longitude:
        values = _turned(values, values[_LATTICE // 2, _LATTICE // 2])
    step = max(abs(np.diff(values, axis=n)).max() for n in range(2))
    return values.min() - step, values.max() + step
