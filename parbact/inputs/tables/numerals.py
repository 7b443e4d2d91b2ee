"""Numbers as people write them. Cells come many at a time, so that the loops over them run in compiled code."""

import re
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..data_error import DataError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})

_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?")
# By decimal mark: what may part the thousands, and what a number then looks like.
_GROUPING = {".": ",' ", ",": ".' "}
_WITH_MARK = {
    mark: re.compile(rf"[-+]?(?=[.,]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?(?:e[-+]?\d+)?")
    for mark, group in _GROUPING.items()
}


def plain(text: str) -> str:
    return re.sub(r"[^\S ]", " ", text.lower().replace("−", "-").replace("’", "'"))


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(text)))


def is_bound(text: str) -> bool:
    """Such as the <5 that hides a small count."""
    return text.startswith(("<", ">", "≤", "≥")) and is_number(text.lstrip("<>≤≥= "))


def is_missing(text: str) -> bool:
    return plain(text) in MISSING


def has_mark(texts: np.ndarray, mark: str) -> np.ndarray:
    """Which cells are numbers with this character in them."""
    cells = _plain_cells(texts)
    if mark not in "".join(cells):
        return np.zeros(texts.shape, bool)
    return (_which(re.compile(f"[{mark}]").search, cells) & _which(_NUMBER.fullmatch, cells)).reshape(texts.shape)


def settled_mark(texts: np.ndarray) -> str | None:
    """The decimal mark of the first number that reads only one way: 0,5 does and 1,500 does not."""
    cells = list(filter(re.compile("[.,]").search, _plain_cells(texts)))
    point, comma = (_which(_WITH_MARK[mark].fullmatch, cells) for mark in ".,")
    if (point == comma).all():
        return None
    return "." if point[np.argmax(point != comma)] else ","


def read_numbers(texts: np.ndarray, lines: np.ndarray, mark: str) -> np.ndarray:
    """The values of a block of cells, with NaN for missing ones. `lines` has the line of each row."""
    cells = _plain_cells(texts)
    readable = _which(_WITH_MARK[mark].fullmatch, cells)
    faults = ~(readable | _which(MISSING.__contains__, cells))
    if faults.any():
        row, column = divmod(int(faults.argmax()), texts.shape[1])
        text = texts[row, column]
        condition = f' with the decimal mark "{mark}"' if is_number(text) else ""
        condition += "; write one in its place, or leave the cell blank if it is not known" * is_bound(text)
        raise DataError(f'line {lines[row]}: "{text}" is not a number{condition}')
    values = np.full(len(cells), np.nan)
    if readable.any():
        digits = "\0".join(compress(cells, readable)).translate(str.maketrans(mark, ".", _GROUPING[mark]))
        values[readable] = list(map(float, digits.split("\0")))
    return values.reshape(texts.shape)


def _plain_cells(texts: np.ndarray) -> list[str]:
    return plain("\0".join(texts.ravel().tolist())).split("\0") if texts.size else []


def _which(test: Callable[[str], Any], cells: Sequence[str]) -> np.ndarray:
    return np.fromiter(map(bool, map(test, cells)), bool, len(cells))
