"""Tables as CSV in which text stays text."""

import csv
import re
from collections.abc import Iterable
from typing import IO, Any

# A spreadsheet would run it. A signed number is no formula.
_FORMULA = re.compile(r"(?![-+][\d.]+(e[-+]?\d+)?$)(\s*[-+=@＝＋－＠]|[\t\r])")


def as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_rows(file: IO[str], rows: Iterable[Iterable[Any]], line_end: str = "\n") -> None:
    csv.writer(file, lineterminator=line_end).writerows(map(as_text, row) for row in rows)
