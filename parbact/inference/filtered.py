"""The predictor of a case with drift: one run is a pass of the filter, and each of its members is a path."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..case.calendar import DAYS_A_YEAR, just_after, just_before
from ..case.case import Case
from ..case.members import filled, width_for
from ..diagnostics import Collector
from ..errors import Stopped
from ..inputs.observed import Observed
from ..observe.model import USUAL_BURSTS, models_of
from ..solver.pool import Pool
from ..solver.solver import Solver, State
from .drift import drifts_of
from .filter import Filter
from .members import Factors, Members
from .parameters import FreeParameter
from .predictor import Predictor, StepLimit, totals_by_region, totals_of_the_goal
from .request import Outcome, Perturbation, Prediction, Request

_ROUGH_NODES = 200
_MOST_BOOKMARKS = 64
# Members of each draw that try a plan. Draws differ by far more than their members do, so runs are better spent there.
_PLANNING_MEMBERS = 8
# Each setting's range, and the median and the deviation of its prior's logarithm. With no prior, a short outbreak
# drives them to their bounds.
_SETTINGS = {
    "size": (0.01, 3.0, (0.5, 0.5)),
    "shared": (0.01, 1.0, (0.3, 1.0)),
    "tails": (3.0, 200.0, (5.0, 0.5)),
    "burst": (0.003, 3.0, (0.15, 1.0)),
    "sparse": (0.01, 1.25, (1.0, 1.0)),  # larger bursts would stand in, week after week, for a lasting change
    "negative-binomial": (0.1, 1e4, (50.0, 1.5)),
    "lognormal": (1e-4, 10.0, None),
}
_LIKELY_MEMORY = 120  # days


class _Bookmark(NamedTuple):
    past: bytes  # a digest of all that it has read
    filter: Filter


class _Future(NamedTuple):
    """A draw's members at the as-of time, and its factors up to each later stop."""

    state: list[State]
    periods: list[tuple[float, Factors]]


