"""Dates as people write them. `_date` says what a cell means; pandas reads the cells that are laid out like it."""

import re
from datetime import UTC, datetime

import numpy as np

from ..data_error import DataError

MOMENT = "datetime64[us]"

_YEAR_FIRST = "%Y-%m-%d"
_FORMS = (_YEAR_FIRST, "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y")
_CLOCKS = ("", "-%H:%M", "-%H:%M:%S", "-%I:%M-%p", "-%I:%M:%S-%p")
_SEPARATOR = re.compile(r"[-/.,\s]+")
_ISO = re.compile(r"\d{4}(-?)\d\d\1\d\d(?:([T ])\d\d(:?)\d\d(\3\d\d)?(\.\d+)?(Z|[-+][\d:]+)?)?")
# A wrong form is given up in the block where it first fails.
_BLOCK = 2**15
_MOST_LAYOUTS = 64


def read_dates(texts: np.ndarray, lines: np.ndarray, date_format: str | None) -> np.ndarray:
    """The cells' dates, in the given format or else in the only one that reads them all."""
    readings = [_until_fault(texts, form, bool(date_format)) for form in ([date_format] if date_format else _FORMS)]
    furthest = max(map(len, readings))
    if furthest < len(texts):
        raise DataError(
            f'line {lines[furthest]}: cannot read "{texts[furthest]}" as a date; write 2024-03-31, or give'
            ' date_format = "%d/%m/%y"'
        )
    first, *others = (reading for reading in readings if len(reading) == len(texts))
    for other in others:
        if (first != other).any():
            n = np.argmax(first != other)
            mark = re.sub(r"[\d\s]", "", texts[n])[:1] or " "
            raise DataError(
                f'line {lines[n]}: "{texts[n]}" is ambiguous: it may be {first[n].item():%d %B} or'
                f' {other[n].item():%d %B}; give date_format = "%d{mark}%m{mark}%Y" or "%m{mark}%d{mark}%Y"'
            )
    return first


def read_origin(origin: str) -> np.datetime64:
    try:
        return np.datetime64(_without_zone(datetime.fromisoformat(origin)), "us")
    except (ValueError, OverflowError):
        raise DataError(f'origin "{origin}" is not a date such as "2024-01-01"') from None


def _until_fault(texts: np.ndarray, form: str, exact: bool) -> np.ndarray:
    """The dates above the first cell that the form does not read."""
    dates = np.full(len(texts), "NaT", MOMENT)
    for start in range(0, len(texts), _BLOCK):
        cells, block = texts[start : start + _BLOCK], dates[start : start + _BLOCK]
        _read_alike(cells, block, form, exact)
        for n in np.flatnonzero(np.isnat(block)):
            if (found := _date(cells[n], form, exact)) is None:
                return dates[: start + n].copy()
            block[n] = found[0]
    return dates


def _read_alike(texts: np.ndarray, dates: np.ndarray, form: str, exact: bool) -> None:
    """Fill in the dates that pandas can read, one layout at a time."""
    import pandas

    lengths = np.fromiter(map(len, texts), int, len(texts))
    for _ in range(_MOST_LAYOUTS):
        unread = np.flatnonzero(np.isnat(dates))
        if not len(unread) or (found := _date(texts[unread[0]], form, exact)) is None:
            return
        # Only cells of the same length, since pandas would also take "today", and 2024111 for a date.
        alike = unread[lengths[unread] == lengths[unread[0]]]
        try:
            read = pandas.to_datetime(texts[alike], format=found[1], errors="coerce", utc=True, cache=False)
        except ValueError:
            return
        moments = read.tz_localize(None).to_numpy().astype(MOMENT)
        if moments[0] != np.datetime64(found[0]):
            return
        dates[alike] = moments


def _date(text: str, form: str, exact: bool) -> tuple[datetime, str] | None:
    """The date, and the format that spells it."""
    dashed = _SEPARATOR.sub("-", text)
    for clock in ("",) if exact else _CLOCKS:
        try:
            date = _without_zone(datetime.strptime(text if exact else dashed, form + clock))
        except (ValueError, OverflowError, re.error):
            continue
        return date, form if exact else (form + clock).replace("-", "{}").format(*_SEPARATOR.findall(text))
    if exact or form != _YEAR_FIRST:
        return None
    try:
        return _without_zone(datetime.fromisoformat(text)), _iso_layout(text)
    except (ValueError, OverflowError):
        return None


def _iso_layout(text: str) -> str:
    if not (parts := _ISO.fullmatch(text)):
        return _YEAR_FIRST
    dash, gap, colon, seconds, fraction, zone = parts.groups()
    clock = f"{gap}%H{colon}%M" + f"{colon}%S" * bool(seconds) + ".%f" * bool(fraction) + "%z" * bool(zone)
    return f"%Y{dash}%m{dash}%d" + clock * bool(gap)


def _without_zone(date: datetime) -> datetime:
    """A date with a time zone counts in UTC."""
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
