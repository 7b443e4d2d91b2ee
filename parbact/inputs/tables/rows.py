"""A table's numbers by time and name, before they are given their regions and their periods."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import limits
from ...case.observations import Observation
from ...case.sources import Layout, RegionTable
from ...errors import DataError
from ...geo.names import Names, plain
from ..numerals import Codes, is_count, is_number
from .dates import read_origin
from .files import open_sheet
from .guess import suggesting_keys
from .headings import role
from .naming import report_names, require_named
from .periods import counted_by_period, has_periods, with_dated
from .report import ReadReport, so_many
from .shapes import Entries, Shape
from .times import Times, doubt_order


class Rows(NamedTuple):
    """A table's numbers as the file has them, with a row for each time and a column for each name."""

    source: Layout  # with `dated` settled
    times: Times  # distinct, and in order
    parts: list[tuple[int, str]]  # each name's region and spelling
    values: np.ndarray  # [time, name]; of a range, the least
    highs: np.ndarray | None  # the most, if some are ranges
    lines: np.ndarray  # 0 where the file has no row
    columns: list[str]  # the regions
    report: ReadReport

    def first(self, count: int) -> "Rows":
        """Gives the rows as if the file had no more. They are not doubted again, and nothing is said of them."""
        highs = None if self.highs is None else self.highs[:count]
        cut = self.times.take(slice(count)), self.parts, self.values[:count], highs, self.lines[:count]
        return Rows(self.source, *cut, self.columns, ReadReport.of_an_excerpt())


def read_rows(source: Layout, names: Names | None, codes: Codes) -> Rows:
    sheet = open_sheet(source)
    report = ReadReport(source.trust)
    if names:
        require_named(names, str(source.regions))
    with suggesting_keys(sheet, source, names):
        shape = Shape(sheet, source, names, report)
        entries = shape.entries()
    if not source.line_list:
        entries = entries._replace(values=codes(entries.values))
    if names:  # some have matched, so other keys would be no cure for the rest
        counted = np.nansum(entries.values) if shape.stray_sums else 0
        report_names(entries.regions, counted, shape.stray_sums, source, names, report)
    with suggesting_keys(sheet, source, names):
        return rows_of(entries, source, names, report)


def rows_of(entries: Entries, source: Layout, names: Names | None, report: ReadReport) -> Rows:
    times = entries.times or Times(np.zeros((1, 1)))
    lines = entries.table.lines
    if source.line_list:
        times, rows = counted_by_period(times, lines, source, report)
    else:
        times, rows = _distinct_times(times)
    parts, columns = _parts(entries)
    shape = len(times.values), len(parts)
    if shape[0] * shape[1] > limits.TABLE_CELLS:
        raise DataError(
            f"it has {shape[0]:,} times for {shape[1]:,} names, and the limit is {limits.TABLE_CELLS:,} pairs"
        )
    places = np.broadcast_to(rows * shape[1] + columns, entries.values.shape)
    regions = names.names if names else entries.spellings
    if source.line_list:
        counts = np.bincount(places[rows >= 0], minlength=shape[0] * shape[1]).reshape(shape).astype(float)
        source = replace(source, dated="start")
        return Rows(source, times, parts, counts, None, np.full(shape, entries.table.line), regions, report)

    first_lines = np.zeros(shape, np.int32)
    first_lines.ravel()[places[::-1]] = lines[::-1, None]
    has_repeats = np.count_nonzero(first_lines) < places.size
    if has_repeats and not source.sum:
        raise _twice(entries, places, parts, source)
    values = _placed(entries.values, places, first_lines, has_repeats)
    highs = None if entries.highs is None else _placed(entries.highs, places, first_lines, has_repeats)
    if isinstance(source, Observation) and not source.may_be_negative:
        _drop_negative(values, first_lines, report)
    if times.are_dates:
        earliest = first_lines.min(axis=1, where=first_lines > 0, initial=lines[-1])
        doubt_order(times.values, earliest, read_origin(str(source.origin)), has_periods(times, source), report)
    if has_periods(times, source):
        times, source = with_dated(times, source)
    return Rows(source, times, parts, values, highs, first_lines, regions, report)


