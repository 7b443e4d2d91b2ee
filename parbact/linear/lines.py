"""Solvers for all the lines along one axis, whether they lie on one rank or cross several."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..codegen.compiler import Call
from ..codegen.nodes import Passes
from ..expressions import total
from ..parallel.exchange import Redistribution
from ..parallel.grid import FAST, Grid, aligned_zeros
from ..parallel.ranks import block_bounds
from ..parallel.runtime import EXCHANGE, LINES, MPI, logged

_UP, _TO_JOIN, _TO_BLOCK = range(3)  # the messages' tags


class _Half(NamedTuple):
    """The rank that speaks for one half of a join."""

    rank: int
    tag: int  # of the message down to it


class Coupling:
    """The exact solve for the ends of the blocks that share a line, up and down a binary tree of their ranks.

    Each block has been solved with zero on its two ghosts. Its true ends are then

        (first, last) = ends + influence · (before, after),

    where `ends` are what that solve gave, and before and after are the true values on the ghosts. Two neighbouring
    stretches of blocks join into one that has the same form. Each join is made by the first rank of its upper half, so
    no rank makes two, and none sends more than four messages, however many ranks there are.
    """

    def __init__(self, comm: MPI.Comm, periodic: bool) -> None:
        self._comm = comm
        self._periodic = periodic
        self._halves: list[_Half] = []  # of this rank's join
        self._above_join: int | None = None
        low = 0
        high = comm.size
        above = None
        while high - low > 1:
            middle = (low + high) // 2
            if middle == comm.rank:
                self._halves = [_half(low, middle), _half(middle, high)]
                self._above_join = above
            low, high = (low, middle) if comm.rank < middle else (middle, high)
            above = middle
        self._above_block = above

    @classmethod
    def alone(cls) -> Coupling:
        """For periodic lines that lie whole on this rank."""
        return cls(MPI.COMM_SELF, periodic=True)

    def factorise(self, influence: np.ndarray) -> None:
        """`influence[end, ghost]` is one number for all lines, or one for each."""
        comm = self._comm
        self._whole = influence
        if comm.size == 1:
            return
        sent = [comm.isend(influence, self._above_block, _UP)]
        if self._halves:
            self._plan_join(*(comm.recv(source=half.rank, tag=_UP) for half in self._halves))
            if self._above_join is not None:
                sent.append(comm.isend(self._whole, self._above_join, _UP))
        MPI.Request.waitall(sent)

    def _plan_join(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """A join is linear in the halves' four ends and the two ghosts outside them. Find the coefficients."""
        lower_first, lower_last, upper_first, upper_last, before, after = np.eye(6)[..., None, None]
        from_below = lower_last + lower[1, 0] * before
        from_above = upper_first + upper[0, 1] * after
        last = (from_below + lower[1, 1] * from_above) / (1 - lower[1, 1] * upper[0, 0])
        first = from_above + upper[0, 0] * last
        lower_first = lower_first + lower[0, 0] * before + lower[0, 1] * first
        upper_last = upper_last + upper[1, 0] * last + upper[1, 1] * after
        self._inner = np.array([first, last])
        self._outer, self._whole = np.split(np.array([lower_first, upper_last]), [4], axis=1)

    def solve(self, ends: np.ndarray, ghosts: np.ndarray) -> None:
        """Fill `ghosts` with their true values, from the `ends` that this block found."""
        comm = self._comm
        ends = np.ascontiguousarray(ends)
        if comm.size == 1:
            ghosts[...] = self._round_the_period(ends)
            return
        sent = [comm.Isend(ends, self._above_block, _UP)]
        if self._halves:
            sent += self._join(ends.shape[1:])
        comm.Recv(ghosts, self._above_block, _TO_BLOCK)
        MPI.Request.Waitall(sent)

    def _join(self, lines: tuple[int, ...]) -> list[MPI.Request]:
        """Take the ends that the two halves found, and send them their ghosts."""
        comm = self._comm
        lower, upper = self._halves
        rows = np.empty((6, *lines))
        comm.Recv(rows[:2], lower.rank, _UP)
        comm.Recv(rows[2:4], upper.rank, _UP)
        ends = _times(self._outer, rows[:4])
        if self._above_join is None:
            rows[4:] = self._round_the_period(ends) if self._periodic else 0
        else:
            comm.Send(ends, self._above_join, _UP)
            comm.Recv(rows[4:], self._above_join, _TO_JOIN)
        # The rows become the lower half's two ghosts, and then the upper half's.
        rows[1:3] = _times(self._inner, rows)
        rows[0] = rows[4]
        rows[3] = rows[5]
        return [comm.Isend(rows[:2], *lower), comm.Isend(rows[2:4], *upper)]

    def _round_the_period(self, ends: np.ndarray) -> np.ndarray:
        """Before is the whole line's last, and after its first."""
        (a, b), (c, d) = self._whole
        return _times(np.array([[d, 1 - b], [1 - c, a]]), ends) / ((1 - b) * (1 - c) - a * d)


