"""A raster's values on a block: averaged if it is much finer than the grid, and otherwise interpolated.

The interpolation is linear, which keeps a density from turning negative.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial
from xarray import DataArray

from ...case.case import Case
from ...case.grid import Axis
from ...case.sources import MapFile
from ...errors import DataError
from ...inputs.gridded.raster import read_samples
from ...parallel.grid import Grid, along
from ..land import Land
from .overlap import Overlap
from .pixels import TIE_BREAK, TURN, Arrays, Pixels, tiles

_MUCH_FINER = 4
# A map covers half a pixel beyond its outer centres, give or take rounding.
_COVERS = 0.5001
_MEETS = 0.4999


class _Interpolation(NamedTuple):
    """Along one dimension, the value at each of some places is (1 − weight) first + weight second."""

    samples: np.ndarray  # to read
    picks: np.ndarray  # [first or second, place], among the samples
    weight: np.ndarray
    is_covered: np.ndarray


class Resampler:
    """A resampler brings one raster, or each slice of one, to the nodes of a block. It needs no other rank."""

    def __init__(self, raster: DataArray, source: MapFile, case: Case, grid: Grid, land: Land) -> None:
        self._source = source
        self._grid = grid
        self._pixels = pixels = Pixels(raster, source, case, grid)
        self._is_plain = not case.crs and case.domain is None
        self._is_land = np.broadcast_to(True if land.mask is None else land.mask, grid.shape)
        self._is_fine = pixels.meets_grid and pixels.size * _MUCH_FINER < 1.001
        self._kept: list[tuple[list[np.ndarray], sparse.csc_array]] = []
        if not self._is_plain:
            pixels.require_overlap()

    def __call__(self, raster: DataArray) -> np.ndarray:
        """Give a block, with zero at sea."""
        grid = self._grid
        values = self._on_rectangle(raster) if self._is_plain else self._on_land(raster)
        is_missing = ~np.isfinite(values)
        if self._source.fill is not None:
            values[is_missing] = self._source.fill
        elif is_missing.any():
            place = grid.describe(np.unravel_index(is_missing.argmax(), values.shape))
            raise DataError(f"it has no data at {place}; give fill = a value for such cells")
        block = grid.zeros()
        block[grid.ghosted] = values
        return block

    def _on_rectangle(self, raster: DataArray) -> np.ndarray:
        """With no projection and no domain, a pixel with no data takes the fill before it is used."""
        is_covered = np.ones(self._grid.shape, bool)
        for dimension, interpolation in zip(self._pixels.dimensions, self._axis_interpolations, strict=True):
            is_covered &= along(dimension, interpolation.is_covered)
        values = self._averaged(raster, self._source.fill) if self._is_fine else self._along_axes(raster)
        return np.where(is_covered, values, np.nan)

    def _on_land(self, raster: DataArray) -> np.ndarray:
        """Pixels with no data are left out, and a node that then has none takes the nearest."""
        if not self._is_land.any():
            return np.zeros(self._grid.shape)
        values = self._averaged(raster, None) if self._is_fine else self._between_pixels(raster)
        values[~self._is_land] = 0
        if (missing := np.isnan(values)).any():
            values[missing] = self._nearest(raster, self._places(missing))
        return values

    @functools.cached_property
    def _overlap(self) -> Overlap:
        return Overlap(self._pixels)

    def _averaged(self, raster: DataArray, fill: float | None) -> np.ndarray:
        overlap = self._overlap
        if self._source.varies_in_time and not self._kept:
            self._kept = list(overlap.on_block(by_area=True))
        sums, areas = np.zeros((2, overlap.cells))
        for samples, matrix in self._kept or overlap.on_block(by_area=True):
            values = read_samples(raster, samples).ravel()
            has_data = np.isfinite(values)
            sums += matrix @ np.where(has_data, values, fill or 0)
            areas += matrix @ (has_data | (fill is not None))
        # An overlap that is only rounding is no data.
        return overlap.as_block(np.divide(sums, areas, out=np.full(len(sums), np.nan), where=areas > 1e-9))

    def _samples(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the samples along a dimension and their centres, continued across any seam."""
        pixels = self._pixels
        axis = pixels.axes[n]
        samples = pixels.samples[n]
        centres = pixels.centres[n]
        if pixels.wraps[n]:
            samples, centres = _continued(TURN, samples, centres)
        if axis.periodic and not pixels.is_reprojected:
            samples, centres = _continued(axis.high - axis.low, samples, centres)
        return samples, centres

    @functools.cached_property
    def _axis_interpolations(self) -> list[_Interpolation]:
        """Make an interpolation for the block's nodes along each axis."""
        pixels = self._pixels
        interpolations = []
        for n, (axis, dimension, wraps) in enumerate(zip(pixels.axes, pixels.dimensions, pixels.wraps, strict=True)):
            samples, centres = self._samples(n)
            _require_cover(axis, centres, wraps, self._source.fill is not None)
            nodes = axis.positions(self._grid.spans[dimension].indices)
            interpolations.append(
                _interpolation(samples, centres, _turned_onto(centres, nodes) if wraps else nodes, 1e-9)
            )
        return interpolations

    def _along_axes(self, raster: DataArray) -> np.ndarray:
        """Interpolate along one axis after another."""
        dimensions = self._pixels.dimensions
        values = read_samples(raster, [interpolation.samples for interpolation in self._axis_interpolations])
        if self._source.fill is not None:
            values[~np.isfinite(values)] = self._source.fill
        values = np.expand_dims(values, [dimension for dimension in range(3) if dimension not in dimensions])
        with np.errstate(invalid="ignore"):
            for dimension, interpolation in zip(dimensions, self._axis_interpolations, strict=True):
                first, second = (values.take(picks, dimension) for picks in interpolation.picks)
                values = first + along(dimension, interpolation.weight) * (second - first)
        return values

    def _places(self, chosen: np.ndarray) -> Arrays:
        pixels = self._pixels
        nodes = np.nonzero(chosen)
        return [
            axis.positions(self._grid.spans[n].indices)[nodes[n]]
            for axis, n in zip(pixels.axes, pixels.dimensions, strict=True)
        ]

    @functools.cached_property
    def _land_interpolations(self) -> list[_Interpolation]:
        """Make an interpolation for all the nodes of land along each of the raster's dimensions."""
        places = self._pixels.to_raster(self._places(self._is_land))
        return [_interpolation(*self._samples(n), coordinates, 1e-7) for n, coordinates in enumerate(places)]

    def _between_pixels(self, raster: DataArray) -> np.ndarray:
        """Interpolate bilinearly, among the pixels that have data."""
        rows, columns = self._land_interpolations
        window = read_samples(raster, [rows.samples, columns.samples])
        is_covered = rows.is_covered & columns.is_covered
        sums, weights = np.zeros((2, len(is_covered)))
        for j, i in itertools.product(range(2), repeat=2):
            corner = window[rows.picks[j], columns.picks[i]]
            weight = (rows.weight if j else 1 - rows.weight) * (columns.weight if i else 1 - columns.weight)
            weight *= is_covered & np.isfinite(corner)
            sums += weight * np.where(weight > 0, corner, 0)
            weights += weight
        values = np.zeros(self._grid.shape)
        values[self._is_land] = np.divide(sums, weights, out=np.full(len(sums), np.nan), where=weights > 0)
        return values

    def _nearest(self, raster: DataArray, places: Arrays) -> np.ndarray:
        """Give the value of the nearest pixel with data, if there is one within reach."""
        pixels = self._pixels
        targets = pixels.in_cells(places) + TIE_BREAK[:2]
        values = np.full(len(targets), np.nan)
        least = np.full(len(targets), pixels.reach + 1e-4)
        margins = [(pixels.reach + 1) * axis.spacing for axis in pixels.axes]
        bounds = [(at.min() - margin, at.max() + margin) for at, margin in zip(places, margins, strict=True)]
        for tile in tiles(pixels.window(pixels.edges, bounds)):
            window = pixels.read(raster, tile)
            has_data = np.isfinite(window)
            rim = has_data & ~ndimage.binary_erosion(has_data, np.ones((3, 3)))
            tree = spatial.KDTree(pixels.centres_in_cells(tile, rim))
            distances, nearest = tree.query(targets, distance_upper_bound=pixels.reach + 1)
            is_nearer = distances < least
            values[is_nearer] = window[rim][nearest[is_nearer]]
            least[is_nearer] = distances[is_nearer]
        return values


