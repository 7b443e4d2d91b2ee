"""Finding the names, the times and the numbers in a table of any shape."""

import difflib
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...errors import choices
from ...model.calendar import moment
from ...model.given import Layout
from ...model.places.names import Names
from ..data_error import DataError
from .account import Account, so_many, some_of
from .dates import read_dates
from .headed_table import Column, HeadedTable
from .margins import is_total
from .naming import choose_names, other_names
from .numerals import is_missing, is_number
from .sheet import Sheet
from .times import MONTH_NAME, NAMES_MONTHS, NAMES_WEEKS, NAMES_YEARS, Times, looks_like_a_time, read_times
from .workbook import CellSheet

_TOP = 50  # rows among which headings that are not known are sought
_YEARLESS = re.compile(rf"[^\W\d]+[-_. ]*\d\d?|{MONTH_NAME}\.?", re.IGNORECASE)  # Week 1, or Jan
_NAMES_A_TIME = re.compile(r"(?<![a-z])(date|days?|time|t)(?![a-z])", re.IGNORECASE)


class Entries(NamedTuple):
    """The arrays broadcast over the numbers, which are [row, column] as in the file."""

    table: HeadedTable
    spellings: list[str]
    regions: list[int]  # of the spellings
    names: np.ndarray  # places among the spellings
    groups: np.ndarray  # tells apart the rows that a list under `where` lets through
    times: Times | None
    values: np.ndarray


