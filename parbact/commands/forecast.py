"""Forecasts from a fitted model, from the counts alone, or from both, and their JSON, rows and curves."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import just_before
from ..case.case import Case, regions_of
from ..diagnostics import notify, warn
from ..errors import InputError, choices
from ..figures.bands import CountCurves, Shaded
from ..inference import paths
from ..inference.paths import BANDS, END_LEVELS, ENDS, MEDIAN, Threshold
from ..inference.request import AHEAD, Window, window_of
from ..inference.scores import Trials, by_horizon, compressed, expanded, verdict
from ..inputs.tables.report import some_of
from ..notebook import Answer
from ..parallel.together import on_root, world
from ..results import outputs
from . import tabulate
from .forecasting import DRAWS, Forecast, counted_alike, make_forecasts, method_of, require_comparable, require_distinct
from .job import Job

_RECENT_ROWS = 26  # that a picture shows, if fewer lie ahead
_MOST_NAMED = 5  # odd counts in a warning


def forecast(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    method: str | None = None,
    as_of: float | str | None = None,
    ahead: int | None = None,
    end: float | str | None = None,
    change: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    above: float | str | None = None,
    also: str | Sequence[str] = (),
    hub: str | os.PathLike[str] | None = None,
    samples: str | os.PathLike[str] | None = None,
    draws: int = DRAWS,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Any]:
    """Write medians and bands by region and period to a CSV file, by default CASE-forecast.csv, and draw them.

    `case` is one that `fit` wrote, or a table. It starts from what was known at `as_of`, and goes to the `end` or so
    many periods `ahead`. `change` and each of the `scenarios` override keys as `load` does, and what they avert is
    found on the same draws. `hub` gets the hubverse's table of quantiles, and `samples` whole paths.
    """
    comm = world(bool(case.species)) if comm is None else comm
    method = method_of(case, method)
    files = _files(case, output, hub, samples)
    if not 2 <= draws <= 100_000:
        raise InputError(f"the draws must be from 2 to 100,000, not {draws}")
    threshold = None if above is None else Threshold.read(above)
    also = [also] if isinstance(also, str) else list(also)
    changes = ({"": change} if change else {}) | dict(scenarios or {})
    _require_a_model_for(case, method, changes, also)
    if not case.species and ahead is None and end is None:
        ahead = AHEAD
    window = on_root(comm, lambda: window_of(case, as_of, end, ahead))
    case = window.case(case, reads_series=method != "trend")
    for overrides in changes.values():
        require_distinct(case, overrides.items())
        require_comparable(case, case.replace(overrides), window.as_of)
    for key in [*changes, *changes]:  # one may give the case what another then lacks
        case, changes[key] = counted_alike(case, changes[key], comm)

    def work() -> dict[str, Any]:
        if hub or samples or also or method == "trend":
            _require_a_period_ahead(job, window, of_the_first=bool(samples or also))
        if hub is not None:
            tabulate.require_locations(job.tables, case)
        summaries = summarise(job, method, make_forecasts(job, window, method, draws, changes, also, progress))
        answer = {
            "method": method,
            "as_of": case.calendar.date(window.as_of) or window.as_of,
            "observations": {summary.name: summary.entry(threshold) for summary in summaries},
        }
        return _write(job, window, summaries, files, draws) | answer

    with Job(case, comm, ranks_per_run) as job:
        # Work that goes on may replace its files, so they must be those that it began with.
        settings = method, changes, also, draws, window, files.get("hub"), files.get("samples")
        return Answer(job.lead(work, [*files.values()], overwrite, settings))


def summarise(job: Job, method: str, forecasts: Mapping[str, Forecast]) -> list[Summary]:
    """Summarises each forecast on rank 0, and warns of what is odd in its table."""
    summaries = [Summary(job.case, name, method, forecast) for name, forecast in forecasts.items()]
    for summary in summaries:
        _note_ragged_ends(job, summary)
        for warning in summary.warnings():
            warn(job.comm, warning)
    return summaries


def _files(case: Case, output: Any, hub: Any, samples: Any) -> dict[str, Path]:
    path = outputs.path_of(output, f"{outputs.stem_of(case)}-forecast.csv", "the table")
    files = {"output": path, "picture": path.with_suffix(".png")}
    for key, name in (("hub", hub), ("samples", samples)):
        if name is not None:
            file = outputs.path_of(name, f"{key}.csv", f"the {key} file")
            if file.resolve() in map(Path.resolve, files.values()):
                raise InputError(f"the {key} file and another table cannot both be {file}")
            files[key] = file
    return files


def _require_a_model_for(case: Case, method: str, changes: Mapping[str, Any], also: Sequence[str]) -> None:
    if method == "trend" and (changes or also):
        raise InputError("a change, a scenario and --also need a model, and the trend knows only the counts")
    for name in also:
        if name not in case.stored_names:
            raise InputError(f'no species or field "{name}" for --also; {choices(name, case.stored_names)}')


def _require_a_period_ahead(job: Job, window: Window, of_the_first: bool) -> None:
    """Samples and --also go by the periods of the first table. Otherwise any table's will do."""
    tables = window.known(job.counts).tables.values()
    has_one = [len(table.times) > len(table.until(window.as_of).times) for table in tables]
    if not (has_one[0] if of_the_first else any(has_one)):
        what = "nothing" if window.end <= window.as_of else "no whole period"
        raise InputError(f"{what} lies after {job.case.calendar.when(window.as_of)}; give --ahead, or a later --end")


