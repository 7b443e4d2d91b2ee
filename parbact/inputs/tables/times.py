"""What a table's time columns say: numbers, dates, or labels that name a whole week or month."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ...model.calendar import DAY
from ...model.given import BETWEEN_ROWS, MONTH, Layout
from ..data_error import DataError
from .dates import read_origin
from .headed_table import Column, HeadedTable
from .numerals import is_number

WEEK = "week"
MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WORD = r"(?<![^\W\d_])({})(?![^\W\d_])".format  # an underscore parts words too
NAMES_WEEKS = re.compile(r"week|wk|semaine|semana|woche|mmwr|\bepi\b|" + _WORD("se|kw|ew"), re.IGNORECASE)
NAMES_MONTHS = re.compile("month|" + _WORD("mois|mese?|mês|monat|mon|mth"), re.IGNORECASE)
NAMES_YEARS = re.compile("year|" + _WORD("yr|année|an|año|ano|jahr"), re.IGNORECASE)
_NAMES_DAYS = re.compile("dayofyear|" + _WORD("doy|[yj]?day|julian"), re.IGNORECASE)
_NAMES_QUARTERS = re.compile("quart|trimest|" + _WORD("q|qtr"), re.IGNORECASE)

_MARK = r"(?:w|wk|week|ew|se?|kw)"
_WEEKS = rf"(?P<year>\d{{4}})[-_/ ]*{_MARK} ?(?P<n>\d\d?)", rf"{_MARK} ?(?P<n>\d\d?)[-_/, ]+(?P<year>\d{{4}})"
_PAIRS = r"(?P<year>\d{4})[-_/ m](?P<n>\d\d?)", r"(?P<n>\d\d?)[-_/ ](?P<year>\d{4})"
_RUN_TOGETHER = (r"(?P<year>(19|20)\d\d)\.?(?P<n>\d\d)",)
_MONTH_FORMS = [form.format(month) for month in ("%b", "%B") for form in ("{} %Y", "%Y {}")]
_DAY_CODES = re.compile("%[djaAwuxcFD]")


class Times(NamedTuple):
    values: np.ndarray
    unit: str | None = None  # of labels, whose values are their periods' starts
    are_dates: bool = False


def read_times(table: HeadedTable, columns: list[Column], source: Layout) -> Times:
    if len(columns) > 1:
        return _from_parts(table, columns, source)
    (column,) = columns
    first, heading = table.first(column), table.headings[table.place(column)]
    if source.origin is not None and (unit := _unit(first, heading, source)):
        places, few = table.distinct(column)
        return _labelled(few.texts(column).tolist(), few.lines, places, unit, source)
    # From 30000, a number is more likely a spreadsheet's date than a day of the run.
    is_plain = is_number(first) and not re.fullmatch(r"(19|20)\d{6}|\d+([. ])\d+\2\d+|[345]\d{4}([.,]\d*)?", first)
    if source.origin is None or (is_plain and not source.has_own_origin and not source.date_format):
        return Times(table.times(column, None))
    return Times(table.times(column, source.origin, source.date_format), are_dates=True)


def looks_like_a_time(text: str) -> bool:
    """A date or a label, however it may be spelt."""
    named = rf"(\d+\W+)?{MONTH_NAME}\W*(\d+\W*)*(?<=\d)"
    patterns = (*_WEEKS, *_PAIRS, r"\d+([-/.])\d+\1\d+.*", r"(19|20)\d{6}", named)
    return any(re.fullmatch(pattern, text, re.IGNORECASE) for pattern in patterns)


def _match(text: str, patterns: tuple[str, ...]) -> tuple[int, int] | None:
    found = next(filter(None, (re.fullmatch(one, text, re.IGNORECASE) for one in patterns)), None)
    return found and (int(found["year"]), int(found["n"]))


def _month_named(text: str) -> date | None:
    for form in _MONTH_FORMS:
        try:
            return datetime.strptime(" ".join(re.split(r"[-_/., ]+", text)), form).date()
        except ValueError:
            continue
    return None


def _unit(first: str, heading: str, source: Layout) -> str | None:
    if form := source.date_format:
        if _DAY_CODES.search(form):
            return None
        return WEEK if re.search("%[WUV]", form) else MONTH if re.search("%[mbB]", form) else None
    said = WEEK if source.weeks else MONTH if source.period == MONTH else None
    said = said or (WEEK if NAMES_WEEKS.search(heading) else MONTH if NAMES_MONTHS.search(heading) else None)
    if _match(first, _WEEKS):
        return WEEK
    if _month_named(first):
        return MONTH
    return (said or MONTH) if _match(first, _PAIRS) else said if _match(first, _RUN_TOGETHER) else None


def week_start(year: int, number: int, weeks: str | None) -> date:
    """Week 1 holds 4 January. ISO's weeks begin on a Monday, and the CDC's on a Sunday. Raises ValueError."""
    first, next_first = (
        (day := date(one, 1, 4)) - timedelta((day.weekday() + (weeks == "cdc")) % 7) for one in (year, year + 1)
    )
    if not 1 <= number <= (next_first - first).days // 7:
        other = "iso" if weeks == "cdc" else "cdc"
        raise ValueError(f"{year} has no week {number}" + f'; are they weeks = "{other}"?' * (number == 53))
    return first + timedelta(7 * (number - 1))


def _start(text: str, unit: str, source: Layout) -> date:
    """Raises ValueError."""
    if form := source.date_format:
        if "%V" in form:
            parts = re.escape(form).replace("%V", r"(?P<n>\d\d?)")
            if not (found := _match(text, (re.sub("%[GY]", r"(?P<year>\\d{4})", parts),))):
                raise ValueError(f"it does not have the date_format {form}")
            return week_start(*found, source.weeks)
        weekday = "1" if "%W" in form else "0" if "%U" in form else ""
        return datetime.strptime(f"{text}|{weekday}", f"{form}|{weekday and '%w'}").date()
    if unit == MONTH and (named := _month_named(text)):
        return named
    if not (found := _match(text, (*(_WEEKS if unit == WEEK else ()), *_PAIRS, *_RUN_TOGETHER))):
        raise ValueError(f"the first row has a {unit}, such as {'2024-W05' if unit == WEEK else '2024-03'}")
    if unit == MONTH and not 1 <= found[1] <= 12:
        raise ValueError('if these are weeks, say weeks = "iso" or "cdc"')
    return week_start(*found, source.weeks) if unit == WEEK else date(*found, 1)


def _labelled(
    texts: list[str], lines: np.ndarray, places: np.ndarray, unit: str | None, source: Layout, form: str = "%Y-%m-%d"
) -> Times:
    starts = []
    for text, line in zip(texts, lines, strict=True):
        try:
            starts.append(_start(text, unit, source) if unit else datetime.strptime(text, form).date())
        except (ValueError, IndexError, re.error) as error:
            raise DataError(f'line {line}: cannot read "{text}" as a {unit or "date"}: {error}') from None
    return Times(((np.array(starts, "datetime64[D]") - read_origin(str(source.origin))) / DAY)[places], unit, True)


def _from_parts(table: HeadedTable, columns: list[Column], source: Layout) -> Times:
    """A year and a week, a month or a day of the year; or a year, a month and a day."""
    if source.origin is None:
        raise DataError('years need the date of t = 0: give origin = "2024-01-01", here or under [time]')
    numbers, parts = np.zeros(len(table), int), []
    for column in columns:
        places, few = table.distinct(column)
        texts = [re.sub(rf"^{_MARK} ?(?=\d)|[.,]0$", "", one, flags=re.IGNORECASE) for one in few.texts(column)]
        numbers = len(few) * numbers + places
        parts.append(np.array(texts, object)[places])
    _, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
    texts = ["-".join(cells) for cells in zip(*(part[firsts] for part in parts), strict=True)]
    if len(columns) > 2:
        return _labelled(texts, table.lines[firsts], places, None, source)
    unit = _unit_beside_a_year(str(columns[1]), texts[0] if texts else "", source)
    return _labelled(texts, table.lines[firsts], places, unit, source, "%Y-%j")


def _unit_beside_a_year(heading: str, first: str, source: Layout) -> str | None:
    if source.weeks:
        return WEEK
    if NAMES_MONTHS.search(heading) or _month_named(first):
        return MONTH
    if _NAMES_DAYS.search(heading) and not NAMES_WEEKS.search(heading):
        return None
    if _NAMES_QUARTERS.search(heading):
        raise DataError(
            f'"{heading}" seems to number quarters, which are not read; give each one\'s first day in one column, with'
            f' dated = "start" and period = "{BETWEEN_ROWS}"'
        )
    return MONTH if source.period == MONTH else WEEK


def doubt_about(times: Times, source: Layout) -> str | None:
    """A warning, if its numbers may count something else than they are taken for."""
    heading = " ".join(source.time)
    if times.unit == WEEK and not (source.weeks or source.date_format):
        if re.search("mmwr|cdc", heading, re.IGNORECASE):
            return f'the weeks under "{heading}" are taken for ISO\'s, from Monday; say weeks = "cdc", or "iso"'
        if len(source.time) == 2 and not (source.period or NAMES_WEEKS.search(source.time[1])):
            return f'the numbers under "{source.time[1]}" are taken for weeks; say period = "month", or weeks = "iso"'
    if not source.origin or times.are_dates or len(times.values) < 2:
        return None
    are_close, are_years = np.diff(times.values).min() < 7, ((times.values > 1900) & (times.values < 2100)).all()
    if not source.time and (are_close or are_years):
        return (
            f"its headings, from {times.values[0]:g}, are taken for days; write weeks as 2024-W05, months as 2024-03"
            " and years as dates, or else say origin = false"
        )
    if are_close and (NAMES_WEEKS.search(heading) or NAMES_MONTHS.search(heading) or "year" in heading.lower()):
        return (
            f'the numbers under "{heading}" are taken for days; for weeks, give time = ["year", "week"], or else say'
            " origin = false"
        )
    return None
