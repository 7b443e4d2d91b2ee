"""A drifting parameter is multiplied by eˣ. x is constant in a period Δ and a region r, and is an AR(1) process:

x ← a x + size √(1 − a²) (√(1 − shared) εᵣ + √shared ε₀),        a = exp(−Δ/memory).

The ε are standard normal: one for each region, and one for all. x starts from its stationary law, Normal(0, size²).
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..case.case import Case, values_of
from ..case.scope import drift_symbol
from ..inputs.observed import Observed

_FURTHEST = 8  # sizes. In a long run of counts that the model cannot reach, x would go on for ever


class Ar1(NamedTuple):
    """The settings of one drifting parameter's AR(1) process."""

    size: float
    memory: float
    shared: float

    def step(self, x: np.ndarray, period: float, shocks: np.ndarray) -> np.ndarray:
        """x is [region, member]. The `shocks` have one more row, which comes first and is that of all regions."""
        kept = math.exp(-period / self.memory)
        new = math.sqrt(1 - self.shared) * shocks[1:] + math.sqrt(self.shared) * shocks[0]
        return kept * x + self.size * math.sqrt(1 - kept**2) * new


def drifts_of(case: Case, tables: Mapping[str, Observed], estimates: Mapping[str, Any]) -> dict[str, Ar1]:
    """Each setting is as the case gives it, or else as it has been estimated, or else the usual one."""
    usual = {"size": 0.5, "memory": 26 * min(table.period for table in tables.values()), "shared": 0.3}
    drifts = {}
    for name, drift in case.drift.items():
        given = {key: value for key in usual if (value := getattr(drift, key)) is not None}
        settings = usual | estimates.get("drift", {}).get(name, {}) | given
        if not drift.regions:
            settings["shared"] = 1
        drifts[name] = Ar1(**{key: float(value) for key, value in settings.items()})
    return drifts


def limits_of(case: Case, name: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most x, by region, that keep a parameter within its range under [fit]."""
    high = np.full((1, 1), _FURTHEST * size)
    low = -high
    if unknown := case.unknowns.get(name):
        regions, values = values_of(case, name)
        with np.errstate(all="ignore"):
            factors = np.sort([unknown.low / values, unknown.high / values], axis=0).reshape(2, -1, 1)
            least, most = np.log(factors.clip(0))
        if regions != case.drift[name].regions:
            least, most = least.max(keepdims=True), most.min(keepdims=True)
        # A change may have taken the value itself out of its range.
        low, high = np.fmax(low, np.minimum(least, 0)), np.fmin(high, np.maximum(most, 0))
    return low, high


def driver_of(case: Case, table: str) -> str | None:
    """The first drifting parameter in the equations of the species that a table depends on. It carries the bursts."""
    by_name = {species.name: species for species in case.species}
    waiting = set(case.observations[table].expression.symbols)
    met = set()
    read = set[str]()
    while waiting:
        met.add(symbol := waiting.pop())
        if species := by_name.get(case.delays.get(symbol, (symbol,))[0]):
            in_equation = {name for expression in species.given_in_time for name in expression.symbols}
            in_events = [value for event in case.events for name, value in event.values if name == species.name]
            read |= in_equation
            waiting |= in_equation.union(*(value.symbols for value in in_events)) - met
    return next((name for name in case.drift if drift_symbol(name) in read), None)
