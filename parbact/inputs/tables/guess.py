"""The keys that would read a table, by the look of it."""

import functools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ...case.sources import Layout
from ...errors import DataError
from ...geo.names import Names
from ..numerals import is_count, is_missing, is_number
from .dates import looks_like_a_time
from .headings import OF_TIME, has_role, is_subtotal, is_total, may_head_a_region, role, says_start, unit_of
from .report import only_one, some_of
from .sheet import Sheet
from .times import is_time_heading, is_yearless

NO_TIMES = 'none of its columns seems to hold times; give the heading of theirs, as in time = "date"'

_SHAPE_KEYS = ("time", "column", "row", "line_list")
_TO_COUNT = "hold the counts"
_YEAR_AND_NUMBER = re.compile(r"(19|20)\d{4}")
_PARTS_OF_A_TIME = [("year", "month", "day"), *(("year", unit) for unit in ("week", "month", "quarter", "day"))]


class Guess(NamedTuple):
    """A table's shape in words, and the keys that would read it."""

    shape: str
    keys: dict[str, Any]
    table: Sheet
    headed_regions: Sequence[str] = ()  # if they run along the top
    naming: int | None = None  # their column, if they run down the side


@contextmanager
def suggesting_keys(sheet: Sheet, source: Layout, names: Names | None) -> Iterator[None]:
    """Adds other keys to a refusal, if the table does not seem to have the shape that the given ones say."""
    try:
        yield
    except DataError as error:
        with suppress(DataError):
            if advice := _other_keys(sheet, source, names):
                error.args = (f"{error}{'' if str(error).endswith('?') else '.'} {advice}",)
        raise


def _other_keys(sheet: Sheet, source: Layout, names: Names | None) -> str | None:
    given = {key for key in _SHAPE_KEYS if getattr(source, key)}
    headings = _headed(sheet, source.column)[0].headings
    kept = {key: getattr(source, key) for key in ("column", "region") if getattr(source, key) in headings}
    if source.time and set(source.time) <= set(headings):
        kept["time"] = list(source.time) if len(source.time) > 1 else source.time[0]
    found = guess(
        sheet, kept | {"where": dict(source.where), "sum": source.sum, "cumulative": source.cumulative}, names
    )
    keys = {key: value for key, value in found.keys.items() if key != "region"}
    has_regions = bool(found.headed_regions) or found.naming is not None
    if keys.keys() == given or has_regions != bool(names) or (source.row and found.headed_regions):
        return None
    keys = ({"regions": source.regions} if source.regions else {}) | keys
    written = ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    without = f", with no {' and no '.join(sorted(given - keys.keys()))}" if given - keys.keys() else ""
    return f"It seems to have {found.shape}, which these keys read: {written}{without}"


def guess(sheet: Sheet, given: Mapping[str, Any], names: Names | None = None) -> Guess:
    """Finds the keys that give a table its shape. Those that are `given` win, and what is ambiguous is refused."""
    table, label = _headed(sheet, given.get("column"))
    table = table.without_margins(0, [])
    if not len(table):
        raise DataError("it has no rows of data under a row of headings")
    columns = _Columns(_without_subtotals(table.sample()), given, names)
    keys: dict[str, Any] = {"column": label} if label else {}
    times_along = [heading for heading in table.headings if is_time_heading(heading) or is_number(heading)]
    time = columns.time() if given.get("time") or len(times_along) < 2 or columns.dates else []
    if time:
        keys = {"time": time[0] if len(time) == 1 else time} | keys
    free = [heading for heading in columns.cells if heading not in time and (time or heading not in times_along)]
    naming = None
    if region := columns.region(free):
        keys["region"] = region
        naming = table.place(region)
    if not time and len(times_along) > 1 and (region or not (names or is_count(table.row(0)[0]))):
        # The corner may be blank, or say "district / period".
        return Guess("a row for each region and a column for each time", keys, table, naming=naming or 0)

    numbers = [heading for heading in free if heading != region and columns.mostly(is_count, heading)]
    numbers = [heading for heading in numbers if not has_role(heading, "code")]
    along = list(filter(names.knows if names else _may_be_a_name, numbers))
    counts = [heading for heading in numbers if role(heading) == "count"]
    is_wide = bool(along) if names or label else len(along) > 1 and not (counts or given.get("column"))
    if is_wide and not region and not given.get("line_list"):
        if time:
            return Guess("a row for each time and a column for each region", keys, table, along)
        return Guess("a column for each region", {"row": table.row(0)[0]}, table, along)
    if not (time or (region and names)):
        raise DataError(NO_TIMES)
    has_repeats = bool(time) and columns.has_twice([*time, region] if region else time)
    if given.get("line_list") or (time and columns.are_cases(numbers, has_repeats)):
        return Guess("a row for each case", keys | {"line_list": True}, table, naming=naming)
    kinds = [kind for kind, is_there in (("time", time), ("region", region)) if is_there]
    keys["column"] = columns.counts(numbers, has_repeats)
    return Guess(f"a row for each {' and '.join(kinds)}", keys, table, naming=naming)