class FilteredPredictor(Predictor):
    """Passes that share their past, as those of a backtest do, go on from a bookmark."""

    difference_step = 0.02  # far above what the error of the steps does to a count's probability
    rough_tolerance = 3e-2  # each count corrects the members, so errors do not add up
    has_sampling_error = True

    def __init__(self, case: Case, pool: Pool) -> None:
        self.paths_a_run = case.ensemble.members
        self._planning_members = min(_PLANNING_MEMBERS, self.paths_a_run)
        # As many as the widest vectors hold.
        self._plans_at_once = max(1, width_for(case, self.paths_a_run) // _PLANNING_MEMBERS)
        self._held: dict[tuple[Solver, int], Members] = {}
        self._bookmarks: dict[str, _Bookmark] = {}
        self._futures: dict[str, _Future] = {}
        super().__init__(case, pool)

    def settings(self, tables: Mapping[str, Observed], estimates: Mapping[str, Any]) -> Iterator[FreeParameter]:
        case = self.case
        period = min(table.period for table in tables.values())
        year = case.time.year or (52 * period if case.calendar.origin is None else DAYS_A_YEAR)
        limits = _SETTINGS | {"memory": (period / 2, 1000 * period, (_LIKELY_MEMORY / DAYS_A_YEAR * year, 1.0))}
        for name, drift in drifts_of(case, tables, estimates).items():
            for key, value in drift._asdict().items():
                if getattr(case.drift[name], key) is None and (case.drift[name].regions or key != "shared"):
                    yield FreeParameter.setting(f"drift.{name}.{key}", ("drift", name, key), value, *limits[key])
        for name, model in models_of(case, tables, estimates).items():
            source = model.source
            for key in USUAL_BURSTS:
                if getattr(source, key) is None and (model.noise.is_discrete or key != "sparse"):
                    yield FreeParameter.setting(
                        f"{name}.{key}", ("noise", name, key), getattr(model, key), *limits[key]
                    )
            size = float(abs(model.counted).max(initial=0)) or 1.0
            ends = limits.get(source.noise, (1e-6 * size, 10 * size, None))
            labels = [f".{column}" for column in model.table.columns] if source.dispersion else [""]
            for place, label in enumerate(labels if model.has_open_dispersion else ()):
                path = "noise", name, "dispersion", place
                yield FreeParameter.setting(f"{name}.dispersion{label}", path, model.dispersion[place], *ends)

    def rough(self) -> dict[str, Any]:
        """A fine grid is coarsened too."""
        case = self.case
        overrides = self.loose()
        if case.nodes < 4 * _ROUGH_NODES:
            return overrides
        share = (_ROUGH_NODES / case.nodes) ** (1 / len(case.axes))
        if case.crs:
            overrides["grid.crs"] = case.crs
        if case.pinned() is not case:
            overrides |= {f"grid.{axis.name}": (axis.low, axis.high) for axis in case.axes}
        return overrides | {"grid.cells": tuple(max(4, math.floor(share * count)) for count in case.cells)}

    def tolerance(self, counts: int) -> float:
        return max(1e-3 * counts, 0.2)  # another seed changes the likelihood by far more

    def information_root(
        self, gradients: np.ndarray, request: Request, base: Prediction, perturbations: Sequence[Perturbation]
    ) -> np.ndarray:
        """The outer product of the gradients, after Berndt, Hall, Hall and Hausman."""
        return gradients

    def _compile(self, solver: Solver) -> None:
        self._members_on(solver, self.case, Request({}))

    def _batches(self, requests: Sequence[Request]) -> list[list[int]]:
        """Each pass goes alone, and the plans that one draw tries go side by side."""

        def draw(number: int) -> object:
            request = requests[number]
            return number if request.plan is None else (_key(request), request.outlook)

        batches = []
        for _, group in itertools.groupby(range(len(requests)), draw):
            alike = list(group)
            batches += [
                alike[first : first + self._plans_at_once] for first in range(0, len(alike), self._plans_at_once)
            ]
        return batches

    def _perform(self, requests: Sequence[Request]) -> list[Outcome] | None:
        request = requests[0]

        def work(solver: Solver) -> list[Outcome] | None:
            try:
                if request.plan is None:
                    return [self._pass(self._members_on(solver, case, request), request, case, changed)]
                return self._try_plans(solver, requests)
            except Stopped:
                return None

        with Collector(drop=not request.may_warn):
            case, changed = self._cases(request)
            return self._pool.bench(case, work, reset=False)

    def _members_on(self, solver: Solver, case: Case, request: Request, size: int | None = None) -> Members:
        if any(holder is not solver or not held.site.serves(case) for (holder, _), held in self._held.items()):
            for held in self._held.values():
                held.close()
            self._held = {}
            self._bookmarks = {}
            self._futures = {}
        if (key := (solver, size or self.paths_a_run)) not in self._held:
            self._held[key] = self._pool.bench.enter_context(Members(solver, case, size))
        members = self._held[key]
        members.hooks = [StepLimit(members.solver, request.most_steps), self._pool]
        return members

    def _pass(self, members: Members, request: Request, case: Case, changed: Case | None) -> Prediction:
        end = max(table.times.max(initial=0) for table in request.tables.values())
        kalman = self._until_as_of(members, request, case, end)
        if changed:
            members.state = kalman.state
            members.set_case(changed)
            kalman.state = members.state
            kalman.look_ahead(changed, request.tables)
        kalman.surges = request.surges
        also = _also(kalman, members, request) if request.also else {}
        kalman.advance(end)
        log_densities = {name: kalman.log_densities(name) for name in request.tables}
        prediction = Prediction(
            log_densities,
            also=also,
            estimates=request.estimates,
            steps_taken=max(state.numbers["steps"] for state in kalman.state),
        )
        if request.paths_after is None:
            return prediction
        expected = {}
        paths = dict[str, np.ndarray]()
        for name, table in request.tables.items():
            seed = case.ensemble.seed, request.stream, len(paths)
            expected[name], paths[name] = _paths(kalman, name, len(table.until(request.paths_after).times), seed)
        return prediction._replace(expected=expected, paths=paths)

    def _try_plans(self, solver: Solver, requests: Sequence[Request]) -> list[Outcome]:
        """Every plan meets the same drift and the same bursts, so those are found once and each plan needs one run."""
        request = requests[0]
        cases = [changed or case for case, changed in map(self._cases, requests)]
        each = self._planning_members
        members = self._members_on(solver, cases[0], request, each * self._plans_at_once)
        if (key := _key(request)) not in self._futures:
            self._futures[key] = self._future(solver, request._replace(plan=None), members)
        future = self._futures[key]
        cases = filled(cases, self._plans_at_once)
        if request.as_of:
            members.resume(cases, future.state)
        else:
            members.reset(cases)
        for t, factors in future.periods:
            members.advance(t, factors)
        totals = members.joined(members.read({}, totals_of_the_goal))
        return [Prediction(totals=totals[:, n * each : (n + 1) * each]) for n in range(len(requests))]

    def _future(self, solver: Solver, request: Request, planning: Members) -> _Future:
        case = self._cases(request)[0]
        kalman = self._until_as_of(self._members_on(solver, case, request), request, case, case.time.end)
        self._bookmarks.pop(_key(request), None)
        chosen = np.arange(planning.size) % self._planning_members
        future = _Future(planning.copies_of(kalman.state, chosen), [])
        while not kalman.has_reached(case.time.end):
            kalman.step(case.time.end)
            future.periods.append((kalman.t, {name: values[:, chosen] for name, values in kalman.factors.items()}))
        return future

    def _until_as_of(self, members: Members, request: Request, case: Case, end: float) -> Filter:
        as_of = min(request.as_of, end)
        key = _key(request)
        bookmark = self._bookmarks.get(key)
        is_behind = bookmark and bookmark.filter.t <= just_after(as_of)
        if bookmark and is_behind and bookmark.past == _past(members, request, case, bookmark.filter.t):
            kalman = bookmark.filter.copy()
            members.resume([case], kalman.state)
            kalman.state = members.state
            kalman.look_ahead(case, request.tables)
        else:
            members.reset([case])
            kalman = Filter(case, members, request.tables, request.estimates, request.stream)
        if as_of and request.as_of < case.time.end:
            # Between a series' last known row and the as-of time, a later forecast will know better.
            curves = members.site.series(case)[0].values()
            settled = min([as_of, *(curve.times[curve.known_rows(as_of) - 1] for curve in curves if not curve.period)])
            stops = kalman.schedule.times
            kalman.advance(stops[stops <= just_after(max(settled, 0))][-1])
            self._bookmarks = dict(list(self._bookmarks.items())[-_MOST_BOOKMARKS:])
            self._bookmarks[key] = _Bookmark(_past(members, request, case, kalman.t), kalman.copy())
        kalman.advance(as_of)
        return kalman


def _also(kalman: Filter, members: Members, request: Request) -> dict[str, np.ndarray]:
    """Go through the first table's rows ahead, and take the totals at the end of each."""

    def read(solver: Solver) -> np.ndarray:
        return np.array([totals_by_region(solver, name) for name in request.also])

    rows = []
    for t in request.ends_ahead:
        kalman.advance(t)
        rows.append(members.joined(members.read(kalman.factors, read)))
    return dict(zip(request.also, np.transpose(rows, (1, 3, 0, 2)), strict=True))


def _key(request: Request) -> str:
    """All that a pass's past depends on, beside the tables and the series."""
    change = None if request.as_of else request.change
    return repr((request.parameters, request.estimates, request.overrides, request.stream, change))


def _past(members: Members, request: Request, case: Case, t: float) -> bytes:
    digest = hashlib.sha256()
    for table in request.tables.values():
        known = table.until(t)
        begun = table.starts[table.starts < just_before(t)]
        for part in (known.times, known.values, known.margins, known.exposures, np.unique(begun), table.period):
            digest.update(b"" if part is None else np.asarray(part).tobytes())
    for curve in members.site.series(case)[0].values():
        rows = slice(None if curve.period else curve.times.searchsorted(t) + 1)
        digest.update(curve.times[rows].tobytes() + curve.values[rows][: -1 if curve.is_stepped else None].tobytes())
    return digest.digest()


def _paths(kalman: Filter, name: str, first: int, seed: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """From the row `first` on. A row that was counted is as it was predicted one period before, with a burst drawn."""
    bursts = kalman.observers[name].bursts
    rows = kalman.history[name][first:]
    columns = len(bursts.model.table.columns)
    members = next(iter(kalman.x.values())).shape[1]
    values = bursts.members_on_scale(np.reshape([row.expected for row in rows], (-1, members)))
    scales = np.reshape([row.burst_scale for row in rows], (-1, 1))
    paths = bursts.off_scale(values + bursts.draw(scales, np.random.default_rng(seed).random((2, *values.shape))))
    return bursts.off_scale(values.mean(axis=1)).reshape(-1, columns), paths.T.reshape(members, -1, columns)
