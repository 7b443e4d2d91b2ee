"""Steps chosen to keep the error of each within a tolerance.

A step τ after a step τ' errs by about τ²(τ + τ')/4 × |w_ttt|, and w_ttt is read off the last four states. Steps
move on a ladder of powers of √2, so they stay the same for long stretches, and rounding differences between rank
counts do not change them.
"""

import bisect
import math
from typing import Any

import numpy as np

from ..errors import RunError
from ..kernels.history import record
from ..model import limits
from ..model.schedule import steps_in
from ..parallel.grid import Grid
from ..parallel.reductions import magnitude, maximum
from ..parallel.together import root_first
from .integrator import Integrator
from .stepper import Stepper

_RUNG = math.sqrt(2)
_AIM = 0.7  # of the tolerance
# A longer step bends the history for a while, so after one has failed the next try waits this many steps.
_PAUSE = 16
_SHORTEST = 1e-13  # of the time reached, or of a millionth of the run
_CRAWL_STEPS = 10_000


class AdaptiveSteps(Integrator):
    def __init__(self, stepper: Stepper, longest: float) -> None:
        super().__init__([stepper])
        self._stepper, self.longest = stepper, longest
        self._proposal = min(self.case.time.step, longest)
        # State number n is in place n mod 4, and so is its time.
        self._history = self.grid.zeros(len(self.case.species), 4)
        self._history[:, 0] = stepper.state
        self._record = root_first(self.grid.comm, lambda: record.compiled)
        self._times = [0.0] * 4
        self.scales = maximum(self.grid.comm, [magnitude(block) for block in stepper.state])
        self._may_grow_from = 0
        self._crawl_mark = 0, 0.0
        self.rejected = 0

    def step(self, stop: float) -> None:
        frame = bisect.bisect_right(self.case.frame_times, self.t)
        stop = min([stop, *self.case.frame_times[frame : frame + 1]])
        # There is no estimate before there are four states, so the first three steps stand or fall together.
        count = 1 if self.steps else 3
        while True:
            to_go = max(count, steps_in(stop - self.t, self._proposal))
            step, last_step = (stop - self.t) / to_go, self._stepper.last_step
            self._try(count, step, stop if to_go == count else self.t + count * step)
            error, scales = self._error(count, step, last_step or step)
            if error <= 1:
                break
            self._reject(count, step, last_step, error)
        self.steps += count
        self.t, self.scales = self._times[self.steps % 4], scales
        if self.steps >= self._may_grow_from and error * (_RUNG * self._proposal / step) ** 3 < _AIM:
            self._proposal = min(_RUNG * self._proposal, self.longest)
        self._check_progress()

    def _try(self, count: int, step: float, end: float) -> None:
        t = self.t
        for n in range(1, count + 1):
            after = end if n == count else t + step
            if n == 1 and not self.steps and (halvings := self.damping(step)):
                self._stepper.damped_step(t, after, step, halvings)
            else:
                self._stepper.step(t, after, step)
            self._times[(self.steps + n) % 4] = t = after
            if n < count:
                self._history[:, n] = self._stepper.state
        self.node_steps += count * self.case.nodes

    def _error(self, count: int, step: float, last_step: float) -> tuple[float, np.ndarray]:
        """The worst species' error over its allowance, and the species' scales if the step stands."""
        times = [(time - self.t) / step for time in self._times]
        third_derivative = [6 / math.prod(time - other for other in times if other != time) for time in times]
        # The first step is of lower order, and shows in the third difference at full size.
        size = 1.0 if count > 1 else (1 + last_step / step) / 4
        place, weights = (self.steps + count) % 4, size * np.array(third_derivative)
        pairs = zip(self._history, self._stepper.state, strict=True)
        found = [self._record(history.reshape(4, -1), place, block.ravel(), weights) for history, block in pairs]
        errors, sizes = maximum(self.grid.comm, found).T
        with np.errstate(all="ignore"):
            # A species that was zero until now has no size to compare with: take where its rate would soon lead.
            sizes[self.scales == 0] *= max(1, 1e-3 * self.case.time.end / (count * step))
            scales = np.maximum(self.scales, sizes)
            worst = float(np.max(errors / np.where(scales > 0, scales, 1))) / (self.case.time.tolerance or 1)
        return worst if math.isfinite(worst) else math.inf, scales

    def _reject(self, count: int, step: float, last_step: float | None, error: float) -> None:
        stepper = self._stepper
        stepper.state[...] = self._history[:, self.steps % 4]
        stepper.previous[...] = self._history[:, max(self.steps - 1, 0) % 4]
        stepper.last_step, stepper.breakdown = last_step, None
        self.rejected += count
        self._may_grow_from = self.steps + _PAUSE * (count == 1)
        shorter = step * max((_AIM / error) ** (1 / 3), 1 / 16)
        while self._proposal > shorter:
            self._proposal /= _RUNG
        if self._proposal < _SHORTEST * max(self.t, 1e-6 * self.case.time.end):
            raise self._too_short()

    def _check_progress(self) -> None:
        steps, t = self._crawl_mark
        if self.steps >= steps + _CRAWL_STEPS:
            if (self.t - t) / _CRAWL_STEPS < self.case.time.end / limits.STEPS:
                raise self._too_short()
            self._crawl_mark = self.steps, self.t

    def _too_short(self) -> RunError:
        return RunError(
            f"at t = {self.t:.9g} the step has shrunk to {self._proposal:.2g} to meet time.tolerance, too small to go"
            " on with: the solution may blow up there, or a reaction is not finite or very stiff"
        )

    def arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        return super().arrays() | {f"history{n}": (self.grid, blocks) for n, blocks in enumerate(self._history)}

    def numbers(self) -> dict[str, Any]:
        own = {"proposal": self._proposal, "times": self._times, "scales": self.scales.tolist()}
        return super().numbers() | own | {"rejected": self.rejected, "may_grow_from": self._may_grow_from}

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self._proposal, self._times, self.scales = numbers["proposal"], numbers["times"], np.array(numbers["scales"])
        self.rejected, self._crawl_mark = numbers["rejected"], (self.steps, self.t)
        self._may_grow_from = numbers["may_grow_from"]
        for blocks in self._history:
            for block in blocks:
                self.grid.fill_ghosts(block)
