"""Finding in advance when an expression that is given in time jumps, bends, or may have a pulse.

Each of those is a time at which a switch changes: an expression that is constant in pieces, such as t < 5. Bounding
it over ever shorter intervals finds every change, however short the time between two.
"""

import enum
import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..domain.problem import Problem
from ..model.expressions.intervals import Interval, enclose
from ..model.expressions.operations import evaluate
from ..model.expressions.parser import COMPARISONS
from ..model.expressions.tree import ZERO, Expression, apply, number

# The values of the coordinates and maps at some places.
Probes = Mapping[str, np.ndarray]

COLUMN = "#column"  # the probe that says which region's series to read
_SPLIT = 16


class Event(enum.IntEnum):
    LANDMARK = 0  # a smooth pulse, if there is one, is under way here
    BEND = 1
    JUMP = 2


def switches(problem: Problem, expression: Expression) -> Iterator[tuple[Event, Expression]]:
    for node in expression.parts:
        if node.operands and problem.varies_in_time(node):
            for event, switch in _switches_of(node, problem):
                if problem.is_given(switch) and problem.varies_in_time(switch):
                    yield event, switch


def _switches_of(node: Expression, problem: Problem) -> list[tuple[Event, Expression]]:
    """A smooth function does what is quick about it where its argument has its natural size."""
    a, b = node.operands[0], node.operands[-1]
    match node.operation:
        case "==" | "!=":
            return [(Event.JUMP, a < b), (Event.JUMP, b < a)]
        case operation if operation in COMPARISONS or operation in ("floor", "not"):
            return [(Event.JUMP, node)]
        case "mod":
            return [(Event.JUMP, apply("floor", a / b))]
        case "where":
            return [] if a.operation in _TESTS else [(Event.JUMP, apply("not", a))]
        case "and" | "or":
            return [(Event.JUMP, apply("not", one)) for one in (a, b) if one.operation not in _TESTS]
        case "min" | "max":
            return [(Event.BEND, a < b)]
        case "abs":
            return [(Event.BEND, a < ZERO)]
        case "tanh" | "erf" | "cosh" | "sinh":
            return [(Event.LANDMARK, a < ZERO)]
        case "exp":
            return [(Event.LANDMARK, a < ZERO), (Event.LANDMARK, a < number(-1))]
        case "^":
            return [(Event.LANDMARK, a < ZERO), (Event.LANDMARK, b * apply("log", abs(a)) < number(-1))]
        case "sin" | "cos":
            return [(Event.LANDMARK, apply("floor", a / number(math.pi) + number(0.5 * (node.operation == "sin"))))]
        case "*" if problem.varies_in_time(a) and problem.varies_in_time(b):
            return [(Event.LANDMARK, a < ZERO), (Event.LANDMARK, b < ZERO)]
    return []


_TESTS = (*COMPARISONS, "and", "or", "not")


def values_at(problem: Problem, expression: Expression, t: np.ndarray, fixed: Mapping[str, object]) -> np.ndarray:
    curves = {
        name: problem.curves[name].at(t, fixed.get(COLUMN, 0)) for name in expression.symbols & problem.curves.keys()
    }
    return np.asarray(evaluate(expression, {**problem.constants, **fixed, **curves, "t": t}))


def changes(problem: Problem, switch: Expression, probes: Probes, edges: np.ndarray, most: int) -> np.ndarray | None:
    """The first time after each change of a switch at any of the probes, or None if there are more than `most`.

    The `edges` span the time, and include the rows of the series that the switch reads.
    """
    probes = {name: values for name, values in probes.items() if name in switch.symbols}
    if regional := [problem.curves[name].values.shape[1] for name in switch.symbols & problem.varying.keys()]:
        places = max(map(len, probes.values()), default=1)
        probes = {name: values.repeat(max(regional)) for name, values in probes.items()}
        probes[COLUMN] = np.tile(np.arange(max(regional)), places)
    count = max(map(len, probes.values()), default=1)
    low, high, probe = np.tile(edges[:-1], count), np.tile(edges[1:], count), np.arange(count).repeat(len(edges) - 1)
    shortest, found = 1e-17 * min(1, edges[-1]), []
    while len(low):
        fixed = {name: values[probe] for name, values in probes.items()}
        least, greatest = enclose(switch, _ranges(problem, switch, low, high, fixed))
        before, after = (values_at(problem, switch, t, fixed) for t in (low, high))
        has_changed = (before != after) & np.isfinite(before + after)
        is_short = (high - low <= shortest) | (np.nextafter(low, high) == high)
        found.append(high[is_short & has_changed])
        if sum(map(len, found)) + np.count_nonzero(has_changed & ~is_short) > most:
            return None
        is_open = ~is_short & (has_changed | (least != greatest))
        # Bounds that never close, as on t − t > 0, must not split for ever. This then goes on as a sampling.
        if np.count_nonzero(is_open) > most:
            is_open &= has_changed
        parts = _SPLIT if np.count_nonzero(is_open) < 1000 else 2
        low, high = low[is_open, None], high[is_open, None]
        cuts = np.hstack([low + (high - low) * (np.arange(parts) / parts), high])
        low, high, probe = cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), probe[is_open].repeat(parts)
        low, high, probe = low[low < high], high[low < high], probe[low < high]
    return np.unique(np.concatenate(found))


def _ranges(
    problem: Problem, switch: Expression, low: np.ndarray, high: np.ndarray, fixed: Probes
) -> dict[str, Interval]:
    ranges: dict[str, Interval] = {name: (value, value) for name, value in (*problem.constants.items(), *fixed.items())}
    for name in switch.symbols & problem.curves.keys():
        ends = [problem.curves[name].at(t, fixed.get(COLUMN, 0)) for t in (low, high)]
        ranges[name] = np.minimum(*ends), np.maximum(*ends)
    return ranges | {"t": (low, high)}
