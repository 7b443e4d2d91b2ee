"""Taking one species through one stage. The old values are in `levels[now]`; the new ones go to the other level.

On a small grid Python's own time rivals the kernels', so each stage is planned as a short list of bound calls.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..inputs.problem import Problem
from ..kernels import compact
from ..kernels.forcing import Forcing
from ..linear.adi import AdiSolver
from ..linear.krylov import KrylovSolver
from ..linear.lines import LineSolvers
from ..parallel.events import EXCHANGE, LINES, STENCIL, logged
from ..parallel.grid import FAST
from ..space.operators import LineOperators
from ..space.stage import Stage
from ..space.walls import Walls

# The first pass, which gives the first node that is not finite, and the calls that follow it.
_Plan = tuple[Callable[[], int], list[Callable[[], None]]]


class NodeUpdate:
    """For a species that does not diffuse."""

    def __init__(self, problem: Problem, number: int, levels: np.ndarray, scratch: compact.Scratch) -> None:
        grid, self._species = problem.grid, problem.case.species[number]
        self._blocks, self._scratch, self._count = list(levels[:, number]), scratch, grid.shape[FAST]
        self.forcing = Forcing(problem, number, levels)
        self.halos = [grid.halo(block) for block in self._blocks]
        self._has_ghosts = any(any(span.ghosts) for span in grid.spans)
        self._has_data = self.forcing.varies_in_time

    @property
    def iterations(self) -> int:
        """The most that a linear solve has taken."""
        return 0

    def prepare(self, stage: Stage) -> None:
        self._stage = stage
        self.forcing.set_weights(-self._species.decay * stage.explicit, stage.explicit, stage.lead)
        self._plans = [self._plan(self._blocks[1 - now], self._blocks[now], now) for now in (0, 1)]
        for now, (_, rest) in enumerate(self._plans if self._has_ghosts else ()):
            rest.append(logged(EXCHANGE, self.halos[1 - now].update))

    def run(self, now: int, start: float, end: float) -> int:
        """Gives the first node of the block where the forcing is not finite, or ALL_FINITE."""
        if self._has_data:
            self._update_data(now, start, end)
        first, rest = self._plans[now]
        bad = first()
        for call in rest:
            call()
        return bad

    def _update_data(self, now: int, start: float, end: float) -> None:
        self.forcing.set_times(start, end)

    def _plan(self, new: np.ndarray, old: np.ndarray, now: int) -> _Plan:
        forcing = self.forcing.address, self.forcing.inputs[now], self._count
        weights = self._stage.keep, 1 / (1 + self._species.decay * self._stage.implicit)
        return logged(STENCIL, partial(compact.react.compiled, new, old, *forcing, *weights, self._scratch.tile)), []


class DiffusionUpdate(NodeUpdate):
    """Both schemes share the right side, and differ only in the solver."""

    def __init__(
        self,
        problem: Problem,
        number: int,
        levels: np.ndarray,
        scratch: compact.Scratch,
        scheme: str,
        lines: LineSolvers,
    ) -> None:
        super().__init__(problem, number, levels, scratch)
        grid, species = problem.grid, self._species
        self._operators = [LineOperators.on(span, species) for span in grid.spans]
        self._walls = Walls(problem, species, self._operators)
        self._has_data |= not self._walls.is_silent
        self._stencils = tuple(line.stencil(cut) for line, cut in zip(self._operators, grid.owned, strict=True))
        self._solver = (
            AdiSolver(grid, species, lines, as_published=problem.case.time.start == "plain")
            if scheme == "adi"
            else KrylovSolver(grid, species, self._operators, lines)
        )
        self._implicit: float | None = None

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def prepare(self, stage: Stage) -> None:
        if stage.implicit != self._implicit:
            self._solver.prepare(stage.implicit)
            self._implicit = stage.implicit
        super().prepare(stage)

    def _update_data(self, now: int, start: float, end: float) -> None:
        super()._update_data(now, start, end)
        self._walls.update(self._stage, start, end, self._blocks[now], self._solver.factoring)

    def _plan(self, new: np.ndarray, old: np.ndarray, now: int) -> _Plan:
        solver, stage = self._solver, self._stage
        forcing = self.forcing.address, self.forcing.inputs[now], self._count, self.forcing.streams
        stencil = self._stencils, np.array([stage.explicit * line.stiffness for line in self._operators])
        factors = solver.fast.opening, solver.slow.factors
        sweep = partial(
            compact.sweep.compiled, new, old, *forcing, *stencil, self._walls.terms, *factors, self._scratch
        )
        update = partial(compact.update.compiled, new, old, stage.keep, solver.slow.factors, self._scratch.tile)
        return logged(STENCIL, sweep), [*solver.between_passes(new, old), logged(LINES, update)]
