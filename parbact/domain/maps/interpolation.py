"""A map's values on this rank's nodes, by linear interpolation: it keeps a density from turning negative."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from xarray import DataArray

from ...case.case import Axis
from ...case.given import MapFile
from ...errors import DataError
from ...inputs.gridded.raster import UNNAMED, axis_of, is_monotonic, read_window
from ...parallel.grid import Grid, Span, along

# MERGED: Longitudes, for which x and x + 360 are one place.

TURN = 360.0


def may_be_longitude(axis: Axis) -> bool:
    """Whether an axis's range could be in degrees. A grid in metres must not be tiled with copies of the globe."""
    return axis.low >= -TURN and axis.high <= 1.5 * TURN and axis.high - axis.low <= TURN * (1 + 1e-9)


def without_jump(longitudes: np.ndarray) -> np.ndarray:
    """The longitudes unwrapped, since a map across the seam may count 350, 355, 0, 5."""
    return longitudes if is_monotonic(longitudes) else np.unwrap(longitudes, period=TURN)


def joined(samples: np.ndarray, longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rejoin a region that a global map's seam cuts in two, such as 0, 5, 350, 355. The longitudes ascend."""
    gaps = np.diff(longitudes)
    cut = int(np.argmax(gaps)) + 1
    seam = longitudes[0] + TURN - longitudes[-1]
    if len(gaps) < 2 or gaps.max() <= TURN / 2 or not 0 < seam < 1.01 * np.sort(gaps)[-2]:
        return samples, longitudes
    return np.roll(samples, -cut), np.r_[longitudes[cut:] - TURN, longitudes[:cut]]


def turned_into(low: float, high: float, places: np.ndarray) -> np.ndarray:
    """Places moved by whole turns to lie between low and high, where they do not and can."""
    turned = places - TURN * np.floor((places - low) / TURN)
    return np.where(((places < low) | (places > high)) & (turned <= high), turned, places)


class _Stations(NamedTuple):
    """For each node of one axis: the map's samples on either side, the second one's weight, and if it is covered."""

    samples: np.ndarray
    weight: np.ndarray
    covered: np.ndarray


def require_fitting_shape(raster: DataArray, grid: Grid) -> None:
    axes = {dim: axis_of(raster, dim) for dim in raster.dims}
    if not 0 < raster.ndim <= len(grid.axes) or raster.ndim == 1 < len(grid.axes) or 0 in raster.shape:
        others = [dim for dim, axis in axes.items() if axis not in ("x", "y") and not dim.startswith(UNNAMED)]
        advice = ""
        if others and raster.ndim > len(grid.axes):
            advice = f'; choose along "{others[0]}" with select = {{ {others[0]} = a value }}'
        raise DataError(f"its shape is {raster.shape}, but the grid has {len(grid.axes)} axes{advice}")
    if raster.ndim == 2 and "z" in axes.values() and len(grid.axes) == 3:
        raise DataError("it is a vertical section, but a map in a box runs along x and y, or along all three axes")


def require_data(values: np.ndarray, grid: Grid) -> None:
    if not np.isfinite(values).all():
        place = grid.describe(np.unravel_index(np.argmin(np.isfinite(values)), values.shape))
        raise DataError(f"it has no data at {place}; give fill = a value for such cells")


def covered(raster: DataArray, source: MapFile, grid: Grid) -> np.ndarray:
    """Which of the block's nodes the map covers. Without a fill, it must cover the grid."""
    is_covered = np.ones(grid.shape, bool)
    for n, dimension in enumerate(grid.by_axes(range(3))[-raster.ndim :]):
        is_covered &= along(dimension, _stations(grid.spans[dimension], raster, n, source).covered)
    return is_covered


def interpolated(raster: DataArray, source: MapFile, grid: Grid) -> np.ndarray:
    """The map on the block, ghosts included, with NaN for no data. Only the window that the block needs is read."""
    # A flat map in a box holds at every depth.
    dimensions = grid.by_axes(range(3))[-raster.ndim :]
    stations = [_stations(grid.spans[dimension], raster, n, source) for n, dimension in enumerate(dimensions)]
    needed = [np.unique(station.samples) for station in stations]
    values = read_samples(raster, needed)
    picks = [np.searchsorted(indices, station.samples) for indices, station in zip(needed, stations, strict=True)]
    if source.fill is not None:
        values[~np.isfinite(values)] = source.fill
    values = np.expand_dims(values, [dimension for dimension in range(3) if dimension not in dimensions])
    with np.errstate(invalid="ignore"):
        for dimension, station, pick in zip(dimensions, stations, picks, strict=True):
            first = values.take(pick[0], dimension)
            second = values.take(pick[1], dimension)
            values = first + along(dimension, station.weight) * (second - first)
    block = np.empty(grid.shape)
    block[...] = values
    for dimension, station in zip(dimensions, stations, strict=True):
        np.moveaxis(block, dimension, 0)[~station.covered] = np.nan
    return block


def _stations(span: Span, raster: DataArray, dimension: int, source: MapFile) -> _Stations:
    axis = span.axis
    assert axis
    wraps = axis.name == "x" and raster.attrs["x_is_longitude"] and may_be_longitude(axis)
    samples, coordinates = in_order(axis, raster, dimension, source, wraps)
    if wraps:
        samples, coordinates = continued(TURN, samples, coordinates)
    if axis.periodic:
        samples, coordinates = continued(axis.high - axis.low, samples, coordinates)

    # Each sample stands for the cell around it.
    gaps = np.diff(coordinates)
    low = coordinates[0] - 0.5001 * gaps[0]
    high = coordinates[-1] + 0.5001 * gaps[-1]
    # Refusals go by the whole axis, so that all ranks agree.
    nodes = axis.positions(span.indices)
    all_nodes = axis.positions(np.arange(axis.nodes))
    if wraps:
        reach = coordinates[[0, -1]] if np.ptp(coordinates) >= TURN else (low, high)
        nodes, all_nodes = (turned_into(reach[0], reach[1], places) for places in (nodes, all_nodes))
    extents = (
        f"it covers {axis.name} = {coordinates[0]:g} to {coordinates[-1]:g}, but the grid runs from {axis.low:g}"
        f" to {axis.high:g}"
    )
    if not _meets(axis, coordinates, wraps):
        raise DataError(f"{extents}, wholly outside it; change grid.{axis.name}, or give the map in the grid's units")
    if source.fill is None and (all_nodes.min() < low or all_nodes.max() > high):
        raise DataError(f"{extents}; change grid.{axis.name}, or give fill = a value for the rest")
    place = np.interp(nodes, coordinates, np.arange(len(coordinates)))
    # A node that is on a sample must not touch the next one, which may have no data.
    place = np.where(abs(place - place.round()) < 1e-9, place.round(), place)
    sides = np.array([np.floor(place), np.ceil(place)], dtype=int)
    return _Stations(samples[sides], place - sides[0], (low <= nodes) & (nodes <= high))


def in_order(
    axis: Axis, raster: DataArray, dimension: int, source: MapFile, wraps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The map's samples from low to high, and where each lies."""
    size = raster.shape[dimension]
    if raster.dims[dimension] in raster.coords:
        coordinates = raster.coords.variables[raster.dims[dimension]].values
    else:
        north_first = (source.first_row or raster.attrs["first_row"]) == "north"
        coordinates = np.linspace(axis.low, axis.high, size, endpoint=not axis.periodic)
        coordinates = coordinates[::-1] if north_first and axis.name == "y" else coordinates
    coordinates = np.array(coordinates, float)
    is_complete = size > 1 and np.isfinite(coordinates).all()
    if is_complete and wraps:
        coordinates = without_jump(coordinates)
    if not (is_complete and is_monotonic(coordinates)):
        raise DataError(f"its {axis.name} coordinates must be two or more, one for each value, and in order")
    samples = np.argsort(coordinates)
    return joined(samples, coordinates[samples]) if wraps else (samples, coordinates[samples])


def _meets(axis: Axis, coordinates: np.ndarray, wraps: bool) -> bool:
    """Whether the map's cells and the grid overlap. The next tile, which only touches a wall, does not."""
    gaps = np.diff(coordinates)
    low = coordinates[0] - 0.4999 * gaps[0]
    high = coordinates[-1] + 0.4999 * gaps[-1]
    turns = TURN * np.floor((axis.high - low) / TURN) if wraps else 0
    return bool(low + turns <= axis.high and high + turns >= axis.low)


def continued(period: float, samples: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map that goes once round a period is continued by a sample at each end."""
    seam = coordinates[0] + period - coordinates[-1]
    if not 1e-9 * period < seam < 1.001 * np.diff(coordinates).max():
        return samples, coordinates
    return np.r_[samples[-1], samples, samples[0]], np.r_[coordinates[0] - seam, coordinates, coordinates[-1] + seam]


def _runs(samples: np.ndarray, size: int) -> list[np.ndarray]:
    """What lies across a seam is at the far side of the map, and is read apart."""
    gaps = np.diff(samples)
    widest = min(size // 2, 4 * np.sort(gaps)[-2]) if len(gaps) > 1 else size // 2
    return np.split(samples, 1 + np.flatnonzero(gaps > widest))


def read_samples(raster: DataArray, samples: Sequence[np.ndarray]) -> np.ndarray:
    """The values at some samples along each dimension, in the order given."""
    needed = [np.unique(indices) for indices in samples]
    runs = [_runs(indices, size) for indices, size in zip(needed, raster.shape, strict=True)]
    values = np.empty([len(indices) for indices in needed])
    for piece in itertools.product(*runs):
        window = read_window(raster, tuple(slice(int(run[0]), int(run[-1]) + 1) for run in piece))
        among = np.ix_(*(np.searchsorted(indices, run) for indices, run in zip(needed, piece, strict=True)))
        values[among] = window[np.ix_(*(run - run[0] for run in piece))]
    return values[np.ix_(*map(np.searchsorted, needed, samples))]
