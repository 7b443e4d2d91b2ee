"""A species' forcing, compiled from its reaction's tree:

    q = own × w + half × [ r(w, t₀) + r(w̃, t₁) ],        w̃ = α × (the old level) + β × (the other level).

The source is generated with names of its own, so no text of the user's reaches it. Numbers and parameters are
inputs, so changing one compiles nothing. So is every part that need not be worked out at each node in each step:
sin(πx) is a table along x, and exp(−t) is one number.
"""

import numpy as np

from ..inputs.problem import Problem
from ..model.expressions.operations import OPERATIONS
from ..model.expressions.tree import Expression
from ..parallel.grid import FAST
from .compiler import compile_generated
from .lanes import ROW_FUNCTION

_MODULE = """\
import math

import numpy

from parbact.kernels.lanes import pointer


def generated(out, inputs, k, j, count):
    {before}
    bad = 0
    for i in range(count):
        {inside}
        out[i] = q
        bad |= numpy.float64(q - q).view(numpy.int64)  # all zeros if q is finite
    return bad
"""


class Forcing:
    """`inputs[now]` lists the address and two strides of each array that is read while `levels[now]` is the old one."""

    def __init__(self, problem: Problem, number: int, levels: np.ndarray) -> None:
        self._problem = problem
        self._weights = np.zeros((1, 1, 6))
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._in_time: list[tuple[Expression, np.ndarray]] = []
        self._times = (np.nan, np.nan)
        self._before: list[str] = []
        self._inside: list[str] = []
        self._generate(number, levels)
        self.varies_in_time = bool(self._in_time)
        self.source = _MODULE.format(before="\n    ".join(self._before), inside="\n        ".join(self._inside))
        self.inputs = [np.array([_describe(pair[now]) for pair in self._arrays], dtype=np.intp) for now in (0, 1)]
        blocks = [array for pair in self._arrays for array in pair if array.shape == levels.shape[2:]]
        addresses = dict.fromkeys(block.ctypes.data for block in (*levels[:, number], *blocks))
        self.streams = np.resize(list(addresses), 4)

    def compile(self) -> None:
        self.address = compile_generated(self.source, ROW_FUNCTION).address

    def set_weights(self, own: float, reaction: float, lead: float | None) -> None:
        """Species that have advanced count at their new values; the rest are extrapolated by `lead` old steps.

        With no lead, all count at their old values.
        """
        levels = (1, 0, 1, 0) if lead is None else (0, 1, 1 + lead, -lead)
        self._weights[0, 0] = own, reaction / 2, *levels

    def set_times(self, start: float, end: float) -> None:
        for expression, table in self._in_time:
            table[0] = table[1] if start == self._times[1] else self._problem.evaluate(expression, start)
            table[1] = self._problem.evaluate(expression, end)
        self._times = start, end

    def _generate(self, number: int, levels: np.ndarray) -> None:
        names = self._problem.case.species_names
        reaction = self._problem.case.species[number].reaction
        weights = self._row(self._weights, self._weights)
        for n, name in enumerate(("own", "half", "ahead_old", "ahead_other", "behind_old", "behind_other")):
            self._before.append(f"{name} = {weights}[{n}]")

        def is_input(node: Expression) -> bool:
            return node.symbols.isdisjoint(names) and self._worth_storing(node)

        # Each node has two values: at the old time and at the new one.
        values: dict[Expression, tuple[str, str]] = {}
        for node in reaction.parts_down_to(is_input):
            if is_input(node):
                values[node] = self._tabulate(node)
            elif node.operands:
                old, new = (_operation(node, [values[part][level] for part in node.operands]) for level in (0, 1))
                values[node] = self._assign(old), self._assign(new)
            else:
                first, second = levels[:, names.index(node.label)]
                old, other = self._read(first, second), self._read(second, first)
                place = "ahead" if names.index(node.label) < number else "behind"
                values[node] = old, self._assign(f"{place}_old * {old} + {place}_other * {other}")
        own = self._read(*levels[:, number])
        self._inside.append(f"q = own * {own} + half * ({values[reaction][0]} + {values[reaction][1]})")

    def _worth_storing(self, node: Expression) -> bool:
        problem = self._problem

        def everywhere(part: Expression) -> bool:
            return len(problem.varies_along(part)) == len(problem.grid.axes)

        def costly(part: Expression) -> bool:
            return bool(part.operands) and OPERATIONS[part.operation].costly and not _is_small_power(part)

        if not node.operands or not problem.varies_along(node):
            return True
        if problem.varies_in_time(node):
            return costly(node) and not everywhere(node)
        return not everywhere(node) or any(costly(part) and everywhere(part) for part in node.parts)

    def _tabulate(self, node: Expression) -> tuple[str, str]:
        problem = self._problem
        dimensions = problem.varies_along(node)
        shape = [size if dimension in dimensions else 1 for dimension, size in enumerate(problem.grid.shape)]
        if problem.varies_in_time(node):
            both = np.zeros((2, *shape))
            self._in_time.append((node, both))
            return self._read(both[0], both[0]), self._read(both[1], both[1])
        if node.label in problem.maps:
            return (self._read(problem.maps[node.label], problem.maps[node.label]),) * 2
        table = np.empty(shape)
        if len(dimensions) == len(problem.grid.axes):
            problem.fill(table, node, 0.0)
        else:
            table[...] = problem.evaluate(node, 0.0)
        return (self._read(table, table),) * 2

    def _row(self, when_first_is_old: np.ndarray, when_second_is_old: np.ndarray) -> str:
        """The name of a pointer to the array's current row."""
        pair = when_first_is_old, when_second_is_old
        places = [tuple(map(_describe, known)) for known in self._arrays]
        if (place := tuple(map(_describe, pair))) in places:
            return f"row{places.index(place)}"
        n = len(self._arrays)
        self._arrays.append(pair)
        self._before.append(f"row{n} = pointer(inputs[{3 * n}] + k * inputs[{3 * n + 1}] + j * inputs[{3 * n + 2}])")
        return f"row{n}"

    def _read(self, when_first_is_old: np.ndarray, when_second_is_old: np.ndarray) -> str:
        row = self._row(when_first_is_old, when_second_is_old)
        if when_first_is_old.shape[FAST] > 1:
            return self._assign(f"{row}[i]")
        self._before.append(f"{row}_value = {row}[0]")
        return f"{row}_value"

    def _assign(self, code: str) -> str:
        name = f"v{len(self._inside)}"
        self._inside.append(f"{name} = {code}")
        return name


def _describe(array: np.ndarray) -> tuple[int, ...]:
    strides = (stride * (size > 1) for stride, size in zip(array.strides[:FAST], array.shape, strict=False))
    return array.ctypes.data, *strides


def _is_small_power(node: Expression) -> bool:
    return node.operation == "^" and node.operands[1].number in range(1, 9)


def _operation(node: Expression, operands: list[str]) -> str:
    if _is_small_power(node):
        return " * ".join(operands[:1] * int(node.operands[1].number or 0))
    return OPERATIONS[node.operation].compiled.format(*operands)
