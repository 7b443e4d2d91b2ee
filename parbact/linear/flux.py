"""A stage of the flux form, and its ADI factors. With A₁, A₂, ... the movement along each axis,

    m − σA ≈ (m − σA₁)(I − σA₂/m)...

Each factor is a set of tridiagonal lines with their own coefficients, which Thomas's method solves. Lines across the
rows are solved a whole row at a time, as passes that read the row before. Lines along the rows are solved in tiles.
Only vectors that hold land are touched.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import step_loop, tridiagonal
from ..codegen.nodes import Nodes, Passes, runs_of
from ..domain.problem import Problem
from ..expressions import ONE, ZERO, Expression, where
from ..parallel.grid import FAST, LANES, MIDDLE, Grid, aligned_zeros, along, padded
from ..parallel.runtime import LINES, STENCIL, logged
from ..space import Face, Factoring, Walls
from ..space.flux import Bands, FluxMovement
from . import Solve, exchange
from .lines import Coupling, LineSolvers, LocalLines, Pencil, add_spikes, ends_of

if TYPE_CHECKING:
    from .krylov import KrylovSolver


class ColumnFactors:
    """The factors of mass − weight × A along any dimension but the last, with zero beyond the `solved` nodes.

    Only the pivots' reciprocals are stored: the rest of the factors are those times the bands.
    """

    def __init__(
        self, bands: Bands, dimension: int, solved: np.ndarray, ends: slice, shift: Sequence[np.ndarray]
    ) -> None:
        self._bands = bands
        self._dimension = dimension
        self._passes = passes = Passes(solved.shape, solved)
        index = np.arange(solved.shape[dimension])
        self._has = {
            -1: passes.table(along(dimension, index > ends.start)),
            1: passes.table(along(dimension, index < ends.stop - 1)),
        }
        self._mass, self._weight = _mass_and_weight(passes, shift)
        self.scale = aligned_zeros(solved.shape)

    def _beside(self, block: np.ndarray, step: int) -> Expression:
        return where(self._has[step], self._passes.beside(block, self._dimension, step), ZERO)

    def factorise(self) -> list[Call]:
        array = self._passes.array
        weight = self._weight
        lower, upper, net = self._bands
        diagonal = self._mass + weight * (array(lower) + array(upper) + (ZERO if net is None else array(net)))
        filled_in = weight * array(lower) * (weight * self._beside(upper, -1)) * self._beside(self.scale, -1)
        return self._passes.assign([(self.scale, ONE / (diagonal - filled_in))])

    def solve(self, block: np.ndarray) -> list[Call]:
        passes = self._passes
        x = passes.array(block)
        scale = passes.array(self.scale)
        lower, upper = (scale * self._weight * passes.array(band) for band in self._bands[:2])
        eliminate = passes.assign([(block, scale * x + lower * self._beside(block, -1))])
        return eliminate + passes.assign([(block, x + upper * self._beside(block, 1))], runs=passes.runs[::-1].copy())


class RowFactors:
    """The factors along the last dimension. The bands are turned into tiles, and factorised as their columns."""

    def __init__(self, bands: Bands, solved: np.ndarray, ends: slice, shift: Sequence[np.ndarray]) -> None:
        rows = solved.reshape(-1, solved.shape[FAST])
        rows = np.pad(rows, [(0, padded(size) - size) for size in rows.shape])
        in_tiles = rows.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2)
        has_land = in_tiles.any(FAST)[:, None]
        self._strips = np.ascontiguousarray(runs_of(has_land, has_land.shape, LANES)[:, [0, 2, 3]])
        turned = bands.zeros(in_tiles.shape)
        self._turn: list[Call] = [
            tridiagonal.turn.bind(_as_rows(band), copy, self._strips)
            for band, copy in zip(bands, turned, strict=True)
            if band is not None
        ]
        self._columns = ColumnFactors(turned, MIDDLE, in_tiles, ends, shift)
        self._scratch = aligned_zeros([in_tiles[0].size])
        self._factors = self._columns.scale, turned.lower, turned.upper
        self._weight = shift[1], shift[2] if shift[2:] else np.ones(1)

    def factorise(self) -> list[Call]:
        return [*self._turn, *self._columns.factorise()]

    def solve(self, block: np.ndarray) -> list[Call]:
        return self.solve_onto(block, block, 0.0)

    def solve_onto(self, block: np.ndarray, base: np.ndarray, keep: float) -> list[Call]:
        """Solve, and add keep × base."""
        rows = _as_rows(block), _as_rows(base)
        return [tridiagonal.solve.bind(*rows, keep, self._factors, self._weight, self._strips, self._scratch)]


def _as_rows(block: np.ndarray) -> np.ndarray:
    return block.reshape(-1, block.shape[FAST])


def _mass_and_weight(passes: Passes, shift: Sequence[np.ndarray]) -> tuple[Expression, Expression]:
    """A factor's `shift` is m, σ and, for all but the first, m again."""
    mass, weight, *divisor = map(passes.array, shift)
    return (ONE, weight / divisor[0]) if divisor else (mass, weight)


