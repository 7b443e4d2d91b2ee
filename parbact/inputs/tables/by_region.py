"""The one reader of tables: a value for each period and region, whatever the file's shape."""

import difflib
import functools
from dataclasses import dataclass, replace

import numpy as np

from ...model import limits
from ...model.calendar import DAY
from ...model.given import MONTH, Layout, Observation, RegionTable
from ...model.places.names import Names, plain
from ..codes import Codes
from ..data_error import DataError
from .account import Account, so_many, some_of
from .advice import other_keys
from .dates import read_origin
from .files import open_sheet
from .margins import is_total
from .naming import require_regions
from .numerals import is_number
from .periods import MONTH_DAYS, Periods, earlier, later, months_later, periods_of
from .shapes import Entries, Shape
from .times import NAMES_MONTHS, NAMES_WEEKS, Times


@dataclass
class RegionalTable:
    """Arrays are [row, region], with the rows in order of time. Without regions there is one column."""

    columns: list[str]
    times: np.ndarray  # the periods' ends
    values: np.ndarray
    lines: np.ndarray  # 0 where the file has no row
    account: Account
    starts: np.ndarray | None = None  # of the periods, if it has any; [row, 1] where all regions are alike
    period: float = 1.0  # the usual one
    months_from: np.datetime64 | None = None

    @functools.cached_property
    def usual_rows(self) -> np.ndarray:
        """Those that at least half of the regions in the file have."""
        return 2 * (self.lines > 0).sum(axis=1) >= self.lines.any(axis=0).sum()


def read_table(source: Layout, names: Names | None, codes: Codes) -> RegionalTable:
    sheet, account = open_sheet(source), Account()
    try:
        if isinstance(source, Observation) and source.column and not source.time:
            raise DataError("counts need a time")
        entries = Shape(sheet, source, names, account).entries()
        if names:
            _account_for_names(entries, source, names, account)
        times, parts, values, lines = _by_name(entries._replace(values=codes(entries.values)), source, account)
    except DataError as error:
        raise DataError(f"{error}{other_keys(sheet, source, names)}") from None
    if isinstance(source, Observation) and not source.at and source.noise != "normal":
        _drop_negative(values, lines, account)
    columns = names.names if names else entries.spellings
    table = RegionalTable(columns, times.values, *_by_region(parts, values, lines, columns, source, account), account)
    _doubt_numbers(times, source, account)
    account.has_labels = bool(times.unit)
    is_of_periods = times.unit or source.dated or source.period or source.cumulative or source.line_list
    if not source.at if isinstance(source, Observation) else is_of_periods:
        _give_periods(table, times, source)
    account.add_up(table.values, None if isinstance(source, RegionTable) else table.times, table.starts, source)
    return table


def _account_for_names(entries: Entries, source: Layout, names: Names, account: Account) -> None:
    is_observed = isinstance(source, Observation)
    may_lack = is_observed or isinstance(getattr(source, "fill", None), float)
    require_regions(names, set(entries.regions), account.strays, str(source.regions), may_lack)
    spellings: dict[int, dict[str, None]] = {}
    for spelling, region in zip(entries.spellings, entries.regions, strict=True):
        spellings.setdefault(region, {})[spelling] = None
    account.spellings = {name: " + ".join(spellings.get(n, ())) or None for n, name in enumerate(names.names)}
    rows, strays = account.stray_rows, [one for one in account.strays if not is_total(one)]
    if not (rows or (strays and (account.stray_sum or len(spellings) < len(names.names)))):
        return
    said = (
        f"{so_many(rows, 'row') if rows else so_many(len(account.strays), 'column')} of no region left out:"
        f" {some_of(strays or account.strays)}"
    )
    if is_observed and account.stray_sum and (rows or len(spellings) < len(names.names)):
        share = account.stray_sum / (account.stray_sum + np.nansum(entries.values))
        advice = (
            f"if one is a region or a part of one, give regions.{source.regions}.aliases ="
            f' {{ "{strays[0]}" = "its region" }}'
        )
        account.warnings.append(f"{said}, with {share:.0%} of the counts; {advice}")
    else:
        account.notes.append(said)


