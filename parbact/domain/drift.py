"""The factors by which parameters have drifted, as maps. They are 1 until a filter sets them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..model.case import Case, drift_symbol
from ..parallel.grid import Grid
from .land.shares import Spreading


class DriftMaps:
    """Of a case as it is stepped, in which a factor by region has a symbol for each way of sharing nodes."""

    def __init__(self, case: Case, spreading: Callable[..., Spreading], grid: Grid) -> None:
        self._drift, self._spreading, self._grid = case.drift, spreading, grid
        self._matrices: dict[str, Any] = {}
        symbols = sorted(case.symbols) if case.drift else []
        self._symbols = {
            name: [one for one in symbols if one.partition("@")[0] == drift_symbol(name)] for name in case.drift
        }
        self._stacks = {name: grid.zeros(len(some)) for name, some in self._symbols.items() if some}
        self.blocks: dict[str, np.ndarray] = {}
        for name, stack in self._stacks.items():
            stack[...] = 1
            self.blocks |= zip(self._symbols[name], stack, strict=True)

    def set(self, factors: Mapping[str, np.ndarray]) -> None:
        """From [region, member] for each parameter. Collective."""
        for name, stack in self._stacks.items():
            own, flat = factors[name], stack.reshape(-1, self._grid.width)
            if self._drift[name].regions:
                own = np.concatenate([own, np.ones_like(own[:1])])  # for the land of no region
                own = self._matrix(name, len(own)) @ own
            flat[...] = own

    def _matrix(self, name: str, columns: int) -> Any:
        if name not in self._matrices:
            from scipy import sparse

            shape, parts = (self._stacks[name][0].size // self._grid.width, columns), []
            for known_as in self._symbols[name]:
                one = self._spreading(self._drift[name].regions, known_as.partition("@")[2], has_fill=True)
                parts.append(sparse.csr_matrix((one.weights, (self._grid.places(one.nodes), one.regions)), shape))
            self._matrices[name] = sparse.vstack(parts, "csr")
        return self._matrices[name]
