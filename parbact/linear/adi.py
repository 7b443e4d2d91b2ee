"""CN-ADI-CFD's implicit operator: a product of one tridiagonal factor for each of the k axes,

(1 + aσ/k) H − σ d δ²,        σ = τ/2 in an ordinary step.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..model.case import Species
from ..parallel.grid import FAST, MIDDLE, SLOW, Grid
from ..space.operators import LineOperators
from .lines import LineSolvers, LocalLines


class AdiSolver:
    iterations = 0

    def __init__(self, grid: Grid, species: Species, solvers: LineSolvers) -> None:
        self._grid, self._species = grid, species
        self._lines = [solvers.along(dimension) for dimension in range(3)]
        self._operators = [
            LineOperators.on(span, species, line.nodes) for span, line in zip(grid.spans, self._lines, strict=True)
        ]
        self.fast: LocalLines = self._lines[FAST]
        self.slow: LocalLines = self._lines[SLOW]

    def prepare(self, weight: float, mass: float | None = None) -> None:
        """Factorise for σ = weight. A preconditioner may put another `mass` in the place of 1 + aσ/k."""
        self._weight, self._mass = weight, mass or 1 + self._species.decay * weight / len(self._grid.axes)
        for dimension in self._grid.dimensions:
            self._lines[dimension].factorise(self.along_wall(self._operators[dimension]))

    def along_wall(self, operators: LineOperators) -> np.ndarray:
        """One axis's factor. It acts along the other axes' value walls too, so their data must carry it."""
        return operators.implicit(self._mass, self._weight)

    def between_passes(self, block: np.ndarray, old: np.ndarray) -> list[Callable[[], None]]:
        """The parts of the solve that the kernels do not fuse. The factors commute, so their order is free."""
        parts = (
            (self.fast.finish, self._grid.spans[FAST].comm.size > 1),
            (self._lines[MIDDLE].solve, MIDDLE in self._grid.dimensions),
            (self.slow.couple, self._grid.spans[SLOW].comm.size > 1),
        )
        return [functools.partial(part, block) for part, is_needed in parts if is_needed]

    def solve(self, block: np.ndarray) -> None:
        """The whole solve, in place."""
        for dimension in self._grid.dimensions:
            self._lines[dimension].solve(block)
