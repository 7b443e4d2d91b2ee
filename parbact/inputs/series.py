"""Time series: values at times, interpolated linearly; or for periods, throughout which they hold.

Beyond a forecast's as-of time, a series is bootstrapped_ahead by a seasonal block bootstrap of its own past.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..case.calendar import ROUNDING, Calendar, just_after
from ..case.sources import INTERPOLATE, SeriesFile
from ..errors import DataError

if TYPE_CHECKING:
    from .tables.by_region import RegionalTable

_ROUNDING = 1e-12
# Of the bootstrap, in years: the length of a block, and how far its season may lie from the nearest that is known.
_BLOCK = 4 / 52
_WINDOW = 3 / 52 + 1e-3


class Gaps(NamedTuple):
    """Stretches of time that a run may not read."""

    starts: np.ndarray
    stops: np.ndarray
    lines: np.ndarray  # 0 where there is none to blame
    refusal: str


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Values at times, which are interpolated linearly unless it `is_stepped`."""

    times: np.ndarray
    values: np.ndarray  # [row], or [row, region] with perhaps one more column, for the land of no region
    period: float | None  # after which it repeats
    gaps: Gaps | None = None
    is_stepped: bool = False  # each value holds until the next row

    def at(self, times: np.ndarray, columns: Any = 0) -> np.ndarray:
        """Where the values have several columns, `columns` picks one for each time."""
        rows, shares = self.place(times)
        values = self.values.reshape(len(self.times), -1)
        columns = columns % values.shape[1]
        return (1 - shares) * values[rows, columns] + shares * values[rows + 1, columns]

    def place(self, times: Any) -> tuple[Any, Any]:
        """The row before each time, and the share of the way to the next."""
        if self.period:
            times = self.times[0] + (times - self.times[0]) % self.period
        rows = np.clip(self.times.searchsorted(times, "right") - 1, 0, len(self.times) - 2)
        if self.is_stepped:
            return rows, 0.0 * rows
        return rows, np.clip((times - self.times[rows]) / (self.times[rows + 1] - self.times[rows]), 0, 1)

    def later(self, lag: float) -> Self:
        return replace(self, times=self.times + lag)

    def known_rows(self, as_of: float) -> int:
        return int(self.times.searchsorted(just_after(as_of), "right"))

    def require(self, start: float, end: float, calendar: Calendar) -> None:
        slack = _ROUNDING * (end - start)
        if gaps := self.gaps:
            shifts = self.period * (np.ceil((gaps.stops - start) / self.period - _ROUNDING) - 1) if self.period else 0
            starts = np.where(gaps.stops - shifts > start, gaps.starts - shifts, np.inf)
            if starts.min() < end - slack:
                line = gaps.lines[starts.argmin()]
                place = f"line {line}" if line else f"after {calendar.when(gaps.starts[starts.argmin()])}"
                raise DataError(f"{place}: {gaps.refusal}")
        if not self.period and (self.times[0] > start + slack or self.times[-1] < end - slack):
            raise DataError(
                f"it covers {calendar.when(self.times[0])} to {calendar.text(self.times[-1])}, but the run needs"
                f" {calendar.text(start + 0.0)} to {calendar.text(end)}; extend it, or say repeat = true"
            )


@dataclass(frozen=True, eq=False)
class RegionalSeries(TimeSeries):
    """All regions' series on the union of their times. Each of the `columns` knows its own gaps."""

    columns: tuple[TimeSeries, ...] = ()

    def require(self, start: float, end: float, calendar: Calendar) -> None:
        for column in self.columns:
            column.require(start, end, calendar)


def series_of(table: "RegionalTable", source: SeriesFile) -> TimeSeries:
    columns = []
    for region, name in enumerate(table.columns):
        try:
            columns.append(_column(table, region, source))
        except DataError as error:
            raise (
                DataError(f'for "{name}", {error}{table.report.about_nameless}') if source.regions else error
            ) from None
    if not source.regions:
        return columns[0]
    times = np.unique(np.concatenate([column.times for column in columns]))
    first = columns[0]
    values = np.column_stack(
        [column.at(times) if column.is_stepped else np.interp(times, column.times, column.values) for column in columns]
    )
    if first.period and any((column.times[[0, -1]] != times[[0, -1]]).any() for column in columns):
        raise DataError("to repeat, every region must have the same first and last time")
    if isinstance(source.fill, float):
        values = np.column_stack([values, np.full(len(times), source.fill)])
    return RegionalSeries(times, values, first.period, None, first.is_stepped, tuple(columns))


