"""Warnings about a fit: signs that it says less than it seems to, and what a forecast or a plan should know of it."""

from collections.abc import Mapping

import numpy as np

from ..case.calendar import just_before
from ..case.case import Case
from ..diagnostics import notify, warn
from ..inference.draws import Draws, mismatch
from ..inference.request import AHEAD, Window
from ..inputs.observed import Observed
from ..observe.model import ObservationModel, models_of
from . import tabulate
from .job import Job

# Of a cumulative sum of distances, in deviations: what each may have for free, the most that it counts for, and the
# sum that is an alarm. So four wild counts in a row raise it, and so do a dozen that lie two deviations off.
_SLACK = 1.0
_FURTHEST = 4.0
_ALARM = 12.0
_WIDEST = 1.0  # deviation of a logarithm. Members that scatter more than this have lost the counts too


def _on_scale(model: ObservationModel, values: np.ndarray) -> np.ndarray:
    """Among few cases, a zero is no surprise however far its logarithm lies."""
    if not model.noise.is_logarithmic:
        return values
    return np.log(np.maximum(values, model.noise.least) + 0.5 * model.noise.is_discrete)


def lost_counts(
    case: Case, name: str, model: ObservationModel, expected: np.ndarray, scatter: np.ndarray, since: int = 0
) -> list[str]:
    """A warning, if from the row `since` on a region's counts stay to one side of what the filter `expected`.

    `scatter` is the deviation of its members on the same scale, as from `scatter_of`.
    """
    table = model.table
    expected = model.expected(expected)
    counted = np.clip(expected, table.values - model.margins, table.values + model.margins)
    deviations = np.hypot(
        scatter[: len(expected)], model.noise.deviation(np.maximum(counted, expected), model.dispersion)
    )
    distances = ((_on_scale(model, counted) - _on_scale(model, expected)) / deviations).clip(-_FURTHEST, _FURTHEST)
    sums = np.zeros((2, len(table.columns)))
    is_lost = np.zeros(distances.shape, bool)
    for row, distance in enumerate(distances):
        sums = np.where(np.isnan(distance), sums, (sums + np.array([distance, -distance]) - _SLACK).clip(0, _ALARM))
        is_lost[row] = (sums >= _ALARM).any(axis=0) & (row >= since)
    if not is_lost.any():
        return []
    row, column = np.argwhere(is_lost)[0]
    others = is_lost.any(axis=0).sum() - 1
    where = f'"{table.columns[column]}" by {case.calendar.when(table.times[row])}'
    return [
        f"the filter has lost the counts of {name} in {where}{f', and in {others} more' if others else ''}: they stay"
        " far to one side of what it expects. Give the drift a larger size or its parameter a wider range, or the model"
        " a small background of infection"
    ]


def scatter_of(model: ObservationModel, paths: np.ndarray) -> np.ndarray:
    """The deviation of [path, row, column] over the paths."""
    scatter = _on_scale(model, paths).std(axis=0)
    return np.minimum(scatter, _WIDEST) if model.noise.is_logarithmic else scatter


def drift_explains_most(name: str, model: ObservationModel, filtered: np.ndarray, still: np.ndarray) -> list[str]:
    """A warning, if the counts vary and the filter follows them, but the model with its drift held `still` does not."""
    counted = _on_scale(model, model.counted)
    regions = model.is_seen.nonzero()[1]

    def variation(values: np.ndarray) -> float:
        """About each region's own mean, since a wrong level is no variation."""
        means = np.bincount(regions, values) / np.bincount(regions).clip(1)
        return float(np.square(values - means[regions]).sum())

    whole = variation(counted)
    left, without = (
        variation(counted - _on_scale(model, model.of_seen(model.expected(run)))) for run in (filtered, still)
    )
    share = (min(without, whole) - left) / (whole or np.inf)
    if not share > 0.5:
        return []
    return [
        f"the drift explains most of the variation in {name} ({share:.0%}). Such a fit may forecast well, but says"
        " little about causes, or about what a change would do. Priors (likely) help"
    ]