def _headed(sheet: Sheet, column: str | None) -> tuple[Sheet, str | None]:
    """Gives the table and, if each region or time has several columns, the label of those that are to be read."""

    def of_counts(labels: list[str]) -> list[str]:
        return [label for label in labels if label == column] or [label for label in labels if role(label) == "count"]

    for row in sheet.top[1:]:
        labels = of_counts(_repeated(cell for cell in row if not is_count(cell)))
        if labels and (table := sheet.picked(labels[0], is_time_heading)) is not None:
            return table, only_one(labels, "column", _TO_COUNT)

    def is_full(row: list[str]) -> bool:
        return len(row) == sheet.widest

    # If the first full row is data, the headings begin with a #.
    if sheet.comments and any(map(looks_like_a_time, next(filter(is_full, sheet.top), [])[:1])):
        return sheet.table(fits=lambda row: is_full(row) and not any(map(looks_like_a_time, row))), None
    table = sheet.likeliest_table(is_full)
    if repeated := _repeated(filter(None, map(_label_beside_a_time, table.headings))):
        label = only_one(of_counts(repeated) or repeated, "column", _TO_COUNT)
        if (picked := sheet.picked(label, is_time_heading)) is not None:
            return picked, label
    return table, None


def _without_subtotals(table: Sheet) -> Sheet:
    for place, heading in enumerate(table.headings):
        if (not place or role(heading) == "place") and not (is_sum := table.where(place, is_subtotal)).all():
            table = table.only(~is_sum)
    return table


def _repeated(cells: Iterable[str]) -> list[str]:
    return [cell for cell, count in Counter(cells).items() if count > 1]


def _label_beside_a_time(heading: str) -> str | None:
    """Gives "Cholera" for "Cholera January 2024", as DHIS2 heads a column."""
    parts = [] if is_time_heading(heading) else heading.split()
    for n in range(1, len(parts)):
        for label, time in ((parts[:n], parts[n:]), (parts[-n:], parts[:-n])):
            if is_time_heading(" ".join(time)) and role(" ".join(label)) not in OF_TIME:
                return " ".join(label)
    return None


