"""How far apart two results of one case are, the second on twice the cells."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..parallel.hdf5 import open_file
from ..parallel.ranks import block_bounds
from ..parallel.reductions import maximum
from ..parallel.runtime import MPI
from ..parallel.together import together
from .stored import StoredResult


def largest_difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
    """Over all frames: each species' largest difference on the shared nodes, and its largest magnitude. Collective."""
    largest = np.zeros((2, len(names)))
    with together(comm), open_file(coarse) as few, open_file(fine) as many:
        for n, name in enumerate(names):
            start, stop = block_bounds(few[name].shape[1], comm.size)[comm.rank :][:2]
            if start >= stop:
                continue
            for frame in range(len(few[name])):
                values = many[name][frame, 2 * start : 2 * stop]
                gaps = values[(slice(None, None, 2),) * values.ndim] - few[name][frame, start:stop]
                in_frame = [np.fmax.reduce(abs(array), axis=None) for array in (gaps, values)]
                largest[:, n] = np.fmax(largest[:, n], in_frame)
    return maximum(comm, largest)


def mean_difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
    """As `largest_difference`, for means over the land. A coarse node is set beside the fine mean over its cell."""
    from scipy import ndimage

    with together(comm), open_file(coarse) as few, open_file(fine) as many:
        sums = np.zeros((2, len(names), len(few["t"])))
        start, stop = block_bounds(few[names[0]].shape[1], comm.size)[comm.rank :][:2]
        rows = slice(max(2 * start - 2, 0), 2 * stop)
        area = many["area"][rows] if "area" in many else np.ones(many[names[0]][0, rows].shape)

        def over_cells(values: np.ndarray) -> np.ndarray:
            for axis in range(values.ndim):
                values = ndimage.correlate1d(values, [0.5, 1, 0.5], axis, mode="constant")
            return values[(slice(None, None, 2),) * values.ndim][start - rows.start // 2 :]

        cells = over_cells(area)
        if start < stop:
            for n, frame in np.ndindex(sums.shape[1:]):
                amounts = over_cells(np.nan_to_num(area * many[names[n]][frame, rows]))
                gaps = amounts - cells * few[names[n]][frame, start:stop]
                sums[:, n, frame] = np.nansum(abs(gaps)), abs(amounts).sum()
    return comm.allreduce(sums).max(axis=-1) / comm.allreduce(cells.sum())


def totals_at_frames(path: Path, name: str) -> np.ndarray:
    """Read the totals as [frame, region], from a result whose curves have a sample at each frame."""
    with StoredResult(path) as result:
        times, totals = result.series(f"{name}_by_region")
        return totals[times.searchsorted(result.times)]


def share_apart(coarse: np.ndarray, fine: np.ndarray, negligible: float = 0.0) -> float:
    """The largest difference of two tables [time, region], as a share of the largest value."""
    return float(abs(fine - coarse).max() / max(abs(fine).max(), negligible, 1e-280))
