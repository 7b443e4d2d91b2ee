"""Numbers as people write them: with either decimal mark, with thousands parted, or hidden in a range."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from ...errors import CellError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"})
# These say that a number is not known, so they never stand for a zero. The first five are the CDC's.
_UNKNOWN = frozenset(
    {"u", "n", "nn", "np", "nc", "nr", "nd", "n.d.", "n/d", "n.a.", "sd", "s/d", ".", "..", "...", "…", ":", "*"}
)
_FOOTNOTE_MARKS = "*†‡§ "

_USUAL_SIGNS = str.maketrans("−－’．，", "--'.,")
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?")
_RANGE = re.compile(r"(?P<sign><=?|≤) ?(?P<limit>\d+)|(?P<low>\d{1,3}) ?(-|–|to) ?(?P<high>\d{1,3})")
# By decimal mark: what may part the thousands, and what a number looks like without them and with them.
_GROUPING = {".": ",' ", ",": ".' "}
_BARE = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?") for mark in _GROUPING}
_GROUPED = {
    mark: re.compile(rf"[-+]?(?=[.,]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?(?:e[-+]?\d+)?")
    for mark, group in _GROUPING.items()
}


class Stored(str):
    """The text of a workbook's cell that holds a number, which no decimal mark can change, or else a fault."""

    __slots__ = ("fault", "number")

    def __new__(cls, text: str, number: float = math.nan, fault: str = "") -> "Stored":
        cell = super().__new__(cls, text)
        cell.number = number
        cell.fault = fault
        return cell

    number: float
    fault: str


def plain(text: str) -> str:
    return re.sub(r"[^\S ]", " ", text.lower().translate(_USUAL_SIGNS))


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(text)))


def is_count(text: str) -> bool:
    """Says whether it is a number, or a range such as the <5 that hides a small one."""
    return is_number(text) or bool(_RANGE.fullmatch(text))


def is_missing(text: str) -> bool:
    return plain(text) in MISSING and not getattr(text, "fault", "")


def is_marked(text: str) -> bool:
    """Says whether it is a number whose value depends on the decimal mark."""
    return ("." in text or "," in text) and not isinstance(text, Stored) and is_number(text)


def settled_mark(texts: Iterable[str]) -> str | None:
    """Gives the decimal mark of the first number that reads only one way: 0,5 does and 1,500 does not."""
    for text in filter(is_marked, texts):
        marks = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(plain(text))]
        if len(marks) == 1:
            return marks[0]
    return None


def points_part_thousands(texts: Collection[str]) -> bool:
    """Says whether counts such as 1.204 go on from the others, such as 812, and are no fractions among them."""
    marked = [float(text) for text in texts if re.fullmatch(r"\d+\.\d{3}", text)]
    largest = max((int(text) for text in texts if text.isdecimal()), default=0)
    return bool(marked and 10 * np.median(marked) < largest < 1000)


def read_numbers(
    texts: Collection[str], mark: str, has_ranges: bool = False, blank: float = math.nan
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the least and the most that each cell may be. Both are NaN for one that is not known."""
    is_bare = _BARE[mark].fullmatch
    lows = []
    highs = {}
    for place, text in enumerate(texts):
        try:
            if type(text) is str and is_bare(text):
                lows.append(float(text.replace(",", ".")))
            elif has_ranges and (bounds := _range(text)):
                lows.append(bounds[0])
                highs[place] = bounds[1]
            else:
                lows.append(blank if is_missing(text) else _number(text, mark))
        except ValueError as error:
            raise CellError(place, f'"{text}" {error}') from None
    least = np.array(lows, float)
    if np.isinf(least).any():
        raise CellError(int(np.isinf(least).argmax()), "a number is too large")
    most = least.copy() if highs else least
    most[list(highs)] = list(highs.values())
    return least, most


def _range(text: str) -> tuple[float, float] | None:
    if not (parts := _RANGE.fullmatch(text)):
        return None
    if parts["sign"]:
        low, high = 0, int(parts["limit"]) - (parts["sign"] == "<")
    else:
        low, high = int(parts["low"]), int(parts["high"])
    return (low, high) if low <= high else None


def _number(text: str, mark: str) -> float:
    if isinstance(text, Stored):
        if text.fault:
            raise ValueError(text.fault)
        return text.number
    if plain(text) == "nil":
        return 0.0
    if plain(text) in _UNKNOWN:
        return math.nan
    if _GROUPED[mark].fullmatch(text := plain(text).rstrip(_FOOTNOTE_MARKS)):
        return float(text.translate(str.maketrans(mark, ".", _GROUPING[mark])))
    if is_number(text):
        raise ValueError(f'is not a number with the decimal mark "{mark}"')
    if _RANGE.fullmatch(text):
        raise ValueError(
            "is not a number; only a period's own count, with Poisson or negative binomial noise, may be a range"
        )
    raise ValueError("is not a number")
