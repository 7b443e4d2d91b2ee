"""Formulas at a problem's nodes, compiled.

Arrays stand in a formula as symbols. So do a case's numbers and parameters, so that changing one compiles nothing,
and so does every part that need not be worked out at each node in each step: sin(πx) is a table along x.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..domain.problem import Problem
from ..jit.program import Call
from ..model.expressions.operations import OPERATIONS
from ..model.expressions.tree import ONE, TERMS, ZERO, Expression, symbol
from ..parallel.grid import FAST
from . import emitter, series
from .passes import Passes, runs_of, table_of_zeros


class RowFunction(NamedTuple):
    """For a kernel to call on each row, once `before` has been called."""

    before: list[Call]
    address: int
    words: np.ndarray
    reads: list[np.ndarray]


class Nodes(Passes):
    """Its passes skip the sea, and leave it and the rows' padding zero."""

    def __init__(self, problem: Problem) -> None:
        grid, mask = problem.grid, problem.land.mask
        super().__init__(grid.shape, np.ones((1, 1, grid.shape[FAST]), bool) if mask is None else mask, grid.width == 1)
        self.problem = problem
        self._tables: dict[Expression, Expression] = {}
        self._refreshes: dict[str, list[Call]] = {}
        self._terms: dict[
            str, tuple[Expression, Expression]
        ] = {}  # by their arrays' names, with their operands' formulas
        self._operands: list[np.ndarray] = []
        self._feeds: dict[str, series.Feed] = {}

    def formula(self, expression: Expression, t: np.ndarray, species: Mapping[str, Expression]) -> Expression:
        """A case's expression in terms of arrays: at the time that `t` holds, and with formulas for the species."""
        problem = self.problem
        species = {name: self.array(problem.live[name]) for name in expression.symbols & problem.live.keys()} | {
            **species
        }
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
                formula = node.with_operands(
                    *(operands[0], node.operands[1]) if emitter.is_small_power(node) else operands
                )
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
            stored = {one: self._arrays[one.label] for one in formulas if self._is_a_block(one)}
            formulas = [one for one in formulas if one not in stored]
            self._operands += [self.problem.grid.zeros() for _ in formulas[len(self._operands) :]]
            blocks = dict(zip(formulas, self._operands, strict=False))
            calls += self.assign((block, formula) for formula, block in blocks.items())
            blocks |= stored
            calls += self.problem.beyond.calls(
                [(term, blocks[one], self._arrays[name]) for name, (term, one) in terms.items()]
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
            self._tables[key] = self.array(self.problem.beyond.room(node))
            self._terms[self._tables[key].label] = node, operand
        return self._tables[key]

    def _recalled(self, delay: str, t: np.ndarray) -> Expression:
        if (key := symbol(delay) * self.array(t)) not in self._tables:
            self._tables[key] = self.array(block := self.problem.grid.zeros())
            self._refreshes[self._tables[key].label] = [functools.partial(self.problem.beyond.recall, delay, t, block)]
        return self._tables[key]

    def _in_time(self, name: str, t: np.ndarray) -> Expression:
        if name == "t":
            return self.array(t)
        curve = self.problem.curve_of[name]
        if curve not in self._feeds:
            self._feeds[curve] = series.Feed(self.problem, curve)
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
