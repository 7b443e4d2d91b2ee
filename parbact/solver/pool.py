"""Many runs of cases that differ little, shared among groups of ranks. Each group keeps one solver."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

from ..case.case import Case
from ..errors import InputError, ParbactError
from ..parallel.ranks import usable_ranks
from ..parallel.runtime import MPI
from ..parallel.together import Guard, together
from .hooks import Signals, is_signalled, listening
from .solver import Solver

T = TypeVar("T")


class SolverCache(ExitStack):
    """One solver for case after case, on as many of the ranks as each one's grid can use. Collective."""

    def __init__(self, comm: MPI.Comm, counting: bool = False) -> None:
        super().__init__()
        self._comm = comm
        self._counting = counting
        self._ranks = 0

    def __call__(self, case: Case, work: Callable[[Solver], T], reset: bool = True) -> T:
        """Every rank gets rank 0's result. Members side by side have a solver of their own, which keeps its plan."""
        case.require_species()
        comm = self._comm
        result = None
        if (ranks := usable_ranks([axis.nodes for axis in case.axes], comm.size)) != self._ranks:
            self.close()
            self._ranks = ranks
            team = comm.Split(int(comm.rank >= ranks))
            self.callback(team.Free)
            self._solvers = {0: Solver(None, team, counting=self._counting)}
            self.callback(self._solvers[0].close)
        if (width := len(case.context.members)) not in self._solvers:
            self._solvers[width] = self._solvers[0].sibling()
            self.callback(self._solvers[width].close)
        with together(comm), (solver := self._solvers[width]).guard:
            if comm.rank < ranks:
                if reset:
                    solver.reset(case)
                result = work(solver)
        return comm.bcast(result)


class Pool(Signals, ExitStack):
    """Rank 0 hands out requests as the groups become free. It works too, so every run must have the pool as a hook."""

    def __init__(self, comm: MPI.Comm, ranks_per_run: int, counting: bool = False) -> None:
        super().__init__()
        if not 1 <= ranks_per_run <= comm.size:
            raise InputError(f"the ranks per run must be from 1 to the {comm.size} that there are, not {ranks_per_run}")
        self.comm = comm
        self.groups = comm.size // ranks_per_run
        self._busy = 0
        self.enter_context(listening())
        # Spare ranks join the last group.
        self._number = min(comm.rank // ranks_per_run, self.groups - 1)
        self._group = comm.Split(self._number)
        self._mail = comm.Dup()
        self._guard = Guard(comm)
        for release in (self._group.Free, self._mail.Free, self._guard.free):
            self.callback(release)
        self.bench = self.enter_context(SolverCache(self._group, counting))

    def on_first_group(self, work: Callable[[], T]) -> T:
        """Do some work on the first group while the others sleep, so that they find the code compiled. Collective."""
        with together(self.comm):
            result = work() if self._number == 0 else None
        return self.comm.bcast(result)

    def lead(self, work: Callable[[], T], perform: Callable[[Any], Any]) -> T:
        """Do some work on rank 0, which may call `share`, and give every rank its result. Collective.

        A group calls `perform` with each of its requests.
        """
        self._perform = perform
        result = None
        with together(self.comm):
            if self.comm.rank == 0:
                try:
                    result = work()
                finally:
                    self.comm.bcast(False)
            else:
                while self.comm.bcast(None):
                    self._work()
        return self.comm.bcast(result)

    def share(self, requests: Iterable[Any], report: Callable[[int, Any], None]) -> None:
        """`report` gets each request's place and its result, or its error. After a signal, some may have neither."""
        self._waiting: Iterator[tuple[int, Any]] = enumerate(requests)
        self._report = report
        self._busy = self.groups - 1
        self._failure: Exception | None = None
        self.comm.bcast(True)
        self._work()
        if self._failure:
            raise self._failure

    def vote(self) -> int:
        """Rank 0 answers the other groups between the steps of its own runs."""
        status = MPI.Status()
        while self._busy and self._mail.Iprobe(MPI.ANY_SOURCE, status=status):
            task = self._exchange(*self._mail.recv(source=status.source))
            self._mail.send(task, dest=status.source)
            if task is None:
                self._busy -= 1
        return super().vote()

    def _exchange(self, finished: tuple[int, Any] | None, stop: bool) -> tuple[int, Any] | None:
        try:
            if finished:
                self._report(*finished)
        except Exception as error:  # it must wait until the other groups have been sent home
            self._failure = self._failure or error
        if stop or self._failure:
            self._waiting = iter(())
        return next(self._waiting, None)

    def _work(self) -> None:
        group = self._group
        finished = None
        with self._guard:
            while True:
                stop = group.allreduce(is_signalled(), MPI.LOR)
                task = None
                if self.comm.rank == 0:
                    task = self._exchange(finished, stop)
                    self.vote()
                elif group.rank == 0:
                    task = self._mail.sendrecv((finished, stop), dest=0, source=0)
                if (task := group.bcast(task)) is None:
                    break
                try:
                    result = self._perform(task[1])
                except ParbactError as error:
                    result = error
                finished = None if result is None else (task[0], result)
            while self._busy:
                time.sleep(2e-4)
                self.vote()
