"""The many runs of a fit or a forecast, and what each expects of the observations."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import ParbactError, RunError
from ..inputs.fingerprints import Fingerprints
from ..inputs.tables.observed import Observed
from ..model import members
from ..model.case import Case, Outlook
from ..notices import held_back, warn
from ..running import fields
from ..running.expectations import Expectations
from ..running.hooks import Hook
from ..running.pool import Pool
from ..running.solver import Solver
from ..stepping.adaptive import AdaptiveSteps
from .filtering import Passes

T = TypeVar("T")


class Request(NamedTuple):
    overrides: Mapping[str, Any]
    tables: Mapping[str, Observed]  # the run goes as far as their last row
    steps: np.ndarray | None = None  # the ends of adaptive steps to take again
    most_steps: float = np.inf
    may_warn: bool = False
    change: Mapping[str, Any] | None = None  # overrides that come after the others; with drift, at the as-of time
    outlook: Outlook | None = None
    stream: int = 0  # of the drift's shocks after the as-of time
    total_of: str | None = None  # a species. The run then goes to the case's end, and gives its total there


class Outcome(NamedTuple):
    expected: dict[str, np.ndarray]  # [row, column]; with drift, the member comes first
    steps: np.ndarray | None
    taken: int  # steps
    judged: Mapping[str, np.ndarray] = {}  # by a filter
    totals: np.ndarray | None = None  # of each member


Report = Callable[[int, Outcome | ParbactError], None]


class Interrupted(Exception):
    """A signal has reached one of the ranks."""


class _Patience(Hook):
    def __init__(self, solver: Solver, most: float) -> None:
        self._solver, self._most = solver, most

    def look(self, votes: int) -> None:
        if self._solver.integrator.steps > self._most:
            raise RunError(f"it took over {self._most:,.0f} steps")


def require_counts(case: Case) -> None:
    if not case.observations:
        raise case.error("observations", "there are none; add a table such as [observations.cases]")


class Runs:
    """Collective to make and to `lead`. The rest is for rank 0."""

    def __init__(self, case: Case, pool: Pool) -> None:
        self._case, self._pool, self.count = case, pool, 0
        self._passes: Passes | None = None

        def read(solver: Solver) -> tuple[dict[str, Observed], dict[str, Any]]:
            for notice in case._notices:
                warn(solver.comm, notice)
            data = solver.open(case).data
            with suppress(ParbactError), held_back(dropped=True):  # this only compiles. The runs will speak
                self._passes_on(solver, case) if case.drift else solver.reset(case)
            tables = data.observed
            if solver.comm.rank == 0:
                self.counts, self.fingerprints = data.counts, Fingerprints(case, data)
            return tables, data.checksums

        self.tables, self.checksums = pool.on_first_group(lambda: pool.bench(case, read, reset=False))

    def lead(self, work: Callable[[], T]) -> T:
        return self._pool.lead(work, self._perform)

    def __call__(self, requests: Sequence[Request], keep: Report | None = None) -> list[Outcome | ParbactError]:
        """They may differ only in their overrides and outlooks, unless there is drift.

        One that fails gives its error. `keep` hears of each as it ends.
        """
        found: dict[int, Outcome | ParbactError] = {}
        # Members share their steps, so the ranks may have a say in the batches only where those are given.
        is_given = bool(requests) and requests[0].steps is not None
        size = math.ceil(len(requests) / (self._pool.groups if is_given else 1))
        size = 1 if self._case.drift else min(size, members.width_for(self._case, size)) or 1
        batches: list[list[int]] = []
        for _, group in itertools.groupby(range(len(requests)), lambda n: requests[n].outlook):
            alike = list(group)
            batches += [alike[start : start + size] for start in range(0, len(alike), size)]

        def report(batch: int, outcomes: list[Outcome | ParbactError]) -> None:
            for number, outcome in zip(batches[batch], outcomes, strict=True):
                found[number] = outcome
                if keep:
                    keep(number, outcome)

        self._pool.share([[requests[n] for n in batch] for batch in batches], report)
        if len(found) < len(requests):
            raise Interrupted
        self.count += len(requests)
        return [found[number] for number in range(len(requests))]

    def one(self, request: Request) -> Outcome:
        (outcome,) = self([request])
        if isinstance(outcome, ParbactError):
            raise outcome
        return outcome

    def _perform(self, requests: Sequence[Request]) -> list[Outcome | ParbactError] | None:
        """Side by side if they can be. If not, or if one fails, in halves. A signal gives None."""
        width = members.width_for(self._case, len(requests))
        try:
            with held_back(dropped=not requests[0].may_warn):
                if self._case.drift:
                    case = self._case.replace(requests[0].overrides).with_outlook(requests[0].outlook)
                    return self._pool.bench(case, lambda solver: self._filter(solver, case, *requests), reset=False)
                cases = [self._case_for(request) for request in requests]
                if len(members.batches(cases, width)) == 1:
                    case = members.side_by_side(cases, width)
                    outcomes = self._pool.bench(case, lambda solver: self._run(solver, requests[0]))
                    return [*outcomes[: len(requests)]] if outcomes else None
        except ParbactError as error:
            if len(requests) == 1:
                return [error]
        first = self._perform(requests[: len(requests) // 2])
        second = first and self._perform(requests[len(requests) // 2 :])
        return first and second and first + second

    def _case_for(self, request: Request) -> Case:
        case = self._case.replace(request.overrides)
        return (case.replace(request.change) if request.change else case).with_outlook(request.outlook)

    def _passes_on(self, solver: Solver, case: Case) -> Passes:
        if not (self._passes and self._passes.serves(solver, case)):
            if self._passes:
                self._passes.members.close()
            self._passes = None
            self._passes = Passes(solver, case)
            self._pool.bench.push(self._passes.members)
        return self._passes

    def _filter(self, solver: Solver, case: Case, request: Request) -> list[Outcome | ParbactError] | None:
        passes, changed = self._passes_on(solver, case), None
        passes.members.hooks = [_Patience(passes.members.ensemble.solver, request.most_steps)]
        if request.change is not None:
            changed = case.replace(request.change).with_outlook(request.outlook)
        end = case.time.end if request.total_of else max(one.times.max(initial=0) for one in request.tables.values())
        if not (
            found := passes(case, request.tables, end, changed, request.stream, [self._pool], repr(request.overrides))
        ):
            return None
        expected = {
            name: np.reshape(rows, (-1, len(request.tables[name].columns), case.ensemble[0])).transpose(2, 0, 1)
            for name, rows in found.expected.items()
        }
        ensemble, totals = passes.members.ensemble, None
        if species := request.total_of:
            parts = ensemble.read(lambda one, _: fields.totals(one, species, None)[0])
            totals = np.concatenate([values[: len(some)] for some, values in parts])
        return [Outcome(expected, None, ensemble.steps, {name: found.judged(name) for name in expected}, totals)]

    def _run(self, solver: Solver, request: Request) -> list[Outcome] | None:
        expectations, integrator = Expectations(solver, request.tables), solver.integrator
        steps: list[np.ndarray] = []
        if isinstance(integrator, AdaptiveSteps):
            integrator.taken = steps
            if request.steps is not None:
                integrator.replay(request.steps)
        if solver.run(
            solver.case.time.end if request.total_of else expectations.end,
            expectations,
            self._pool,
            _Patience(solver, request.most_steps),
        ):
            return None
        solver.statistics()
        expected, taken = expectations.by_member(), np.concatenate(steps) if steps else None
        if not all(np.isfinite(values).all() for values in expected.values()):
            raise RunError("an expected value is not finite")
        totals = fields.totals(solver, request.total_of, None).T if request.total_of else [None] * solver.grid.width
        return [
            Outcome(
                {name: values[..., lane].copy() for name, values in expected.items()},
                taken,
                integrator.steps,
                {},
                totals[lane],
            )
            for lane in range(solver.grid.width)
        ]
