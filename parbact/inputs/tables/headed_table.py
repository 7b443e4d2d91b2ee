"""A table whose columns are found by their headings."""

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from ...errors import choices
from ...model.calendar import DAY
from ..data_error import DataError
from .dates import read_origin
from .margins import is_tags, is_totals, is_units
from .numerals import is_missing, is_number
from .sheet import Sheet

Column = str | int  # a heading, or a place

_SAMPLE = 3000  # rows


class HeadedTable:
    """The rows under the first row that has all the required headings, and `fits`. Whatever is above that is a title.

    `key` is the column that tells the rows apart, such as the time. `notes` say which rows were skipped.
    """

    def __init__(
        self, sheet: Sheet, key: Column, *required: str, fits: Callable[[list[str]], bool] = lambda row: True
    ) -> None:
        self.sheet = sheet
        self.line, self.headings = _find_headings(
            sheet, [one for one in (key, *required) if isinstance(one, str)], fits
        )
        self.notes: list[str] = []
        rows, place = range(sheet.lines.searchsorted(self.line, "right"), len(sheet)), self.place(key)
        if rows and is_tags(sheet.row(rows[0])):
            rows = rows[1:]
        if len(rows) > 1 and is_units(sheet.row(rows[0]), sheet.row(rows[1]), place):
            self.notes.append(f"line {sheet.lines[rows[0]]} is skipped as a row of units")
            rows = rows[1:]
        if rows and is_totals(sheet.row(rows[-1]), place):
            self.notes.append(f"line {sheet.lines[rows[-1]]} is skipped as a row of totals")
            rows = rows[:-1]
        if hidden := [
            line
            for line, row in sheet.comments
            if line > self.line and 1 < len(row) == len(self.headings) and not is_tags(row)
        ]:
            self.notes.append(f"rows that begin with # are skipped as comments: {len(hidden):,}, from line {hidden[0]}")
        self._rows, self.lines = rows, sheet.lines_of(rows)
        self._distinct: dict[int, tuple[np.ndarray, Self]] = {}
        require_headings(sheet, self.headings, rows)

    def __len__(self) -> int:
        return len(self._rows)

    def only(self, rows: np.ndarray) -> Self:
        """With the rows at these places."""
        if len(rows) == len(self):
            return self
        part = copy.copy(self)
        part.sheet, part._rows, part._distinct = self.sheet.only(self._rows.start + rows), range(len(rows)), {}
        part.lines = part.sheet.lines
        return part

    def sample(self) -> Self:
        """Rows from all over a long table, in no rhythm that it may have too."""
        if len(self) <= _SAMPLE:
            return self
        return self.only(np.unique(np.random.default_rng(0).integers(len(self), size=_SAMPLE)))

    def distinct(self, column: Column) -> tuple[np.ndarray, Self]:
        """A table with one row for each different cell of a column, after the place in it of every row."""
        if (place := self.place(column)) not in self._distinct:
            numbers, firsts = self.sheet.distinct(self._rows, place)
            self._distinct[place] = numbers, self.only(firsts - self._rows.start)
        return self._distinct[place]

    def row(self, line: int) -> list[str]:
        row = self.sheet.row(self._rows[self.lines.searchsorted(line)])
        return row + [""] * (len(self.headings) - len(row))

    def texts(self, column: Column) -> np.ndarray:
        return self.sheet.texts(self._rows, [self.place(column)])[:, 0]

    def first(self, column: Column) -> str:
        return self.row(self.lines[0])[self.place(column)] if len(self) else ""

    def numbers(self, column: Column) -> np.ndarray:
        """With NaN for missing values."""
        places, few = self.distinct(column)
        return few.columns([column])[places, 0] if len(few) < len(self) / 8 else self.columns([column])[:, 0]

    def columns(self, columns: list[Column]) -> np.ndarray:
        """The numbers of several, as [row, column]."""
        if not (columns and len(self)):
            return np.empty((len(self), len(columns)))
        values = self.sheet.numbers(self._rows, [self.place(column) for column in columns])
        if np.isinf(values).any():
            raise DataError(f"line {self.lines[np.isinf(values).any(axis=1).argmax()]}: a number is too large")
        return values

    def times(self, column: Column, origin: str | None, date_format: str | None = None) -> np.ndarray:
        """Dates in days since the origin or, without one, numbers as they stand. None may be missing."""
        if origin is not None:
            start, place = read_origin(origin), self.place(column)
            is_varied = len(self) > _SAMPLE and len(self.sample().distinct(column)[1]) > 0.9 * _SAMPLE
            if is_varied and not date_format and (dates := self.sheet.iso_dates(self._rows, place)) is not None:
                return (dates - start) / DAY
            places, few = self.distinct(column)
            return ((few.sheet.dates(few._rows, place, date_format) - start) / DAY)[places]
        if not (is_number(text := self.first(column)) or is_missing(text)):
            advice = 'for dates, give t = 0 as origin = "2024-01-01", here or under [time]'
            raise DataError(f'line {self.lines[0]}: "{text}" is not a number; {advice}')
        times = self.numbers(column)
        if np.isnan(times).any():
            raise DataError(f"line {self.lines[np.isnan(times).argmax()]}: the time is missing")
        return times

    def place(self, column: Column) -> int:
        if not isinstance(column, str):
            return column
        places = _places(self.headings, column)
        if not places:
            raise DataError(f'no column "{column}"; {choices(column, self.headings)}')
        if len(places) > 1:
            raise DataError(f"line {self.line}: two columns have the same heading")
        return places[0]


def require_headings(sheet: Sheet, headings: list[str], rows: range) -> None:
    too_wide = sheet.widths[rows.start : rows.stop] > len(headings)
    if too_wide.any():
        line = sheet.lines_of(rows)[too_wide.argmax()]
        # A second row of headings may have been skipped as units.
        tops = (sheet.row(n) for n in range(max(rows.start - 1, 0), rows.start + 1))
        if any(len(row) > len(headings) and not any(map(is_number, row)) for row in tops):
            raise DataError(
                f"line {line} has more cells than the headings, which seem to take two rows; join those, so that each"
                " column has one heading of its own"
            )
        raise DataError(f"line {line} has more cells than the headings; is a comma a decimal mark?")


def _candidates(sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    """Many programs begin the headings with a #. A lone one heads the rows' numbers, if a column is left for it."""
    yield from zip(sheet.lines, sheet.top_rows(), strict=False)
    for line, (first, *others) in sheet.comments:
        is_mark = first == "#" and len(others) >= sheet.widths[sheet.lines > line].max(initial=0)
        yield line, others if is_mark else [first.lstrip("# "), *others]
        yield line, [first, *others]


def _find_headings(sheet: Sheet, names: list[str], fits: Callable[[list[str]], bool]) -> tuple[int, list[str]]:
    for line, row in _candidates(sheet):
        if all(_places(row, name) for name in names) and fits(row):
            return line, row
    headings: list[str] = max(map(sheet.row, range(min(len(sheet), 20))), key=len, default=[])
    if (missing := next((name for name in names if not _places(headings, name)), None)) is None:
        raise DataError(f"it has no row of headings that suits these keys{sheet.advice}")
    raise DataError(f'no column "{missing}"; {choices(missing, headings)}{sheet.advice}')


def _places(headings: list[str], name: str) -> list[int]:
    words = name.casefold().split()
    exact = [n for n, heading in enumerate(headings) if heading == name]
    return exact or [n for n, heading in enumerate(headings) if heading.casefold().split() == words]
