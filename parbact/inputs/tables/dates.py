"""Times as people write them: one table of spellings, which is tried on a column's distinct cells.

A spelling gives a moment, or it is a label, such as 2024-W05, and gives the start and the end of a whole period.
"""

import functools
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from ...case.calendar import in_utc, moment
from ...errors import CellError, DataError
from .headings import unaccented

SERIAL_EPOCH = datetime(1899, 12, 30)  # from which spreadsheets count
# Hours east of Greenwich. Names with several meanings, such as CST and IST, are left out.
ZONES = {"z": 0, "utc": 0, "ut": 0, "gmt": 0, "cet": 1, "cest": 2, "wat": 1, "cat": 2, "eat": 3, "jst": 9}
ZONES |= {"est": -5, "edt": -4, "mdt": -6, "pdt": -7}

_MOMENT = "datetime64[us]"
_LANGUAGES = ("en", "fr", "pt", "es")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTHS_IN = {"month": 1, "two months": 2, "quarter": 3, "half": 6, "year": 12}
_FORMATS = {"dmy": "%d{0}%m{0}{1}", "mdy": "%m{0}%d{0}{1}", "ymd": "{1}{0}%m{0}%d"}  # by the order of the parts
_MANY = 300  # distinct cells, from which pandas reads those that are laid out alike

Span = tuple[datetime, datetime | None]  # a moment has no end


class Hints(NamedTuple):
    """What the keys, the heading and the other cells say about a cell that can be read in several ways."""

    unit: str | None = None  # of the 05 in 2024-05
    weeks: str | None = None  # "iso", "cdc", or "unknown" if it must be said
    date_format: str | None = None
    order: str = "dmy"


def read_origin(origin: str) -> np.datetime64:
    try:
        return moment(origin)
    except ValueError:
        raise DataError(f'origin "{origin}" is not a date such as "2024-01-01"') from None


def _first_week(year: int, weekday: int) -> datetime:
    """Week 1 holds 4 January, whichever day the weeks begin on."""
    fourth = datetime(year, 1, 4)
    return fourth - timedelta((fourth.weekday() - weekday) % 7)


def _weeks(year: int, number: int, weekday: int, length: int = 1) -> Span:
    next_year = _first_week(year + 1, weekday)
    start = _first_week(year, weekday) + timedelta(7 * length * (number - 1))
    if number < 1 or start >= next_year:
        advice = f'; are they weeks = "{"iso" if weekday else "cdc"}"?' if number == 53 else ""
        raise ValueError(f"{year} has no week {number}{advice}")
    return start, min(start + timedelta(7 * length), next_year)


