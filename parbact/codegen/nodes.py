"""Formulas at a problem's nodes, compiled.

Arrays stand in a formula as symbols. So do a case's numbers and parameters, so that changing one compiles nothing,
and so does every part that need not be worked out at each node in each step: sin(πx) is a table along x.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..domain.problem import Problem
from ..expressions import ONE, TERMS, ZERO, Expression, apply, symbol, where
from ..expressions.operations import OPERATIONS
from ..parallel.grid import FAST, MIDDLE, aligned_zeros, shifted
from . import emitter
from .compiler import BoundCall, Call, Kernel
from .kernels.sums import by_vectors
from .language import IndexTable, Indices, Matrix, Vector, fma, load, store
from .machine_code import WIDTH

# Fetching ahead pays only with so many arrays, of more nodes than stay in cache, in runs that the sea breaks up.
_MANY_ARRAYS = 16
_MANY_NODES = 40_000
_MOST_LAND = 0.9

# An array, and the formula that goes into it.
Assignments = Iterable[tuple[np.ndarray, Expression]]


def runs_of(chosen: np.ndarray, shape: Sequence[int], width: int = WIDTH) -> np.ndarray:
    """(k, j, start, stop) for each run of vectors that hold a chosen node."""
    vectors = np.logical_or.reduceat(chosen, np.arange(0, chosen.shape[FAST], width), axis=FAST)
    vectors = np.broadcast_to(vectors, (*shape[:FAST], -(-shape[FAST] // width)))
    k, j, edges = np.nonzero(np.diff(vectors, prepend=False, append=False))
    return np.column_stack([k[::2], j[::2], width * edges[::2], width * edges[1::2]])


def table_of_zeros(shape: Sequence[int]) -> np.ndarray:
    return aligned_zeros(shape) if shape[FAST] > 1 else np.zeros(shape)


class Passes:
    """Gives arrays their symbols, and turns formulas in those symbols into compiled calls."""

    def __init__(self, shape: Sequence[int], chosen: np.ndarray, is_masked: bool = False) -> None:
        """A pass goes over the vectors that hold a `chosen` node. If `is_masked`, it stores zero at the others."""
        self.shape = shape
        self.runs = runs_of(chosen, shape)
        self._arrays: dict[str, np.ndarray] = {}
        self._layouts: dict[str, emitter.ArrayLayout] = {}
        self._symbols: dict[tuple[object, ...], Expression] = {}
        self._inside = self.table(chosen) if is_masked else ONE

    def array(self, array: np.ndarray) -> Expression:
        """The symbol for a single number in an array, a block, or a table that broadcasts over one."""
        key = array.ctypes.data, array.shape, array.strides
        if key not in self._symbols:
            name = f"@{len(self._arrays)}"
            self._arrays[name] = array
            self._layouts[name] = emitter.ArrayLayout.of(array)
            self._symbols[key] = symbol(name)
        return self._symbols[key]

    def beside(self, block: np.ndarray, dimension: int, step: int) -> Expression:
        """The symbol for each node's neighbour in a block, `step` nodes along a dimension."""
        return self.array(shifted(block, dimension, step))

    def constant(self, value: float) -> Expression:
        """A symbol, so that the compiled code serves for any other value."""
        return self.array(np.array([value], dtype=float)) if value else ZERO

    def table(self, values: np.ndarray) -> Expression:
        """The symbol for a copy of values that broadcast over the nodes."""
        table = table_of_zeros(values.shape)
        table[..., : values.shape[FAST]] = values
        return self.array(table)

    def is_uniform(self, formula: Expression) -> bool:
        """Whether a formula has the same value at every node."""
        return all(self._arrays[name].size == 1 for name in formula.symbols)

    def assign(self, stores: Assignments, largest: Assignments = (), runs: np.ndarray | None = None) -> list[Call]:
        """One pass that fills blocks, and raises each vector of `largest` to its formula's largest magnitude."""
        stores = [(array, self._masked(formula)) for array, formula in stores]
        largest = [(array, self._masked(formula)) for array, formula in largest]
        return self._pass(stores, largest, self.runs if runs is None else runs)

    def _masked(self, formula: Expression) -> Expression:
        return formula if self._inside is ONE else where(self._inside, formula, ZERO)

    def _pass(self, stores: Assignments, largest: Assignments, runs: np.ndarray) -> list[Call]:
        named = [tuple((self.array(array).label, formula) for array, formula in pairs) for pairs in (stores, largest)]
        if not any(named):
            return []
        names = frozenset().union(
            *(formula.symbols | {target} for assignments in named for target, formula in assignments)
        )
        # For tiles and members. A flat grid that happens to be narrow is not worth code of its own.
        is_one_vector = self.shape[FAST] <= WIDTH and self.shape[MIDDLE] > 1
        fetches_ahead = len(names) >= _MANY_ARRAYS and (
            _MANY_NODES < (runs[:, 3] - runs[:, 2]).sum() < _MOST_LAND * math.prod(self.shape)
        )
        source, words = emitter.as_pass(*named, self._layouts_of(names), is_one_vector, bool(fetches_ahead))
        arguments = [*self._addresses(words), runs.ctypes.data, len(runs)]
        return [*self._before(names), BoundCall(partial(emitter.locate, source), arguments, (runs, self._arrays))]

    def _before(self, names: frozenset[str]) -> list[Call]:
        """What must be called before a pass that reads these arrays."""
        return []

    def _layouts_of(self, names: frozenset[str]) -> emitter.Layouts:
        return tuple((name, self._layouts[name]) for name in sorted(names))

    def _addresses(self, words: list[int | str]) -> list[int]:
        return [self._arrays[word].ctypes.data if isinstance(word, str) else word for word in words]


