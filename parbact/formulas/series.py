"""Time series inside compiled code. No step crosses a row, so within a step a series is the line between two rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..domain.problem import Problem
from ..jit.arguments import IndexTable, Indices, Matrix, Vector
from ..jit.compiler import BoundCall, Kernel
from ..jit.lanes import fma, load, store
from ..jit.program import Call
from ..kernels.sums import by_vectors
from ..model.expressions.tree import ONE, ZERO, Expression, apply


@Kernel
def _fetch(times: Vector, values: Matrix, period: float, t: Vector, line: Vector, row: Indices, loading: int) -> int:
    """Skips the calls that are `loading` the rows' maps, unless the row is new."""
    shift = period * np.floor((t[0] - times[0]) / period) if period else 0.0
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if times[middle] + shift <= t[0] else (low, middle)
    line[0], line[1], line[2], line[3] = times[low] + shift, times[high] - times[low], values[low, 0], values[high, 0]
    is_new, row[0] = low != row[0], low
    return 0 if is_new else loading


@Kernel
def _spread(values: Matrix, row: Indices, pairs: IndexTable, weights: Matrix, before: Vector, after: Vector) -> None:
    """The pairs and their weights are those of `by_vectors`."""
    first, second = values[row[0]], values[row[0] + 1]
    low = high = zero = fma(0.0, 0.0, 0.0)
    for n in range(len(pairs)):
        at, region = pairs[n, 0], np.uintp(pairs[n, 1])
        if n and at != pairs[n - 1, 0]:
            low = high = zero
        low, high = low + load(weights[n], 0) * first[region], high + load(weights[n], 0) * second[region]
        store(before, at, low)
        store(after, at, high)


class Feed:
    def __init__(self, problem: Problem, name: str) -> None:
        self._problem, self._name, self._line, self._row = problem, name, np.zeros(4), np.array([-1])
        self._bound: list[tuple[BoundCall, Callable[[], BoundCall]]] = []
        self._series: Any = None
        problem.follow(self._derive)
        self._ends = problem.grid.plain.zeros(2) if self._map else self._line[2:, None]
        self._as_read = problem.grid.widened(self._ends) if self._map else self._ends
        self._load: list[Call] = [self._read] if self._map else []
        if self._map and (spread := self._map.spreading):
            arguments = *by_vectors(spread.nodes, spread.regions, spread.weights), *self._ends.reshape(2, -1)
            self._load = [self._following(lambda: _spread.bind(self._values, self._row, *arguments))]

    def _derive(self) -> None:
        """Another outlook has other rows."""
        if (series := self._problem.curves[self._name]) is not self._series:
            self._series, self._map, self._row[0] = series, self._problem.varying.get(self._name), -1
            self._values = np.ascontiguousarray(series.values.reshape(len(series.times), -1))
            for call, bind in self._bound:
                call.rebind(bind())

    def _following(self, bind: Callable[[], BoundCall]) -> BoundCall:
        self._bound.append((bind(), bind))
        return self._bound[-1][0]

    def _read(self) -> None:
        assert self._map
        for step, block in enumerate(self._ends):
            block[...] = self._map.row(self._row.item() + step)

    def calls(self, t: np.ndarray) -> list[Call]:
        def bind() -> BoundCall:
            times, period = np.ascontiguousarray(self._series.times), self._series.period or 0.0
            return _fetch.bind(times, self._values, period, t, self._line, self._row, len(self._load))

        return [self._following(bind), *self._load]

    def formula(self, array: Callable[[np.ndarray], Expression], t: Expression, slope: bool) -> Expression:
        """As a weighted mean, so that rounding cannot make a series negative where it falls to zero."""
        start, gap, before, after = map(array, (*self._line[:2, None], *self._as_read))
        if self._series.is_stepped:
            return ZERO if slope else before
        share = apply("min", apply("max", (t - start) / gap, ZERO), ONE)
        return (after - before) * (ONE / gap) if slope else (ONE - share) * before + share * after