def _months(year: int, first: int, count: int) -> Span:
    start, end = (datetime(year + (month - 1) // 12, (month - 1) % 12 + 1, 1) for month in (first, first + count))
    return start, end


def _numbered(unit: str, year: str, number: str, hints: Hints) -> Span:
    """Gives the period of a year that has some number."""
    if unit == "week":
        if hints.weeks == "unknown":
            raise ValueError(
                'epidemiological weeks may begin on Sunday or on Monday; say weeks = "cdc" or weeks = "iso"'
            )
        return _weeks(int(year), int(number), _WEEKDAYS.index("sun" if hints.weeks == "cdc" else "mon"))
    if unit == "day":
        return datetime.strptime(f"{year} {number}", "%Y %j"), None
    count = _MONTHS_IN[unit]
    if not 1 <= int(number) <= 12 // count:
        raise ValueError(f'{year} has no {unit} {number}; if these are weeks, say weeks = "iso" or weeks = "cdc"')
    return _months(int(year), count * (int(number) - 1) + 1, count)


@functools.cache
def _month_numbers() -> dict[str, int]:
    from babel.dates import get_month_names

    numbers = {"sept": 9, "fev": 2}
    for language in _LANGUAGES:
        for width in ("wide", "abbreviated"):
            names = get_month_names(width, locale=language)
            numbers |= {unaccented(name).lower().rstrip("."): number for number, name in names.items()}
    return numbers


def month_number(name: str) -> int | None:
    return _month_numbers().get(unaccented(name).lower().rstrip("."))


def _month(text: str) -> int:
    if (number := int(text) if text.isdigit() else month_number(text)) is None:
        raise LookupError(text)
    return number


def _year(text: str) -> int:
    return int(text) if len(text) == 4 else datetime.strptime(text, "%y").year


def _offset(zone: str) -> timedelta:
    if parts := re.fullmatch(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?", zone):
        return int(f"{parts[1]}1") * timedelta(hours=int(parts[2]), minutes=int(parts[3] or 0))
    if zone not in ZONES:
        raise ValueError(f'the zone "{zone.upper()}" is unknown or has several meanings; write it as -06:00')
    return timedelta(hours=ZONES[zone])


def _date(parts: dict[str, str], hints: Hints) -> Span:
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    day = datetime(_year(parts["year"]), _month(parts["month"]), int(parts["day"]), hour, int(parts["minute"] or 0))
    return day + timedelta(seconds=float(parts["second"] or 0)) - _offset(parts["zone"] or "z"), None


def _date_in_order(parts: dict[str, str], hints: Hints) -> Span:
    cells = dict(zip(hints.order, (parts["a"], parts["b"], parts["c"]), strict=True))
    if len(cells["d"]) > 2:
        raise LookupError(cells["d"])
    return _date(parts | {"day": cells["d"], "month": cells["m"], "year": cells["y"]}, hints)


def _range(parts: dict[str, str], hints: Hints) -> Span:
    first, last = (_span(parts[end], hints)[0] for end in ("first", "last"))
    if last < first:
        raise ValueError("it ends before it begins")
    return first, last + timedelta(1)


def _range_of_days(parts: dict[str, str], hints: Hints) -> Span:
    last = datetime(int(parts["year"]), _month(parts["month"]), int(parts["day"]))
    month = _month(parts["first_month"] or parts["month"])
    first = datetime(last.year - (month > last.month), month, int(parts["first_day"]))
    return _range({"first": f"{first:%F}", "last": f"{last:%F}"}, hints)


def _week_at(days_before: int) -> Callable[[dict[str, str], Hints], Span]:
    """Reads a date that lies so many days after the start of its week."""

    def read(parts: dict[str, str], hints: Hints) -> Span:
        start = _span(parts["date"], hints)[0] - timedelta(days_before)
        return start, start + timedelta(7)

    return read


def _range_of_months(parts: dict[str, str], hints: Hints) -> Span:
    first = _month(parts["first"])
    last = _month(parts["last"])
    return _months(int(parts["year"]) - (last < first), first, (last - first) % 12 + 1)


def _named_month(parts: dict[str, str], hints: Hints) -> Span:
    return _months(_year(parts["year"]), _month(parts["month"]), 1)


def _short_month(parts: dict[str, str], hints: Hints) -> Span:
    """Excel shows a month as Jan-24, which elsewhere is a day."""
    if hints.unit != "month" and month_number(parts["month"]):
        raise ValueError('if it is a month, say period = "month"; if a day, give its year, as in year = 2024')
    return _named_month(parts, hints)


def _of_unit(unit: str | None = None, otherwise: str = "month") -> Callable[[dict[str, str], Hints], Span]:
    """Reads a year and a number: of this unit, or else of the one that is hinted at."""

    def read(parts: dict[str, str], hints: Hints) -> Span:
        hinted = hints.unit if hints.unit != "year" else None
        return _numbered(unit or hinted or otherwise, parts["year"], parts["n"], hints)

    return read


def _whole_year(parts: dict[str, str], hints: Hints) -> Span:
    if hints.unit != "year":
        raise LookupError(parts["year"])
    return _months(int(parts["year"]), 1, 12)


def _financial(parts: dict[str, str]) -> int:
    """DHIS2 names a year from November by the one that it ends in."""
    return int(parts["year"]) - (parts["month"] == "nov")


def _financial_year(parts: dict[str, str], hints: Hints) -> Span:
    if hints.unit == "month":
        return _named_month(parts, hints)
    return _months(_financial(parts), _month(parts["month"]), 12)


_YEAR = r"(?P<year>(?:19|20)\d\d)"
_SOME_YEAR = r"(?P<year>\d{4}|\d\d)"
_N = r"(?P<n>\d\d?)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|o)?"
_NAMED = r"(?P<month>[a-z]{3,})"
_GAP = r"[-_/., ]*"
_SEPARATOR = r"(?: del? |[-/., ]*)"
_WEEKDAY = r"(?:[a-z-]{3,}\.?,? )?"
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?)?"
    r" ?(?P<zone>z|utc?|[a-z]{2,3}t|(?:utc|gmt)?[-+]\d\d:?\d\d|(?:utc|gmt)?\+\d\d?)?"
)
_ANY_DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d? [a-z]+\.? \d{4})"
WEEK_MARK = r"(?:(?:epi)? ?(?:w|wk|week)|ew|se|sem|semaine|semana|kw)"

