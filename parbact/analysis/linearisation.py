"""The equations linearised about a state: L w = d H⁻¹Λ w − a w + J w, with J the reactions' exact Jacobian.

L is itself a case, with reactions J w and silent walls, so the compiled kernels apply it and no matrix is stored.
Its leading eigenvalues come from SLEPc's Krylov-Schur method.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..case.case import Case
from ..case.species import Species
from ..domain.problem import Problem
from ..errors import InputError, ParbactError, RunError
from ..expressions import ONE, ZERO, symbol, total
from ..expressions.operations import differentiate
from ..linear.krylov import Preconditioner
from ..parallel.grid import along, neighbours
from ..parallel.reductions import maximum
from ..parallel.runtime import PETSc, SLEPc
from ..parallel.together import apply_options
from ..solver.solver import Solver
from ..space.flux import FluxMovement
from ..space.matrices import assembler_for
from ..stepping.system import System
from .jacobian import Jacobian

# From one vector's local values to another's.
Map = Callable[[np.ndarray], np.ndarray]
# An entry of L by which movement answers to a species: row, column, dimension, step to a neighbour, response and slope.
_Response = tuple[int, int, int, int, np.ndarray, np.ndarray]


def varies_in_time(solver: Solver) -> str | None:
    """Give the key of a species' first expression that depends on t, if one does."""
    for species in solver.case.species:
        for key, expressions in species.expressions.items():
            if key not in ("initial", "history") and any(map(solver.problem.varies_in_time, expressions)):
                return f"species.{species.name}.{key}"
    return None


