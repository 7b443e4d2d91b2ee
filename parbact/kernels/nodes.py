"""Formulas at a problem's nodes, compiled.

Arrays stand in a formula as symbols. So do a case's numbers and parameters, so that changing one compiles nothing,
and so does every part that need not be worked out at each node in each step: sin(πx) is a table along x.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..model.expressions.operations import OPERATIONS
from ..model.expressions.tree import ZERO, Expression, symbol, where
from ..parallel.grid import FAST, LANES, aligned_zeros
from . import emitter, series
from .compiler import BoundCall
from .program import Call

# An array, and the expression that goes into it.
Pairs = Iterable[tuple[np.ndarray, Expression]]


class RowFunction(NamedTuple):
    """For a kernel to call on each row, once `before` has been called."""

    before: list[Call]
    address: int
    words: np.ndarray
    reads: list[np.ndarray]


class Nodes:
    def __init__(self, problem: Problem) -> None:
        self.problem, grid = problem, problem.grid
        self._arrays: dict[str, np.ndarray] = {}
        self._symbols: dict[tuple[object, ...], Expression] = {}
        self._tables: dict[Expression, Expression] = {}
        self._refreshes: dict[str, list[Call]] = {}
        self._feeds: dict[str, series.Feed] = {}
        inside = aligned_zeros((1, 1, grid.shape[FAST]))
        inside[..., : grid.shape[FAST]] = 1
        self._inside, self._runs = self.array(inside), self.runs(inside > 0)

    def array(self, array: np.ndarray) -> Expression:
        """The symbol for a single number in an array, a block, or a table that broadcasts over one."""
        key = array.ctypes.data, array.shape, array.strides
        if key not in self._symbols:
            name = f"@{len(self._arrays)}"
            self._arrays[name], self._symbols[key] = array, symbol(name)
        return self._symbols[key]

    def constant(self, value: float) -> Expression:
        """A symbol, so that the compiled code serves for any other value."""
        return self.array(np.array([value], dtype=float)) if value else ZERO

    def table(self, values: np.ndarray) -> Expression:
        """The symbol for a copy of values that broadcast over the nodes."""
        table = _zeros(values.shape)
        table[..., : values.shape[FAST]] = values
        return self.array(table)

    def is_uniform(self, formula: Expression) -> bool:
        return all(self._arrays[name].size == 1 for name in formula.symbols)

    def formula(self, expression: Expression, t: np.ndarray, species: Mapping[str, Expression]) -> Expression:
        """A case's expression in terms of arrays: at the time that `t` holds, and with formulas for the species."""
        problem = self.problem

        def is_leaf(node: Expression) -> bool:
            is_fixed = node.symbols.isdisjoint(species) and not problem.varies_in_time(node)
            return is_fixed and self._is_worth_storing(node)

        formulas: dict[Expression, Expression] = {}
        for node in expression.parts_down_to(is_leaf):
            if is_leaf(node):
                formulas[node] = self._tabulate(node)
            elif not node.operands:
                formulas[node] = species[node.label] if node.label in species else self._in_time(node.label, t)
            else:
                operands = [formulas[operand] for operand in node.operands]
                formula = node.with_operands(
                    *(operands[0], node.operands[1]) if emitter.is_small_power(node) else operands
                )
                is_shared = _is_costly(node) and node.symbols.isdisjoint(species) and not self._varies_everywhere(node)
                formulas[node] = self._refreshed_table(node, formula) if is_shared else formula
        return formulas[expression]

    def feed(self, t: np.ndarray) -> list[Call]:
        """Calls that fetch the rows around the time in `t`, for each series in the formulas so far."""
        return [call for feed in self._feeds.values() for call in feed.calls(t)]

    def assign(self, stores: Pairs, largest: Pairs = (), runs: np.ndarray | None = None) -> list[Call]:
        """One pass that fills blocks, and raises each vector of `largest` to its formula's largest magnitude."""
        stores, largest, code = list(stores), list(largest), emitter.Emitter(self._arrays)
        for block, formula in stores:
            code.store(block, where(self._inside, formula, ZERO))
        for lanes, formula in largest:
            code.keep_largest(lanes, where(self._inside, formula, ZERO))
        return self._pass(code, stores + largest, self._runs if runs is None else runs) if stores or largest else []

    def row_function(self, formula: Expression) -> RowFunction:
        code = emitter.Emitter(self._arrays)
        address = emitter.locate(code.as_row(where(self._inside, formula, ZERO)))
        reads = [self._arrays[node.label] for node in formula.parts if node.operation == "symbol"]
        return RowFunction(self._before([formula]), address, np.array(code.words, dtype=np.intp), reads)

    def runs(self, chosen: np.ndarray, shape: Sequence[int] | None = None) -> np.ndarray:
        """(k, j, start, stop) for each run of vectors that hold a chosen node."""
        vectors = np.logical_or.reduceat(chosen, np.arange(0, chosen.shape[FAST], LANES), axis=FAST)
        layers, rows, count = shape or self.problem.grid.shape
        vectors = np.broadcast_to(vectors, (layers, rows, -(-count // LANES)))
        k, j, edges = np.nonzero(np.diff(vectors, prepend=False, append=False))
        return np.column_stack([k[::2], j[::2], LANES * edges[::2], LANES * edges[1::2]])

    def _pass(self, code: emitter.Emitter, pairs: list[tuple[np.ndarray, Expression]], runs: np.ndarray) -> list[Call]:
        call = BoundCall(partial(emitter.locate, code.as_pass(runs)), code.words, (pairs, runs, self._arrays))
        return [*self._before(formula for _, formula in pairs), call]

    def _before(self, formulas: Iterable[Expression]) -> list[Call]:
        names = frozenset().union(*(formula.symbols for formula in formulas))
        return list(dict.fromkeys(call for name, calls in self._refreshes.items() if name in names for call in calls))

    def _in_time(self, name: str, t: np.ndarray) -> Expression:
        if name == "t":
            return self.array(t)
        curve = self.problem.curve_of[name]
        if curve not in self._feeds:
            self._feeds[curve] = series.Feed(self.problem.curves[curve])
        return self._feeds[curve].formula(self.array, self.array(t), slope=name != curve)

    def _varies_everywhere(self, node: Expression) -> bool:
        return len(self.problem.varies_along(node)) == len(self.problem.grid.axes)

    def _is_worth_storing(self, node: Expression) -> bool:
        return (
            not node.operands
            or not self._varies_everywhere(node)
            or any(_is_costly(part) and self._varies_everywhere(part) for part in node.parts)
        )

    def _shape(self, node: Expression) -> list[int]:
        dimensions = self.problem.varies_along(node)
        return [size if dimension in dimensions else 1 for dimension, size in enumerate(self.problem.grid.shape)]

    def _tabulate(self, node: Expression) -> Expression:
        problem = self.problem
        if node not in self._tables:
            if node is ZERO:
                self._tables[node] = ZERO
            elif node.label in problem.maps:
                self._tables[node] = self.array(problem.maps[node.label])
            elif self._varies_everywhere(node):
                self._tables[node] = self.array(problem.fill(problem.grid.zeros(), node, 0.0))
            else:
                self._tables[node] = self.table(np.broadcast_to(problem.evaluate(node, 0.0), self._shape(node)))
        return self._tables[node]

    def _refreshed_table(self, node: Expression, formula: Expression) -> Expression:
        """A table that a pass of its own fills before each pass that reads it, such as cos(x − t) along x."""
        if formula not in self._tables:
            shape, code = self._shape(node), emitter.Emitter(self._arrays)
            code.store(table := _zeros(shape), formula)
            self._tables[formula] = name = self.array(table)
            self._refreshes[name.label] = self._pass(code, [(table, formula)], self.runs(np.ones(shape, bool), shape))
        return self._tables[formula]


def _is_costly(node: Expression) -> bool:
    return bool(node.operands) and OPERATIONS[node.operation].costly and not emitter.is_small_power(node)


def _zeros(shape: Sequence[int]) -> np.ndarray:
    return aligned_zeros(shape) if shape[FAST] > 1 else np.zeros(shape)