_SPELLINGS: list[tuple[str, Callable[[dict[str, str], Hints], Span]]] = [
    # 2024-03-31, 31/03/2024, 3/31/24, 31 mars 2024, March 31, 2024 and 2024-Mar-31; each perhaps with a clock
    (rf"(?P<year>\d{{4}})[-/. ]+(?P<month>\d\d?|[a-z]{{3,}})[-/. ]+{_DAY}\.?{_CLOCK}", _date),
    (rf"{_WEEKDAY}(?P<a>\d\d?)[-/. ]+(?P<b>\d\d?)[-/. ]+(?P<c>\d{{4}}|\d\d)\.?{_CLOCK}", _date_in_order),
    (rf"{_WEEKDAY}{_DAY}{_SEPARATOR}{_NAMED}\.?{_SEPARATOR}{_SOME_YEAR}{_CLOCK}", _date),
    (rf"{_WEEKDAY}{_NAMED}[-/. ]+{_DAY}[-/., ]+{_SOME_YEAR}{_CLOCK}", _date),
    # 20240331T1200 and 2024-W13-7
    (
        r"(?P<all>(?:19|20)\d{6}(?:t.+)?|\d{4}-w\d\d-\d|\d{4}-\d\d-\d\dt\d\d)",
        lambda parts, _: (in_utc(datetime.fromisoformat(parts["all"].upper())), None),
    ),
    # 45382, as a spreadsheet counts
    (
        r"(?P<days>[345]\d{4}(?:[.,]\d*)?)",
        lambda parts, _: (SERIAL_EPOCH + timedelta(0, round(86400 * float(parts["days"].replace(",", ".")))), None),
    ),
    # 2024-01-08/2024-01-14 and Week 2 2024-01-08 - 2024-01-14
    (rf"(?:.*[ (])??(?P<first>{_ANY_DATE}) ?(?:/|-|–|to|au|al?) ?(?P<last>{_ANY_DATE})\)?", _range),
    # 8-14 Jan 2024 and Week 5 (29 Jan - 4 Feb 2024)
    (
        rf"(?:.*\()?(?P<first_day>\d\d?)(?: (?P<first_month>[a-z]{{3,}})\.?)? ?(?:-|–|to|au|al?) ?"
        rf"{_DAY}(?: de)? {_NAMED}\.?(?: de)? {_YEAR}\)?",
        _range_of_days,
    ),
    # Week starting 8 Jan 2024 and w/e 14/01/2024
    (r"(?:week (?:starting|beginning|commencing|of)|w/c|semaine du|semana del?) (?P<date>.+)", _week_at(0)),
    (r"(?:week end(?:ing|ed)|w/e) (?P<date>.+)", _week_at(6)),
    # 2024-W05, 2024W5, SE 202405 and Week 5, 2024
    (rf"{_YEAR}{_GAP}{WEEK_MARK}{_GAP}{_N}", _of_unit("week")),
    (rf"{WEEK_MARK}{_GAP}{_YEAR}{_GAP}(?P<n>\d\d)", _of_unit("week")),
    (rf"(?:{WEEK_MARK}|s){_GAP}{_N}(?: del? | of |[-_/, ]+){_YEAR}", _of_unit("week")),
    # DHIS2's 2025SunW1, 2024BiW1, 202401B, 2024Q1, 2024S1, 2024AprilS1 and 2024April
    (
        rf"{_YEAR}(?P<day>{'|'.join(_WEEKDAYS)})w{_N}",
        lambda parts, _: _weeks(int(parts["year"]), int(parts["n"]), _WEEKDAYS.index(parts["day"])),
    ),
    (rf"{_YEAR}biw{_N}", lambda parts, _: _weeks(int(parts["year"]), int(parts["n"]), weekday=0, length=2)),
    (rf"{_YEAR}{_N}b", _of_unit("two months")),
    (rf"{_YEAR}{_GAP}[qt](?P<n>\d)", _of_unit("quarter")),
    (rf"[qt](?P<n>\d){_GAP}{_YEAR}", _of_unit("quarter")),
    (rf"{_YEAR}{_GAP}[sh]{_N}", _of_unit(otherwise="half")),
    (
        rf"{_YEAR}(?P<month>april|nov)s(?P<n>[12])",
        lambda parts, _: _months(_financial(parts), _month(parts["month"]) + 6 * (int(parts["n"]) - 1), 6),
    ),
    (rf"{_YEAR}(?P<month>april|july|oct|nov)", _financial_year),
    # March 2024, 2024-Mar, Mar-24 and January - March 2024
    (rf"{_NAMED}\.?{_SEPARATOR}{_YEAR}", _named_month),
    (rf"{_YEAR}{_GAP}{_NAMED}\.?", _named_month),
    (rf"{_NAMED}\.?[- ](?P<year>\d\d)", _short_month),
    (rf"(?P<first>[a-z]+) ?(?:-|–| to ) ?(?P<last>[a-z]+) {_YEAR}", _range_of_months),
    # 2024-03, 2024-M03, 03/2024 and 202403: months, unless a key or the heading says otherwise
    (rf"{_YEAR}(?:[-_/ ]|-?m)(?P<n>\d{{1,3}})", _of_unit()),
    (rf"{_N}[-_/ ]{_YEAR}", _of_unit()),
    (rf"{_YEAR}\.?(?P<n>\d\d)", _of_unit()),
    (_YEAR, _whole_year),
]
_PATTERNS = [(re.compile(pattern), read) for pattern, read in _SPELLINGS]
_IN_SOME_ORDER = re.compile(r"(?<![\d:-])\d\d?([-/. ]+)\d\d?[-/. ]+(\d{4}|\d\d)(?![\d:])")


