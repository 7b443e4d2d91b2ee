"""The equations linearised about a state: L w = d H⁻¹Λ w − a w + J w, with J the reactions' exact Jacobian.

L is itself a case, with reactions J w and silent walls, so the compiled kernels apply it and no matrix is stored.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..domain.problem import Problem
from ..errors import RunError
from ..model.case import Case, Species
from ..model.expressions.calculus import differentiate
from ..model.expressions.tree import ONE, ZERO, Expression, apply, symbol
from ..parallel.reductions import maximum
from ..parallel.runtime import PETSc
from ..parallel.together import apply_options
from ..running.solver import Solver
from ..stepping.system import System

# From one vector's local values to another's.
Map = Callable[[np.ndarray], np.ndarray]


def varies_in_time(solver: Solver) -> str | None:
    """The key of a reaction or a wall that depends on t, if there is one."""
    for species in solver.case.species:
        for key, expressions in (
            ("reaction", [species.reaction]),
            ("boundary", species.wall_data),
            ("velocity", species.velocity),
        ):
            if any(map(solver.problem.varies_in_time, expressions)):
                return f"species.{species.name}.{key}"
    return None


class Shell:
    """A function of local values, as the context of a PETSc Mat or PC."""

    def __init__(self, function: Map) -> None:
        self._function = function

    def mult(self, _: object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[...] = self._function(given.array_r)

    apply = mult


class Jacobian:
    """∂r/∂w on the block for the given species' reactions, and what its size says of L's eigenvalues."""

    def __init__(self, solver: Solver, reactions: Mapping[str, Expression]) -> None:
        self.solver, self.names = solver, list(reactions)
        self.species = [one for one in solver.case.species if one.name in reactions]
        trees = {
            (row, column): differentiate(reaction, {name: ONE})
            for row, reaction in enumerate(reactions.values())
            for column, name in enumerate(self.names)
        }
        self._trees = {place: solver.system.kinetics.as_seen(tree) for place, tree in trees.items() if tree is not ZERO}
        self.entries = {place: solver.grid.zeros() for place in self._trees}

    def evaluate(self, state: np.ndarray) -> bool:
        """At a state of all the case's species, ghosts included. Says whether every entry is finite."""
        solver, count = self.solver, len(self.names)
        fields = dict(zip(solver.case.species_names, state, strict=True))
        extremes = np.zeros((2, count, count))
        for place, tree in self._trees.items():
            entry = solver.problem.fill(self.entries[place], tree, solver.t, fields)
            entry = solver.problem.on_land(entry)
            extremes[:, place[0], place[1]] = entry.max(initial=-np.inf), -entry.min(initial=np.inf)
        highest, minus_lowest = extremes = maximum(solver.comm, extremes)
        if not np.isfinite(extremes).all():
            return False

        decay, is_coupling = np.diag([one.decay for one in self.species]), ~np.eye(count, dtype=bool)
        self.sizes = extremes.max(axis=0)
        self.own_rates = np.diag(decay - (highest - minus_lowest) / 2)
        # No species holds another back. Then solutions keep their order, and L's leading eigenvalue is real.
        self.cooperative = bool((minus_lowest <= 1e-6 * self.sizes)[is_coupling].all())
        # Diffusion only damps, so no eigenvalue of L lies to the right of this.
        self.bound = float(np.linalg.eigvals(np.where(is_coupling, self.sizes, highest - decay)).real.max())
        self.fastest = float(abs(np.linalg.eigvals(self.sizes + abs(decay))).max())
        movers = [movement for movement in solver.system.movers.values() if movement.species.name in self.names]
        across = [
            rate / 6 / cells**2 for one in movers for rate, cells in zip(one.rates, solver.case.cells, strict=True)
        ]
        mixing = max(across, default=0)
        self.typical_rate = self.fastest or mixing or 1 / solver.case.time.end
        return True


