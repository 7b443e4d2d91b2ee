"""Tables with a row or a column for each region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.case import RegionTable, SeriesFile
from ..model.places.names import Names
from .data_error import DataError
from .headed_table import HeadedTable
from .series import TimeSeries, series_from
from .sheet_files import open_sheet


class Matching(NamedTuple):
    """How a file's names met the regions'."""

    spellings: dict[str, str | None]  # of each region in the file
    strays: list[str]  # of no region


def match(names: Names, spellings: Sequence[str], key: str, may_lack: bool) -> tuple[dict[int, int], Matching]:
    """Which of the spellings each region has. `key` is the regions' in the case."""
    found, strays = names.match(spellings)
    lacking = [region for region in range(len(names.names)) if region not in found]
    # A name left over beside a region left out is a misspelling more often than not, so no fill hides it.
    if lacking and (not may_lack or not found or any(names.resembles(region, strays) for region in lacking[:100])):
        first = next((region for region in lacking[:100] if names.resembles(region, strays)), lacking[0])
        raise DataError(names.missing(first, strays, f"regions.{key}"))
    spelt = {name: spellings[found[region]] if region in found else None for region, name in enumerate(names.names)}
    return found, Matching(spelt, strays)


def read_rows(source: RegionTable, names: Names) -> tuple[np.ndarray, Matching, list[str]]:
    """Each region's value, and notes on the rows that were skipped. The names are in the column that has most."""
    sheet = open_sheet(source)
    table = HeadedTable(sheet, source.column)
    others = [
        one for one in table.headings if table.headings.count(one) == 1 and one.casefold() != source.column.casefold()
    ]
    if not others:
        raise DataError("it needs a column with the regions' names")
    key = max(others, key=lambda heading: len(set(map(names.find, table.texts(heading))) - {None}))
    table = HeadedTable(sheet, key, source.column)
    rows, matching = match(names, table.texts(key).tolist(), source.regions, source.fill is not None)
    numbers, values = table.numbers(source.column), np.full(len(names.names), np.nan)
    values[list(rows)] = numbers[list(rows.values())]
    if source.fill is None and np.isnan(values).any():
        region = int(np.isnan(values).argmax())
        raise DataError(
            f'line {table.lines[rows[region]]}: the region "{names.names[region]}" has no data; give it, or fill'
        )
    if matching.strays:
        table.notes.append(f'{len(matching.strays)} of its rows are of no region, such as "{matching.strays[0]}"')
    return np.where(np.isnan(values), source.fill or 0.0, values), matching, table.notes


def region_columns(
    table: HeadedTable, time: str, names: Names, key: str, may_lack: bool
) -> tuple[dict[int, str], Matching]:
    headings = [one for one in table.headings if one and one.casefold() != time.casefold()]
    found, matching = match(names, headings, key, may_lack)
    return {region: headings[place] for region, place in found.items()}, matching


@dataclass(frozen=True, eq=False)
class RegionalSeries(TimeSeries):
    """`values` is [row, region]."""

    columns: Sequence[TimeSeries] = ()

    def require_until(self, end: float) -> None:
        for column in self.columns:
            column.require_until(end)


def read_columns(source: SeriesFile, names: Names) -> tuple[RegionalSeries, Matching, list[str]]:
    assert source.regions
    table = HeadedTable(open_sheet(source), source.time)
    times = table.times(source.time, source.origin, source.date_format)
    headings, matching = region_columns(table, source.time, names, source.regions, isinstance(source.fill, float))
    numbers = dict(zip(headings, table.columns(list(headings.values())).T, strict=True))
    columns = []
    for region, name in enumerate(names.names):
        try:
            values = numbers.get(region, np.full(len(times), np.nan))
            columns.append(series_from(times, values, table.lines, source.repeat, source.fill))
        except DataError as error:
            raise DataError(f'for "{name}", {error}') from None
    times = np.unique(np.concatenate([column.times for column in columns]))
    values = np.column_stack([np.interp(times, column.times, column.values) for column in columns])
    return RegionalSeries(times, values, columns[0].period, columns=columns), matching, table.notes
