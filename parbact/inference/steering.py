"""The bursts that bring a filter's members to their targets: one factor for each region and member, for one period.

A table's driver is the drifting parameter that carries its bursts. b is the logarithm of the driver's whole factor in
the period, drift and burst together. It starts at the x of the forecast, and is sought by the secant method,

    b ← b + gap / slope,        gap = Σ weight × (target − value) / Σ weight,

where the sums are over the columns that share the factor, and a column's weight is how much its count says.
A target that the model cannot reach is missed.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .localisation import Localisation

# Slopes are those of a table's logarithm over the parameter's, and steps are in the latter.
_FIRST_SLOPE = 1.3
_LEAST_SLOPE, _MOST_SLOPE = 0.5, 6.0
_LEAST_STEP, _MOST_STEP = -3.0, 2.0
_TELLING = 1e-3  # the square of the shortest step from which a secant is trusted

ByName = Mapping[str, np.ndarray]


class Driver(NamedTuple):
    """The drifting parameter that carries a table's bursts."""

    name: str
    to_regions: Localisation  # from the table's columns to the parameter's regions
    to_columns: Localisation


class Aim(NamedTuple):
    """What one table asks of its driver. Arrays are [column, member] or [column, 1], on the table's scale."""

    driver: Driver
    targets: np.ndarray
    weights: np.ndarray
    unit: np.ndarray | float  # what counts as 1 in a logarithm


class Steering:
    """The search for one period's bursts. Each run takes the `next_try`, and `hear` gets what it gave."""

    def __init__(
        self, aims: Mapping[str, Aim], tried: ByName, values: ByName, sensitivities: Mapping[str, float]
    ) -> None:
        """A first run, whose factors had the logarithms `tried`, has given each table its `values`.

        A table's sensitivity adds up how it has answered its driver so far. Only its sign is used: more recovery,
        say, gives fewer cases.
        """
        self._aims = aims
        self.sensitivities = dict(sensitivities)
        self._weights: dict[str, np.ndarray] = {}
        for driver, _, weights, _ in aims.values():
            self._weights[driver.name] = self._weights.get(driver.name, 1e-300) + driver.to_regions.total(weights)
        self._tried = {name: tried[name] for name in self._weights}
        self._slopes: dict[str, np.ndarray | float] = dict.fromkeys(self._weights, _FIRST_SLOPE)
        self._gaps = self._gaps_to(values)

    def next_try(self) -> ByName:
        """Give the logarithms of the drivers' factors for the next run."""
        gaps = self._by_driver(self._gaps)
        self._steps = {name: clipped(gap / self._slopes[name], _LEAST_STEP, _MOST_STEP) for name, gap in gaps.items()}
        self._tried = {name: self._tried[name] + step for name, step in self._steps.items()}
        return self._tried

    def hear(self, values: ByName) -> None:
        """Take the secants from what that run gave."""
        gaps = self._gaps_to(values)
        # Each table's rise, times the step that caused it.
        rises = {
            name: (self._gaps[name] - gaps[name]) * self._steps[aim.driver.name] for name, aim in self._aims.items()
        }
        self._gaps = gaps
        for name, rise in rises.items():
            self.sensitivities[name] += float(rise.sum())
        for name, rise in self._by_driver(rises).items():
            secants = (rise + _TELLING * _FIRST_SLOPE) / (self._steps[name] ** 2 + _TELLING)
            self._slopes[name] = clipped(secants, _LEAST_SLOPE, _MOST_SLOPE)

    def shared_miss(self, name: str) -> np.ndarray | float:
        """Give the part of a table's miss that all the columns which share its factors have in common."""
        if not (aim := self._aims.get(name)):
            return 0.0
        gap = self._by_driver(self._gaps)[aim.driver.name]
        total = aim.driver.to_columns.total
        return self._direction(name) * aim.unit * total(gap) / np.maximum(total(np.ones((len(gap), 1))), 1)

    def _gaps_to(self, values: ByName) -> dict[str, np.ndarray]:
        """Each table's part of its driver's gap."""
        return {
            name: driver.to_regions.total(weights / unit * (targets - values[name])) / self._weights[driver.name]
            for name, (driver, targets, weights, unit) in self._aims.items()
        }

    def _direction(self, name: str) -> int:
        return -1 if self.sensitivities[name] < 0 else 1

    def _by_driver(self, parts: ByName) -> dict[str, np.ndarray]:
        """Add up the tables' parts, each in the direction in which it answers its driver."""
        sums: dict[str, np.ndarray] = {}
        for name, part in parts.items():
            driver = self._aims[name].driver.name
            signed = part if self._direction(name) > 0 else -part
            sums[driver] = sums[driver] + signed if driver in sums else signed
        return sums


def with_own_miss(
    expected: np.ndarray, miss: np.ndarray, shared_miss: np.ndarray | float, is_logarithmic: bool
) -> np.ndarray:
    """Give what the members expect, with the part of their bursts that no factor can carry.

    Columns that share a factor cannot each reach their target. So each one's `miss`, less the `shared_miss`, is added
    to its expectation and not to its state, as counting noise is. A member that stays above its target, as where a
    neighbour's burst reaches it, counts only as much as the target.
    """
    if is_logarithmic:
        return expected * np.exp(np.minimum(miss, clipped(miss - shared_miss, 0, _MOST_STEP)))
    return expected + miss - shared_miss


def clipped(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Clip values. On so few, `np.clip` takes several times as long."""
    return np.minimum(np.maximum(values, low), high)
