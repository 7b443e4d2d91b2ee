"""Fixed steps, and higher orders by extrapolation from independent runs.

    time.order = 4:   w = (w_τ − 12 w_τ/2 + 32 w_τ/4) / 21       removes the τ² and τ³ terms
    grid.order = 6:   w += 16 (w_h/2 − w_h) / 15, both at τ       removes the h⁴ term

The combination is never fed back: that would make Crank-Nicolson's stiff modes grow.
"""

from collections.abc import Callable

import numpy as np

from ..model.case import Case
from ..parallel.nesting import inject
from ..parallel.norms import max_norm
from .clock import Clock
from .integrator import Integrator
from .stepper import Stepper

# For each order in time: each run's steps in one τ, and its weight.
RUNS = {2: {1: 1.0}, 4: {1: 1 / 21, 2: -12 / 21, 4: 32 / 21}}
# The result less the third-order one from τ and τ/2. Its size is the estimate of the error.
_ESTIMATE = (8 / 21, -40 / 21, 32 / 21)


class FixedSteps(Integrator):
    def __init__(self, case: Case, clock: Clock, make_stepper: Callable[[int], Stepper]) -> None:
        """`make_stepper(n)` starts a run on the grid with n times the cells."""
        self._clock, self._weights = clock, list(RUNS[case.time.order].values())
        self._runs = [(make_stepper(1), substeps) for substeps in RUNS[case.time.order]]
        self._fine = make_stepper(2) if case.space_order == 6 else None
        if self._fine:
            self._runs.append((self._fine, 1))
        super().__init__([stepper for stepper, _ in self._runs])
        self._work = sum(substeps * int(np.prod(run.problem.grid.global_shape)) for run, substeps in self._runs)
        self._combined = self.grid.zeros(len(case.species)) if len(self._runs) > 1 else None
        self._combined_at: float | None = None

    def step(self, stop: float) -> None:
        start = self.t
        end, step = self._clock.next_step(start, stop)
        halvings = self.damping(step)
        for stepper, substeps in self._runs:
            t, substep = start, step / substeps
            for n in range(1, substeps + 1):
                after = end if n == substeps else start + n * substep
                if halvings and n == 1:
                    stepper.damped_step(t, after, substep, halvings)
                else:
                    stepper.step(t, after, substep)
                t = after
        self.t = end
        self.steps += 1
        self.node_steps += self._work

    def state(self) -> np.ndarray:
        if self._combined is None or not self.steps:
            return super().state()
        if self._combined_at != self.t:
            for number, block in enumerate(self._combined):
                block[self.grid.owned] = self._in_time(number, self._weights, 1.0) + self._in_space(number)
            self._combined_at = self.t
        return self._combined

    def estimates(self) -> dict[str, list[float]]:
        numbers, estimates = range(len(self.case.species)), {}
        if self.case.time.order == 4:
            estimates["error_estimate"] = [max_norm(self.grid, self._in_time(n, _ESTIMATE, 0.0)) for n in numbers]
        if self._fine:
            estimates["space_error_estimate"] = [max_norm(self.grid, np.asarray(self._in_space(n))) for n in numbers]
        return estimates

    def _in_time(self, number: int, weights: list[float] | tuple[float, ...], their_sum: float) -> np.ndarray:
        """Formed from differences, so that what the runs agree on, such as a wall, is kept exactly."""
        first, *others = (stepper.state[number][self.grid.owned] for stepper in self.steppers[: len(weights)])
        return their_sum * first + sum(weight * (run - first) for weight, run in zip(weights[1:], others, strict=True))

    def _in_space(self, number: int) -> np.ndarray | float:
        if not self._fine:
            return 0.0
        coarse, grid = self.steppers[0].state[number][self.grid.owned], self._fine.problem.grid
        shared = np.empty(coarse.shape)
        inject(self.grid.comm, [2] * len(grid.axes), (grid, self._fine.state[number][grid.owned]), (self.grid, shared))
        return 16 / 15 * (shared - coarse)
