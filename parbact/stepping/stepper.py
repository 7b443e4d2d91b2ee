"""The state of all species at two time levels, and the steps that advance it."""

import functools
import itertools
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

    @property
    def fastest_rate(self) -> float:
        """At which diffusion and decay damp the shortest wave. The eigenvalues of −H⁻¹δ² reach 6/h²."""
        axes, species = self.problem.grid.axes, self.problem.case.species
        return max(
            max(one.decay, 0) + sum(6 * d / axis.spacing**2 for d, axis in zip(one.diffusion, axes, strict=True))
            for one in species
        )

    def restore(self) -> None:
        """Go on from the values that the caller has put on the own nodes of `state` and `previous`."""
        for update in self._updates:
            for halo in update.halos:
                halo.update()

    def step(self, start: float, end: float, step: float) -> None:
        """From `start` to `end`, which are `step` apart but for rounding."""
        if self.last_step and abs(step - self.last_step) < 1e-13 * step:
            step = self.last_step  # keeps the factors and matrices
        self._run(_crank_nicolson(step, step / self.last_step if self.last_step else 0.0), start, end)
        self.last_step = step

    def damped_step(self, start: float, end: float, step: float, halvings: int) -> None:
        """A step in parts that double in length, two of each, so that every wave meets a length that damps it.

        A part s removes the waves that decay at the rate 2/s, whichever axes they are short along.
        """
        lengths = [step / 2 ** (n + 1) for n in (halvings, *range(halvings, 0, -1)) for _ in range(2)]
        times = [*itertools.accumulate(lengths[:-1], initial=start), end]
        # There is no past to extrapolate from, so the first part is taken twice, the second time towards the first.
        self._run(_crank_nicolson(lengths[0], 0.0), start, times[1])
        self._now = 1 - self._now
        self._run(_crank_nicolson(lengths[0], -1.0), start, times[1])
        self.last_step = lengths[0]
        for n in range(1, len(lengths)):
            self.step(times[n], times[n + 1], lengths[n])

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
