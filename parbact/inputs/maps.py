"""A map's values on this rank's nodes, by linear interpolation: it keeps a density from turning negative."""

import itertools
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..model.case import Axis, MapFile
from ..parallel.grid import Grid, Span, along
from .raster import Raster, is_monotonic
from .raster_files import open_raster
from .spreadsheet import DataError


class _Stations(NamedTuple):
    """For each node of one axis: the map's samples on either side, the second one's weight, and if it is covered."""

    samples: np.ndarray
    weight: np.ndarray
    covered: np.ndarray


def read_map(source: MapFile, grid: Grid) -> np.ndarray:
    """The map on the block, ghosts included. Only the window that the block needs is read."""
    with ExitStack() as files:
        raster = open_raster(source, files)
        if not 0 < len(raster.shape) <= len(grid.axes) or len(raster.shape) == 1 < len(grid.axes) or 0 in raster.shape:
            raise DataError(f"its shape is {raster.shape}, but the grid has {len(grid.axes)} axes")
        # A flat map in a box holds at every depth.
        dimensions = grid.by_axes(range(3))[-len(raster.shape) :]
        north_first = (source.first_row or raster.first_row) == "north"
        stations = [
            _stations(grid.spans[dimension], size, coordinates, north_first, source.fill is not None)
            for dimension, size, coordinates in zip(dimensions, raster.shape, raster.coordinates, strict=True)
        ]
        values, picks = _read_window(raster, stations)

    if source.fill is not None:
        values[~np.isfinite(values)] = source.fill
    values = np.expand_dims(values, [dimension for dimension in range(3) if dimension not in dimensions])
    with np.errstate(invalid="ignore"):
        for dimension, station, pick in zip(dimensions, stations, picks, strict=True):
            first, second = values.take(pick[0], dimension), values.take(pick[1], dimension)
            values = first + along(dimension, station.weight) * (second - first)
    block = np.empty(grid.shape)
    block[...] = values
    for dimension, station in zip(dimensions, stations, strict=True):
        np.moveaxis(block, dimension, 0)[~station.covered] = source.fill
    if not np.isfinite(block).all():
        place = grid.describe(np.unravel_index(np.argmin(np.isfinite(block)), block.shape))
        raise DataError(f"it has no data at {place}; give fill = a value for such cells")
    return block


def _stations(span: Span, size: int, coordinates: np.ndarray | None, north_first: bool, may_fill: bool) -> _Stations:
    axis = span.axis
    assert axis
    if coordinates is None:
        coordinates = np.linspace(axis.low, axis.high, size, endpoint=not axis.periodic)
        coordinates = coordinates[::-1] if north_first and axis.name == "y" else coordinates
    coordinates = np.array(coordinates, float)
    if coordinates.shape != (size,) or size < 2 or not is_monotonic(coordinates):
        raise DataError(f"its {axis.name} coordinates must be two or more, one for each value, and in order")
    samples = np.argsort(coordinates)
    samples, coordinates = _wrapped(axis, samples, coordinates[samples])

    # Each sample stands for the cell around it.
    gaps = np.diff(coordinates)
    low, high = coordinates[0] - 0.5001 * gaps[0], coordinates[-1] + 0.5001 * gaps[-1]
    if not may_fill and (axis.low < low or axis.positions(axis.nodes - 1) > high):
        raise DataError(
            f"it covers {axis.name} = {coordinates[0]:g} to {coordinates[-1]:g}, but the grid runs from {axis.low:g}"
            f" to {axis.high:g}; change grid.{axis.name}, or give fill = a value for the rest"
        )
    nodes = axis.positions(span.indices)
    place = np.interp(nodes, coordinates, np.arange(len(coordinates)))
    # A node that is on a sample must not touch the next one, which may have no data.
    place = np.where(abs(place - place.round()) < 1e-9, place.round(), place)
    sides = np.array([np.floor(place), np.ceil(place)], dtype=int)
    return _Stations(samples[sides], place - sides[0], (low <= nodes) & (nodes <= high))


def _wrapped(axis: Axis, samples: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map that goes once round a periodic axis is continued by a sample at each end."""
    period = axis.high - axis.low
    seam = coordinates[0] + period - coordinates[-1]
    if not (axis.periodic and 1e-9 * period < seam < 1.001 * np.diff(coordinates).max()):
        return samples, coordinates
    return np.r_[samples[-1], samples, samples[0]], np.r_[coordinates[0] - seam, coordinates, coordinates[-1] + seam]


def _read_window(raster: Raster, stations: list[_Stations]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The samples that are needed, and where each station's are among them."""
    needed = [np.unique(station.samples) for station in stations]
    # A periodic axis's ghost lies at the far side of the map, and is read apart.
    runs = [
        np.split(some, 1 + np.flatnonzero(np.diff(some) > size // 2))
        for some, size in zip(needed, raster.shape, strict=True)
    ]
    values = np.empty([len(some) for some in needed])
    for piece in itertools.product(*runs):
        window = raster.read(tuple(slice(int(run[0]), int(run[-1]) + 1) for run in piece))
        among = np.ix_(*(np.searchsorted(some, run) for some, run in zip(needed, piece, strict=True)))
        values[among] = window[np.ix_(*(run - run[0] for run in piece))]
    return values, [np.searchsorted(some, station.samples) for some, station in zip(needed, stations, strict=True)]
