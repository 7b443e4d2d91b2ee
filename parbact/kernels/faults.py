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


@Kernel
def note_negative(block: Vector, t: Vector, size: Vector, found: Vector) -> None:
    """The time, the place and the value of the first that is clearly negative, beside the largest `size` so far."""
    least, largest = 0.0, size[0]
    for value in block:
        least, largest = value if value < least else least, value if value > largest else largest
    size[0] = largest
    if least < -1e-3 * largest and found[0] < 0:
        for n in range(len(block)):
            if block[n] == least:
                found[0], found[1], found[2] = t[0], n, least
                break
