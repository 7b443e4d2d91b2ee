"""Warning of a species that turns negative. Values are never clipped: that would hide the error, not cure it."""

from collections.abc import Sequence
from typing import Any

from ..model.case import Case
from ..notices import warn
from ..parallel.reductions import Statistics

_NOTICEABLE = 1e-3  # of the species' largest value so far


class SignWatch:
    def __init__(self, case: Case, comm: Any, initial: Sequence[Statistics], fastest: float) -> None:
        """`fastest` is the rate at which the shortest wave dies."""
        self._case, self._comm, self._fastest = case, comm, fastest
        # The peak so far of each species that is still watched.
        self.peaks = {
            species.name: start.max
            for species, start in zip(case.species, initial, strict=True)
            if start.min >= -1e-12 * start.max and species.nonnegative is not False
        }

    def look(self, t: float, statistics: Sequence[Statistics]) -> None:
        for species, now in zip(self._case.species, statistics, strict=True):
            if species.name in self.peaks:
                self.peaks[species.name] = peak = max(self.peaks[species.name], now.max)
                if now.min < -_NOTICEABLE * peak:
                    del self.peaks[species.name]
                    news = f"{species.name} began non-negative and is {now.min:.3g} at {self._case.calendar.when(t)}"
                    warn(self._comm, f"{news}. {self._likely_cause()}")

    def _likely_cause(self) -> str:
        time = self._case.time
        stiffness = time.step * self._fastest / 6 / len(self._case.axes)
        shorter = "a smaller time.tolerance" if time.tolerance else "a smaller time.step"
        if time.start == "plain" and not time.tolerance and stiffness > 1:
            return (
                f"Crank-Nicolson barely damps rough data at dτ/h² = {stiffness:.3g}:"
                f' set time.start = "damped", or use {shorter}.'
            )
        grid = (
            ", or the grid too coarse for a sharp edge (use more grid.cells)"
            if stiffness and not self._case.is_flux_form
            else ""
        )
        steps = f"the step is too long for its rates (use {shorter})"
        return f"If the model allows that, say nonnegative = false. If not, {steps}{grid}."
