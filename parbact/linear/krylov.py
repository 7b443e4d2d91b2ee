"""CN-CFD's implicit operator, m H − σ d Λ, solved by a PETSc KSP.

Its preconditioner is made of ADI factors while dτ/h² is moderate, and is multigrid beyond.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..case.species import Species
from ..codegen.compiler import Call, Program
from ..errors import RunError
from ..expressions import ZERO
from ..parallel.grid import Grid, Span
from ..parallel.runtime import MPI, PETSc
from ..parallel.together import apply_options
from ..space import Factoring, Movement
from ..space.matrices import assembler_for

_COARSEST_UNKNOWNS = 300
# The most sets, for one, two and three axes. The cycle of several sets converges only in two.
_MOST_SETS = (1, 4, 1)

_RELATIVE_TOLERANCE = 1e-11
# An increment need not be known better than the rounding of what it is added to.
_ROUNDING = 2e-16
_REMEMBERED = 4  # solutions, for the initial guess
_NEGLIGIBLE_PART = 1e-14  # a difference this small is noise, and its image is another noise's


@dataclass(frozen=True)
class _Line:
    """One axis on one level. Positions are node numbers of the finest grid."""

    points: np.ndarray  # the cells' edges; round a period the last is the first again
    unknowns: np.ndarray  # those of the points that have a row in the matrix
    bounds: np.ndarray  # where each rank's block starts, and the last one ends
    block: int
    period: int | None
    value_walls: list[int]
    stiffness: float

    @classmethod
    def finest(cls, span: Span, species: Species) -> _Line:
        bounds = np.array([0, *span.comm.allgather(span.stop)])
        if span.axis is None:
            return cls(np.arange(1), np.arange(1), bounds, 0, None, [], 0.0)
        axis = span.axis
        walls = species.walls[span.number] or ()
        fixed = [side * axis.cells for side, wall in enumerate(walls) if wall.kind == "value"]
        stiffness = species.constant_diffusion[span.number] / axis.spacing**2
        period = axis.cells if axis.periodic else None
        return cls(np.arange(axis.cells + 1), np.arange(axis.nodes), bounds, span.comm.rank, period, fixed, stiffness)

    def coarser(self) -> _Line:
        """Cells merge in pairs. Of an odd number the widest is left out, which keeps the widths alike."""
        widths = np.diff(self.points)
        keep = np.arange(len(self.points)) % 2 == 0
        if len(widths) % 2:
            single = 2 * int(np.argmax(widths[::2]))
            keep[single + 1 :] ^= True
        return replace(self, points=self.points[keep], stiffness=self.stiffness / 4).without_walls()

    def without_walls(self) -> _Line:
        return replace(self, unknowns=np.setdiff1d(self.points, [*self.value_walls, self.period or -1]))

    def weights_from(self, coarse: _Line) -> tuple[np.ndarray, np.ndarray]:
        """For each own unknown, the two coarse unknowns around it (−1 for none) and their weights."""
        first, last = np.searchsorted(self.unknowns, self.bounds[self.block : self.block + 2])
        place = np.interp(self.unknowns[first:last], coarse.points, np.arange(len(coarse.points)))
        below = place.astype(int)
        weights = np.stack([1 - (place - below), place - below], axis=1)
        points = coarse.points.take(below[:, None] + (0, 1), mode="clip")
        points = points % self.period if self.period else points
        exists = np.isin(points, coarse.unknowns) & (weights > 0)
        return np.where(exists, np.searchsorted(coarse.unknowns, points), -1), weights


def _interpolations(grid: Grid, species: Species) -> list[PETSc.Mat]:
    """Geometric multigrid's interpolations from each level to the next finer one, the finest first.

    They serve a grid of any size, whereas PETSc's own coarsening of a DMDA needs cells that halve evenly. A coarse grid
    is a subset of each axis's nodes, and a coarse node belongs to the rank that owns it on the fine grid. Interpolation
    is linear along each axis, and the coarse operators are Galerkin products.
    """
    lines = [_Line.finest(span, species) for span in grid.spans]
    matrices: list[PETSc.Mat] = []
    while math.prod(len(line.unknowns) for line in lines) > _COARSEST_UNKNOWNS:
        # Point smoothers only smooth along the strongly coupled axes, so only those are coarsened.
        candidates = [line.stiffness if len(line.points) > 3 else 0.0 for line in lines]
        if not max(candidates):
            break
        coarse = [
            line.coarser() if 2 * stiffness > max(candidates) else line.without_walls()
            for line, stiffness in zip(lines, candidates, strict=True)
        ]
        matrices.append(grid.keep_petsc(_interpolation(grid, lines, coarse)))
        lines = coarse
    return matrices


def _interpolation(grid: Grid, fine: Sequence[_Line], coarse: Sequence[_Line]) -> PETSc.Mat:
    starts = [np.searchsorted(line.unknowns, line.bounds) for line in coarse]
    counts = [np.diff(start) for start in starts]
    sizes = np.einsum("k,j,i->kji", *counts).ravel()

    # PETSc numbers the ranks' blocks one after another, and within a block x runs fastest.
    weights = np.array(1.0)
    exists = np.array(True)
    rank = np.array(0)
    within = np.array(0)
    for dimension in range(3):
        others = [other for other in range(6) if other % 3 != dimension]
        index, weight = (np.expand_dims(table, others) for table in fine[dimension].weights_from(coarse[dimension]))
        block = np.searchsorted(starts[dimension], np.maximum(index, 0), side="right") - 1
        weights = weights * weight
        exists = exists & (index >= 0)
        rank = rank * len(counts[dimension]) + block
        within = within * counts[dimension][block] + index - starts[dimension][block]
    columns = ((np.cumsum(sizes) - sizes)[rank] + within)[exists].astype(PETSc.IntType)
    row_starts = np.r_[0, np.cumsum(exists.sum(axis=(3, 4, 5)))].astype(PETSc.IntType)
    shape = (len(row_starts) - 1, None), (sizes[grid.comm.rank], None)

    matrix = PETSc.Mat().createAIJ(shape, nnz=(2 ** len(grid.axes),) * 2, comm=grid.comm)
    matrix.setValuesCSR(row_starts, columns, weights[exists])
    matrix.assemble()
    return matrix


class AdiFactors(Protocol):
    """The product of one tridiagonal factor for each axis, which stands in for the matrix."""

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
        self._grid = grid
        self._make_factors = make_factors
        self._row_weights = row_weights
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
        owned = self._block[self._grid.owned]
        remaining = residual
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
        movement: Movement,
        ksp: PETSc.KSP,
        row_weights: np.ndarray,
        make_factors: MakeFactors,
        ratio_per_set: float = 5,
    ) -> None:
        """One set of ADI factors is taken to deal with eigenvalues that differ by `ratio_per_set`."""
        self._grid = grid
        self._species = movement.species
        self._rates = movement.rates
        self._ksp = ksp
        # The flux form's factors do not commute, so there is no cycle of them, and coasts need algebraic multigrid.
        self._is_compact = movement.has_mass
        self._ratio_per_set = ratio_per_set if self._is_compact else 10 * ratio_per_set
        self._cycle = AdiCycle(grid, make_factors, row_weights)
        self._requested = PETSc.Options().getString("pc_type", "")
        self._kind = ""
        self._coarse: list[PETSc.Mat] = []

    def prepare(self, matrix: PETSc.Mat, mass: float, weight: float) -> None:
        # The factors miss only products of two axes' terms, so they are exact however stiff a single axis is.
        ratio = 1 + 2 * weight * sorted([0, *self._rates])[-2] / max(mass, 0.1)
        sets = max(1, math.ceil(math.log(ratio, self._ratio_per_set)))
        most = _MOST_SETS[len(self._grid.axes) - 1] if self._is_compact else 1
        kind = self._requested or ("python" if sets <= most else "mg")
        if kind == "mg" and not self._is_compact:
            kind = "gamg"
        pc = self._ksp.pc
        is_new = kind != self._kind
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
        return _interpolations(self._grid, self._species)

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


class InitialGuess:
    """A starting guess for a linear solve, from the solutions of the last few steps.

    It is their combination with the least residual, and so is never worse than starting from zero.
    """

    def __init__(self, grid: Grid, matrix: PETSc.Mat) -> None:
        self._comm = grid.comm
        self._matrix = matrix
        self._image = grid.keep_petsc(matrix.createVecLeft())
        self._solutions, self._images = np.zeros((2, _REMEMBERED, self._image.getLocalSize()))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def make(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        known = min(self._count, _REMEMBERED)
        images = self._images[:known]
        products = np.vstack([images @ images.T, images @ right.array_r])
        self._comm.Allreduce(MPI.IN_PLACE, products)
        sizes = np.sqrt(products.diagonal()) + 1e-150
        sizes[sizes < _NEGLIGIBLE_PART * sizes.max(initial=0)] = np.inf
        weights = np.linalg.lstsq(products[:-1] / np.outer(sizes, sizes), products[-1] / sizes, rcond=1e-13)[0] / sizes
        solution.array_w[...] = weights @ self._solutions[:known]

    def remember(self, solution: PETSc.Vec) -> None:
        """Keeps backward differences: the solutions themselves are too nearly parallel for the normal equations."""
        self._matrix.mult(solution, self._image)
        for history, newest in ((self._solutions, solution.array_r), (self._images, self._image.array_r)):
            for order in range(min(self._count + 1, _REMEMBERED)):
                history[order], newest = newest, newest - history[order]
        self._count += 1


class KrylovSolver:
    """A KSP solves one species' assembled matrix. `shift` holds m and σ."""

    def __init__(self, grid: Grid, movement: Movement, shift: np.ndarray, make_factors: MakeFactors) -> None:
        self._grid = grid
        self._species = movement.species
        self._shift = shift
        self.iterations = 0
        walls = movement.species.all_walls

        self._assembler = assembler = assembler_for(grid, movement)
        self._matrix = assembler.allocate()
        has_wall_values = any(wall.kind == "value" and wall.data is not ZERO for wall in walls)
        self._wall_columns = assembler.allocate(on_walls=True) if has_wall_values else None
        self._right, self._solution = (grid.keep_petsc(grid.dmda.createGlobalVec()) for _ in range(2))
        self._guess = InitialGuess(grid, self._matrix)

        self._ksp = grid.keep_petsc(PETSc.KSP().create(grid.comm))
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("cg" if assembler.is_symmetric else "gmres")
        self._ksp.setTolerances(rtol=_RELATIVE_TOLERANCE, max_it=1000)
        self._preconditioner = Preconditioner(grid, movement, self._ksp, assembler.row_weights, make_factors)
        self._own_floor = not PETSc.Options().hasName("ksp_atol")
        self._configured = False
        # The real KSP takes its options once it has a preconditioner. A bad one must show before any stepping.
        apply_options(grid.keep_petsc(PETSc.KSP().create(grid.comm)))

    @property
    def factoring(self) -> Factoring:
        return Factoring(1.0, self._shift[1], is_factored=False)

    def factorise(self) -> list[Call]:
        return [self._assemble]

    def _assemble(self) -> None:
        mass, weight = self._shift
        entries = self._assembler.entries(mass, -weight)
        self._assembler.fill(self._matrix, entries, diagonal_on_walls=1.0)
        if self._wall_columns is not None:
            self._assembler.fill(self._wall_columns, entries, on_walls=True)
        self._preconditioner.prepare(self._matrix, mass, weight)
        self._guess.forget()
        if not self._configured:
            apply_options(self._ksp)
            self._ksp.setInitialGuessNonzero(self._ksp.getType() != "preonly")
            self._configured = True

    def between_passes(self, block: np.ndarray, old: np.ndarray) -> list[Call]:
        return [functools.partial(self._solve_block, block, old)]

    def _solve_block(self, block: np.ndarray, old: np.ndarray) -> None:
        """Turn the right side in `block` into the solution."""
        values = block[self._grid.owned]
        fixed = self._assembler.fixed_rows
        right = self._right
        solution = self._solution
        np.multiply(values, self._assembler.row_weights, out=right.array_w.reshape(values.shape))
        on_walls = right.array_r[fixed]
        if self._wall_columns is not None:
            self._wall_columns.mult(right, solution)
            right.axpy(-1.0, solution)
        right.array_w[fixed] = 0

        size = right.norm(PETSc.NormType.NORM_1)
        if not math.isfinite(size):
            return  # the caller finds it, and can say where
        if size < 1e-300:
            solution.zeroEntries()
        else:
            # The squares in a 2-norm underflow long before a dying outbreak does.
            unit = 1.0 if 1e-100 < size < 1e100 else size
            self._solve(unit, old[self._grid.owned])
        solution.array_w[fixed] = on_walls
        values[...] = solution.array_r.reshape(values.shape)

    def _solve(self, unit: float, old: np.ndarray) -> None:
        ksp = self._ksp
        right = self._right
        solution = self._solution
        if self._own_floor:
            solution.array_w.reshape(old.shape)[...] = old
            solution.scale(1 / unit)
            ksp.setTolerances(atol=min(_ROUNDING * solution.norm(), 1e150))
        right.scale(1 / unit)
        self._guess.make(right, solution)
        ksp.solve(right, solution)
        reason = ksp.getConvergedReason()
        iterations = ksp.getIterationNumber()
        if reason < 0:
            names = [name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason]
            raise RunError(
                f"the linear solve for {self._species.name} did not converge: {(names or [reason])[0]} after"
                f" {iterations} iterations of {ksp.getType()} with the {ksp.pc.getType()} preconditioner"
            )
        self.iterations = max(self.iterations, iterations)
        self._guess.remember(solution)
        solution.scale(unit)
