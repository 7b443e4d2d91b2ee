"""A raster's values on a block: averaged if it is much finer than the grid, and otherwise interpolated."""

import functools
import itertools

import numpy as np
from scipy import ndimage, sparse, spatial
from xarray import DataArray

from ...case.case import Case
from ...case.given import MapFile
from ...inputs.gridded.systems import located
from ...parallel.grid import Grid
from ..land.cells import Land
from .interpolation import TURN, continued, covered, interpolated, read_samples, require_data, require_fitting_shape
from .overlap import Overlap
from .pixels import Arrays, Pixels, tiles

_MUCH_FINER = 4
# Moves a place off every line along which two pixels or nodes are equally near, so that all ranks choose alike.
TIE_BREAK = 1e-6 * np.array([1, np.e, np.pi])


class Resampler:
    """Brings one raster, or each slice of one, to the nodes of a block. It needs no other rank."""

    def __init__(self, raster: DataArray, source: MapFile, case: Case, grid: Grid, land: Land) -> None:
        require_fitting_shape(raster, grid)
        self._source = source
        self._grid = grid
        self._pixels = pixels = Pixels(located(raster, source, case), source, grid, case.crs)
        self._is_plain = not case.crs and case.domain is None
        self._is_land = np.broadcast_to(True if land.mask is None else land.mask, grid.shape)
        self._is_fine = pixels.meets_grid and max(pixels.sizes) * _MUCH_FINER < 1.001
        self._kept: list[tuple[list[np.ndarray], sparse.csc_array]] = []
        if not self._is_plain:
            pixels.require_overlap()

    def __call__(self, raster: DataArray) -> np.ndarray:
        """A block, with zero at sea."""
        source = self._source
        grid = self._grid
        if self._is_plain and not self._is_fine:
            values = interpolated(raster, source, grid)
        elif self._is_plain:
            values = np.where(covered(raster, source, grid), self._averaged(raster, source.fill), np.nan)
        elif not self._is_land.any():
            values = np.zeros(grid.shape)
        else:
            values = self._averaged(raster, None) if self._is_fine else self._between_pixels(raster)
            values[~self._is_land] = 0
            if (missing := np.isnan(values)).any():
                values[missing] = self._nearest(raster, self._places(missing))
        if source.fill is not None:
            values[~np.isfinite(values)] = source.fill
        require_data(values, grid)
        block = grid.zeros()
        block[grid.ghosted] = values
        return block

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

    def _places(self, chosen: np.ndarray) -> Arrays:
        pixels = self._pixels
        nodes = np.nonzero(chosen)
        return [
            axis.positions(self._grid.spans[n].indices)[nodes[n]]
            for axis, n in zip(pixels.axes, pixels.dimensions, strict=True)
        ]

    @functools.cached_property
    def _stations(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Along each dimension: the samples to read, each land node's two among them, and their weights."""
        pixels = self._pixels
        stations = []
        for n, places in enumerate(pixels.to_raster(self._places(self._is_land))):
            axis = pixels.axes[n]
            samples = pixels.samples[n]
            centres = pixels.centres[n]
            if pixels.wraps and axis.name == "x":
                samples, centres = continued(TURN, samples, centres)
            elif axis.periodic and not pixels.is_reprojected:
                samples, centres = continued(axis.high - axis.low, samples, centres)
            gaps = np.diff(centres)
            is_covered = (centres[0] - 0.5001 * gaps[0] <= places) & (places <= centres[-1] + 0.5001 * gaps[-1])
            place = np.interp(np.nan_to_num(places), centres, np.arange(len(centres)))
            place = np.where(abs(place - place.round()) < 1e-7, place.round(), place)
            sides = np.array([np.floor(place), np.ceil(place)], dtype=int)
            needed, picks = np.unique(samples[sides], return_inverse=True)
            weight = place - sides[0]
            stations.append((needed, picks.reshape(sides.shape), is_covered * np.array([1 - weight, weight])))
        return stations

    def _between_pixels(self, raster: DataArray) -> np.ndarray:
        """Bilinear, among the pixels that have data."""
        (rows, row_picks, row_weights), (columns, column_picks, column_weights) = self._stations
        window = read_samples(raster, [rows, columns])
        sums, weights = np.zeros((2, row_picks.shape[1]))
        for j, i in itertools.product(range(2), repeat=2):
            corner = window[row_picks[j], column_picks[i]]
            weight = row_weights[j] * column_weights[i] * np.isfinite(corner)
            sums += weight * np.where(weight > 0, corner, 0)
            weights += weight
        values = np.zeros(self._grid.shape)
        values[self._is_land] = np.divide(sums, weights, out=np.full(len(sums), np.nan), where=weights > 0)
        return values

    def _nearest(self, raster: DataArray, places: Arrays) -> np.ndarray:
        """The value of the nearest pixel with data, if there is one within reach."""
        pixels = self._pixels
        targets = pixels.in_cells(places) + TIE_BREAK[:2]
        values = np.full(len(targets), np.nan)
        least = np.full(len(targets), pixels.reach + 1e-4)
        margins = [(pixels.reach + 1) * axis.spacing for axis in pixels.axes]
        bounds = [(along.min() - margin, along.max() + margin) for along, margin in zip(places, margins, strict=True)]
        for tile in tiles(pixels.window(pixels.edges, bounds)):
            window = read_samples(
                raster, [samples[indices] for samples, indices in zip(pixels.samples, tile, strict=True)]
            )
            has_data = np.isfinite(window)
            rim = np.nonzero(has_data & ~ndimage.binary_erosion(has_data, np.ones((3, 3))))
            centres = pixels.in_cells(pixels.to_grid([pixels.centres[n][tile[n]][rim[n]] for n in range(2)]))
            tree = spatial.KDTree(np.nan_to_num(centres, nan=1e12, posinf=1e12, neginf=1e12))
            distances, nearest = tree.query(targets, distance_upper_bound=pixels.reach + 1)
            is_nearer = distances < least
            values[is_nearer] = window[rim][nearest[is_nearer]]
            least[is_nearer] = distances[is_nearer]
        return values
