"""Reading a table of counts that comes with no case: its keys, its regions, its span and its people."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...case.calendar import DAY, Calendar, dates_of
from ...case.document import Document
from ...case.observations import read_observation
from ...case.scope import Scope
from ...case.sources import MONTH, Layout, TableFile
from ...case.table import Table
from ...errors import DataError, InputError
from ...geo.names import Names, plain
from ..numerals import is_missing, is_number
from .by_region import table_of
from .dates import looks_like_a_time, read_origin
from .files import open_sheet
from .guess import NO_TIMES, Guess, guess
from .headings import is_subtotal, is_total, role
from .naming import national_total
from .periods import with_dated
from .report import ReadReport
from .rows import rows_of
from .shapes import Entries, Shape, rows_where
from .sheet import Sheet
from .times import Times

_SOME_ORIGIN = "2000-01-01"  # serves until the first date is known


@dataclass(frozen=True)
class Survey:
    keys: dict[str, Any]  # of an [observations.NAME] that reads the table, but for its file, regions and count
    origin: str | None  # the date at which its first period starts, unless its times are plain numbers
    end: float  # the time at which its last period ends
    names: list[str]  # of its regions; none for one series
    people: dict[str, float]  # by name, or under "" for one series; empty if it does not say


def survey(path: str | Path, given: Mapping[str, Any]) -> Survey:
    """The keys that are `given` win. Raises InputError, which names the key that settles what is ambiguous."""
    keys = {key: value for key, value in given.items() if key not in ("file", "regions")}
    with _opened(path, keys) as sheet:
        return _survey(Path(path), sheet, keys)


def people_keys(path: Path, names: list[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the keys that read a table of each region's people. Those that are `given` win."""
    with _opened(path, given, ". This file's keys go under data.people") as sheet:
        cells = set(sheet.frame.to_numpy(object).ravel())
        regions = Names(names, [(cell, names[region]) for cell, region in Names(names).within(cells).items()])
        if not any(map(regions.knows, cells)):
            raise DataError(f'it names none of the regions of the counts, such as "{names[0]}"')
        headings = {cell for row in sheet.top for cell in row if role(cell) == "people"}
        column = {"column": headings.pop()} if len(headings) == 1 else {}
        found = guess(sheet, column | dict(given), regions)
        if found.headed_regions and ("row" in given or len(found.table) == 1):
            return {"row": found.table.row(0)[0]} | dict(given)
        if found.headed_regions:
            raise DataError(f"it has several rows of people; say which, as in data.people.row={found.table.row(0)[0]}")
    return {key: value for key, value in found.keys.items() if key in ("region", "column")} | dict(given)


