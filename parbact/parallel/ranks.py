"""Fitting a job's ranks to a case."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from ..model import needs
from ..model.case import Case
from ..notices import notify
from .partition import usable_ranks
from .runtime import MPI, PETSc
from .together import Guard, together

T = TypeVar("T")


@contextmanager
def working_ranks(case: Case, comm: MPI.Comm, announce: bool = True) -> Iterator[MPI.Comm | None]:
    """A communicator of as many ranks as the grid can use, rank 0 among them, and None on the rest.

    On leaving, the idle ranks wait for the others and share their error, if they have one.
    """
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


def require_room(case: Case, comm: MPI.Comm, members: int = 0) -> None:
    """Refuse a grid that is too large for the hosts' memory or for PETSc's indices."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    # A member's state is held twice while it changes.
    need = (
        (needs.memory_bytes(case) + members * (2 * needs.checkpoint_bytes(case) + needs.past_bytes(case)))
        * host.size
        / comm.size
    )
    have = needs.host_memory()
    host.Free()
    with together(comm):
        if need > have and 2 * needs.past_bytes(case) > needs.memory_bytes(case):
            name, lag = max(case.delays.values(), key=lambda delay: delay[1])
            raise case.error(
                f"species.{name}",
                f"its past over the lag of {lag:g} needs about {needs.size_text(need)} of memory on a host that has"
                f" {needs.size_text(have)}; use longer steps, fewer cells or more hosts",
            )
        if need > have:
            raise case.error(
                "grid.cells",
                f"{f'{members:,} members of ' * bool(members)}{case.nodes:,} nodes need about {needs.size_text(need)}"
                f" of memory on a host that has {needs.size_text(have)}; use fewer cells or more hosts",
            )
        if case.nodes * math.prod(2 for _ in case.axes if case.space_order == 6) > np.iinfo(PETSc.IntType).max:
            raise case.error("grid.cells", f"{case.nodes:,} nodes need a PETSc built with 64-bit indices")
