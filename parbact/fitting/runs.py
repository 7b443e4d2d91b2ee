"""The many runs of a fit or a forecast, shared among groups of ranks. Rank 0 asks for them, and the rest serve."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..domain.site import Site, open_site
from ..errors import InputError, ParbactError, RunError
from ..inputs.tables.observed import Observed
from ..jit.subnormals import flush_subnormals
from ..model.case import Case
from ..notices import held_back
from ..parallel.runtime import MPI
from ..parallel.together import Guard, together
from ..running import interruptions
from ..running.expectations import Expectations
from ..running.solver import Solver
from ..stepping.adaptive import AdaptiveSteps

T = TypeVar("T")
_SIGNALLED = 2


class Request(NamedTuple):
    overrides: Mapping[str, Any]
    tables: Mapping[str, Observed]  # the run goes as far as their last row
    steps: np.ndarray | None = None  # the ends of adaptive steps to take again
    most_steps: float = np.inf
    may_warn: bool = False
    change: Mapping[str, Any] | None = None  # overrides that come after the others


class Outcome(NamedTuple):
    expected: dict[str, np.ndarray]
    steps: np.ndarray | None
    taken: int  # steps


class Interrupted(Exception):
    """A signal has reached one of the ranks."""


class Runs:
    def __init__(self, case: Case, comm: MPI.Comm, group: MPI.Comm, site: Site, place: tuple[int, int]) -> None:
        self._case, self._comm, self._group, self._site, (self._number, self._groups) = case, comm, group, site, place
        self.tables, self.checksums = site.data.observed, site.data.checksums
        self.count = 0

    def lead(self, work: Callable[[], T]) -> T:
        """Do some work on rank 0, which may call this object, and give every rank its result. Collective."""
        with together(self._comm):
            if self._comm.rank == 0:
                try:
                    result = work()
                finally:
                    self._comm.bcast(None)
            else:
                while (requests := self._comm.bcast(None)) is not None:
                    self._serve(requests)
        return self._comm.bcast(result if self._comm.rank == 0 else None)

    def __call__(self, requests: Sequence[Request]) -> list[Outcome | ParbactError]:
        """A run that fails gives its error."""
        shares = self._serve(self._comm.bcast(requests))
        if any(was_signalled for _, was_signalled in shares):
            raise Interrupted
        self.count += len(requests)
        found = {number: outcome for share, _ in shares for number, outcome in share.items()}
        return [found[number] for number in range(len(requests))]

    def one(self, request: Request) -> Outcome:
        (outcome,) = self([request])
        if isinstance(outcome, ParbactError):
            raise outcome
        return outcome

    def _serve(self, requests: Sequence[Request]) -> list[tuple[dict[int, Any], bool]]:
        share: dict[int, Any] = {}
        for number in range(self._number, len(requests), self._groups):
            with held_back() as messages:
                try:
                    share[number] = self._run(requests[number])
                except ParbactError as error:
                    share[number] = error
                except Interrupted:
                    break
                finally:
                    del messages[: len(messages) * (not requests[number].may_warn)]
        return self._comm.gather((share if self._group.rank == 0 else {}, bool(interruptions.received)))

    def _run(self, request: Request) -> Outcome:
        case = self._case.replace(request.overrides)
        case = case.replace(request.change) if request.change else case
        site = self._site if self._site.serves(case) else None
        with Solver(case, self._group, site=site, counting=True) as solver, flush_subnormals():
            expectations, integrator, most = (
                Expectations(solver, request.tables),
                solver.integrator,
                solver.steps_at_once(),
            )
            if isinstance(integrator, AdaptiveSteps):
                integrator.keep_steps() if request.steps is None else integrator.replay(request.steps)
            expectations.look()
            while expectations.next_time < np.inf:
                if solver.step(expectations.next_time, lambda: _SIGNALLED * bool(interruptions.received), most=most):
                    raise Interrupted
                if integrator.steps > request.most_steps:
                    raise RunError(f"it took over {request.most_steps:,.0f} steps")
                expectations.look()
            solver.statistics()
            expected = expectations.expected()
        if not all(np.isfinite(values).all() for values in expected.values()):
            raise RunError("an expected value is not finite")
        return Outcome(
            expected, integrator.kept_steps() if isinstance(integrator, AdaptiveSteps) else None, integrator.steps
        )


@contextmanager
def open_runs(case: Case, comm: MPI.Comm, ranks_per_run: int) -> Iterator[Runs]:
    """Each group reads the case's files once."""
    if not case.observations:
        raise case.error("observations", "there are none; add a table such as [observations.cases]")
    if not 1 <= ranks_per_run <= comm.size:
        raise InputError(f"the ranks per run must be from 1 to the {comm.size} that there are, not {ranks_per_run}")
    groups = comm.size // ranks_per_run
    number = min(comm.rank // ranks_per_run, groups - 1)
    with interruptions.listening(), ExitStack() as resources:
        group, guard = comm.Split(number), Guard(comm)
        resources.callback(group.Free)
        resources.callback(guard.free)
        # The first group goes first, so that the rest find the kernels compiled, and only it speaks.
        for is_my_turn in (number == 0, number > 0):
            with together(comm), held_back() as messages:
                if is_my_turn:
                    site = resources.enter_context(open_site(case, group))
                    runs = Runs(case, comm, group, site, (number, groups))
                    if number == 0 and groups > 1:
                        kept = len(messages)
                        Solver(case, group, site=site, counting=True).close()
                        del messages[kept:]
                del messages[: len(messages) * (number > 0)]
        with guard:
            yield runs
