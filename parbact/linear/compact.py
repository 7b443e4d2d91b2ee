"""A stage of the compact operator, and its ADI factors.

In the place of m H − σ dΛ, CN-ADI-CFD solves with a product of one tridiagonal factor for each of the k axes,

    m Π (H − σ′ d δ²),        σ′ = σ / m,        m = 1 + aτ/2 and σ = τ/2 in the paper's step.

The paper's is Π ((1 + aσ/k) H − σ d δ²). It has a term (aσ/k)² too many, and so is wrong for a fast decay.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import compact, tridiagonal
from ..codegen.kernels.tridiagonal import BEFORE, GHOST, OTHER_END, WALL, Factors, identity
from ..codegen.nodes import Nodes, Passes, RowFunction
from ..parallel.grid import FAST, LANES, MIDDLE, SLOW, Grid, aligned_zeros, along, padded
from ..parallel.runtime import LINES, STENCIL, logged
from ..space import Factoring
from ..space.compact import CompactMovement, CompactWalls, LineOperators
from . import Solve, exchange
from .lines import LineSolvers, Pencil, ReducedLines, TransposedLines, add_spikes, ends_of

if TYPE_CHECKING:
    from .krylov import KrylovSolver


class SharedFactors:
    """Along an axis of the compact operator, all lines have the same factors."""

    def __init__(
        self, grid: Grid, movement: CompactMovement, dimension: int, settings: tuple[object, ...], pencil: Pencil | None
    ) -> None:
        span = grid.spans[dimension]
        self._dimension = dimension
        nodes = np.arange(pencil.shape[dimension]) if pencil else span.indices[span.owned]
        size = len(nodes) if pencil else span.size
        owned = slice(0, size) if pencil else span.owned
        is_cut = span.comm.size > 1 and not pencil
        outside = OTHER_END if span.axis and span.axis.periodic else WALL
        beyond = tuple(GHOST if ghosts and is_cut else outside for ghosts in span.ghosts)

        self.whole = identity(padded(size), owned)
        self._owned = owned
        self._shape = grid.shape
        self._spikes = self.whole.table[BEFORE:]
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


class AdiSolver:
    """The solver for the product of the compact operator's factors. `shift` holds m and σ.

    `fused` has, by dimension, the factors that the kernels may apply themselves. `beside` has the ghosts of the lines
    along x, if they are cut.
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
        self.fused = {
            dimension: lines.factors.whole
            for dimension, lines in self._lines.items()
            if not isinstance(lines, TransposedLines)
        }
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


class CompactStage:
    """A stage of the compact operator, as two passes over memory.

    Both schemes share the right side, H q + step × (dΛ w + b), and differ only in the solver.
    """

    def __init__(
        self, nodes: Nodes, movement: CompactMovement, solver: AdiSolver | KrylovSolver, scratch: compact.Scratch
    ) -> None:
        self._nodes = nodes
        self._grid = nodes.problem.grid
        self._solver = solver
        self._scratch = scratch
        fused = solver.fused if isinstance(solver, AdiSolver) else {}
        self._fast = fused.get(FAST) or self._no_factors(FAST)
        self._slow = fused.get(SLOW) or self._no_factors(SLOW)
        self._beside = solver.beside if isinstance(solver, AdiSolver) else None
        operators = movement.operators
        self.walls = CompactWalls(nodes.problem, movement.species, operators, lambda: solver.factoring)
        derived = nodes.problem.derived
        self._stiffness = derived(lambda: np.array([line.stiffness for line in operators]))
        weights = [derived(lambda n=n: operators[n].weights) for n in range(3)]  # type: ignore[misc]
        self._stencils = tuple(
            compact.Stencil(line.neighbours, line_weights, cut.start, cut.stop)
            for line, line_weights, cut in zip(operators, weights, self._grid.owned, strict=True)
        )

    def _no_factors(self, dimension: int) -> Factors:
        """Identity factors, for an axis along which the kernels are to leave the solve to the solver."""
        return identity(padded(self._grid.shape[dimension]), self._grid.owned[dimension])

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def factorise(self) -> list[Call]:
        return self._solver.factorise()

    def calls(self, solve: Solve) -> list[Call]:
        row = self._nodes.row_function(solve.forcing)
        return [
            *row.before,
            logged(STENCIL, self._sweep(solve, row)),
            *self._solver.between_passes(solve.out, solve.w),
            logged(LINES, self._update(solve)),
            *exchange(self._grid, solve.out),
        ]

    def _sweep(self, solve: Solve, row: RowFunction) -> Call:
        out, w, _, step, _, fault = solve
        streams = dict.fromkeys(block.ctypes.data for block in (w, out, *row.reads) if block.shape == w.shape)
        sweep = compact.sweep_box if w.shape[MIDDLE] > 1 else compact.sweep_plane
        return sweep.bind(
            out,
            w,
            row.address,
            row.words,
            self._grid.shape[FAST],
            np.resize(list(streams), 4),
            self._stencils,
            self._stiffness,
            np.zeros(1) if step is None else step,
            self.walls.terms,
            self._fast,
            self._slow,
            self._scratch,
            np.zeros(1, np.intp) if fault is None else fault,
        )

    def _update(self, solve: Solve) -> Call:
        arguments = solve.out, solve.w, solve.keep, self._slow, self._scratch.tile
        if self._beside is None:
            return compact.update.bind(*arguments)
        return compact.update_cut.bind(*arguments, self._fast, self._beside)
