"""The preconditioner for m H − σ d Λ: ADI factors while dτ/h² is moderate, and multigrid beyond."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.program import Program
from ..model.case import Species
from ..parallel.grid import Grid
from ..parallel.runtime import PETSc
from .adi import AdiSolver
from .lines import LineSolvers
from .multigrid import interpolations

# One set of ADI factors deals well with eigenvalues that differ by this ratio.
_RATIO_PER_SET = 5
# The most sets, for one, two and three axes. The cycle of several sets converges only in two.
_MOST_SETS = (1, 4, 1)


class _Set(NamedTuple):
    shift: np.ndarray
    factorise: Program
    solve: Program


class AdiCycle:
    """A shell PC: Peaceman and Rachford's iteration, once for each of a geometric sequence of shifts p.

    Each iteration solves with the factors (p + m/2) H − σ d δ², and weighs the result by 2p. A
    single set is the ADI scheme's own. They all commute, so the cycle is symmetric if the matrix is.
    """

    def __init__(self, grid: Grid, species: Species, solvers: LineSolvers, row_weights: np.ndarray) -> None:
        self._grid, self._species, self._solvers, self._row_weights = grid, species, solvers, row_weights
        self._sets: list[_Set] = []
        self._block = grid.zeros()
        self._image = grid.keep_petsc(grid.dmda.createGlobalVec())

    def prepare(self, matrix: PETSc.Mat, mass: float, weight: float, ratio: float, count: int) -> None:
        self._matrix = matrix
        while len(self._sets) < count:
            solver = AdiSolver(self._grid, self._species, self._solvers, shift := np.zeros(2))
            self._sets.append(_Set(shift, Program(solver.factorise()), Program(solver.solve(self._block))))
        shifts = [mass / 2 * ratio ** ((n + 0.5) / count) for n in range(count)]
        self._gains = [2 * shift for shift in shifts] if count > 1 else [1.0]
        for factors, shift in zip(self._sets, shifts, strict=False):
            share = shift + mass / 2
            factors.shift[:] = (share * share, share * weight) if count > 1 else (mass, weight)
            factors.factorise()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        owned, remaining = self._block[self._grid.owned], residual
        correction.zeroEntries()
        for n, (factors, gain) in enumerate(zip(self._sets, self._gains, strict=False)):
            if n:
                remaining = self._image
                self._matrix.mult(correction, remaining)
                remaining.aypx(-1.0, residual)
            np.multiply(remaining.array_r.reshape(owned.shape), gain / self._row_weights, out=owned)
            factors.solve()
            correction.array_w.reshape(owned.shape)[...] += owned


class Preconditioner:
    """Sets up a KSP's PC for each new matrix, unless PETSc's options name one."""

    def __init__(
        self,
        grid: Grid,
        species: Species,
        solvers: LineSolvers,
        ksp: PETSc.KSP,
        row_weights: np.ndarray,
        ratio_per_set: float = _RATIO_PER_SET,
    ) -> None:
        self._grid, self._species, self._ksp, self._ratio_per_set = grid, species, ksp, ratio_per_set
        self._cycle = AdiCycle(grid, species, solvers, row_weights)
        self._requested = PETSc.Options().getString("pc_type", "")
        self._kind = ""
        self._coarse: list[PETSc.Mat] = []
        # The factors miss only products of two axes' terms, so they are exact however stiff a single axis is.
        by_axis = [d / axis.spacing**2 for d, axis in zip(species.diffusion, grid.axes, strict=True)]
        self._stiffness = sorted([0, *by_axis])[-2]

    def prepare(self, matrix: PETSc.Mat, mass: float, weight: float) -> None:
        # The eigenvalues of −H⁻¹δ² reach 6/h².
        ratio = 1 + 12 * weight * self._stiffness / max(mass, 0.1)
        sets, most = max(1, math.ceil(math.log(ratio, self._ratio_per_set))), _MOST_SETS[len(self._grid.axes) - 1]
        kind = self._requested or ("python" if sets <= most else "mg")
        pc, is_new = self._ksp.pc, kind != self._kind
        if is_new:
            pc.setType(kind)
            self._kind = kind
        if kind == "python":
            pc.setPythonContext(self._cycle)
            self._cycle.prepare(matrix, mass, weight, ratio, min(sets, most))
        elif kind == "mg":
            self._prepare_multigrid(pc, matrix, is_new)

    @functools.cached_property
    def _interpolations(self) -> list[PETSc.Mat]:
        return interpolations(self._grid, self._species)

    def _prepare_multigrid(self, pc: PETSc.PC, matrix: PETSc.Mat, is_new: bool) -> None:
        finest = len(self._interpolations)
        if is_new:
            pc.setMGLevels(finest + 1)
            pc.getMGCoarseSolve().setType("preonly")
            pc.getMGCoarseSolve().pc.setType("redundant")
        for n, interpolation in enumerate(self._interpolations):
            if n == len(self._coarse):
                self._coarse.append(self._grid.keep_petsc(matrix.ptap(interpolation)))
            else:
                matrix.ptap(interpolation, result=self._coarse[n])
            matrix = self._coarse[n]
            pc.setMGInterpolation(finest - n, interpolation)
            pc.getMGSmoother(finest - n - 1).setOperators(matrix)
        if is_new:
            pc.setFromOptions()
