"""A case's tables of observations, as they are and as they were known earlier. For one rank."""

from contextlib import suppress

import numpy as np

from ...case.calendar import ROUNDING, Calendar
from ...case.case import Case, reading, regions_of
from ...case.observations import Observation
from ...errors import DataError
from ..numerals import Codes
from ..observed import Observed
from .by_region import RegionalTable, table_as_of, table_of
from .headings import has_role
from .report import so_many, some_of
from .rows import Rows, read_rows

_LONG_RISE = 8  # rows


def _observed_in(table: RegionalTable, source: Observation, calendar: Calendar, end: float) -> Observed:
    """Gives the rows from t = 0 on, notes what is left out, and refuses counts whose meaning is in doubt."""
    times = table.times
    values = table.values
    report = table.report
    period = table.step.length
    if table.starts is None:
        period = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    starts = (times - period)[:, None] if table.starts is None else table.starts
    is_early = np.broadcast_to(times[:, None] < 0 if source.at else starts < -ROUNDING * period, values.shape)
    is_seen = ~np.isnan(values)
    if (is_seen & is_early).any():
        _report_early(table, is_seen & is_early, source, calendar)
        values = np.where(is_early, np.nan, values)
    if np.isnan(values).all():
        advice = "; is the origin right?" if source.origin else ""
        raise DataError(f"it has no number after {calendar.when(0)}{advice}")
    if late := (is_seen.any(axis=1) & (times > end + ROUNDING * period)).sum():
        report.notes.append(f"{so_many(late, 'row')} after the end of the run left out")
    if source.regions and (unseen := [table.columns[n] for n in np.flatnonzero(np.isnan(values).all(axis=0))]):
        report.warnings.append(
            f"{so_many(len(unseen), 'region')} with no counts taken as not observed: {some_of(unseen)}"
        )
    if source.must_be_positive and (is_wrong := values <= 0).any():
        raise DataError(
            f"line {table.lines[is_wrong][0]}: {values[is_wrong][0]:g} cannot come of {source.noise} noise, which is"
            ' above zero; leave the cell blank, or say noise = "normal"'
        )
    if source.cumulative is None and not (source.at or source.line_list):
        _require_cumulative(table, source)
    if source.absent is None and not (source.at or source.cumulative or source.line_list):
        _require_absent(table, starts)
    if not source.at:
        starts = np.where(
            is_early[:, : starts.shape[1]], times[:, None], np.where(starts > ROUNDING * period, starts, 0)
        )
    reachable = Observed(
        times, values, starts, table.columns, period, table.step.months_from, table.margins, dated=table.dated
    )
    reachable = reachable.rows(times >= 0 if source.at else (reachable.lengths > 0).any(axis=1) & (times > 0))
    run = reachable.until(end)
    report.add_up(run.values, run.times, None if source.at else run.starts, source)
    if blanks := (np.isnan(run.values) & (run.lengths > 0))[:, ~np.isnan(values).all(axis=0)].sum():
        report.notes.append(f"{so_many(blanks, 'blank or missing count')} taken as not observed, and not as zero")
    return reachable


def _report_early(table: RegionalTable, is_early: np.ndarray, source: Observation, calendar: Calendar) -> None:
    rows = np.flatnonzero(is_early.any(axis=1))
    report = table.report
    said = (
        f"{so_many(len(rows), 'row')} from before {calendar.when(0)} left out, with a sum of"
        f" {table.values[is_early].sum():,.9g}"
    )
    last = table.times[rows[-1]]
    is_first = rows[-1] == 0 and table.times[0] >= 0
    if source.at or not (is_first or last > 0):
        report.notes.append(said)
    elif source.dated or source.cumulative or table.dated == "start":
        report.notes.append(f"{said}; its period must lie within the run")
    else:
        report.warnings.append(
            f'{said}. If a date is the start of its period, say dated = "start"; if not, "{table.dated}"'
        )


