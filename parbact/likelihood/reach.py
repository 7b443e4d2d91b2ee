"""Which of the members' values a table's columns may move, and the regression that moves them."""

import math

import numpy as np

from ..jit.arguments import Block, Indices, Matrix, Vector
from ..jit.compiler import BoundCall, Kernel

# A member far below the rest would rule the covariance of the logarithms.
_LEAST_SHARE, _LARGEST_SHIFT = 1e-3, 5.0


class Reach:
    """From triples of a value's place, a column, and a weight."""

    def __init__(self, places: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(places, kind="stable")
        self._places, starts = np.unique(places[order].astype(np.intp), return_index=True)
        self._links = np.r_[starts, len(order)], columns[order].astype(np.intp), weights[order]
        self._calls: dict[object, tuple[BoundCall, tuple[np.ndarray, np.ndarray, np.ndarray]]] = {}

    def moved(self, values: np.ndarray, is_signed: tuple[bool, ...], z: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Values as [kind, place, member] move by cov(value, z) × the move of z. Columns that share one take the mean.

        That is done in logarithms, but for a kind that `is_signed`, or where a member is negative.
        """
        if (key := (values.shape, is_signed)) not in self._calls:  # binding takes longer than the call
            assert values.shape[1] > self._places.max(initial=-1) and values.shape[2] >= z.shape[1]
            arrays = np.empty(values.shape), np.empty(z.shape), np.empty(z.shape)
            others = np.array(is_signed, np.intp), self._places, *self._links, np.empty((2, z.shape[1]))
            self._calls[key] = _move.bind(*arrays, *others), arrays
        call, arrays = self._calls[key]
        arrays[0][...], arrays[1][...], arrays[2][...] = values, z, moves
        call()
        return arrays[0].copy()


@Kernel
def _move(
    values: Block,
    z: Matrix,
    moves: Matrix,
    is_signed: Indices,
    places: Indices,
    starts: Indices,
    columns: Indices,
    weights: Vector,
    scratch: Matrix,
) -> None:
    scaled, shifts, count = scratch[0], scratch[1], z.shape[1]
    for kind, n in np.ndindex((len(is_signed), len(places))):
        own, mean, least, claims = values[kind, places[n]], 0.0, np.inf, 0.0
        for m in range(count):
            mean, least = mean + own[m] / count, min(least, own[m])
        is_plain = is_signed[kind] or least <= -10 * _LEAST_SHARE * mean
        for m in range(count):
            scaled[m], shifts[m] = own[m] - mean if is_plain else math.log(max(own[m] / mean, _LEAST_SHARE)), 0
        for link in range(starts[n], starts[n + 1]):
            column, covariance = columns[link], 0.0
            for m in range(count):
                covariance += scaled[m] * z[column, m]
            for m in range(count):
                shifts[m] += weights[link] * covariance / count * moves[column, m]
            claims += weights[link] * (moves[column, 0] != 0)
        for m in range(count):
            shift = shifts[m] / max(claims, 1.0)
            own[m] = own[m] + shift if is_plain else own[m] * math.exp(min(max(shift, -_LARGEST_SHIFT), _LARGEST_SHIFT))
