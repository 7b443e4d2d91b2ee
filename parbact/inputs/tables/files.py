"""Opening a table of any format."""

from ...model import arrays, limits
from ...model.given import TableFile
from ..data_error import DataError
from .csv_sheet import CsvSheet
from .sheet import Sheet
from .workbook import open_workbook

_ZIP = b"PK\x03\x04"


def require_size(source: TableFile) -> None:
    if source.path.is_file():
        with source.path.open("rb") as file:
            kind, most = ("workbook", limits.WORKBOOK_BYTES) if file.read(4) == _ZIP else ("table", limits.TABLE_BYTES)
        if (size := source.path.stat().st_size) > most:
            raise DataError(
                f"it has {size / 2**20:,.0f} MB, and the limit for a {kind} is {most // 2**20:,} MB; save only the rows"
                " and columns that are needed, as CSV"
            )


def open_sheet(source: TableFile) -> Sheet:
    if source.array:
        return CsvSheet(bytes(arrays.frame_parts(source.array)[1]), source.decimal, "utf-8", ",")
    if source.path.exists() and not source.path.is_file():
        raise DataError("it is not a file")
    require_size(source)
    raw = source.path.read_bytes()
    if raw.startswith(_ZIP):
        return open_workbook(raw, source.sheet, source.decimal)
    if source.sheet is not None:
        raise DataError(f'it is not an .xlsx workbook, so it has no sheet "{source.sheet}"')
    return CsvSheet(raw, source.decimal, source.encoding)
