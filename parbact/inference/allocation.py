"""Dividing budgets among regions: by plain rules, and by descent on an objective.

Regions feel each other only weakly, so the descent keeps one curvature for each value, from the change in its slope.
Each step then solves that model exactly, within the budgets. With slopes g, curvatures h and costs c, it goes from v to

    clip(v − (g + λ c) / h, 0, most),

where each budget's price λ, its Lagrange multiplier, is the lowest that keeps within it.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .checkpoint import Checkpoint

_ROUNDS = 40
_SAMPLES = 200  # of the bootstrap
_FAR = 0.3  # of a budget: the way over which a curvature is measured
_SETTLED = 0.3  # of a budget: a range that is narrow enough
RANGE = 0.05, 0.95  # the quantiles of the bootstrap that a value's range lies between


class Budgets(NamedTuple):
    """The constraints on a plan. The arrays have an entry for each parameter and region, but for the `amounts`."""

    owner: np.ndarray  # which of the amounts it is paid from
    cost: np.ndarray
    most: np.ndarray
    amounts: np.ndarray

    def spent(self, values: np.ndarray) -> np.ndarray:
        """What values spend of each budget. They may be several sets, as [..., value]."""
        return np.add.reduceat(self.cost * values, self.owner.searchsorted(np.arange(len(self.amounts))), axis=-1)

    @property
    def typical(self) -> np.ndarray:
        """The scale of each value: an even share of its budget, within its limit. It is never zero."""
        even = (self.amounts / np.bincount(self.owner))[self.owner] / self.cost
        return np.minimum(even, np.where(self.most == 0, 1, self.most))

    def _affordable(self, values_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The values at the lowest price that keeps within each budget. They must fall as it rises."""
        high = np.full(len(self.amounts), 600.0)  # bisect the logarithms of the prices
        low = -high
        for _ in range(70):
            middle = (low + high) / 2
            is_dear = self.spent(values_at(np.exp(middle)[..., self.owner]).clip(0, self.most)) > self.amounts
            low, high = np.where(is_dear, middle, low), np.where(is_dear, high, middle)
        return values_at(np.exp(high)[..., self.owner]).clip(0, self.most)

    def in_proportion(self, weights: np.ndarray) -> np.ndarray:
        """What one region cannot take goes to the others, and at last to those with no weight."""
        weights = weights / (weights.max() or 1) + 1e-12
        return self._affordable(lambda price: weights / price)

    def best_by(self, values: np.ndarray, slopes: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The best values within the budgets, if the objective is the parabola that these describe."""
        with np.errstate(over="ignore"):
            return self._affordable(lambda price: values - (slopes + price * self.cost) / curvature)

    def share_moved(self, values: np.ndarray, others: np.ndarray) -> float:
        """The largest share of a budget that two allocations spend differently."""
        return float((self.spent(abs(values - others)) / 2 / self.amounts).max())


class Objective(Protocol):
    """What a plan minimises is the mean of this over the draws."""

    def at(self, candidates: Sequence[np.ndarray]) -> np.ndarray:
        """Gives the objective as [draw, candidate]."""

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """Gives its gradient as [draw, value]."""


class Descent(NamedTuple):
    """The state of the descent after a round."""

    values: np.ndarray
    objective: float
    # At the start of the last step.
    before: np.ndarray
    slopes: np.ndarray
    curvature: np.ndarray
    is_done: bool = False


def descend(
    budgets: Budgets,
    objective: Objective,
    starts: Sequence[np.ndarray],
    tolerance: float,
    checkpoint: Checkpoint,
    hear: Callable[[float], object],
) -> Descent:
    """From the best of the `starts`, until a round gains less than the `tolerance` of what is gained over nothing."""
    nothing, *others = checkpoint.once(
        "starts", lambda: {"means": objective.at([0 * starts[0], *starts]).mean(axis=0)}
    )["means"]
    start = starts[int(np.argmin(others))]
    unknown = np.empty(0)
    at = Descent(start, min(others), unknown, unknown, unknown)
    for number in range(_ROUNDS):
        hear(float(at.objective))
        if at.is_done:
            break
        at = Descent(**checkpoint.once(number, functools.partial(_round, budgets, objective, at, nothing, tolerance)))
    return at


def _round(budgets: Budgets, objective: Objective, at: Descent, nothing: float, tolerance: float) -> dict[str, Any]:
    slopes = objective.gradients(at.values).mean(axis=0)
    curvature = _curvature(at, slopes, budgets.typical)
    values = at.values
    lowest = at.objective
    for _ in range(4):
        step = budgets.best_by(at.values, slopes, curvature) - at.values
        tried = [at.values + share * step for share in (1, 0.4)]
        means = objective.at(tried).mean(axis=0)
        if means.min() < at.objective:
            values = tried[means.argmin()]
            lowest = means.min()
            break
        curvature = 8 * curvature
    # A short step gains little too, so ask what the slopes promise of a long one.
    promised = slopes @ (at.values - budgets.best_by(at.values, slopes, curvature / 10))
    is_done = lowest == at.objective or max(at.objective - lowest, promised / 20) <= tolerance * abs(nothing - lowest)
    return Descent(values, lowest, at.values, slopes, curvature, is_done)._asdict()


def _curvature(at: Descent, slopes: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """By secants, where a value has moved enough to tell. At first it is so low that the step is a long one."""
    if not len(at.curvature):
        return (abs(slopes * typical).max() or 1) / 10 / typical**2
    moves = at.values - at.before
    is_telling = abs(moves) / typical > 0.02 * abs(moves / typical).max()
    secants = np.divide(slopes - at.slopes, moves, out=at.curvature.copy(), where=is_telling)
    return secants.clip(at.curvature / 8, at.curvature * 30)


class Refined(NamedTuple):
    """The best allocation, and a bootstrap of it."""

    values: np.ndarray
    others: np.ndarray  # [sample, value]: the allocations that other sets of as many draws would have given


def refine(budgets: Budgets, objectives: Iterable[Objective], near: np.ndarray, checkpoint: Checkpoint) -> Refined:
    """Take in one set of draws after another, until other draws would give much the same allocation.

    `near` is best for the first set. Each draw's objective is taken for a parabola about it, with its own slopes. The
    curvature is measured over a long way, since it decides how far a difference in the slopes moves the allocation.
    """
    way = _FAR * budgets.amounts[budgets.owner] / budgets.cost
    far = np.where(near < budgets.most - near, np.minimum(near + way, budgets.most), np.maximum(near - way, 0))
    slopes = np.empty((0, len(near)))
    for number, objective in enumerate(objectives):
        slopes = np.vstack([slopes, checkpoint.once(number, functools.partial(_slopes, objective, near))["slopes"]])
        steepness = abs(slopes.mean(axis=0)) + 1e-100
        if not number:  # as a share of the slope, which scales with a draw's epidemic
            rises = (checkpoint.once("far", functools.partial(_slopes, objective, far))["slopes"] - slopes).mean(axis=0)
            bend = np.divide(rises / steepness, far - near, out=np.zeros(len(near)), where=far != near)
            bend = np.maximum(bend, 0.02 / way)
        chosen = np.random.default_rng(0).integers(len(slopes), size=(_SAMPLES, len(slopes)))
        resampled = np.array([slopes[draws].mean(axis=0) for draws in chosen])
        others = budgets.best_by(near, resampled, bend * steepness)
        low, high = np.quantile(others, RANGE, axis=0)
        narrow = _SETTLED * min(len(slopes) / 32, 1)  # a bootstrap of few draws is too sure of itself
        if ((high - low) * budgets.cost < narrow * budgets.amounts[budgets.owner]).all():
            break
    # The bootstrap's mean is steadier than the best for all the draws, and by convexity about as good.
    return Refined(others.mean(axis=0) if number else near, others)


def _slopes(objective: Objective, values: np.ndarray) -> dict[str, np.ndarray]:
    return {"slopes": objective.gradients(values)}
