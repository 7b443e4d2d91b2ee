"""Making the forecast of each table: the model's paths, the record of the latest dates, and the method's own paths.

A change is first checked, so that the forecast with it can be set beside the one without.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..case.calendar import just_after
from ..case.case import Case, Outlook, regions_of
from ..diagnostics import warn
from ..errors import InputError, choices
from ..inference import paths
from ..inference.draws import Draws, Modelled, is_fitted
from ..inference.forecaster import BLENDED, METHODS, RECORD, TAKEN_OVER, Forecaster, Issued, usual_method
from ..inference.paths import Paths, Quantiles
from ..inference.request import Prediction, Request, Window, require_counts, require_room
from ..observe.model import models_of
from ..parallel.together import on_root
from . import advice
from .advice import repeat_remarks, speak_of_missed_reports, speak_of_the_fit
from .job import Job

DRAWS = 200
_MODELS_RECORD = 8  # dates. With no share to learn, they only say how it has done
_LATEST_ROWS = 8  # in which counts that are lost still matter


def require_distinct(case: Case, change: Iterable[tuple[str, Any]]) -> None:
    """Refuse a key that is changed twice, however it is spelt."""
    keys = [case.document.resolve(key, isinstance(value, Mapping)) for key, value in change]
    for number, key in enumerate(keys):
        if key in keys[:number]:
            raise InputError(f"{'.'.join(key)} is changed twice; give it once")


def require_comparable(case: Case, changed: Case, as_of: float) -> None:
    """Refuse a change whose forecast could not be set beside the case's own."""

    def layout(either: Case) -> list[object]:
        return [
            (name, source.path, source.regions, source.period, source.at is None)
            for name, source in either.observations.items()
        ]

    def span(either: Case) -> object:
        return either.time.end, either.calendar.is_given and either.calendar

    def members(either: Case) -> object:
        drift = [(name, setting.regions) for name, setting in either.drift.items()]
        return (as_of or drift) and (
            either.geometry,
            either.space_order,
            either.species_names,
            either.ensemble,
            either.time,
            drift,
        )

    if layout(case) != layout(changed):
        raise InputError("a change may alter the model and what is counted, but not the tables of observations")
    if span(case) != span(changed):
        raise InputError("a change is compared over the same time, so it must keep time.origin and time.end; use --end")
    if members(case) != members(changed):
        raise InputError(
            "a change acts from the as-of time, so it must keep the grid, the species, [time], [ensemble] and which"
            " parameters drift"
        )


def counted_alike(case: Case, change: Mapping[str, Any], comm: Any) -> tuple[Case, Mapping[str, Any]]:
    """A count with values by region has more counters, and a change midway cannot add any. So both get such a one."""
    changed = case.replace(change)

    def factors(either: Case, name: str) -> frozenset[str]:
        return either.observations[name].expression.symbols & {*either.regional_parameters, *either.data}

    for number, (name, source) in enumerate(case.observations.items()):
        if source.regions and not source.at and factors(case, name) != factors(changed, name):
            regions = on_root(comm, functools.partial(_names_of, case, source.regions))
            key = ("observations", name, "count")
            ones = f"one_in_each_region_{number}"
            before, after = (
                {
                    f"parameters.{ones}": dict.fromkeys(regions, 1),
                    ".".join(key): f"({either.document.get(key)}) * {ones}",
                }
                for either in (case, changed)
            )
            case = case.replace(before)
            change = {**change, **after}
    return case, change


def _names_of(case: Case, regions: str) -> list[str]:
    return list(regions_of(case, regions).names.names)


class Forecast(NamedTuple):
    """The forecast of one table."""

    forecaster: Forecaster
    known: int  # rows
    paths: Paths
    shares: np.ndarray  # the model's, for each row ahead
    record: list[Issued]  # of the latest dates
    people: np.ndarray  # in each column, or NaN
    behind: Quantiles | None = None  # what the model predicted of the known rows
    changes: Mapping[str, tuple[np.ndarray, np.ndarray]] = {}  # the paths under each, and what they avert
    also: Mapping[str, np.ndarray] = {}


