"""A table whose columns are found by their headings."""

import numpy as np

from ...errors import choices
from ..data_error import DataError
from .dates import read_origin
from .margins import is_totals, is_units
from .numerals import is_missing, is_number
from .sheet import Sheet


class HeadedTable:
    """The rows under the first row that has all the required headings. Whatever is above that is a title.

    `key` heads the column that tells the rows apart, such as the time. `notes` say which rows were skipped.
    """

    def __init__(self, sheet: Sheet, key: str, *required: str) -> None:
        self._sheet = sheet
        top, self.headings = _find_headings(sheet, key, *required)
        self._line = sheet.lines[top]
        self.notes: list[str] = []
        rows, place = range(top + 1, len(sheet)), self._column(key)
        if len(rows) > 1 and is_units(sheet.row(rows[0]), sheet.row(rows[1]), place):
            self.notes.append(f"line {sheet.lines[rows[0]]} is skipped as a row of units")
            rows = rows[1:]
        if rows and is_totals(sheet.row(rows[-1]), place):
            self.notes.append(f"line {sheet.lines[rows[-1]]} is skipped as a row of totals")
            rows = rows[:-1]
        self._rows, self.lines = rows, sheet.lines_of(rows)
        require_headings(sheet, self.headings, rows)

    def texts(self, heading: str) -> np.ndarray:
        return self._sheet.texts(self._rows, [self._column(heading)])[:, 0]

    def numbers(self, heading: str) -> np.ndarray:
        """With NaN for missing values."""
        return self.columns([heading])[:, 0]

    def columns(self, headings: list[str]) -> np.ndarray:
        """The numbers of several, as [row, column]."""
        values = self._sheet.numbers(self._rows, [self._column(heading) for heading in headings])
        if np.isinf(values).any():
            raise DataError(f"line {self.lines[np.isinf(values).any(axis=1).argmax()]}: a number is too large")
        return values

    def times(self, heading: str, origin: str | None, date_format: str | None = None) -> np.ndarray:
        """Dates in days since the origin or, without one, numbers as they stand. None may be missing."""
        column = self._column(heading)
        if origin is not None:
            start = read_origin(origin)
            return (self._sheet.dates(self._rows, column, date_format) - start) / np.timedelta64(1, "D")
        for text in self._sheet.texts(self._rows[:1], [column])[:, 0]:
            if not (is_number(text) or is_missing(text)):
                advice = 'for dates, give t = 0 as origin = "2024-01-01"'
                raise DataError(f'line {self.lines[0]}: "{text}" is not a number; {advice}')
        times = self.numbers(heading)
        if np.isnan(times).any():
            raise DataError(f"line {self.lines[np.isnan(times).argmax()]}: the time is missing")
        return times

    def _column(self, heading: str) -> int:
        places = _places(self.headings, heading)
        if not places:
            raise DataError(f'no column "{heading}"; {choices(heading, self.headings)}')
        if len(places) > 1:
            raise DataError(f"line {self._line}: two columns have the same heading")
        return places[0]


def require_headings(sheet: Sheet, headings: list[str], rows: range) -> None:
    too_wide = sheet.widths[rows.start : rows.stop] > len(headings)
    if too_wide.any():
        line = sheet.lines_of(rows)[too_wide.argmax()]
        raise DataError(f"line {line} has more cells than the headings; is a comma a decimal mark?")


def _find_headings(sheet: Sheet, *names: str) -> tuple[int, list[str]]:
    for number, row in enumerate(sheet.top_rows()):
        if all(_places(row, name) for name in names):
            return number, row
    headings: list[str] = max(map(sheet.row, range(min(len(sheet), 20))), key=len, default=[])
    missing = next((name for name in names if not _places(headings, name)), names[0])
    raise DataError(f'no column "{missing}"; {choices(missing, headings)}{sheet.advice}')


def _places(headings: list[str], name: str) -> list[int]:
    words = name.casefold().split()
    exact = [n for n, heading in enumerate(headings) if heading == name]
    return exact or [n for n, heading in enumerate(headings) if heading.casefold().split() == words]
