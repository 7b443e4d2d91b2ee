"""Turning a block's rows into columns and back, eight by eight."""

import numpy as np
from numba import types

from ..parallel.grid import LANES
from .compiler import MATRIX, VECTOR, kernel
from .lanes import load, load_columns, store


@kernel(MATRIX, MATRIX, types.intp[:, ::1], VECTOR)
def transpose(source: np.ndarray, target: np.ndarray, corners: np.ndarray, tile: np.ndarray) -> None:
    """The squares whose first row and column in the source are `corners`. Either array may end within one."""
    for n in range(len(corners)):
        row, column = corners[n, 0], corners[n, 1]
        for line in range(LANES):
            store(tile, line * LANES, load(source[min(row + line, len(source) - 1)], column))
        columns = load_columns(tile, 0)
        for line in range(LANES):
            if column + line < len(target):
                store(target[column + line], row, columns[line])
