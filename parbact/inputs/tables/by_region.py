"""The one reader of tables: a value for each period and region, whatever the file's shape."""

import difflib
import functools
from dataclasses import dataclass, replace

import numpy as np

from ...model.given import Layout, Observation, RegionTable
from ...model.places.names import plain
from ..data_error import DataError
from .account import Account, so_many, some_of
from .periods import Periods, earlier, later, periods_of
from .rows import Rows
from .times import Times, doubt_about

# How far a running total may be revised down without a warning.
_REVISED_SHARE, _REVISED_CASES, _REVISED_ROWS = 0.1, 5, 4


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


def table_of(rows: Rows, source: Layout) -> RegionalTable:
    times, parts, values, lines, columns, account = rows
    table = RegionalTable(columns, times.values, *_by_region(parts, values, lines, columns, source, account), account)
    account.warnings += filter(None, [doubt_about(times, source)])
    account.has_labels = bool(times.unit)
    is_of_periods = times.unit or source.dated or source.period or source.cumulative or source.line_list
    if not source.at if isinstance(source, Observation) else is_of_periods:
        _give_periods(table, times, source)
    account.add_up(table.values, None if isinstance(source, RegionTable) else table.times, table.starts, source)
    return table


def table_as_of(rows: Rows, source: Layout, as_of: float) -> RegionalTable:
    """From the rows whose periods had ended by then. No later one has a say, not even in a running total."""
    latest = as_of + 1e-9 * abs(as_of)
    for count in range(rows.times.values.searchsorted(latest, "right"), 0, -1):
        if (table := table_of(rows.first(count), source)).times[-1] <= latest:
            return table
    raise DataError("nothing in it was known by then")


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
            if not _are_counts(source):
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


def _are_counts(source: Layout) -> bool:
    if isinstance(source, Observation):
        return not source.at
    return bool(getattr(source, "counts", False) or source.cumulative or source.line_list)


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
        if not isinstance(source, Observation):
            _doubt_uneven_rises(table, starts, source)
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
        _doubt_falls(table, lowered)
    starts = earlier(table.times[:, None], is_known)
    table.values = np.where(np.isfinite(starts), lowered - earlier(lowered, is_known), np.nan)
    if before := np.nansum(lowered[~np.isfinite(starts)]):
        account.notes.append(f"the first totals, {before:,.9g} in all, are left out: they are of no known period")
    return starts


def _doubt_falls(table: RegionalTable, lowered: np.ndarray) -> None:
    """A revision is small and recent. A total that starts again, or lacks a digit, wipes out the counts before it."""
    totals = table.values
    highest = np.fmax.accumulate(totals, axis=0)
    # For each row, the highest total a few rows before it.
    earlier_highest = np.vstack([np.zeros((_REVISED_ROWS, totals.shape[1])), highest])[: len(totals)]
    is_large = (totals < (1 - _REVISED_SHARE) * highest) | (totals < earlier_highest - _REVISED_CASES)
    falls = np.where(is_large & (totals == lowered), highest - totals, 0)
    if falls.max() > _REVISED_CASES:
        row, region = np.unravel_index(falls.argmax(), falls.shape)
        table.account.warnings.append(
            f'the total of "{table.columns[region]}" falls from {highest[row, region]:,.9g} to'
            f" {totals[row, region]:,.9g} in line {table.lines[row, region]}, and the counts before it are cut by as"
            " much. Mend what is mistyped; if the total starts again there, add the earlier one to those that follow"
        )


def _doubt_uneven_rises(table: RegionalTable, starts: np.ndarray, source: Layout) -> None:
    """As data, a rise over two weeks would hold twice the value for twice the time."""
    lengths = (table.times[:, None] - starts)[~np.isnan(table.values)]
    if source.period is None and (abs(lengths - table.period) > 0.1 * table.period).any():
        table.account.warnings.append(
            f"its rows are from {lengths.min():g} to {lengths.max():g} apart, and each rise holds as it stands, however"
            f" long it took; say period = {table.period:g} for the rise in so much time"
        )