def _distinct_times(times: Times) -> tuple[Times, np.ndarray]:
    """Gives them in order, and the place of each entry among them."""
    import pandas

    shape = times.values.shape
    flat = times.values.ravel()
    ends = None if times.ends is None else times.ends.ravel()
    if (np.diff(flat) > 0).all():
        return Times(flat, ends, times.are_dates), np.arange(len(flat)).reshape(shape)
    rows, distinct = pandas.factorize(flat, sort=True)
    if ends is None:
        return Times(distinct, None, times.are_dates), rows.reshape(shape)
    own_ends = np.empty(len(distinct))
    own_ends[rows] = ends
    if (own_ends[rows] != ends).any():
        raise DataError("it has periods of several lengths that begin together; keep one kind, with where")
    return Times(distinct, own_ends, times.are_dates), rows.reshape(shape)


def _parts(entries: Entries) -> tuple[list[tuple[int, str]], np.ndarray]:
    """Gives a region and a spelling for each name and group, and the place of each entry among those."""
    keys = [(entries.regions[spelling], plain(spelling)) for spelling in entries.spellings]
    spellings: dict[tuple[int, str], str] = {}
    for key, spelling in zip(keys, entries.spellings, strict=True):
        spellings.setdefault(key, spelling)
    numbers = {key: n for n, key in enumerate(spellings)}
    groups = int(entries.groups.max(initial=0)) + 1
    parts = [(region, spelling) for (region, _), spelling in spellings.items() for _ in range(groups)]
    firsts = np.array([groups * numbers[key] for key in keys], int)[entries.names]
    return parts, firsts + entries.groups if groups > 1 else firsts


def _placed(values: np.ndarray, places: np.ndarray, lines: np.ndarray, has_repeats: bool) -> np.ndarray:
    """Gives [time, name]. A number that is not known makes its sum unknown."""
    if has_repeats:
        sums = np.bincount(places.ravel(), values.ravel(), lines.size).reshape(lines.shape)
        return np.where(lines > 0, sums, np.nan)
    placed = np.full(lines.shape, np.nan)
    placed.ravel()[places] = values
    return placed


def _twice(entries: Entries, places: np.ndarray, parts: list[tuple[int, str]], source: Layout) -> DataError:
    table = entries.table
    order = np.argsort(places, axis=None, kind="stable")
    pair = order[np.argmax(np.diff(places.ravel()[order]) == 0) :][:2]
    first, second = pair // places.shape[1]
    name = parts[places.ravel()[pair[0]] % len(parts)][1]
    names_run_down = entries.names.shape[1] == 1
    if first == second:
        same = "have the same time" if names_run_down else f'are both the region "{name}"'
        return DataError(f"line {table.line}: two columns {same}")
    same = "have the same time" if source.time else "are alike"
    if source.regions and len(entries.names) > 1:
        same = f'are both the region "{name}"{" at the same time" if source.time else ""}'
    said = f"lines {table.lines[first]} and {table.lines[second]} {same}"
    is_turned = not (source.time or isinstance(source, RegionTable))
    read = {"", source.column, *source.time, *entries.spellings}
    apart = []
    cells = zip(table.headings, table.row(first), table.row(second), strict=False)
    for place, (heading, cell, other) in enumerate(cells):
        # To choose rows by a count, or by when they were stored, would be no answer.
        is_amount = role(heading) in ("count", "deaths", "value", "people", "stamp") or (is_turned and is_count(cell))
        if cell and _meaning(cell) != _meaning(other) and heading not in read and not is_amount:
            apart.append((place, heading, cell))
    if not apart:
        return DataError(said)
    sample = table.sample()
    _, heading, cell = min(apart, key=lambda column: (is_number(column[2]), len(sample.distinct(column[0])[1])))
    return DataError(
        f'{said}. They differ under "{heading}": choose with where = {{ "{heading}" = "{cell}" }} or a list to add up,'
        " or say sum = true if all such rows are parts of a whole"
    )


def _meaning(cell: str) -> tuple[str, list[str]]:
    """Names match whatever their punctuation, but the ages <5 and >5 are two."""
    return plain(cell), re.findall("[<>=≤≥+]", cell)


def _drop_negative(values: np.ndarray, lines: np.ndarray, report: ReadReport) -> None:
    if (is_negative := values < 0).any():
        first = f"{values[is_negative][lines[is_negative].argmin()]:g} in line {lines[is_negative].min()}"
        report.warnings.append(f"{so_many(is_negative.sum(), 'negative count')} taken as not observed, from {first}")
        report.negatives = int(is_negative.sum())
        values[is_negative] = np.nan
