"""Finding the names, the times and the numbers in a table of any shape."""

import difflib
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...case.observations import Observation
from ...case.sources import Layout, RegionTable
from ...errors import CellError, DataError, choices
from ...geo.names import Names
from .dates import Hints, looks_like_a_time, read_spans
from .headings import is_total, may_head_a_region
from .naming import choose_names, names_column
from .numerals import is_missing, is_number
from .report import ReadReport, so_many, some_of
from .sheet import TOP, Column, Sheet
from .times import Times, column_times, heading_times, is_yearless, without_x


class Entries(NamedTuple):
    """A table as long rows. The arrays broadcast over the numbers, which are [row, column] as in the file."""

    table: Sheet
    spellings: list[str]
    regions: list[int]  # of the spellings
    names: np.ndarray  # places among the spellings
    groups: np.ndarray  # tells apart the rows that a list under `where` lets through
    times: Times | None
    values: np.ndarray  # of a range, the least
    highs: np.ndarray | None  # the most, if some are ranges


def are_whole_counts(source: Layout) -> bool:
    return isinstance(source, Observation) and not source.at and source.noise not in ("normal", "lognormal")


class Shape:
    """Names run down the side or along the top, and so do times. The keys that are given say which."""

    def __init__(self, sheet: Sheet, source: Layout, names: Names | None, report: ReadReport) -> None:
        may_have_two_rows = source.column and names and not isinstance(source, RegionTable)
        self._two_rowed = sheet.two_rowed(str(source.column)) if may_have_two_rows else None
        self._source = source = replace(source, column=None) if self._two_rowed is not None else source
        self._sheet = sheet
        self._names = names
        self._report = report
        self._known = [*source.time, *filter(None, (source.column, source.region)), *dict(source.where)]

    def entries(self) -> Entries:
        source, names, report = self._source, self._names, self._report
        if isinstance(source, Observation) and source.column and not source.time:
            raise DataError("counts need a time")
        if names is None:
            report.shape = f"a row for each {'case' if source.line_list else 'time'}"
            return self._down(self._kept(self._table(source.time[0])), None)
        if source.time and not (source.column or source.line_list):
            report.shape = "a row for each time and a column for each region"
            return self._along(self._kept(self._table(source.time[0])), names)
        if source.row is not None:
            report.shape = "a column for each region"
            return self._along(self._wanted_row(self._kept(self._table(0, self._fits_names(names)))), names)
        if source.time or source.column:
            kind = "case" if source.line_list else "time and region" if source.time else "region"
            report.shape = f"a row for each {kind}"
            draft = self._headed()
        else:
            report.shape = "a row for each region and a column for each time"
            draft = self._headed(self._fits_times(names))
        taken = {*map(draft.place, self._known), *self._time_columns(draft.headings)}
        draft, place, by = names_column(draft, taken, source, names, report)
        table = draft.without_margins(source.time[0] if source.time else place, report.notes, by.has)
        return self._down(self._kept(table), (place, by))

    def _headed(self, fits: Callable[[list[str]], bool] = lambda row: True) -> Sheet:
        return self._sheet.table(*self._known, fits=fits) if self._two_rowed is None else self._two_rowed

    def _table(self, key: Column, fits: Callable[[list[str]], bool] = lambda row: True) -> Sheet:
        return self._headed(fits).without_margins(key, self._report.notes)

    def _kept(self, table: Sheet) -> Sheet:
        kept = rows_where(table, self._source)
        if len(kept) < len(table):
            self._report.notes.append(
                f"where leaves out {len(table) - len(kept):,} of its {so_many(len(table), 'row')}"
            )
        return kept

    def _groups(self, table: Sheet) -> np.ndarray:
        groups = np.zeros((1, 1), int)
        for heading, wanted in self._source.where:
            if len(wanted) > 1:
                places, texts = table.distinct(heading)
                listed = list(map(_folded, wanted))
                groups = groups * len(wanted) + np.array([listed.index(_folded(text)) for text in texts])[places, None]
        return groups

    def _fits_names(self, names: Names) -> Callable[[list[str]], bool]:
        rows = list(islice(self._sheet.top_rows(), TOP))
        most = max((sum(map(names.has, row[1:])) for row in rows), default=0)
        widest = max(map(len, rows), default=0)
        return lambda row: sum(map(names.has, row[1:])) >= most and 2 * len(row) > widest

    def _fits_times(self, names: Names) -> Callable[[list[str]], bool]:
        """Dates may head the columns anywhere, but plain numbers only above the first row of data."""
        rows = list(islice(self._sheet.top_rows(), TOP))
        widest = max(map(len, rows), default=0)
        above = []
        for row in rows:
            if 2 * len(row) > widest and len(row) > 1:
                labels = [cell for cell in row if not is_number(cell)]
                if not labels or any(map(names.knows, filter(None, labels))) or is_total(row[0]):
                    break
                above.append(row)

        def fits(row: list[str]) -> bool:
            is_dated = any(looks_like_a_time(without_x(cell)) and not is_number(cell) for cell in row)
            return 2 * len(row) > widest and (is_dated or row in above) and bool(self._time_columns(row))

        return fits

    def _time_columns(self, headings: list[str]) -> list[int]:
        """Gives all from the first to the last, so that one that is mistyped between them is an error."""
        source = self._source
        if source.time or source.column:
            return []
        places = [n for n, heading in enumerate(headings) if is_time_heading(heading)]
        if len(places) < 2 and source.date_format:
            places = [n for n, heading in enumerate(headings) if re.search(r"\d", heading)]
        elif not places or all(is_number(headings[n]) for n in places):
            places = [n for n, heading in enumerate(headings) if is_number(heading)]
        between = range(places[0], places[-1] + 1) if places else ()
        return [n for n in between if not is_total(headings[n]) and (headings[n] or self._two_rowed is None)]

    def _report_timeless(self, table: Sheet, times: list[int], naming: int) -> None:
        """A column of numbers before the first time or after the last may be a time that is mistyped."""
        headings, sample = table.headings, table.sample()
        taken = {naming, *map(table.place, self._known)}
        others = []
        for n in (*range(times[0]), *range(times[-1] + 1, len(headings))):
            heading, nearest = headings[n], headings[times[0 if n < times[0] else -1]]
            is_dropped = n in taken or is_total(heading) or (not heading and (self._two_rowed is not None or not n))
            if is_dropped or not any(map(is_number, sample.texts(n)[:TOP])):
                continue
            is_alike = difflib.SequenceMatcher(None, heading, nearest).ratio() > 0.6 or heading[:1].isdigit()
            if is_alike or (not heading and n in (times[0] - 1, times[-1] + 1)):
                advice = f'write it as "{nearest}" is, or say trust = ["times"] to leave it out'
                self._report.doubt("times", f'line {table.line}: the heading "{heading}" is no time; {advice}')
            others.append(heading)
        if others:
            self._report.notes.append(f"{so_many(len(others), 'column')} of no time left out: {some_of(others)}")

    def _wanted_row(self, table: Sheet) -> Sheet:
        wanted = str(self._source.row)
        places, texts = table.distinct(0)
        is_wanted = np.array([_folded(text) == _folded(wanted) for text in texts], bool)
        if not is_wanted.any() and looks_like_a_time(wanted):
            with suppress(CellError):
                dates = read_spans(np.append(texts, wanted), Hints())[0]
                is_wanted = dates[:-1] == dates[-1]
        if not is_wanted.any():
            raise DataError(f'row: no row begins with "{wanted}"; {choices(wanted, texts.tolist()[:30])}')
        return table.only(is_wanted[places])

    def _match(self, spellings: list[str], by: Names) -> np.ndarray:
        """Gives each one's region, or −1."""
        if by is not self._names:
            self._report.notes.append(f'its names are matched with the regions\' "{by.attribute}"')
        regions = [by.find(spelling) for spelling in spellings]
        self._report.strays = list(dict.fromkeys(spelling for spelling in spellings if not by.has(spelling)))
        return np.array([-1 if region is None else region for region in regions], int)

    def _numbers(self, table: Sheet, columns: list[int]) -> tuple[np.ndarray, np.ndarray | None]:
        source = self._source
        if source.line_list:
            return np.broadcast_to(1.0, (len(table), 1)), None
        are_whole = are_whole_counts(source) or (isinstance(source, RegionTable) and source.counts)
        has_ranges = are_whole_counts(source) and not source.cumulative
        return table.bounds(columns, are_whole and "points" not in source.trust, has_ranges)

    def _along(self, table: Sheet, names: Names) -> Entries:
        source = self._source
        taken = {*map(table.place, self._known), *([0] if source.row is not None else [])}
        places = np.array([n for n, heading in enumerate(table.headings) if heading and n not in taken], int)
        spellings = [table.headings[n] for n in places]
        regions = self._match(spellings, choose_names({0: ("", spellings)}, names)[1])
        for n in places[regions < 0].tolist():
            with suppress(DataError):
                if may_head_a_region(table.headings[n]):
                    self._report.stray_sums[table.headings[n]] = np.nansum(self._numbers(table, [n])[0])
        columns = places[regions >= 0].tolist()
        times = column_times(table, source, self._report, is_wide=True).take(np.s_[:, None]) if source.time else None
        spellings = [table.headings[n] for n in columns]
        naming = spellings, regions[regions >= 0].tolist(), np.arange(len(columns))[None]
        return Entries(table, *naming, self._groups(table), times, *self._numbers(table, columns))

    def _down(self, table: Sheet, naming: tuple[int, Names] | None) -> Entries:
        source, report = self._source, self._report
        columns = [table.place(source.column)] if source.column else self._time_columns(table.headings)
        if source.line_list:
            table = self._dated_rows(table)
        spellings, regions, names = [source.column or "cases"], [0], np.zeros((1, 1), int)
        if naming:
            table = self._rows_of_regions(table, *naming, columns)
            places, texts = table.distinct(naming[0])
            spellings, names = texts.tolist(), places[:, None]
            regions = [naming[1].find(spelling) or 0 for spelling in spellings]
        times = None
        if source.time:
            is_wide = naming is None and not (source.line_list or source.sum or source.where)
            times = column_times(table, source, report, is_wide).take(np.s_[:, None])
        elif naming and not source.column:
            if not columns:
                raise DataError("it has no row of headings that suits these keys")
            times = heading_times(table, columns, source, report).take(None)
            self._report_timeless(table, columns, naming[0])
        return Entries(table, spellings, regions, names, self._groups(table), times, *self._numbers(table, columns))

    def _rows_of_regions(self, table: Sheet, place: int, by: Names, columns: list[int]) -> Sheet:
        """Drops the rows whose names are of no region, and reports them."""
        report = self._report
        places, texts = table.distinct(place)
        is_stray = self._match(texts.tolist(), by) < 0
        if not is_stray.any():
            return table
        report.stray_rows = int(is_stray[places].sum())
        if "" in texts:
            report.nameless = int(table.lines[(texts == "")[places].argmax()])
        is_counted = is_stray & ~np.array(list(map(is_total, texts)))
        with suppress(DataError):
            values = self._numbers(table.only(is_counted[places]), columns)[0]
            sums = np.bincount(places[is_counted[places]], np.nansum(values, axis=1), len(texts))
            report.stray_sums = dict(zip(texts[is_counted], sums[is_counted], strict=True))
        return table.only(~is_stray[places])

    def _dated_rows(self, table: Sheet) -> Sheet:
        is_undated = np.any([table.where(heading, is_missing) for heading in self._source.time], axis=0)
        if not is_undated.any():
            return table
        self._report.warnings.append(f"cases with no date are left out: {is_undated.sum():,} of {len(table):,}")
        return table.only(~is_undated)


def is_time_heading(heading: str) -> bool:
    return looks_like_a_time(without_x(heading)) or is_yearless(heading)


def rows_where(table: Sheet, source: Layout) -> Sheet:
    """Gives the rows that `where` keeps."""
    for heading, wanted in source.where:
        places, texts = table.distinct(heading)
        cells = list(map(_folded, texts))
        for text in wanted:
            if _folded(text) not in cells:
                known = choices(text, texts.tolist()[:30])
                raise DataError(f'where: no row that is left has "{text}" under "{heading}"; {known}')
        table = table.only(np.isin(cells, list(map(_folded, wanted)))[places])
    return table


def _folded(text: str) -> str:
    """2017 is 2017.0, and a date may have a clock."""
    return re.sub(r"(?<=\d)([.,]0+| 00:00:00)$", "", " ".join(text.casefold().split()))
