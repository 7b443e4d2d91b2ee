"""What fits, forecasts and plans ask of a model: the log-density of each count, and paths."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..case.case import Case
from ..diagnostics import Collector, warn
from ..errors import ParbactError, RunError
from ..expressions import symbol
from ..inputs.observed import Observed
from ..observe.model import ObservationModel, models_of
from ..solver import fields
from ..solver.hooks import Hook
from ..solver.pool import Pool
from ..solver.solver import Solver
from .fingerprints import Fingerprints
from .parameters import FreeParameter
from .request import GOAL, Interrupted, Outcome, Perturbation, Prediction, Request

T = TypeVar("T")


class StepLimit(Hook):
    """Ends a trial run whose parameters make it crawl."""

    def __init__(self, solver: Solver, most_steps: float) -> None:
        self._solver = solver
        self._most = most_steps

    def look(self, votes: int) -> None:
        if self._solver.integrator.steps > self._most:
            raise RunError(f"it took over {self._most:,.0f} steps")


class Predictor(ABC):
    """Runs of a case, dealt to the groups of a pool. It is collective to make and to `lead`; the rest is for rank 0."""

    paths_a_run: int
    difference_step: float  # of finite differences, in the search's units
    rough_tolerance: float  # of the steps in a search
    has_sampling_error: bool  # whether a run's log-likelihood depends on its random numbers

    def __init__(self, case: Case, pool: Pool) -> None:
        self.case = case
        self._pool = pool
        self.runs = 0
        self._latest = "", case
        self._with_overrides = functools.lru_cache(4)(self._overridden)

        def read(solver: Solver) -> tuple[dict[str, Observed], dict[str, Any], dict[str, np.ndarray]]:
            for notice in case.notices:
                warn(solver.comm, notice)
            data = solver.open(case).data
            tables = data.observed
            with suppress(ParbactError), Collector(drop=True):  # the runs will speak
                self._compile(solver)
            if solver.comm.rank == 0:
                self.counts = data.counts
                self.fingerprints = Fingerprints(case, data)
            return tables, data.checksums, {name: _people(solver, case, name) for name in tables}

        self.tables, self.checksums, self.people = pool.on_first_group(lambda: pool.bench(case, read, reset=False))

    def lead(self, work: Callable[[], T]) -> T:
        """Do some work on rank 0, while the other ranks make the runs that it asks for."""
        return self._pool.lead(work, self._perform)

    def try_all(self, requests: Sequence[Request], keep: Callable[[int, Outcome], None] | None = None) -> list[Outcome]:
        """A run that fails gives its error. `keep` hears of each as it ends."""
        batches = self._batches(requests)
        outcomes = dict[int, Outcome]()

        def report(batch: int, results: list[Outcome] | ParbactError) -> None:
            for place, number in enumerate(batches[batch]):
                outcomes[number] = results if isinstance(results, ParbactError) else results[place]
                if keep:
                    keep(number, outcomes[number])

        self._pool.share([[requests[number] for number in batch] for batch in batches], report)
        if len(outcomes) < len(requests):
            raise Interrupted
        self.runs += len(requests)
        return [outcomes[number] for number in range(len(requests))]

    def predict(self, requests: Sequence[Request], context: str = "") -> list[Prediction]:
        """Raises the error of the first run that fails, after the `context`."""
        predictions = []
        for outcome in self.try_all(requests):
            if isinstance(outcome, ParbactError):
                raise type(outcome)(f"{context}{outcome}")
            predictions.append(outcome)
        return predictions

    def observation_models(self, request: Request) -> dict[str, ObservationModel]:
        return models_of(self._cases(request)[0], request.tables, request.estimates)

    def loose(self) -> dict[str, Any]:
        """Give the overrides for steps that are good enough to search with, unless the case chooses its own."""
        is_default = self.case.time.tolerance and not self.case.gives("time.tolerance")
        return {"time.tolerance": self.rough_tolerance} if is_default else {}

    def rough(self) -> dict[str, Any]:
        """Give overrides that make runs cheaper still, and that far from the optimum point the same way."""
        return self.loose()

    def _overridden(self, overrides: tuple[tuple[str, Any], ...]) -> Case:
        return self.case.replace(dict(overrides)) if overrides else self.case

    def _cases(self, request: Request) -> tuple[Case, Case | None]:
        """The case that a run starts with, and any other that it has from the as-of time."""
        # A draw meets many plans in a row, and reading a case again costs as much as a short run.
        if (key := repr((request.overrides, request.outlook, request.parameters))) != self._latest[0]:
            case = self._with_overrides(tuple(request.overrides.items())).with_outlook(request.outlook)
            self._latest = key, case.with_parameters(request.parameters)
        case = self._latest[1]
        if request.plan is not None:
            changed = case.with_parameters(request.plan)
        elif request.change is not None:
            changed = case.replace(request.change).with_outlook(request.outlook)
        else:
            return case, None
        return (case, changed) if request.as_of else (changed, None)

    @abstractmethod
    def settings(self, tables: Mapping[str, Observed], estimates: Mapping[str, Any]) -> Iterator[FreeParameter]:
        """Those of the drift and the noise that a fit must search for, beside the parameters under [fit]."""

    @abstractmethod
    def tolerance(self, counts: int) -> float:
        """A gain in the log-likelihood of so many counts that is not worth another round of a search."""

    @abstractmethod
    def information_root(
        self, gradients: np.ndarray, request: Request, base: Prediction, perturbations: Sequence[Perturbation]
    ) -> np.ndarray:
        """R such that RᵀR is the information matrix. The `gradients` are those of each count's log-density.

        `base` is the run of the `request`, and there is a perturbation of it for each free parameter.
        """

    @abstractmethod
    def _compile(self, solver: Solver) -> None:
        """Set up a run, so that the other groups find its code compiled."""

    @abstractmethod
    def _batches(self, requests: Sequence[Request]) -> list[list[int]]:
        """The numbers of the requests that a group takes together."""

    @abstractmethod
    def _perform(self, requests: Sequence[Request]) -> list[Outcome] | None:
        """On a group of ranks. A signal gives None."""


def totals_of_the_goal(solver: Solver) -> np.ndarray:
    """[region, member] for the regions of the first control, and then for the whole domain. Collective."""
    regions = next(iter(solver.case.controls.values())).regions
    return np.vstack([fields.totals(solver, GOAL, regions), fields.totals(solver, GOAL, None)])


def totals_by_region(solver: Solver, name: str) -> np.ndarray:
    """[region, member] of a species or a field, for the regions of the first table. Collective."""
    return fields.totals(solver, name, next(iter(solver.case.observations.values())).regions)


def _people(solver: Solver, case: Case, table: str) -> np.ndarray:
    """In each of a table's columns, if the case has a map of them. Collective."""
    regions = case.observations[table].regions
    site = solver.site
    counts = (name for name, source in case.data.items() if source.counts and not source.varies_in_time)
    name = case.weights[regions] if regions else next(counts, None)
    if not name:
        return np.full(len(site.regional.shares(regions).areas) if regions else 1, np.nan)
    density = site.maps(case, site.grid)[name]
    if regions:
        return site.regional.totals(case, regions, symbol(name))(density[None])[:, 0]
    return np.array([solver.comm.allreduce((site.land.area * density[site.grid.ghosted])[site.grid.owned].sum())])
