"""One sheet of an .xlsx workbook. Numbers and dates are taken as stored, and text is read as it is in CSV."""

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from ...errors import choices
from ..data_error import DataError
from .dates import MOMENT, read_dates
from .sheet import COMMENT, MOST_COMMENTS, Sheet, trimmed

_FIRST_RECENT_DAY, _LAST_DAY = 36_526, 2_950_000  # as a workbook counts them: in 2000, and near 9999


class _Fault(NamedTuple):
    """A cell that is an error only if it is read."""

    text: str
    cause: str

    def __str__(self) -> str:
        return self.text


class _ShownAsDate(float):
    """A number that has a date's display format, but is too small for a recent date. It may be either."""

    date: Any

    def __str__(self) -> str:
        return str(self.date)


def open_workbook(raw: bytes, name: str | None, decimal: str | None) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheet = CellSheet(_values(raw, name), decimal)
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(f"it cannot be read as a workbook ({error}); save it as .xlsx or CSV") from None
    if name is None:
        sheet.advice = '. This is the first sheet: for another, give sheet = "its name"'
    return sheet


class CellSheet(Sheet):
    _BY_ROW, _point_is_decimal = ("lines", "widths", "_cells"), False

    def __init__(self, rows: list[list[Any]], decimal: str | None) -> None:
        super().__init__(decimal)
        for row in rows:
            while row and row[-1] == "":
                row.pop()
        comments = [n for n, row in enumerate(rows) if row and isinstance(row[0], str) and COMMENT.match(row[0])]
        self.comments = [(n + 1, list(map(str, rows[n]))) for n in comments[:MOST_COMMENTS]]
        kept = sorted({n for n, row in enumerate(rows) if row} - set(comments))
        self.lines = np.array(kept, int) + 1
        self.widths = np.array([len(rows[n]) for n in kept], int)
        self._cells = np.full((len(kept), self.widths.max(initial=0)), "", object)
        for cells, n in zip(self._cells, kept, strict=True):
            cells[: len(rows[n])] = np.fromiter(rows[n], object)
        # Unlike CSV, a workbook cannot tell a blank line from a row of empty cells.
        wide = [n for n in kept if len(rows[n]) > 1]
        self.has_empty_edges = bool(wide) and not all(rows[wide[0] : wide[-1]])

    def row(self, number: int) -> list[str]:
        return list(map(str, self._cells[number, : self.widths[number]]))

    def cells(self, number: int) -> list[Any]:
        return list(self._cells[number, : self.widths[number]])

    def texts(self, rows: range, columns: Sequence[int]) -> np.ndarray:
        return np.frompyfunc(str, 1, 1)(self._sound_cells(rows, columns))

    def clear_first_cell(self, number: int) -> None:
        self._cells[number, 0] = ""

    def dates(self, rows: range, column: int, date_format: str | None) -> np.ndarray:
        cells = self._sound_cells(rows, [column])[:, 0]
        cells = np.frompyfunc(lambda cell: cell.date if isinstance(cell, _ShownAsDate) else cell, 1, 1)(cells)
        stored = _of_type(cells, date)
        dates = np.empty(len(rows), MOMENT)
        dates[stored] = cells[stored]
        texts = np.frompyfunc(str, 1, 1)(cells[~stored])
        dates[~stored] = read_dates(texts, self.lines_of(rows)[~stored], date_format)
        return dates

    def _numbers(self, rows: range, columns: Sequence[int], mark: str) -> np.ndarray:
        cells = self._sound_cells(rows, columns)
        values = super()._numbers(rows, columns, mark)
        stored = _of_type(cells, int, float)
        values[stored] = cells[stored]
        return values

    def _spelt(self, rows: range, columns: Sequence[int]) -> np.ndarray:
        cells = self._cells[rows.start : rows.stop, columns]
        return np.frompyfunc(str, 1, 1)(np.where(_of_type(cells, int, float), "", cells))

    def _sound_cells(self, rows: range, columns: Sequence[int]) -> np.ndarray:
        cells = self._cells[rows.start : rows.stop, columns]
        for row, column in np.argwhere(_of_type(cells, _Fault))[:1]:
            raise DataError(f'line {self.lines[rows[row]]}: "{cells[row, column]}" {cells[row, column].cause}')
        return cells


def _of_type(cells: np.ndarray, *types: type) -> np.ndarray:
    return np.frompyfunc(lambda cell: isinstance(cell, types), 1, 1)(cells).astype(bool)


def _values(raw: bytes, name: str | None) -> list[list[Any]]:
    rows, formulas = [], {}
    for number, cells in enumerate(_rows(raw, name, results=False)):
        rows.append(list(map(_value, cells)))
        if places := [place for place, cell in enumerate(cells) if cell.data_type == "f"]:
            formulas[number] = places
    if not formulas:
        return rows
    # A program that cannot calculate stores nothing, or stores 0 and asks the next one to do it.
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    for number, cells in enumerate(_rows(raw, name, results=True)):
        for place in formulas.get(number, ()):
            cell, formula = cells[place], rows[number][place]
            if (cell.value is None and cell.data_type != "str") or (is_stale and cell.value == 0):
                cause = "is a formula with no stored result; calculate the workbook in a spreadsheet program, and save"
                rows[number][place] = _Fault(formula if isinstance(formula, str) else "=…", cause)
            else:
                rows[number][place] = _value(cell)
    return rows


def _value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if cell.data_type == "e":
        return _Fault(cell.value, "is an error cell; mend it, or empty it")
    if isinstance(cell.value, str | bool):
        return trimmed(unicodedata.normalize("NFC", str(cell.value)))
    if cell.data_type == "n" and cell.is_date and abs(cell.value) < _LAST_DAY:
        from openpyxl.utils.datetime import from_excel

        shown = from_excel(cell.value, cell.parent.parent.epoch)
        if cell.value >= _FIRST_RECENT_DAY:
            return shown
        either = _ShownAsDate(cell.value)
        either.date = shown
        return either
    return cell.value


def _rows(raw: bytes, name: str | None, results: bool) -> Iterator[Sequence[Any]]:
    import openpyxl

    with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results)) as book:
        titles = [sheet.title for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")]
        found = [title for title in titles if name is None or title.strip().casefold() == name.strip().casefold()]
        if not found:
            raise DataError(f'no sheet "{name}"; {choices(str(name), titles)}')
        book._date_formats = set()  # `_value` makes the dates, since openpyxl would lose the numbers
        sheet = book[name if name in titles else found[0]]
        sheet.reset_dimensions()  # some programs declare too few rows
        yield from sheet.iter_rows()
