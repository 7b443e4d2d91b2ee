"""`track`, which corrects a plain run by the latest counts.

An expected value mₜ is multiplied by (c + Σ δᵏ yₜ₋₁₋ₖ)/(c + Σ δᵏ mₜ₋₁₋ₖ), over the earlier rows k ≥ 0 of its column
that were observed. The likelihood is then that of forecasts one period ahead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..inputs.observed import Observed

# The ranges of the settings.
MEMORIES = 0.0, 0.999
LOG_PRIORS = -12.0, 20.0


class Track(NamedTuple):
    """The two settings of the correction."""

    memory: float  # δ
    log_prior: float  # log c

    @classmethod
    def usual(cls, counted: np.ndarray) -> "Track":
        typical = 0.01 * abs(counted).mean() if counted.any() else 1.0
        return cls(0.5, float(np.log(typical).clip(-11, 19)))

    def corrected(self, table: Observed, modelled: np.ndarray) -> np.ndarray:
        """`modelled` is [..., row, column]."""
        prior = np.exp(self.log_prior)
        return modelled * (prior + self._remembered(table, table.values)) / (prior + self._remembered(table, modelled))

    def simulate(
        self, table: Observed, modelled: np.ndarray, first: int, draw: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts drawn from the row `first` on, each following those drawn before it, and what was expected of them."""
        prior = np.exp(self.log_prior)
        counted = self._remembered(table, table.values)[first]
        predicted = self._remembered(table, modelled)[:, first]
        drawn, expected = np.empty((2, *modelled[:, first:].shape))
        for row, values in enumerate(modelled[:, first:].swapaxes(0, 1)):
            expected[:, row] = values * (prior + counted) / (prior + predicted)
            drawn[:, row] = draw(expected[:, row])
            counted = self.memory * counted + drawn[:, row]
            predicted = self.memory * predicted + values
        return drawn, expected

    def _remembered(self, table: Observed, values: np.ndarray) -> np.ndarray:
        from scipy.signal import lfilter

        slots = period_numbers(table)
        periods = np.zeros((*values.shape[:-2], slots[-1] + 1, values.shape[-1]))
        periods[..., slots, :] = np.where(np.isnan(table.values), 0, values)
        return lfilter([0, 1], [1, -self.memory], periods, axis=-2)[..., slots, :]


def period_numbers(table: Observed) -> np.ndarray:
    """Gives each row's number among successive periods, of which the table may lack some."""
    return np.r_[0, np.rint(np.diff(table.times) / table.period).clip(1).cumsum()].astype(int)
