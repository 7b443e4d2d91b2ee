"""The period that each count of a table is of."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...case.calendar import DAY, MONTH_DAYS, Period, dates_of
from ...case.observations import Observation
from ...case.sources import BETWEEN_ROWS, MONTH, Layout
from ...errors import DataError
from .dates import read_origin
from .headings import has_role, says_start, words
from .report import ReadReport, so_many
from .times import HALF_A_YEAR, IF_RIGHT, NEEDS_AN_ORIGIN, Times

_FEW_CASES = 3
_LONG_GAP = 4  # periods


class Periods(NamedTuple):
    """The arrays are [row, region], or [row, 1] where all regions are alike."""

    starts: np.ndarray
    ends: np.ndarray
    step: Period


def has_periods(times: Times, source: Layout) -> bool:
    """Counts always have. Other values hold at moments, unless their labels or the keys say otherwise."""
    if isinstance(source, Observation):
        return not source.at
    return times.ends is not None or bool(source.dated or source.period or source.cumulative or source.line_list)


def earlier(times: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    """Gives the time of each region's row before, or −∞."""
    latest = np.maximum.accumulate(np.where(has_row, times, -np.inf), axis=0)
    return np.vstack([np.full((1, latest.shape[1]), -np.inf), latest[:-1]])


def later(times: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    return -earlier(-times[::-1], has_row[::-1])[::-1]


def given_step(source: Layout) -> Period | None:
    if source.period != MONTH:
        return Period(source.period) if isinstance(source.period, int | float) else None
    if not source.origin:
        raise DataError(f"for months, {NEEDS_AN_ORIGIN}")
    return Period(MONTH_DAYS, read_origin(source.origin))


def _month_start(times: Any, origin: np.datetime64) -> np.ndarray:
    return (dates_of(times, origin).astype("M8[M]") - origin) / DAY


def edges_from_zero(step: Period, last: float, offset: float = 0.0) -> np.ndarray:
    """Gives the ends of the whole periods between t = 0 and some time. Months are the calendar's."""
    edges = step.edges(offset if step.months_from is None else float(_month_start(offset, step.months_from)), last)
    return edges[edges >= 0]


def _months_between(times: np.ndarray, source: Layout) -> Period | None:
    """Gives their step, if they lie whole months apart."""
    if not source.origin or len(times) < 3 or abs(times).max() > 2e6:
        return None
    counts = np.rint((times - times[0]) / MONTH_DAYS).astype(int)
    month = Period(MONTH_DAYS, read_origin(source.origin))
    if not (np.diff(counts) > 0).all() or (month.after(times[:1], counts) != times).any():
        return None
    months = _usual(np.diff(counts).astype(float), source)
    return month._replace(length=months * MONTH_DAYS) if months == 1 or "times" not in source.trust else None


def with_dated(times: Times, source: Layout, is_origin_chosen: bool = True) -> tuple[Times, Layout]:
    """Settles where in its period each date lies, if no key says so. A date within a month becomes that month."""
    heading = " ".join(source.time)
    at = times.values

    def dated(place: str) -> tuple[Times, Layout]:
        return times, replace(source, dated=place)

    if times.ends is not None or (not source.dated and says_start(heading)):  # 2024W3, or under "week starting"
        return dated("start")
    if source.dated:
        return times, source
    origin = read_origin(source.origin) if times.are_dates and source.origin else None
    if origin is None or (dates_of(at, origin) != dates_of(at, origin).astype("M8[D]")).any():  # numbers, or with hours
        return dated("end")
    gap = _usual(np.diff(at), source) if len(at) > 1 else np.inf
    if gap == 1 or words(heading) == "target end date" or source.period == 1:  # days, or a forecast hub's weeks
        return dated("last-day")

    step = given_step(source) or _months_between(at, source) or Period(gap)
    are_months = step.months_from is not None
    if are_months:
        is_whole = np.isin(at, step.after(np.zeros(1), np.rint(at / step.length).astype(int))).all()
    else:
        is_whole = (at % step.length == 0).all()
    # Dates that lie whole periods after the user's origin end them. But under "month", the first of January is January.
    if is_whole and is_origin_chosen and not (are_months and has_role(heading, "month")):
        return dated("end")
    if not are_months or (_month_start(at + 1, origin) == at + 1).all():  # "week ending", or 31 January
        return dated("last-day")
    if (_month_start(at, origin) == at).all() or step.length > MONTH_DAYS:  # 1 January
        return dated("start")
    starts = _month_start(at, origin)  # 15 January
    return Times(starts, step.after(starts), are_dates=True), replace(source, dated="start")


def step_of_labels(times: Times, source: Layout) -> Period:
    assert times.ends is not None
    length = float(np.median(times.ends - times.values))
    if not source.origin:
        return Period(length)
    origin = read_origin(source.origin)
    months = Period(max(round(length / MONTH_DAYS), 1) * MONTH_DAYS, origin)
    are_months = (_month_start(times.values, origin) == times.values) & (months.after(times.values) == times.ends)
    return months if are_months.all() else Period(length)


def is_added_up(times: Times, source: Layout) -> bool:
    """Says whether daily counts are to be added up by the period that is given."""
    step = given_step(source)
    if not (step and isinstance(source, Observation)) or source.line_list or "periods" in source.trust:
        return False
    if times.ends is not None:
        return step.length > 1 and bool((times.ends - times.values == 1).all())
    gap = _usual(np.diff(times.values), source) if len(times.values) > 1 else np.inf
    return gap < 0.6 * step.length and (times.are_dates or step.length % gap == 0)


def periods_of(times: Times, lines: np.ndarray, source: Layout, report: ReadReport) -> Periods:
    """`times` are in order, and `lines` are 0 where a region has no row."""
    if times.ends is not None:
        return _periods_of_labels(times, lines, source)
    has_row = lines > 0
    if source.absent == "zero" or (has_row.all(axis=0) | ~has_row.any(axis=0)).all():
        has_row = np.ones((len(lines), 1), bool)
    at = times.values[:, None] + (1 if source.dated == "last-day" else 0)
    before = np.where(has_row, at - earlier(at, has_row), np.inf)
    gaps = before[np.isfinite(before)]
    step = given_step(source) or (None if source.period else _months_between(at[:, 0], source))
    if step is None:
        if not len(gaps):
            raise DataError(f"with fewer than two rows for each name, it needs a period{report.about_nameless}")
        step = Period(_usual(gaps, source))
        if not (source.period or source.cumulative):
            _doubt_gaps(before, step.length, lines, source, report)
    sign = 1 if source.dated == "start" else -1
    if source.period == BETWEEN_ROWS:
        after = later(at, has_row) - at
        own, spare = (after, before) if sign > 0 else (before, after)
        other = at + sign * np.where(np.isfinite(own), own, np.where(np.isfinite(spare), spare, step.length))
    else:
        other = step.after(at, sign)
    return Periods(at, other, step) if sign > 0 else Periods(other, at, step)


def _periods_of_labels(times: Times, lines: np.ndarray, source: Layout) -> Periods:
    assert times.ends is not None
    starts, ends = times.values, times.ends
    if len(starts) > 1 and (ends[:-1] - starts[1:]).max() == 1:  # each range ends on the day that the next begins
        ends = ends - 1
    if (overlaps := ends[:-1] > starts[1:]).any():
        raise DataError(f"line {lines[overlaps.argmax() + 1].max()}: its period overlaps the one before")
    step = step_of_labels(times._replace(ends=ends), source)
    given = given_step(source)
    if given and not source.line_list and given.length != step.length:
        raise DataError("its times name whole periods, so leave out period")
    return Periods(starts[:, None], ends[:, None], step)


def _usual(gaps: np.ndarray, source: Layout) -> float:
    """Gives the commonest gap between rows. If rows of zeros are absent, every gap is a candidate.

    Of several it is the shortest, if the rest are its multiples, as missing rows make them. One that is under a fifth
    of the median is more likely a slip. Otherwise it is the middle one: a mistyped date makes a shorter
    and a longer one.
    """
    _, first, counts = np.unique(np.round(np.log(gaps), 6), return_index=True, return_counts=True)
    commonest = gaps[first] if source.absent == "zero" else gaps[first[counts == counts.max()]]
    ratios = commonest / commonest[0]
    if np.allclose(ratios, np.rint(ratios)) and commonest[0] > 0.2 * np.median(gaps):
        return float(commonest[0])
    commonest = gaps[first[counts == counts.max()]]
    return float(commonest[len(commonest) // 2])


def _doubt_gaps(gaps: np.ndarray, usual: float, lines: np.ndarray, source: Layout, report: ReadReport) -> None:
    """A missing row leaves a gap of whole periods. Three in a row, or no others, may as well be longer periods."""
    with np.errstate(invalid="ignore"):
        ratios = gaps / usual
        is_odd = np.isfinite(ratios) & (abs(ratios - np.rint(ratios).clip(1)) > 1e-4)
    if not source.absent:
        for multiples, odd in zip(ratios.T, is_odd.T, strict=True):
            rows = np.flatnonzero(np.isfinite(multiples))
            is_long = multiples[rows] > 1.5
            odd[rows[:-2]] |= is_long[:-2] & is_long[1:-1] & is_long[2:]
            odd[rows] |= is_long.all()
    if is_odd.any():
        row, region = np.argwhere(is_odd)[0]
        line = lines[row, region] if gaps.shape[1] > 1 else lines[row].max()
        report.refuse_unless_trusted(
            "times",
            f"its gaps change their length: line {line} comes {gaps[row, region]:g} after the row before, and most"
            f' come {usual:g} after. Mend its day, month or year if that is mistyped; or say period = "{BETWEEN_ROWS}"'
            f" if each row reaches to its neighbour, or period = {usual:g} if each is of that length, and then"
            ' absent = "zero" if the periods with no row had no cases',
        )


def counted_by_period(times: Times, lines: np.ndarray, source: Layout, report: ReadReport) -> tuple[Times, np.ndarray]:
    """For a line list, gives the whole periods from t = 0, and each case's place among them, or −1."""
    at = times.values
    if times.ends is None:
        step = given_step(source) or Period(7.0)
        offset = 0.0
        last = at.max() + (1 if (at == np.rint(at)).all() else 0)
    else:
        step = step_of_labels(times, source)
        offset = at.min()
        last = times.ends.max()
    edges = edges_from_zero(step, last, offset)
    if len(edges) < 2:
        raise DataError("its cases fill no whole period after t = 0; is the origin right?")
    rows = edges.searchsorted(at * (1 + 1e-12), "right") - 1
    _doubt_last_cases(rows.ravel(), lines, step.length if times.are_dates else 7.0, report)
    is_late = rows == len(edges) - 1
    for count, why in (((rows < 0).sum(), "before the first"), (is_late.sum(), "after the last")):
        if count:
            report.notes.append(f"{so_many(count, 'case')} {why} whole period left out")
    rows[is_late] = -1
    return Times(edges[:-1], edges[1:], times.are_dates), rows


def _doubt_last_cases(periods: np.ndarray, lines: np.ndarray, days: float, report: ReadReport) -> None:
    """The list is taken to go on to its last case, so a mistyped year would make zeros of all the periods up to it."""
    counts = np.bincount(periods + 1)
    filled = np.flatnonzero(counts)
    gaps = np.diff(filled) - 1
    after = len(periods) - counts[filled].cumsum()[:-1]
    longest_before = np.maximum.accumulate(np.r_[0, gaps])[:-1]
    is_few = (after <= max(_FEW_CASES, len(periods) / 50)) & (2 * after < len(periods))
    for n in np.flatnonzero(is_few & (gaps >= _LONG_GAP) & (gaps > 2 * longest_before)):
        said = (
            f"line {lines[(periods >= filled[n]).argmax()]} comes after {gaps[n]:,} periods with no case, which count"
            f" as zeros, and only {so_many(after[n], 'case')} can vouch for them"
        )
        if gaps[n] * days >= HALF_A_YEAR:
            report.refuse_unless_trusted("times", f"{said}; is its year right? {IF_RIGHT}")
        elif "times" not in report.trust:
            report.warnings.append(said)