def _by_name(
    entries: Entries, source: Layout, account: Account
) -> tuple[Times, list[tuple[int, str]], np.ndarray, np.ndarray]:
    """The distinct times, each name's region and spelling, and the values and their lines as [time, name]."""
    import pandas

    times, table = entries.times or Times(np.zeros((1, 1))), entries.table
    if source.line_list:
        times, rows = _counted_by_period(times, source, account)
    elif (np.diff(flat := times.values.ravel()) > 0).all():
        times, rows = times._replace(values=flat), np.arange(len(flat)).reshape(times.values.shape)
    else:
        rows, distinct = pandas.factorize(flat, sort=True)
        times, rows = times._replace(values=distinct), rows.reshape(times.values.shape)
    keys = [(region, plain(one)) for region, one in zip(entries.regions, entries.spellings, strict=True)]
    numbers = {key: n for n, key in enumerate(dict.fromkeys(keys))}
    groups, spelt = int(entries.groups.max(initial=0)) + 1, dict(zip(keys[::-1], entries.spellings[::-1], strict=True))
    parts = [(key[0], spelt[key]) for key in numbers for _ in range(groups)]
    shape = len(times.values), len(parts)
    if shape[0] * shape[1] > limits.TABLE_CELLS:
        raise DataError(
            f"it has {shape[0]:,} times for {shape[1]:,} names, and the limit is {limits.TABLE_CELLS:,} pairs"
        )
    names = np.array([numbers[key] for key in keys], int)[entries.names]
    places = np.broadcast_to(
        rows * shape[1] + (names * groups + entries.groups if groups > 1 else names), entries.values.shape
    )
    if source.line_list:
        counts = np.bincount(places[rows >= 0], minlength=shape[0] * shape[1]).reshape(shape)
        return times, parts, counts.astype(float), np.full(shape, table.line)
    values, lines = np.full(shape, np.nan), np.zeros(shape, np.int32)
    values.ravel()[places], lines.ravel()[places] = entries.values, table.lines[:, None]
    if np.count_nonzero(lines) < places.size:
        raise _twice(entries, places, parts, source)
    return times, parts, values, lines


