"""Time series: a column of values against a column of numbers or of dates, interpolated linearly."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...model.case import INTERPOLATE, SeriesFile
from ..codes import Codes
from ..data_error import DataError
from .files import open_sheet
from .headed_table import HeadedTable

_ROUNDING = 1e-12


class Gap(NamedTuple):
    """The first missing value that a run would need, and the time after which it would."""

    start: float
    refusal: str


@dataclass(frozen=True, eq=False)
class TimeSeries:
    times: np.ndarray
    values: np.ndarray
    period: float | None
    gap: Gap | None = None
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

    def require_until(self, end: float) -> None:
        slack = _ROUNDING * end
        if self.gap and self.gap.start < end - slack:
            raise DataError(self.gap.refusal)
        if not self.period and (self.times[0] > slack or self.times[-1] < end - slack):
            raise DataError(
                f"it covers t = {self.times[0]:g} to {self.times[-1]:g}, but the run needs 0 to {end:g};"
                " extend it, or say repeat = true"
            )


def read_series(source: SeriesFile, codes: Codes | None = None) -> tuple[TimeSeries, list[str]]:
    """The series, and notes on the rows that were skipped."""
    assert source.column
    table = HeadedTable(open_sheet(source), source.time, source.column)
    times = table.times(source.time, source.origin, source.date_format)
    values = (codes or Codes(source))(table.numbers(source.column))
    return series_from(times, values, table.lines, source.repeat, source.fill), table.notes


def series_from(
    times: np.ndarray, values: np.ndarray, lines: np.ndarray, repeat: float | bool, fill: float | str | None
) -> TimeSeries:
    """From rows in any order, with NaN for missing values."""
    if len(times) < 2:
        raise DataError("a series needs at least two rows")
    order = np.argsort(times, kind="stable")
    if (repeated := np.diff(times[order]) == 0).any():
        first, second = lines[order[repeated.argmax() :][:2]]
        raise DataError(f"lines {first} and {second} have the same time")
    times = times[order]

    span = float(times[-1] - times[0])
    period = span if repeat is True else repeat or None
    if period and period < span * (1 - _ROUNDING):
        raise DataError(f"it spans {span:g}, which is longer than repeat = {period:g}")
    if period and period > span * (1 + _ROUNDING):
        times, order = np.append(times, times[0] + period), np.append(order, order[0])
    values = values[order]

    missing = np.isnan(values)
    if not missing.any():
        return TimeSeries(times, values, period)
    if fill is None or fill == INTERPOLATE:
        return _bridged(times, values, lines[order], period, fill == INTERPOLATE)
    return TimeSeries(times, np.where(missing, float(fill), values), period)


def _bridged(
    times: np.ndarray, values: np.ndarray, lines: np.ndarray, period: float | None, is_allowed: bool
) -> TimeSeries:
    """With straight lines across the missing values. A run may use those lines only if that is allowed."""
    missing = np.isnan(values)
    known = np.flatnonzero(~missing)
    if len(known) < (1 if period else 2):
        raise DataError(f"line {lines[missing][0]}: a value is missing, and too few are left for a series")
    kept = slice(None) if period else slice(known[0], known[-1] + 1)
    refused = missing.copy()
    if is_allowed:
        refused[kept] = False
        advice = "and there is none beyond it to interpolate to; give fill as a number"
    else:
        advice = f'and the run needs it; give fill = 0 or another number, or fill = "{INTERPOLATE}"'
    gap = None
    if first := _first_needed(times, np.flatnonzero(refused), period):
        gap = Gap(first[0], f"line {lines[first[1]]}: a value is missing, {advice}")

    at, given = times[known], values[known]
    if period:
        at, given = np.r_[at[-1] - period, at, at[0] + period], np.r_[given[-1], given, given[0]]
    return TimeSeries(times[kept], np.where(missing, np.interp(times, at, given), values)[kept], period, gap)


def _first_needed(times: np.ndarray, rows: np.ndarray, period: float | None) -> tuple[float, int] | None:
    """When a run from t = 0 first needs one of these rows, and which. A row counts from one neighbour to the other."""
    starts, stops = times[np.maximum(rows - 1, 0)], times[np.minimum(rows + 1, len(times) - 1)]
    if period:
        starts = starts - period * (np.ceil(stops / period - _ROUNDING) - 1)
    else:
        starts, rows = starts[stops > 0], rows[stops > 0]
    return (float(starts.min()), int(rows[starts.argmin()])) if len(rows) else None
