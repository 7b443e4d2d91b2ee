"""A raster of amounts as a density with the same total. Collective."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import numpy as np
from scipy import ndimage, spatial
from xarray import DataArray

from ...case.case import Case
from ...case.sources import MapFile
from ...errors import DataError
from ...inputs.gridded.raster import read_samples
from ...parallel.grid import Grid
from ...parallel.reductions import maximum
from ..land import Land
from .overlap import Overlap, outer
from .pixels import TIE_BREAK, Arrays, Pixels, tiles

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
    """Give a raster of counts as a block of densities, and perhaps a warning.

    Within `reading`, an error on one rank becomes an error on all.
    """
    comm = grid.comm
    land_share = np.broadcast_to(land.own_area / land.whole_cells, grid.shape)
    with reading():
        pixels = Pixels(raster, source, case, grid)
        pixels.require_overlap()
        overlap = Overlap(pixels)
        cells = np.zeros(overlap.cells)
        for samples, matrix in overlap.on_block(by_area=False):
            cells += matrix @ _amounts(read_samples(raster, samples)).ravel()
        amounts = overlap.as_block(cells)
        inside = _inside(raster, overlap, case, land, amounts, land_share)

    coast = _Coast(grid, land_share, pixels.reach)
    kept = coast.keep(amounts, land_share)
    margins = [min(coast.reach, axis.cells) * axis.spacing for axis in pixels.axes]
    bounds = [(low - by, high + by) for (low, high), by in zip(pixels.walls, margins, strict=True)]
    near = pixels.window(overlap.edges, bounds)
    with reading():
        sums = np.zeros(3)
        for _, values, remote in _whole_file(raster, overlap, near):
            sums += values.sum(), abs(values).sum(), abs(remote).sum()
    total, size, remote_size = comm.allreduce(sums)

    # To decide now spares the placing of every pixel of a map of the world.
    covers_more = remote_size > _ELSEWHERE * size and coast.reach <= min(axis.cells for axis in grid.axes)
    drops = source.outside == "drop" if source.outside else covers_more
    if not drops:
        with reading():
            for places, moved in _beyond_the_walls(raster, overlap, near, bool(remote_size)):
                coast.take(places, moved)
        drops = not source.outside and comm.allreduce(coast.far) > _ELSEWHERE * size

    counted, counted_size = comm.allreduce(np.array([inside[grid.owned].sum(), abs(inside[grid.owned]).sum()]))
    with reading():
        if drops and not counted_size:
            raise DataError(f"none of its total, {total:.6g}, lies in the domain")
    warning = None if source.outside else _warning(drops, total, total - counted, size)
    return land.density(inside if drops else kept + coast.received()), warning


def _warning(drops: bool, total: float, outside: float, size: float) -> str | None:
    if drops:
        return (
            f"it covers more than the domain, so {outside:.6g} of its total, {total:.6g}, is left out."
            ' Say outside = "drop" if that is right, or "move" to bring it to the nearest land'
        )
    if abs(outside) > _MUCH_OUTSIDE * size:
        return (
            f"{abs(outside) / size:.1%} of its total lies outside the domain, and is moved to the nearest land."
            ' Say outside = "move" if that is right, or "drop" if it is a neighbour\'s'
        )
    return None


def _inside(
    raster: DataArray, overlap: Overlap, case: Case, land: Land, amounts: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Give what each cell has on its land. A border may part a town from a desert, so its `share` will not do."""
    if case.domain is None:
        return amounts * share
    numbers = overlap.numbers
    is_cut = np.zeros(overlap.cells, bool)
    is_cut[numbers] = (share > 0) & (share < 1)
    sums, areas = np.zeros((2, overlap.cells))
    for points in overlap.points(raster, is_cut, case, counts=True):
        sums += np.bincount(points.cells, points.areas * points.values * points.on_land, overlap.cells)
        areas += np.bincount(points.cells, points.areas * points.on_land, overlap.cells)
    area = land.own_area / math.prod(axis.spacing for axis in overlap.pixels.axes)
    inside = np.divide(sums[numbers] * area, areas[numbers], out=amounts * share, where=areas[numbers] > 0)
    return inside.clip(np.minimum(amounts, 0), np.maximum(amounts, 0))


