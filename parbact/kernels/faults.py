"""Finding where values first stop being finite."""

import numpy as np
from numba import types

from .compiler import BLOCK, INDICES, VECTOR, kernel

ALL_FINITE = -1


@kernel(VECTOR, BLOCK, types.intp, INDICES)
def locate(largest: np.ndarray, block: np.ndarray, count: int, fault: np.ndarray) -> None:
    """If `largest` shows that a block is not finite, and that is news, give `fault` the first such node's number."""
    if fault[0] == ALL_FINITE and not largest.sum() < np.inf:
        layers, rows, _ = block.shape
        for k in range(layers):
            for j in range(rows):
                for i in range(count):
                    if not abs(block[k, j, i]) < np.inf:
                        fault[0] = (k * rows + j) * count + i
                        return
