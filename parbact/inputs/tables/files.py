"""Opening text, a workbook or a DataFrame as one frame of cells, whose index is each row's line."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ... import limits
from ...case import arrays
from ...case.sources import MapFile, TableFile
from ...errors import DataError, choices
from ...files import as_text
from ..numerals import Stored
from .dates import SERIAL_EPOCH
from .sheet import Sheet

_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_DELIMITERS = ("\t", ";", "|", ",", " ")  # the comma comes late, because it may be a decimal mark
_LONG = 2**18  # characters, from which text is left to pandas' parser
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f[^>]*?(?:/>|>([^<]*)</f>)(?:<v>([^<]*))?')


def require_size(source: TableFile) -> None:
    if source.path.is_file():
        with source.path.open("rb") as file:
            is_workbook = file.read(4) in (_ZIP, _XLS)
        kind, most = ("workbook", limits.WORKBOOK_BYTES) if is_workbook else ("table", limits.TABLE_BYTES)
        if (size := source.path.stat().st_size) > most:
            raise DataError(
                f"it has {size / 2**20:,.0f} MB, and the limit for a {kind} is {most // 2**20:,} MB; save only the rows"
                " and columns that are needed, as CSV"
            )


def open_sheet(source: TableFile) -> Sheet:
    return _sheet(_bytes(source), source)


def open_map(source: TableFile) -> np.ndarray | Sheet:
    """Gives the numbers of a long file that has nothing else, which spares making text of it, or else its sheet."""
    raw = _bytes(source)
    if len(raw) > _LONG and source.decimal != "," and source.sheet is None:
        delimiter = next((mark for mark in "\t," if mark.encode() in raw[:_LONG]), None)
        with suppress(ValueError):
            values = np.loadtxt(io.BytesIO(raw), delimiter=delimiter, comments=None, encoding="utf-8-sig")
            if not np.isinf(values).any():
                return values
    return _sheet(raw, source)


def _sheet(raw: bytes, source: TableFile) -> Sheet:
    if raw.startswith((_ZIP, _XLS)):
        return _workbook_sheet(raw, source)
    text, delimiter = _text(raw, source)
    frame = _long_frame(text, delimiter) if len(text) > _LONG and delimiter.isascii() else None
    if frame is None:
        frame = _frame(dict(_rows(text, delimiter)))
    return Sheet.of(frame, decimal=source.decimal, text=text, delimiter=delimiter)


def _bytes(source: TableFile) -> bytes:
    if source.array:
        return bytes(arrays.frame_parts(source.array)[1])
    if source.path.exists() and not source.path.is_file():
        raise DataError("it is not a file")
    require_size(source)
    return source.path.read_bytes()


def _trimmed(text: str) -> str:
    return text.strip().strip("\u200b\ufeff")


def _frame(rows: dict[int, list[str]]) -> Any:
    """Gives the frame of some rows, which may differ in length, by their lines."""
    import pandas

    cells = np.full((len(rows), max(map(len, rows.values()), default=0) or 1), "", object)
    for padded, row in zip(cells, rows.values(), strict=True):
        padded[: len(row)] = np.fromiter(row, object)
    return pandas.DataFrame(cells, np.array(list(rows), int), dtype=object)


def _text(raw: bytes, source: TableFile) -> tuple[str, str]:
    """Gives the text and its delimiter."""
    if source.sheet is not None:
        raise DataError(f'it is not a workbook, so it has no sheet "{source.sheet}"')
    try:
        text = as_text(raw, "utf-8" if source.array else source.encoding).rstrip("\x1a")  # DOS marks a file's end so
    except ValueError as error:
        raise DataError(f'{error}; give its encoding, as in encoding = "cp1250"') from None
    if "\0" in text:
        raise DataError("it is not a text file; save it as CSV or .xlsx")
    if source.array:
        return text, ","
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.IGNORECASE):
        return text[declared.end() :], declared[1]
    return text, _delimiter(text)


def _delimiter(text: str) -> str:
    """Gives the mark that most of the last lines have. Notes may outnumber the rows, so quotes may tell too."""
    last_lines = [line for line in text[-_LONG:].rsplit("\n", 500) if line.strip()][-50:]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in last_lines]
    counts = Counter(mark for line in unquoted for mark in _DELIMITERS if mark in line)
    usual = next((mark for mark in _DELIMITERS if 2 * counts[mark] > len(unquoted)), None)
    quoted = re.search(r'\w"([\t;])"', text[:_LONG]) if usual in (None, " ") else None
    return quoted[1] if quoted else usual or ","


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yields each row's line and cells."""
    lines = text.rstrip("\n").split("\n")
    reader = csv.reader((f"{line}\n" for line in [*lines, ""]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # Only an open quote takes in the line that was added. In the last line it swallows no row.
            if reader.line_num > len(lines) > line:
                raise DataError(f"line {line}: a quote is never closed")
            yield line, list(map(_trimmed, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line}: {error}; is a quote never closed?") from None


def _long_frame(text: str, delimiter: str) -> Any:
    """The fast path. It gives nothing unless each line is a row, and none is wider than the first few thousand."""
    import pandas

    top = text[: text.rfind("\n", 0, _LONG // 4)].split("\n")
    try:
        sample = _frame(dict(enumerate(csv.reader(top, delimiter=delimiter, skipinitialspace=True))))
        # Cells that repeat are kept once.
        kinds = {n: "category" if sample[n].nunique() < 0.8 * len(sample) else object for n in sample}
        spare = len(kinds)  # pandas would cut a row that is too wide without a word, if it begins a chunk
        frame = pandas.read_csv(
            io.BytesIO(raw := text.encode()),
            sep=delimiter,
            names=[*kinds, spare],
            dtype=kinds | {spare: "category"},
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except (csv.Error, ValueError):
        return None
    is_regular = b'"' not in raw or len(frame) == raw.count(b"\n") + (not raw.endswith(b"\n"))
    if any(frame.pop(spare).cat.categories) or not (is_regular and isinstance(frame.index, pandas.RangeIndex)):
        return None
    is_ascii = text.isascii()
    for n, kind in kinds.items():
        texts = (frame[n] if kind is object else frame[n].cat.categories).tolist()
        if list(map(str.strip if is_ascii else _trimmed, texts)) != texts:
            frame[n] = frame[n].map(_trimmed)
    frame.index += 1
    return frame


def _workbook_sheet(raw: bytes, source: TableFile) -> Sheet:
    """It calls calamine itself, since pandas.read_excel would take an error cell for a blank."""
    import python_calamine as calamine

    try:
        book = calamine.load_workbook(io.BytesIO(raw))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        sheets.sort(key=lambda sheet: sheet.visible != calamine.SheetVisibleEnum.Visible)
        title = _title([sheet.name for sheet in sheets], source.sheet)
        stored = _stored_rows(book, title, source)
        settings, cells = _xlsx_parts(raw, title)
    except (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise DataError(f"it cannot be read as a workbook ({error}); save it as .xlsx or CSV") from None
    epoch = datetime(1904, 1, 1) if re.search(rb'date1904="(1|true)"', settings) else SERIAL_EPOCH
    rows = {line: [_cell(value, epoch) for value in row] for line, row in enumerate(stored, 1)}
    for line, column, fault in _uncalculated(settings, cells):
        row = rows.setdefault(line, [])
        row += [""] * (column + 1 - len(row))
        row[column] = fault
    advice = "" if source.sheet else '. This is the first sheet: for another, give sheet = "its name"'
    return Sheet.of(_frame(dict(sorted(rows.items()))), decimal=source.decimal, advice=advice)


def _stored_rows(book: Any, title: str, source: TableFile) -> list[list[Any]]:
    from python_calamine import MergedCellsNotSupported

    has_labels = not (isinstance(source, MapFile) or "labels" in getattr(source, "trust", ()))
    try:
        sheet = book.get_sheet_by_name(title, load_merged_cells=has_labels)
        merged = sheet.merged_cell_ranges if has_labels else []
    except MergedCellsNotSupported:  # as in .ods
        sheet = book.get_sheet_by_name(title, load_merged_cells=False)
        merged = []
    rows = sheet.to_python(False, preserve_errors=True)
    _repeat_merged_labels(rows, merged)
    return rows


def _repeat_merged_labels(rows: list[list[Any]], ranges: list[Any]) -> None:
    """Writes a name or a time that is merged down the side in each row that it spans. A count is never repeated."""
    from_the_right = sorted(ranges, key=lambda corners: corners[0][1], reverse=True)
    for (top, column), (bottom, _) in from_the_right:
        for row in rows[top + 1 : bottom + 1]:
            if any(cell != "" for cell in row[column + 1 :]):
                label = rows[top][column]
                # A number, such as a year, is a label only if its row has nothing before it.
                if not (isinstance(label, int | float) and any(row[:column])):
                    row[column] = label


def _title(titles: list[str], wanted: str | None) -> str:
    alike = [title for title in titles if wanted is None or title.strip().casefold() == wanted.strip().casefold()]
    if not alike:
        raise DataError(f'no sheet "{wanted}"; {choices(wanted, titles)}' if wanted else "it has no sheet of cells")
    return wanted if wanted in titles else alike[0]


def _cell(value: Any, epoch: datetime) -> str:
    if isinstance(value, str | bool):
        return _trimmed(unicodedata.normalize("NFC", str(value)))
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"), value)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        return Stored(str(value), value / timedelta(1))
    if not isinstance(value, date):
        return Stored(value.value, fault="is an error cell; mend it, or empty it")
    # A number may have a date's display format. Spreadsheets count a 29 February 1900, which becomes the 28th.
    serial = (datetime.fromisoformat(str(value)) - epoch) / timedelta(1)
    if value.year >= 2000 or str(value).startswith("1900-02-28"):
        return str(value)
    return Stored(str(value), serial - 1 if str(value) < "1900-03" else serial)


def _xlsx_parts(raw: bytes, title: str) -> tuple[bytes, bytes]:
    """Gives the XML of the workbook's settings and of one sheet, or nothing for another format."""
    with suppress(KeyError, StopIteration, zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        settings = archive.read("xl/workbook.xml")
        sheets = ElementTree.fromstring(settings).iterfind(".//{*}sheet")
        keys = next(sheet.attrib.values() for sheet in sheets if sheet.get("name") == title)
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") in keys)
        return settings, archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    return b"", b""


def _uncalculated(settings: bytes, cells: bytes) -> Iterator[tuple[int, int, Stored]]:
    """A program that cannot calculate stores no result, or stores 0 and asks the next one to do it."""
    is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', settings)
    cause = "is a formula with no stored result; calculate the workbook in a spreadsheet program, and save"
    for letters, line, attributes, formula, result in _FORMULA.findall(cells):
        if (not result and b't="str"' not in attributes) or (is_stale and result == b"0"):
            column = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
            yield int(line), column - 1, Stored(f"={formula.decode()}", fault=cause)
