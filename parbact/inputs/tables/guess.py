"""The keys that would read a table, by the look of it."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from ...case.sources import Layout
from ...errors import DataError
from ...geo.names import Names
from .dates import looks_like_a_time
from .headings import OF_TIME, has_role, is_total, may_head_a_region, role, unit_of
from .numerals import is_count, is_missing, is_number
from .report import some_of
from .shapes import is_time_heading
from .sheet import TOP, Sheet
from .times import is_yearless

_SHAPE_KEYS = ("time", "column", "row", "line_list")


class Guess(NamedTuple):
    shape: str
    keys: dict[str, Any]
    table: Sheet
    headed_regions: list[str]  # if they run along the top


def other_keys(sheet: Sheet, source: Layout, names: Names | None) -> str:
    """Gives a sentence to add to a refusal, or nothing if the table seems to have the shape that the keys say."""
    given = {key for key in _SHAPE_KEYS if getattr(source, key)}
    with suppress(DataError):
        table = _headed(sheet, source.column)[0]
        kept = {key: getattr(source, key) for key in ("column", "region") if getattr(source, key) in table.headings}
        if source.time and set(source.time) <= set(table.headings):
            kept["time"] = list(source.time) if len(source.time) > 1 else source.time[0]
        shape, keys, _, regions = guess(sheet, kept | {"where": dict(source.where), "sum": source.sum}, names)
        has_regions = bool(regions or keys.pop("region", None))
        if keys.keys() != given and has_regions == bool(names) and not (source.row and regions):
            keys = ({"regions": source.regions} if source.regions else {}) | keys
            written = ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
            without = f", with no {' and no '.join(sorted(given - keys.keys()))}" if given - keys.keys() else ""
            return f". It seems to have {shape}, which these keys read: {written}{without}"
    return ""


def guess(sheet: Sheet, given: Mapping[str, Any], names: Names | None = None) -> Guess:
    """Finds the keys that give a table its shape. Those that are `given` win, and what is ambiguous is refused."""
    table, lower_heading = _headed(sheet, given.get("column"))
    table = table.without_margins(0, [])
    if not len(table):
        raise DataError("it has no rows of data under a row of headings")
    columns = _Columns(table.sample(), given, names)
    keys: dict[str, Any] = {"column": lower_heading} if lower_heading else {}
    times_along = [heading for heading in table.headings if is_time_heading(heading) or is_number(heading)]
    time = columns.time() if given.get("time") or len(times_along) < 2 or columns.has_dates() else []
    if time:
        keys = {"time": time[0] if len(time) == 1 else time} | keys
    free = [heading for heading in columns.cells if heading not in time and (time or heading not in times_along)]
    numbers = [heading for heading in free if columns.mostly(is_count, heading)]
    region = columns.region(free)
    numbers = [heading for heading in numbers if heading != region]
    if region:
        keys["region"] = region
    if region and not time and len(times_along) > 1:
        return Guess("a row for each region and a column for each time", keys, table, [])

    along = list(filter(names.knows if names else may_head_a_region, numbers))
    counts = [heading for heading in numbers if role(heading) == "count"]
    is_wide = bool(along) if names or lower_heading else len(along) > 1 and not (counts or given.get("column"))
    if is_wide and not region and not given.get("line_list"):
        if time:
            return Guess("a row for each time and a column for each region", keys, table, along)
        return Guess("a column for each region", {"row": table.row(0)[0]}, table, along)
    if not (time or (region and names)):
        raise DataError('none of its columns seems to hold times; give the heading of theirs, as in time = "date"')
    if given.get("line_list") or (time and columns.are_cases([*time, *filter(None, [region])], numbers)):
        return Guess("a row for each case", keys | {"line_list": True}, table, [])
    kinds = [kind for kind, is_there in (("time", time), ("region", region)) if is_there]
    return Guess(f"a row for each {' and '.join(kinds)}", keys | {"column": columns.counts(numbers)}, table, [])


def _headed(sheet: Sheet, column: str | None) -> tuple[Sheet, str | None]:
    """Gives the table and, if it has two rows of headings, the lower one that is to be read."""
    rows = list(islice(sheet.top_rows(), TOP))
    for row in rows[1:]:
        repeated = [cell for cell in dict.fromkeys(row) if row.count(cell) > 1 and not is_count(cell)]
        lower = [cell for cell in repeated if cell == column] or [cell for cell in repeated if role(cell) == "count"]
        if lower and (table := sheet.two_rowed(lower[0])) is not None:
            return table, _only(lower, "column", "hold the counts")
    widest = max(map(len, rows), default=0)
    first = next((row for row in rows if len(row) == widest), [])
    # If the first full row is data, the headings begin with a #.
    if sheet.comments and any(map(looks_like_a_time, first[:1])):
        return sheet.table(fits=lambda row: len(row) == widest and not any(map(looks_like_a_time, row))), None
    return sheet.likeliest_table(lambda row: len(row) == widest), None


def _only(headings: Sequence[str], key: str, purpose: str) -> str:
    if len(headings) > 1:
        raise DataError(
            f'any of {some_of(list(headings), 8)} could {purpose}; say which, as in {key} = "{headings[0]}"'
        )
    return headings[0]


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

    def _dates(self) -> list[str]:
        """A count may look like a month or a serial date, so numbers are dates only under a heading of time."""
        dates = [heading for heading in self.cells if self.mostly(looks_like_a_time, heading)]
        return [heading for heading in dates if role(heading) in OF_TIME or not self.mostly(is_number, heading)]

    def has_dates(self) -> bool:
        return bool(self._dates())

    def time(self) -> list[str]:
        if given := self._given.get("time"):
            headings = [given] if isinstance(given, str) else given
            return [self._table.headings[self._table.place(heading)] for heading in headings]
        if dates := self._dates():
            varied = [heading for heading in dates if len(self.cells[heading]) > 1] or dates
            # Columns that go together, such as a period's code and its name, or its start and its end, say the same.
            if all(self._determines(first, second) for first in varied for second in varied):
                return [min(varied, key=self._doubtfulness)]
            finest = [heading for heading in varied if all(self._determines(heading, other) for other in varied)]
            return [_only(finest or varied, "time", "hold the times")]
        units = {unit_of(heading): heading for heading in reversed(self.cells) if role(heading) in OF_TIME}
        for parts in (
            ("year", "month", "day"),
            ("year", "week"),
            ("year", "month"),
            ("year", "quarter"),
            ("year", "day"),
        ):
            if all(unit in units for unit in parts):
                return [units[unit] for unit in parts]
        times = [heading for heading in self.cells if role(heading) in ("date", "week", "month", "day", "year")]
        times = [
            heading for heading in times if self.mostly(lambda cell: is_number(cell) or is_yearless(cell), heading)
        ]
        return times[:1] or [heading for heading in self.cells if self.mostly(is_yearless, heading)][:1]

    def _doubtfulness(self, heading: str) -> int:
        """Of columns that say the same, a start is best, and a week whose first day is not known is worst."""
        if role(heading) == "start":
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
            places = [heading for heading in places if self._repeats(heading) or not self.has_dates()]
        finest = [heading for heading in places if all(self._determines(heading, other) for other in places)]
        if finest:
            return max(finest, key=lambda heading: (has_role(heading, "name"), not self.mostly(_is_code, heading)))
        return _only(places, "region", "name the regions") if places else None

    def _repeats(self, heading: str) -> bool:
        """Says whether it has few values, and the table has times that come several times."""
        times = self.time()
        return 2 * len(self.cells[heading]) <= len(self._table) and bool(times) and self._has_twice(times)

    def _has_twice(self, headings: list[str]) -> bool:
        return len(set(zip(*map(self._table.texts, headings), strict=True))) < len(self._table)

    def are_cases(self, keys: list[str], numbers: list[str]) -> bool:
        """Says whether each row is a case: no column seems to count them."""
        if self._given.get("column") or self._given.get("line_list") is False:
            return False
        numbers = [heading for heading in numbers if self.cells[heading] and not heading.lower().endswith("id")]
        if any(role(heading) in ("count", "value", "total") or may_head_a_region(heading) for heading in numbers):
            return False
        # A column of deaths may be what is counted, if each time and place comes once.
        return not any(has_role(heading, "deaths", "people") for heading in numbers) or self._has_twice(keys)

    def counts(self, numbers: list[str]) -> str:
        if given := self._heading("column"):
            return given
        numbers = [heading for heading in numbers if self.cells[heading]]
        for headings in (
            [heading for heading in numbers if role(heading) == "count"],
            [heading for heading in numbers if role(heading) == "value"],
            list(filter(may_head_a_region, numbers)),
            list(filter(is_total, numbers)),
            [heading for heading in numbers if role(heading) == "deaths"],
            [heading for heading in numbers if self._names and role(heading) == "people"],
        ):
            if headings:
                return _only(headings, "column", "hold the counts")
        raise DataError('none of its columns seems to hold counts; give the heading of theirs, as in column = "cases"')


def _is_code(text: str) -> bool:
    return any(map(str.isdigit, text))
