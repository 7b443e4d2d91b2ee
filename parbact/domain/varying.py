"""Maps that vary in time."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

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


# MERGED: The factors by which parameters have drifted, as maps. They are 1 until a filter sets them.


class DriftMaps:
    """The maps of drift of a stepped case, in which a factor by region has a symbol for each way of sharing nodes."""

    def __init__(self, case: Case, spreading: Callable[..., Spreading], grid: Grid) -> None:
        self._drift = case.drift
        self._spreading = spreading
        self._grid = grid
        self._spreaders: dict[str, tuple[np.ndarray, Any]] = {}
        symbols = sorted(case.symbols) if case.drift else []
        self._symbols = {
            name: [known_as for known_as in symbols if known_as.partition("@")[0] == drift_symbol(name)]
            for name in case.drift
        }
        self._stacks = {name: grid.zeros(len(variants)) for name, variants in self._symbols.items() if variants}
        self.blocks: dict[str, np.ndarray] = {}
        for name, stack in self._stacks.items():
            stack[...] = 1
            self.blocks |= zip(self._symbols[name], stack, strict=True)
        if case.drift:  # counts are added up by species of their own, so a factor that only they name is never read
            readings = {name: source for name, source in case.observations.items() if source.at}
            read = replace(case, observations=readings).symbols
            self._stacks = {
                name: stack for name, stack in self._stacks.items() if read.intersection(self._symbols[name])
            }

    def set(self, factors: Mapping[str, np.ndarray]) -> None:
        """Fill the maps from each parameter's factors, which are [region, member]. Collective."""
        for name, stack in self._stacks.items():
            values = factors[name]
            if self._drift[name].regions:
                padded, matrix = self._spreader(name, len(values))
                padded[:-1] = values
                values = matrix @ padded
            stack.reshape(-1, self._grid.width)[...] = values

    def _spreader(self, name: str, count: int) -> tuple[np.ndarray, Any]:
        """Room for the factors, with a row of ones for the land of no region, and the matrix from it to the nodes."""
        if name not in self._spreaders:
            from scipy import sparse

            shape = (self._stacks[name][0].size // self._grid.width, count + 1)
            parts = []
            for known_as in self._symbols[name]:
                spread = self._spreading(self._drift[name].regions, known_as.partition("@")[2], has_fill=True)
                places = self._grid.places(spread.nodes)
                parts.append(sparse.csr_matrix((spread.weights, (places, spread.regions)), shape))
            self._spreaders[name] = np.ones((count + 1, self._grid.width)), sparse.vstack(parts, "csr")
        return self._spreaders[name]
