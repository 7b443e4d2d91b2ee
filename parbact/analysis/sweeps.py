"""One run for each combination of some parameters' values, shared among groups of ranks."""

import itertools
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, cast

from ..errors import InputError, ParbactError, Stopped
from ..model.case import Case
from ..parallel.ranks import on_working_ranks
from ..parallel.runtime import MPI
from ..parallel.together import Guard, on_root, together
from ..running import interruptions
from ..running.progress import Progress
from ..running.runner import claimed
from ..running.solver import Solver
from .ledger import Ledger, run_path
from .outcome import FAILED
from .trial import CheckpointError, Trial

MOST_RUNS = 10**6
_Run = dict[str, Any]
_Report = tuple[int, _Run] | None


class _Desk:
    """On rank 0: hands out the runs and files their rows. It answers between the steps of rank 0's own runs."""

    def __init__(self, comm: MPI.Comm, ledger: Ledger, total: int, groups: int, progress: Progress | None) -> None:
        self._comm, self._ledger, self._total, self._progress = comm, ledger, total, progress
        self._waiting: Iterator[int] = (number for number in range(total) if number not in ledger.runs)
        self.other_groups = groups - 1

    def exchange(self, report: _Report, stop: bool) -> int | None:
        """Take a finished run, and give the number of the next."""
        if report:
            self._ledger.add(*report)
            if self._progress:
                self._progress(len(self._ledger.runs), self._total)
        if stop:
            self._waiting = iter(())
        return next(self._waiting, None)

    def serve(self) -> None:
        status = MPI.Status()
        while self.other_groups and self._comm.Iprobe(MPI.ANY_SOURCE, status=status):
            number = self.exchange(*self._comm.recv(source=status.source))
            self._comm.send(number, dest=status.source)
            self.other_groups -= number is None


def sweep(
    case: Case,
    vary: Mapping[str, Sequence[Any]],
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a case to its end for every combination of the values in `vary`, and write a CSV row for each.

    With no `output` the table is CASE-sweep.csv. A table that this same sweep began is continued, and its unfinished
    runs go on from their checkpoints.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    combinations = _combinations(vary)
    if not 1 <= ranks_per_run <= comm.size:
        raise InputError(f"the ranks per run must be from 1 to the {comm.size} that there are, not {ranks_per_run}")
    first = on_root(comm, lambda: _first_valid(case, combinations))
    groups = comm.size // ranks_per_run

    with interruptions.listening(), ExitStack() as resources:
        with together(comm):
            ledger = Ledger(case, combinations) if comm.rank == 0 else None
        # Spare ranks join the last group.
        group, mail, guard = comm.Split(min(comm.rank // ranks_per_run, groups - 1)), comm.Dup(), Guard(comm)
        for release in (group.Free, mail.Free, guard.free):
            resources.callback(release)
        with together(comm):
            if comm.rank < ranks_per_run or groups == 1:
                _compile(first, group)
        path = resources.enter_context(claimed(comm, lambda: cast(Ledger, ledger).claim(output, overwrite)))
        desk = _Desk(mail, ledger, len(combinations), groups, progress) if ledger else None
        identity = comm.bcast(ledger and ledger.identity)

        def run(number: int) -> _Run | None:
            return _run(case, combinations[number], group, desk, run_path(path, number), f"{identity}/{number}")

        with guard:
            failure = _work(run, group, mail, desk)
        with together(comm):
            if ledger:
                ledger.rewrite()
                if len(ledger.runs) == len(combinations):
                    ledger.discard_checkpoints()
            if failure:
                raise failure
        answer = comm.bcast(ledger and {"output": str(path), "runs": [ledger.runs[n] for n in sorted(ledger.runs)]})
    if len(answer["runs"]) < len(combinations):
        done = f"{len(answer['runs'])} of {len(combinations)} runs"
        raise Stopped(f"stopped on a signal with {done} in {path}. The same command goes on from there", answer)
    return answer


def _combinations(vary: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    lists = [[value.item() if hasattr(value, "item") else value for value in values] for values in vary.values()]
    if not lists or not 0 < math.prod(map(len, lists)) <= MOST_RUNS:
        raise InputError(f"a sweep needs from 1 to {MOST_RUNS:,} combinations of values")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _first_valid(case: Case, combinations: Sequence[Mapping[str, Any]]) -> Case:
    """A bad value fails only its own runs, but a bad name would fail them all."""
    for parameters in (*combinations[:: max(1, len(combinations) // 100)], combinations[-1]):
        with suppress(InputError):
            return case.replace(parameters)
    return case.replace(combinations[0])


def _compile(case: Case, group: MPI.Comm) -> None:
    """So that the other groups find the code in the cache. Should this run fail, its row will say why."""
    with suppress(ParbactError):
        on_working_ranks(case, group, lambda team: Solver(case, team).close(), announce=False)


def _work(
    run: Callable[[int], _Run | None], group: MPI.Comm, mail: MPI.Comm, desk: _Desk | None
) -> ParbactError | None:
    """Take runs until there are none left. Gives the error that ended this group's work early, if one did."""
    report: _Report = None
    failure = None
    while True:
        stop, number = group.allreduce(bool(interruptions.received or failure), MPI.LOR), None
        if desk:
            number = desk.exchange(report, stop)
        elif group.rank == 0:
            number = mail.sendrecv((report, stop), dest=0, source=0)
        if (number := group.bcast(number)) is None:
            break
        try:
            row = run(number)
        except CheckpointError as error:
            row, failure = None, error.cause
        report = None if row is None else (number, row)
    while desk and desk.other_groups:
        desk.serve()
        time.sleep(0.002)
    return failure


def _run(
    base: Case, parameters: Mapping[str, Any], group: MPI.Comm, desk: _Desk | None, path: Path, identity: str
) -> _Run | None:
    """A run's row, or None if it was interrupted."""

    def wants_stop() -> bool:
        if desk:
            desk.serve()
        return bool(interruptions.received)

    def work(team: MPI.Comm) -> _Run | None:
        with Solver(case, team) as solver:
            return Trial(solver, path, identity).finish(wants_stop)

    try:
        case = base.replace(parameters)
        found = on_working_ranks(case, group, work, announce=False)
    except CheckpointError:
        raise
    except ParbactError as error:
        found = {"outcome": FAILED, "species": {}, "error": str(error).split("\n")[0]}
    return found and {"parameters": dict(parameters), **found}
