"""Time series: a CSV column against a column of numbers or of dates, interpolated linearly."""

import bisect
import itertools
import math
import statistics
from dataclasses import dataclass
from datetime import datetime, timedelta

from ..errors import choices
from ..model.case import SeriesFile
from .spreadsheet import Cell, DataError, Sheet, dates, without_zone


@dataclass(frozen=True)
class TimeSeries:
    times: list[float]
    values: list[float]
    period: float | None

    @property
    def typical_gap(self) -> float:
        return statistics.median(later - earlier for earlier, later in itertools.pairwise(self.times))

    def _segment(self, t: float) -> tuple[int, float]:
        if self.period:
            t = self.times[0] + (t - self.times[0]) % self.period
        return min(max(bisect.bisect_right(self.times, t) - 1, 0), len(self.times) - 2), t

    def slope(self, t: float) -> float:
        n, _ = self._segment(t)
        return (self.values[n + 1] - self.values[n]) / (self.times[n + 1] - self.times[n])

    def value(self, t: float) -> float:
        n, within = self._segment(t)
        return self.values[n] + self.slope(t) * (within - self.times[n])

    def require_until(self, end: float) -> None:
        slack = 1e-12 * end
        if not self.period and (self.times[0] > slack or self.times[-1] < end - slack):
            raise DataError(
                f"it covers t = {self.times[0]:g} to {self.times[-1]:g}, but the run needs 0 to {end:g};"
                " extend it, or say repeat = true"
            )


def read_series(source: SeriesFile) -> TimeSeries:
    sheet = Sheet(source.path, source.decimal, source.encoding)
    time_cells, value_cells = _columns(sheet, source.time, source.column)
    times, values = _times(sheet, time_cells, source), sheet.numbers(value_cells)
    for cell, time, value in zip(value_cells, times, values, strict=True):
        if not math.isfinite(time + value):
            raise DataError(f"line {cell.line}: a value is missing; fill it in, or remove the row to interpolate")
    rows = sorted(zip(times, values, (cell.line for cell in time_cells), strict=True))
    if len(rows) < 2:
        raise DataError("a series needs at least two rows")
    for earlier, later in itertools.pairwise(rows):
        if earlier[0] == later[0]:
            raise DataError(f"lines {earlier[2]} and {later[2]} have the same time")
    times, values = [row[0] for row in rows], [row[1] for row in rows]

    span = times[-1] - times[0]
    period = span if source.repeat is True else source.repeat or None
    if period and period < span * (1 - 1e-12):
        raise DataError(f"it spans {span:g}, which is longer than repeat = {period:g}")
    if period and period > span * (1 + 1e-12):
        times, values = [*times, times[0] + period], [*values, values[0]]
    return TimeSeries(times, values, period)


def _columns(sheet: Sheet, *names: str) -> list[list[Cell]]:
    """The cells under the named headings. Whatever is above the headings is a title."""

    def fold(text: str) -> str:
        return " ".join(text.casefold().split())

    for number, row in enumerate(sheet.rows):
        places = [
            [n for n, cell in enumerate(row) if cell.text == name]
            or [n for n, cell in enumerate(row) if fold(cell.text) == fold(name)]
            for name in names
        ]
        if all(places):
            if any(len(found) > 1 for found in places):
                raise DataError(f"line {row[0].line}: two columns have the same heading")
            body = sheet.rows[number + 1 :]
            sheet.require_headings(row, body)
            return [[other[n] if n < len(other) else Cell(other[0].line, "") for other in body] for (n,) in places]

    headings = [cell.text for cell in max(sheet.rows[:20], key=len, default=[])]
    missing = next((name for name in names if fold(name) not in map(fold, headings)), names[0])
    advice = "" if sheet.encoding_is_certain else '. The file is not Unicode: give encoding, such as "cp1250"'
    raise DataError(f'no column "{missing}"; {choices(missing, headings)}{advice}')


def _times(sheet: Sheet, cells: list[Cell], source: SeriesFile) -> list[float]:
    if source.origin is None:
        if cells and not cells[0].is_number and not cells[0].is_missing:
            line, text = cells[0]
            raise DataError(f'line {line}: "{text}" is not a number; for dates, give t = 0 as origin = "2024-01-01"')
        return sheet.numbers(cells)
    try:
        origin = without_zone(datetime.fromisoformat(source.origin))
    except ValueError:
        raise DataError(f'origin "{source.origin}" is not a date such as "2024-01-01"') from None
    return [(date - origin) / timedelta(days=1) for date in dates(cells, source.date_format)]
