"""Numbers such as −9999 that stand for no data, in a file that does not say so."""

import numpy as np

from ..case.sources import TableFile
from ..errors import DataError

_NINES = [float(nines + end) for nines in ("99", "999", "9999", "99999", "999999") for end in ("", ".9", ".99")]
_HUGE = [1e20, 1e30, 1e34, 9.96921e36, 1e38, 3.4e38, 3.402823e38]
_NEGATIVE = [-code for code in _NINES + _HUGE]
_USUAL = np.array([*_NEGATIVE, -32767, -32768, 1 - 2**31, 9999, 99999, 32767, 65535, *_HUGE])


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
