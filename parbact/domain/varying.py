"""Maps that change in a run: those of time series, and the factors by which parameters drift."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..case.case import Case
from ..case.scope import drift_symbol
from ..parallel.grid import Grid
from .shares import Spreading


class VaryingMap:
    """A map at each row of a time series. The series' own values are the regions', or else bounds on the map's."""

    def __init__(self, read: Callable[[int], np.ndarray], spreading: Spreading | None = None) -> None:
        """`read` gives a row's block; it must need no other rank, since walls are evaluated on some ranks alone."""
        self.row = functools.lru_cache(3)(read)
        self.spreading = spreading

    def rearranged(self, rows: np.ndarray, values: np.ndarray) -> "VaryingMap":
        """The map for a series with those `values`, whose rows copy those `rows` of this one."""
        spread = self.spreading
        return VaryingMap(lambda n: spread(values[n]) if spread else self.row(int(rows[n])), spread)


class DriftMaps:
    """The factors by which parameters have drifted, as maps that are 1 until a filter sets them.

    A factor by region has a symbol, and so a block, for each way of sharing nodes.
    """

    def __init__(self, case: Case, spreading: Callable[..., Spreading], grid: Grid) -> None:
        self._spreading = spreading
        symbols = sorted(case.symbols) if case.drift else []
        self.blocks: dict[str, np.ndarray] = {}
        self._symbols: dict[str, list[str]] = {}
        for name in case.drift:
            self._symbols[name] = [symbol for symbol in symbols if symbol.partition("@")[0] == drift_symbol(name)]
            self.blocks |= {symbol: grid.zeros() for symbol in self._symbols[name]}
        for block in self.blocks.values():
            block[...] = 1

    def of(self, name: str, regions: str | None) -> Iterator[tuple[np.ndarray, Spreading | None]]:
        """Yield each block of a parameter, and how the regions' factors are spread over it. Collective."""
        for symbol in self._symbols[name]:
            variant = symbol.partition("@")[2]
            yield self.blocks[symbol], self._spreading(regions, variant, has_fill=True) if regions else None