def _span(text: str, hints: Hints) -> Span:
    """Raises LookupError if no spelling fits, and ValueError if one does but names no time."""
    text = " ".join(unaccented(text).lower().split())
    for pattern, read in _PATTERNS:
        if parts := pattern.fullmatch(text):
            with suppress(LookupError):
                return read(parts.groupdict(), hints)
    raise LookupError(text)


def _formatted(text: str, hints: Hints) -> Span:
    """Reads a cell in the given format. Among such cells, one may still be written as 2024-03-31."""
    form = str(hints.date_format)
    if "%Z" in form and (zone := re.search(r" *\b([A-Z]{2,4}T|UTC?)\b", text)):
        # Python would ignore a zone's name or refuse it, depending on the machine's own.
        hours = _offset(zone[1].lower()) // timedelta(hours=1)
        text = text.replace(zone[0], f"{hours:+03}00")
        form = re.sub(" *%Z", "%z", form)
    try:
        if re.search("%[djaAwuxcFD]", form) or not re.search("%[WUVmbB]", form):
            return in_utc(datetime.strptime(text, form)), None
        if "%V" in form or (hints.weeks in ("iso", "cdc") and re.search("%[WU]", form)):
            pattern = re.sub("%[GY]", r"(?P<year>\\d{4})", re.sub("%[WUV]", r"(?P<n>\\d\\d?)", re.escape(form)))
            if parts := re.fullmatch(pattern, text, re.IGNORECASE):
                return _numbered("week", parts["year"], parts["n"], hints)
        elif re.search("%[WU]", form):
            start = datetime.strptime(f"{text}|{int('%W' in form)}", f"{form}|%w")
            return start, start + timedelta(7)
        else:
            start = datetime.strptime(text, form)
            return _months(start.year, start.month, 1)
    except (ValueError, re.error):
        if re.match(r"\d{4}-\d\d-\d\d", text) and not form.startswith("%Y"):
            return _span(text, hints)
    raise ValueError(f"it does not suit the date_format {form}")


def _orders(text: str, hints: Hints) -> Sequence[str]:
    return list(_FORMATS) if not hints.date_format and _IN_SOME_ORDER.search(text) else ["dmy"]


def looks_like_a_time(text: str) -> bool:
    """Says whether it is spelt as a date or a label, whether or not there is such a time."""
    try:
        return bool(re.search(r"\d", text) and _span(text, Hints()))
    except LookupError:
        return False
    except (ValueError, OverflowError):
        return True


def read_spans(texts: np.ndarray, hints: Hints) -> tuple[np.ndarray, np.ndarray | None]:
    """Gives the cells' moments or, if they are labels, their periods' starts and ends."""
    if len(texts) > _MANY and (moments := _read_alike(texts, hints)) is not None:
        return moments, None
    if not len(texts):
        return np.empty(0, _MOMENT), None
    hints = hints._replace(unit=_unit_by_the_look(texts, hints.unit))
    readings = np.stack([_readings(place, text, hints) for place, text in enumerate(texts)])
    starts, ends = _only_reading(readings, texts).T
    is_moment = np.isnat(ends)
    if (is_odd := is_moment != is_moment[0]).any():
        place = int(is_odd.argmax())
        raise CellError(place, f'"{texts[place]}" and "{texts[0]}" cannot be mixed: only one names a whole period')
    return starts, None if is_moment[0] else ends


