"""Taking one species through one stage. The old values are in `levels[now]`; the new ones go to the other level."""

import numpy as np

from ..parallel.grid import FAST
from . import kernels
from .adi import AdiSolver
from .crank_nicolson import KrylovSolver
from .events import EXCHANGE, LINES, STENCIL
from .forcing import Forcing
from .lines import LineSolvers
from .operators import LineOperators
from .problem import Problem
from .stage import Stage
from .walls import Walls


class NodeUpdate:
    """For a species that does not diffuse."""

    def __init__(self, problem: Problem, number: int, levels: np.ndarray, scratch: kernels.Scratch) -> None:
        grid, self._species = problem.grid, problem.case.species[number]
        self._blocks, self._scratch, self._count = list(levels[:, number]), scratch, grid.shape[FAST]
        self.forcing = Forcing(problem, number, levels)
        self.halos = [grid.halo(block) for block in self._blocks]

    @property
    def iterations(self) -> int:
        """The most that a linear solve has taken."""
        return 0

    def prepare(self, stage: Stage) -> None:
        self._stage = stage
        self.forcing.set_weights(stage.own_weight(self._species.decay), stage.source, stage.lead)

    def run(self, now: int, start: float, end: float) -> int:
        """Gives the first node of the block where the forcing is not finite, or ALL_FINITE."""
        self.forcing.set_times(start, start if self._stage.lead is None else end)
        bad = self._advance(now, start, end)
        with EXCHANGE:
            self.halos[1 - now].update()
        return bad

    def _advance(self, now: int, start: float, end: float) -> int:
        scale = 1 / (1 + self._species.decay * self._stage.implicit)
        forcing = self.forcing.address, self.forcing.inputs[now], self._count
        with STENCIL:
            new, old = self._blocks[1 - now], self._blocks[now]
            return kernels.react.compiled(new, old, *forcing, self._stage.keep, scale, self._scratch.tile)


class DiffusionUpdate(NodeUpdate):
    """Both schemes share the right side, and differ only in the solver."""

    def __init__(
        self,
        problem: Problem,
        number: int,
        levels: np.ndarray,
        scratch: kernels.Scratch,
        scheme: str,
        lines: LineSolvers,
    ) -> None:
        super().__init__(problem, number, levels, scratch)
        grid, species = problem.grid, self._species
        self._operators = [LineOperators.on(span, species) for span in grid.spans]
        self._walls = Walls(problem, species, self._operators)
        self._stencils = tuple(line.stencil(cut) for line, cut in zip(self._operators, grid.owned, strict=True))
        self._solver = (
            AdiSolver(grid, species, lines) if scheme == "adi" else KrylovSolver(grid, species, self._operators, lines)
        )
        self._implicit: float | None = None

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def prepare(self, stage: Stage) -> None:
        super().prepare(stage)
        self._diffusion = np.array([stage.explicit * line.stiffness for line in self._operators])
        if stage.implicit != self._implicit:
            self._solver.prepare(stage.implicit)
            self._implicit = stage.implicit

    def _advance(self, now: int, start: float, end: float) -> int:
        new, old, solver, forcing = self._blocks[1 - now], self._blocks[now], self._solver, self.forcing
        self._walls.update(self._stage, start, end, old, solver.along_wall)
        with STENCIL:
            bad = kernels.sweep.compiled(
                new,
                old,
                forcing.address,
                forcing.inputs[now],
                self._count,
                forcing.streams,
                self._stencils,
                self._diffusion,
                self._walls.terms,
                solver.fast.opening,
                solver.slow.factors,
                self._scratch,
            )
        solver.between_passes(new, old)
        with LINES:
            kernels.update.compiled(new, old, self._stage.keep, solver.slow.factors, self._scratch.tile)
        return bad
