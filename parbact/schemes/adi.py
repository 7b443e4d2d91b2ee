"""CN-ADI-CFD's implicit operator: a product of one tridiagonal factor for each of the k axes,

(1 + aσ/k) H − σ d δ²,        σ = τ/2 in an ordinary step.
"""

import functools

import numpy as np

from ..model.case import Species
from ..parallel.grid import FAST, MIDDLE, SLOW, Grid, Span
from .lines import LineSolvers, LocalLines
from .operators import LineOperators


class AdiSolver:
    iterations = 0

    def __init__(self, grid: Grid, species: Species, solvers: LineSolvers) -> None:
        self._grid, self._species = grid, species
        self._lines = [solvers.along(dimension) for dimension in range(3)]
        self.fast: LocalLines = self._lines[FAST]
        self.slow: LocalLines = self._lines[SLOW]
        self._has_middle = MIDDLE in grid.dimensions

    def prepare(self, weight: float, mass: float | None = None) -> None:
        """Factorise for σ = weight. A preconditioner may put another `mass` in the place of 1 + aσ/k."""
        self._weight, self._mass = weight, mass or 1 + self._species.decay * weight / len(self._grid.axes)
        for dimension in self._grid.dimensions:
            self._lines[dimension].factorise(functools.partial(self._rows, self._grid.spans[dimension]))

    def _rows(self, span: Span, indices: np.ndarray) -> np.ndarray:
        return self.along_wall(LineOperators.on(span, self._species, indices))

    def along_wall(self, operators: LineOperators) -> np.ndarray:
        """One axis's factor. It acts along the other axes' value walls too, so their data must carry it."""
        return operators.implicit(self._mass, self._weight)

    def between_passes(self, block: np.ndarray, old: np.ndarray) -> None:
        """The part of the solve that the kernels do not fuse. The factors commute, so their order is free."""
        self.fast.finish(block)
        if self._has_middle:
            self._lines[MIDDLE].solve(block)
        self.slow.couple(block)

    def solve(self, block: np.ndarray) -> None:
        """The whole solve, in place."""
        for dimension in self._grid.dimensions:
            self._lines[dimension].solve(block)
