"""Dates as people write them. `_date` says what a cell means; pandas reads the cells that are laid out like it."""

import re
from datetime import datetime

import numpy as np

from ...model.calendar import in_utc, moment, with_hour
from ..data_error import DataError

MOMENT = "datetime64[us]"
# Hours east of Greenwich. Names with several meanings, such as CST and IST, are left out.
ZONES = {"z": 0, "utc": 0, "ut": 0, "gmt": 0, "cet": 1, "cest": 2, "wat": 1, "cat": 2, "eat": 3, "jst": 9}
ZONES |= {"est": -5, "edt": -4, "mdt": -6, "pdt": -7}

_ZONE_NAME = re.compile(r"(?<=[\dMm]) +(?![AP]M\b)([A-Z]{2,4}T|UTC?)\b")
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
    if len(texts) and ("%Z" in date_format if date_format else _ZONE_NAME.search(texts[0])):
        texts, date_format = _with_offsets(texts, lines), date_format and re.sub(" *%Z", "%z", date_format)
    readings = [_until_fault(texts, form, bool(date_format)) for form in ([date_format] if date_format else _FORMS)]
    furthest = max(map(len, readings))
    if furthest < len(texts):
        raise DataError(
            f'line {lines[furthest]}: cannot read "{texts[furthest]}" as a date; write 2024-03-31, or give'
            f" date_format = {_likely_formats(texts)}"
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


def _likely_formats(texts: np.ndarray) -> str:
    """Those with a short year that read every cell, or else an example."""
    mark = found[0] if (found := _SEPARATOR.search(texts[0])) else "/"
    forms = [form.replace("%Y", "%y").replace("-", mark) for form in _FORMS[1:]]
    fitting = [form for form in forms if len(_until_fault(texts, form, True)) == len(texts)]
    return " or ".join(f'"{form}"' for form in fitting or ["%d/%m/%y"])


def read_origin(origin: str) -> np.datetime64:
    try:
        return moment(origin)
    except ValueError:
        raise DataError(f'origin "{origin}" is not a date such as "2024-01-01"') from None


def _with_offsets(texts: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """In the place of zones' names, which Python would ignore or refuse, depending on the machine's own."""
    whole = "\0".join(texts)
    for name in sorted(set(_ZONE_NAME.findall(whole))):
        if name.lower() not in ZONES:
            line = lines[whole.count("\0", 0, whole.index(name))]
            raise DataError(f'line {line}: the zone "{name}" is unknown or has several meanings; write it as -06:00')
    return np.array(_ZONE_NAME.sub(lambda found: f"{ZONES[found[1].lower()]:+03}:00", whole).split("\0"), object)


def read_iso(digits: np.ndarray) -> np.ndarray | None:
    """From [row, byte], if all are laid out as the first is, and that as 2024-03-31 12:00:00 or its beginning."""
    first = digits[0].tobytes().rstrip(b"\0")
    if not re.fullmatch(rb"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", first):
        return None
    is_digit = (digits[0] >= ord("0")) & (digits[0] <= ord("9"))
    digits = digits - np.where(is_digit, ord("0"), digits[0]).astype(np.uint8)
    if (digits > (9 * is_digit).astype(np.uint8)).any():
        return None
    century, year, month, day, hour, minute, second = (
        (10 * digits[:, n] + digits[:, n + 1]).astype(np.int32) if n < len(first) else np.int32(0)
        for n in (0, 2, 5, 8, 11, 14, 17)
    )
    months = 1200 * century + 12 * (year - 1970) + month - 1
    firsts = np.arange(months.min(), months.max() + 2).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    months -= months.min()
    is_right = (month >= 1) & (month <= 12) & (day >= 1) & (day <= np.diff(firsts)[months])
    if not (is_right & (hour < 24) & (minute < 60) & (second < 60)).all():
        return None
    return (((firsts[months] + day - 1) * 86400 + (3600 * hour + 60 * minute + second)) * 10**6).view(MOMENT)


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
        if found[1].endswith("%z") and with_hour(texts[unread[0]]) != texts[unread[0]]:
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
    text = text if exact else with_hour(text)
    dashed = _SEPARATOR.sub("-", text)
    for clock in ("",) if exact else _CLOCKS:
        try:
            date = in_utc(datetime.strptime(text if exact else dashed, form + clock))
        except (ValueError, OverflowError, re.error):
            continue
        return date, form if exact else (form + clock).replace("-", "{}").format(*_SEPARATOR.findall(text))
    if exact or form != _YEAR_FIRST:
        return None
    try:
        return in_utc(datetime.fromisoformat(text)), _iso_layout(text)
    except (ValueError, OverflowError):
        return None


def _iso_layout(text: str) -> str:
    if not (parts := _ISO.fullmatch(text)):
        return _YEAR_FIRST
    dash, gap, colon, seconds, fraction, zone = parts.groups()
    clock = f"{gap}%H{colon}%M" + f"{colon}%S" * bool(seconds) + ".%f" * bool(fraction) + "%z" * bool(zone)
    return f"%Y{dash}%m{dash}%d" + clock * bool(gap)
