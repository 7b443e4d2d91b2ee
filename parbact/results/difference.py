"""How far apart two results of one case are, the second on twice the cells."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..parallel.hdf5 import open_file
from ..parallel.partition import block_bounds
from ..parallel.reductions import maximum
from ..parallel.runtime import MPI
from ..parallel.together import together


def difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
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
