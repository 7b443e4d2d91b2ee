"""Finding where values first stop being finite."""

import numpy as np

from ..jit.arguments import Block, Indices, Vector
from ..jit.compiler import Kernel

ALL_FINITE = -1


@Kernel
def locate(largest: Vector, block: Block, count: int, fault: Indices) -> None:
    """If `largest` shows that a block is not finite, and that is news, give `fault` the first such node's number."""
    if fault[0] == ALL_FINITE and not largest.sum() < np.inf:
        layers, rows, _ = block.shape
        for k in range(layers):
            for j in range(rows):
                for i in range(count):
                    if not abs(block[k, j, i]) < np.inf:
                        fault[0] = (k * rows + j) * count + i
                        return
