"""Fixed steps. Their ends are computed from the frame times, never summed, so they cannot drift."""

import bisect
import itertools
from collections.abc import Sequence


class Clock:
    def __init__(self, times: Sequence[float], cuts: Sequence[int], later_step: float) -> None:
        """`cuts` are the numbers of steps from each time to the next. `later_step` is for after the last."""
        self._times = times
        self._steps = [(end - start) / n for (start, end), n in zip(itertools.pairwise(times), cuts, strict=True)]
        self._steps.append(later_step)
        self._slack = [1e-9 * step + 1e-15 * time for step, time in zip(self._steps, [*times[1:], 0], strict=True)]

    def next_step(self, t: float, stop: float) -> tuple[float, float]:
        """The end and the length of the step from t. It is cut short if `stop` comes first."""
        times = self._times
        stretch = bisect.bisect_right(times, t * (1 + 1e-15)) - 1
        start, step, slack = times[stretch], self._steps[stretch], self._slack[stretch] + 1e-15 * t
        end = start + (int((t - start + slack) / step) + 1) * step
        if stretch + 1 < len(times) and end > times[stretch + 1] - slack:
            end = times[stretch + 1]
        if end > stop - slack:
            end = stop
        return end, step if abs(end - t - step) <= 2 * slack else end - t
