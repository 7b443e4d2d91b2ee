"""Tables with a row or a column for each region."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.case import Case, RegionTable, SeriesFile
from ...model.places.names import Names, plain
from ...model.places.polygons import regions_of
from ..codes import Codes
from ..data_error import DataError
from .files import open_sheet
from .headed_table import HeadedTable
from .numerals import is_number
from .series import TimeSeries, series_from


class Matching(NamedTuple):
    """How a file's names met the regions'."""

    spellings: dict[str, str | None]  # of each region in the file
    strays: list[str]  # of no region


def match(names: Names, spellings: Sequence[str], key: str, may_lack: bool) -> tuple[dict[int, int], Matching]:
    """Which of the spellings each region has. `key` is the regions' in the case."""
    found, strays = names.match(spellings)
    lacking = [region for region in range(len(names.names)) if region not in found]
    if not spellings:
        raise DataError("it has no data for any region")
    # A name left over beside a region left out is a misspelling more often than not, so no fill hides it.
    if lacking and (not may_lack or not found or any(names.resembles(region, strays) for region in lacking[:100])):
        first = next((region for region in lacking[:100] if names.resembles(region, strays)), lacking[0])
        more = f". {len(lacking) - 1:,} more have none" if len(lacking) > 2 else ""
        raise DataError(names.missing(first, strays, f"regions.{key}") + more)
    spelt = {name: spellings[found[region]] if region in found else None for region, name in enumerate(names.names)}
    return found, Matching(spelt, strays)


def read_rows(source: RegionTable, names: Names, codes: Codes) -> tuple[np.ndarray, Matching, list[str]]:
    """Each region's value followed by the fill, and notes on the rows that were skipped."""
    sheet = open_sheet(source)
    key = _names_column(HeadedTable(sheet, source.column), source.column, names)
    table = HeadedTable(sheet, key, source.column)
    rows, matching = match(names, table.texts(key).tolist(), source.regions, source.fill is not None)
    numbers, values = table.numbers(source.column), np.full(len(names.names), np.nan)
    values[list(rows)] = codes(numbers[list(rows.values())])
    if source.fill is None and np.isnan(values).any():
        region = int(np.isnan(values).argmax())
        raise DataError(
            f'line {table.lines[rows[region]]}: the region "{names.names[region]}" has no data; give it, or fill'
        )
    if matching.strays:
        table.notes.append(f'{len(matching.strays)} of its rows are of no region, such as "{matching.strays[0]}"')
    return np.nan_to_num(np.append(values, np.nan), nan=source.fill or 0.0), matching, table.notes


def _names_column(table: HeadedTable, values: str, names: Names) -> str:
    """The one that is headed like the regions' attribute, or else the one that names most of them."""
    others = [one for one in table.headings if table.headings.count(one) == 1 and plain(one) != plain(values)]
    if not others:
        raise DataError("it needs a column with the regions' names")
    found = {heading: tuple(map(names.find, table.texts(heading).tolist())) for heading in others}
    counts = {heading: len(set(regions) - {None}) for heading, regions in found.items()}
    for heading in others:
        if plain(heading) == plain(names.attribute) and 2 * counts[heading] > max(counts.values()):
            return heading
    best = max(others, key=lambda heading: (counts[heading], not any(map(is_number, table.texts(heading)[:1]))))
    # Regions that are numbered are also matched by a column of ranks or of row numbers.
    for rival in others:
        if counts[rival] == counts[best] and found[rival] != found[best]:
            raise DataError(
                f'both "{best}" and "{rival}" could name the regions; head the right one "{names.attribute}"'
            )
    if not counts[best] and len(table.lines):
        return max(others, key=lambda heading: sum(not is_number(text) for text in set(table.texts(heading))))
    return best


def region_columns(
    table: HeadedTable, time: str, names: Names, key: str, may_lack: bool
) -> tuple[dict[int, str], Matching]:
    headings = [one for one in table.headings if one and one.casefold() != time.casefold()]
    found, matching = match(names, headings, key, may_lack)
    return {region: headings[place] for region, place in found.items()}, matching


@dataclass(frozen=True, eq=False)
class RegionalSeries(TimeSeries):
    """`values` is [row, region]. A number to fill with makes one more column, for the land of no region."""

    columns: Sequence[TimeSeries] = ()

    def require_until(self, end: float) -> None:
        for column in self.columns:
            column.require_until(end)


def read_columns(source: SeriesFile, names: Names, codes: Codes) -> tuple[RegionalSeries, Matching, list[str]]:
    assert source.regions
    table = HeadedTable(open_sheet(source), source.time)
    times = table.times(source.time, source.origin, source.date_format)
    headings, matching = region_columns(table, source.time, names, source.regions, isinstance(source.fill, float))
    numbers = dict(zip(headings, codes(table.columns(list(headings.values()))).T, strict=True))
    columns = []
    for region, name in enumerate(names.names):
        try:
            values = numbers.get(region, np.full(len(times), np.nan))
            columns.append(series_from(times, values, table.lines, source.repeat, source.fill))
        except DataError as error:
            raise DataError(f'for "{name}", {error}') from None
    times = np.unique(np.concatenate([column.times for column in columns]))
    values = np.column_stack([np.interp(times, column.times, column.values) for column in columns])
    if isinstance(source.fill, float):
        values = np.column_stack([values, np.full(len(times), source.fill)])
    return RegionalSeries(times, values, columns[0].period, columns=columns), matching, table.notes


def regional_values(case: Case, name: str) -> tuple[str, np.ndarray]:
    """The regions that a parameter's table names most of, and its value in each."""
    by_name = case.regional_parameters[name]
    names = {key: regions_of(case, key).names for key in case.regions}
    key = max(
        names, key=lambda key: sum(names[key].find(one) is not None for one in by_name) - len(names[key].names) / 1e6
    )
    try:
        places, matching = match(names[key], list(by_name), key, may_lack=False)
        if matching.strays:
            raise DataError(f'"{matching.strays[0]}" is none of the regions "{key}"')
    except (DataError, ValueError) as error:
        raise case.error(f"parameters.{name}", str(error)) from None
    return key, np.array(list(by_name.values()))[[places[region] for region in sorted(places)]]


def respelt(case: Case, name: str, by_name: Mapping[str, float]) -> dict[str, float]:
    """New values for a parameter by region, under the spellings that the case has for those regions."""
    names = regions_of(case, regional_values(case, name)[0]).names
    spellings = {names.find(one): one for one in case.regional_parameters[name]}
    return {spellings.get(names.find(str(one)), one): value for one, value in by_name.items()}
