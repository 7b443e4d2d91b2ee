"""The preconditioner of CN-CFD's solves: the ADI factors while dτ/h² is moderate, and multigrid beyond."""

from collections.abc import Sequence

from ..model.case import Species
from ..parallel.grid import Grid
from ..parallel.runtime import PETSc
from .adi import AdiSolver
from .lines import LineSolvers
from .operators import LineOperators
import os

_STIFF = float(os.environ.get("STIFF", 20))


class Preconditioner:
    def __init__(
        self, grid: Grid, species: Species, operators: Sequence[LineOperators], solvers: LineSolvers, ksp: PETSc.KSP
    ) -> None:
        self._grid, self._pc = grid, ksp.pc
        self._adi = AdiSolver(grid, species, solvers)
        self._block = grid.zeros()
        self._stiffness = sorted(line.stiffness for line in operators)[-2]

    def prepare(self, weight: float) -> None:
        if 2 * weight * self._stiffness < _STIFF:
            self._pc.setType("python")
            self._pc.setPythonContext(self)
            self._adi.prepare(weight)
        else:
            self._pc.setType("gamg")

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        owned = self._block[self._grid.owned]
        owned[...] = residual.array_r.reshape(owned.shape)
        self._adi.solve(self._block)
        correction.array_w.reshape(owned.shape)[...] = owned
