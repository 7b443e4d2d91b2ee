"""A case on a grid: the values of its expressions on this rank's block."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..model.case import Case, rate_symbol
from ..model.expressions.calculus import Guard, differentiate
from ..model.expressions.intervals import Interval
from ..model.expressions.operations import evaluate
from ..model.expressions.tree import ONE, Expression, symbol
from ..parallel.exchange import Box
from ..parallel.grid import SLOW, Grid, along
from ..parallel.reductions import magnitude, maximum
from .series import TimeSeries

# Expressions are evaluated on about this many nodes at a time, which keeps their temporaries small.
_NODES_AT_ONCE = 2**16


class Problem:
    def __init__(
        self, case: Case, grid: Grid, maps: Mapping[str, np.ndarray], curves: Mapping[str, TimeSeries]
    ) -> None:
        """`maps` holds each map on the block's nodes, ghosts included."""
        self.case, self.grid, self.maps, self.curves = case, grid, maps, curves
        self.constants = {**case.parameters, "h": case.spacing}
        self._arrays = dict(maps)
        self._dimensions = dict.fromkeys(maps, frozenset(grid.dimensions))
        for axis, dimension in zip(grid.axes, grid.dimensions, strict=True):
            self._arrays[axis.name] = along(dimension, axis.positions(grid.spans[dimension].indices))
            self._dimensions[axis.name] = frozenset([dimension])
        self._of_time: dict[str, Callable[[float], float]] = {"t": float}
        self._of_time |= {name: curve.value for name, curve in curves.items()}
        self._of_time |= {rate_symbol(name): curve.slope for name, curve in curves.items()}
        self._rates = {"t": ONE} | {name: symbol(rate_symbol(name)) for name in curves}
        self.curve_of = {known_as: name for name in curves for known_as in (name, rate_symbol(name))}

    @functools.cached_property
    def ranges(self) -> dict[str, Interval]:
        """Bounds on every symbol but the species, over the whole grid and all time. Collective."""
        ranges: dict[str, Interval] = {name: (value, value) for name, value in self.constants.items()}
        ranges |= {"t": (0.0, np.inf)} | {axis.name: (axis.low, axis.high) for axis in self.grid.axes}
        ranges |= {name: (curve.values.min(), curve.values.max()) for name, curve in self.curves.items()}
        for name, block in self.maps.items():
            below, high = maximum(self.grid.comm, [-block[self.grid.owned].min(), block[self.grid.owned].max()])
            ranges[name] = -below, high
        return ranges

    def varies_in_time(self, expression: Expression) -> bool:
        return not expression.symbols.isdisjoint(self._of_time)

    def varies_along(self, expression: Expression) -> frozenset[int]:
        """The array dimensions along which an expression with no species in it varies."""
        return frozenset().union(*(self._dimensions.get(name, ()) for name in expression.symbols))

    def time_derivative(self, expression: Expression, guard: Guard | None = None) -> Expression:
        return differentiate(expression, self._rates, guard)

    def evaluate(
        self, expression: Expression, t: float, region: Box | None = None, fields: Mapping[str, np.ndarray] = {}
    ) -> Any:
        """The value on a region of the block, in a shape that broadcasts over it. `fields` are whole blocks."""
        values: dict[str, Any] = {}
        for name in expression.symbols:
            if name in self.constants:
                values[name] = self.constants[name]
            elif name in self._of_time:
                values[name] = self._of_time[name](t)
            else:
                array = fields[name] if name in fields else self._arrays[name]
                cuts = zip(region or self.grid.ghosted, array.shape, strict=True)
                values[name] = array[tuple(cut if size > 1 else slice(None) for cut, size in cuts)]
        return evaluate(expression, values)

    def fill(
        self, block: np.ndarray, expression: Expression, t: float, fields: Mapping[str, np.ndarray] = {}
    ) -> np.ndarray:
        """Set a block to an expression's values, ghosts included."""
        layers, *others = self.grid.shape
        at_once = max(1, _NODES_AT_ONCE // math.prod(others))
        for start in range(0, layers, at_once):
            region = (slice(start, start + at_once), *self.grid.ghosted[SLOW + 1 :])
            block[region] = self.evaluate(expression, t, region, fields)
        return block

    def first_not_finite(self, block: np.ndarray) -> str | None:
        """Where the first own node that is NaN or infinite lies, if there is one."""
        values = block[self.grid.owned]
        if math.isfinite(magnitude(values)):
            return None
        node = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        return self.grid.describe([index + cut.start for index, cut in zip(node, self.grid.owned, strict=True)])