def _half(low: int, high: int) -> _Half:
    return _Half((low + high) // 2, _TO_JOIN) if high - low > 1 else _Half(low, _TO_BLOCK)


def _times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if matrix[0, 0].size > 1:
        return np.einsum("ij...,j...->i...", matrix, rows)
    return (matrix[..., 0, 0] @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])


def ends_of(block: np.ndarray, dimension: int, owned: slice) -> np.ndarray:
    """A view of the first and the last own node of each line."""
    return np.moveaxis(block, dimension, 0)[owned][:: owned.stop - owned.start - 1]


class Factorisation(Protocol):
    """The factors of the lines in one array. Lines that go on beyond it are solved with zero on the ghosts."""

    influence: np.ndarray  # see `Coupling`

    def factorise(self) -> list[Call]: ...

    def solve(self, block: np.ndarray) -> list[Call]: ...

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        """Mend a solved block, given the true values on its ghosts."""


F = TypeVar("F", bound=Factorisation)


class Pencil:
    """The blocks' lines, transposed so that each rank holds a share of them whole."""

    def __init__(self, grid: Grid, dimension: int) -> None:
        self._grid = grid
        self._comm = grid.spans[dimension].comm
        source = [slice(0, other.count) for other in grid.spans]
        source[dimension] = grid.box[dimension]
        shared = max((other for other in range(3) if other != dimension), key=lambda other: source[other].stop)
        target = list(source)
        target[dimension] = slice(0, grid.global_shape[dimension])
        bounds = block_bounds(source[shared].stop, self._comm.size)
        target[shared] = slice(bounds[self._comm.rank], bounds[self._comm.rank + 1])
        self._source = tuple(source)
        self._target = tuple(target)
        self.shape = [side.stop - side.start for side in target]
        self.values = aligned_zeros(self.shape)

    def plan(self, block: np.ndarray, values: np.ndarray) -> Redistribution:
        """Plan the transpose from a block's own nodes to `values`, and back."""
        owned = block[self._grid.owned]
        whole = values[..., : self.shape[FAST]]
        return self._grid.keep(Redistribution(self._comm, owned, self._source, whole, self._target))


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
        self.factors = factors
        self._pencil = pencil

    def solve(self, block: np.ndarray) -> list[Call]:
        values = self._pencil.values
        plan = self._pencil.plan(block, values)
        return [logged(EXCHANGE, plan.forward), *super().solve(values), logged(EXCHANGE, plan.backward)]


class ReducedLines(LocalLines[F]):
    """Each rank solves its own block, and only the two end rows travel. Nothing is truncated."""

    def __init__(self, factors: F, grid: Grid, dimension: int) -> None:
        self.factors = factors
        self._dimension = dimension
        self._span = grid.spans[dimension]
        self._coupling = Coupling(self._span.comm, bool(self._span.axis and self._span.axis.periodic))
        self.ghosts = np.zeros((2, *np.delete(grid.padded_shape, dimension)))

    def factorise(self) -> list[Call]:
        return [*self.factors.factorise(), partial(self._coupling.factorise, self.factors.influence)]

    def find_ghosts(self, block: np.ndarray) -> Call:
        """The call that finds the ghosts, from the ends of a block that was solved with zero on them."""
        ends = ends_of(block, self._dimension, self._span.owned)
        return logged(EXCHANGE, partial(self._coupling.solve, ends, self.ghosts))

    def solve(self, block: np.ndarray) -> list[Call]:
        return [*super().solve(block), self.find_ghosts(block), *_as_lines(self.factors.take_in(block, self.ghosts))]


def add_spikes(
    passes: Passes, block: np.ndarray, spikes: Iterable[np.ndarray], ghosts: np.ndarray, dimension: int
) -> list[Call]:
    """Add to a block each spike times its ghost. A spike is the lines' answer to a 1 on one of their two ghosts."""
    faces = (passes.array(np.expand_dims(face, dimension)) for face in ghosts)
    answers = (passes.array(spike) * face for spike, face in zip(spikes, faces, strict=True))
    return passes.assign([(block, passes.array(block) + total(answers))])


def _as_lines(calls: list[Call]) -> list[Call]:
    return [logged(LINES, call) for call in calls]


class LineSolvers:
    """Makes line solvers of one kind. They run one at a time, so those along one axis share a pencil."""

    def __init__(self, grid: Grid, kind: str) -> None:
        self._grid = grid
        self._reduced = kind == "reduced"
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
