"""A case's times: dates, units and durations, when frames fall, and how the time between them is cut into steps.

With an origin, dates may stand in the place of times, and times count in days.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..errors import DataError, InputError

DAY = np.timedelta64(1, "D")
DAYS_A_YEAR = 365.25
MONTH_DAYS = DAYS_A_YEAR / 12
ROUNDING = 1e-9  # times that differ by no more than this share of themselves, or of a period, are the same
_SAME_FRAME = 1e-11  # frames whose times differ by no more than this, relatively, are one
_DRAWN = 2e6  # days from the origin within which dates can be put on an axis
_WRITTEN = 3e6  # and into a message
_ZONE = r"Z|[-+]\d\d:\d\d"
_MONTH = r"(?:0?[1-9]|1[0-2])"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/]({_MONTH})[-/]({_DAY})(?!\d)")
# What would be arithmetic if it were no date. A factor on either side shows that it is.
_LIKE_A_DATE = re.compile(
    rf"(?<![\w.*/^])(?<!\d[eE][-+])"
    rf"(?:\d{{4}}([-/])\d\d?\1\d\d?(?:[T ]\d\d:\d\d)?|\d\d?([-/])\d\d?\2(?:\d\d){{1,2}}"
    rf"|\d{{4}}-{_MONTH}|\d{{4}}/0[1-9]|0[1-9][-/]\d{{4}})(?![\w.*/^])"
)
_YEARS_BEFORE, _YEARS_AFTER = 5, 30  # the origin, between which a number is taken for a year
_DATE = re.compile(rf"(?<![\w.])\d{{4}}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?:{_ZONE})?(?![\w.])")
_DAY_IN_A_ZONE = re.compile(rf"^(\d{{4}}-\d\d-\d\d) ?({_ZONE})$")
_PER_DAY = {
    "nanosecond|ns": 864e11,
    "microsecond|us": 864e8,
    "millisecond|ms": 864e5,
    "s|sec|second": 86400,
    "min|minute": 1440,
    "h|hr|hour": 24,
    "wk|week": 1 / 7,
}


def just_after(t: Any) -> Any:
    """Give the latest time that is t but for rounding. Times are not negative."""
    return t * (1 + ROUNDING)


def just_before(t: Any) -> Any:
    """Give the earliest time that is t but for rounding."""
    return t * (1 - ROUNDING)


def with_hour(text: str) -> str:
    """Adds midnight to a day with a zone, since Python would take the zone in 2024-01-03+10:00 for an hour."""
    return _DAY_IN_A_ZONE.sub(r"\1T00:00\2", text)


def in_utc(when: datetime) -> datetime:
    """Gives a moment in UTC with no zone. One that has no zone is taken to be in UTC."""
    return when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when


def moment(when: Any) -> np.datetime64:
    """Converts ISO text or any kind of date to a datetime64 in UTC. Raises ValueError."""
    text = str(when.astype("datetime64[us]") if isinstance(when, np.datetime64) else when).strip()
    try:
        return np.datetime64(in_utc(datetime.fromisoformat(with_hour(text))), "us")
    except (ValueError, OverflowError):
        raise ValueError(f'"{when}" is not a date such as 2024-03-31') from None


@dataclass(frozen=True)
class Calendar:
    """Without a time.origin, one that all the files share serves to read and draw dates, but messages keep to t."""

    origin: np.datetime64 | None = None
    is_given: bool = False

    def time_of(self, when: Any, what: str) -> float:
        """Gives the time t for a number or a date. An error calls the value `what`."""
        if not isinstance(when, np.datetime64):
            with suppress(ValueError, TypeError):
                if np.isfinite(float(when)):
                    return float(when)
        try:
            return self._days(when)
        except ValueError as error:
            raise InputError(f"{what} must be a time or a date, but {error}") from None

    def _days(self, when: Any) -> float:
        if isinstance(when, str) and (parts := _YEAR_FIRST.match(when)):
            when = "{}-{:0>2}-{:0>2}".format(*parts.groups()) + when[parts.end() :]
        instant = moment(when)
        if self.origin is None:
            raise ValueError(f"the date {when} needs time.origin, the date of t = 0")
        return float((instant - self.origin) / DAY)

    def without_dates(self, value: object) -> object:
        """Gives a value of a case with its dates as times, within an expression too. Raises ValueError."""
        if isinstance(value, date):
            return self._days(value)
        if not isinstance(value, str):
            return value
        value = _DATE.sub(lambda match: self._as_time(match[0]), value)
        return value if self.origin is None else _LIKE_A_DATE.sub(lambda match: self._if_a_date(match[0]), value)

    def _as_time(self, text: str) -> str:
        return f"({self._days(text):.15g})".ljust(len(text))

    def _if_a_date(self, text: str) -> str:
        """Nobody writes 03 in a sum. Without such a zero, it takes a year near the origin's."""
        year = re.search(r"\d{4}", text)
        origin_year = int(str(self.origin)[:4])
        if not (re.search(r"\b0\d", text) or (year and -_YEARS_BEFORE <= int(year[0]) - origin_year <= _YEARS_AFTER)):
            return text
        if _YEAR_FIRST.match(text):
            return self._as_time(text)
        raise ValueError(
            f'"{text}" looks like a date: write its year, month and day, as in 2024-03-31. If it is arithmetic, put'
            " spaces around the signs"
        )

    def is_date(self, value: object) -> bool:
        """Tells whether a value of a case is a date and no more."""
        text = str(value).strip()
        return bool(_DATE.fullmatch(text) or _LIKE_A_DATE.fullmatch(text)) and self.without_dates(text) != text

    def dates(self, times: Any, reach: float = _DRAWN) -> np.ndarray | None:
        """Gives the dates of times: as days if all are whole, else to the second. Gives None if there are none."""
        if self.origin is None or not (np.abs(times) < reach).all():
            return None
        moments = dates_of(np.asarray(times), self.origin)
        days = moments.astype("datetime64[D]")
        return days if (days == moments).all() else moments.astype("datetime64[s]")

    def date(self, t: float) -> str | None:
        """Writes a time as a date, or gives None if it has none."""
        instant = self.dates(t, _WRITTEN if t > 0 else _DRAWN)
        return None if instant is None else re.sub(r"T(\d\d:\d\d)(:00)?", r" \1", str(instant))

    def text(self, t: float, digits: int = 6) -> str:
        """Writes a time for a message: as a date if the case gives an origin, and otherwise as a number."""
        return (self.is_given and self.date(t)) or f"{t:.{digits}g}"

    def when(self, t: float, digits: int = 6) -> str:
        """Writes a time as `text` does, but with "t = " before a number."""
        return (self.is_given and self.date(t)) or f"t = {t:.{digits}g}"

    def caption(self, t: float) -> str:
        """Writes a time for a picture or a table, which takes a date wherever there is one."""
        return self.date(t) or f"t = {t:g}"


