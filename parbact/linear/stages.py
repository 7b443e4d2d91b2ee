"""Making a problem's operators, solvers and stages. Only here is it asked which operator the problem has."""

import functools

import numpy as np

from ..formulas.nodes import Nodes
from ..kernels import compact
from ..parallel.runtime import PETSc
from ..space.flux import FluxMovement
from ..space.movement import CompactMovement, Movement
from .adi import AdiSolver
from .compact_stage import CompactStage
from .flux_stage import FluxAdi, FluxStage
from .krylov import KrylovSolver
from .lines import LineSolvers
from .multigrid import interpolations
from .preconditioners import Preconditioner
from .solve import Stage


class Stages:
    def __init__(self, nodes: Nodes, lines: LineSolvers) -> None:
        self._nodes, self._grid, self._lines = nodes, nodes.problem.grid, lines

    @functools.cached_property
    def _scratch(self) -> compact.Scratch:
        return compact.Scratch.for_block(self._grid.shape)

    def movement(self, number: int) -> Movement:
        return (FluxMovement if self._nodes.problem.case.is_flux_form else CompactMovement)(self._nodes, number)

    def implicit(self, movement: Movement, scheme: str, shift: np.ndarray, as_published: bool = False) -> Stage:
        """`shift` holds m and σ."""
        grid, lines = self._grid, self._lines
        krylov = KrylovSolver(grid, movement, shift, self.preconditioner) if scheme == "cn" else None
        if isinstance(movement, FluxMovement):
            return FluxStage(self._nodes, movement, krylov or FluxAdi(grid, movement, lines, shift))
        assert isinstance(movement, CompactMovement)
        solver = krylov or AdiSolver(grid, movement, lines, shift, as_published)
        return CompactStage(self._nodes, movement, solver, self._scratch)

    def explicit(self, movement: Movement) -> Stage:
        """With m = 1 and σ = 0. It must be factorised once."""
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
