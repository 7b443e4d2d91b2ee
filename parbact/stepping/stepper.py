"""The state of all species at two time levels, and the steps that advance it."""

import functools
from typing import NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..kernels import compact, tridiagonal
from ..linear.lines import LineSolvers
from ..parallel.together import root_first, together
from ..space.initial import set_initial_values
from ..space.stage import Stage
from .updates import DiffusionUpdate, NodeUpdate

_KERNELS = (
    *(compact.sweep, compact.update, compact.react),
    *(tridiagonal.factorise, tridiagonal.solve_rows, tridiagonal.solve_columns),
)
_DAMPING_SUBSTEPS = 4
_crank_nicolson = functools.lru_cache(Stage.crank_nicolson)


class Breakdown(NamedTuple):
    """Where this rank first met a value that is not finite. The least, over the ranks, is the origin."""

    t: float
    species: int
    place: str


class Stepper:
    """Two levels are enough: a species' new values replace those of two steps ago as soon as those have been read."""

    def __init__(self, problem: Problem, scheme: str, lines: LineSolvers) -> None:
        self.problem = problem
        case, grid = problem.case, problem.grid
        with together(grid.comm):
            self._levels = grid.zeros(2, len(case.species))
            scratch = compact.Scratch.for_block(grid.shape)
            set_initial_values(problem, self._levels[0])
        self._updates = [
            DiffusionUpdate(problem, number, self._levels, scratch, scheme, lines)
            if any(species.diffusion)
            else NodeUpdate(problem, number, self._levels, scratch)
            for number, species in enumerate(case.species)
        ]
        root_first(grid.comm, self._compile)
        self._now = 0
        self._stage: Stage | None = None
        self.last_step: float | None = None
        self.breakdown: Breakdown | None = None

    def _compile(self) -> list[object]:
        for update in self._updates:
            update.forcing.compile()
        return [kernel.compiled for kernel in _KERNELS]

    @property
    def state(self) -> np.ndarray:
        """A block for each species. It is a view, and good until the next step."""
        return self._levels[self._now]

    @property
    def previous(self) -> np.ndarray:
        """The state one step ago."""
        return self._levels[1 - self._now]

    @property
    def iterations(self) -> int:
        return max(update.iterations for update in self._updates)

    def restore(self) -> None:
        """Go on from the values that the caller has put on the own nodes of `state` and `previous`."""
        for update in self._updates:
            for halo in update.halos:
                halo.update()

    def step(self, start: float, end: float, step: float, damped: bool = False) -> None:
        """From `start` to `end`, which are `step` apart but for rounding."""
        if self.last_step and abs(step - self.last_step) < 1e-13 * step:
            step = self.last_step  # keeps the factors and matrices
        if damped:
            self._damped_step(start, end, step)
        else:
            self._run(_crank_nicolson(step, self.last_step), start, end)
        self.last_step = step

    def _damped_step(self, start: float, end: float, step: float) -> None:
        """Rannacher's start: backward Euler damps the shortest waves, which Crank-Nicolson would keep."""
        before = self.state.copy()
        times = list(map(float, np.linspace(start, end, _DAMPING_SUBSTEPS + 1)))
        for n in range(_DAMPING_SUBSTEPS):
            self._run(Stage.backward_euler(step / _DAMPING_SUBSTEPS), times[n], times[n + 1])
        self.previous[...] = before

    def rates(self, state: np.ndarray, t: float) -> np.ndarray:
        """w_t of each species, from the equations' right sides. This takes the place of the stepper's own state."""
        self._levels[...] = state
        self.restore()
        self._run(Stage.rate(), t, t)
        return self.state

    def _run(self, stage: Stage, start: float, end: float) -> None:
        if stage != self._stage:
            for update in self._updates:
                update.prepare(stage)
            self._stage = stage
        for number, update in enumerate(self._updates):
            bad = update.run(self._now, start, end)
            if bad != compact.ALL_FINITE and self.breakdown is None:
                grid = self.problem.grid
                self.breakdown = Breakdown(start, number, grid.describe(np.unravel_index(bad, grid.shape)))
        self._now = 1 - self._now
