"""Dates in the place of times. With an origin, times count in days."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from ..errors import InputError

DAY = np.timedelta64(1, "D")
_ZONE = r"Z|[-+]\d\d:\d\d"
_DATE = re.compile(rf"(?<![\w.])\d{{4}}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?:{_ZONE})?(?![\w.])")
_DAY_IN_A_ZONE = re.compile(rf"^(\d{{4}}-\d\d-\d\d) ?({_ZONE})$")


def with_hour(text: str) -> str:
    """Python would take the zone in 2024-01-03+10:00 for an hour."""
    return _DAY_IN_A_ZONE.sub(r"\1T00:00\2", text)


def in_utc(when: datetime) -> datetime:
    return when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when


def moment(when: Any) -> np.datetime64:
    """From ISO text or any kind of date. Raises ValueError."""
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
        """A number as it stands, or a date."""
        if not isinstance(when, np.datetime64):
            with suppress(ValueError, TypeError):
                if np.isfinite(float(when)):
                    return float(when)
        try:
            return self._days(when)
        except ValueError as error:
            raise InputError(f"{what} must be a time or a date, but {error}") from None

    def _days(self, when: Any) -> float:
        found = moment(when)
        if self.origin is None:
            raise ValueError(f"the date {when} needs time.origin, the date of t = 0")
        return float((found - self.origin) / DAY)

    def without_dates(self, value: object) -> object:
        """A value of a case with its dates as times, within an expression too. Raises ValueError."""
        if isinstance(value, date):
            return self._days(value)
        if not isinstance(value, str):
            return value
        return _DATE.sub(lambda found: f"({self._days(found[0]):.15g})".ljust(len(found[0])), value)

    def dates(self, times: Any) -> np.ndarray | None:
        """As days if they all are whole, and otherwise to the second."""
        if self.origin is None or not (np.abs(times) < 2e6).all():
            return None
        moments = self.origin + np.rint(np.asarray(times) * 86400).astype("timedelta64[s]")
        days = moments.astype("datetime64[D]")
        return days if (days == moments).all() else moments.astype("datetime64[s]")

    def date(self, t: float) -> str | None:
        found = self.dates(t)
        return None if found is None else re.sub(r"T(\d\d:\d\d)(:00)?", r" \1", str(found))

    def text(self, t: float, digits: int = 6) -> str:
        return (self.is_given and self.date(t)) or f"{t:.{digits}g}"

    def when(self, t: float, digits: int = 6) -> str:
        return (self.is_given and self.date(t)) or f"t = {t:.{digits}g}"

    def caption(self, t: float) -> str:
        """For a picture or a table, which takes a date wherever there is one."""
        return self.date(t) or f"t = {t:g}"
