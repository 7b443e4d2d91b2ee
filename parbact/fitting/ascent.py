"""Climbing a filter's likelihood by damped Berndt-Hall-Hall-Hausman steps.

The slopes S of each count's log-probability give both the gradient, their sum, and the curvature, SᵀS. So a step is
that of least squares with residuals of −1, and `uncertainty` can read it as it reads any other fit.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from ..errors import ParbactError
from .objective import Objective
from .runs import Outcome
from .search import Estimate

# Far above what the error of the steps does to a count's probability.
_NUDGE = 0.02
# A gain that is not worth another round, for each count and at least. Another seed changes the likelihood by far more.
_SETTLED, _LEAST_SETTLED, _ROUNDS = 1e-3, 0.2, 40
_LONGEST = 1.5  # stride, in any one logarithm


class FilterObjective(Objective):
    _slopes: tuple[np.ndarray, np.ndarray] | None = None

    def _densities(self, outcome: Outcome) -> np.ndarray:
        return np.concatenate([outcome.judged[name][0][score.is_seen] for name, score in self.scores.items()])

    def heights(self, vectors: Sequence[np.ndarray]) -> list[float]:
        """The log-likelihoods with the priors'. Where a run fails, −∞."""
        outcomes = self._runs([self._request(one) for one in vectors])
        self._outcomes = dict(list(self._outcomes.items())[-8:])
        self._outcomes |= {one.tobytes(): outcome for one, outcome in zip(vectors, outcomes, strict=True)}
        return [
            -np.inf if isinstance(found, ParbactError) else self.settle(one)[1]
            for one, found in zip(vectors, outcomes, strict=True)
        ]

    def settle(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        found = float(self._densities(self.outcome(vector)).sum()) + self._unknowns.log_prior(vector)
        return vector, found if found == found else -np.inf

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        counts = sum(len(score.counted) for score in self.scores.values())
        return np.r_[-np.ones(counts), self._unknowns.prior_residuals(vector)]

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        """Those of the last stride's start serve, if it was short."""
        if self._slopes is None or abs(self._slopes[0] - vector).max(initial=0) > 0.3:
            self.take_slopes(vector)
        assert self._slopes
        priors = np.eye(len(vector))[self._unknowns.with_prior] * self._unknowns.prior_slopes[:, None]
        return np.vstack([self._slopes[1], priors])

    def take_slopes(self, vector: np.ndarray) -> None:
        here = self._densities(self.outcome(vector))
        nudges = np.minimum(_NUDGE, (self.high - self.low) / 200)
        nudges *= np.where(vector + nudges <= self.high, 1, -1)
        slopes = np.zeros((len(here), len(vector)))
        for n, outcome in enumerate(self._runs([self._request(vector + one) for one in np.diag(nudges)])):
            if isinstance(outcome, Outcome):
                slopes[:, n] = np.nan_to_num((self._densities(outcome) - here) / nudges[n], posinf=0, neginf=0)
        # A difference on one side lacks half the curvature, which is the slopes' own scatter.
        self._slopes = vector, slopes + nudges / 2 * slopes.var(axis=0)


def ascend(objective: FilterObjective, start: np.ndarray, report: Callable[[Estimate], None]) -> Estimate:
    """As `climb`. It tries two strides at a time, whatever the ranks, so that they have no say in the answer."""
    best, damping = Estimate(*objective.settle(start)), 3.0
    settled = max(_SETTLED * len(objective.times), _LEAST_SETTLED)
    report(best)
    for _ in range(_ROUNDS if len(start) else 0):
        objective.take_slopes(best.vector)
        slopes, residuals, before = objective.jacobian(best.vector), objective.residuals(best.vector), best
        room = np.maximum(objective.low - best.vector, -_LONGEST), np.minimum(objective.high - best.vector, _LONGEST)

        def stride(damping: float) -> np.ndarray:
            damped = np.vstack([slopes, np.sqrt(damping) * np.eye(len(start))])  # noqa: B023
            return optimize.lsq_linear(damped, np.r_[-residuals, 0 * start], room, "bvls").x  # noqa: B023

        for _ in range(4):
            step = stride(damping)
            gain = (residuals @ residuals - np.square(residuals + slopes @ step).sum()) / 2
            tried = [(before.vector + share * step).clip(objective.low, objective.high) for share in (0.9, 1.5)]
            heights = objective.heights(tried)
            if heights[1] > max(heights[0], before.log_likelihood) + settled:
                tried += [(before.vector + share * step).clip(objective.low, objective.high) for share in (2.3, 3.5)]
                heights += objective.heights(tried[2:])
            if max(heights) > before.log_likelihood:
                best = Estimate(tried[int(np.argmax(heights))], max(heights))
                damping *= 0.4 if np.argmax(heights) else 1
                break
            if gain < settled:
                break
            damping = max(10 * damping, 10)
        report(best)
        if best.log_likelihood - before.log_likelihood < settled:
            return best._replace(is_top=bool(gain < 5 * settled + 2))
    return best._replace(is_top=not len(start))
