"""The many runs of a fit or a forecast, and what each expects of the observations."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import ParbactError, RunError
from ..inputs.fingerprints import Fingerprints
from ..inputs.tables.observed import Observed
from ..model.case import Case
from ..notices import held_back, warn
from ..running.expectations import Expectations
from ..running.hooks import Hook
from ..running.pool import Pool
from ..running.solver import Solver
from ..stepping.adaptive import AdaptiveSteps

T = TypeVar("T")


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


Report = Callable[[int, Outcome | ParbactError], None]


class Interrupted(Exception):
    """A signal has reached one of the ranks."""


class _Patience(Hook):
    def __init__(self, solver: Solver, most: float) -> None:
        self._integrator, self._most = solver.integrator, most

    def look(self, votes: int) -> None:
        if self._integrator.steps > self._most:
            raise RunError(f"it took over {self._most:,.0f} steps")


class Runs:
    """Collective to make and to `lead`. The rest is for rank 0."""

    def __init__(self, case: Case, pool: Pool) -> None:
        if not case.observations:
            raise case.error("observations", "there are none; add a table such as [observations.cases]")
        self._case, self._pool, self.count = case, pool, 0

        def read(solver: Solver) -> tuple[dict[str, Observed], dict[str, Any], Fingerprints]:
            for notice in case._notices:
                warn(solver.comm, notice)
            data = solver.open(case).data
            with suppress(ParbactError), held_back(dropped=True):  # this only compiles. The runs will speak
                solver.reset(case)
            return data.observed, data.checksums, Fingerprints(case, data)

        self.tables, self.checksums, self.fingerprints = pool.on_first_group(
            lambda: pool.bench(case, read, reset=False)
        )

    def lead(self, work: Callable[[], T]) -> T:
        return self._pool.lead(work, self._perform)

    def __call__(self, requests: Sequence[Request], keep: Report | None = None) -> list[Outcome | ParbactError]:
        """A run that fails gives its error. `keep` hears of each as it ends."""
        found: dict[int, Outcome | ParbactError] = {}

        def report(number: int, outcome: Outcome | ParbactError) -> None:
            found[number] = outcome
            if keep:
                keep(number, outcome)

        self._pool.share(requests, report)
        if len(found) < len(requests):
            raise Interrupted
        self.count += len(requests)
        return [found[number] for number in range(len(requests))]

    def one(self, request: Request) -> Outcome:
        (outcome,) = self([request])
        if isinstance(outcome, ParbactError):
            raise outcome
        return outcome

    def _perform(self, request: Request) -> Outcome | None:
        with held_back(dropped=not request.may_warn):
            case = self._case.replace(request.overrides)
            case = case.replace(request.change) if request.change else case
            return self._pool.bench(case, lambda solver: self._run(solver, request))

    def _run(self, solver: Solver, request: Request) -> Outcome | None:
        expectations, integrator = Expectations(solver, request.tables), solver.integrator
        steps: list[np.ndarray] = []
        if isinstance(integrator, AdaptiveSteps):
            integrator.taken = steps
            if request.steps is not None:
                integrator.replay(request.steps)
        if solver.run(expectations.end, expectations, self._pool, _Patience(solver, request.most_steps)):
            return None
        solver.statistics()
        expected = expectations.expected()
        if not all(np.isfinite(values).all() for values in expected.values()):
            raise RunError("an expected value is not finite")
        return Outcome(expected, np.concatenate(steps) if steps else None, integrator.steps)
