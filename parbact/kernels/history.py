"""The kernel behind adaptive steps' error estimate."""

import numpy as np
from numba import types

from .compiler import inlined, kernel
from .tridiagonal import MATRIX, VECTOR


@inlined
def _size(value: float) -> np.int64:
    """|value| as an integer that sorts the same way, with NaN last. A maximum of floats would not vectorise."""
    return np.float64(abs(value)).view(np.int64)


@kernel(MATRIX, types.intp, VECTOR, VECTOR)
def record(history: np.ndarray, place: int, state: np.ndarray, weights: np.ndarray) -> tuple[np.float64, ...]:
    """Put a state in one of the history's four rows. Gives the magnitudes of their weighted sum and of the state."""
    new, a, b, c = history[place], history[(place + 1) % 4], history[(place + 2) % 4], history[(place + 3) % 4]
    of_new, of_a, of_b, of_c = (
        weights[place],
        weights[(place + 1) % 4],
        weights[(place + 2) % 4],
        weights[(place + 3) % 4],
    )
    of_sum = of_state = np.int64(0)
    for i in range(len(state)):
        new[i] = value = state[i]
        of_sum = max(of_sum, _size(of_new * value + of_a * a[i] + of_b * b[i] + of_c * c[i]))
        of_state = max(of_state, _size(value))
    return np.int64(of_sum).view(np.float64), np.int64(of_state).view(np.float64)
