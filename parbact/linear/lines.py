"""Solvers for all the lines along one axis, whether they lie on one rank or cross several.

Each has the same shape, so that the kernels can fuse the local work: apply `opening` on this rank, `couple` the
ranks, then apply `closing`. `factors` holds both local halves, for a caller that runs the coupling between them.
"""

from __future__ import annotations

import numpy as np

from ..kernels import tridiagonal
from ..kernels.tridiagonal import FIRST, LAST, LOWER, SCALE, SPIKE, UPPER, Factors, identity
from ..parallel.events import EXCHANGE, LINES
from ..parallel.exchange import Redistribution
from ..parallel.grid import FAST, LANES, SLOW, Grid, aligned_zeros, padded
from ..parallel.partition import block_bounds


def _factorise(rows: np.ndarray, walls: tuple[bool, bool], size: int, owned: slice) -> tuple[Factors, np.ndarray]:
    """A block's factors, and its two rows of the tridiagonal system for the ends of all blocks."""
    end_rows = np.zeros((2, len(rows)))
    end_rows[0, :3] = rows[0, 1], rows[0, 2], rows[0, 0] * walls[0]
    end_rows[1, -3:] = rows[-1, 2] * walls[1], rows[-1, 0], rows[-1, 1]
    factors, reduced = identity(size, owned), np.zeros((2, 2))
    tridiagonal.factorise.compiled(np.ascontiguousarray(rows), end_rows, factors.table[:, owned], reduced)
    outward = rows[0, 0] * (not walls[0]), rows[-1, 2] * (not walls[1])
    return factors, np.array([[outward[0], *reduced[0]], [*reduced[1], outward[1]]])


def _factorise_whole(rows: np.ndarray, periodic: bool, size: int, owned: slice) -> Factors:
    factors, ((before, a, b), (c, d, after)) = _factorise(rows, (not periodic, not periodic), size, owned)
    b, c = b + before, c + after
    return factors._replace(ends=np.array([[d, -b], [-c, a]]) / (a * d - b * c))


def _solve(block: np.ndarray, dimension: int, factors: Factors, scratch: np.ndarray) -> None:
    with LINES:
        if dimension == FAST:
            tridiagonal.solve_rows.compiled(block, factors, scratch)
        else:
            tridiagonal.solve_columns.compiled(block if dimension == SLOW else block.swapaxes(0, 1), factors, scratch)


class Pencil:
    """Some nodes of every block's lines, transposed so that each rank holds them for a share of the lines."""

    def __init__(self, grid: Grid, dimension: int, ends_only: bool) -> None:
        self._grid, self._dimension, self.ends_only = grid, dimension, ends_only
        span = grid.spans[dimension]
        self._comm, ranks, rank = span.comm, span.comm.size, span.comm.rank
        self.length = 2 * ranks if ends_only else grid.global_shape[dimension]

        selection, source = list(grid.owned), [slice(0, other.count) for other in grid.spans]
        selection[dimension] = slice(span.owned.start, span.owned.stop, span.count - 1 if ends_only else 1)
        source[dimension] = slice(2 * rank, 2 * rank + 2) if ends_only else grid.box[dimension]
        shared = max((other for other in range(3) if other != dimension), key=lambda other: source[other].stop)
        target = list(source)
        target[dimension] = slice(0, self.length)
        target[shared] = slice(*block_bounds(source[shared].stop, ranks)[rank : rank + 2])
        self._selection, self._source, self._target = tuple(selection), tuple(source), tuple(target)

        self._values = aligned_zeros([side.stop - side.start for side in target])
        self._scratch = aligned_zeros([LANES * self._values.shape[FAST]])
        self._plans: dict[int, tuple[np.ndarray, Redistribution]] = {}

    def factorise(self, rows: np.ndarray, periodic: bool) -> Factors:
        return _factorise_whole(rows, periodic, padded(self.length), slice(0, self.length))

    def solve(self, block: np.ndarray, factors: Factors) -> None:
        if id(block) not in self._plans:
            values = self._values[..., : self._target[FAST].stop - self._target[FAST].start]
            plan = Redistribution(self._comm, block[self._selection], self._source, values, self._target)
            self._plans[id(block)] = block, self._grid.keep(plan)
        _, plan = self._plans[id(block)]
        with EXCHANGE:
            plan.forward()
        _solve(self._values, self._dimension, factors, self._scratch)
        with EXCHANGE:
            plan.backward()