@Kernel
def _fetch(times: Vector, values: Matrix, period: float, t: Vector, line: Vector, row: Indices, loading: int) -> int:
    """Skips the calls that are `loading` the rows' maps, unless the row is new."""
    shift = period * np.floor((t[0] - times[0]) / period) if period else 0.0
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if times[middle] + shift <= t[0] else (low, middle)
    line[0] = times[low] + shift
    line[1] = times[high] - times[low]
    line[2] = values[low, 0]
    line[3] = values[high, 0]
    is_new = low != row[0]
    row[0] = low
    return 0 if is_new else loading


@Kernel
def _spread(values: Matrix, row: Indices, pairs: IndexTable, weights: Matrix, before: Vector, after: Vector) -> None:
    """The pairs and their weights are those of `by_vectors`."""
    first, second = values[row[0]], values[row[0] + 1]
    low = high = zero = fma(0.0, 0.0, 0.0)
    for n in range(len(pairs)):
        at = pairs[n, 0]
        region = np.uintp(pairs[n, 1])
        if n and at != pairs[n - 1, 0]:
            low = high = zero
        low, high = low + load(weights[n], 0) * first[region], high + load(weights[n], 0) * second[region]
        store(before, at, low)
        store(after, at, high)


class Feed:
    """A time series inside compiled code.

    No step crosses a row of the series, so within a step the series is the line between two rows.
    """

    def __init__(self, problem: Problem, name: str) -> None:
        self._problem = problem
        self._name = name
        self._line = np.zeros(4)
        self._row = np.array([-1])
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
            self._series = series
            self._map = self._problem.varying.get(self._name)
            self._row[0] = -1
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
        """Calls that fetch the two rows around the time in `t`."""

        def bind() -> BoundCall:
            times = np.ascontiguousarray(self._series.times)
            period = self._series.period or 0.0
            return _fetch.bind(times, self._values, period, t, self._line, self._row, len(self._load))

        return [self._following(bind), *self._load]

    def formula(self, array: Callable[[np.ndarray], Expression], t: Expression, slope: bool) -> Expression:
        """The series at `t`, or its slope. A weighted mean keeps rounding from making it negative near zero."""
        start, gap, before, after = map(array, (*self._line[:2, None], *self._as_read))
        if self._series.is_stepped:
            return ZERO if slope else before
        share = apply("min", apply("max", (t - start) / gap, ZERO), ONE)
        return (after - before) * (ONE / gap) if slope else (ONE - share) * before + share * after


class RowFunction(NamedTuple):
    """A compiled formula that a kernel calls on each row, once the calls `before` have been made."""

    before: list[Call]
    address: int
    words: np.ndarray
    reads: list[np.ndarray]