class Shape:
    """Names run down the side or along the top, and so do times."""

    def __init__(self, sheet: Sheet, source: Layout, names: Names | None, account: Account) -> None:
        self._sheet, self._source, self._names, self._account = sheet, source, names, account
        self._known = [*source.time, *filter(None, (source.column, source.region)), *dict(source.where)]

    def entries(self) -> Entries:
        source, names = self._source, self._names
        if names is None:
            self._account.shape = f"a row for each {'case' if source.line_list else 'time'}"
            return self._down(self._open(source.time[0]), None)
        if source.time and not (source.column or source.line_list):
            self._account.shape = "a row for each time and a column for each region"
            return self._along(self._open(source.time[0]), names)
        if source.row is not None:
            self._account.shape = "a column for each region"
            return self._along(self._wanted_row(self._open(0, self._fits_names(names))), names)
        kind = "case" if source.line_list else "time and region" if source.time else "region"
        self._account.shape = (
            f"a row for each {kind}{'' if source.time or source.column else ' and a column for each time'}"
        )
        fits = self._fits_times(names) if not (source.time or source.column) else lambda row: True
        draft = HeadedTable(self._sheet, self._known[0] if self._known else 0, *self._known, fits=fits)
        place, by = self._names_column(draft, names)
        return self._down(self._open(source.time[0] if source.time else place, fits), (place, by))

    def _open(self, key: Column, fits: Callable[[list[str]], bool] = lambda row: True) -> HeadedTable:
        table = HeadedTable(self._sheet, key, *self._known, fits=fits)
        self._account.notes += table.notes
        whole = len(table)
        for heading, wanted in self._source.where:
            places, few = table.distinct(heading)
            found = list(map(_folded, few.texts(heading)))
            for one in wanted:
                if _folded(one) not in found:
                    known = list(dict.fromkeys(few.texts(heading).tolist()))[:30]
                    raise DataError(f'where: no row that is left has "{one}" under "{heading}"; {choices(one, known)}')
            table = table.only(np.flatnonzero(np.isin(found, list(map(_folded, wanted)))[places]))
        if len(table) < whole:
            self._account.notes.append(f"where leaves out {whole - len(table):,} of its {so_many(whole, 'row')}")
        return table

    def _groups(self, table: HeadedTable) -> np.ndarray:
        groups = np.zeros((1, 1), int)
        for heading, wanted in self._source.where:
            if len(wanted) > 1:
                places, few = table.distinct(heading)
                listed = list(map(_folded, wanted))
                own = np.array([listed.index(_folded(one)) for one in few.texts(heading)], int)
                groups = groups * len(wanted) + own[places, None]
        return groups

    def _fits_names(self, names: Names) -> Callable[[list[str]], bool]:
        def count(row: list[str]) -> int:
            return sum(names.find(cell) is not None for cell in row[1:])

        rows = list(islice(self._sheet.top_rows(), _TOP))
        most, widest = max(map(count, rows), default=0), max(map(len, rows), default=0)
        return lambda row: count(row) >= most and 2 * len(row) > widest

    def _fits_times(self, names: Names) -> Callable[[list[str]], bool]:
        """Plain numbers are times only above the first row of data."""
        widest = self._sheet.widths[:_TOP].max(initial=0)

        def is_wide(row: list[str]) -> bool:
            return 2 * len(row) > widest and len(row) > 1

        def is_data(row: list[str]) -> bool:
            words = [cell for cell in row if not is_number(cell)]
            return any(map(names.knows, filter(None, words))) or not words or is_total(row[0])

        def is_dated(row: list[str]) -> bool:
            return any(looks_like_a_time(_bare(one)) for one in row)

        above, yearless = list[list[str]](), list[str]()
        for row in filter(is_wide, islice(self._sheet.top_rows(), _TOP)):
            if is_data(row) or (yearless and row[0] not in ("", yearless[0])):
                break
            above.append(row)
            if not self._time_columns(row) and sum(bool(_YEARLESS.fullmatch(one)) for one in set(row)) > 1:
                yearless = row
        if yearless and not (
            any(map(self._time_columns, above)) or any(map(is_dated, islice(self._sheet.top_rows(), _TOP)))
        ):
            raise DataError(
                f"headings such as {some_of(list(filter(_YEARLESS.fullmatch, yearless))[-1:])} are no times; write"
                " them with their year, as in 2024-W05, 2024-03 or 2024-03-31"
            )
        return lambda row: is_wide(row) and (is_dated(row) or row in above) and bool(self._time_columns(row))

    def _time_columns(self, headings: list[str]) -> list[int]:
        """From the first to the last, so that one that is mistyped between them is an error."""
        source = self._source
        places = [n for n, one in enumerate(headings) if looks_like_a_time(_bare(one))]
        if not places and (source.origin is None or not source.has_own_origin or source.date_format or source.weeks):
            places = [
                n for n, one in enumerate(headings) if is_number(one) or (source.date_format and re.search(r"\d", one))
            ]
        return [n for n in range(places[0], places[-1] + 1) if not is_total(headings[n])] if places else []

    def _account_for_timeless(self, table: HeadedTable, times: list[Any], naming: int) -> None:
        """For the columns of numbers before the first time and after the last."""
        headings, sample, taken = table.headings, table.sample(), {naming, *map(table.place, self._known)}
        likely: list[str] = []
        others: list[str] = []
        for n in (*range(times[0]), *range(times[-1] + 1, len(headings))):
            if n not in taken and not is_total(one := headings[n]) and any(map(is_number, sample.texts(n)[:_TOP])):
                likeness = difflib.SequenceMatcher(None, one, headings[times[0 if n < times[0] else -1]]).ratio()
                is_next = n in (times[0] - 1, times[-1] + 1)
                is_likely = likeness > 0.6 or one[:1].isdigit() or (is_next and (not one or _YEARLESS.fullmatch(one)))
                (likely if is_likely else others).append(one)
        if likely:
            self._account.warnings.append(
                f"{so_many(len(likely), 'column')} left out, with no time for a heading: {some_of(likely)}; if one is"
                f' a time, write it as "{headings[times[0]]}" is'
            )
        if others:
            self._account.notes.append(f"{so_many(len(others), 'column')} of no time left out: {some_of(others)}")

    def _wanted_row(self, table: HeadedTable) -> HeadedTable:
        wanted, cells = str(self._source.row), table.texts(0)
        rows = np.flatnonzero([_folded(one) == _folded(wanted) for one in cells])
        if not len(rows) and looks_like_a_time(wanted):
            with suppress(ValueError):
                rows = np.flatnonzero(read_dates(cells, table.lines, None) == moment(wanted))
        if not len(rows):
            raise DataError(f'row: no row begins with "{wanted}"; {choices(wanted, cells.tolist()[:30])}')
        return table.only(rows)

    def _names_column(self, table: HeadedTable, names: Names) -> tuple[int, Names]:
        source, sample = self._source, table.sample()
        taken = set(map(table.place, self._known))
        taken |= set(() if source.time or source.column else self._time_columns(table.headings))
        places = [table.place(source.region)] if source.region else sorted(set(range(len(table.headings))) - taken)
        if source.where and not places:
            places = [table.place(heading) for heading, _ in source.where]
        columns = {n: (table.headings[n], sample.texts(n).tolist()) for n in places}
        place, by = choose_names(columns, names, is_given=bool(source.region))
        if (other := other_names(columns, place, by, names)) is not None:
            self._account.warnings.append(
                f'its regions are taken from "{columns[place][0]}", but "{columns[other][0]}" names other ones; say'
                f' which, as in region = "{columns[place][0]}"'
            )
        return place, by

    def _match(self, spellings: list[str], by: Names) -> np.ndarray:
        """Each one's region, or −1."""
        if by is not self._names:
            self._account.notes.append(f'its names are matched with the regions\' "{by.attribute}"')
        found = np.array([-1 if (region := by.find(one)) is None else region for one in spellings], int)
        self._account.strays = list(dict.fromkeys(one for one, n in zip(spellings, found, strict=True) if n < 0))
        return found

    def _along(self, table: HeadedTable, names: Names) -> Entries:
        source = self._source
        taken = {*map(table.place, self._known), *([0] if source.row is not None else [])}
        places = np.array([n for n, heading in enumerate(table.headings) if heading and n not in taken], int)
        spellings = [table.headings[n] for n in places]
        regions = self._match(spellings, choose_names({0: ("", spellings)}, names)[1])
        for n in places[regions < 0][:100].tolist():
            with suppress(DataError):
                if not (is_total(heading := table.headings[n]) or _is_of_time(heading)):
                    self._account.stray_sums[heading] = np.nansum(table.numbers(n))
        places, regions = places[regions >= 0].tolist(), regions[regions >= 0].tolist()
        times = self._times(table) if source.time else None
        own = [table.headings[n] for n in places], regions, np.arange(len(places))[None]
        return Entries(table, *own, self._groups(table), times, table.columns(places))

    def _down(self, table: HeadedTable, naming: tuple[int, Names] | None) -> Entries:
        source = self._source
        spellings, regions, names = [source.column or "cases"], [0], np.zeros((1, 1), int)
        columns: list[Column] = [source.column] if source.column else []
        columns += [] if source.time or columns else self._time_columns(table.headings)

        def numbers(some: HeadedTable) -> np.ndarray:
            return (
                np.ones((len(some), 1))
                if source.line_list
                else some.numbers(columns[0])[:, None]
                if len(columns) == 1
                else some.columns(columns)
            )

        if source.line_list:
            table = self._dated_rows(table)
        if naming and not (source.time or source.column):
            self._account_for_timeless(table, columns, naming[0])
        if naming:
            places, few = table.distinct(naming[0])
            texts = few.texts(naming[0])
            found = self._match(texts.tolist(), naming[1])
            if len(strays := np.flatnonzero(found < 0)):
                self._account.stray_rows = int((found < 0)[places].sum())
                if "" in texts:
                    self._account.nameless = int(few.lines[(texts == "").argmax()])
                with suppress(DataError):
                    counted = [n for n in strays if not is_total(texts[n])]
                    rows = np.flatnonzero(np.isin(places, counted))
                    sums = np.bincount(places[rows], np.nansum(numbers(table.only(rows)), axis=1), len(texts))
                    self._account.stray_sums = dict(zip(texts[counted], sums[counted], strict=True))
                table, places = table.only(rows := np.flatnonzero((found >= 0)[places])), places[rows]
                places = (np.cumsum(found >= 0) - 1)[places]
            spellings, regions, names = texts[found >= 0].tolist(), found[found >= 0].tolist(), places[:, None]
        times = self._times(table) if source.time else None if source.column else self._headings_times(table, columns)
        return Entries(table, spellings, regions, names, self._groups(table), times, numbers(table))

    def _dated_rows(self, table: HeadedTable) -> HeadedTable:
        whole = len(table)
        for heading in self._source.time:
            places, few = table.distinct(heading)
            if any(blank := list(map(is_missing, few.texts(heading)))):
                table = table.only(np.flatnonzero(~np.array(blank)[places]))
        if len(table) < whole:
            self._account.warnings.append(f"cases with no date are left out: {whole - len(table):,} of {whole:,}")
        return table

    def _times(self, table: HeadedTable) -> Times:
        times = read_times(table, list(self._source.time), self._source)
        return times._replace(values=times.values[:, None])

    def _headings_times(self, table: HeadedTable, places: list[Any]) -> Times:
        row = int(self._sheet.lines.searchsorted(table.line))
        is_own = row < len(self._sheet) and self._sheet.lines[row] == table.line
        cells = self._sheet.cells(row) if is_own else table.headings
        side = CellSheet(
            [["time"], *([_bare(cells[n]) if isinstance(cells[n], str) else cells[n]] for n in places)], "."
        )
        side.lines[1:] = table.line + 1
        column = HeadedTable(side, "time")
        if len(column) < len(places):
            raise DataError(f"line {table.line}: a column among the times has no time for its heading")
        side.lines[:] = table.line
        times = read_times(column, [0], self._source)
        return times._replace(values=times.values[None])


def _bare(heading: str) -> str:
    """R puts an X before a heading that begins with a digit."""
    return re.sub(r"^X(?=\d)", "", heading)


def _is_of_time(heading: str) -> bool:
    return any(one.search(heading) for one in (_NAMES_A_TIME, NAMES_YEARS, NAMES_MONTHS, NAMES_WEEKS))


def _folded(text: str) -> str:
    """2017 is 2017.0, and a workbook's date has a clock."""
    return re.sub(r"(?<=\d)([.,]0+| 00:00:00)$", "", " ".join(text.casefold().split()))
