"""Times such as "hours since 1900-01-01", as days from an origin.

The epoch is read here, since cftime drops what it does not understand of one, such as a lone hour or a zone's name.
"""

import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..data_error import DataError
from ..tables.dates import ZONES

_UNITS = re.compile(
    r"(?P<unit>\w+) +since +(?P<year>\d{1,4})(?:-?(?P<month>\d\d?)(?:-?(?P<day>\d\d?))?)?"
    r"(?:[t_ ]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<zone>[a-z]+)? *(?P<offset>[-+]?\d\d?(?::?\d\d)?)?"
)
_MONTHS = {"month": 1, "year": 12}
_REAL = ("", "standard", "gregorian", "proleptic_gregorian")


def is_real(calendar: str) -> bool:
    return calendar.lower() in _REAL


def days_from(origin: datetime, numbers: np.ndarray, units: str, calendar: str, as_real: bool) -> np.ndarray:
    """In days of the file's calendar. Or `as_real`, in real days, with each date in the real month of its name."""
    import cftime

    calendar = {"": "standard", "360": "360_day", "365": "noleap"}.get(calendar.lower(), calendar.lower())
    if not (parts := _UNITS.fullmatch(units.lower().strip())):
        raise DataError(f'its times are in "{units}", which cannot be read; they must be as "days since 2024-01-01"')
    year, month, day = (int(parts[key] or 1) for key in ("year", "month", "day"))
    clock = timedelta(**{f"{key}s": float(parts[key] or 0) for key in ("hour", "minute", "second")}) - _zone(parts)
    if months := _MONTHS.get(parts["unit"].removesuffix("s")):
        since = timedelta(day - 1) + clock
        dates = [_in_month(12 * year + month - 1 + months * one, calendar) + since for one in numbers.tolist()]
    else:
        dates = cftime.num2date(numbers, f"{parts['unit']} since {year:04}-{month}-{day}", calendar) + clock
    if as_real and not is_real(calendar):
        dates, calendar = [_as_real(date) for date in dates], "standard"
    return np.array(cftime.date2num(dates, f"days since {origin.isoformat(' ')}", calendar), float)


def _zone(parts: re.Match[str]) -> timedelta:
    if (name := parts["zone"] or "z") not in ZONES:
        raise DataError(
            f'its times are in the zone "{name.upper()}", a name that is unknown or has several meanings; write the'
            ' offset in its place in the file\'s units, as in "-06:00"'
        )
    offset = re.fullmatch(r"([-+]?)(\d\d?):?(\d\d)?", parts["offset"] or "0")
    assert offset
    sign = -1 if offset[1] == "-" else 1
    return timedelta(hours=ZONES[name] + sign * int(offset[2]), minutes=sign * int(offset[3] or 0))


def _in_month(months: float, calendar: str) -> Any:
    """From the months since the year 0, whose fraction is a share of that month."""
    import cftime

    whole = int(np.floor(months + 1e-9))
    start, end = (cftime.datetime(n // 12, n % 12 + 1, 1, calendar=calendar) for n in (whole, whole + 1))
    return start + timedelta(seconds=round((end - start).total_seconds() * (months - whole), 3))


def _as_real(date: Any) -> Any:
    months = 12 * date.year + date.month - 1
    since = date - _in_month(months, date.calendar)
    if date.calendar == "noleap":  # all its dates exist
        return _in_month(months, "standard") + since
    return _in_month(months + since / timedelta(date.daysinmonth), "standard")
