"""From a table's rows to a value for each period and region."""

import difflib
import functools
from dataclasses import dataclass, replace

import numpy as np

from ...case.calendar import ROUNDING, Period, dates_of, just_after
from ...case.observations import Observation
from ...case.sources import Layout, RegionTable
from ...errors import DataError
from ...geo.names import plain
from .dates import read_origin
from .periods import earlier, edges_from_zero, given_step, has_periods, is_added_up, later, periods_of
from .report import ReadReport, so_many, some_of
from .rows import Rows
from .times import Times

# How far a running total may be revised down without a warning, and the share below which it has collapsed.
_REVISED_SHARE = 0.1
_REVISED_CASES = 5
_REVISED_ROWS = 4
_COLLAPSED = 0.5


@dataclass
class RegionalTable:
    """Arrays are [row, region], with the rows in order of time. Without regions there is one column."""

    columns: list[str]
    times: np.ndarray  # the periods' ends
    values: np.ndarray
    lines: np.ndarray  # 0 where the file has no row
    report: ReadReport
    dated: str = "end"
    starts: np.ndarray | None = None  # of the periods, if it has any; [row, 1] where all regions are alike
    step: Period = Period(1.0)  # noqa: RUF009
    margins: np.ndarray | None = None  # a count that is known by its range is its value ± so much

    @functools.cached_property
    def usual_rows(self) -> np.ndarray:
        """The rows that at least half of the regions in the file have."""
        return 2 * (self.lines > 0).sum(axis=1) >= self.lines.any(axis=0).sum()


def table_of(rows: Rows) -> RegionalTable:
    table = _table(rows)
    if rows.highs is not None:
        most = _table(rows._replace(values=rows.highs, report=ReadReport.of_an_excerpt())).values
        table.margins = np.nan_to_num(most - table.values) / 2
        table.values = table.values + table.margins
    times = None if isinstance(rows.source, RegionTable) else table.times
    rows.report.add_up(table.values, times, table.starts, rows.source)
    return table


def table_as_of(rows: Rows, as_of: float) -> RegionalTable:
    """Reads the rows whose periods had ended by then. No later one has a say, not even in a running total."""
    latest = just_after(as_of)
    for count in range(rows.times.values.searchsorted(latest, "right"), 0, -1):
        if (table := table_of(rows.first(count))).times[-1] <= latest:
            return table
    raise DataError("nothing in it was known by then")


def _table(rows: Rows) -> RegionalTable:
    source = rows.source
    if source.cumulative and "totals" not in source.trust:
        rows = rows._replace(values=_without_restarts(rows))
    table = RegionalTable(rows.columns, rows.times.values, *_by_region(rows), rows.report, source.dated or "end")
    if is_added_up(rows.times, source):
        _give_periods(table, rows.times, replace(source, period=None))
        _add_up(table, given_step(source) or table.step)
    elif has_periods(rows.times, source):
        _give_periods(table, rows.times, source)
    elif source.absent == "zero":
        table.values = _absent_as_zero(table.values, table.lines)
    return table


