"""Maps in CSV: columns x, y and a value; or a table as seen on a map, with or without coordinates on its edges."""

import re
from collections.abc import Sequence

import numpy as np

from ..model.case import MapFile
from .raster import AXES, Raster, choose, from_array, is_monotonic
from .spreadsheet import Cell, DataError, Sheet


def from_csv(source: MapFile) -> Raster:
    sheet = Sheet(source.path, source.decimal, source.encoding)
    for number, row in enumerate(sheet.rows):
        if all(cell.is_number or cell.is_missing for cell in row):
            return _from_table(sheet, sheet.rows[number - 1] if number else [], sheet.rows[number:])
        if len(row) > 1 and any(cell.plain in AXES for cell in row) and not any(cell.is_number for cell in row):
            return _from_points(sheet, row, sheet.rows[number + 1 :], source.variable)
    raise DataError("it has no row of numbers")


def _cells(rows: Sequence[list[Cell]], columns: Sequence[int]) -> list[Cell]:
    return [row[n] if n < len(row) else Cell(row[0].line, "") for row in rows for n in columns]


def _from_table(sheet: Sheet, above: list[Cell], rows: list[list[Cell]]) -> Raster:
    width = max(map(len, rows))
    if len(above) == width > 1 and any(cell.is_number for cell in above):
        # It is no title. A label in the corner may stand for an empty cell; anything else is refused below.
        has_label = re.fullmatch(r"(y|lat\w*)(\W+(x|lon\w*))?", above[0].plain)
        rows = [[Cell(above[0].line, ""), *above[1:]] if has_label else above, *rows]
    cells = _cells(rows, range(width))
    table = np.reshape(sheet.numbers(cells), (-1, width))
    if not cells[0].text and min(table.shape) > 2:
        edges = table[1:, 0], table[0, 1:]
        if not all(is_monotonic(edge) for edge in edges):
            raise DataError("its first cell is empty: write NA for no data, or put x along the top and y down the side")
        return from_array(table[1:, 1:], edges)
    if not all(cell.text for cell in cells) and (sheet.has_empty_rows or sheet.width > width):
        raise DataError("a whole row or column is empty, and may or may not be part of the map; write NA for no data")
    return from_array(table.ravel() if 1 in table.shape else table, first_row="north")


def _from_points(sheet: Sheet, headings: list[Cell], rows: list[list[Cell]], variable: str | None) -> Raster:
    names = [cell.plain for cell in headings]
    axes = sorted((n for n, name in enumerate(names) if name in AXES), key=lambda n: -AXES[names[n]])
    others = [name for name in names if name and name not in AXES]
    rows = [row for row in rows if not all(cell.is_missing for cell in row)]
    if not (others and rows):
        raise DataError("it has no values beside its coordinates")
    sheet.require_headings(headings, rows)
    columns = [*axes, names.index(choose(variable and variable.lower(), others))]
    *places, values = np.reshape(sheet.numbers(_cells(rows, columns)), (-1, len(columns))).T
    if not np.isfinite(places).all():
        raise DataError(f"line {rows[np.argmin(np.isfinite(places).all(axis=0))][0].line}: a coordinate is missing")

    coordinates, indices = zip(*(np.unique(place, return_inverse=True) for place in places), strict=True)
    shape = tuple(map(len, coordinates))
    if np.prod(shape) > 10 * len(rows) or len(np.unique(np.ravel_multi_index(indices, shape))) < len(rows):
        raise DataError("its points must lie on a rectangular grid, each once")
    array = np.full(shape, np.nan)
    array[indices] = values
    raster = from_array(array, coordinates)
    raster.x_is_longitude = names[axes[-1]].startswith("lon")
    return raster
