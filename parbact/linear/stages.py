"""Making a problem's operators, solvers and stages. Only here is it asked which operator the problem has."""

import functools

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import compact
from ..codegen.nodes import Nodes
from ..parallel.grid import FAST, MIDDLE
from ..parallel.runtime import LINES, STENCIL, PETSc, logged
from ..space.flux import FluxMovement
from ..space.movement import CompactMovement, CompactWalls, Movement
from .adi import AdiSolver
from .flux_stage import FluxAdi, FluxStage
from .krylov import KrylovSolver, Preconditioner, interpolations
from .lines import LineSolvers
from .solve import Solve, Stage, exchange


class CompactStage:
    """A stage of the compact operator, as two passes over memory.

    Both schemes share the right side, H q + step × (dΛ w + b), and differ only in the solver.
    """

    def __init__(
        self, nodes: Nodes, movement: CompactMovement, solver: AdiSolver | KrylovSolver, scratch: compact.Scratch
    ) -> None:
        self._nodes, self._grid, self._solver, self._scratch = nodes, nodes.problem.grid, solver, scratch
        operators = movement.operators
        self.walls = CompactWalls(nodes.problem, movement.species, operators, lambda: solver.factoring)
        derived = nodes.problem.derived
        self._stiffness = derived(lambda: np.array([line.stiffness for line in operators]))
        weights = [derived(lambda n=n: operators[n].weights) for n in range(3)]  # type: ignore[misc]
        self._stencils = tuple(
            compact.Stencil(line.neighbours, line_weights, cut.start, cut.stop)
            for line, line_weights, cut in zip(operators, weights, self._grid.owned, strict=True)
        )

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def factorise(self) -> list[Call]:
        return self._solver.factorise()

    def calls(self, solve: Solve) -> list[Call]:
        out, w, forcing, step, keep, fault = solve
        solver = self._solver
        row = self._nodes.row_function(forcing)
        streams = dict.fromkeys(block.ctypes.data for block in (w, out, *row.reads) if block.shape == w.shape)
        sweep = (compact.sweep_box if w.shape[MIDDLE] > 1 else compact.sweep_plane).bind(
            *(out, w, row.address, row.words, self._grid.shape[FAST], np.resize(list(streams), 4)),
            *(self._stencils, self._stiffness, np.zeros(1) if step is None else step, self.walls.terms),
            *(solver.fast, solver.slow, self._scratch, np.zeros(1, np.intp) if fault is None else fault),
        )
        arguments = out, w, keep, solver.slow, self._scratch.tile
        if solver.beside is None:
            update = compact.update.bind(*arguments)
        else:
            update = compact.update_cut.bind(*arguments, solver.fast, solver.beside)
        return [
            *row.before,
            logged(STENCIL, sweep),
            *solver.between_passes(out, w),
            logged(LINES, update),
            *exchange(self._grid, out),
        ]


class Stages:
    def __init__(self, nodes: Nodes, lines: LineSolvers) -> None:
        self._nodes, self._grid, self._lines = nodes, nodes.problem.grid, lines

    @functools.cached_property
    def _scratch(self) -> compact.Scratch:
        return compact.Scratch.for_block(self._grid.shape)

    def movement(self, number: int) -> Movement:
        return (FluxMovement if self._nodes.problem.case.is_flux_form else CompactMovement)(self._nodes, number)

    def implicit(self, movement: Movement, scheme: str, shift: np.ndarray, as_published: bool = False) -> Stage:
        """The stage that solves with m − σA, where `shift` holds m and σ."""
        grid, lines = self._grid, self._lines
        krylov = KrylovSolver(grid, movement, shift, self.preconditioner) if scheme == "cn" else None
        if isinstance(movement, FluxMovement):
            return FluxStage(self._nodes, movement, krylov or FluxAdi(grid, movement, lines, shift))
        assert isinstance(movement, CompactMovement)
        solver = krylov or AdiSolver(grid, movement, lines, shift, as_published)
        return CompactStage(self._nodes, movement, solver, self._scratch)

    def explicit(self, movement: Movement) -> Stage:
        """The stage with m = 1 and σ = 0. It must be factorised once."""
        if isinstance(movement, FluxMovement):
            return FluxStage(self._nodes, movement, None)
        return self.implicit(movement, "adi", np.array([1.0, 0.0]))

    def preconditioner(
        self, movement: Movement, ksp: PETSc.KSP, row_weights: np.ndarray, ratio_per_set: float = 5
    ) -> Preconditioner:
        """One set of ADI factors is taken to deal with eigenvalues that differ by `ratio_per_set`."""
        grid, lines = self._grid, self._lines
        if isinstance(movement, FluxMovement):
            # Its factors do not commute, so there is no cycle of them, and its coasts need algebraic multigrid.
            adi = functools.partial(FluxAdi, grid, movement, lines)
            return Preconditioner(grid, movement.rates, ksp, row_weights, adi, 10 * ratio_per_set, None)
        assert isinstance(movement, CompactMovement)
        levels = functools.partial(interpolations, grid, movement.species)
        compact_adi = functools.partial(AdiSolver, grid, movement, lines)
        return Preconditioner(grid, movement.rates, ksp, row_weights, compact_adi, ratio_per_set, levels)
