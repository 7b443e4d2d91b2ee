"""The period that each count of a table is of."""

import re
from typing import NamedTuple

import numpy as np

from ...model.calendar import DAY
from ...model.given import BETWEEN_ROWS, MONTH, Layout
from ..data_error import DataError
from .account import Account
from .dates import read_origin
from .times import WEEK, Times

MONTH_DAYS = 365.25 / 12
_NAMES_A_START = re.compile(r"start|begin|commenc|d[ée]but|inicio|início|\bfrom\b|week.?of|^month$", re.IGNORECASE)


class Periods(NamedTuple):
    """[row, region], or [row, 1] where all regions are alike."""

    starts: np.ndarray
    ends: np.ndarray
    usual: float
    months_from: np.datetime64 | None  # the origin, if they are months


def months_later(times: np.ndarray, count: np.ndarray | int, origin: np.datetime64) -> np.ndarray:
    """The last day of a month stays the last."""
    dates = origin + np.rint(times * 86400).astype("timedelta64[s]")
    months = dates.astype("datetime64[M]")
    is_last = (dates + DAY).astype("datetime64[M]") != months
    months = months + is_last.astype("timedelta64[M]")
    return (
        (months + count * np.timedelta64(1, "M")).astype(dates.dtype) + (dates - months.astype(dates.dtype)) - origin
    ) / DAY


def earlier(times: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    """The time of each region's row before, or −∞."""
    found = np.maximum.accumulate(np.where(has_row, times, -np.inf), axis=0)
    return np.vstack([np.full((1, found.shape[1]), -np.inf), found[:-1]])


def later(times: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    return -earlier(-times[::-1], has_row[::-1])[::-1]


def periods_of(times: Times, lines: np.ndarray, source: Layout, account: Account) -> Periods:
    """`times` are in order, and `lines` are 0 where a region has no row."""
    has_row, at = lines > 0, times.values[:, None]
    has_row = has_row[:, has_row.any(axis=0)][:, :1] if (has_row.all(axis=0) | ~has_row.any(axis=0)).all() else has_row
    origin = read_origin(source.origin) if source.origin else None
    if times.unit:
        if source.period not in (None, 7 if times.unit == WEEK else MONTH):
            raise DataError(f"its times name whole {times.unit}s, so leave out period")
        if times.unit == WEEK:
            return Periods(at, at + 7, 7, None)
        assert origin is not None
        return Periods(at, months_later(at, 1, origin), MONTH_DAYS, origin)
    _doubt_headings(times, source, account)
    at = at + (source.dated == "last-day")
    before = at - earlier(at, has_row)
    gaps, period = before[has_row & np.isfinite(before)], source.period
    if period is None and origin is not None and _are_months(at[:, 0], origin):
        period = MONTH
    sign = 1 if source.dated == "start" else -1
    if period == MONTH:
        if origin is None:
            raise DataError('months need the date of t = 0: give origin = "2024-01-01", here or under [time]')
        other, usual = months_later(at, sign, origin), MONTH_DAYS
        if (
            source.dated is None
            and (months_later(at + 1, 1, origin) - months_later(at, 1, origin) == 1).all()
            and _are_firsts(at + 1, origin)
        ):
            account.warnings.append('its months are taken to end as their last days begin; say dated = "last-day"')
    elif period == BETWEEN_ROWS:
        usual, after = _usual(gaps, account), later(at, has_row) - at
        own, spare = (after, before) if sign > 0 else (before, after)
        other = at + sign * np.where(np.isfinite(own), own, np.where(np.isfinite(spare), spare, usual))
    else:
        usual = float(period or _usual(gaps, account))
        other = at + sign * usual
        if period is None and not source.cumulative:
            _doubt_gaps(np.where(has_row, before, np.inf), usual, lines, account)
    starts, ends = (at, other) if sign > 0 else (other, at)
    return Periods(starts, ends, usual, origin if period == MONTH else None)


def _are_firsts(times: np.ndarray, origin: np.datetime64) -> bool:
    dates = origin + np.rint(times * 86400).astype("timedelta64[s]")
    return bool((dates.astype("datetime64[M]") == dates.astype("datetime64[D]")).all())


def _are_months(times: np.ndarray, origin: np.datetime64) -> bool:
    if len(times) < 3 or not 28 <= np.median(np.diff(times)) <= 31 or abs(times).max() > 2e6:
        return False
    counts = np.rint((times - times[0]) / MONTH_DAYS).astype(int)
    return bool((months_later(times[:1], counts, origin) == times).all())


def _usual(gaps: np.ndarray, account: Account) -> float:
    """The commonest. Of several, the middle one: a mistyped date makes one gap shorter and one longer."""
    if not len(gaps):
        raise DataError(f"with fewer than two rows for each name, it needs a period{account.about_nameless}")
    _, first, counts = np.unique(np.round(np.log(gaps), 6), return_index=True, return_counts=True)
    commonest = gaps[first[counts == counts.max()]]
    if np.allclose(commonest / commonest[0], np.rint(commonest / commonest[0])) and commonest[0] > 0.2 * np.median(
        gaps
    ):
        return float(commonest[0])
    return float(commonest[len(commonest) // 2])


def _doubt_gaps(gaps: np.ndarray, usual: float, lines: np.ndarray, account: Account) -> None:
    """A missing row leaves a gap of whole periods. Three in a row, or no others, are more likely longer periods."""
    with np.errstate(invalid="ignore"):
        ratios = gaps / usual
        is_odd = np.isfinite(ratios) & (abs(ratios - np.rint(ratios).clip(1)) > 1e-4)
    for own, odd in zip(ratios.T, is_odd.T, strict=True):
        rows = np.flatnonzero(np.isfinite(own))
        is_long = own[rows] > 1.5
        odd[rows[:-2]] |= is_long[:-2] & is_long[1:-1] & is_long[2:]
        odd[rows] |= is_long.all()
    if is_odd.any():
        row, region = np.argwhere(is_odd)[0]
        line = lines[row, region] if gaps.shape[1] > 1 else lines[row].max()
        account.warnings.append(
            f"its gaps change their length: line {line} comes {gaps[row, region]:g} after the row before, and every row"
            f' is taken for a period of {usual:g}. Mend that time if it is mistyped; or say period = "{BETWEEN_ROWS}"'
            f" if each row reaches to its neighbour, or period = {usual:g}"
        )


def _doubt_headings(times: Times, source: Layout, account: Account) -> None:
    heading = " ".join(source.time)
    if source.dated is None and _NAMES_A_START.search(heading) and (times.are_dates or heading.lower() != "month"):
        account.warnings.append(
            f'"{heading}" is taken for the end of each period; say dated = "start" if it is the start, or dated = "end"'
        )