def method_of(case: Case, method: str | None, needs_fit: bool = True) -> str:
    """Gives the method that was asked for, or else the usual one, if the case allows it."""
    require_counts(case)
    method = usual_method(case) if method is None else method
    if method not in METHODS:
        raise InputError(f'there is no method "{method}"; {choices(str(method), METHODS)}')
    if method != "trend" and not case.species:
        raise InputError(f'the method "{method}" needs a model; parbact new writes one from regions and their people')
    if method != "trend" and needs_fit and not is_fitted(case):
        cause = "this is not the case that a finished fit wrote; run parbact fit first, or use --method trend"
        raise case.error("fitted", cause)
    return method


def forecasters_of(case: Case, known: Request, draws: Draws | None) -> dict[str, Forecaster]:
    models = draws.models if draws else models_of(case, known.tables)
    return {name: Forecaster(case, models[name], table) for name, table in known.tables.items()}


def paths_by(
    method: str, forecaster: Forecaster, known: int, of_model: Paths | None, shares: np.ndarray, most: np.ndarray
) -> Paths:
    """Gives a method's paths. `most` is a ceiling on the running sums, by column or by row and column."""
    if of_model is None:
        return forecaster.trend_paths(known, paths.samples_for(forecaster.model, DRAWS, known), most)
    return forecaster.blended_paths(known, of_model, shares, most) if method == "blend" else of_model


def ceilings_of(job: Job, method: str, draws: Draws | None) -> Mapping[str, np.ndarray]:
    """A running sum cannot pass the people nor, in the blend, what the model reaches with the largest bursts."""
    if not (draws and method == "blend"):
        return job.people
    return {name: np.fmin(most, job.people[name]) for name, most in draws.ceilings(TAKEN_OVER).items()}


def make_forecasts(
    job: Job,
    window: Window,
    method: str,
    count: int = DRAWS,
    changes: Mapping[str, Mapping[str, Any]] = {},
    also: Sequence[str] = (),
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Forecast]:
    """On rank 0. The model, if the method has it, gives `count` paths as it is and under each of the `changes`."""
    case = job.case
    seed = job.case.ensemble.seed
    passes = 2 + len(changes) if changes else 1
    require_room(case, job.tables, 1 if method == "trend" else count * passes)
    request = window.known(job.counts)._replace(paths_after=-np.inf, also=tuple(also))
    speak_of_missed_reports(job, request.tables)
    draws = None
    modelled = Modelled({}, {})
    changed = dict[str, Modelled]()
    if method != "trend":
        count = math.ceil(count / job.predictor.paths_a_run)
        done = itertools.count(1)

        def hear() -> None:
            if progress:
                progress(runs := next(done), max(runs, count * passes))

        draws = Draws(job.predictor, case, request, count, hear)
        modelled = draws.paths(job.checkpoint)
        speak_of_the_fit(job, draws, window)
        changed = _changed(job, draws, changes) if changes else {}

    forecasters = forecasters_of(case, request, draws)
    records = _records(job, method, forecasters, window, draws)
    ceilings = ceilings_of(job, method, draws)
    forecasts = {}
    for name, forecaster in forecasters.items():
        model = forecaster.model
        record = records[name]
        known = len(model.table.until(window.as_of).times)
        ahead = len(model.table.times) - known
        shares = forecaster.shares(known, ahead, record) if method == "blend" else np.full(ahead, float(bool(draws)))
        of_model = paths.ahead(model, modelled.tables[name], known, seed) if draws else None
        of_method = paths_by(method, forecaster, known, of_model, shares, ceilings[name])
        forecasts[name] = Forecast(forecaster, known, of_method, shares, record, job.people[name])
        if draws:
            _warn_of_lost_counts(job, draws, name, known)
            pairs = {key: (changed[""].tables[name], changed[f"={key}"].tables[name]) for key in changes}
            forecasts[name] = forecasts[name]._replace(
                behind=paths.behind(model, modelled.tables[name], known, len(of_method.counts), seed),
                changes={key: paths.with_change(model, of_method, *pair, seed) for key, pair in pairs.items()},
                also=modelled.also if len(forecasts) == 1 else {},
            )
    return forecasts


