"""Numbers as people write them: with either decimal mark, with thousands parted, hidden in a range, or as a code."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from ..case.sources import TableFile
from ..errors import CellError, DataError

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
_NINES = [float(nines + end) for nines in ("99", "999", "9999", "99999", "999999") for end in ("", ".9", ".99")]
_HUGE = [1e20, 1e30, 1e34, 9.96921e36, 1e38, 3.4e38, 3.402823e38]
_NEGATIVE = [-code for code in _NINES + _HUGE]
_USUAL = np.array([*_NEGATIVE, -32767, -32768, 1 - 2**31, 9999, 99999, 32767, 65535, *_HUGE])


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


def is_code(values: np.ndarray | float, code: np.ndarray | float) -> np.ndarray:
    """Says which values equal the code. A large code may have been rounded to six digits, or to single precision."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(values - code) <= np.where(np.abs(code) > 1e6, 1e-5, 1e-7) * np.abs(code)


class Codes:
    """Reads a source's `nodata` as NaN.

    If the source declares none, this notes the extreme values, so that one which looks like a code can be refused.
    """

    def __init__(self, source: TableFile) -> None:
        self._source = source
        self.extremes: set[float] = set()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        nodata = self._source.nodata
        if nodata is None:
            for sign, extreme in ((-1, np.fmin), (1, np.fmax)):
                outer = [extreme.reduce(values, None, initial=-sign * np.inf)]
                if is_code(outer[0], _USUAL).any():  # the next value tells how far off it lies
                    outer.append(extreme.reduce(values, None, initial=-sign * np.inf, where=values != outer[0]))
                self.extremes.update(float(value) for value in outer if np.isfinite(value))
        if nodata is None or nodata is False:
            return values
        return np.where(is_code(values, nodata), np.nan, values)

    def refuse_undeclared(self) -> None:
        """Refuses a usual code that lies far from all other values, and a negative amount."""
        values = sorted(self.extremes)
        if not values:
            return
        for outer, *inner in (values, values[::-1]):
            if is_code(outer, _USUAL).any() and (inner[0] / outer < 0.5 if inner else outer < 0):
                raise DataError(f"it holds {outer:g}, which looks like a code for no data. {_advice(outer)}")
        if getattr(self._source, "counts", False) and values[0] < 0:
            raise DataError(f"it has a negative count, {values[0]:g}. {_advice(values[0])}")


def _advice(code: float) -> str:
    return f"Say nodata = {code:.10g} if that stands for no data, or nodata = false if it is a number"
