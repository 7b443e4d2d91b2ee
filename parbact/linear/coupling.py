"""The exact solve for the ends of the blocks that share a line, up and down a binary tree of their ranks.

Each block has been solved with zero on its two ghosts. Its true ends are then

    (first, last) = found + influence · (before, after),

where before and after are the true values on the ghosts. Two neighbouring stretches of blocks join into one that has
the same form. Each join is made by the first rank of its upper half, so no rank makes two, and none sends more than
four messages, however many ranks there are.
"""

from typing import NamedTuple

import numpy as np

from ..parallel.runtime import MPI

_UP, _TO_JOIN, _TO_BLOCK = range(3)  # the messages' tags


class _Link(NamedTuple):
    rank: int
    tag: int  # of the message down to it


class Coupling:
    def __init__(self, comm: MPI.Comm, periodic: bool) -> None:
        self._comm, self._periodic = comm, periodic
        self._halves: list[_Link] = []  # of this rank's join
        self._above_join: int | None = None
        low, high, above = 0, comm.size, None
        while high - low > 1:
            middle = (low + high) // 2
            if middle == comm.rank:
                self._halves, self._above_join = [_maker(low, middle), _maker(middle, high)], above
            low, high = (low, middle) if comm.rank < middle else (middle, high)
            above = middle
        self._above_block = above

    @classmethod
    def alone(cls) -> "Coupling":
        """For periodic lines that lie whole on this rank."""
        return cls(MPI.COMM_SELF, periodic=True)

    def factorise(self, influence: np.ndarray) -> None:
        """`influence[end, ghost]` is one number for all lines, or one for each."""
        comm, self._whole = self._comm, influence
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
        from_below, from_above = lower_last + lower[1, 0] * before, upper_first + upper[0, 1] * after
        last = (from_below + lower[1, 1] * from_above) / (1 - lower[1, 1] * upper[0, 0])
        first = from_above + upper[0, 0] * last
        lower_first = lower_first + lower[0, 0] * before + lower[0, 1] * first
        upper_last = upper_last + upper[1, 0] * last + upper[1, 1] * after
        self._inner = np.array([first, last])
        self._found, self._whole = np.split(np.array([lower_first, upper_last]), [4], axis=1)

    def solve(self, ends: np.ndarray, ghosts: np.ndarray) -> None:
        comm, found = self._comm, np.ascontiguousarray(ends)
        if comm.size == 1:
            ghosts[...] = self._round_the_period(found)
            return
        sent = [comm.Isend(found, self._above_block, _UP)]
        if self._halves:
            sent += self._join(found.shape[1:])
        comm.Recv(ghosts, self._above_block, _TO_BLOCK)
        MPI.Request.Waitall(sent)

    def _join(self, lines: tuple[int, ...]) -> list[MPI.Request]:
        """Take the ends that the two halves found, and send them their ghosts."""
        comm, (lower, upper), rows = self._comm, self._halves, np.empty((6, *lines))
        comm.Recv(rows[:2], lower.rank, _UP)
        comm.Recv(rows[2:4], upper.rank, _UP)
        found = _times(self._found, rows[:4])
        if self._above_join is None:
            rows[4:] = self._round_the_period(found) if self._periodic else 0
        else:
            comm.Send(found, self._above_join, _UP)
            comm.Recv(rows[4:], self._above_join, _TO_JOIN)
        rows[1:3], rows[0], rows[3] = _times(self._inner, rows), rows[4], rows[5]
        return [comm.Isend(rows[:2], *lower), comm.Isend(rows[2:4], *upper)]

    def _round_the_period(self, found: np.ndarray) -> np.ndarray:
        """Before is the whole line's last, and after its first."""
        (a, b), (c, d) = self._whole
        return _times(np.array([[d, 1 - b], [1 - c, a]]), found) / ((1 - b) * (1 - c) - a * d)


def _maker(low: int, high: int) -> _Link:
    """Who speaks for a stretch of ranks."""
    return _Link((low + high) // 2, _TO_JOIN) if high - low > 1 else _Link(low, _TO_BLOCK)


def _times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if matrix[0, 0].size > 1:
        return np.einsum("ij...,j...->i...", matrix, rows)
    return (matrix[..., 0, 0] @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])


def ends_of(block: np.ndarray, dimension: int, owned: slice) -> np.ndarray:
    """A view of the first and the last own node of each line."""
    return np.moveaxis(block, dimension, 0)[owned][:: owned.stop - owned.start - 1]
