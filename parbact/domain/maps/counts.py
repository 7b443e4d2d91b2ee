"""A raster of amounts as a density with the same total. Collective."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import numpy as np
from scipy import ndimage, spatial
from xarray import DataArray

from ...case.case import Case
from ...case.given import MapFile
from ...errors import DataError
from ...inputs.gridded.systems import located
from ...parallel.grid import Grid
from ...parallel.reductions import maximum
from ..land.cells import Land
from .interpolation import read_samples, require_fitting_shape
from .overlap import Overlap, sampled
from .pixels import Arrays, Pixels, tiles
from .values import TIE_BREAK

_SLIVER = 0.1  # of a cell: a node with less land keeps only its share by area
_FAR = 0.02  # of the domain's size
_ELSEWHERE = 0.02  # of the total: with more than this far away, the raster covers other land too
_MUCH_OUTSIDE = 0.01


def count(
    raster: DataArray,
    source: MapFile,
    case: Case,
    grid: Grid,
    land: Land,
    reading: Callable[[], AbstractContextManager[None]],
) -> tuple[np.ndarray, str | None]:
    """A raster of counts as a block of densities, and perhaps a warning.

    Within `reading`, an error on one rank becomes an error on all.
    """
    comm = grid.comm
    land_share = np.broadcast_to(land.own_area / land.whole_cells, grid.shape)
    with reading():
        require_fitting_shape(raster, grid)
        if raster.ndim < len(grid.axes):
            raise DataError("counts in a box need a map along all three axes")
        pixels = Pixels(located(raster, source, case), source, grid, case.crs)
        pixels.require_overlap()
        overlap = Overlap(pixels)
        cells = np.zeros(overlap.cells)
        for samples, matrix in overlap.on_block(by_area=False):
            cells += matrix @ _amounts(raster, samples).ravel()
        amounts = overlap.as_block(cells)
        inside = _inside(raster, overlap, case, land, amounts)

    coast = _Coast(grid, land_share, pixels.reach)
    kept = amounts * np.where(coast.receives, 1, land_share)
    adrift = grid.squeeze((amounts - kept)[grid.owned])
    coast.take(np.argwhere(adrift) + [cut.start for cut in grid.by_axes(grid.box)], adrift[adrift != 0])
    margins = [min(coast.reach, axis.cells) * axis.spacing for axis in pixels.axes]
    near = overlap.window([(low - by, high + by) for (low, high), by in zip(pixels.walls, margins, strict=True)])
    with reading():
        sums = np.zeros(3)
        for _, values, remote in _whole_file(raster, pixels, overlap, near):
            sums += values.sum(), abs(values).sum(), abs(remote).sum()
    total, size, remote_size = comm.allreduce(sums)

    # Spares the placing of every pixel of a map of the world.
    covers_more = remote_size > _ELSEWHERE * size and coast.reach <= min(axis.cells for axis in grid.axes)
    if source.outside:
        covers_more = source.outside == "drop"
    if not covers_more:
        with reading():
            for pieces in itertools.islice(tiles(near), comm.rank, None, comm.size):
                part = overlap.tile(pieces)
                beyond = _amounts(raster, part.samples).ravel()[part.pixel] * part.share * overlap.outside(part)
                coast.take(part.middle[beyond != 0], beyond[beyond != 0])
            if remote_size:
                for tile, _, remote in _whole_file(raster, pixels, overlap, near):
                    centres = [pixels.centres[n][tile[n]][at] for n, at in enumerate(np.nonzero(remote))]
                    coast.take(pixels.in_cells(pixels.to_grid(centres)), remote[remote != 0])
        covers_more = not source.outside and comm.allreduce(coast.far) > _ELSEWHERE * size

    counted, counted_size = comm.allreduce(np.array([inside[grid.owned].sum(), abs(inside[grid.owned]).sum()]))
    if covers_more:
        with reading():
            if not counted_size:
                raise DataError(f"none of its total, {total:.6g}, lies in the domain")
        warning = (
            f"it covers more than the domain, so {total - counted:.6g} of its total, {total:.6g}, is left out."
            ' Say outside = "drop" if that is right, or "move" to bring it to the nearest land'
        )
        return land.density(inside), None if source.outside else warning
    share = abs(total - counted) / (size or 1)
    warning = (
        f"{share:.1%} of its total lies outside the domain, and is moved to the nearest land."
        ' Say outside = "move" if that is right, or "drop" if it is a neighbour\'s'
    )
    return land.density(kept + coast.received()), warning if share > _MUCH_OUTSIDE and not source.outside else None


def _inside(raster: DataArray, overlap: Overlap, case: Case, land: Land, amounts: np.ndarray) -> np.ndarray:
    """What each cell has on its land. The border may part a town from a desert, so the share by area will not do."""
    share = np.broadcast_to(land.own_area / land.whole_cells, amounts.shape)
    if case.domain is None:
        return amounts * share
    numbers = overlap.numbers
    is_cut = np.zeros(overlap.cells, bool)
    is_cut[numbers] = (share > 0) & (share < 1)
    sums, areas = np.zeros((2, overlap.cells))
    for points in sampled(raster, overlap, is_cut, case, counts=True):
        sums += np.bincount(points.cells, points.areas * points.values * points.on_land, overlap.cells)
        areas += np.bincount(points.cells, points.areas * points.on_land, overlap.cells)
    area = land.own_area / math.prod(axis.spacing for axis in overlap.axes)
    inside = np.divide(sums[numbers] * area, areas[numbers], out=amounts * share, where=areas[numbers] > 0)
    return inside.clip(np.minimum(amounts, 0), np.maximum(amounts, 0))


def _amounts(raster: DataArray, samples: Arrays) -> np.ndarray:
    return np.nan_to_num(read_samples(raster, samples), nan=0, posinf=0, neginf=0)


def _whole_file(
    raster: DataArray, pixels: Pixels, overlap: Overlap, near: Arrays
) -> Iterator[tuple[Arrays, np.ndarray, np.ndarray]]:
    """This rank's turns of the file: some pixels, their amounts, and what of those is in no `near` piece."""
    comm = pixels.grid.comm
    shares = [
        np.bincount(parents[indices], minlength=parents[-1] + 1) / np.bincount(parents)
        for parents, indices in zip(overlap.parents, near, strict=True)
    ]
    for tile in itertools.islice(tiles([np.arange(len(along)) for along in shares]), comm.rank, None, comm.size):
        values = _amounts(raster, [samples[indices] for samples, indices in zip(pixels.samples, tile, strict=True)])
        share = functools.reduce(
            np.multiply.outer, (along[indices] for along, indices in zip(shares, tile, strict=True))
        )
        yield tile, values, values * (1 - share)


