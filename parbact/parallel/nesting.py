"""A fine grid's values on the nodes that it shares with a coarse one."""

from collections.abc import Sequence

import numpy as np

from .exchange import Box, redistribute
from .grid import Grid
from .runtime import MPI

_NOTHING = np.empty((0, 0, 0)), (slice(0, 0),) * 3


def inject(
    comm: MPI.Comm,
    ratios: Sequence[int],
    fine: tuple[Grid, np.ndarray] | None,
    coarse: tuple[Grid, np.ndarray] | None,
) -> None:
    """Copy the shared nodes from `fine` to `coarse`, each a grid and this rank's own nodes of it.

    `ratios` are the fine cells in a coarse one, x first. A rank that has no part of a grid passes None.
    """
    source: tuple[np.ndarray, Box] = _NOTHING
    if fine:
        grid, values = fine
        strides = [ratios[span.number] if span.axis else 1 for span in grid.spans]
        pairs = list(zip(grid.spans, strides, strict=True))
        source = (
            values[tuple(slice(-span.start % stride, None, stride) for span, stride in pairs)],
            tuple(slice(-(-span.start // stride), -(-span.stop // stride)) for span, stride in pairs),
        )
    target = (coarse[1], coarse[0].box) if coarse else _NOTHING
    redistribute(comm, *source, *target)