def _twice(entries: Entries, places: np.ndarray, parts: list[tuple[int, str]], source: Layout) -> DataError:
    table, order = entries.table, np.argsort(places, axis=None, kind="stable")
    pair = order[np.argmax(np.diff(places.ravel()[order]) == 0) :][:2]
    (first, second), name = table.lines[pair // places.shape[1]], parts[places.ravel()[pair[0]] % len(parts)][1]
    if first == second:
        same = "have the same time" if entries.names.shape[1] == 1 else f'are both the region "{name}"'
        return DataError(f"line {table.line}: two columns {same}")
    same = "have the same time" if source.time else "are alike"
    if source.regions and len(entries.names) > 1:
        same = f'are both the region "{name}"{" at the same time" * bool(source.time)}'
    columns = zip(table.headings, table.row(first), table.row(second), strict=True)
    apart = [
        (heading, one)
        for heading, one, other in columns
        if plain(one) != plain(other) and heading not in (source.column, *entries.spellings)
    ]
    advice = ""
    if apart and (places.shape[1] == 1 or entries.names.shape[1] > 1 or not is_number(apart[0][1])):
        heading, cell = min(apart, key=lambda one: len(table.sample().distinct(table.headings.index(one[0]))[1]))
        advice = (
            f'. They differ under "{heading}": choose with where = {{ "{heading}" = "{cell}" }}, or give a list to add'
            f" up"
        )
    return DataError(f"lines {first} and {second} {same}{advice}")


def _counted_by_period(times: Times, source: Layout, account: Account) -> tuple[Times, np.ndarray]:
    """The starts of the whole periods from t = 0, and each case's among them, or −1."""
    at, period = times.values, MONTH if times.unit == MONTH else source.period or 7
    last = at.max(initial=0) + (31 if times.unit == MONTH else 7 if times.unit else (at % 1 == 0).all())
    if last / (MONTH_DAYS if period == MONTH else float(period)) > limits.PERIODS:
        raise DataError(f"its last case lies over {limits.PERIODS:,} periods ahead; is that time mistyped?")
    if period != MONTH:
        edges = (at.min(initial=0) % 7 if times.unit else 0) + float(period) * np.arange(last / float(period) + 2)
    elif source.origin:
        origin = read_origin(source.origin)
        edges = months_later((origin.astype("datetime64[M]") - origin) / DAY, np.arange(int(last / 28) + 2), origin)
    else:
        raise DataError('months need the date of t = 0: give origin = "2024-01-01", here or under [time]')
    edges = edges[(edges >= 0) & (edges <= last * (1 + 1e-12))]
    if len(edges) < 2:
        raise DataError("its cases fill no whole period after t = 0; is the origin right?")
    rows = edges.searchsorted(at * (1 + 1e-12), "right") - 1
    for count, why in (((rows < 0).sum(), "before the first"), ((rows == len(edges) - 1).sum(), "after the last")):
        if count:
            account.notes.append(f"{so_many(count, 'case')} {why} whole period left out")
    rows[rows == len(edges) - 1] = -1
    return times._replace(values=edges[:-1]), rows


def _drop_negative(values: np.ndarray, lines: np.ndarray, account: Account) -> None:
    if (is_negative := values < 0).any():
        first = f"{values[is_negative][lines[is_negative].argmin()]:g} in line {lines[is_negative].min()}"
        account.warnings.append(f"{so_many(is_negative.sum(), 'negative count')} taken as not observed, from {first}")
        values[is_negative] = np.nan


def _by_region(
    parts: list[tuple[int, str]],
    values: np.ndarray,
    lines: np.ndarray,
    columns: list[str],
    source: Layout,
    account: Account,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their lines. A region's names are added up."""
    regions = np.array([region for region, _ in parts], int)
    if np.array_equal(regions, np.arange(len(columns))):
        return values, lines
    whole, own_lines = np.full((len(values), len(columns)), np.nan), np.zeros((len(values), len(columns)), np.int32)
    whole[:, regions], own_lines[:, regions] = values, lines
    for region in np.flatnonzero(np.bincount(regions) > 1):
        own = np.flatnonzero(regions == region)
        series = _chains(values[:, own], [parts[n][1] for n in own])
        is_known, own_lines[:, region] = ~np.isnan(series), lines[:, own].max(axis=1)
        if series.shape[1] > 1:
            if not (
                not source.at
                if isinstance(source, Observation)
                else getattr(source, "counts", False) or source.cumulative or source.line_list
            ):
                both = some_of(list(dict.fromkeys(parts[n][1] for n in own)))
                raise DataError(
                    f'"{columns[region]}" has several numbers at once, from {both}. Only counts = true are added up'
                )
            if source.cumulative:
                series = np.column_stack([_held(one) for one in series.T])
            elif short := (is_known.any(axis=1) & ~is_known.all(axis=1)).sum():
                account.warnings.append(
                    f'a part of "{columns[region]}" has no number in {so_many(short, "row")}, where the others stand'
                    f" for the whole"
                )
        whole[:, region] = np.where(is_known.any(axis=1), np.nansum(series, axis=1), np.nan)
    return whole, own_lines


def _chains(values: np.ndarray, spellings: list[str]) -> np.ndarray:
    """A column for each part. Names that never share a time are spellings of one."""
    chains: list[tuple[str, np.ndarray]] = []
    for name, column in zip(spellings, values.T, strict=True):
        free = [(other, chain) for other, chain in chains if np.isnan(chain + column).all()]
        if free:
            _, chain = max(free, key=lambda one: difflib.SequenceMatcher(None, plain(name), plain(one[0])).ratio())
            np.fmax(chain, column, out=chain)
        else:
            chains.append((name, column.copy()))
    return np.column_stack([chain for _, chain in chains])


def _held(totals: np.ndarray) -> np.ndarray:
    """A total holds until the next. The first holds before it too, since nobody knows when those cases were."""
    is_known = ~np.isnan(totals)
    return totals[np.maximum.accumulate(np.where(is_known, np.arange(len(totals)), is_known.argmax()))]


def _doubt_numbers(times: Times, source: Layout, account: Account) -> None:
    heading = " ".join(source.time)
    is_longer = NAMES_WEEKS.search(heading) or NAMES_MONTHS.search(heading) or "year" in heading.lower()
    if source.origin and not times.are_dates and is_longer and np.diff(times.values).min(initial=7) < 7:
        account.warnings.append(
            f'the numbers under "{heading}" are taken for days; for weeks, give time = ["year", "week"], or else say'
            " origin = false"
        )


def _give_periods(table: RegionalTable, times: Times, source: Layout) -> None:
    if source.line_list and not times.unit:
        source = replace(source, dated="start", period=source.period or 7.0)
    periods: Periods = periods_of(times, table.lines, source, table.account)
    starts, ends = periods.starts, periods.ends
    if ends.shape[1] > 1:  # regions that start together may end apart
        rows, regions = np.nonzero(table.lines)
        distinct, places = np.unique(ends[rows, regions], return_inverse=True)
        moved = [np.full((len(distinct), len(table.columns)), blank) for blank in (np.nan, 0, np.nan)]
        for new, old in zip(moved, (table.values, table.lines, np.broadcast_to(starts, ends.shape)), strict=True):
            new[places, regions] = old[rows, regions]
        (table.values, table.lines, starts), ends = moved, distinct[:, None]
    table.times, table.period, table.months_from = ends[:, 0], periods.usual, periods.months_from
    if source.cumulative:
        starts = _take_rises(table)
    is_seen = ~np.isnan(table.values)
    if source.cumulative or starts.shape[1] > 1 or (is_seen.any(axis=0) & ~table.lines.all(axis=0)).any():
        # What was not observed fills the time between counts. Within another count's period, it is of no time at all.
        rest = np.maximum(
            np.r_[-np.inf, table.times[:-1]], np.nanmin(np.where(is_seen, starts, ends - periods.usual), axis=1)
        )
        is_covered = later(np.where(is_seen, starts, np.inf), is_seen) < ends - 1e-9 * periods.usual
        starts = np.where(is_seen, starts, np.where(is_covered, ends, rest[:, None]))
        if source.cumulative:
            starts[0] = ends[0]
    table.starts = starts[:, :1] if (starts == starts[:, :1]).all() else starts


def _take_rises(table: RegionalTable) -> np.ndarray:
    """Gives their starts."""
    totals, is_known, account = table.values, ~np.isnan(table.values), table.account
    lowered = np.where(is_known, np.fmin.accumulate(totals[::-1], axis=0)[::-1], np.nan)
    if (falls := lowered < totals).any():
        first = table.lines[falls][0]
        account.notes.append(
            f"{so_many(falls.sum(), 'total')} lowered to a later figure, from line {first}, by at most"
            f" {np.nanmax(totals - lowered):,.9g}"
        )
    starts = earlier(table.times[:, None], is_known)
    table.values = np.where(np.isfinite(starts), lowered - earlier(lowered, is_known), np.nan)
    if before := np.nansum(lowered[~np.isfinite(starts)]):
        account.notes.append(f"the first totals, {before:,.9g} in all, are left out: they are of no known period")
    return starts