@contextmanager
def _opened(path: str | Path, keys: Mapping[str, Any], advice: str = "") -> Iterator[Sheet]:
    """Gives the file's sheet. A fault in its use gets the file's name and, if it names a key, the `advice`."""
    try:
        yield open_sheet(TableFile(**_case(Path(path), keys).table("cases").fields(TableFile)))
    except DataError as error:
        raise InputError(f"{path}: {error}{advice if ' = ' in str(error) else ''}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def _survey(path: Path, sheet: Sheet, given: dict[str, Any]) -> Survey:
    """Reads the table twice: for the names that are totals and for its first date, and then as a case will."""
    found = guess(sheet, given)
    if "row" in found.keys:
        raise DataError(NO_TIMES)
    keys = found.keys | given
    source = _source(path, keys, has_regions=bool(found.headed_regions) or found.naming is not None)
    names = _names(found, source)
    if not source.origin and _has_dates(found, source):
        source = replace(source, origin=_SOME_ORIGIN, has_own_origin=False)
    draft = Shape(sheet, source, Names(names) if names else None, ReadReport(source.trust)).entries()
    assert draft.times is not None
    no_regions = {*_totals(draft), *_sections(draft)}
    names = [name for name in names if name not in no_regions]
    if draft.times.are_dates and (dated := _dated(draft, source, "origin" in given)):
        keys["dated"] = dated
        source = replace(source, dated=dated)
    finds_origin = draft.times.are_dates and "origin" not in given
    if finds_origin:  # days are added up, and cases counted, from the first date
        first = dates_of(draft.times.values.min(), read_origin(_SOME_ORIGIN))
        source = replace(
            source, origin=str(first.astype("M8[M]" if source.period == MONTH else "M8[D]").astype("M8[D]"))
        )

    regions = Names(names) if names else None
    report = ReadReport(source.trust)
    entries = Shape(sheet, source, regions, report).entries()
    table = table_of(rows_of(entries, source, regions, report))
    assert table.starts is not None
    start = float(table.starts.min()) if finds_origin else 0.0
    origin = Calendar(read_origin(str(source.origin))).date(start) if draft.times.are_dates else None
    people = {} if source.line_list else _people(entries, names)
    return Survey(keys, origin, float(table.times[-1]) - start, names, people)


def _dated(entries: Entries, source: Layout, is_origin_chosen: bool) -> str | None:
    """Says where in their periods the dates lie, unless they name whole periods or are those of cases."""
    assert entries.times is not None
    if entries.times.ends is not None or source.line_list:
        return None
    distinct = Times(np.unique(entries.times.values), are_dates=True)
    times, settled = with_dated(distinct, source, is_origin_chosen)
    if source.time and not source.dated and _begin_numbered_weeks(entries, read_origin(str(source.origin))):
        return "start"
    return settled.dated if times.ends is None else None


def _begin_numbered_weeks(entries: Entries, origin: np.datetime64) -> bool:
    """Says whether each date is the Sunday or the Monday that begins the week whose number stands beside it."""
    import pandas

    assert entries.times is not None
    days = pandas.DatetimeIndex(dates_of(entries.times.values[:, 0], origin))
    for place, heading in enumerate(entries.table.headings):
        if role(heading) == "week":
            before, after = ((days + n * DAY).isocalendar().week.to_numpy(int) for n in (-1, 1))
            if ((pandas.to_numeric(entries.table.texts(place), "coerce") == after) & (after != before)).all():
                return True
    return False


def _case(path: Path, keys: Mapping[str, Any]) -> Table:
    """Gives the [observations] of a case that has nothing but this table, so that its keys are checked as any are."""
    document = Document(path.stem, str(path))
    tables = {"observations": {"cases": {"file": str(path), **keys}}, "regions": {"regions": {}}}
    document.merge(tables, str(path), Path())
    return Table(Scope(document)).table("observations")


def _source(path: Path, keys: Mapping[str, Any], has_regions: bool) -> Layout:
    keys = {**keys, "count": "1"} | ({"regions": "regions"} if has_regions else {})
    return read_observation(_case(path, keys), "cases")


def _names(found: Guess, source: Layout) -> list[str]:
    """Gives the first spelling of each name."""
    spellings = found.headed_regions
    if found.naming is not None:
        spellings = rows_where(found.table, source).distinct(found.naming)[1].tolist()
    firsts: dict[str, str] = {}
    for spelling in spellings:
        if not (is_missing(spelling) or (is_subtotal(spelling) and len(spellings) > 1)):
            firsts.setdefault(plain(spelling), str(spelling))
    if (
        len(firsts) > 1
        and "region" in found.keys
        and all(role(name) in ("count", "deaths") for name in firsts.values())
    ):
        where = f'{{ "{found.keys["region"]}" = "{spellings[0]}" }}'
        raise DataError(f"its rows are of several things, and not of regions; choose one, as in where = {where}")
    if source.regions and not firsts:
        raise DataError("it has no names of regions")
    return list(firsts.values())


def _has_dates(found: Guess, source: Layout) -> bool:
    if source.year or source.date_format or len(source.time) > 1:
        return True
    cells = found.table.distinct(source.time[0])[1][:1] if source.time else found.table.headings[1:]
    return any(map(looks_like_a_time, cells)) or not any(map(is_number, cells))


def _totals(entries: Entries) -> list[str]:
    """Gives the names that stand for all the others. A region may be called Soma, but is then not the largest."""
    places = np.broadcast_to(entries.names, entries.values.shape).ravel()
    amounts = np.bincount(places, np.nan_to_num(entries.values).ravel(), len(entries.spellings))
    sums = dict(zip(entries.spellings, amounts, strict=True))
    totals = [name for name in sums if is_total(name) and sums[name] >= amounts.max() and len(sums) > 1]
    whole = national_total(sums, amounts.sum(), 0) if len(sums) > 2 else None
    if totals or whole is None or entries.times is None:
        return totals
    # Only a name that has the sum at every time is taken for it.
    signs = np.where(places == entries.spellings.index(whole), -1, 1)
    times = np.unique(np.broadcast_to(entries.times.values, entries.values.shape), return_inverse=True)[1].ravel()
    return [] if np.bincount(times, signs * np.nan_to_num(entries.values).ravel()).any() else [whole]


def _sections(entries: Entries) -> list[str]:
    """Gives the names of rows that are blank at every time, such as a province's above its districts."""
    if entries.times is None or len(entries.times.values) > 1 or len(entries.names) == 1:
        return []
    with_numbers = set(entries.names[~np.isnan(entries.values).all(axis=1), 0].tolist())
    return [name for n, name in enumerate(entries.spellings) if with_numbers and n not in with_numbers]


def _people(entries: Entries, names: list[str]) -> dict[str, float]:
    """Gives each region's latest population. Those of the rows that are added up are added up too."""
    import pandas

    table = entries.table
    columns = [n for n, heading in enumerate(table.headings) if role(heading) == "people"]
    if len(columns) != 1 or entries.names.shape[1] > 1 or entries.times is None:
        return {}
    if not table.where(columns[0], is_number).any():  # it may say which people are counted, such as "all ages"
        return {}
    people = table.bounds(columns, are_whole=True)[0][:, 0]
    regions = np.array([entries.regions[spelling] for spelling in entries.spellings])[entries.names[:, 0]]
    times = entries.times.values[:, 0]
    frame = pandas.DataFrame(
        dict(zip(("region", "time", "people"), np.broadcast_arrays(regions, times, people), strict=True))
    )
    latest = frame.dropna().groupby(["region", "time"]).people.sum().groupby("region").last()
    return {names[region] if names else "": float(count) for region, count in latest.items()}
