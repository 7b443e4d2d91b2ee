"""Dividing budgets among regions: by plain rules, and by descent on an objective.

Regions feel each other only weakly, so the descent keeps one curvature for each value, from the change in its slope.
Each stride then solves that model exactly, within the budgets.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_NUDGE = 1e-4  # of a typical value. So small that a run's steps stay as they are
_ROUNDS = 40


class Budgets(NamedTuple):
    """The arrays have an entry for each parameter and region, but for the `amounts`."""

    owner: np.ndarray  # which of the amounts it is paid from
    cost: np.ndarray
    most: np.ndarray
    amounts: np.ndarray

    def spent(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, self.cost * values)

    @property
    def typical(self) -> np.ndarray:
        return np.minimum(
            (self.amounts / np.bincount(self.owner))[self.owner] / self.cost, self.most + (self.most == 0)
        )

    def _affordable(self, values_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The values at the lowest price that keeps within each budget. They must fall as it rises."""
        low, high = np.full((2, len(self.amounts)), [[-600.0], [600.0]])
        for _ in range(70):
            middle = (low + high) / 2
            is_dear = self.spent(values_at(np.exp(middle)[self.owner]).clip(0, self.most)) > self.amounts
            low, high = np.where(is_dear, middle, low), np.where(is_dear, high, middle)
        return values_at(np.exp(high)[self.owner]).clip(0, self.most)

    def in_proportion(self, weights: np.ndarray) -> np.ndarray:
        """What one region cannot take goes to the others, and at last to those with no weight."""
        weights = weights / (weights.max() or 1) + 1e-12
        return self._affordable(lambda price: weights / price)

    def stride(self, values: np.ndarray, slopes: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._affordable(lambda price: values - (slopes + price * self.cost) / curvature)


class Descent(NamedTuple):
    """How far it has come."""

    values: np.ndarray
    objective: float
    curvature: np.ndarray | None = None
    before: tuple[np.ndarray, np.ndarray] | None = None  # the last values, and their slopes
    rounds: int = 0
    is_done: bool = False


def descend(
    budgets: Budgets,
    at: Descent,
    objectives: Callable[[Sequence[np.ndarray], np.ndarray | None], np.ndarray],
    nothing: float,
    tolerance: float,
    keep: Callable[[Descent], None],
) -> Descent:
    """`objectives` takes some values, and those that they are all very near, if they are.

    It ends when a round gains less than the `tolerance`, as a share of what is gained over `nothing`.
    """
    typical = budgets.typical
    while not at.is_done and at.rounds < _ROUNDS:
        nudges = np.where(at.values + _NUDGE * typical <= budgets.most, 1, -1) * _NUDGE * typical * (budgets.most > 0)
        here, *nudged = objectives([at.values, *(at.values + one for one in np.diag(nudges))], at.values)
        slopes = np.divide(np.array(nudged) - here, nudges, out=np.zeros(len(nudges)), where=nudges != 0)
        curvature, best = _curvature(at, slopes, typical), at
        for _ in range(4):
            step = budgets.stride(at.values, slopes, curvature) - at.values
            tried = [at.values + share * step for share in (1, 0.4)]
            found = objectives(tried, None)
            if found.min() < at.objective:
                best = at._replace(values=tried[found.argmin()], objective=float(found.min()))
                break
            curvature = 8 * curvature
        # A short stride gains little too, so ask what the slopes promise of a long one.
        promised = slopes @ (at.values - budgets.stride(at.values, slopes, curvature / 10))
        worthwhile = tolerance * abs(nothing - best.objective)
        is_done = best is at or max(at.objective - best.objective, promised / 20) <= worthwhile
        keep(at := Descent(best.values, best.objective, curvature, (at.values, slopes), at.rounds + 1, is_done))
    return at


def _curvature(at: Descent, slopes: np.ndarray, typical: np.ndarray) -> np.ndarray:
    if at.curvature is None or at.before is None:
        return (abs(slopes * typical).max() or 1) / 3 / typical**2
    moves = at.values - at.before[0]
    is_telling = abs(moves) / typical > 0.02 * abs(moves / typical).max()
    secants = np.divide(slopes - at.before[1], moves, out=at.curvature.copy(), where=is_telling)
    return secants.clip(at.curvature / 8, at.curvature * 30)