def _unit_by_the_look(texts: np.ndarray, unit: str | None) -> str | None:
    """S1 and S2 are half-years, but S3 is a semaine. Jan-24 is a month if the next is Feb-24."""
    if unit in (None, "year") and any(re.fullmatch(r"\d{4}\W*[sS](\d\d|[3-9])", text) for text in texts):
        return "week"
    named = [re.fullmatch(r"([^\W\d]+)\W+(\d\d)|\d{4}([^\W\d]+)", text) for text in texts]
    if unit is None and len(texts) > 1 and all(named):
        years = [int(parts[2] or 0) for parts in named if parts]
        months = {parts[1] or parts[3] for parts in named if parts}
        return "month" if len(months) > 1 and max(years) - min(years) <= len(texts) / 12 + 1 else None
    return unit


def _readings(place: int, text: str, hints: Hints) -> np.ndarray:
    """Gives a cell's start and end in each order of day, month and year, with NaT where it has none."""
    spans: list[Any] = []
    cause = ""
    for order in _orders(text, hints):
        try:
            spans.append(_formatted(text, hints) if hints.date_format else _span(text, hints._replace(order=order)))
        except (LookupError, ValueError, OverflowError) as error:
            spans.append((None, None))
            cause = cause or ("" if isinstance(error, LookupError) else f": {error}")
    if not any(start for start, _ in spans):
        cause = cause or "; write it as 2024-03-31, 2024-W13 or 2024-03"
        raise CellError(place, f'cannot read "{text}" as a date{cause}' if text else "the time is missing")
    return np.array(spans * (len(_FORMATS) // len(spans)), _MOMENT)


def _only_reading(readings: np.ndarray, texts: np.ndarray) -> np.ndarray:
    """From [cell, order, start or end], takes the order that reads all cells, or else the one that reads each."""
    is_read = ~np.isnat(readings[:, :, 0])
    orders = np.flatnonzero(is_read.all(axis=0)).tolist() or [0, 1]
    if len(orders) > 1 and orders[-1] == 2:
        # A day that is taken for a short year puts the dates years apart.
        spreads = {order: np.ptp(readings[:, order, 0]) for order in orders}
        least = min(spreads[order] for order in orders[:-1])
        orders = orders[:-1] if least <= spreads[2] else [2]
    chosen = readings[np.arange(len(texts)), np.array(orders)[is_read[:, orders].argmax(axis=1)]]
    differs = (is_read[:, orders] & (readings[:, orders, 0] != chosen[:, :1])).any(axis=1)
    if (is_unread := np.isnat(chosen[:, 0])).any():
        raise CellError(int(is_unread.argmax()), f'cannot read "{texts[is_unread.argmax()]}" as a date')
    if differs.any():
        place = int(differs.argmax())
        first, second = (start.item() for start in readings[place, :2, 0])
        said = (
            f'cannot read "{texts[place]}" as a date, since it is ambiguous: it may be {first:%d %B} or {second:%d %B}'
        )
        raise CellError(place, f"{said}; {_settling_formats(texts[place], is_read.all(axis=0).any())}")
    return chosen


def _settling_formats(text: str, are_alike: bool) -> str:
    parts = _IN_SOME_ORDER.match(text)
    clock = re.fullmatch(r"( \d\d?:\d\d(:\d\d)?( [AP]M)?)?", text[parts.end() :]) if parts else None
    if not (parts and clock and are_alike):
        return "write it as 2024-03-31"
    hour = f" {'%I' if clock[3] else '%H'}:%M{':%S' if clock[2] else ''}{' %p' if clock[3] else ''}" if clock[1] else ""
    forms = [_FORMATS[order].format(parts[1], "%Y" if len(parts[2]) == 4 else "%y") + hour for order in ("dmy", "mdy")]
    return f'give date_format = "{forms[0]}" or date_format = "{forms[1]}"'


def _read_alike(texts: np.ndarray, hints: Hints) -> np.ndarray | None:
    """The fast path: pandas reads them all, if it reads a sample as the table of spellings does."""
    import pandas

    def read(cells: np.ndarray, options: dict[str, Any]) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            moments = pandas.to_datetime(cells, errors="coerce", utc=True, cache=False, **options)
        return moments.tz_localize(None).to_numpy().astype(_MOMENT)

    sample = texts[np.linspace(0, len(texts) - 1, 100).astype(int)]
    ways: list[dict[str, Any]] = [{"format": hints.date_format or "ISO8601"}, {"dayfirst": True}, {"dayfirst": False}]
    with suppress(CellError, ValueError):
        expected, ends = read_spans(sample, hints)
        options = next((way for way in ways if (read(sample, way) == expected).all()), None)
        if options and ends is None:
            moments = read(texts, options)
            # pandas also takes "today" and "2024" for dates.
            if not np.isnat(moments).any() and min(map(len, texts)) >= min(map(len, sample)):
                return moments
    return None
