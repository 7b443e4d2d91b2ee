"""Opening a table of either format."""

from ...model.case import TableFile
from ..data_error import DataError
from .csv_sheet import CsvSheet
from .sheet import Sheet
from .workbook import WorkbookSheet


def open_sheet(source: TableFile) -> Sheet:
    raw = source.path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        return WorkbookSheet(raw, source.sheet, source.decimal)
    if source.sheet is not None:
        raise DataError(f'it is not an .xlsx workbook, so it has no sheet "{source.sheet}"')
    return CsvSheet(raw, source.decimal, source.encoding)