class FluxFactors:
    """The factors of an array's lines along a dimension. `solved` marks its own nodes that are on land."""

    def __init__(
        self, bands: Bands, dimension: int, solved: np.ndarray, ends: slice, shift: Sequence[np.ndarray], beyond: str
    ) -> None:
        """`beyond` the ends lie "walls", "ghosts" or "each other"."""
        self._dimension = dimension
        self._passes = Passes(solved.shape, solved)
        self._ends = ends
        self._bands = bands
        self._shift = shift
        self._lines = (
            RowFactors(bands, solved, ends, shift)
            if dimension == FAST
            else ColumnFactors(bands, dimension, solved, ends, shift)
        )
        self.whole_rows = self._lines if isinstance(self._lines, RowFactors) and beyond == "walls" else None
        self._beyond = beyond
        if beyond != "walls":
            # The answer to a 1 on each ghost.
            self._spikes = aligned_zeros((2, *self._passes.shape))
            self.influence = ends_of(self._spikes, dimension + 1, ends)
            self._round = Coupling.alone()

    def factorise(self) -> list[Call]:
        calls = self._lines.factorise()
        if self._beyond == "walls":
            return calls
        passes = self._passes
        index = np.arange(self._passes.shape[self._dimension])
        weight = _mass_and_weight(passes, self._shift)[1]
        ends = self._ends.start, self._ends.stop - 1
        for spike, band, end in zip(self._spikes, self._bands[:2], ends, strict=True):
            at_end = passes.table(along(self._dimension, index == end))
            calls += passes.assign([(spike, where(at_end, weight * passes.array(band), ZERO))])
            calls += self._lines.solve(spike)
        if self._beyond == "each other":
            calls.append(lambda: self._round.factorise(self.influence))
        return calls

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        return add_spikes(self._passes, block, self._spikes, ghosts, self._dimension)

    def solve(self, block: np.ndarray) -> list[Call]:
        calls = self._lines.solve(block)
        if self._beyond != "each other":
            return calls
        ends = ends_of(block, self._dimension, self._ends)
        ghosts = np.zeros(ends.shape)
        return [*calls, partial(self._round.solve, ends, ghosts), *self.take_in(block, ghosts)]


