"""The preconditioner for m H − σ d Λ: ADI factors while dτ/h² is moderate, and multigrid beyond."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..jit.program import Call, Program
from ..parallel.grid import Grid
from ..parallel.runtime import PETSc

# The most sets, for one, two and three axes. The cycle of several sets converges only in two.
_MOST_SETS = (1, 4, 1)


class AdiFactors(Protocol):
    def factorise(self) -> list[Call]: ...

    def solve(self, block: np.ndarray) -> list[Call]: ...


# From an array that holds m and σ.
MakeFactors = Callable[[np.ndarray], AdiFactors]


class _Set(NamedTuple):
    shift: np.ndarray
    factorise: Program
    solve: Program


class AdiCycle:
    """A shell PC: Peaceman and Rachford's iteration, once for each of a geometric sequence of shifts p.

    Each iteration solves with the factors (p + m/2) H − σ d δ², and weighs the result by 2p. A
    single set is the ADI scheme's own. They all commute, so the cycle is symmetric if the matrix is.
    """

    def __init__(self, grid: Grid, make_factors: MakeFactors, row_weights: np.ndarray) -> None:
        self._grid, self._make_factors, self._row_weights = grid, make_factors, row_weights
        self._sets: list[_Set] = []
        self._block = grid.zeros()
        self._image = grid.keep_petsc(grid.dmda.createGlobalVec())

    def prepare(self, matrix: PETSc.Mat, mass: float, weight: float, ratio: float, count: int) -> None:
        self._matrix = matrix
        while len(self._sets) < count:
            solver = self._make_factors(shift := np.zeros(2))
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
        rates: Sequence[float],
        ksp: PETSc.KSP,
        row_weights: np.ndarray,
        make_factors: MakeFactors,
        ratio_per_set: float,
        levels: Callable[[], list[PETSc.Mat]] | None,
    ) -> None:
        """`levels` gives geometric multigrid's interpolations. Without it, multigrid is algebraic."""
        self._grid, self._ksp, self._ratio_per_set, self._levels = grid, ksp, ratio_per_set, levels
        self._cycle = AdiCycle(grid, make_factors, row_weights)
        self._requested = PETSc.Options().getString("pc_type", "")
        self._kind = ""
        self._coarse: list[PETSc.Mat] = []
        self._rates = rates

    def prepare(self, matrix: PETSc.Mat, mass: float, weight: float) -> None:
        # The factors miss only products of two axes' terms, so they are exact however stiff a single axis is.
        ratio = 1 + 2 * weight * sorted([0, *self._rates])[-2] / max(mass, 0.1)
        sets = max(1, math.ceil(math.log(ratio, self._ratio_per_set)))
        most = _MOST_SETS[len(self._grid.axes) - 1] if self._levels else 1
        kind = self._requested or ("python" if sets <= most else "mg")
        kind = "gamg" if kind == "mg" and not self._levels else kind
        pc, is_new = self._ksp.pc, kind != self._kind
        if is_new:
            pc.setType(kind)
            self._kind = kind
        if kind == "python":
            pc.setPythonContext(self._cycle)
            self._cycle.prepare(matrix, mass, weight, ratio, min(sets, most))
        elif kind == "mg":
            self._prepare_multigrid(pc, matrix, is_new)
        elif kind == "gamg" and not self._requested:
            _prepare_algebraic_multigrid(pc)

    @functools.cached_property
    def _interpolations(self) -> list[PETSc.Mat]:
        return self._levels() if self._levels else []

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


def _prepare_algebraic_multigrid(pc: PETSc.PC) -> None:
    """Chebyshev's smoother, the default, can fail where there is a flow."""
    pc.setFromOptions()
    pc.setUp()
    for level in range(1, pc.getMGLevels()):
        smoother = pc.getMGSmoother(level)
        smoother.setType("richardson")
        smoother.pc.setType("sor")
