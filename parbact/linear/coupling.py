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

    def factorise(self, influence: np.ndarray) -> None:
        """`influence[end, ghost]` is one number for all lines, or one for each."""
        comm, self._own = self._comm, influence
        sent = [comm.isend(influence, self._above_block, _UP)]
        if self._halves:
            lower, upper = self._lower, self._upper = [comm.recv(source=half.rank, tag=_UP) for half in self._halves]
            self._gain = 1 / (1 - lower[1, 1] * upper[0, 0])
            # How the lower half's last and the upper half's first answer before and after.
            self._inner = inner = self._gain * np.array(
                [[lower[1, 0], lower[1, 1] * upper[0, 1]], [upper[0, 0] * lower[1, 0], upper[0, 1]]]
            )
            self._whole = np.array([lower[0, 1] * inner[1], upper[1, 0] * inner[0]])
            self._whole[0, 0] += lower[0, 0]
            self._whole[1, 1] += upper[1, 1]
            if self._above_join is not None:
                sent.append(comm.isend(self._whole, self._above_join, _UP))
        MPI.Request.waitall(sent)

    def solve(self, ends: np.ndarray) -> np.ndarray:
        """From the pair of faces that were found, what must be added to them."""
        comm, found, ghosts = self._comm, np.ascontiguousarray(ends), np.empty(ends.shape)
        sent = [comm.Isend(found, self._above_block, _UP)]
        if self._halves:
            halves = np.empty((2, *found.shape))
            for half, link in zip(halves, self._halves, strict=True):
                comm.Recv(half, link.rank, _UP)
            below, above = self._join(*halves)
            sent += [comm.Isend(pair, *link) for pair, link in zip((below, above), self._halves, strict=True)]
        comm.Recv(ghosts, self._above_block, _TO_BLOCK)
        MPI.Request.Waitall(sent)
        return _times(self._own, ghosts)

    def _join(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ghosts of the two halves, from the ends that they found."""
        last = self._gain * (lower[1] + self._lower[1, 1] * upper[0])
        first = upper[0] + self._upper[0, 0] * last
        found = np.array([lower[0] + self._lower[0, 1] * first, upper[1] + self._upper[1, 0] * last])
        outer = np.zeros(found.shape)
        if self._above_join is not None:
            self._comm.Send(found, self._above_join, _UP)
            self._comm.Recv(outer, self._above_join, _TO_JOIN)
        elif self._periodic:  # before is the whole line's last, and after its first
            (a, b), (c, d) = self._whole
            outer = _times(np.array([[d, 1 - b], [1 - c, a]]), found) / ((1 - b) * (1 - c) - a * d)
        more = _times(self._inner, outer)
        return np.array([outer[0], first + more[1]]), np.array([last + more[0], outer[1]])


def _maker(low: int, high: int) -> _Link:
    """Who speaks for a stretch of ranks."""
    return _Link((low + high) // 2, _TO_JOIN) if high - low > 1 else _Link(low, _TO_BLOCK)


def _times(matrix: np.ndarray, pair: np.ndarray) -> np.ndarray:
    return matrix[:, 0] * pair[0] + matrix[:, 1] * pair[1]
