"""CN-ADI-CFD's implicit operator: a product of one tridiagonal factor for each of the k axes,

    (1 + aσ) Π (H − σ′ d δ²),        σ′ = σ / (1 + aσ),        σ = τ/2 in an ordinary step.

The paper's is Π ((1 + aσ/k) H − σ d δ²). It has a term (aσ/k)² too many, and so is wrong for a fast decay.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..model.case import Species
from ..parallel.grid import FAST, MIDDLE, SLOW, Grid
from ..space.operators import Factoring, LineOperators
from .lines import LineSolvers, LocalLines


class AdiSolver:
    iterations = 0

    def __init__(self, grid: Grid, species: Species, solvers: LineSolvers, as_published: bool = False) -> None:
        self._grid, self._species, self._as_published = grid, species, as_published
        self._lines = [solvers.along(dimension) for dimension in range(3)]
        self._operators = [
            LineOperators.on(span, species, line.nodes) for span, line in zip(grid.spans, self._lines, strict=True)
        ]
        self.fast: LocalLines = self._lines[FAST]
        self.slow: LocalLines = self._lines[SLOW]

    def prepare(self, weight: float) -> None:
        """Factorise for σ = weight."""
        decay, axes = self._species.decay * weight, len(self._grid.axes)
        if self._as_published:
            self.factorise(1 + decay / axes, weight)
        else:
            share = (1 + decay) ** (1 / axes)
            self.factorise(share, share * weight / (1 + decay))

    def factorise(self, mass: float, weight: float) -> None:
        self.factoring = Factoring(mass, weight)
        for dimension in self._grid.dimensions:
            self._lines[dimension].factorise(self._operators[dimension].implicit(mass, weight))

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