class _Columns:
    """A sample of the cells under each heading, without the missing ones."""

    def __init__(self, table: Sheet, given: Mapping[str, Any], names: Names | None) -> None:
        self._table = table
        self._given = given
        self._names = names
        self.cells = {
            heading: [text for text in table.distinct(place)[1] if not is_missing(text)]
            for place, heading in enumerate(table.headings)
            if heading and table.headings.count(heading) == 1 and role(heading) != "stamp"
        }

    def mostly(self, test: Callable[[str], Any], heading: str) -> bool:
        """A column of blanks passes for one of counts."""
        cells = self.cells[heading][:200]
        return 2 * sum(map(bool, map(test, cells))) > len(cells) or (not cells and test is is_count)

    def _heading(self, key: str) -> str | None:
        return self._table.headings[self._table.place(self._given[key])] if self._given.get(key) else None

    @functools.cached_property
    def dates(self) -> list[str]:
        """A count may look like a month or a serial date, so numbers need a heading of time, or a year in each."""
        dates = [heading for heading in self.cells if self.mostly(looks_like_a_time, heading)]
        sure = [heading for heading in dates if role(heading) in OF_TIME or not self.mostly(is_number, heading)]
        unnamed = [heading for heading in dates if role(heading) in (None, "epi") and not self._year_and_parts()]
        return sure or [heading for heading in unnamed if all(map(_YEAR_AND_NUMBER.fullmatch, self.cells[heading]))]

    def _year_and_parts(self) -> list[str]:
        units = {unit_of(heading): heading for heading in reversed(self.cells) if role(heading) in OF_TIME}
        parts = next((parts for parts in _PARTS_OF_A_TIME if units.keys() >= set(parts)), ())
        return [units[unit] for unit in parts]

    def time(self) -> list[str]:
        if given := self._given.get("time"):
            headings = [given] if isinstance(given, str) else given
            return [self._table.headings[self._table.place(heading)] for heading in headings]
        if dates := self.dates:
            varied = [heading for heading in dates if len(self.cells[heading]) > 1] or dates
            # Columns that go together, such as a period's code and its name, or its start and its end, say the same.
            if all(self._determines(first, second) for first in varied for second in varied):
                return [min(varied, key=self._doubtfulness)]
            finest = [heading for heading in varied if all(self._determines(heading, other) for other in varied)]
            return [only_one(finest or varied, "time", "hold the times")]
        if parts := self._year_and_parts():
            return parts
        times = [heading for heading in self.cells if role(heading) in ("date", "week", "month", "day", "year")]
        times = [
            heading for heading in times if self.mostly(lambda cell: is_number(cell) or is_yearless(cell), heading)
        ]
        return times[:1] or [heading for heading in self.cells if self.mostly(is_yearless, heading)][:1]

    def _doubtfulness(self, heading: str) -> int:
        """Of columns that say the same, a start is best, and a week whose first day is not known is worst."""
        if says_start(heading):
            return 0
        return 2 if has_role(heading, "epi") else 1

    def _determines(self, first: str, second: str) -> bool:
        pairs = set(zip(self._table.texts(first), self._table.texts(second), strict=True))
        return len(pairs) == len({cell for cell, _ in pairs})

    def region(self, free: list[str]) -> str | None:
        """Gives the column of names: of nested places the smallest, and of their codes and names the names."""
        if given := self._heading("region"):
            return given
        if names := self._names:

            def is_name(cell: str) -> bool:
                return names.has(cell) if is_number(cell) else names.knows(cell)

            return next((heading for heading in free if self.mostly(is_name, heading)), None)
        free = [heading for heading in free if self.cells[heading] and heading not in (self._given.get("where") or ())]
        texts = [heading for heading in free if not self.mostly(is_count, heading)]
        texts = [heading for heading in texts if not self.mostly(looks_like_a_time, heading)]
        places = [heading for heading in free if role(heading) == "place" and heading in texts]
        places = places or [heading for heading in free if role(heading) == "place" and self._repeats(heading)]
        if not places:
            places = [heading for heading in texts if len(self.cells[heading]) > 1 and may_head_a_region(heading)]
            places = [heading for heading in places if self._repeats(heading) or not self.dates]
        finest = [heading for heading in places if all(self._determines(heading, other) for other in places)]
        if finest:
            return max(finest, key=self._likeness_to_names)
        return only_one(places, "region", "name the regions") if places else None

    def _likeness_to_names(self, heading: str) -> tuple[int, bool, bool]:
        return len(self.cells[heading]), has_role(heading, "name"), not self.mostly(_is_code, heading)

    def _repeats(self, heading: str) -> bool:
        """Says whether it has few values, and the table has times that come several times."""
        times = self.time()
        return 2 * len(self.cells[heading]) <= len(self._table) and bool(times) and self.has_twice(times)

    def has_twice(self, headings: list[str]) -> bool:
        return len(set(zip(*map(self._table.texts, headings), strict=True))) < len(self._table)

    def are_cases(self, numbers: list[str], has_repeats: bool) -> bool:
        """Says whether each row is a case: no column seems to count them."""
        if self._given.get("column") or self._given.get("line_list") is False:
            return False
        numbers = [heading for heading in numbers if self.cells[heading] and not heading.lower().endswith("id")]
        if any(role(heading) in ("count", "value", "total") or may_head_a_region(heading) for heading in numbers):
            return False
        # A column of deaths may be what is counted, if each time and place comes once.
        return not any(has_role(heading, "deaths", "people") for heading in numbers) or has_repeats

    def counts(self, numbers: list[str], has_repeats: bool) -> str:
        if given := self._heading("column"):
            return given
        numbers = [heading for heading in numbers if self.cells[heading]]
        ranks = {heading: rank for heading in numbers if (rank := self._rank(heading)) is not None}
        if not ranks:
            raise DataError(
                'none of its columns seems to hold counts; give the heading of theirs, as in column = "cases"'
            )
        best = [heading for heading in ranks if ranks[heading] == min(ranks.values())]
        is_settled = self._given.get("sum") or self._given.get("where") or self._given.get("line_list") is False
        if has_repeats and not is_settled and role(best[0]) not in ("count", "value"):
            raise DataError(
                f"say line_list = true if each row is a case, or else which of {some_of(best, 8)} holds the counts,"
                " with column"
            )
        # Several may be the parts of a total, such as men and women.
        totals = [heading for heading in ranks if is_total(heading) and heading not in best and len(best) > 1]
        return only_one([*best, *totals], "column", _TO_COUNT)

    def _rank(self, heading: str) -> tuple[int, bool, bool] | None:
        """Ranks a column as the one of counts. Among cases, running totals and estimates come last."""
        kind = "unknown" if may_head_a_region(heading) else role(heading)
        kinds = ["count", "value", "unknown", "total", "deaths", *(["people"] if self._names else [])]
        if kind not in kinds:
            return None
        is_running = has_role(heading, "running")
        return kinds.index(kind), is_running != bool(self._given.get("cumulative")), has_role(heading, "estimate")


def _may_be_a_name(heading: str) -> bool:
    return may_head_a_region(heading) and not is_subtotal(heading)


def _is_code(text: str) -> bool:
    return any(map(str.isdigit, text))
