"""CN-ADI-CFD's implicit operator. For m H − σ dΛ it is a product of one tridiagonal factor for each of the k axes,

    m Π (H − σ′ d δ²),        σ′ = σ / m,        m = 1 + aτ/2 and σ = τ/2 in the paper's step.

The paper's is Π ((1 + aσ/k) H − σ d δ²). It has a term (aσ/k)² too many, and so is wrong for a fast decay.
"""

from functools import partial

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import tridiagonal
from ..codegen.kernels.tridiagonal import BEFORE, GHOST, OTHER_END, WALL, Factors, identity
from ..codegen.nodes import Passes
from ..parallel.grid import FAST, LANES, MIDDLE, SLOW, Grid, aligned_zeros, along, padded
from ..space.movement import CompactMovement
from ..space.operators import Factoring, LineOperators
from .lines import LineSolvers, Pencil, ReducedLines, TransposedLines, add_spikes, ends_of


class SharedFactors:
    """Along an axis of the compact operator, all lines have the same factors."""

    def __init__(
        self, grid: Grid, movement: CompactMovement, dimension: int, settings: tuple[object, ...], pencil: Pencil | None
    ) -> None:
        span = grid.spans[dimension]
        self._dimension = dimension
        nodes = np.arange(pencil.shape[dimension]) if pencil else span.indices[span.owned]
        size, owned = (len(nodes), slice(0, len(nodes))) if pencil else (span.size, span.owned)
        is_cut = span.comm.size > 1 and not pencil
        outside = OTHER_END if span.axis and span.axis.periodic else WALL
        beyond = tuple(GHOST if ghosts and is_cut else outside for ghosts in span.ghosts)

        self.whole = identity(padded(size), owned)
        self._owned, self._shape, self._spikes = owned, grid.shape, self.whole.table[BEFORE:]
        self.influence = ends_of(self._spikes, 1, owned)[..., None, None]
        parts = movement.problem.derived(lambda: LineOperators.on(span, movement.species, nodes).parts())
        self._factorise = tridiagonal.factorise.bind(parts, *settings, beyond, self.whole)
        width = padded((pencil.shape if pencil else grid.shape)[FAST])
        self._scratch = aligned_zeros([width * (LANES if dimension == FAST else 1)])

    def factorise(self) -> list[Call]:
        return [self._factorise]

    def solve(self, block: np.ndarray) -> list[Call]:
        solve = tridiagonal.solve_rows if self._dimension == FAST else tridiagonal.solve_columns
        return [solve.bind(block.swapaxes(0, 1) if self._dimension == MIDDLE else block, self.whole, self._scratch)]

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        passes = Passes(self._shape, np.ones((1, 1, self._shape[FAST]), bool))
        spikes = (along(self._dimension, spike) for spike in self._spikes)
        return add_spikes(passes, block, spikes, ghosts, self._dimension)

    def mend_ends(self, block: np.ndarray, ghosts: np.ndarray) -> Call:
        """All that `take_in` has to do for a block whose substitution is still to come."""
        ends = ends_of(block, self._dimension, self._owned)

        def mend() -> None:
            ends[...] += self.influence[:, 0] * ghosts[0] + self.influence[:, 1] * ghosts[1]

        return mend


def no_factors(grid: Grid, dimension: int) -> Factors:
    """Identity factors, for an axis along which the kernels are to leave the solve to others."""
    return identity(padded(grid.shape[dimension]), grid.owned[dimension])


class AdiSolver:
    """`shift` holds m and σ. `fast` and `slow` are the factors that the kernels apply themselves.

    `beside` has the ghosts of the lines along x, if they are cut.
    """

    iterations = 0

    def __init__(
        self, grid: Grid, movement: CompactMovement, solvers: LineSolvers, shift: np.ndarray, as_published: bool = False
    ) -> None:
        self._settings = shift, len(grid.axes), as_published
        self._lines = {
            dimension: solvers.along(dimension, partial(SharedFactors, grid, movement, dimension, self._settings))
            for dimension in grid.dimensions
        }
        fused = {n: lines.factors for n, lines in self._lines.items() if not isinstance(lines, TransposedLines)}
        self.fast = fused[FAST].whole if FAST in fused else no_factors(grid, FAST)
        self.slow = fused[SLOW].whole if SLOW in fused else no_factors(grid, SLOW)
        along_x = self._lines[FAST]
        self.beside = along_x.ghosts if isinstance(along_x, ReducedLines) else None

    @property
    def factoring(self) -> Factoring:
        return Factoring(*tridiagonal.factoring(*self._settings))

    def factorise(self) -> list[Call]:
        return [call for lines in self._lines.values() for call in lines.factorise()]

    def between_passes(self, block: np.ndarray, old: np.ndarray) -> list[Call]:
        """The parts of the solve that the kernels do not fuse. The factors commute, so their order is free."""
        calls = []
        for dimension, lines in reversed(self._lines.items()):  # x last: its ghosts are taken in by the last pass
            if dimension == MIDDLE or isinstance(lines, TransposedLines):
                calls += lines.solve(block)
            elif isinstance(lines, ReducedLines):
                calls.append(lines.find_ghosts(block))
                if dimension == SLOW:
                    calls.append(lines.factors.mend_ends(block, lines.ghosts))
        return calls

    def solve(self, block: np.ndarray) -> list[Call]:
        """The whole solve, in place."""
        return [call for lines in self._lines.values() for call in lines.solve(block)]