def repeat_remarks(job: Job) -> None:
    """Warns again of what the fit warned of."""
    remarks = job.case.fitted.get("remarks")
    if isinstance(remarks, list):
        for remark in remarks:
            warn(job.comm, f"in the fit, {remark}")


def speak_of_missed_reports(job: Job, tables: Mapping[str, Observed]) -> None:
    """Notes the latest zero in each table that is taken for a missed report."""
    for name, model in models_of(job.case, tables).items():
        table = tables[name]
        if len(cells := np.argwhere(~np.isnan(table.values) & ~model.is_seen)):
            (date,) = tabulate.labels_of(model, table.times[cells[-1:, 0]])
            region = table.columns[cells[-1, 1]]
            place = f'"{region}" on {date}' if model.source.regions else date
            others = f", like {len(cells) - 1:,} earlier in the table," if len(cells) > 1 else ""
            notify(
                job.comm, f"{name}: the zero of {place}{others} follows many cases, and is taken for a missed report"
            )


def speak_of_the_fit(job: Job, draws: Draws, window: Window) -> None:
    """Warns if the fit did not converge, has seen later counts, or no longer suits the case."""
    case = job.case
    when = job.case.calendar.when
    if not case.fitted.get("converged"):
        warn(job.comm, "the fit that this rests on did not converge")
    if window.as_of < min(just_before(draws.until), window.end):
        warn(
            job.comm,
            f"the case was fitted to counts up to {when(draws.until)}, later than the as-of time, so it has seen what"
            " it foretells. For a fair test, fit with --until, or use backtest",
        )
    if draws.moved > max(draws.count / 4, 8):
        notify(
            job.comm, f"{draws.moved} of {draws.count} draws explain the counts badly, and are moved towards the fit"
        )
    _speak_of_the_periods(job, window)
    if case.unknown_ahead and window.as_of < window.end:
        names = " and ".join(case.unknown_ahead)
        notify(
            job.comm, f"past {when(window.as_of)}, {names} will be as in the same season before, or the nearest known"
        )
    _speak_of_changes(job, draws, window)


def _speak_of_the_periods(job: Job, window: Window) -> None:
    as_of, end = map(job.case.calendar.when, (window.as_of, window.end))
    tables = job.counts.as_of(window.as_of)
    if all(
        len(table.with_empty_rows(window.end).times) <= len(table.until(window.as_of).times)
        for table in tables.values()
    ):
        notify(
            job.comm, f"it ends at {end}, with no period ahead of the counts; give --ahead {AHEAD}, or a later --end"
        )
        return
    for name, table in tables.items():
        if np.ptp(table.lengths[~np.isnan(table.values)].tolist() or [0]) > table.period / 2:
            notify(
                job.comm,
                f"the periods of {name} are uneven, and those ahead have the usual length, {table.period:g}. It goes"
                f" from {as_of} to {end}; --end gives another end",
            )


def _speak_of_changes(job: Job, draws: Draws, window: Window) -> None:
    case = job.case
    advice = "so the fit may no longer hold. Fit the case again"
    try:
        keys = job.predictor.fingerprints.changed_since(case.fitted.get("read", {}))
        then = float(case.fitted["log_likelihood"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise mismatch(case) from None
    for key in keys:
        warn(job.comm, f"{key}: values that the fit read from {case.files[key]} have changed, {advice}")
    # This also sees a case that was edited, and serves for older fits, which kept no digests.
    now = draws.log_likelihood(draws.centre)
    rows = sum(np.isfinite(model.table.until(draws.until).values).sum() for model in draws.models.values())
    is_whole = min(case.time.end, window.as_of) >= draws.until and case.fitted.get("rows", rows) == rows
    by_chance = 2 + 1e-4 * abs(then) + (2 * rows**0.5 if job.predictor.has_sampling_error else 0)
    if is_whole and not keys and not abs(now - then) < by_chance:
        warn(
            job.comm,
            f"the log-likelihood was {then:,.1f} in the fit and is {now:,.1f} now: the case, a file or parbact has"
            f" changed, {advice}",
        )