def _column(table: "RegionalTable", region: int, source: SeriesFile) -> TimeSeries:
    """A region that lacks a row which most others have is missing its value."""
    rows = table.usual_rows | (table.lines[:, region] > 0)
    times = table.times[rows]
    values = table.values[rows, region]
    lines = table.lines[rows, region]
    if table.starts is None:
        return series_from(times, values, lines, source.repeat, source.fill)
    starts = np.broadcast_to(table.starts, table.values.shape)[rows, region]
    times, values, lines, starts = (array[starts < times] for array in (times, values, lines, starts))
    if source.cumulative and isinstance(source.period, float):
        values = values * source.period / (times - starts)
    if (overlaps := starts[1:] < times[:-1] - ROUNDING * table.step.length).any():
        raise DataError(
            f'line {lines[overlaps.argmax() + 1]}: its period overlaps the one before; give period = "between-rows"'
        )
    holes = np.flatnonzero(np.r_[starts[1:], np.inf] > times + ROUNDING * table.step.length)[: len(times)]
    edges = np.insert(starts, holes + 1, times[holes])
    values = np.insert(values, holes + 1, np.nan)
    values[-1:] = values[-2:-1]
    return series_from(edges, values, np.insert(lines, holes + 1, 0), source.repeat, source.fill, is_stepped=True)


def series_from(
    times: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    repeat: float | bool,
    fill: float | str | None,
    is_stepped: bool = False,
) -> TimeSeries:
    """From rows at distinct times in any order, with NaN for missing values."""
    if len(times) < 2:
        raise DataError("a series needs at least two rows")
    order = np.argsort(times, kind="stable")
    times = times[order]

    span = float(times[-1] - times[0])
    period = span if repeat is True else repeat or None
    if period and period < span * (1 - _ROUNDING):
        raise DataError(f"it spans {span:g}, which is longer than repeat = {period:g}")
    if period and period > span * (1 + _ROUNDING):
        times = np.append(times, times[0] + period)
        order = np.append(order, order[0])
    series = TimeSeries(times, values[order], period, None, is_stepped)

    missing = np.isnan(series.values)
    if not missing.any():
        return series
    if fill is None or fill == INTERPOLATE:
        return _bridged(series, lines[order], fill == INTERPOLATE)
    return replace(series, values=np.where(missing, float(fill), series.values))


def _bridged(series: TimeSeries, lines: np.ndarray, is_allowed: bool) -> TimeSeries:
    """With straight lines across the missing values. A run may use those lines only if that is allowed."""
    times = series.times
    values = series.values
    period = series.period
    missing = np.isnan(series.values)
    known = np.flatnonzero(~missing)
    if len(known) < (1 if period else 2):
        raise DataError(f"line {lines[missing].max()}: a value is missing, and too few are left for a series")
    kept = slice(None) if period else slice(known[0], known[-1] + 1 + series.is_stepped)
    refused = missing.copy()
    if is_allowed:
        refused[kept] = False
        advice = "and there is none beyond it to interpolate to; give fill as a number"
    else:
        advice = f'and the run needs it; give fill = 0 or another number, or fill = "{INTERPOLATE}"'
    gaps = None
    if len(rows := np.flatnonzero(refused)):
        starts, stops = (
            times[np.maximum(rows - (not series.is_stepped), 0)],
            times[np.minimum(rows + 1, len(times) - 1)],
        )
        gaps = Gaps(starts, stops, lines[rows], f"a value is missing, {advice}")

    at, given = times[known], values[known]
    if period:
        at, given = np.r_[at[-1] - period, at, at[0] + period], np.r_[given[-1], given, given[0]]
    values = values.copy()
    values[missing] = np.interp(times[missing], at, given)
    return replace(series, times=times[kept], values=values[kept], gaps=gaps)


def bootstrapped_ahead(
    series: TimeSeries, as_of: float, end: float, year: float | None, seed: tuple[int, ...]
) -> tuple[TimeSeries, np.ndarray]:
    """Gives the rows up to `as_of`, and then blocks of them, each drawn from around the season that it stands for.

    Series that have the same times get the same blocks from a `seed`, so that rain and heat stay together. With no
    `year` the last value holds. Also gives the row that each new one copies.
    """
    known = series.times[: series.known_rows(as_of)]
    if series.period and len(known) >= len(series.times) - 1:
        return series, np.arange(len(series.times))
    # A stepped value belongs to the start of its interval, and any other to its end.
    first = 0 if series.is_stepped else 1
    rows = [np.arange(max(len(known) - 1 + first, 1))]
    times = [known[rows[0]]]
    now = known[-1]
    if year and len(known) > 1:
        random = np.random.default_rng(seed)
        length = int(np.clip(round(_BLOCK * year / np.median(np.diff(known))), 1, len(known) // 2))
        while now < end:
            apart = abs((known[:-length] - now + year / 2) % year - year / 2)
            alike = np.flatnonzero(apart <= apart.min() + _WINDOW * year)
            start = alike[int(random.random() * len(alike))]
            rows.append(start + first + np.arange(length))
            times.append(now + known[rows[-1]] - known[start])
            now += known[start + length] - known[start]
    copied = np.r_[np.concatenate(rows), rows[-1][-1]]
    at = np.r_[np.concatenate(times), 2 * max(now, end) + 1]
    return TimeSeries(at, series.values[copied], None, None, series.is_stepped), copied