def _require_cumulative(table: RegionalTable, source: Observation) -> None:
    """Refuses counts that may be running totals."""
    values = table.values
    is_seen = ~np.isnan(table.values)
    highest = np.fmax.accumulate(values, axis=0)
    rises = np.diff(highest, axis=0) > 0
    falls = (values < highest).sum(axis=0)
    never_falls = is_seen.any(axis=1).sum() >= _LONG_RISE and rises.any(axis=1).sum() >= 3 and not falls.any()
    is_long = (is_seen.sum(axis=0) >= _LONG_RISE) & (rises.sum(axis=0) + falls >= 3)
    # One total in many may have been revised down.
    seldom_falls = (is_long & (falls <= is_seen.sum(axis=0) // 25)).sum() > is_long.sum() / 2
    is_headed = has_role(source.column or "", "running")
    if never_falls or seldom_falls or is_headed:
        why = (
            f'"{source.column}" may be'
            if is_headed
            else f"its numbers {'never' if never_falls else 'seldom'} fall, so they may be"
        )
        advice = "say cumulative = true if they are, or cumulative = false if each is its period's own"
        table.report.refuse_unless_trusted("cumulative", f"{why} running totals; {advice}")


def _require_absent(table: RegionalTable, starts: np.ndarray) -> None:
    """Refuses counts whose zeros seem to have been left out, as DHIS2 leaves them."""
    values = table.values[:, table.lines.any(axis=0)]
    periods = max(len(values), round((table.times[-1] - starts[0].min()) / table.step.length))
    absent = 1 - (np.count_nonzero(~np.isnan(values)) + table.report.negatives) / (periods * values.shape[1])
    if absent >= 0.1 - 1e-9 and (values == 1).any() and not (values == 0).any():
        advice = 'say absent = "zero" if those had no cases, or absent = "unknown" if nobody knows'
        table.report.refuse_unless_trusted(
            "absent", f"{absent:.0%} of its counts are blank or have no row, and none is 0; {advice}"
        )


class Counts:
    """Reads every table under `observations`, and keeps its rows so that it can be read again up to any time."""

    def __init__(self, case: Case) -> None:
        self._sources = dict(case.observations)
        self._calendar = case.calendar
        self._end = case.time.end
        self.whole: dict[str, Observed] = {}
        self.rows: dict[str, Rows] = {}
        for name, source in self._sources.items():
            with reading(case, name, "observations"):
                names = regions_of(case, source.regions).names if source.regions else None
                codes = Codes(source)
                self.rows[name] = rows = read_rows(source, names, codes)
                if source.may_be_negative:
                    codes.refuse_undeclared()
                self.whole[name] = _observed_in(table_of(rows), source, case.calendar, self._end)
        self.whole = {name: self._with_completeness(name, table) for name, table in self.whole.items()}

    def _with_completeness(self, name: str, table: Observed) -> Observed:
        """Gives the latest rows the share of their cases that has been reported so far, as their exposure.

        The shares count back from the whole file's last count, whatever part of the file the `table` is.
        """
        if not (shares := self._sources[name].completeness):
            return table
        whole = self.whole[name]
        last = whole.seen_times[-1]
        back = np.rint((last - table.times) / whole.period).astype(int)
        is_recent = (back >= 0) & (back < len(shares))
        return table._replace(exposures=np.where(is_recent, np.take(shares, back, mode="clip"), 1.0))

    def times(self) -> np.ndarray:
        """Gives the times at which any table has an observation."""
        tables = self.whole.values()
        return np.unique(np.concatenate([table.seen_times for table in tables]))

    def as_of(self, t: float) -> dict[str, Observed]:
        """Gives the tables as they would be read if their files ended at time t."""
        return {name: self._with_completeness(name, self._known(name, t)) for name in self._sources}

    def _known(self, name: str, t: float) -> Observed:
        with suppress(DataError):
            return _observed_in(table_as_of(self.rows[name], t), self._sources[name], self._calendar, self._end)
        # There are too few rows to tell a period by, so the whole file's periods serve.
        whole = self.whole[name]
        if len((known := whole.until(t)).times):
            return known
        first = whole.rows(slice(1))
        return first._replace(values=np.nan * first.values)