def _write(
    job: Job, window: Window, summaries: Sequence[Summary], files: Mapping[str, Path], draws: int
) -> dict[str, Any]:
    outputs.write_table(files["output"], *(rows for summary in summaries for rows in summary.rows()))
    if "hub" in files:
        outputs.write_table(files["hub"], *(summary.hub_rows(window.as_of) for summary in summaries))
    if "samples" in files:
        outputs.write_table(files["samples"], summaries[0].sample_rows(draws))
    title = f"{job.case.title}: forecast as of {job.case.calendar.caption(window.as_of)}"
    picture = tabulate.picture(job.comm, [summary.curves() for summary in summaries], files["picture"], title)
    return {key: str(path) for key, path in files.items()} | {"picture": picture}


def _note_ragged_ends(job: Job, summary: Summary) -> None:
    name = summary.name
    table = summary.table
    calendar = job.case.calendar
    if not summary.model.source.at and table.times[-1] < job.case.time.end - 1e-6 * table.period:
        last = calendar.when(table.times[-1])
        following = calendar.text(float(table.later(table.times[-1:], 1)[0]))
        notify(job.comm, f"{name}: the totals end with the last whole period, at {last}; the next ends at {following}")
    is_seen = ~np.isnan(table.values)
    if is_seen.any():
        row = np.flatnonzero(is_seen.any(axis=1))[-1]
        if late := [table.columns[column] for column in np.flatnonzero(is_seen.any(axis=0) & ~is_seen[row])]:
            notify(
                job.comm,
                f"{name}: the period up to {tabulate.last_day(summary.model, table.times[row])} has no count for"
                f" {some_of(late)}, so an earlier one is shown as the last. That period is not part of what lies ahead",
            )