def _changed(job: Job, draws: Draws, changes: Mapping[str, Mapping[str, Any]]) -> dict[str, Modelled]:
    """The paths under each change, after "=", and under "" with none, since that restarts the steps as they do."""
    repeat_remarks(job)
    modelled = {"": draws.again({}, job.checkpoint.within("unchanged"))}
    for number, (key, change) in enumerate(changes.items()):
        modelled[f"={key}"] = after = draws.again(change, job.checkpoint.within(f"change {number}"))
        if all(np.allclose(values, after.tables[name], 1e-9, 0) for name, values in modelled[""].tables.items()):
            modelled[f"={key}"] = after._replace(tables=modelled[""].tables)  # so that rounding averts nothing
            hint = (
                "Is it used before the end, or only by an event that has passed? A series is read after the as-of time"
                " only if it is known_ahead"
            )
            what = f'the scenario "{key}"' if key else "the change"
            warn(job.comm, f"{what} alters no count; it acts only from the as-of time. {hint}")
    return modelled


def _warn_of_lost_counts(job: Job, draws: Draws, name: str, known: int) -> None:
    if job.case.drift:
        model = draws.models[name]
        centre = draws.centre
        scatter = advice.scatter_of(model, centre.paths[name])
        for remark in advice.lost_counts(job.case, name, model, centre.expected[name], scatter, known - _LATEST_ROWS):
            warn(job.comm, remark)


def _records(
    job: Job, method: str, forecasters: Mapping[str, Forecaster], window: Window, draws: Draws | None
) -> dict[str, list[Issued]]:
    """For each table, forecasts as of the latest dates. The model's are of one run, with the fitted values."""
    tables = {name: forecaster.published for name, forecaster in forecasters.items()}
    known = {name: len(table.until(window.as_of).times) for name, table in tables.items()}
    horizons = {name: min(max(len(table.times) - known[name], 1), BLENDED) for name, table in tables.items()}
    counted = [table.seen_times for table in tables.values()]
    dates = _MODELS_RECORD if method == "model" else RECORD + 3
    times = np.unique(np.concatenate([table_times[:-1][-dates:] for table_times in counted])).tolist()

    requests = []
    for t in times:
        blanked = {}
        for name, table in tables.items():
            table = table.rows(slice(min(len(table.until(t).times) + horizons[name], known[name])))
            blanked[name] = table._replace(values=np.where(table.times[:, None] > just_after(t), np.nan, table.values))
        if draws:
            requests.append(
                draws.at_the_fit._replace(tables=blanked, outlook=Outlook(t), as_of=t, paths_after=t, also=())
            )
    outcomes = job.predictor.try_all(requests) if draws else [None] * len(times)

    records: dict[str, list[Issued]] = {name: [] for name in tables}
    for t, outcome in zip(times, outcomes, strict=True):
        job.heed_signals()
        for (name, forecaster), counted_times in zip(forecasters.items(), counted, strict=True):
            then = len(forecaster.table.until(t).times)
            count = min(horizons[name], known[name] - then)
            quantiles = None
            if t not in counted_times or not count or (draws and not isinstance(outcome, Prediction)):
                continue
            if isinstance(outcome, Prediction):
                table = forecaster.table.rows(slice(then + count))
                table = table._replace(values=np.where(np.arange(then + count)[:, None] < then, table.values, np.nan))
                counts = paths.ahead(
                    forecaster.model.on(table), outcome.paths[name], then, job.case.ensemble.seed, 512
                ).counts
                quantiles = paths.quantiles(counts)
            records[name].append(forecaster.issue(then, count, quantiles, records[name]))
    return records