class LocalLines:
    """Lines that lie whole on this rank. Until it is given an operator, any solver is the identity."""

    def __init__(self, grid: Grid, dimension: int) -> None:
        self._dimension, self._span = dimension, grid.spans[dimension]
        self._periodic = bool(self._span.axis and self._span.axis.periodic)
        self.nodes = self._span.indices[self._span.owned]
        self._size = padded(self._span.size)
        self._scratch = aligned_zeros([padded(grid.shape[FAST]) * (LANES if dimension == FAST else 1)])
        self.factors = self.opening = identity(self._size, self._span.owned)
        self.closing: Factors | None = None

    def factorise(self, rows: np.ndarray) -> None:
        """From the operator's (lower, diagonal, upper) rows on `nodes`. Collective along the lines."""
        self.factors = self.opening = _factorise_whole(rows, self._periodic, self._size, self._span.owned)

    def couple(self, block: np.ndarray) -> None:
        pass

    def finish(self, block: np.ndarray) -> None:
        """All that remains of a solve after `opening`."""
        self.couple(block)
        if self.closing:
            _solve(block, self._dimension, self.closing, self._scratch)

    def solve(self, block: np.ndarray) -> None:
        _solve(block, self._dimension, self.opening, self._scratch)
        self.finish(block)


class TransposedLines(LocalLines):
    """Whole lines go to a pencil, are solved there, and come back."""

    def __init__(self, grid: Grid, dimension: int, pencil: Pencil) -> None:
        super().__init__(grid, dimension)
        self._pencil = pencil
        if not pencil.ends_only:
            self.nodes = np.arange(pencil.length)

    def factorise(self, rows: np.ndarray) -> None:
        self._pencil_factors = self._pencil.factorise(rows, self._periodic)

    def couple(self, block: np.ndarray) -> None:
        self._pencil.solve(block, self._pencil_factors)


class ReducedLines(TransposedLines):
    """Each rank eliminates its block's interior, and only the two end rows go to the pencil. Nothing is truncated."""

    def factorise(self, rows: np.ndarray) -> None:
        span = self._span
        walls = not span.ghosts[0], not span.ghosts[1]
        self.factors, end_rows = _factorise(rows, walls, self._size, span.owned)
        self._pencil_factors = self._pencil.factorise(np.vstack(span.comm.allgather(end_rows)), self._periodic)
        self.opening, self.closing = self._only(SCALE, LOWER, FIRST, LAST), self._only(UPPER, SPIKE)

    def _only(self, *kinds: int) -> Factors:
        half = identity(self._size, self._span.owned)
        half.table[kinds, :] = self.factors.table[kinds, :]
        return half


class LineSolvers:
    """Makes line solvers of one kind. They run one at a time, so those along one axis share a pencil."""

    def __init__(self, grid: Grid, kind: str) -> None:
        self._grid, self._reduced = grid, kind == "reduced"
        self._pencils: dict[int, Pencil] = {}

    def along(self, dimension: int) -> LocalLines:
        if self._grid.spans[dimension].comm.size == 1:
            return LocalLines(self._grid, dimension)
        if dimension not in self._pencils:
            self._pencils[dimension] = Pencil(self._grid, dimension, ends_only=self._reduced)
        return (ReducedLines if self._reduced else TransposedLines)(self._grid, dimension, self._pencils[dimension])
