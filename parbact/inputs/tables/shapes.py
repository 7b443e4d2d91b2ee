"""Finding the names, the times and the numbers in a table of any shape."""

import difflib
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...case.observations import Observation
from ...case.sources import Layout, RegionTable
from ...errors import CellError, DataError, choices
from ...geo.names import Names, require_regions
from ..numerals import is_missing, is_number
from .dates import Hints, looks_like_a_time, read_spans
from .headings import is_subtotal, is_total, may_head_a_region
from .naming import choose_names, names_column
from .report import ReadReport, so_many, some_of
from .sheet import TOP, Column, Sheet
from .times import Times, column_times, heading_times, is_time_heading, without_x


class Entries(NamedTuple):
    """A table as long rows. The arrays broadcast over the numbers, which are [row, column] as in the file."""

    table: Sheet
    spellings: list[str]
    regions: dict[str, int]  # by spelling
    names: np.ndarray  # places among the spellings
    groups: np.ndarray  # tells apart the rows that a list under `where` lets through
    times: Times | None
    values: np.ndarray  # of a range, the least
    highs: np.ndarray | None  # the most, if some are ranges


def are_whole_counts(source: Layout) -> bool:
    return isinstance(source, Observation) and source.has_whole_counts


class Shape:
    """Names run down the side or along the top, and so do times. The keys that are given say which."""

    def __init__(self, sheet: Sheet, source: Layout, names: Names | None, report: ReadReport) -> None:
        self._picked = None
        if source.column and names and not isinstance(source, RegionTable):
            self._picked = sheet.picked(source.column, lambda text: is_time_heading(text) or names.knows(text))
        self._source = source = source if self._picked is None else replace(source, column=None)
        self._sheet = sheet
        self._names = names
        self._report = report
        self.stray_sums: dict[str, float] = {}  # of the names of no region
        self._known = [*source.time, *filter(None, (source.column, source.region)), *dict(source.where)]

    def entries(self) -> Entries:
        entries = self._entries()
        if not entries.values.size:
            raise DataError("it has no rows of data")
        return entries

    def _entries(self) -> Entries:
        source = self._source
        names = self._names
        report = self._report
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
        return self._sheet.table(*self._known, fits=fits) if self._picked is None else self._picked

    def _table(self, key: Column, fits: Callable[[list[str]], bool] = lambda row: True) -> Sheet:
        return self._headed(fits).without_margins(key, self._report.notes)

    def _kept(self, table: Sheet) -> Sheet:
        """Gives the rows that `where` keeps. In a table of regions, a subtotal may stand in a column of times."""
        for heading in self._source.time if self._names else ():
            table = self._without_subtotals(table, table.where(heading, is_subtotal))
        kept = rows_where(table, self._source)
        if len(kept) < len(table):
            self._report.notes.append(
                f"where leaves out {len(table) - len(kept):,} of its {so_many(len(table), 'row')}"
            )
        return kept

    def _without_subtotals(self, table: Sheet, is_sum: np.ndarray) -> Sheet:
        if not is_sum.any():
            return table
        self._report.notes.append(
            f"{so_many(is_sum.sum(), 'row')} skipped as subtotals, from line {table.lines[is_sum.argmax()]}"
        )
        return table.only(~is_sum)

    def _groups(self, table: Sheet) -> np.ndarray:
        groups = np.zeros((1, 1), int)
        for heading, wanted in self._source.where:
            if len(wanted) > 1:
                places, texts = table.distinct(heading)
                listed = list(map(_folded, wanted))
                groups = groups * len(wanted) + np.array([listed.index(_folded(text)) for text in texts])[places, None]
        return groups

    def _fits_names(self, names: Names) -> Callable[[list[str]], bool]:
        most = max((sum(map(names.has, row[1:])) for row in self._sheet.top), default=0)
        return lambda row: sum(map(names.has, row[1:])) >= most and 2 * len(row) > self._sheet.widest

    def _fits_times(self, names: Names) -> Callable[[list[str]], bool]:
        """Dates may head the columns anywhere, but plain numbers only above the first row of data."""
        widest = self._sheet.widest
        above = []
        for row in self._sheet.top:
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
        return [n for n in between if not is_total(headings[n]) and (headings[n] or self._picked is None)]

    def _report_timeless(self, table: Sheet, times: list[int], naming: int) -> None:
        """A column of numbers before the first time or after the last may be a time that is mistyped."""
        headings = table.headings
        sample = table.sample()
        taken = {naming, *map(table.place, self._known)}
        others = []
        for n in (*range(times[0]), *range(times[-1] + 1, len(headings))):
            heading = headings[n]
            nearest = headings[times[0 if n < times[0] else -1]]
            is_dropped = n in taken or is_total(heading) or (not heading and (self._picked is not None or not n))
            if is_dropped or not any(map(is_number, sample.texts(n)[:TOP])):
                continue
            is_alike = difflib.SequenceMatcher(None, heading, nearest).ratio() > 0.6 or heading[:1].isdigit()
            if is_alike or (not heading and n in (times[0] - 1, times[-1] + 1)):
                advice = f'write it as "{nearest}" is, or say trust = ["times"] to leave it out'
                self._report.refuse_unless_trusted(
                    "times", f'line {table.line}: the heading "{heading}" is no time; {advice}'
                )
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

    def _match(self, spellings: list[str], by: Names) -> dict[str, int]:
        """Gives the region of each spelling that has one, and refuses a table in which none has."""
        source = self._source
        report = self._report
        if by is not self._names:
            report.notes.append(f'its names are matched with the regions\' "{by.attribute}"')
        regions = {spelling: region for spelling in spellings if (region := by.find(spelling)) is not None}
        if "labels" not in source.trust:
            within = by.within(set(spellings) - regions.keys())
            if len(within) >= len(regions) and set(within.values()).isdisjoint(regions.values()):
                regions |= within
        report.strays = list(dict.fromkeys(spelling for spelling in spellings if spelling not in regions))
        if not regions:
            require_regions(by, set(), report.strays, str(source.regions), may_lack=False)
        return regions

    def _note_strays(self, count: int, noun: str) -> None:
        report = self._report
        strays = [name for name in report.strays if not is_total(name)] or report.strays
        report.notes.append(f"{so_many(count, noun)} of no region left out: {some_of(strays)}{report.about_nameless}")

    def _numbers(self, table: Sheet, columns: list[int]) -> tuple[np.ndarray, np.ndarray | None]:
        source = self._source
        if source.line_list:
            return np.broadcast_to(1.0, (len(table), 1)), None
        are_whole = are_whole_counts(source) or (isinstance(source, RegionTable) and source.counts)
        has_ranges = are_whole_counts(source) and not source.cumulative
        blank = 0.0 if source.absent == "zero" and not source.cumulative else np.nan
        return table.bounds(columns, are_whole and "points" not in source.trust, has_ranges, blank)

    def _along(self, table: Sheet, names: Names) -> Entries:
        """Reads a table whose names run along the top."""
        source = self._source
        taken = {*map(table.place, self._known), *([0] if source.row is not None else [])}
        headings = {n: heading for n, heading in enumerate(table.headings) if heading and n not in taken}
        spellings = list(headings.values())
        regions = self._match(spellings, choose_names({0: ("", spellings)}, names)[1])
        for n, heading in headings.items():
            if heading not in regions and may_head_a_region(heading) and not is_subtotal(heading):
                with suppress(DataError):
                    self.stray_sums[heading] = np.nansum(self._numbers(table, [n])[0])
        lacks_some = len(set(regions.values())) < len(names.names)
        if any(self.stray_sums.values()) or (lacks_some and not all(map(is_total, self._report.strays))):
            self._note_strays(len(self._report.strays), "column")
        columns = [n for n, heading in headings.items() if heading in regions]
        times = column_times(table, source, self._report, is_wide=True).take(np.s_[:, None]) if source.time else None
        spellings = [headings[n] for n in columns]
        names_along = np.arange(len(columns))[None]
        values, highs = self._numbers(table, columns)
        return Entries(table, spellings, regions, names_along, self._groups(table), times, values, highs)

    def _down(self, table: Sheet, naming: tuple[int, Names] | None) -> Entries:
        """Reads a table whose names run down the side, or that has none."""
        source = self._source
        report = self._report
        columns = [table.place(source.column)] if source.column else self._time_columns(table.headings)
        if source.line_list:
            table = self._dated_rows(table)
        spellings = [source.column or "cases"]
        regions = {spellings[0]: 0}
        names = np.zeros((1, 1), int)
        if naming:
            place, by = naming
            regions = self._match(table.distinct(place)[1].tolist(), by)
            if report.strays:
                table = self._rows_of_regions(table, place, regions, columns)
            places, texts = table.distinct(place)
            spellings = texts.tolist()
            names = places[:, None]
        times = None
        if source.time:
            is_wide = naming is None and not (source.line_list or source.sum or source.where)
            times = column_times(table, source, report, is_wide).take(np.s_[:, None])
        elif naming and not source.column:
            if not columns:
                raise DataError("it has no row of headings that suits these keys")
            times = heading_times(table, columns, source, report).take(None)
            self._report_timeless(table, columns, naming[0])
        values, highs = self._numbers(table, columns)
        return Entries(table, spellings, regions, names, self._groups(table), times, values, highs)

    def _rows_of_regions(self, table: Sheet, place: int, regions: dict[str, int], columns: list[int]) -> Sheet:
        """Drops the rows whose names are of no region, and reports them."""
        is_stray = ~table.where(place, regions.__contains__)
        strays = table.only(is_stray)
        is_sum = strays.where(place, is_subtotal)
        if (is_nameless := strays.texts(place) == "").any():
            # A subtotal may be labelled in another column, such as that of the provinces.
            for other in range(place):
                is_sum |= is_nameless & strays.where(other, is_subtotal)
        strays = self._without_subtotals(strays, is_sum)
        places, texts = strays.distinct(place)
        if "" in texts:
            advice = "if a name stands for the rows below it, as in merged cells, write it in each"
            line = strays.lines[(texts == "")[places].argmax()]
            self._report.about_nameless = f". Line {line} has no name: {advice}"
        if len(strays):
            self._note_strays(len(strays), "row")
            with suppress(DataError):
                sums = np.bincount(places, np.nansum(self._numbers(strays, columns)[0], axis=1))
                self.stray_sums = {name: sums[n] for n, name in enumerate(texts) if not is_total(name)}
        return table.only(~is_stray)

    def _dated_rows(self, table: Sheet) -> Sheet:
        is_undated = np.any([table.where(heading, is_missing) for heading in self._source.time], axis=0)
        if not is_undated.any():
            return table
        self._report.warnings.append(f"cases with no date are left out: {is_undated.sum():,} of {len(table):,}")
        return table.only(~is_undated)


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
