"""Climbing to the likeliest point: rounds of least squares, with the noise estimated anew between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .objective import Objective

_ROUNDS, _STRIDES_A_ROUND = 25, 8
_SETTLED = 0.02  # a gain in the log-likelihood that is not worth another round. Twice 1 is a 95% interval's end
_STALLED, _MOST_TURNS = 0.25, 4


class Estimate(NamedTuple):
    vector: np.ndarray
    log_likelihood: float
    is_top: bool = False


def climb(objective: Objective, start: np.ndarray, report: Callable[[Estimate], None]) -> Estimate:
    """`report` hears of each better point. Raises the error of a run that fails at the start."""
    best, turns = Estimate(*objective.settle(start)), _MOST_TURNS
    report(best)
    for _ in range(_ROUNDS):
        before, best = best, Estimate(*objective.settle(_round(objective, best, report)))
        report(best)
        if best.log_likelihood - before.log_likelihood < _SETTLED:
            is_top = _gain_left(objective, best.vector) < _STALLED
            if objective.may_have_kinks and turns:
                # At a kink, the slopes on one side say nothing of the other.
                objective.turn_round()
                if _gain_left(objective, best.vector) >= _STALLED:
                    turns -= 1
                    continue
            return best._replace(is_top=is_top)
    return best


def _round(objective: Objective, start: Estimate, report: Callable[[Estimate], None]) -> np.ndarray:
    # scipy's first stride is as long as the vector, so that is made 1 and the vector's origin moved to suit.
    origin = start.vector - 1 / np.sqrt(len(start.vector))
    cost = np.square(objective.residuals(start.vector)).sum() / 2

    def absolute(offsets: np.ndarray) -> np.ndarray:
        return start.vector if abs(origin + offsets - start.vector).max() < 1e-9 else origin + offsets

    def jacobian(offsets: np.ndarray) -> np.ndarray:
        vector = absolute(offsets)
        report(Estimate(vector, start.log_likelihood + cost - np.square(objective.residuals(vector)).sum() / 2))
        return objective.jacobian(vector)

    bounds = objective.low - origin, objective.high - origin
    found = optimize.least_squares(
        lambda offsets: objective.residuals(absolute(offsets)),
        (start.vector - origin).clip(*bounds),
        jacobian,
        bounds,
        ftol=min(_SETTLED / 2 / max(cost, 1e-9), 0.1),
        xtol=1e-7,
        max_nfev=_STRIDES_A_ROUND,
    )
    return absolute(found.x)


def _gain_left(objective: Objective, vector: np.ndarray) -> float:
    """What the residuals' slopes promise within a short stride. A search that has only stalled leaves much."""
    residuals, reach = objective.residuals(vector), 0.05
    bounds = np.maximum(objective.low - vector, -reach), np.minimum(objective.high - vector, reach)
    return residuals @ residuals / 2 - optimize.lsq_linear(objective.jacobian(vector), -residuals, bounds).cost
