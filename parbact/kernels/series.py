"""Time series inside compiled code. No step crosses a row, so within a step a series is the line between two rows."""

from collections.abc import Callable

import numpy as np
from numba import types

from ..inputs.series import TimeSeries
from ..model.expressions.tree import ONE, ZERO, Expression, apply
from .compiler import VECTOR, kernel
from .program import Call


@kernel(VECTOR, VECTOR, types.float64, VECTOR, VECTOR)
def _fetch(times: np.ndarray, values: np.ndarray, period: float, t: np.ndarray, line: np.ndarray) -> None:
    shift = period * np.floor((t[0] - times[0]) / period) if period else 0.0
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if times[middle] + shift <= t[0] else (low, middle)
    line[0], line[1], line[2], line[3] = times[low] + shift, times[high] - times[low], values[low], values[high]


class Feed:
    def __init__(self, series: TimeSeries) -> None:
        self._series = series
        self._line = np.zeros(4)

    def calls(self, t: np.ndarray) -> list[Call]:
        times, values = np.ascontiguousarray(self._series.times), np.ascontiguousarray(self._series.values)
        return [_fetch.bind(times, values, self._series.period or 0.0, t, self._line)]

    def formula(self, array: Callable[[np.ndarray], Expression], t: Expression, slope: bool) -> Expression:
        """As a weighted mean, so that rounding cannot make a series negative where it falls to zero."""
        start, gap, before, after = map(array, self._line[:, None])
        share = apply("min", apply("max", (t - start) / gap, ZERO), ONE)
        return (after - before) / gap if slope else (ONE - share) * before + share * after
