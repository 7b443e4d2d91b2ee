"""How far apart two results of one case are, the second on twice the cells."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..parallel.hdf5 import open_file
from ..parallel.partition import block_bounds
from ..parallel.reductions import maximum
from ..parallel.runtime import MPI
from ..parallel.together import together
from .stored import StoredResult


def largest_difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
    """Over all frames: each species' largest difference on the shared nodes, and its largest magnitude. Collective."""
    found = np.zeros((2, len(names)))
    with together(comm), open_file(coarse) as few, open_file(fine) as many:
        for n, name in enumerate(names):
            start, stop = block_bounds(few[name].shape[1], comm.size)[comm.rank :][:2]
            for frame in range(len(few[name]) * (start < stop)):
                values = many[name][frame, 2 * start : 2 * stop]
                gaps = values[(slice(None, None, 2),) * values.ndim] - few[name][frame, start:stop]
                found[:, n] = np.fmax(found[:, n], [np.fmax.reduce(abs(some), axis=None) for some in (gaps, values)])
    return maximum(comm, found)


def mean_difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
    """The same of their means over the land. A coarse node is set beside the finer result's mean over its cell."""
    from scipy import ndimage

    with together(comm), open_file(coarse) as few, open_file(fine) as many:
        found = np.zeros((2, len(names), len(few["t"])))
        start, stop = block_bounds(few[names[0]].shape[1], comm.size)[comm.rank :][:2]
        rows = slice(max(2 * start - 2, 0), 2 * stop)
        area = many["area"][rows] if "area" in many else np.ones(many[names[0]][0, rows].shape)

        def over_cells(values: np.ndarray) -> np.ndarray:
            for axis in range(values.ndim):
                values = ndimage.correlate1d(values, [0.5, 1, 0.5], axis, mode="constant")
            return values[(slice(None, None, 2),) * values.ndim][start - rows.start // 2 :]

        cells = over_cells(area)
        for n, frame in np.ndindex(found.shape[1:]) if start < stop else ():
            amounts = over_cells(np.nan_to_num(area * many[names[n]][frame, rows]))
            found[:, n, frame] = np.nansum(abs(amounts - cells * few[names[n]][frame, start:stop])), abs(amounts).sum()
    return comm.allreduce(found).max(axis=-1) / comm.allreduce(cells.sum())


def totals_at_frames(path: Path, name: str) -> np.ndarray:
    """[frame, region], of a result whose curves have a sample at each frame."""
    with StoredResult(path) as result:
        times, totals = result.series(f"{name}_by_region")
        return totals[times.searchsorted(result.times)]


def share_apart(coarse: np.ndarray, fine: np.ndarray, negligible: float = 0.0) -> float:
    """The largest difference of two tables [time, region], as a share of the largest value."""
    return float(abs(fine - coarse).max() / max(abs(fine).max(), negligible, 1e-280))
