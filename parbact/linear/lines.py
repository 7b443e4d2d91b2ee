"""Solvers for all the lines along one axis, whether they lie on one rank or cross several."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..formulas.passes import Passes
from ..jit.program import Call
from ..model.expressions.tree import total
from ..parallel.events import EXCHANGE, LINES, logged
from ..parallel.exchange import Redistribution
from ..parallel.grid import FAST, Grid, aligned_zeros
from ..parallel.partition import block_bounds
from .coupling import Coupling, ends_of


class Factorisation(Protocol):
    """Of the lines in one array. Where they go on beyond it, they are solved with zero on the ghosts."""

    influence: np.ndarray  # see `Coupling`

    def factorise(self) -> list[Call]: ...

    def solve(self, block: np.ndarray) -> list[Call]: ...

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        """Mend a solved block, given the true values on its ghosts."""


F = TypeVar("F", bound=Factorisation)


class Pencil:
    """The blocks' lines, transposed so that each rank holds a share of them whole."""

    def __init__(self, grid: Grid, dimension: int) -> None:
        self._grid, self._comm = grid, grid.spans[dimension].comm
        source = [slice(0, other.count) for other in grid.spans]
        source[dimension] = grid.box[dimension]
        shared = max((other for other in range(3) if other != dimension), key=lambda other: source[other].stop)
        target = list(source)
        target[dimension] = slice(0, grid.global_shape[dimension])
        target[shared] = slice(*block_bounds(source[shared].stop, self._comm.size)[self._comm.rank :][:2])
        self._source, self._target = tuple(source), tuple(target)
        self.shape = [side.stop - side.start for side in target]
        self.values = aligned_zeros(self.shape)

    def plan(self, block: np.ndarray, values: np.ndarray) -> Redistribution:
        own, whole = block[self._grid.owned], values[..., : self.shape[FAST]]
        return self._grid.keep(Redistribution(self._comm, own, self._source, whole, self._target))


class LocalLines(Generic[F]):
    """Lines that lie whole on this rank."""

    def __init__(self, factors: F) -> None:
        self.factors = factors

    def factorise(self) -> list[Call]:
        return self.factors.factorise()

    def solve(self, block: np.ndarray) -> list[Call]:
        return _as_lines(self.factors.solve(block))


class TransposedLines(LocalLines[F]):
    """Whole lines go to a pencil, are solved there, and come back."""

    def __init__(self, factors: F, pencil: Pencil) -> None:
        self.factors, self._pencil = factors, pencil

    def solve(self, block: np.ndarray) -> list[Call]:
        values = self._pencil.values
        plan = self._pencil.plan(block, values)
        return [logged(EXCHANGE, plan.forward), *super().solve(values), logged(EXCHANGE, plan.backward)]


class ReducedLines(LocalLines[F]):
    """Each rank solves its own block, and only the two end rows travel. Nothing is truncated."""

    def __init__(self, factors: F, grid: Grid, dimension: int) -> None:
        self.factors, self._dimension, self._span = factors, dimension, grid.spans[dimension]
        self._coupling = Coupling(self._span.comm, bool(self._span.axis and self._span.axis.periodic))
        self.ghosts = np.zeros((2, *np.delete(grid.padded_shape, dimension)))

    def factorise(self) -> list[Call]:
        return [*self.factors.factorise(), partial(self._coupling.factorise, self.factors.influence)]

    def find_ghosts(self, block: np.ndarray) -> Call:
        """From the ends of a block that was solved with zero on them."""
        ends = ends_of(block, self._dimension, self._span.owned)
        return logged(EXCHANGE, partial(self._coupling.solve, ends, self.ghosts))

    def solve(self, block: np.ndarray) -> list[Call]:
        return [*super().solve(block), self.find_ghosts(block), *_as_lines(self.factors.take_in(block, self.ghosts))]


def add_spikes(
    passes: Passes, block: np.ndarray, spikes: Iterable[np.ndarray], ghosts: np.ndarray, dimension: int
) -> list[Call]:
    """A spike is the lines' answer to a 1 on one of their two ghosts."""
    faces = (passes.array(np.expand_dims(face, dimension)) for face in ghosts)
    answers = (passes.array(spike) * face for spike, face in zip(spikes, faces, strict=True))
    return passes.assign([(block, passes.array(block) + total(answers))])


def _as_lines(calls: list[Call]) -> list[Call]:
    return [logged(LINES, call) for call in calls]


class LineSolvers:
    """Makes line solvers of one kind. They run one at a time, so those along one axis share a pencil."""

    def __init__(self, grid: Grid, kind: str) -> None:
        self._grid, self._reduced = grid, kind == "reduced"
        self._pencils: dict[int, Pencil] = {}

    def along(self, dimension: int, factors_on: Callable[[Pencil | None], F]) -> LocalLines[F]:
        """`factors_on` makes the factors for a pencil's lines, or for the block's."""
        if self._grid.spans[dimension].comm.size == 1:
            return LocalLines(factors_on(None))
        if self._reduced:
            return ReducedLines(factors_on(None), self._grid, dimension)
        if dimension not in self._pencils:
            self._pencils[dimension] = Pencil(self._grid, dimension)
        return TransposedLines(factors_on(self._pencils[dimension]), self._pencils[dimension])