class Summary:
    """A summary of one table's forecast. In its arrays, the table's own columns are followed by their sum."""

    def __init__(self, case: Case, name: str, method: str, forecast: Forecast) -> None:
        self._case = case
        self.name = name
        self.method = method
        self.forecast = forecast
        self.model = forecast.forecaster.model
        self.known = forecast.known
        self.table = forecast.forecaster.published
        self.ahead = self.table.rows(slice(self.known, None))
        self._bands = paths.bands(forecast.paths.counts)
        blank = np.full((len(paths.LEVELS), self.known, len(self.table.columns) + 1), np.nan, np.float32)
        behind = forecast.behind.quantiles if forecast.behind else blank
        self._quantiles = {
            level: np.vstack([behind[level], self._bands.quantiles[level]])
            for level in (MEDIAN, *BANDS[50], *BANDS[95])
        }
        self._changes = {key: [*map(paths.bands, pair)] for key, pair in forecast.changes.items()}
        self.odd = self._odd()

    def entry(self, above: Threshold | None = None) -> dict[str, Any]:
        """Gives the table's entry in the JSON."""
        by_column = self._by_column(above)
        forecast = self.forecast
        columns = self.table.columns
        before = forecast.behind.sums[:, -1] if forecast.behind else np.nansum(self.table.values)
        shares = {"model_share": {str(horizon): share for horizon, share in enumerate(forecast.shares.tolist(), 1)}}
        regions = {
            region: by_column[column] | shares | {"odd": [odd for odd in self.odd if odd["region"] == region]}
            for column, region in enumerate(columns if self.model.source.regions else ())
        }
        whole = {"total": paths.middle_95(before + self._bands.sums[:, -1])} | by_column[-1] | shares
        return whole | {"odd": self.odd, "record": self._record(), "regions": regions}

    def _by_column(self, above: Threshold | None) -> list[dict[str, Any]]:
        forecast = self.forecast
        source = self.model.source
        values = self.table.values[: self.known]
        counts = paths.with_total(forecast.paths.counts)
        rows = np.where(np.isnan(values), -1, np.arange(self.known)[:, None]).max(axis=0, initial=-1)
        last = np.append(values, np.full((1, values.shape[1]), np.nan), axis=0)[rows, np.arange(len(rows))]
        rate = paths.growth(self.model.table.rows(slice(self.known)), bool(source.origin))
        people = np.append(forecast.people, forecast.people.sum())
        if above and above.per and np.isnan(people).all():
            raise InputError("a threshold for so many people needs their number: give --people, or a map of counts")
        figures: dict[str, Any] = {
            "ahead": _intervals(self._bands.sums),
            "counted": paths.with_total(np.nansum(values, axis=0)).tolist(),
            "last": _numbers(np.append(last, np.nansum(last[rows == rows.max()]))),
            "people": _numbers(people),
            "above": _numbers(above.chances(counts, people) if above else np.nan * people),
            "peak": self._peaks(counts),
            "growth": _triples(rate),
            "rt": _triples(
                paths.reproduction_number(rate, *source.generation_time) if source.generation_time else np.nan * rate
            ),
        }
        entries = [dict(zip(figures, column, strict=True)) for column in zip(*figures.values(), strict=True)]
        scenarios = {key: [_intervals(bands.sums) for bands in pair] for key, pair in self._changes.items()}
        also = {
            key: [_intervals(row) for row in paths.with_total(totals).swapaxes(0, 1)]
            for key, totals in forecast.also.items()
        }
        for column, entry in enumerate(entries):
            if "" in scenarios:
                entry["averted"] = scenarios[""][1][column]
            entry["scenarios"] = {
                key: {"ahead": ahead[column], "averted": averted[column]}
                for key, (ahead, averted) in scenarios.items()
                if key
            }
            if also:
                entry["also"] = {
                    key: {str(horizon): row[column] for horizon, row in enumerate(by_row, 1)}
                    for key, by_row in also.items()
                }
        return entries

    def _peaks(self, counts: np.ndarray) -> list[dict[str, Any] | None]:
        if not len(self.ahead.times):
            return [None] * counts.shape[2]
        rows, highest = paths.peaks(counts)
        labels = tabulate.labels_of(self.model, self.ahead.times)
        return [
            count and {"date": dict(zip(ENDS, (labels[row] for row in peak_rows), strict=True)), "count": count}
            for peak_rows, count in zip(rows.T.tolist(), _triples(highest), strict=True)
        ]

    def _record(self) -> dict[str, Any] | None:
        """How the method has done on the latest dates."""
        if not (record := self.forecast.record):
            return None
        ends = tabulate.stacked([issued.ends[:, None] for issued in record])[..., 0]
        of_method, flat = (
            tabulate.stacked([getattr(issued, key) for issued in record]) for key in (self.method, "baseline")
        )
        judged = Trials(of_method, flat, self.forecast.forecaster.observed(ends, self.known)).judged()
        said = verdict(judged, tabulate.unit_of(self.model), self.method)
        if self.method != "trend" and self._case.fitted["until"] > just_before(ends[0, 0]):
            said += " The model's rates were fitted to those counts too, so only a backtest is a fair test."
        return {"forecasts": len(record), "verdict": said, "horizons": by_horizon(judged)}

    def _odd(self) -> list[dict[str, Any]]:
        """The latest counts that lie outside the 99% band of their own forecast, or are taken for missed reports."""
        self._fell_short_on = None
        if not self.forecast.record:
            return []
        issued = self.forecast.record[-1]
        row = int(self.table.times.searchsorted(just_before(issued.ends[0])))
        counts = self.table.values[row]
        margins = self.model.margins[row]
        quantiles = compressed(getattr(issued, self.method)[:, 0])
        # The levels end at 1% and 99%, so the band's ends are extrapolated. One case more or less is never odd.
        low, high = expanded(quantiles[[0, -1]] + 0.75 * (quantiles[[0, -1]] - quantiles[[1, -2]]))
        slack = margins + self.model.noise.is_discrete
        is_odd = (counts < low - slack) | (counts > high + slack) | (~self.model.is_seen[row] & (counts == 0))
        can_fall = self.model.is_seen[row] & (quantiles[MEDIAN] > 0)
        # A few regions must fall below their 2.5% to be more than chance, and many only below their 10%.
        is_short = (compressed(counts + slack) < quantiles[3 if can_fall.sum() > 3 else 1])[can_fall]
        (date,) = tabulate.labels_of(self.model, issued.ends[:1])
        self._fell_short_on = date if is_short.sum() > len(is_short) / 2 else None
        expected = expanded(quantiles[MEDIAN])
        return [
            {
                "region": self.table.columns[column],
                "date": date,
                "count": counts.item(column),
                "expected": round(expected.item(column), 6),
            }
            for column in np.flatnonzero(is_odd)
        ]

    def warnings(self) -> list[str]:
        messages = []
        if self.odd:
            digits = ",.0f" if self.model.noise.is_discrete else ".3g"
            named = []
            for odd in self.odd[:_MOST_NAMED]:
                place = f" in {odd['region']}" if self.model.source.regions else ""
                named.append(f"{odd['count']:{digits}}{place}, where about {odd['expected']:{digits}} were expected")
            if self.odd[_MOST_NAMED:]:
                named.append(f"and {len(self.odd) - _MOST_NAMED:,} more")
            what = f"the latest {self.name}, of {self.odd[0]['date']},"
            messages.append(f"{what} are far from their own forecast: {'; '.join(named)}. Check those reports")
        if self._fell_short_on is not None and not self.model.source.completeness and self.model.noise.is_discrete:
            key = f"observations.{self.name}.completeness"
            what = f"the latest {self.name}, of {self._fell_short_on}, fall short of their forecast"
            messages.append(f"{what}. If reports are still coming in, give {key}")
        return messages

    def rows(self) -> list[Iterator[dict[str, Any]]]:
        """For the CSV: those of the table, and then those of each species or field that was asked for."""
        columns = {"counted": self.table.values} | _band_columns(self._quantiles)
        for key, (_, averted) in self._changes.items():
            quantiles = np.pad(averted.quantiles, ((0, 0), (self.known, 0), (0, 0)))
            levels = {"median": MEDIAN, "low_95": BANDS[95][0], "high_95": BANDS[95][1]}
            columns |= {
                "_".join(filter(None, ("averted", key, end))): quantiles[level] for end, level in levels.items()
            }
        parts = [tabulate.table_rows(self.name, self.model, columns, np.ones(self.table.values.shape, bool))]
        for name, totals in self.forecast.also.items():
            columns = _band_columns(dict(enumerate(paths.quantiles(totals))))
            parts.append(tabulate.table_rows(name, self.model.on(self.ahead), columns, np.ones(totals.shape[1:], bool)))
        return parts

    def hub_rows(self, as_of: float) -> Iterator[dict[str, Any]]:
        reference = self.table.times[self.known - 1] if self.known else as_of
        return tabulate.hub_rows(self.name, self.model, reference, self.ahead.times, self._bands.quantiles)

    def sample_rows(self, count: int) -> Iterator[dict[str, Any]]:
        """Whole paths, as CHAP takes them."""
        counts = self.forecast.paths.counts
        counts = counts[np.random.default_rng(0).permutation(len(counts))[np.arange(count) % len(counts)]]
        headings = [f"sample_{number}" for number in range(count)]
        for row, period in enumerate(tabulate.chap_periods(self.model, self.ahead)):
            for column in np.flatnonzero(~np.isnan(counts[0, row])):
                values = counts[:, row, column]
                values = values.astype(int) if self.model.noise.is_discrete else values
                samples = dict(zip(headings, values.tolist(), strict=True))
                yield {"time_period": period, "location": self.table.columns[column]} | samples

    def curves(self) -> CountCurves:
        bands = [np.array([self._quantiles[level] for level in band]) for band in BANDS.values()]
        median = self._quantiles[MEDIAN]
        behind = median[: self.known].copy()
        behind[:-1] = np.nan  # a change's line leaves the median's at the last count
        changed = {
            key or "with the change": np.vstack([behind, counts.quantiles[MEDIAN]])
            for key, (counts, _) in self._changes.items()
        }
        curves = tabulate.curves(self.name, self.model.on(self.table), median, bands, self.known, changed)
        if not len(self.ahead.times):
            return curves
        first = max(0, self.known - max(_RECENT_ROWS, len(self.ahead.times)))
        return curves._replace(first=first, map=self._map())

    def _map(self) -> Shaded | None:
        """Of the cases ahead, as rates if the people are known."""
        regions = self.model.source.regions
        people = self.forecast.people
        if not regions or not self._case.has_polygons(regions):
            return None
        values = np.nan_to_num(np.median(self._bands.sums[:, :-1], axis=0))
        unit = ""
        if (people > 0).any():
            values = 1e5 * values / np.where(people > 0, people, np.inf)
            unit = " per 100,000"
        end = tabulate.last_day(self.model, self.ahead.times[-1])
        return Shaded(regions_of(self._case, regions), values, f"{self.name}{unit} ahead, to {end}")


def _band_columns(quantiles: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
    columns = {"median": quantiles[MEDIAN]}
    for band in (50, 95):
        columns[f"low_{band}"], columns[f"high_{band}"] = (quantiles[level] for level in BANDS[band])
    return columns


def _numbers(values: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]


def _triples(values: np.ndarray) -> list[dict[str, float] | None]:
    """By column, from [median, low or high; column]."""
    return [None if np.isnan(triple[0]) else dict(zip(ENDS, triple, strict=True)) for triple in values.T.tolist()]


def _intervals(sums: np.ndarray) -> list[dict[str, float] | None]:
    return _triples(np.quantile(sums, END_LEVELS, axis=0))