class FluxAdi:
    """The product of the factors. `shift` holds m and σ."""

    iterations = 0

    def __init__(self, grid: Grid, movement: FluxMovement, solvers: LineSolvers, shift: np.ndarray) -> None:
        self._grid = grid
        self._movement = movement
        self._shift = shift
        self._to_pencils: list[Call] = []
        mass, weight = shift[:1], shift[1:]
        self._bands = movement.bands
        if movement.varies:  # the factors read their bands, which later stages change
            self._bands = {n: bands.zeros(grid.shape) for n, bands in movement.bands.items()}
            passes = Passes(grid.shape, movement.owned_land)
            pairs = (pair for n, bands in movement.bands.items() for pair in zip(self._bands[n], bands, strict=True))
            self._to_pencils += passes.assign(
                (copy, passes.array(band)) for copy, band in pairs if copy is not None and band is not None
            )
        self._lines: dict[int, LocalLines[FluxFactors]] = {}
        for dimension in sorted(movement.bands):
            shifts = (mass, weight, mass) if self._lines else (mass, weight)
            self._lines[dimension] = solvers.along(dimension, partial(self._factors, dimension, shifts))

    def _factors(self, dimension: int, shift: tuple[np.ndarray, ...], pencil: Pencil | None) -> FluxFactors:
        span = self._grid.spans[dimension]
        bands = self._bands[dimension]
        beyond = "each other" if span.axis and span.axis.periodic else "walls"
        if pencil is None:
            if span.comm.size > 1:
                beyond = "ghosts"
            return FluxFactors(bands, dimension, self._movement.owned_land, span.owned, shift, beyond)
        whole = bands.zeros(pencil.shape)
        self._to_pencils += [
            pencil.plan(a, b).forward for a, b in zip(bands, whole, strict=True) if a is not None and b is not None
        ]
        everywhere = np.ones(pencil.shape, bool)
        return FluxFactors(whole, dimension, everywhere, slice(0, pencil.shape[dimension]), shift, beyond)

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
    """What the walls and the shore add to the flux form's right side.

    `source` holds what comes in for each unit of area, and on the nodes that have a value, their right side.
    """

    def __init__(
        self, problem: Problem, movement: FluxMovement, factoring: Callable[[], Factoring], is_split: bool
    ) -> None:
        super().__init__(problem, movement.faces)
        self._per_area = movement.per_area
        self._factoring = factoring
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
        self._nodes = nodes
        self._grid = nodes.problem.grid
        self._movement = movement
        self._solver = solver
        self.walls = FluxWalls(nodes.problem, movement, self._factoring, is_split=isinstance(solver, FluxAdi))

    def _factoring(self) -> Factoring:
        return self._solver.factoring if self._solver else Factoring(1.0, 0.0)

    @property
    def iterations(self) -> int:
        return self._solver.iterations if self._solver else 0

    def factorise(self) -> list[Call]:
        return self._solver.factorise() if self._solver else []

    def rate(self, w: np.ndarray) -> Expression:
        """A formula for A w + b."""
        return self._movement.rate(w) + (ZERO if self.walls.are_silent else self._nodes.array(self.walls.source))

    def calls(self, solve: Solve) -> list[Call]:
        return [*self._right_side(solve), *self._solution(solve), *exchange(self._grid, solve.out)]

    def _right_side(self, solve: Solve) -> list[Call]:
        """Leave q + step × (A w + b) in `out`."""
        out, w, forcing, step, _, fault = solve
        nodes = self._nodes
        free = self._movement.free
        right = forcing + (ZERO if step is None else nodes.array(step) * self._movement.rate(w))
        if free is not ONE:
            right = where(free, right, ZERO)
        right = right + (ZERO if self.walls.are_silent else nodes.array(self.walls.source))
        if right is nodes.array(out):
            return []
        largest = np.zeros(LANES)
        measures = [] if fault is None else [(largest, right)]
        calls = [logged(STENCIL, call) for call in nodes.assign([(out, right)], measures)]
        if fault is not None:
            calls.append(step_loop.locate.bind(largest, out, self._grid.shape[FAST], fault))
        return calls

    def _solution(self, solve: Solve) -> list[Call]:
        """Turn the right side in `out` into keep × w + D."""
        out, w, _, _, keep, _ = solve
        nodes = self._nodes
        add = nodes.assign([(out, keep * nodes.array(w) + nodes.array(out))]) if keep else []
        if self._solver is None:
            return add
        if not isinstance(self._solver, FluxAdi):
            return self._solver.between_passes(out, w) + add
        later = {
            dimension: nodes.assign([(out, nodes.array(out) + nodes.array(block))])
            for dimension, block in self.walls.later.items()
        }
        return self._solver.solve_onto(solve, later, add)
