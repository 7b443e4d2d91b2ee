"""Interval arithmetic: bounds on an expression from bounds on its symbols, for many intervals at once.

The bounds may be wider than the true range, and are never narrower. They leave out values that are not numbers.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from . import TERMS, Expression
from .operations import OPERATIONS

Interval = tuple[Any, Any]  # low and high: numbers, or arrays that broadcast together
EVERYTHING: Interval = (-np.inf, np.inf)


def enclose(
    expression: Expression, ranges: Mapping[str, Interval], elsewhere: Mapping[str, Interval] | None = None
) -> Interval:
    """Bounds an expression, given its symbols' `ranges`. `elsewhere` are those at other nodes, if they differ."""
    bounds: dict[Expression, Interval] = {}
    low: Any
    high: Any
    with np.errstate(all="ignore"):
        for node in expression.parts:
            operands = [bounds[operand] for operand in node.operands]
            if not operands:
                low, high = ranges[node.label] if node.symbols else (node.number, node.number)
            elif node.operation in TERMS:
                summed = enclose(node.operands[0], elsewhere) if elsewhere else operands[0]
                low, high = _sum(summed, operands[1] if node.operation == "regional" and operands[1:] else (1.0, 1.0))
            elif node.operation == "*" and node.operands[0] is node.operands[1]:
                low, high = _rising(np.square)(_magnitude(operands[0]))
            else:
                low, high = _RULES[node.operation](*operands)
            is_plain = isinstance(low, float) and isinstance(high, float) and low <= high  # and so no NaN
            bounds[node] = (
                (np.float64(low), np.float64(high)) if is_plain else (np.fmax(low, -np.inf), np.fmin(high, np.inf))
            )
    return bounds[expression]


def _sum(terms: Interval, divisor: Interval) -> Interval:
    """A sum over nodes keeps only the sign of its terms, and not even that if its divisor may be negative."""
    may_turn = np.any(divisor[0] < 0)
    return np.where((terms[0] < 0) | may_turn, -np.inf, 0.0), np.where((terms[1] > 0) | may_turn, np.inf, 0.0)


def _rising(function: Callable[[Any], Any], start: float = -np.inf) -> Callable[[Interval], Interval]:
    return lambda a: (function(np.maximum(a[0], start)), function(np.maximum(a[1], start)))


def _corners(function: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    """An infinite bound is never reached, so 0 × ∞ is 0."""
    values = [function(x, y) for x in a for y in b]
    if all(isinstance(value, float) for value in values):  # every new set of parameters has its signs proved
        values = [value if value == value else 0.0 for value in values]
        return min(values), max(values)
    values = [np.where(np.isnan(value), 0.0, value) for value in values]
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _either(test: Any, a: Interval, b: Interval) -> Interval:
    if isinstance(test, bool | np.bool_):
        return a if test else b
    return np.where(test, a[0], b[0]), np.where(test, a[1], b[1])


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    signed = b[0] + 0.0, np.where(b[1] == 0, -0.0, b[1])
    has_pole = (b[0] < 0) & (b[1] > 0)
    return _either(has_pole, _corners(np.multiply, a, EVERYTHING), _corners(np.divide, a, signed))


def _power(a: Interval, b: Interval) -> Interval:
    size = _corners(np.power, _magnitude(a), b)
    is_fixed = b[0] == b[1]
    is_odd = is_fixed & (np.mod(b[0], 2) == 1)
    with_sign = _either(is_odd & ((b[0] > 0) | (a[1] < 0)), _corners(np.power, a, b), (-size[1], size[1]))
    return _either((a[0] >= 0) | (is_fixed & ~is_odd), size, with_sign)


def _passes(a: Interval, first: float, period: float) -> Any:
    return np.floor((a[1] - first) / period) >= np.ceil((a[0] - first) / period)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        ends = function(a[0]), function(a[1])
        low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return low, np.where(_passes(a, crest, 2 * np.pi), 1.0, np.maximum(*ends))

    return rule


def _remainder(a: Interval, b: Interval) -> Interval:
    is_one_turn = (b[0] == b[1]) & (np.floor_divide(a[0], b[0]) == np.floor_divide(a[1], b[0]))
    return _either(is_one_turn, (np.mod(a[0], b[0]), np.mod(a[1], b[0])), (np.minimum(b[0], 0), np.maximum(b[1], 0)))


def _equal(a: Interval, b: Interval) -> Interval:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _is_false(a: Interval) -> Interval:
    return _equal(a, (0.0, 0.0))


def _opposite(test: Interval) -> Interval:
    return 1 - test[1], 1 - test[0]


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    is_false, may_be_false = _is_false(test)
    return _either(is_false, b, _either(may_be_false, (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])), a))


def _less(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])


_RULES: dict[str, Callable[..., Interval]] = {
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": functools.partial(_corners, np.multiply),
    "/": _quotient,
    "^": _power,
    "negative": lambda a: (-a[1], -a[0]),
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": lambda a, b: _opposite(_less(b, a)),
    ">=": lambda a, b: _opposite(_less(a, b)),
    "==": _equal,
    "!=": lambda a, b: _opposite(_equal(a, b)),
    "and": lambda a, b: _corners(np.multiply, _opposite(_is_false(a)), _opposite(_is_false(b))),
    "or": lambda a, b: _opposite(_corners(np.multiply, _is_false(a), _is_false(b))),
    "not": _is_false,
    "where": _where,
    "min": functools.partial(_corners, np.minimum),
    "max": functools.partial(_corners, np.maximum),
    "abs": _magnitude,
    "mod": _remainder,
    "sqrt": _rising(np.sqrt, 0),
    "log": _rising(np.log, 0),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": lambda a: _either(_passes(a, np.pi / 2, np.pi), EVERYTHING, _rising(np.tan)(a)),
    "cosh": lambda a: _rising(np.cosh)(_magnitude(a)),
    "noise": lambda *operands: (0.0, 1.0),
    **{name: _rising(OPERATIONS[name].on_arrays) for name in ("floor", "exp", "sinh", "tanh", "erf")},
}
