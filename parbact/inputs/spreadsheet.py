"""CSV as people really save it. Where a number or a date could be read two ways, this says so and never guesses."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ..model.text import decode

_DELIMITERS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!
_DATES = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%Y%m%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y")
_CLOCKS = ("", "-%H:%M", "-%H:%M:%S", "-%I:%M-%p", "-%I:%M:%S-%p")


class DataError(Exception):
    """A fault in a data file. The caller adds which file and which key."""


class Cell(NamedTuple):
    line: int
    text: str

    @property
    def plain(self) -> str:
        return re.sub(r"\s", " ", self.text.lower().replace("−", "-").replace("’", "'"))

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.plain))

    @property
    def is_missing(self) -> bool:
        return self.plain in _MISSING


class Sheet:
    """`rows` are the rows that are not blank or a # comment, without their empty last cells."""

    def __init__(self, path: Path, decimal: str | None, encoding: str | None) -> None:
        text, self.encoding_is_certain = decode(path.read_bytes(), encoding)
        if text.startswith("PK\x03\x04") or "\0" in text:
            raise DataError("it is not a text file; save it as CSV")
        declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
        text = "\n" + text[declared.end() :] if declared else text
        self.delimiter = declared[1] if declared else _delimiter(text)
        self._decimal = decimal
        rows = _split(text, self.delimiter)
        self.has_empty_rows = any(len(row) > 1 and not any(cell.text for cell in row) for row in rows)
        self.width = max(map(len, rows), default=0)
        for row in rows:
            while row and not row[-1].text:
                row.pop()
        self.rows = [row for row in rows if row]

    def require_headings(self, headings: Sequence[Cell], body: Sequence[Sequence[Cell]]) -> None:
        for row in body:
            if len(row) > len(headings):
                raise DataError(f"line {row[0].line} has more cells than the headings; is a comma a decimal mark?")

    def numbers(self, cells: Sequence[Cell]) -> list[float]:
        """The cells' values, with NaN for missing ones. One decimal mark holds for them all."""
        for cell in cells:
            if not (cell.is_number or cell.is_missing):
                raise DataError(f'line {cell.line}: "{cell.text}" is not a number')
        mark = self._decimal or self._decimal_mark(cells)
        return [float("nan") if cell.is_missing else _value(cell, mark) for cell in cells]

    def _decimal_mark(self, cells: Sequence[Cell]) -> str:
        marked = [cell for cell in cells if "," in cell.text or "." in cell.text]
        # A mark is settled by any number in the file that reads only one way: 0,5 does and 1,500 does not.
        others = (cell for row in self.rows for cell in row if cell.is_number)
        for cell in (*marked, *others) if marked else ():
            if len(marks := [mark for mark in ".," if _digits(cell, mark)]) == 1:
                return marks[0]
        if not marked or (self.delimiter != ";" and not any("," in cell.text for cell in marked)):
            return "."
        line, text = marked[0]
        raise DataError(f'line {line}: "{text}" may have decimals or thousands; say decimal = "," or decimal = "."')


def _split(text: str, delimiter: str) -> list[list[Cell]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for texts in reader:
            row = [Cell(reader.line_num, text.strip().strip("\u200b\ufeff")) for text in texts]
            if row and not _COMMENT.match(row[0].text):
                rows.append(row)
    except csv.Error as error:
        raise DataError(f"line {reader.line_num}: {error}") from None
    return rows


def _delimiter(text: str) -> str:
    """The first that cuts most of the last lines. The comma comes late because it may be a decimal mark."""
    lines = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in text.split("\n") if line.strip()][-50:]
    counts = Counter(mark for line in lines for mark in _DELIMITERS if mark in line)
    return next((mark for mark in _DELIMITERS if 2 * counts[mark] > len(lines)), ",")


def _digits(cell: Cell, mark: str) -> str | None:
    """The number as Python writes it, if it can be read with this decimal mark."""
    group = "[,' ]" if mark == "." else "[.' ]"
    if re.fullmatch(rf"[-+]?(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?", cell.plain):
        return re.sub(group, "", cell.plain).replace(",", ".")
    return None


def _value(cell: Cell, mark: str) -> float:
    if digits := _digits(cell, mark):
        return float(digits)
    raise DataError(f'line {cell.line}: "{cell.text}" is not a number with the decimal mark "{mark}"')


def dates(cells: Sequence[Cell], date_format: str | None) -> list[datetime]:
    """The cells' dates, in the given format or else in the only one that reads them all."""
    readings: dict[str, list[datetime]] = {}
    furthest = 0
    for form in [date_format] if date_format else _DATES:
        read = []
        for cell in cells:
            if (date := _date(cell.text, form, exact=bool(date_format))) is None:
                break
            read.append(date)
        furthest = max(furthest, len(read))
        if len(read) == len(cells):
            readings[form] = read
    if not readings:
        line, text = cells[furthest]
        raise DataError(
            f'line {line}: cannot read "{text}" as a date; write 2024-03-31, or give date_format = "%d/%m/%y"'
        )
    first, *others = readings.values()
    for other in others:
        for cell, one, another in zip(cells, first, other, strict=True):
            if one != another:
                mark = re.sub(r"[\d\s]", "", cell.text)[:1] or " "
                raise DataError(
                    f'line {cell.line}: "{cell.text}" is ambiguous: it may be {one:%d %B} or {another:%d %B}; give'
                    f' date_format = "%d{mark}%m{mark}%Y" or "%m{mark}%d{mark}%Y"'
                )
    return first


def _date(text: str, form: str, exact: bool) -> datetime | None:
    if form == "%Y%m%d" and not exact and len(text) != 8:
        return None
    dashed = re.sub(r"[-/.,\s]+", "-", text)
    for clock in ("",) if exact else _CLOCKS:
        try:
            return without_zone(datetime.strptime(text if exact else dashed, form + clock))
        except (ValueError, re.error):
            continue
    try:
        return without_zone(datetime.fromisoformat(text)) if form == _DATES[0] and not exact else None
    except ValueError:
        return None


def without_zone(date: datetime) -> datetime:
    """A date with a time zone counts in UTC."""
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