def _amounts(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


def _my_tiles(overlap: Overlap, window: Arrays) -> Iterator[Arrays]:
    """The ranks take a window's tiles in turn."""
    comm = overlap.pixels.grid.comm
    return itertools.islice(tiles(window), comm.rank, None, comm.size)


def _whole_file(raster: DataArray, overlap: Overlap, near: Arrays) -> Iterator[tuple[Arrays, np.ndarray, np.ndarray]]:
    """Yield this rank's tiles of the file, their amounts, and what of those is in no `near` piece."""
    shares = [
        np.bincount(parents[indices], minlength=parents[-1] + 1) / np.bincount(parents)
        for parents, indices in zip(overlap.parents, near, strict=True)
    ]
    for tile in _my_tiles(overlap, [np.arange(len(along)) for along in shares]):
        values = _amounts(overlap.pixels.read(raster, tile))
        yield tile, values, values * (1 - outer(shares, tile))


def _beyond_the_walls(
    raster: DataArray, overlap: Overlap, near: Arrays, has_remote: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield places and amounts: those of the `near` pieces, and then those of whole pixels further off."""
    for pieces in _my_tiles(overlap, near):
        tile = overlap.tile(pieces)
        beyond = _amounts(read_samples(raster, tile.samples)).ravel()[tile.pixel] * tile.share * overlap.outside(tile)
        yield tile.middle[beyond != 0], beyond[beyond != 0]
    if has_remote:
        for indices, _, remote in _whole_file(raster, overlap, near):
            yield overlap.pixels.centres_in_cells(indices, remote), remote[remote != 0]


class _Coast:
    """Every rank holds the land's outermost nodes, and what it moves to each. Places are in cells."""

    def __init__(self, grid: Grid, land_share: np.ndarray, reach: float) -> None:
        self._grid = grid
        self._receives = land_share >= min(_SLIVER, maximum(grid.comm, [land_share.max()])[0] / 2)
        receives = grid.squeeze(self._receives)
        self._first = np.array([cut.start for cut in grid.by_axes(grid.box)])  # the rank's first node
        is_inland = ndimage.binary_erosion(receives) & ~grid.squeeze(grid.on_walls)
        for n, span in enumerate(grid.by_axes(grid.spans)):
            np.moveaxis(is_inland, n, 0)[span.indices == 0] = False  # a period's seam is a wall to a raster
        mine = np.argwhere((receives & ~is_inland)[grid.by_axes(grid.owned)]) + self._first
        self._nodes = np.unique(np.concatenate(grid.comm.allgather(mine)), axis=0)
        self._tree = spatial.KDTree(self._nodes)
        self._amounts = np.zeros(len(self._nodes))
        self.reach = max(reach, _FAR * np.ptp(self._nodes, axis=0).max())
        self.far = 0.0

    def keep(self, amounts: np.ndarray, land_share: np.ndarray) -> np.ndarray:
        """Give what stays of a block's amounts, and take the rest, which is at sea or on slivers."""
        kept = amounts * np.where(self._receives, 1, land_share)
        adrift = self._grid.squeeze((amounts - kept)[self._grid.owned])
        self.take(np.argwhere(adrift) + self._first, adrift[adrift != 0])
        return kept

    def take(self, places: np.ndarray, amounts: np.ndarray) -> None:
        """Move amounts from their places to the nearest nodes of the coast."""
        distances, nearest = self._tree.query(places + TIE_BREAK[: places.shape[1]])
        self._amounts += np.bincount(nearest, amounts, len(self._amounts))
        self.far += abs(amounts[distances > self.reach + 1e-4]).sum()

    def received(self) -> np.ndarray:
        """Give what all ranks have moved to the block, ghosts included."""
        grid = self._grid
        block = grid.zeros()
        amounts = grid.comm.allreduce(self._amounts)
        owned = grid.squeeze(block[grid.owned])
        nodes = self._nodes - self._first
        is_mine = ((nodes >= 0) & (nodes < owned.shape)).all(axis=1)
        owned[tuple(nodes[is_mine].T)] = amounts[is_mine]
        grid.fill_ghosts(block)
        return block[grid.ghosted]