class Shell:
    """A shell makes a function of local values the context of a PETSc Mat or PC."""

    def __init__(self, function: Map) -> None:
        self._function = function

    def mult(self, _: object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[...] = self._function(given.array_r)

    apply = mult


class Linearisation:
    """L's vectors hold each species' own nodes in turn, divided by `scales`, and 0 on value walls."""

    def __init__(self, jacobian: Jacobian, scales: Sequence[float] | np.ndarray, is_adjoint: bool = False) -> None:
        """The adjoint is for the product that weighs each node by its area."""
        self.jacobian = jacobian
        solver = jacobian.solver
        self.grid = grid = solver.grid
        self.scales = np.reshape(scales, (-1, 1, 1, 1))
        given = solver.problem
        maps = {**given.maps, **jacobian.maps}
        case = _linear_case(jacobian, is_adjoint)
        problem = Problem(case, grid, solver.site.land, maps, {}, {}, given.drift, given.regional)
        problem.is_frozen = True
        problem.is_adjoint = is_adjoint
        self._system = System(problem, solver.system.lines)
        self._state: dict[str, np.ndarray] = {}
        self._entries = {place[::-1] if is_adjoint else place: entry for place, entry in jacobian.entries.items()}
        self._responses: list[_Response] = []
        self._blocks = grid.zeros(len(jacobian.names))
        self._inverses = [_SpeciesInverse(self._system, number) for number in range(len(jacobian.names))]
        self._shape = self._blocks[:, *grid.owned].shape
        self._free = ~np.reshape([inverse.fixed for inverse in self._inverses], self._shape)
        self._packing = self._free / self.scales
        self._unpacking = self._free * self.scales

        self.shift = 0.0
        self.shifted = self.matrix(lambda values: self.shift * values - self.apply(values))
        self._right, self._solution = map(grid.keep_petsc, self.shifted.createVecs())
        self._ksp = grid.keep_petsc(PETSc.KSP().create(grid.comm))
        self._ksp.setOperators(self.shifted)
        self.configure(self._ksp)
        apply_options(self._ksp)

    def pack(self, blocks: np.ndarray) -> np.ndarray:
        """Turn blocks into a vector."""
        return (blocks[:, *self.grid.owned] * self._packing).ravel()

    def unpack(self, values: np.ndarray) -> np.ndarray:
        """Turn a vector into blocks without their ghosts, which are good until the next call."""
        np.multiply(values.reshape(self._shape), self._unpacking, out=self._blocks[:, *self.grid.owned])
        return self._blocks

    def apply(self, values: np.ndarray) -> np.ndarray:
        self._follow_state()
        blocks = self.unpack(values)
        rates = self._system.rates(blocks, 0.0)
        if self._responses:
            for block in blocks:
                self.grid.fill_ghosts(block)
        for row, column, dimension, step, response, slope in self._responses:
            change = neighbours((slope * blocks[column])[self.grid.ghosted], dimension, step)
            rates[row][self.grid.ghosted] += response[self.grid.ghosted] * change
        return self.pack(rates)

    def _follow_state(self) -> None:
        """Freeze each movement at the Jacobian's state, and find how it answers to a change in that."""
        state = self.jacobian.state
        if state is self._state or not state:
            return
        self._state = state
        self._responses = []
        for row, movement in self._system.movers.items():
            movement.begin(state)
            if self.jacobian.piles_up and isinstance(movement, FluxMovement):
                self._responses += self._responses_of(row, movement)

    def _responses_of(self, row: int, movement: FluxMovement) -> Iterator[_Response]:
        names = self.jacobian.names
        problem = self.jacobian.solver.problem
        density = self.grid.zeros()
        density[...] = self._state[names[row]]
        for expression, dimension, step, response in movement.responses(density):
            for column, name in enumerate(names):
                if name in expression.symbols:
                    slope = problem.fill(self.grid.zeros(), differentiate(expression, {name: ONE}), 0.0, self._state)
                    yield row, column, dimension, step, response, np.nan_to_num(slope, posinf=0, neginf=0)

    @property
    def bound(self) -> float:
        """Bound the eigenvalues' real parts from above. Where movement piles up, it is only a generous guess."""
        self._follow_state()
        if not self._responses:
            return self.jacobian.bound
        pulls = [
            abs(response).max() * abs(slope).max() * self.scales.item(column) / self.scales.item(row)
            for row, column, _, _, response, slope in self._responses
        ]
        rates = [mover.fastest.max() for mover in self._system.movers.values()]
        damping = min(filter(None, rates), default=np.inf)
        return self.jacobian.bound + 4 * maximum(self.grid.comm, [sum(pulls)])[0] / damping * self.jacobian.typical_rate

    def matrix(self, function: Map) -> PETSc.Mat:
        """Make a PETSc matrix that applies a function to L's vectors."""
        size = self._free.size, None
        matrix = PETSc.Mat().createPython((size, size), Shell(function), comm=self.grid.comm)
        matrix.setUp()
        return self.grid.keep_petsc(matrix)

    def configure(self, ksp: PETSc.KSP) -> None:
        """Set up a Krylov method for solves with `shifted`, which is shift − L."""
        ksp.setType("gmres")
        ksp.setGMRESRestart(100)
        ksp.setTolerances(max_it=2000)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(self._precondition))

    def set_shift(self, shift: float) -> None:
        """Prepare to solve with shift − L."""
        self.shift = shift
        jacobian = self.jacobian
        self._follow_state()
        for number, inverse in enumerate(self._inverses):
            rate = shift + jacobian.own_rates[number]
            if not jacobian.species[number].moves and (number, number) in jacobian.entries:
                diagonal = jacobian.entries[number, number][self.grid.owned].ravel()
                rate = shift + jacobian.species[number].decay - diagonal
            inverse.prepare(np.maximum(rate, 1e-3 * jacobian.typical_rate))

    def _precondition(self, values: np.ndarray) -> np.ndarray:
        """Make one Gauss-Seidel sweep over the species."""
        parts = values.reshape(self._shape).copy()
        for row, inverse in enumerate(self._inverses):
            for column in range(row):
                if (entry := self._entries.get((row, column))) is not None:
                    parts[row] += entry[self.grid.owned] * parts[column] * self._packing[row] * self.scales[column]
            parts[row] = inverse(parts[row].ravel()).reshape(self._shape[1:])
        return parts.ravel()

    def solve(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """Give (shift − L)⁻¹ values."""
        self._right.array_w[...] = values * self._free.ravel()
        self._ksp.setTolerances(rtol=tolerance)
        self._ksp.solve(self._right, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise RunError(f"a solve with the linearised equations did not converge (PETSc's reason {reason})")
        return self._solution.array_r.copy()


def _linear_case(jacobian: Jacobian, is_adjoint: bool) -> Case:
    reactions = dict.fromkeys(jacobian.names, ZERO)
    for name, parts in zip(jacobian.names, jacobian.parts, strict=True):
        if not is_adjoint:
            reactions[name] = total(part.applied(jacobian.as_map, symbol) for part in parts)
            continue
        for outer in parts:
            for part, weight in outer.transposed(symbol(name), jacobian.as_map):
                if part.species:
                    reactions[part.species] += jacobian.as_map(part.coefficient) * weight

    def linear(species: Species) -> Species:
        walls = tuple(pair and (replace(pair[0], data=ZERO), replace(pair[1], data=ZERO)) for pair in species.walls)
        shore = species.shore and replace(species.shore, data=ZERO)
        return replace(species, reaction=reactions[species.name], initial=ZERO, walls=walls, shore=shore)

    return replace(jacobian.solver.case, species=tuple(map(linear, jacobian.species)), delays={}, events=())


class _SpeciesInverse:
    """CN-CFD's preconditioner roughly applies (rate − d H⁻¹Λ)⁻¹ for one species alone."""

    def __init__(self, system: System, number: int) -> None:
        grid = system.grid
        movement = system.movers.get(number)
        self.fixed = ~np.broadcast_to(system.problem.land.own_area > 0, grid.shape)[grid.owned].ravel()
        self._diffuses = movement is not None
        if movement:
            self._assembler = assembler = assembler_for(grid, movement)
            self.fixed = assembler.fixed_rows
            self._compact = assembler.allocate()
            self._matrix = assembler.allocate()
            assembler.fill(self._compact, assembler.entries(1.0, 0.0))
            self._given, self._image = map(grid.keep_petsc, self._matrix.createVecs())
            self._ksp = grid.keep_petsc(PETSc.KSP().create(grid.comm))
            self._ksp.setOperators(self._matrix)
            self._ksp.setType("preonly")
            # The coupling between species limits GMRES, so a closer inverse would only cost more.
            adi = system.stages.adi(movement)
            self._preconditioner = Preconditioner(grid, movement, self._ksp, assembler.row_weights, adi, 20)
        self._rate = np.array(np.inf)

    def prepare(self, rate: np.ndarray) -> None:
        if self._diffuses:
            if 0.5 < rate / self._rate < 2:
                return
            self._assembler.fill(self._matrix, self._assembler.entries(1.0, -1 / float(rate)), diagonal_on_walls=1.0)
            self._preconditioner.prepare(self._matrix, 1.0, 1 / float(rate))
        self._rate = rate

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not self._diffuses:
            return values / self._rate
        self._given.array_w[...] = values
        self._compact.mult(self._given, self._image)
        self._ksp.solve(self._image, self._given)
        return self._given.array_r / self._rate


def dominant(
    linear: Linearisation, operator: Map, tolerance: float, rightmost: bool = False
) -> tuple[complex, np.ndarray]:
    """Find an operator's eigenvalue of the largest magnitude, or else of the largest real part, and its vector."""
    if SLEPc is None:
        raise InputError("eigenvalues need slepc4py, built for the same PETSc: see docs/install.md")
    failures: list[ParbactError] = []

    def guarded(values: np.ndarray) -> np.ndarray:
        # An exception that passed through SLEPc would be printed by every rank.
        try:
            return 0 * values if failures else operator(values)
        except ParbactError as error:
            failures.append(error)
            return 0 * values

    grid = linear.grid
    matrix = linear.matrix(guarded)
    real, imaginary = map(grid.keep_petsc, matrix.createVecs())
    real.array_w[...] = _start(linear)
    solver = SLEPc.EPS().create(grid.comm)
    try:
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL if rightmost else SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(1, min(8 if tolerance > 1e-4 else 24, matrix.getSize()[0]))
        solver.setTolerances(tolerance, 500)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS if rightmost else SLEPc.EPS.Conv.REL)
        solver.setInitialSpace(real)
        apply_options(solver)
        solver.solve()
        if failures or not solver.getConverged():
            raise failures[0] if failures else RunError("the eigenvalue solver did not converge; try -eps_ncv 100")
        value = solver.getEigenpair(0, real, imaginary)
    finally:
        solver.destroy()
    return value, real.array_r + 1j * imaginary.array_r


def _start(linear: Linearisation) -> np.ndarray:
    """The first vector is positive, like an outbreak's mode, has no symmetry, and is the same on any ranks."""
    grid = linear.grid
    phase = sum(
        along(n, (n + 1.3) * np.sqrt(span.indices % grid.global_shape[n] + 1.0) ** 3)
        for n, span in enumerate(grid.spans)
    )
    blocks = linear.unpack(np.ones(linear.shifted.getLocalSize()[0]))
    for number, block in enumerate(blocks):
        block[grid.ghosted] *= 1 + 0.5 * np.sin(phase + number)
    return linear.pack(blocks)


def leading_mode(linear: Linearisation, tolerance: float) -> tuple[float, np.ndarray]:
    """Find the largest real part of an eigenvalue of L, and its vector."""
    jacobian = linear.jacobian
    inner = max(tolerance / 30, 1e-12)
    # Seen from a shift to the right of all eigenvalues, the nearest is the leading real one.
    shift = linear.bound + 0.1 * jacobian.typical_rate
    linear.set_shift(shift)
    value, vector = dominant(linear, lambda values: linear.solve(values, inner), tolerance)
    modes = [((shift - 1 / value).real, vector)]
    if not jacobian.cooperative:
        # A growing oscillation may lie further off. An L-stable step of second order amplifies it most.
        # The step is (1 + √2) R² − √2 R, with R = shift (shift − L)⁻¹.
        shift = 3.5 * jacobian.typical_rate
        linear.set_shift(shift)

        def step(values: np.ndarray) -> np.ndarray:
            once = shift * linear.solve(values, inner)
            return (1 + math.sqrt(2)) * shift * linear.solve(once, inner) - math.sqrt(2) * once

        value, vector = dominant(linear, step, tolerance)
        if value.imag:
            resolvent = (math.sqrt(2) + (2 + 4 * (1 + math.sqrt(2)) * value) ** 0.5) / (2 + 2 * math.sqrt(2))
            modes.append(((shift - shift / resolvent).real, vector))
    return max(modes, key=lambda mode: mode[0])


def growth_sign(linear: Linearisation) -> tuple[int, float]:
    """Tell whether small changes grow (1), shrink (−1) or neither (0). Their rate is only as exact as that needs."""
    jacobian = linear.jacobian
    # The start is close to the leading mode only if that is positive. Otherwise a loose search stops at another.
    if jacobian.cooperative:
        tolerances = [1e-2, 1e-4, 1e-8]
    elif jacobian.piles_up:
        tolerances = [1e-8]
    else:
        tolerances = [1e-4, 1e-8]
    for tolerance in tolerances:
        rate, _ = leading_mode(linear, tolerance)
        if abs(rate) > 10 * tolerance * (linear.shift - rate):
            return (1 if rate > 0 else -1), rate
    return 0, rate if abs(rate) > 1e-9 * jacobian.typical_rate else 0.0
