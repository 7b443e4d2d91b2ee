"""Telling a row of units or of totals from data. Each must show what it is: failing to be data is not enough."""

import re
from itertools import zip_longest

from .numerals import is_missing, plain

_KNOWN_UNIT = re.compile(
    r"[(\[].*[^\W\d].*[)\]]|units?:?|unit[ée]s?|unidad(es)?|einheit(en)?|%|°[cf]?|deg ?[cf]"
    r"|[dhs]|sec(ond)?s?|min(ute)?s?|h(ou)?rs?|days?|weeks?|months?|y(ea)?rs?|jours?|d[ií]as?|tage?|date|utc|gmt"
    r"|[ymdaj]{1,4}([-/. ][ymdaj]{1,4}){2}([ t]hh.*)?|yyyymmdd"
    r"|([mck]?m|ft|[mkµu]?g|m?l|cfu|mpn|1)\^?[23²³]?[/ ](100 ?)?[a-z].*|[mck]m|m\^?[23²³]|in(ch|ches)|cfs|kg"
    r"|cases|cas|casos|counts?|people|persons"
)
# The digits that a unit may have: m3/s, kg m-2, 1/d, cfu/100 ml, 10^3, UTC+1.
_DIGITS_OF_UNITS = re.compile(r"(?<=[a-z])\^?-?[1-3]\b|^1(?=/[a-z])|(/|per )10+|10\^-?\d|(?<=utc|gmt) ?[-+][\d:]+")
# The US Geological Survey gives each column's width and type in this row.
_WIDTH_AND_TYPE = re.compile(r"\d+[sdn]")
_TOTAL = re.compile(
    r"((grand|annual|overall|national) )?"
    r"(totals?|totaux|totale|totaal|totales|sum|summe?|summa|suma|somme|soma|(ins)?gesamt|итого|всего|合计|合計)"
    r"( (général|general|geral|\d{4}|\(.*\)))? ?[:.]?"
)


def is_units(row: list[str], below: list[str], key: int) -> bool:
    """`key` is the column that tells the rows apart, such as the time."""
    cells = list(map(plain, row))
    if len(cells) > 1 and all(map(_WIDTH_AND_TYPE.fullmatch, cells)):
        return True
    bare = [re.sub(r"^[(\[].*[^\W\d].*[)\]]$", "", _DIGITS_OF_UNITS.sub("", cell)) for cell in cells]
    if any(re.search(r"\d", cell) for cell in bare):
        return False
    # A cell that the next row repeats is data, as in a column of units.
    words = [plain(cell) for cell, under in zip_longest(row, below, fillvalue="") if cell != under]
    return any(map(_KNOWN_UNIT.fullmatch, words)) or is_missing(_cell(row, key))


def is_tags(row: list[str]) -> bool:
    """The Humanitarian Exchange Language puts a row such as #date, #affected+infected under the headings."""
    return all(re.fullmatch(r"(# ?[a-z]\w*( ?\+\w+)*)?", cell, re.IGNORECASE) for cell in row)


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(name)))


def is_totals(row: list[str], key: int) -> bool:
    """The label is in the key's place, or that is empty and the label comes first in the row."""
    label = next((cell for cell in (_cell(row, key), *row) if not is_missing(cell)), "")
    return is_total(label)


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""
