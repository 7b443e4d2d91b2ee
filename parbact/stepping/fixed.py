"""Fixed steps, and a higher order in time by extrapolation from independent runs.

    time.order = 4:   w = (w_τ − 12 w_τ/2 + 32 w_τ/4) / 21       removes the τ² and τ³ terms

The combination is never fed back: that would make Crank-Nicolson's stiff modes grow.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..parallel.grid import Grid
from ..parallel.reductions import max_norm
from .integrator import Integrator
from .monitor import missed_pulse
from .stepper import Stepper, require_slow_losses
from .system import System
from .timeline import Clock

# For each order in time: each run's steps in one τ, and its weight.
RUNS = {2: {1: 1.0}, 4: {1: 1 / 21, 2: -12 / 21, 4: 32 / 21}}
# The result less the third-order one from τ and τ/2. Its size is the estimate of the error.
_ESTIMATE = (8 / 21, -40 / 21, 32 / 21)
# With so many, what a finer grid adds to them is too small to disturb a study of the error in space.
_LEAST_HALVINGS = 4

_CURE = "Use a shorter time.step, or leave it out (or give --tolerance 1e-4) and parbact chooses the steps"


def _halvings(stiffness: float) -> int:
    return max(_LEAST_HALVINGS, math.ceil(math.log2(1 + stiffness)))


class FixedSteps(Integrator):
    """The paper's scheme runs once for each step length and grid that the extrapolation needs."""

    def __init__(self, systems: Sequence[System], parts: int = 1) -> None:
        """The steps are those of a time.step `parts` times as long, each cut into so many."""
        super().__init__(systems)
        time = self.case.time
        self._parts = parts
        self._weights = list(RUNS[time.order].values())
        self._steppers = [Stepper(self.system, substeps, is_monitored=substeps == 1) for substeps in RUNS[time.order]]
        self._steppers += map(Stepper, systems[1:])
        assert self._steppers[0].monitor
        self._monitor = self._steppers[0].monitor
        self._work = sum(run.substeps * math.prod(run.system.grid.global_shape) for run in self._steppers)
        self.derive()

    def derive(self) -> None:
        super().derive()
        self.clock = Clock(self.timeline, self.case.time.step * self._parts, self._parts)
        require_slow_losses(self.system, self.clock.longest_step)
        self._fastest_rates = self.systems[-1].fastest_movements + self.system.decays.max(axis=0, initial=0).ravel()
        self._fastest_rate = float(self._fastest_rates.max())
        self._missed_pulse = missed_pulse(self.system.problem, self.timeline, self.clock)
        self._has_warned = False
        for stepper in self._steppers:
            stepper.forget_factors()

    def restart(self) -> None:
        super().restart()
        for stepper in self._steppers:
            stepper.restart()

    @property
    def iterations(self) -> int:
        return max(stepper.iterations for stepper in self._steppers)

    def _advance(self, stop: float, pause: float, most: int) -> None:
        timeline = self.timeline
        timeline.cover(stop)
        times, step = self.clock.next_steps(self.t, stop, pause, most)
        last_jump, _ = self._jumps_around()
        halvings = self._damping(step, last_jump)
        if halvings:
            times = times[:2]
        end = times.item(-1)
        stretch = timeline.stretch_at((times.item(-2) + times.item(-1)) / 2)
        times[0] = self._earliest()
        times[-1] = min(end, timeline.stops.latest[stretch])

        with self._monitor.ignoring(bool(halvings)):
            for stepper in self._steppers:
                if self._is_at(last_jump):
                    stepper.system.follow_walls(stepper.state, times.item(0))
                self._take(stepper, times, step, halvings)
        self.breakdown = min((stepper.breakdown for stepper in self._steppers if stepper.breakdown), default=None)
        self.t = end
        self.steps += len(times) - 1
        self.node_steps += (len(times) - 1) * self._work

    def _take(self, stepper: Stepper, times: np.ndarray, step: float, halvings: int) -> None:
        if (parts := stepper.substeps) > 1:
            step /= parts
            times = (times[:, None] + step * np.arange(parts)).ravel()[: 1 - parts]  # none beyond the last
        if halvings:
            stepper.take_damped(times[0], times[1], step, halvings)
            times = times[1:]
        if len(times) > 1:
            stepper.take(times, step)

    def _damping(self, step: float, last_jump: float) -> int:
        """How often this step is halved to damp it; zero for an ordinary step.

        The step after a jump or a damped start is damped, and any that those before it were too short to smooth for.
        """
        rough_at = max(last_jump, 0.0 if self.case.time.start == "damped" else -math.inf)
        if self.t - rough_at >= step / 2:
            return 0
        return _halvings(self._fastest_rate * step)

    def step_classes(self) -> list[object]:
        steps = self.clock.lengths if self.case.time.start == "damped" or len(self.timeline.stops.jumps) else []
        return [tuple(_halvings(rate * step) for step in steps) for rate in self._fastest_rates]

    def step_warning(self) -> str | None:
        if self._has_warned:
            return None
        step = self._steppers[0].last_step or 0.0
        is_smooth = self.t - self.timeline.stops.times[max(self.timeline.stretch_at(self.t) - 1, 0)] > 2.5 * step
        # A plain start leaves short waves ringing, which has its own warning.
        is_smooth &= self.case.time.start == "damped" or self._fastest_rate * step < 2
        cause = self._missed_pulse
        if not cause and (error := self._monitor.describe_error(is_smooth)):
            cause = f"by {self.case.calendar.when(self.t)}, {error}"
        if not cause:
            return None
        self._has_warned = True
        return f"time.step = {self.case.time.step:g} is too long: {cause}. {_CURE}"

    def _runs(self) -> Sequence[tuple[System, np.ndarray]]:
        return [(stepper.system, stepper.state) for stepper in self._steppers]

    def estimates(self) -> dict[str, list[float]]:
        if self.case.time.order == 2:
            return super().estimates()
        block = self.grid.zeros()
        sizes = []
        for number in range(len(self.case.species)):
            block[...] = 0
            self._add_differences(number, _ESTIMATE, block)
            sizes.append(max_norm(self.grid, block[self.grid.owned]))
        return {"error_estimate": sizes} | super().estimates()

    def _in_time(self, number: int, block: np.ndarray) -> None:
        super()._in_time(number, block)
        self._add_differences(number, self._weights, block)

    def _add_differences(self, number: int, weights: Sequence[float], block: np.ndarray) -> None:
        """From the first run, so that what the runs agree on, such as a wall, is kept exactly."""
        first, *others = (stepper.state for stepper in self._steppers[: len(weights)])
        for weight, run in zip(weights[1:], others, strict=True):
            block += weight * (run[number] - first[number])

    def _arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        return {
            f"run{n}/{level}": (stepper.system.grid, blocks)
            for n, stepper in enumerate(self._steppers)
            for level, blocks in (("state", stepper.state), ("previous", stepper.previous))
        }

    def numbers(self) -> dict[str, Any]:
        last_steps = [stepper.last_step for stepper in self._steppers]
        return super().numbers() | {"last_steps": last_steps}

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        for stepper, last_step in zip(self._steppers, numbers["last_steps"], strict=True):
            stepper.last_step = last_step
