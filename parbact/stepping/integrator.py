"""What every way of stepping has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..parallel.grid import Grid
from .stepper import Stepper

# With so many, what a finer grid adds to them is too small to disturb a study of the error in space.
_LEAST_HALVINGS = 4


class Integrator(ABC):
    def __init__(self, steppers: Sequence[Stepper]) -> None:
        self.steppers = steppers
        self.case, self.grid = steppers[0].problem.case, steppers[0].problem.grid
        self.t = 0.0
        self.steps = 0
        self.node_steps = 0  # all the work: extrapolation's extra runs and rejected steps count

    @abstractmethod
    def step(self, stop: float) -> None:
        """Advance, but not past `stop`."""

    def state(self) -> np.ndarray:
        """A block for each species, right on this rank's own nodes."""
        return self.steppers[0].state

    def estimates(self) -> dict[str, list[float]]:
        """Each species' estimated errors now, by their names in the summary."""
        return {}

    def damping(self, step: float) -> int:
        """How often a damped start halves this step; zero for an ordinary step.

        The first step is damped, and any that the steps before it were too short to smooth the data for.
        """
        if self.t >= step / 2 or self.case.time.start != "damped":
            return 0
        fastest = max(stepper.fastest_rate for stepper in self.steppers)
        return max(_LEAST_HALVINGS, math.ceil(math.log2(1 + fastest * step)))

    def arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        """With `numbers`, all that a checkpoint needs: stacks of blocks, to be read or filled in."""
        return {
            f"run{n}/{level}": (stepper.problem.grid, blocks)
            for n, stepper in enumerate(self.steppers)
            for level, blocks in (("state", stepper.state), ("previous", stepper.previous))
        }

    def numbers(self) -> dict[str, Any]:
        last_steps = [stepper.last_step for stepper in self.steppers]
        return {"t": self.t, "steps": self.steps, "node_steps": self.node_steps, "last_steps": last_steps}

    def restore(self, numbers: dict[str, Any]) -> None:
        """Go on from a checkpoint's numbers, once `arrays` have been filled in."""
        self.t, self.steps, self.node_steps = numbers["t"], numbers["steps"], numbers["node_steps"]
        for stepper, last_step in zip(self.steppers, numbers["last_steps"], strict=True):
            stepper.last_step = last_step
            stepper.restore()