def _interpolation(samples: np.ndarray, centres: np.ndarray, places: np.ndarray, rounding: float) -> _Interpolation:
    position = np.interp(np.nan_to_num(places), centres, np.arange(len(centres)))
    # A place that is on a sample must not touch the next one, which may have no data.
    position = np.where(abs(position - position.round()) < rounding, position.round(), position)
    sides = np.array([np.floor(position), np.ceil(position)], dtype=int)
    needed, picks = np.unique(samples[sides], return_inverse=True)
    low, high = _extent(centres, _COVERS)
    return _Interpolation(needed, picks.reshape(sides.shape), position - sides[0], (low <= places) & (places <= high))


def _extent(centres: np.ndarray, margin: float) -> tuple[float, float]:
    return centres[0] - margin * (centres[1] - centres[0]), centres[-1] + margin * (centres[-1] - centres[-2])


def _continued(period: float, samples: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map that goes once round a period is continued by a sample at each end."""
    seam = centres[0] + period - centres[-1]
    if not 1e-9 * period < seam < 1.001 * np.diff(centres).max():
        return samples, centres
    return np.r_[samples[-1], samples, samples[0]], np.r_[centres[0] - seam, centres, centres[-1] + seam]


def _turned_onto(centres: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Move longitudes by whole turns to lie on a map, where they do not and can."""
    low, high = _extent(centres, 0 if np.ptp(centres) >= TURN else _COVERS)
    turned = longitudes - TURN * np.floor((longitudes - low) / TURN)
    return np.where(((longitudes < low) | (longitudes > high)) & (turned <= high), turned, longitudes)


def _require_cover(axis: Axis, centres: np.ndarray, wraps: bool, has_fill: bool) -> None:
    """A map must meet the grid, and without a fill must cover it. The whole axis is judged, so all ranks agree."""
    extents = (
        f"it covers {axis.name} = {centres[0]:g} to {centres[-1]:g}, but the grid runs from {axis.low:g}"
        f" to {axis.high:g}"
    )
    low, high = _extent(centres, _MEETS)  # the next tile, which only touches a wall, does not meet it
    turns = TURN * np.floor((axis.high - low) / TURN) if wraps else 0
    if low + turns > axis.high or high + turns < axis.low:
        raise DataError(f"{extents}, wholly outside it; change grid.{axis.name}, or give the map in the grid's units")
    nodes = axis.positions(np.arange(axis.nodes))
    if wraps:
        nodes = _turned_onto(centres, nodes)
    low, high = _extent(centres, _COVERS)
    if not has_fill and (nodes.min() < low or nodes.max() > high):
        raise DataError(f"{extents}; change grid.{axis.name}, or give fill = a value for the rest")