class Nodes(Passes):
    """Passes over a problem's block. They skip the sea, and leave it and the rows' padding zero."""

    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        mask = problem.land.mask
        super().__init__(grid.shape, np.ones((1, 1, grid.shape[FAST]), bool) if mask is None else mask, grid.width == 1)
        self.problem = problem
        self._tables: dict[Expression, Expression] = {}
        self._refreshes: dict[str, list[Call]] = {}
        # Each nonlocal term and its operand's formula, by the name of the term's array.
        self._terms: dict[str, tuple[Expression, Expression]] = {}
        self._operands: list[np.ndarray] = []
        self._feeds: dict[str, Feed] = {}

    def formula(self, expression: Expression, t: np.ndarray, species: Mapping[str, Expression]) -> Expression:
        """A case's expression in terms of arrays: at the time that `t` holds, and with formulas for the species."""
        problem = self.problem
        live = {name: self.array(problem.live[name]) for name in expression.symbols & problem.live.keys()}
        species = live | {**species}
        species |= {
            name: self._recalled(name, t) for name in expression.symbols & problem.case.delays.keys() - species.keys()
        }

        def is_fixed(node: Expression) -> bool:
            return node.symbols.isdisjoint(species) and not problem.varies_in_time(node)

        def is_leaf(node: Expression) -> bool:
            return is_fixed(node) and self._is_worth_storing(node)

        formulas: dict[Expression, Expression] = {}
        for node in expression.parts_down_to(is_leaf):
            if is_leaf(node):
                formulas[node] = self._tabulate(node)
            elif not node.operands:
                formulas[node] = species[node.label] if node.label in species else self._in_time(node.label, t)
            elif node.operation in TERMS:
                formulas[node] = self._term(node, formulas[node.operands[0]])
            elif node.operation == "/" and not node.symbols.isdisjoint(species) and is_fixed(node.operands[1]):
                formulas[node] = formulas[node.operands[0]] * self._tabulate(ONE / node.operands[1])
            else:
                operands = [formulas[operand] for operand in node.operands]
                if emitter.is_small_power(node):  # the exponent stays a number
                    operands = [operands[0], node.operands[1]]
                formula = node.with_operands(*operands)
                is_shared = _is_costly(node) and node.symbols.isdisjoint(species) and not self._varies_everywhere(node)
                formulas[node] = self._refreshed_table(node, formula) if is_shared else formula
        return formulas[expression]

    def feed(self, t: np.ndarray) -> list[Call]:
        """Calls that fetch the rows around the time in `t`, for each series in the formulas so far."""
        return [call for feed in self._feeds.values() for call in feed.calls(t)]

    def row_function(self, formula: Expression) -> RowFunction:
        formula = self._masked(formula)
        source, words = emitter.as_row(formula, self._layouts_of(formula.symbols))
        reads = [self._arrays[node.label] for node in formula.parts if node.operation == "symbol"]
        return RowFunction(
            self._before(formula.symbols), emitter.locate(source), np.array(self._addresses(words), np.intp), reads
        )

    def _before(self, names: frozenset[str]) -> list[Call]:
        calls = list(dict.fromkeys(call for name, calls in self._refreshes.items() if name in names for call in calls))
        if terms := {name: pair for name, pair in self._terms.items() if name in names}:
            formulas = list(dict.fromkeys(formula for _, formula in terms.values()))
            stored = {operand: self._arrays[operand.label] for operand in formulas if self._is_a_block(operand)}
            formulas = [operand for operand in formulas if operand not in stored]
            self._operands += [self.problem.grid.zeros() for _ in formulas[len(self._operands) :]]
            blocks = dict(zip(formulas, self._operands, strict=False))
            calls += self.assign((block, formula) for formula, block in blocks.items())
            blocks |= stored
            calls += self.problem.nonlocal_terms.calls(
                [(term, blocks[operand], self._arrays[name]) for name, (term, operand) in terms.items()]
            )
        return calls

    def _is_a_block(self, formula: Expression) -> bool:
        """With a value at every node, and ready to be read."""
        if formula.operation != "symbol" or formula.label in self._terms.keys() | self._refreshes.keys():
            return False
        array = self._arrays[formula.label]
        return array.shape == self.problem.grid.padded_shape and array.flags.c_contiguous

    def is_uniform(self, formula: Expression) -> bool:
        """A total is too, but it would be added up again for each pass that read it."""
        return super().is_uniform(formula) and formula.symbols.isdisjoint(self._terms)

    def _term(self, node: Expression, operand: Expression) -> Expression:
        if (key := node.with_operands(operand, *node.operands[1:])) not in self._tables:
            self._tables[key] = self.array(self.problem.nonlocal_terms.room(node))
            self._terms[self._tables[key].label] = node, operand
        return self._tables[key]

    def _recalled(self, delay: str, t: np.ndarray) -> Expression:
        if (key := symbol(delay) * self.array(t)) not in self._tables:
            self._tables[key] = self.array(block := self.problem.grid.zeros())
            self._refreshes[self._tables[key].label] = [
                functools.partial(self.problem.nonlocal_terms.recall, delay, t, block)
            ]
        return self._tables[key]

    def _in_time(self, name: str, t: np.ndarray) -> Expression:
        if name == "t":
            return self.array(t)
        curve = self.problem.curve_of[name]
        if curve not in self._feeds:
            self._feeds[curve] = Feed(self.problem, curve)
        return self._feeds[curve].formula(self.array, self.array(t), slope=name != curve)

    def _varies_everywhere(self, node: Expression) -> bool:
        return self.problem.varies_along(node).issuperset(self.problem.grid.dimensions)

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
            elif node.operation == "symbol" and node.label in problem.maps:
                self._tables[node] = self.array(problem.maps[node.label])
            else:
                table = table_of_zeros(shape := self._shape(node))
                if self._varies_everywhere(node):
                    problem.follow(lambda: problem.fill(table, node, 0.0))
                else:
                    problem.follow(lambda: np.copyto(table[..., : shape[FAST]], problem.evaluate(node, 0.0)))
                self._tables[node] = self.array(table)
        return self._tables[node]

    def _refreshed_table(self, node: Expression, formula: Expression) -> Expression:
        """A table that a pass of its own fills before each pass that reads it, such as cos(x − t) along x."""
        if formula not in self._tables:
            table = table_of_zeros(shape := self._shape(node))
            refresh = self._pass([(table, formula)], [], runs_of(np.ones(shape, bool), shape))
            self._tables[formula] = self.array(table)
            self._refreshes[self.array(table).label] = refresh
        return self._tables[formula]


def _is_costly(node: Expression) -> bool:
    return bool(node.operands) and OPERATIONS[node.operation].costly and not emitter.is_small_power(node)