def per_day_of(units: str) -> float | None:
    """Tells how many of a file's unit of time make a day: None for a calendar's units, and 1 for no unit of time."""
    units = units.lower().strip()
    for pattern, count in _PER_DAY.items():
        if re.match(rf"({pattern})s?\b", units):
            return count
    return None if re.match(r"month|year|yr|.* as %", units) else 1


def frame_times(end: float, every: float | None, times: Iterable[float]) -> tuple[float, ...]:
    """Gives the times of the frames: zero, the times asked for, and the end."""
    # Fifteen digits make 3 × 0.1 the 0.3 that a user will look up.
    regular = [float(f"{n * every:.15g}") for n in range(1, int(end / every) + 1)] if every else []
    kept = [0.0]
    for time in sorted([*times, *regular]):
        if kept[-1] * (1 + _SAME_FRAME) < time < end * (1 - _SAME_FRAME):
            kept.append(time)
    return (*kept, end)


def steps_in(length: Any, longest: float) -> Any:
    """Counts the fewest equal steps, none longer than `longest` but for rounding, in each length of time."""
    ratio = length / longest
    return np.maximum(1, np.ceil(ratio - np.minimum(1e-9 * ratio, 1e-3)))


def seconds(duration: str) -> float:
    """Reads a wall time such as 90s, 10m, 1h30m or 2d, SLURM's [days-]hours:minutes:seconds, or plain seconds."""
    text = duration.strip().lower()
    number = r"(\d+\.?\d*|\.\d+)"
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text) or re.fullmatch(
        rf"(?:{number} ?d ?)?(?:{number} ?h ?)?(?:{number} ?m(?:in)? ?)?(?:{number} ?s|^{number})?", text[:50]
    )
    parts = zip(match.groups(), (86400, 3600, 60, 1, 1), strict=False) if match else ()
    total = sum(float(part or 0) * unit for part, unit in parts)
    if total <= 0:
        raise ValueError(f'"{duration}" is not a length of time; write it like 90s, 10m or 1h30m')
    return total


def dates_of(times: np.ndarray, origin: np.datetime64) -> np.ndarray:
    """Gives the dates of times in days, to the second."""
    return origin + np.rint(times * 86400).astype("timedelta64[s]")


class Period(NamedTuple):
    """The usual length of a period: a fixed time, or some months."""

    length: float
    months_from: np.datetime64 | None = None  # the origin, if it is months

    def after(self, times: Any, count: Any = 1) -> np.ndarray:
        """Gives the times so many periods later. A month's last day stays the last, and no day passes it."""
        if self.months_from is None:
            return times + self.length * count
        dates = dates_of(times, self.months_from)
        months = dates.astype("M8[M]")
        months = months + ((dates + DAY).astype("M8[M]") != months).astype("m8[M]")
        later_months = months + count * np.timedelta64(round(self.length / MONTH_DAYS), "M")
        later = later_months.astype(dates.dtype) + (dates - months.astype(dates.dtype))
        last_days = (later_months + 1).astype("M8[D]") - DAY + (dates - dates.astype("M8[D]"))
        return (np.minimum(later, last_days) - self.months_from) / DAY

    def edges(self, first: float, last: float) -> np.ndarray:
        """Gives the times a period apart, from the first up to the last."""
        if (count := (last - first) / self.length) > limits.PERIODS:
            raise DataError(f"its last time lies over {limits.PERIODS:,} periods ahead; is that time mistyped?")
        edges = self.after(np.array([first]), np.arange(int(count) + 3))
        return edges[edges <= last + ROUNDING * self.length]
