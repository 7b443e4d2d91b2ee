"""A table's times, from one column, from several, or from its headings; and the checks that they are not mistyped."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...case.calendar import DAY, dates_of
from ...case.sources import MONTH, Layout
from ...errors import CellError, DataError
from ..numerals import is_missing, is_number, read_numbers
from .dates import WEEK_MARK, Hints, looks_like_a_time, month_number, read_origin, read_spans
from .headings import has_role, unit_of
from .report import ReadReport
from .sheet import Sheet

NEEDS_AN_ORIGIN = 'give the date of t = 0 as origin = "2024-01-01", here or under [time]'
IF_RIGHT = 'Mend it if it is mistyped; if it is right, say trust = ["times"]'
HALF_A_YEAR = 180  # days

_YEARLESS_WEEK = re.compile(rf"(?:{WEEK_MARK}|s)[-_. ]*(\d\d?)", re.IGNORECASE)
_YEARLESS_MONTH = re.compile(r"(?:(\d\d?)[-. ]+)?([^\W\d]{3,})\.?(?:[-. ]+(\d\d?))?")


class Times(NamedTuple):
    """A table's times, counted from the origin."""

    values: np.ndarray
    ends: np.ndarray | None = None  # of labels, such as 2024-W05, whose values are their periods' starts
    are_dates: bool = False

    def take(self, places: Any) -> "Times":
        return Times(self.values[places], None if self.ends is None else self.ends[places], self.are_dates)


def column_times(table: Sheet, source: Layout, report: ReadReport, is_wide: bool = False) -> Times:
    """Gives the time of each row. In a wide table each has its own, so a week with no year may come again."""
    heading = " ".join(source.time)
    if len(source.time) > 1:
        places, texts = _joined(table, source.time)
        unit = _unit_beside_a_year(source, texts, report)
    else:
        places, texts = table.distinct(heading, may_repeat=True)
        unit = unit_of(heading)
        if "labels" in source.trust and unit not in ("week", "month"):
            unit = None
        if is_wide and source.year:
            places = np.arange(len(table))
            texts = table.texts(heading)
    with table.blaming(places):
        if len(source.time) == 1 and _are_numbers(texts, unit, source):
            times = Times(_plain_times(table, heading, texts))
            if unit in ("week", "month", "quarter", "year"):
                _doubt_days(times, f'the numbers under "{heading}"', source, report)
            return times
        return _read(texts, source.time, unit, source).take(places)


def heading_times(table: Sheet, places: Sequence[int], source: Layout, report: ReadReport) -> Times:
    """Gives the time of each of some columns."""
    texts = np.array([without_x(table.headings[n]) for n in places], object)
    unit = "year" if all(re.fullmatch(r"(19|20)\d\d", text) for text in texts) else None
    try:
        if not _are_numbers(texts, unit, source):
            title = [] if "labels" in source.trust else [cell for cell in table.title() if has_role(cell, "week")]
            return _read(texts, title, unit, source)
        times = Times(read_numbers(texts, table.decimal or ("," if "," in "".join(texts) else "."))[0])
    except CellError as error:
        raise DataError(f"line {table.line}: {error}") from None
    if np.isnan(times.values).any():
        raise DataError(f"line {table.line}: a column among the times has no time for its heading")
    _doubt_days(times, f"its headings, from {texts[0]},", source, report)
    return times


def is_time_heading(heading: str) -> bool:
    return looks_like_a_time(without_x(heading)) or is_yearless(heading)


def without_x(heading: str) -> str:
    """R puts an X before a heading that begins with a digit."""
    return re.sub(r"^X(?=\d)", "", heading)


