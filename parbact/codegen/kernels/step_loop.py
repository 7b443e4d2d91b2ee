"""The time loops' own decisions and checks, compiled so that a run of steps need not come back to Python.

The checks find where values first stop being finite, or turn negative.
"""

import numpy as np

from ..compiler import STOP, Kernel
from ..language import Block, Indices, Matrix, Vector

# In the place of the number of the first node whose value is not finite.
ALL_FINITE = -1

# Fixed steps: the places in their array of numbers, and in their array of counts.
START, END, MIDDLE, STEP, LEAD = range(5)
TAKEN, WANTED, FAULT_STEP, FAULT_SPECIES = range(4)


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
def note_negative(block: Vector, t: Vector, size: Vector, first: Vector) -> None:
    """Note in `first` the time, place and value of the first clear negative, beside the largest `size` so far."""
    least = 0.0
    largest = size[0]
    for value in block:
        least = value if value < least else least
        largest = value if value > largest else largest
    size[0] = largest
    if least < -1e-3 * largest and first[0] < 0:
        for n in range(len(block)):
            if block[n] == least:
                first[0] = t[0]
                first[1] = n
                first[2] = least
                break


@Kernel
def tick(times: Vector, now: Vector, counts: Indices, faults: Indices) -> int:
    """Note the first fault of the step before, and set the times of the next."""
    n = counts[TAKEN]
    for species in range(len(faults)):
        if faults[species] != ALL_FINITE and counts[FAULT_STEP] < 0:
            counts[FAULT_STEP] = n - 1
            counts[FAULT_SPECIES] = species
    if n == counts[WANTED]:
        return STOP
    now[START] = times[n]
    now[END] = times[n + 1]
    now[MIDDLE] = (times[n] + times[n + 1]) / 2
    if n:
        now[LEAD] = 1
    counts[TAKEN] += 1
    return 0


def take_largest(lanes: np.ndarray) -> float:
    """The largest of a vector of magnitudes, or infinity for a NaN. The vector is left ready for the next pass."""
    largest = 0.0
    for lane in range(len(lanes)):
        largest = max(largest, lanes[lane]) if lanes[lane] == lanes[lane] else np.inf
        lanes[lane] = 0
    return largest


@Kernel
def record(largest: Matrix, log: Matrix, count: Indices) -> None:
    """Add a row to the log with the largest magnitude in each vector."""
    for n in range(len(largest)):
        log[count[0], n] = take_largest(largest[n])
    count[0] += 1


@Kernel
def skip_unless_changed(value: Vector, last: Vector, calls: int) -> int:
    """Skip the next `calls` calls if the value is as it was the last time."""
    if value[0] == last[0]:
        return calls
    last[0] = value[0]
    return 0


@Kernel
def skip(calls: int) -> int:
    return calls