def _absent_as_zero(values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Blank cells are zeros already. A number that is marked as unknown, or is negative or a code, stays unknown."""
    return np.where(lines > 0, values, 0)


def _by_region(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Gives the values and their lines. A region's names are added up."""
    regions = np.array([region for region, _ in rows.parts], int)
    if np.array_equal(regions, np.arange(len(rows.columns))):
        return rows.values, rows.lines
    shape = len(rows.values), len(rows.columns)
    values = np.full(shape, np.nan)
    lines = np.zeros(shape, np.int32)
    values[:, regions] = rows.values
    lines[:, regions] = rows.lines
    for region in np.flatnonzero(np.bincount(regions) > 1):
        part_columns = np.flatnonzero(regions == region)
        values[:, region] = _sum_of_parts(rows, part_columns, rows.columns[region])
        lines[:, region] = rows.lines[:, part_columns].max(axis=1)
    return values, lines


def _sum_of_parts(rows: Rows, part_columns: np.ndarray, region: str) -> np.ndarray:
    source = rows.source
    spellings = [rows.parts[n][1] for n in part_columns]
    parts, renamings = _chains(rows.values[:, part_columns], spellings)
    if parts.shape[1] == 1:
        return parts[:, 0]
    are_counts = not source.at if isinstance(source, Observation) else getattr(source, "counts", False)
    if not (are_counts or source.cumulative or source.line_list or source.sum):
        both = some_of(list(dict.fromkeys(spellings)))
        raise DataError(f'"{region}" has several numbers at once, from {both}. Only counts = true are added up')
    is_known = ~np.isnan(parts).all(axis=1)
    if "parts" not in source.trust:
        _allow_for_splits(parts, renamings, np.flatnonzero(is_known))
    if source.cumulative:
        parts = _held(parts)
    elif "parts" in source.trust or getattr(source, "fill", None) == 0:
        parts = np.nan_to_num(parts)
    elif source.absent == "zero":
        parts = np.nan_to_num(parts)
        is_known &= ~np.isnan(_absent_as_zero(rows.values[:, part_columns], rows.lines[:, part_columns])).any(axis=1)
    elif short := (is_known & np.isnan(parts).any(axis=1)).sum():
        said = f'a part of "{region}" has no number in {so_many(short, "row")}, so neither has the whole'
        rows.report.warnings.append(f'{said}; say absent = "zero" if that part had no cases')
    return np.where(is_known, parts.sum(axis=1), np.nan)


def _chains(values: np.ndarray, spellings: list[str]) -> tuple[np.ndarray, set[int]]:
    """Gives a column for each part, and the rows at which one takes a new name.

    Names that never share a time are spellings of one part.
    """
    chains: list[tuple[str, np.ndarray]] = []
    renamings = set()
    for name, column in zip(spellings, values.T, strict=True):
        if np.isnan(column).all() and chains:
            continue
        free = [(other, chain) for other, chain in chains if np.isnan(chain + column).all()]
        if not free:
            chains.append((name, column.copy()))
            continue
        _, chain = max(free, key=lambda pair: difflib.SequenceMatcher(None, plain(name), plain(pair[0])).ratio())
        renamings.add(int(max(np.isnan(chain).argmin(), np.isnan(column).argmin())))
        np.fmax(chain, column, out=chain)
    return np.column_stack([chain for _, chain in chains]), renamings


def _allow_for_splits(parts: np.ndarray, renamings: set[int], known_rows: np.ndarray) -> None:
    """A part that begins just as another is renamed was split from it, and one that ends then was merged into it."""
    for part in parts.T:
        own_rows = np.flatnonzero(~np.isnan(part))
        if own_rows[0] in renamings:
            part[: own_rows[0]] = 0
        following = known_rows[known_rows > own_rows[-1]]
        if len(following) and following[0] in renamings:
            part[following[0] :] = 0


def _held(totals: np.ndarray) -> np.ndarray:
    """A total holds until the next. The first holds before it too, since nobody knows when those cases were."""
    is_known = ~np.isnan(totals)
    rows = np.where(is_known, np.arange(len(totals))[:, None], is_known.argmax(axis=0))
    return np.take_along_axis(totals, np.maximum.accumulate(rows, axis=0), axis=0)


def _without_restarts(rows: Rows) -> np.ndarray:
    """Gives running totals that go on where they restart with the year, and are unknown where a report is 0."""
    totals = rows.values.copy()
    for row in _near_new_year(rows.times, rows.source):
        before = np.nan_to_num(_held(totals[:row])[-1])
        next_totals = totals[row : row + 2].copy()
        is_compared = (before > 0) & ~np.isnan(totals[row])
        # A total that is back in the next row was only missing or mistyped, and so may a last 0 be.
        highest = np.fmax.reduce(next_totals, axis=0)[is_compared].sum()
        has_fallen = totals[row, is_compared].sum() < _COLLAPSED * before[is_compared].sum()
        if has_fallen and highest < before[is_compared].sum() and (highest or len(next_totals) > 1):
            totals[row:] += before
            rows.report.notes.append(f"its totals start again with the year, in line {rows.lines[row].max()}")
    is_unreported = (totals == 0) & (np.fmax.accumulate(totals, axis=0) > _REVISED_CASES)
    if is_unreported.any():
        said = f"{so_many(is_unreported.sum(), 'total')} of 0 taken as not reported"
        rows.report.notes.append(f"{said}, from line {rows.lines[is_unreported].min()}")
    return np.where(is_unreported, np.nan, totals)


def _near_new_year(times: Times, source: Layout) -> np.ndarray:
    """Gives the rows that may be a year's first: some 1 January lies within a week of the time since the row before."""
    if not times.are_dates:
        return np.empty(0, int)
    origin = read_origin(str(source.origin))
    at = times.values
    return 1 + np.flatnonzero(
        dates_of(at[:-1] - 8, origin).astype("M8[Y]") != dates_of(at[1:] + 7, origin).astype("M8[Y]")
    )


def _give_periods(table: RegionalTable, times: Times, source: Layout) -> None:
    starts, ends, table.step = periods_of(times, table.lines, source, table.report)
    if ends.shape[1] > 1:  # regions that start together may end apart
        rows, regions = np.nonzero(table.lines)
        distinct, places = np.unique(ends[rows, regions], return_inverse=True)
        moved = [np.full((len(distinct), len(table.columns)), blank) for blank in (np.nan, 0, np.nan)]
        for new, old in zip(moved, (table.values, table.lines, np.broadcast_to(starts, ends.shape)), strict=True):
            new[places, regions] = old[rows, regions]
        table.values, table.lines, starts = moved
        ends = distinct[:, None]
    table.times = ends[:, 0]
    if source.cumulative:
        starts = _take_rises(table)
        if not isinstance(source, Observation):
            _doubt_uneven_rises(table, starts, source)
    elif source.absent == "zero":
        table.starts = _fill_with_zeros(table, starts[:, 0])[:, None]
        return
    is_seen = ~np.isnan(table.values)
    if source.cumulative or starts.shape[1] > 1 or (is_seen.any(axis=0) & ~table.lines.all(axis=0)).any():
        starts = np.where(is_seen, starts, _unobserved_starts(starts, ends, is_seen, table.step.length))
        if source.cumulative:
            starts[0] = ends[0]
    table.starts = starts[:, :1] if (starts == starts[:, :1]).all() else starts


def _unobserved_starts(starts: np.ndarray, ends: np.ndarray, is_seen: np.ndarray, usual: float) -> np.ndarray:
    """Gives a start to each cell with no count, so that each region's periods neither overlap nor leave gaps."""
    earliest_in_row = np.nanmin(np.where(is_seen, starts, ends - usual), axis=1)
    end_before = np.r_[-np.inf, ends[:-1, 0]]
    # Within the period of its region's next count, a cell is of no time at all.
    next_starts = later(np.where(is_seen, starts, np.inf), is_seen)
    is_covered = next_starts < ends - ROUNDING * usual
    return np.where(is_covered, ends, np.maximum(end_before, earliest_in_row)[:, None])


def _fill_with_zeros(table: RegionalTable, starts: np.ndarray) -> np.ndarray:
    """Gives every period between the first and the last a row, with 0 for what is absent. Returns their starts."""
    counts = np.rint((starts[1:] - table.times[:-1]) / table.step.length).clip(0).astype(int)
    places = np.arange(1, len(starts)).repeat(counts)
    ahead = np.arange(len(places)) - places.searchsorted(places)
    new_starts, new_ends = (table.step.after(table.times[places - 1], ahead + n) for n in (0, 1))
    table.times = np.insert(table.times, places, np.minimum(new_ends, starts[places]))
    table.values = np.insert(_absent_as_zero(table.values, table.lines), places, 0, axis=0)
    table.lines = np.insert(table.lines, places, 0, axis=0).clip(1)
    return np.insert(starts, places, new_starts)


def _add_up(table: RegionalTable, step: Period) -> None:
    """Adds short periods up to longer ones, from t = 0. One of which some part was not observed is not observed."""
    assert table.starts is not None
    edges = edges_from_zero(step, table.times[-1])
    starts = np.broadcast_to(table.starts, table.values.shape)
    slack = ROUNDING * step.length
    periods = edges.searchsorted(table.times - slack) - 1
    is_within = (periods >= 0) & (periods < len(edges) - 1)
    rows, regions = np.nonzero(
        is_within[:, None] & (starts >= edges[periods.clip(0), None] - slack) & ~np.isnan(table.values)
    )
    shape = (max(len(edges) - 1, 0), len(table.columns))
    places = (periods[rows], regions)
    sums = np.zeros(shape)
    covered = np.zeros(shape)
    lines = np.zeros(shape, np.int32)
    np.add.at(sums, places, table.values[rows, regions])
    np.add.at(covered, places, table.times[rows] - starts[rows, regions])
    np.maximum.at(lines, places, table.lines[rows, regions])
    is_whole = abs(covered - np.diff(edges)[:, None]) <= slack
    if not is_whole.any():
        raise DataError("its rows fill no whole period after t = 0; leave out period, or move the origin")
    if left_out := np.nansum(table.values) - sums[is_whole].sum():
        table.report.notes.append(f"{left_out:,.9g} cases left out, in periods that its rows do not fill")
    kept = slice(is_whole.any(axis=1).argmax(), None)
    table.values = np.where(is_whole, sums, np.nan)[kept]
    table.lines = lines[kept]
    table.starts = edges[:-1, None][kept]
    table.times = edges[1:][kept]
    table.step = step


def _take_rises(table: RegionalTable) -> np.ndarray:
    """Turns running totals into their rises, and gives the starts of those."""
    totals = table.values
    is_known = ~np.isnan(table.values)
    report = table.report
    lowered = np.where(is_known, np.fmin.accumulate(totals[::-1], axis=0)[::-1], np.nan)
    if (falls := lowered < totals).any():
        report.notes.append(
            f"{so_many(falls.sum(), 'total')} lowered to a later figure, from line {table.lines[falls][0]}, by at most"
            f" {np.nanmax(totals - lowered):,.9g}"
        )
        _doubt_falls(table, lowered)
    starts = earlier(table.times[:, None], is_known)
    table.values = np.where(np.isfinite(starts), lowered - earlier(lowered, is_known), np.nan)
    if before := np.nansum(lowered[~np.isfinite(starts)]):
        report.notes.append(f"the first totals, {before:,.9g} in all, are left out: they are of no known period")
    return starts


def _doubt_falls(table: RegionalTable, lowered: np.ndarray) -> None:
    """A revision is small and recent. A total that lacks a digit would wipe out the counts before it."""
    totals = table.values
    highest = np.fmax.accumulate(totals, axis=0)
    long_before = np.vstack([np.zeros((_REVISED_ROWS, totals.shape[1])), highest])[: len(totals)]
    falls = np.where((totals == lowered) & (highest - totals > _REVISED_CASES), highest - totals, 0)

    def largest(is_chosen: np.ndarray) -> str:
        row, region = np.unravel_index(np.where(is_chosen, falls, 0).argmax(), falls.shape)
        return (
            f'the total of "{table.columns[region]}" falls from {highest[row, region]:,.9g} to'
            f" {totals[row, region]:,.9g} in line {table.lines[row, region]}"
        )

    is_collapse = (falls > 0) & (totals < _COLLAPSED * highest)
    is_large = (falls > 0) & ((totals < (1 - _REVISED_SHARE) * highest) | (totals < long_before - _REVISED_CASES))
    if is_collapse.any():
        advice = (
            'Mend it or leave it blank if it is mistyped; if the earlier ones were too high, say trust = ["totals"]'
        )
        table.report.refuse_unless_trusted("totals", f"{largest(is_collapse)}. {advice}")
    elif is_large.any() and "totals" not in table.report.trust:
        table.report.warnings.append(f"{largest(is_large)}, so the counts before it are revised down by as much")


def _doubt_uneven_rises(table: RegionalTable, starts: np.ndarray, source: Layout) -> None:
    """As data, a rise over two weeks would hold twice the value for twice the time."""
    lengths = (table.times[:, None] - starts)[~np.isnan(table.values)]
    usual = table.step.length
    if source.period is None and (abs(lengths - usual) > 0.1 * usual).any():
        table.report.refuse_unless_trusted(
            "times",
            f"its rows are from {lengths.min():g} to {lengths.max():g} apart, so its rises cannot be compared; say"
            f" period = {usual:g} for the rise in so much time",
        )
