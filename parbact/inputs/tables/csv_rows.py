"""Where the rows of a CSV file lie and how wide they are, found without parsing their cells.

pandas reports no lines, and pads or cuts a row of the wrong width without a word.
"""

import re
from typing import NamedTuple

import numpy as np

from ..data_error import DataError

_NEWLINE, _QUOTE, _SPACE = b'\n" '
_BLANK, _FILLED = b"\x1fx"
_WIDE_BLANKS = "\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff" + "".join(map(chr, range(0x2000, 0x200C)))


class Rows(NamedTuple):
    """Every row, blank ones too."""

    starts: np.ndarray
    stops: np.ndarray  # past the line end
    lines: np.ndarray
    cells: np.ndarray
    widths: np.ndarray  # the cells up to the last that is not empty
    may_be_comment: np.ndarray
    cuts: np.ndarray  # the delimiters between cells
    cuts_before: np.ndarray
    quotes_delimited_digits: bool  # as in "0,5"


def find_rows(data: bytes, delimiter: str) -> Rows:
    """`data` is UTF-8, and ends with a line end."""
    mark = ord(delimiter)
    codes = np.frombuffer(_with_narrow_blanks(data), np.uint8)
    ends = line_ends = np.flatnonzero(codes == _NEWLINE)
    quotes_delimited_digits = False
    if _QUOTE in data:
        quoted = _quoted(data, codes, delimiter)
        ends = line_ends[~quoted[line_ends]]
        hidden = np.flatnonzero(quoted & (codes == mark))
        quotes_delimited_digits = bool(_among(b"0123456789")[codes[[hidden - 1, hidden + 1]]].any())
        codes = codes.copy()
        codes[hidden] = _BLANK if delimiter.isspace() else _FILLED
        codes[line_ends[quoted[line_ends]]] = _BLANK
    starts = np.concatenate([[0], ends[:-1] + 1])

    is_cut = codes == mark
    if mark == _SPACE:
        is_cut &= ~_among(b" \n")[np.roll(codes, 1)]
    cuts = np.flatnonzero(is_cut)
    before = _cuts_before(cuts, starts, ends)
    cells = np.diff(before, append=len(cuts)) + 1

    blanks = b' \t\v\f\x1c\x1d\x1e\x1f"'
    last = _skip(codes, ends - 1, -1, blanks + bytes([mark]))
    widths = cells.copy()
    padded = np.flatnonzero(last < ends - 1)
    widths[padded] = cuts.searchsorted(last[padded]) - before[padded] + 1
    widths[last < starts] = 0
    may_be_comment = codes[_skip(codes, starts, 1, blanks)] == ord("#")
    lines = np.arange(len(ends)) if len(ends) == len(line_ends) else line_ends.searchsorted(starts)
    return Rows(starts, ends + 1, lines + 1, cells, widths, may_be_comment, cuts, before, quotes_delimited_digits)


def _cuts_before(cuts: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Where all rows are alike, no search is needed."""
    each, rest = divmod(len(cuts), len(starts))
    if each and not rest and (cuts[::each] >= starts).all() and (cuts[each - 1 :: each] < ends).all():
        return np.arange(0, len(cuts), each)
    return cuts.searchsorted(starts)


def _with_narrow_blanks(data: bytes) -> bytes:
    for blank in () if data.isascii() else map(str.encode, _WIDE_BLANKS):
        if blank[0] in data:
            data = data.replace(blank, bytes([_BLANK]) * len(blank))
    return data


def _quoted(data: bytes, codes: np.ndarray, delimiter: str) -> np.ndarray:
    """Which bytes are inside quotes. Only a quote at the start of a cell opens any."""
    is_quote = codes == _QUOTE
    before = np.flatnonzero(is_quote)[::2] - 1
    before = before[codes[before] != _QUOTE]
    if delimiter != " ":
        before = _skip(codes, before, -1, b" ")
    if not _among(f"\n{delimiter}".encode())[codes[before]].all():
        is_quote[:] = False
        for cell in re.finditer(rf'(?<![^\n{re.escape(delimiter)}]) *(")(?:[^"]++|"")*+(")?'.encode(), data):
            is_quote[cell.start(1)] = True
            is_quote[cell.end() - 1] = bool(cell[2])
    quoted = np.logical_xor.accumulate(is_quote)
    if quoted[-1]:
        opening = len(data) - 1 - int(is_quote[::-1].argmax())
        raise UnclosedQuote(opening, f"line {data.count(_NEWLINE, 0, opening) + 1}: a quote is never closed")
    return quoted


class UnclosedQuote(DataError):
    def __init__(self, place: int, message: str) -> None:
        super().__init__(message)
        self.place = place


def _among(characters: bytes) -> np.ndarray:
    table = np.zeros(256, bool)
    table[list(characters)] = True
    return table


def _skip(codes: np.ndarray, places: np.ndarray, step: int, characters: bytes) -> np.ndarray:
    """Move each place past these characters. A line end stops it; place -1 is the last one."""
    skipped, places = _among(characters), places.copy()
    moving = np.flatnonzero(skipped[codes[places]])
    while len(moving):
        places[moving] += step
        moving = moving[skipped[codes[places[moving]]]]
    return places