class Linearisation:
    """Works on vectors that hold each species' own nodes in turn, divided by `scales`, with zero on value walls."""

    def __init__(self, jacobian: Jacobian, scales: Sequence[float] | np.ndarray) -> None:
        self.jacobian, solver = jacobian, jacobian.solver
        self.grid = grid = solver.grid
        self.scales = np.reshape(scales, (-1, 1, 1, 1))
        maps = {f"J{place}": entry for place, entry in jacobian.entries.items()}
        self._system = System(
            Problem(
                _linear_case(jacobian),
                grid,
                solver.site.land,
                {**solver.problem.maps, **maps},
                {},
                {},
                solver.problem.drift,
            ),
            solver.system.lines,
        )
        self._blocks = grid.zeros(len(jacobian.names))
        self._inverses = [_SpeciesInverse(solver, species) for species in jacobian.species]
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
        return (blocks[:, *self.grid.owned] * self._packing).ravel()

    def unpack(self, values: np.ndarray) -> np.ndarray:
        """Blocks without their ghosts, good until the next call."""
        np.multiply(values.reshape(self._shape), self._unpacking, out=self._blocks[:, *self.grid.owned])
        return self._blocks

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.pack(self._system.rates(self.unpack(values), 0.0))

    def matrix(self, function: Map) -> PETSc.Mat:
        size = self._free.size, None
        matrix = PETSc.Mat().createPython((size, size), Shell(function), comm=self.grid.comm)
        matrix.setUp()
        return self.grid.keep_petsc(matrix)

    def configure(self, ksp: PETSc.KSP) -> None:
        """For solves with `shifted`, which is shift − L."""
        ksp.setType("gmres")
        ksp.setGMRESRestart(100)
        ksp.setTolerances(max_it=2000)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(self._precondition))

    def set_shift(self, shift: float) -> None:
        self.shift, jacobian = shift, self.jacobian
        for number, inverse in enumerate(self._inverses):
            rate = shift + jacobian.own_rates[number]
            if not jacobian.species[number].moves and (number, number) in jacobian.entries:
                rate = (
                    shift + jacobian.species[number].decay - jacobian.entries[number, number][self.grid.owned].ravel()
                )
            inverse.prepare(np.maximum(rate, 1e-3 * jacobian.typical_rate))

    def _precondition(self, values: np.ndarray) -> np.ndarray:
        """Gauss-Seidel over the species."""
        parts = values.reshape(self._shape).copy()
        for row, inverse in enumerate(self._inverses):
            for column in range(row):
                if (entry := self.jacobian.entries.get((row, column))) is not None:
                    parts[row] += entry[self.grid.owned] * parts[column] * self._packing[row] * self.scales[column]
            parts[row] = inverse(parts[row].ravel()).reshape(self._shape[1:])
        return parts.ravel()

    def solve(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """(shift − L)⁻¹ values."""
        self._right.array_w[...] = values * self._free.ravel()
        self._ksp.setTolerances(rtol=tolerance)
        self._ksp.solve(self._right, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise RunError(f"a solve with the linearised equations did not converge (PETSc's reason {reason})")
        return self._solution.array_r.copy()


def _linear_case(jacobian: Jacobian) -> Case:
    def linear(row: int, species: Species) -> Species:
        terms = [apply("*", symbol(f"J{p}"), symbol(jacobian.names[p[1]])) for p in jacobian.entries if p[0] == row]
        walls = tuple(pair and (replace(pair[0], data=ZERO), replace(pair[1], data=ZERO)) for pair in species.walls)
        reaction = functools.reduce(functools.partial(apply, "+"), terms) if terms else ZERO
        return replace(
            species,
            reaction=reaction,
            initial=ZERO,
            walls=walls,
            shore=species.shore and replace(species.shore, data=ZERO),
        )

    return replace(jacobian.solver.case, species=tuple(linear(*pair) for pair in enumerate(jacobian.species)))


class _SpeciesInverse:
    """Roughly (rate − d H⁻¹Λ)⁻¹ for one species alone, by CN-CFD's preconditioner."""

    def __init__(self, solver: Solver, species: Species) -> None:
        grid = solver.grid
        movement = solver.system.movers.get(solver.case.species_names.index(species.name))
        self.fixed = ~np.broadcast_to(solver.site.land.own_area > 0, grid.shape)[grid.owned].ravel()
        self._diffuses = movement is not None
        if movement:
            self._assembler = assembler = movement.assembler()
            self.fixed = assembler.fixed_rows
            self._compact, self._matrix = assembler.allocate(), assembler.allocate()
            assembler.fill(self._compact, assembler.entries(1.0, 0.0))
            self._given, self._image = map(grid.keep_petsc, self._matrix.createVecs())
            self._ksp = grid.keep_petsc(PETSc.KSP().create(grid.comm))
            self._ksp.setOperators(self._matrix)
            self._ksp.setType("preonly")
            # The coupling between species limits GMRES, so a closer inverse would only cost more.
            self._preconditioner = solver.system.stages.preconditioner(movement, self._ksp, assembler.row_weights, 20)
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
