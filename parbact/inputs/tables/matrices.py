"""Matrices from region to region: square, with the origins down the side, or long, with a row for each pair."""

import re
from typing import NamedTuple

import numpy as np

from ...model.given import TableFile
from ...model.places.names import Names
from ..codes import Codes
from ..data_error import DataError
from .account import some_of
from .files import open_sheet
from .headed_table import HeadedTable
from .margins import is_total
from .naming import choose_names
from .numerals import is_number

_ORIGIN = re.compile(r"\s*(?i:(from|src|o)(?-i:(?![a-z]))|orig|source|home|start)")
_DESTINATION = re.compile(r"\s*(?i:(to|dst|d)(?-i:(?![a-z]))|dest|target)")


class Pairs(NamedTuple):
    """Regions by their numbers. What is left out is 0."""

    origins: np.ndarray
    destinations: np.ndarray
    weights: np.ndarray


def read_pairs(source: TableFile, names: Names, key: str) -> Pairs:
    """`key` is that of the regions."""
    sheet = open_sheet(source)
    widest = sheet.widths[:20].max(initial=0)
    table = HeadedTable(sheet, 0, fits=lambda row: len(row) > 1 and 2 * len(row) > widest)
    _require_known_shape(table, names)
    places, few = table.distinct(0)
    by = choose_names({0: (table.headings[0], few.texts(0).tolist())}, names)[1]

    def regions(spellings: list[str], lines: np.ndarray) -> np.ndarray:
        for spelling, line in zip(spellings, lines, strict=True):
            if not spelling:
                raise DataError(f"line {line}: a name is missing")
            if by.find(spelling) is None:
                advice = f'if it is one, give regions.{key}.aliases = {{ "{spelling}" = "its region" }}'
                raise DataError(f'line {line}: "{spelling}" is none of the regions "{key}"; {advice}')
        return np.array([by.find(one) for one in spellings], int)

    origins, lines = regions(few.texts(0).tolist(), few.lines)[places], table.lines
    if len(table.headings) == 3 and all(by.find(one) is None for one in table.headings[1:]):
        if _DESTINATION.match(table.headings[0]) or _ORIGIN.match(table.headings[1]):
            raise DataError(f"line {table.line}: the origins must come first, and then the destinations")
        places, few = table.distinct(1)
        destinations, weights = regions(few.texts(1).tolist(), few.lines)[places], table.numbers(2)
        if np.isnan(weights).any():
            raise DataError(
                f"line {lines[np.isnan(weights).argmax()]}: the pair has no number; write 0, or leave it out"
            )
    else:
        columns = [n for n, one in enumerate(table.headings) if n and not (is_total(one) and by.find(one) is None)]
        destinations = np.tile(
            regions([table.headings[n] for n in columns], np.full(len(columns), table.line)), len(origins)
        )
        origins, lines, weights = (
            origins.repeat(len(columns)),
            lines.repeat(len(columns)),
            table.columns([*columns]).ravel(),
        )
    weights = np.nan_to_num(Codes(source)(weights))
    if not len(weights):
        raise DataError("it has no pairs of regions")
    if (weights < 0).any():
        raise DataError(
            f"line {lines[weights.argmin()]}: {weights.min():g} cannot be a link's weight, since it is negative"
        )
    order = np.argsort(keys := origins * len(names.names) + destinations, kind="stable")
    if (twice := np.diff(keys[order]) == 0).any():
        first, second = order[twice.argmax() :][:2]
        pair = f'"{names.names[origins[first]]}" to "{names.names[destinations[first]]}"'
        raise DataError(f"lines {lines[first]} and {lines[second]} both give the link from {pair}")
    return Pairs(*(one[weights != 0] for one in (origins, destinations, weights)))


def _require_known_shape(table: HeadedTable, names: Names) -> None:
    """A square has names only down its side. With more columns of them, or one headed "to", the file is long."""
    headings, first_row = table.headings, table.row(table.lines[0]) if len(table) else ()
    later = [
        n
        for n, (heading, cell) in enumerate(zip(headings, first_row, strict=False))
        if n and not names.knows(heading)
        if _DESTINATION.match(heading) or (names.knows(cell) and not is_number(cell))
    ]
    if later and (len(headings) != 3 or 2 in later):
        raise DataError(
            f"line {table.line}: a row for each pair must have three columns: from, to and a number, in that order. It"
            f" has {some_of(headings, 6)}"
        )
