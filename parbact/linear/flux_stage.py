"""A stage of the flux form: its right side, what its walls add, and its ADI factors."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import step_loop
from ..codegen.nodes import Nodes, Passes
from ..domain.problem import Problem
from ..expressions.tree import ONE, ZERO, Expression, where
from ..parallel.grid import FAST, LANES, Grid
from ..parallel.runtime import LINES, STENCIL, logged
from ..space.flux import FluxMovement
from ..space.operators import Factoring
from ..space.walls import Face, Walls
from .columns import FluxFactors
from .krylov import KrylovSolver
from .lines import LineSolvers, LocalLines, Pencil
from .solve import Solve, exchange


class FluxAdi:
    """(m − σA₁)(I − σA₂/m)..., where `shift` holds m and σ."""

    iterations = 0

    def __init__(self, grid: Grid, movement: FluxMovement, solvers: LineSolvers, shift: np.ndarray) -> None:
        self._grid, self._movement, self._shift = grid, movement, shift
        self._to_pencils: list[Call] = []
        mass, weight = shift[:1], shift[1:]
        self._bands = movement.bands
        if movement.varies:  # the factors read their bands, which later stages change
            self._bands = {n: bands.zeros(grid.shape) for n, bands in movement.bands.items()}
            passes = Passes(grid.shape, movement.is_own)
            pairs = (pair for n, bands in movement.bands.items() for pair in zip(self._bands[n], bands, strict=True))
            self._to_pencils += passes.assign(
                (copy, passes.array(band)) for copy, band in pairs if copy is not None and band is not None
            )
        self._lines = {
            dimension: solvers.along(
                dimension, partial(self._factors, dimension, (mass, weight, mass) if n else (mass, weight))
            )
            for n, dimension in enumerate(sorted(movement.bands))
        }

    def _factors(self, dimension: int, shift: tuple[np.ndarray, ...], pencil: Pencil | None) -> FluxFactors:
        span, bands = self._grid.spans[dimension], self._bands[dimension]
        beyond = "each other" if span.axis and span.axis.periodic else "walls"
        if pencil is None:
            beyond = beyond if span.comm.size == 1 else "ghosts"
            return FluxFactors(bands, dimension, self._movement.is_own, span.owned, shift, beyond)
        whole = bands.zeros(pencil.shape)
        self._to_pencils += [
            pencil.plan(a, b).forward for a, b in zip(bands, whole, strict=True) if a is not None and b is not None
        ]
        return FluxFactors(
            whole, dimension, np.ones(pencil.shape, bool), slice(0, pencil.shape[dimension]), shift, beyond
        )

    @property
    def factoring(self) -> Factoring:
        return Factoring(*self._shift)

    def factorise(self) -> list[Call]:
        return [*self._to_pencils, *(call for lines in self._lines.values() for call in lines.factorise())]

    def solve(self, block: np.ndarray) -> list[Call]:
        return [call for lines in self._lines.values() for call in lines.solve(block)]

    def solve_onto(self, solve: Solve, before: Mapping[int, list[Call]], add: list[Call]) -> list[Call]:
        """`before` has calls to make before some dimensions' factors. Whole rows `add` keep × w themselves."""
        calls: list[Call] = []
        for n, lines in self._lines.items():
            calls += before.get(n, [])
            if type(lines) is LocalLines and (rows := lines.factors.whole_rows):
                return calls + [logged(LINES, call) for call in rows.solve_onto(solve.out, solve.w, solve.keep)]
            calls += lines.solve(solve.out)
        return calls + add


class FluxWalls(Walls):
    """`source` holds what comes in for each unit of area, and on the nodes that have a value, their right side."""

    def __init__(
        self, problem: Problem, movement: FluxMovement, factoring: Callable[[], Factoring], is_split: bool
    ) -> None:
        super().__init__(problem, movement.faces)
        self._per_area, self._factoring = movement.per_area, factoring
        self.source = np.zeros(0) if self.are_silent else problem.grid.zeros()
        # The change of a wall's data goes in just before its own axis's factor. Passed through the others, it would
        # be lost wherever two axes tie a node to a shore.
        self.later = {
            dimension: problem.grid.zeros() for dimension in sorted(movement.bands)[1:] if is_split and self.vary
        }

    def _clear(self) -> None:
        for face in self._faces:
            for block in (self.source, *self.later.values()):
                block[face.region] = 0

    def _add(self, block: np.ndarray, face: Face, data: np.ndarray) -> None:
        gain = face.gain * self._per_area(face.region)
        block[face.region] += np.where(gain != 0, gain * data, 0)

    def _add_inflow(self, face: Face, data: np.ndarray) -> None:
        self._add(self.source, face, data)

    def _shift_on(self, face: Face) -> list[np.ndarray]:
        """m and σ, which may differ by member."""
        return [np.broadcast_to(part, self.source.shape)[face.region] for part in self._factoring()[:2]]

    def _add_change(self, face: Face, data: np.ndarray) -> None:
        mass, weight = self._shift_on(face)
        for n in face.along:
            share = weight / len(face.along) / (mass if n in self.later else 1)
            self._add(self.later.get(n, self.source), face, share * data)

    def _add_value(self, face: Face, change: np.ndarray) -> None:
        self.source[face.region] = np.where(face.gain, self._shift_on(face)[0] * change, self.source[face.region])


class FluxStage:
    """The `Stage` of the flux form."""

    def __init__(self, nodes: Nodes, movement: FluxMovement, solver: FluxAdi | KrylovSolver | None) -> None:
        """With no solver, m is 1 and σ is 0."""
        self._nodes, self._grid, self._movement, self._solver = nodes, nodes.problem.grid, movement, solver
        self.walls = FluxWalls(
            nodes.problem,
            movement,
            lambda: solver.factoring if solver else Factoring(1.0, 0.0),
            isinstance(solver, FluxAdi),
        )

    @property
    def iterations(self) -> int:
        return self._solver.iterations if self._solver else 0

    def factorise(self) -> list[Call]:
        return self._solver.factorise() if self._solver else []

    def rate(self, w: np.ndarray) -> Expression:
        """A formula for A w + b."""
        return self._movement.rate(w) + (ZERO if self.walls.are_silent else self._nodes.array(self.walls.source))

    def calls(self, solve: Solve) -> list[Call]:
        out, w, forcing, step, keep, fault = solve
        nodes = self._nodes
        free = self._movement.free
        right = forcing + (ZERO if step is None else nodes.array(step) * self._movement.rate(w))
        if free is not ONE:
            right = where(free, right, ZERO)
        right = right + (ZERO if self.walls.are_silent else nodes.array(self.walls.source))
        calls: list[Call] = []
        if right is not nodes.array(out):
            largest = np.zeros(LANES)
            measures = [] if fault is None else [(largest, right)]
            calls += [logged(STENCIL, call) for call in nodes.assign([(out, right)], measures)]
            if fault is not None:
                calls.append(step_loop.locate.bind(largest, out, self._grid.shape[FAST], fault))
        add = nodes.assign([(out, keep * nodes.array(w) + nodes.array(out))]) if keep else []
        if isinstance(self._solver, FluxAdi):
            later = {
                n: nodes.assign([(out, nodes.array(out) + nodes.array(block))]) for n, block in self.walls.later.items()
            }
            calls += self._solver.solve_onto(solve, later, add)
        else:
            calls += (self._solver.between_passes(out, w) if self._solver else []) + add
        return calls + exchange(self._grid, out)
