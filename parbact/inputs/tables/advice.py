"""The keys that would read a table, by the look of it."""

import json
import re
from contextlib import suppress
from itertools import islice
from typing import Any

from ...model.given import Layout
from ...model.places.names import Names
from ..data_error import DataError
from .headed_table import HeadedTable
from .numerals import is_bound, is_missing, is_number
from .sheet import Sheet
from .times import NAMES_MONTHS, NAMES_WEEKS, NAMES_YEARS, looks_like_a_time

_NAMES_DAYS = re.compile(r"t|time|days?", re.IGNORECASE)
_NAMES_COUNTS = re.compile(r"\bcas|count|value|number|\bn\b|popul|people", re.IGNORECASE)
_NAMES_TRAITS = re.compile(
    r"(?<![a-z])([aâ]ge|edad|idade|alter|id|sex|lat(itude)?|lon(gitude)?)(?![a-z])", re.IGNORECASE
)


def other_keys(sheet: Sheet, source: Layout, names: Names | None) -> str:
    """A sentence to add to a refusal, or nothing if the table seems to have the shape that the keys say."""
    widest = max(map(len, islice(sheet.top_rows(), 20)), default=0)
    with suppress(DataError):
        shape, keys = _guess(HeadedTable(sheet, 0, fits=lambda row: len(row) == widest).sample(), source, names)
        given = {key for key in ("time", "column", "row", "line_list") if getattr(source, key)}
        if keys.keys() != given and shape:
            keys = ({"regions": source.regions} if source.regions else {}) | keys
            written = ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
            without = f", with no {' and no '.join(sorted(given - keys.keys()))}" if given - keys.keys() else ""
            return f". It seems to have {shape}, which these keys read: {written}{without}"
    return ""


def _guess(table: HeadedTable, source: Layout, names: Names | None) -> tuple[str, dict[str, Any]]:
    headings = table.headings
    cells = {one: [text for text in table.texts(n) if not is_missing(text)] for n, one in enumerate(headings)}

    def mostly(test: Any, texts: list[str]) -> bool:
        return 2 * sum(map(bool, map(test, texts))) > len(texts)

    def is_count(text: str) -> bool:
        return is_number(text) or is_bound(text)

    def is_name(text: str) -> bool:
        return names is not None and (names.find(text) is not None if is_number(text) else names.knows(text))

    def headed(pattern: re.Pattern[str]) -> list[str]:
        return [one for one in headings if pattern.search(one)][:1]

    time = [one for one in headings if mostly(looks_like_a_time, cells[one])][:1]
    time = time or [one for one in headings if _NAMES_DAYS.fullmatch(one) or one in source.time][:1]
    if (not time or len(source.time) > 1) and len(
        pair := headed(NAMES_YEARS) + (headed(NAMES_WEEKS) or headed(NAMES_MONTHS))
    ) == 2:
        time = pair
    when: dict[str, Any] = {"time": time[0] if len(time) == 1 else time} if time else {}
    naming = [one for one in headings if one not in time and mostly(is_name, cells[one])]
    numbers = [one for one in headings if one not in (*time, *naming[:1]) and mostly(is_count, cells[one])]
    numbers = [one for one in numbers if not _NAMES_TRAITS.search(one)]
    likely = [one for one in numbers if one == source.column] or list(filter(_NAMES_COUNTS.search, numbers))
    if not naming and any(map(is_name, headings)):
        if when and (source.time or source.row is None):
            return "a row for each time and a column for each region", when
        return "a column for each region", {"row": table.first(0)}
    if naming and any(map(looks_like_a_time, headings)):
        return "a row for each region and a column for each time", {}
    if names and not naming:
        return "", {}
    keyed = [table.texts(headings.index(one)) for one in (*time, *naming[:1])]
    if when and not likely and (not numbers or len(set(zip(*keyed, strict=True))) < len(table)):
        return "a row for each case", when | {"line_list": True}
    shape = f"a row for each {' and '.join(['time'] * bool(when) + ['region'] * bool(naming))}"
    return (shape, when | {"column": (likely or numbers)[0]}) if numbers and (when or naming) else ("", {})