class _Coast:
    """The outermost nodes of the land, on every rank, and what this rank moves to each. Places are in cells."""

    def __init__(self, grid: Grid, land_share: np.ndarray, reach: float) -> None:
        self._grid = grid
        self.receives = land_share >= min(_SLIVER, maximum(grid.comm, [land_share.max()])[0] / 2)
        receives = grid.squeeze(self.receives)
        owned = grid.by_axes(grid.owned)
        is_inland = ndimage.binary_erosion(receives) & ~grid.squeeze(grid.on_walls)
        for n, span in enumerate(grid.by_axes(grid.spans)):
            np.moveaxis(is_inland, n, 0)[span.indices == 0] = False  # a period's seam is a wall to a raster
        mine = np.argwhere((receives & ~is_inland)[owned]) + [cut.start for cut in grid.by_axes(grid.box)]
        self._nodes = np.unique(np.concatenate(grid.comm.allgather(mine)), axis=0)
        self._tree = spatial.KDTree(self._nodes)
        self._amounts = np.zeros(len(self._nodes))
        self.reach = max(reach, _FAR * np.ptp(self._nodes, axis=0).max())
        self.far = 0.0

    def take(self, places: np.ndarray, amounts: np.ndarray) -> None:
        """Move amounts from their places to the nearest nodes of the coast."""
        places = np.nan_to_num(places, nan=1e12, posinf=1e12, neginf=1e12)
        distances, nearest = self._tree.query(places + TIE_BREAK[: places.shape[1]])
        self._amounts += np.bincount(nearest, amounts, len(self._amounts))
        self.far += abs(amounts[distances > self.reach + 1e-4]).sum()

    def received(self) -> np.ndarray:
        """From all ranks, on the block with its ghosts."""
        grid = self._grid
        block = self._grid.zeros()
        amounts = grid.comm.allreduce(self._amounts)
        starts, stops = np.transpose([(cut.start, cut.stop) for cut in grid.by_axes(grid.box)])
        is_mine = ((starts <= self._nodes) & (self._nodes < stops)).all(axis=1)
        on_owned = np.zeros(stops - starts)
        on_owned[tuple((self._nodes[is_mine] - starts).T)] = amounts[is_mine]
        block[grid.owned] = on_owned.reshape(block[grid.owned].shape)
        grid.fill_ghosts(block)
        return block[grid.ghosted]
