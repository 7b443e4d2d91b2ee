"""The past of the species that delays read."""

import bisect
import math

import numpy as np

from ..case import needs
from ..domain.problem import Problem
from ..errors import InputError, RunError

_POINTS = 4  # of a cubic through the history


class History:
    """The values of the species that are read with a lag, after each step, with cubics between them.

    A time that is there twice is a break, at which they may jump or bend. No cubic reaches across one.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        delays = problem.case.delays.values()
        self.numbers = sorted(
            {problem.case.species_names.index(name) for name, _ in delays if name in problem.case.species_names}
        )
        self.longest = max((lag for _, lag in delays), default=0.0)
        self._room = problem.grid.zeros(0, len(self.numbers))
        self._first = 0
        self.times: list[float] = []
        self.fault: tuple[float, str] | None = None  # when this rank last read a history that is not finite, and where

    @property
    def blocks(self) -> np.ndarray:
        """A view of the stored blocks, in the order of their times."""
        return self._room[self._first : self._first + len(self.times)].reshape(-1, *self._room.shape[2:])

    def make_room(self, times: list[float]) -> None:
        """Make room for `blocks` at these times, which the caller fills in."""
        self.times = []
        self._first = 0
        if len(times) > len(self._room):
            self._move_to(len(times) + 1)
        self.times = list(times)

    def _move_to(self, capacity: int) -> None:
        grid = self._problem.grid
        kept = self._room[self._first : self._first + len(self.times)]
        if capacity != len(self._room):
            need = 8 * capacity * len(self.numbers) * math.prod(grid.global_shape) / grid.comm.size
            if need > 2**28 and need > grid.comm.allreduce(needs.host_memory(), min) / 2:
                raise RunError(
                    f"the past over a lag of {self.longest:g} has grown to {len(self.times):,} steps, and would need"
                    f" {needs.size_text(need)} on each rank; use a larger time.tolerance, fewer cells or more hosts"
                )
            self._room = grid.zeros(capacity, len(self.numbers))
        self._room[: len(kept)] = kept
        self._first = 0

    def remember(self, t: float, state: np.ndarray) -> None:
        """Store the state at t, and drop what no lag reaches any more. Collective."""
        times = self.times
        if times[-2:] == [t, t]:
            times.pop()
        stale = max(bisect.bisect_left(times, t - self.longest) - _POINTS, 0)
        del times[:stale]
        self._first += stale
        if self._first + len(times) == len(self._room):
            self._move_to(max(len(self._room), 3 * len(times) // 2 + 8))
        self._room[self._first + len(times)] = state[self.numbers]
        times.append(t)

    def require(self, t: float) -> None:
        """Refuse to go on from t if the history does not reach back over the longest lag."""
        if self.numbers and t and not (self.times and self.times[0] <= max(t - self.longest, 0)):
            raise InputError(
                f"the past that a lag of {self.longest:g} needs has not been kept: during a run a lag cannot grow, nor"
                " change to or from 0"
            )

    def recall(self, delay: str, t: np.ndarray, block: np.ndarray) -> None:
        """Fill a block with a delay's values at the time that `t` holds."""
        case = self._problem.case
        times = self.times
        name, lag = case.delays[delay]
        number = case.species_names.index(name)
        when = t.item() - lag
        if when < 0 and (history := case.species[number].history):
            if place := self._problem.first_not_finite(self._problem.fill(block, history, when)):
                date = case.calendar.when(when)
                self.fault = when, f"species.{name}.history is not a finite number at {date}, first at {place}"
            return
        first = last = max(bisect.bisect_right(times, when) - 1, 0)
        while when >= 0 and last - first + 1 < _POINTS:
            onward = times[last + 1] - when if last + 1 < len(times) and times[last + 1] > times[last] else math.inf
            back = when - times[first - 1] if first and times[first - 1] < times[first] else math.inf
            if onward == back == math.inf:
                break
            if onward < math.inf and (onward <= back or first == last):
                last += 1
            else:
                first -= 1
        knots = times[first : last + 1]
        weights = [math.prod((when - other) / (knot - other) for other in knots if other != knot) for knot in knots]
        rows = self._room[self._first + first : self._first + last + 1, self.numbers.index(number)]
        np.einsum("n,n...->...", weights, rows, out=block, casting="unsafe")
