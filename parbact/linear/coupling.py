"""The exact solve for the ends of the blocks that share a line, up and down a binary tree of their ranks.

Each block has been solved with zero on its two ghosts. Its true ends are then

    (first, last) = found + influence · (before, after),

where before and after are the true values on the ghosts. Two neighbouring stretches of blocks join into one that has
the same form. Each join is made by the first rank of its upper half, so no rank makes two, and none sends more than
four messages, however many ranks there are.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.program import Call
from ..parallel.events import EXCHANGE, logged
from ..parallel.runtime import MPI

_UP, _TO_JOIN, _TO_BLOCK = range(3)  # the messages' tags


class _Link(NamedTuple):
    rank: int
    tag: int  # of the message down to it


class Cut(Protocol):
    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        """Mend a block that was solved with zero on its ghosts, given their true values."""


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

    def calls(self, factors: "Cut", block: np.ndarray, dimension: int, owned: slice) -> list[Call]:
        """Find the ghosts from a block's ends, and let the factors take them in."""
        ends = np.moveaxis(block, dimension, 0)[owned][:: owned.stop - owned.start - 1]
        ghosts = np.zeros(ends.shape)
        return [logged(EXCHANGE, partial(self.solve, ends, ghosts)), *factors.take_in(block, ghosts)]

    def solve(self, ends: np.ndarray, ghosts: np.ndarray) -> None:
        comm, found = self._comm, np.ascontiguousarray(ends)
        if comm.size == 1:
            ghosts[...] = self._round_the_period(found)
            return
        sent = [comm.Isend(found, self._above_block, _UP)]
        if self._halves:
            halves = np.empty((2, *found.shape))
            for half, link in zip(halves, self._halves, strict=True):
                comm.Recv(half, link.rank, _UP)
            below, above = self._join(*halves)
            sent += [comm.Isend(pair, *link) for pair, link in zip((below, above), self._halves, strict=True)]
        comm.Recv(ghosts, self._above_block, _TO_BLOCK)
        MPI.Request.Waitall(sent)

    def _join(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ghosts of the two halves, from the ends that they found."""
        last = self._gain * (lower[1] + self._lower[1, 1] * upper[0])
        first = upper[0] + self._upper[0, 0] * last
        found = np.array([lower[0] + self._lower[0, 1] * first, upper[1] + self._upper[1, 0] * last])
        outer = np.zeros(found.shape)
        if self._above_join is not None:
            self._comm.Send(found, self._above_join, _UP)
            self._comm.Recv(outer, self._above_join, _TO_JOIN)
        elif self._periodic:
            outer = self._round_the_period(found)
        more = _times(self._inner, outer)
        return np.array([outer[0], first + more[1]]), np.array([last + more[0], outer[1]])

    def _round_the_period(self, found: np.ndarray) -> np.ndarray:
        """Before is the whole line's last, and after its first."""
        (a, b), (c, d) = self._whole
        return _times(np.array([[d, 1 - b], [1 - c, a]]), found) / ((1 - b) * (1 - c) - a * d)


def _maker(low: int, high: int) -> _Link:
    """Who speaks for a stretch of ranks."""
    return _Link((low + high) // 2, _TO_JOIN) if high - low > 1 else _Link(low, _TO_BLOCK)


def _times(matrix: np.ndarray, pair: np.ndarray) -> np.ndarray:
    return matrix[:, 0] * pair[0] + matrix[:, 1] * pair[1]
