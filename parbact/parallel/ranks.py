"""Fitting a job's ranks to a case: how many lie along each axis, which stay idle, and whether memory will do."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from ..case import needs
from ..case.case import Case
from ..case.grid import Axis
from ..diagnostics import notify
from ..errors import InputError
from .runtime import MPI, PETSc
from .together import Guard, together

T = TypeVar("T")

# Some places along an axis, and how much work lies below each.
Profile = tuple[np.ndarray, np.ndarray]

# A derivative wall's row reaches two nodes inward.
MIN_NODES = 3
# More ranks than this are likely to span a network, where splitting a second axis pays by making messages shorter.
_MANY_RANKS = 32


def process_grid(nodes: Sequence[int], ranks: int) -> tuple[int, ...] | None:
    """The ranks along each axis, x first, or None if that many do not fit the grid.

    An axis that is not split needs no exchange, so as few as possible are split. x goes last, because its ghosts
    lie scattered in memory.
    """
    small = [n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0]
    divisors = sorted({*small, *(ranks // n for n in small)})
    options = [[n for n in divisors if n * MIN_NODES <= count] for count in nodes]

    def cost(split: tuple[int, ...]) -> tuple[object, ...]:
        cut_surface = sum(parts / count for parts, count in zip(split, nodes, strict=True) if parts > 1)
        return max(*split, _MANY_RANKS), sum(parts > 1 for parts in split), split[0] > 1, cut_surface, split

    return min((split for split in itertools.product(*options) if math.prod(split) == ranks), key=cost, default=None)


def usable_ranks(nodes: Sequence[int], ranks: int) -> int:
    """The most ranks, of those given, that fit the grid."""
    most = min(ranks, math.prod(count // MIN_NODES for count in nodes))
    return next(count for count in range(most, 0, -1) if process_grid(nodes, count))


def block_bounds(nodes: int, parts: int) -> list[int]:
    """Where each of `parts` nearly equal blocks starts, and where the last one ends."""
    return [nodes * part // parts for part in range(parts + 1)]


def balanced_bounds(axis: Axis, parts: int, profile: Profile) -> list[int]:
    """As `block_bounds`, for blocks of nearly equal work."""
    places, work = profile
    cuts = (np.interp(np.linspace(0, work[-1], parts + 1), work, places) - axis.low) / axis.spacing + 0.5
    least = MIN_NODES * np.arange(parts + 1)
    spare = np.maximum.accumulate(np.clip(np.rint(cuts) - least, 0, axis.nodes - least[-1]))
    return [0, *(least + spare)[1:-1].astype(int).tolist(), axis.nodes]


@contextmanager
def working_ranks(case: Case, comm: MPI.Comm, announce: bool = True) -> Iterator[MPI.Comm | None]:
    """A communicator of as many ranks as the grid can use, rank 0 among them, and None on the rest.

    On leaving, the idle ranks wait for the others and share their error, if they have one.
    """
    case.require_species()
    count = usable_ranks([axis.nodes for axis in case.axes], comm.size)
    if announce and count < comm.size:
        notify(comm, f"this grid can use {count} of the {comm.size} ranks; the others stay idle")
    team = comm.Split(int(comm.rank >= count))
    guard = Guard(team)
    try:
        with together(comm), guard:
            yield team if comm.rank < count else None
    finally:
        guard.free()
        team.Free()


def on_working_ranks(case: Case, comm: MPI.Comm | None, work: Callable[[MPI.Comm], T], announce: bool = True) -> T:
    """Do some work on the ranks that the grid can use, and give every rank of `comm` rank 0's result."""
    comm = MPI.COMM_WORLD if comm is None else comm
    with working_ranks(case, comm, announce) as team:
        result = None if team is None else work(team)
    return comm.bcast(result)


def require_room(case: Case, comm: MPI.Comm) -> None:
    """Refuse a grid that is too large for the hosts' memory or for PETSc's indices."""
    shortage = _shortage(comm, needs.memory_bytes(case), 0)
    with together(comm):
        if shortage and 2 * needs.past_bytes(case) > needs.memory_bytes(case):
            name, lag = max(case.delays.values(), key=lambda delay: delay[1])
            raise case.error(
                f"species.{name}",
                f"its past over the lag of {lag:g} needs {shortage}; use longer steps, fewer cells or more hosts",
            )
        if shortage:
            raise case.error("grid.cells", f"{case.nodes:,} nodes need {shortage}; use fewer cells or more hosts")
        finest = case.nodes * 2 ** len(case.axes) if case.space_order == 6 else case.nodes
        if finest > np.iinfo(PETSc.IntType).max:
            raise case.error("grid.cells", f"{case.nodes:,} nodes need a PETSc built with 64-bit indices")


def require_room_for_members(case: Case, comm: MPI.Comm, members: int, sizes: needs.Sizes | None = None) -> None:
    """Refuse more members than the hosts' memory holds.

    With `sizes` they are a filter's. Otherwise each may come to have a case of its own.
    """
    require_room(case, comm)
    shared = sum(needs.shared_memory(case, sizes or needs.Sizes(), members).values())
    per_rank = members * needs.CASE_BYTES if sizes is None else sum(needs.rank_memory(case, sizes).values())
    shortage = _shortage(comm, shared, per_rank)
    with together(comm):
        if shortage:
            cause = f"{members:,} members of {case.nodes:,} nodes need {shortage}; use fewer members or fewer cells"
            raise InputError(cause) if sizes is None else case.error("ensemble.members", cause)


def _shortage(comm: MPI.Comm, shared: int, per_rank: int) -> str | None:
    """The shortage in words, if this host lacks the memory for its part of `shared` and for its ranks' `per_rank`."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    need = host.size * (shared / comm.size + per_rank)
    have = needs.host_memory()
    host.Free()
    if need <= have:
        return None
    return f"about {needs.size_text(need)} of memory on a host that has {needs.size_text(have)}"
