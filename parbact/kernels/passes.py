"""Passes over arrays of one shape, each compiled from formulas in which the arrays are symbols."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ..model.expressions.tree import ONE, ZERO, Expression, symbol, where
from ..parallel.grid import FAST, LANES, aligned_zeros, shifted
from . import emitter
from .compiler import BoundCall
from .program import Call

# An array, and the formula that goes into it.
Pairs = Iterable[tuple[np.ndarray, Expression]]


def runs_of(chosen: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """(k, j, start, stop) for each run of vectors that hold a chosen node."""
    vectors = np.logical_or.reduceat(chosen, np.arange(0, chosen.shape[FAST], LANES), axis=FAST)
    vectors = np.broadcast_to(vectors, (*shape[:FAST], -(-shape[FAST] // LANES)))
    k, j, edges = np.nonzero(np.diff(vectors, prepend=False, append=False))
    return np.column_stack([k[::2], j[::2], LANES * edges[::2], LANES * edges[1::2]])


def table_of_zeros(shape: Sequence[int]) -> np.ndarray:
    return aligned_zeros(shape) if shape[FAST] > 1 else np.zeros(shape)


class Passes:
    def __init__(self, shape: Sequence[int], chosen: np.ndarray, is_masked: bool = False) -> None:
        """A pass goes over the vectors that hold a `chosen` node. If `is_masked`, it stores zero at the others."""
        self.shape, self.runs = shape, runs_of(chosen, shape)
        self._arrays: dict[str, np.ndarray] = {}
        self._symbols: dict[tuple[object, ...], Expression] = {}
        self._inside = self.table(chosen) if is_masked else ONE

    def array(self, array: np.ndarray) -> Expression:
        """The symbol for a single number in an array, a block, or a table that broadcasts over one."""
        key = array.ctypes.data, array.shape, array.strides
        if key not in self._symbols:
            name = f"@{len(self._arrays)}"
            self._arrays[name], self._symbols[key] = array, symbol(name)
        return self._symbols[key]

    def beside(self, block: np.ndarray, dimension: int, step: int) -> Expression:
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
        return all(self._arrays[name].size == 1 for name in formula.symbols)

    def assign(self, stores: Pairs, largest: Pairs = (), runs: np.ndarray | None = None) -> list[Call]:
        """One pass that fills blocks, and raises each vector of `largest` to its formula's largest magnitude."""
        stores, largest, code = list(stores), list(largest), emitter.Emitter(self._arrays)
        for block, formula in stores:
            code.store(block, self._masked(formula))
        for lanes, formula in largest:
            code.keep_largest(lanes, self._masked(formula))
        return self._pass(code, stores + largest, self.runs if runs is None else runs) if stores or largest else []

    def _masked(self, formula: Expression) -> Expression:
        return formula if self._inside is ONE else where(self._inside, formula, ZERO)

    def _pass(self, code: emitter.Emitter, pairs: list[tuple[np.ndarray, Expression]], runs: np.ndarray) -> list[Call]:
        return [BoundCall(partial(emitter.locate, code.as_pass(runs)), code.words, (pairs, runs, self._arrays))]
