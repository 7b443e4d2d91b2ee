"""The parameters to fit, as one vector. A positive one is its logarithm, and any other in units of its range."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.tables.naming import regional_values
from ..model.case import Case
from ..model.expressions.parser import COMPARISONS
from ..model.places.polygons import regions_of

MOST = 150
_ROUGH = (*COMPARISONS, "min", "max", "abs", "floor", "mod")


class Unknowns:
    def __init__(self, case: Case) -> None:
        if not case.unknowns:
            raise case.error("fit", "name the parameters to fit and their ranges, as in [fit] beta = [0.01, 1]")
        self._case = case
        self._places: list[tuple[str, str | None]] = []  # each one's parameter and region
        values, ranges = [], []
        for name, unknown in case.unknowns.items():
            regions: list[Any] = regions_of(case, unknown.regions).names.names if unknown.regions else [None]
            self._places += [(name, region) for region in regions]
            values += np.broadcast_to(self._starting(name, unknown.regions), len(regions)).tolist()
            ranges += [(unknown.low, unknown.high)] * len(regions)
        if len(values) > MOST:
            raise case.error("fit", f"there are {len(values)} values to fit, and the limit is {MOST}")
        self.names = [f"{name}.{region}" if region else name for name, region in self._places]
        self._low, self._high = np.transpose(ranges)
        self.low, self.high, self.start = map(self._to_vector, (self._low, self._high, np.array(values)))
        self.of_noise = np.array([self._sets_noise(n) for n in range(len(self.names))])

    def _sets_noise(self, number: int) -> bool:
        """Whether it is in a dispersion. Least squares cannot move such a one, so it is estimated between rounds."""
        (name, region), case, vector = self._places[number], self._case, self.start.copy()
        vector[number] += 1e-6 if vector[number] + 1e-6 < self.high[number] else -1e-6
        try:
            other = case if region else case.replace({name: self.values(vector)[number]})
        except InputError:
            return False
        pairs = list(zip(case.observations.values(), other.observations.values(), strict=True))
        if any(one.period != changed.period for one, changed in pairs):
            raise case.error(f"fit.{name}", "it sets a table's period, which cannot be fitted")
        if all(one.dispersion == changed.dispersion for one, changed in pairs):
            return False
        read = frozenset().union(*(one.symbols for one in case.expressions))
        if other.species != case.species or any(
            other.parameters[one] != case.parameters[one] for one in read & case.parameters.keys()
        ):
            raise case.error(
                f"fit.{name}",
                "it is both in a dispersion and in the model; give the dispersion a parameter of its own, or leave it"
                " out",
            )
        return True

    def dispersions(self, vector: np.ndarray) -> dict[str, float]:
        """Those that the case gives as numbers or in terms of its parameters."""
        sources = self._case.replace(self.overrides(vector)).observations
        return {name: one.dispersion for name, one in sources.items() if isinstance(one.dispersion, float)}

    @property
    def may_have_kinks(self) -> bool:
        """Whether the likelihood may, as where the time of a switch passes that of a row."""
        parameters = {*self._case.parameters, *self._case.regional_parameters}
        return any(
            node.operation in _ROUGH and node.symbols & parameters
            for one in self._case.expressions
            for node in one.parts
        )

    def _starting(self, name: str, regions: str | None) -> Any:
        case, unknown = self._case, self._case.unknowns[name]
        value: Any = case.parameters.get(name)
        if value is None:
            own_regions, value = regional_values(case, name)
            if own_regions != regions:
                raise case.error(
                    f"fit.{name}",
                    f'it has a value for each region, so give {{ range = [...], regions = "{own_regions}" }}',
                )
        if np.min(value) < unknown.low or np.max(value) > unknown.high:
            raise case.error(
                f"fit.{name}", f"the range leaves out the value that the fit starts from, {np.max(value):g}"
            )
        return value

    def _to_vector(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._low > 0, np.log(np.maximum(values, 1e-300)), values / (self._high - self._low))

    def values(self, vector: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self._low > 0, np.exp(vector), vector * (self._high - self._low)).clip(
                self._low, self._high
            )

    def overrides(self, vector: np.ndarray) -> Mapping[str, Any]:
        found: dict[str, Any] = {}
        for (name, region), value in zip(self._places, self.values(vector).tolist(), strict=True):
            found[name] = value if region is None else found.get(name, {}) | {region: value}
        # A table merges with the one before it, whose names may be spelt otherwise. So a number replaces that first.
        return {name: 0 for name in found if isinstance(found[name], dict)} | {
            f"parameters.{name}": found[name] for name in found
        }
