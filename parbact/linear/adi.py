"""CN-ADI-CFD's implicit operator. For m H − σ dΛ it is a product of one tridiagonal factor for each of the k axes,

    m Π (H − σ′ d δ²),        σ′ = σ / m,        m = 1 + aτ/2 and σ = τ/2 in the paper's step.

The paper's is Π ((1 + aσ/k) H − σ d δ²). It has a term (aσ/k)² too many, and so is wrong for a fast decay.
"""

from functools import partial

import numpy as np

from ..kernels import tridiagonal
from ..kernels.program import Call
from ..kernels.tridiagonal import FIRST, GHOST, LAST, LOWER, OTHER_END, SCALE, SPIKE, UPPER, WALL, Factors, identity
from ..model.case import Species
from ..parallel.grid import FAST, LANES, MIDDLE, SLOW, Grid, aligned_zeros, padded
from ..space.operators import Factoring, LineOperators
from .lines import LineSolvers, Pencil, TransposedLines


class SharedFactors:
    """Along an axis of the compact operator, all lines have the same factors."""

    def __init__(
        self, grid: Grid, species: Species, dimension: int, settings: tuple[object, ...], pencil: Pencil | None
    ) -> None:
        span, self._dimension = grid.spans[dimension], dimension
        nodes = np.arange(pencil.shape[dimension]) if pencil else span.indices[span.owned]
        size, owned = (len(nodes), slice(0, len(nodes))) if pencil else (span.size, span.owned)
        self._is_cut = span.comm.size > 1 and not pencil
        outside = OTHER_END if span.axis and span.axis.periodic else WALL
        beyond = tuple(GHOST if ghosts and self._is_cut else outside for ghosts in span.ghosts)

        self.whole = self.opening = identity(padded(size), owned)
        if self._is_cut:
            self.opening = identity(padded(size), owned)._replace(ends=self.whole.ends)
            self._closing = identity(padded(size), owned)
        self.influence = np.zeros((2, 2, 1, 1))
        parts = LineOperators.on(span, species, nodes).parts()
        self._factorise = tridiagonal.factorise.bind(parts, *settings, beyond, self.whole, self.influence[..., 0, 0])
        width = padded((pencil.shape if pencil else grid.shape)[FAST])
        self._scratch = aligned_zeros([width * (LANES if dimension == FAST else 1)])

    def factorise(self) -> list[Call]:
        return [self._factorise, self._halve] if self._is_cut else [self._factorise]

    def _halve(self) -> None:
        for half, kinds in ((self.opening, [SCALE, LOWER, FIRST, LAST]), (self._closing, [UPPER, SPIKE])):
            half.table[kinds] = self.whole.table[kinds]

    def solve(self, block: np.ndarray) -> list[Call]:
        return self._apply(self.whole, block)

    def open(self, block: np.ndarray) -> list[Call]:
        return self._apply(self.opening, block)

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        ends = np.moveaxis(block, self._dimension, 0)[
            self.whole.low : self.whole.high : self.whole.high - self.whole.low - 1
        ]

        def mend_ends() -> None:
            ends[...] += self.influence[:, 0] * ghosts[0] + self.influence[:, 1] * ghosts[1]

        return [mend_ends]

    def close(self, block: np.ndarray) -> list[Call]:
        return self._apply(self._closing, block)

    def _apply(self, factors: Factors, block: np.ndarray) -> list[Call]:
        solve = tridiagonal.solve_rows if self._dimension == FAST else tridiagonal.solve_columns
        return [solve.bind(block.swapaxes(0, 1) if self._dimension == MIDDLE else block, factors, self._scratch)]


def no_factors(grid: Grid, dimension: int) -> Factors:
    """For the kernels, where they are to leave the solve along an axis to others."""
    return identity(padded(grid.shape[dimension]), grid.owned[dimension])


class AdiSolver:
    """`shift` holds m and σ. `fast` and `slow` are the factors that the kernels apply themselves."""

    iterations = 0

    def __init__(
        self, grid: Grid, species: Species, solvers: LineSolvers, shift: np.ndarray, as_published: bool = False
    ) -> None:
        self._settings = shift, len(grid.axes), as_published
        self._lines = {
            dimension: solvers.along(dimension, partial(SharedFactors, grid, species, dimension, self._settings))
            for dimension in grid.dimensions
        }
        fused = {n: lines.factors for n, lines in self._lines.items() if not isinstance(lines, TransposedLines)}
        self.fast = fused[FAST].opening if FAST in fused else no_factors(grid, FAST)
        self.slow = fused[SLOW].whole if SLOW in fused else no_factors(grid, SLOW)

    @property
    def factoring(self) -> Factoring:
        return Factoring(*tridiagonal.factoring.py_func(*self._settings))

    def factorise(self) -> list[Call]:
        return [call for lines in self._lines.values() for call in lines.factorise()]

    def between_passes(self, block: np.ndarray, old: np.ndarray) -> list[Call]:
        """The parts of the solve that the kernels do not fuse. The factors commute, so their order is free."""
        lines = self._lines
        calls = lines[FAST].couple(block) + lines[FAST].close(block)
        calls += lines[MIDDLE].solve(block) if MIDDLE in lines else []
        return calls + (lines[SLOW].couple(block) if SLOW in lines else [])

    def solve(self, block: np.ndarray) -> list[Call]:
        """The whole solve, in place."""
        return [call for lines in self._lines.values() for call in lines.solve(block)]