def _joined(table: Sheet, headings: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Gives the distinct cells of several columns as one, such as 2024-5."""
    import pandas

    places = np.zeros(len(table), int)
    texts: list[list[str]] = [[]]
    for heading in headings:
        own_places, cells = table.distinct(heading)
        places, pairs = pandas.factorize(places * len(cells) + own_places)
        texts = [[*texts[pair // len(cells)], re.sub(r"[.,]0$", "", cells[pair % len(cells)])] for pair in pairs]
    return places, np.array(list(map("-".join, texts)), object)


def _unit_beside_a_year(source: Layout, texts: np.ndarray, report: ReadReport) -> str | None:
    first, heading = source.time[:2]
    if "labels" in source.trust and unit_of(heading) in ("half", "year"):
        return "week"
    if unit_of(heading) == "year":
        heading = first
    unit = unit_of(heading)
    if unit or source.weeks or source.period == MONTH or not all(re.fullmatch(r"\d+-\d+", text) for text in texts):
        return unit
    advice = 'say weeks = "iso" or weeks = "cdc" if they are weeks, or period = "month"'
    report.refuse_unless_trusted("times", f'the heading "{heading}" does not say what its numbers are; {advice}')
    return "week"


def _are_numbers(texts: np.ndarray, unit: str | None, source: Layout) -> bool:
    """Says whether the times are the run's own, and no dates."""
    if source.origin is None or not len(texts):
        return True
    if source.has_own_origin or source.date_format or source.year:
        return False
    first = texts[0]
    if unit == "year" and re.fullmatch(r"(19|20)\d\d", first) and "times" not in source.trust:
        return False
    # 2024.05 is a week or a month only if a heading or a key says so.
    is_unsaid = _unit(unit, source) not in ("week", "month")
    if is_unsaid and re.fullmatch(r"\d{4}\.?\d\d" if "labels" in source.trust else r"\d{4}\.\d\d", first):
        return True
    return is_number(first) and not looks_like_a_time(first)


def _unit(unit_of_heading: str | None, source: Layout) -> str | None:
    return "week" if source.weeks else "month" if source.period == MONTH else unit_of_heading


def _plain_times(table: Sheet, heading: str, texts: np.ndarray) -> np.ndarray:
    if len(texts) and not (is_number(texts[0]) or is_missing(texts[0]) or hasattr(texts[0], "number")):
        raise CellError(0, f'"{texts[0]}" is not a number; for dates, {NEEDS_AN_ORIGIN}')
    times = table.numbers(heading)[:, 0]
    if np.isnan(times).any():
        raise DataError(f"line {table.lines[np.isnan(times).argmax()]}: the time is missing")
    return times


def _doubt_days(times: Times, what: str, source: Layout, report: ReadReport) -> None:
    """With an origin, times count in days. Numbers as close as 1, 2 and 3 may well be weeks or months."""
    if source.origin and np.diff(np.unique(times.values)).min(initial=np.inf) < 7:
        report.refuse_unless_trusted(
            "times",
            f'{what} would be taken for days. If they are weeks, give their year, as in year = 2024 and weeks = "iso";'
            ' if months, as in year = 2024 and period = "month"; if they are the run\'s own times, say origin = false',
        )


def _weeks(texts: np.ndarray, headings: Sequence[str], source: Layout) -> str | None:
    """Says whose weeks they are. Epidemiological weeks begin on Sunday in some countries, and on Monday in others."""
    if source.weeks:
        return source.weeks
    if any(has_role(heading, "cdc") for heading in headings) and not source.date_format:
        return "cdc"
    is_epidemiological = any(has_role(text, "epi") for text in (*headings, *texts[:1]))
    return "unknown" if is_epidemiological and "times" not in source.trust else None


def _read(texts: np.ndarray, headings: Sequence[str], unit: str | None, source: Layout) -> Times:
    if source.origin is None:
        raise DataError(f"its times are dates, so {NEEDS_AN_ORIGIN}")
    unit = _unit(unit, source)
    if "labels" in source.trust and len(texts) and re.fullmatch(r"\d{4}\W*[sS]\d", texts[0]):
        unit = "week"
    if source.year:
        texts = _with_years(texts, source.year, unit)
    elif len(texts) and is_yearless(texts[0]) and not looks_like_a_time(texts[0]):
        raise CellError(0, f'"{texts[0]}" has no year; give that of the first time, as in year = 2024')
    starts, ends = read_spans(texts, Hints(unit, _weeks(texts, headings, source), source.date_format))
    origin = read_origin(source.origin)
    return Times((starts - origin) / DAY, None if ends is None else (ends - origin) / DAY, are_dates=True)


def _yearless(text: str, unit: str | None = None) -> tuple[str, float] | None:
    """Gives what follows the year in a spelling of wk1, Jan or 8 Jan, and about how far into the year that is."""
    if week := _YEARLESS_WEEK.fullmatch(text):
        return f"W{week[1]}", int(week[1]) / 53
    if (parts := _YEARLESS_MONTH.fullmatch(text)) and (month := month_number(parts[2])):
        day = parts[1] or parts[3]
        return f"{month}-{day}" if day else parts[2], month / 12
    if text.isdecimal() and len(text) < 3 and unit in ("week", "month"):
        return text, int(text) / (53 if unit == "week" else 12)
    return None


def is_yearless(text: str) -> bool:
    return _yearless(text) is not None


def _with_years(texts: np.ndarray, year: int, unit: str | None) -> np.ndarray:
    """The year goes on into the next where the times wrap."""
    whole = []
    before = 0.0
    for place, text in enumerate(texts):
        if found := _yearless(text, unit):
            spelling, share = found
            year += before - share > 0.5
            whole.append(f"{year}-{spelling}")
            before = share
        elif text.isdecimal() and len(text) < 3:
            raise CellError(place, f'"{text}" may be a week or a month; say weeks = "iso", or period = "month"')
        else:
            whole.append(text)
    return np.array(whole, object)


def doubt_order(
    times: np.ndarray, lines: np.ndarray, origin: np.datetime64, has_periods: bool, report: ReadReport
) -> None:
    """Refuses dates whose day and month, or whose year, went wrong. They are distinct and in order.

    Rows may come in any order, so a date is doubted only if it also lies far from the others.
    """
    if len(times) < 4:
        return

    def refuse(row: int, cause: str) -> None:
        report.refuse_unless_trusted(
            "times", f"line {lines[row]}: {dates_of(times[row], origin).astype('M8[D]')} {cause}. {IF_RIGHT}"
        )

    gaps = np.diff(times)
    steps = np.sign(np.diff(lines))
    direction = np.sign(steps.sum())
    is_against = steps * direction < 0
    if is_against.any() and (row := _exchanged(dates_of(times, origin), lines)) is not None:
        refuse(row, "is out of order, and would not be if day and month were exchanged wherever they can be")
    widest = int(gaps.argmax())
    if gaps[widest] >= HALF_A_YEAR and gaps[widest] > 4 * np.delete(gaps, widest).max():
        fewer = min(widest + 1, len(gaps) - widest)
        if (has_periods and fewer <= 2) or (is_against[widest] and is_against.sum() <= 2):
            refuse(widest if fewer == widest + 1 else widest + 1, f"lies {gaps[widest]:,.0f} days from the other rows")
    if 0 < is_against.mean() <= 0.25:
        usual = np.median(gaps)
        order = np.argsort(lines, kind="stable")
        is_alone = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]) > 3 * usual
        above, rows, below = order[:-2], order[1:-1], order[2:]
        is_astray = is_alone[rows] & (abs(times[below] - times[above]) < 2.5 * usual)
        if is_astray.any():
            refuse(
                rows[is_astray.argmax()],
                "lies far from the rows above and below it, as if its month or its year were wrong",
            )


def _exchanged(dates: np.ndarray, lines: np.ndarray) -> int | None:
    """Gives the first row that a spreadsheet in another language has turned round, if that explains their order."""
    months = dates.astype("M8[M]")
    days = (dates.astype("M8[D]") - months).astype(int)
    turned = (dates.astype("M8[Y]").astype("M8[M]") + days).astype(dates.dtype) + (months.astype(int) % 12) * DAY
    order = np.argsort(lines, kind="stable")
    mended = np.where(days < 12, turned, dates)[order]
    if len(set(np.sign(np.diff(mended).astype(int)))) > 1 or np.ptp(mended) > np.ptp(dates):
        return None
    return int(order[(mended != dates[order]).argmax()])
