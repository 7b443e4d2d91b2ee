"""The free parameters of a fit as one vector. A positive one is its logarithm, and any other in units of its range."""

import math
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from ..case.case import Case, regions_of, values_of
from ..errors import InputError
from ..expressions.parser import COMPARISONS

MOST = 150
Z_95 = 1.959964
_KINKED = (*COMPARISONS, "min", "max", "abs", "floor", "mod")


class FreeParameter(NamedTuple):
    """One number that a fit searches for, with its start, its range and its prior."""

    name: str
    path: tuple[Any, ...]  # under "parameters", or under the tables of [fitted]. A number is a place in a list
    value: float
    low: float
    high: float
    likely: tuple[float, ...] = ()  # the ends of the middle 95% of its prior

    @classmethod
    def setting(
        cls, name: str, path: tuple[Any, ...], value: float, low: float, high: float, prior: tuple[float, float] | None
    ) -> "FreeParameter":
        """One of the drift or the noise. A `prior` is a median, and the deviation of the logarithm."""
        likely = tuple(prior[0] * math.exp(side * Z_95 * prior[1]) for side in (-1, 1)) if prior else ()
        return cls(name, path, min(max(value, low), high), low, high, likely)


class FreeParameters:
    """All that a fit searches for: first the `count` parameters under [fit], and then the predictor's `settings`."""

    def __init__(self, case: Case, settings: Iterable[FreeParameter]) -> None:
        self._case = case
        self._all = list(_under_fit(case))
        self.count = len(self._all)
        self._all += settings
        if len(self._all) > MOST:
            raise case.error("fit", f"there are {len(self._all)} values to fit, and the limit is {MOST}")
        self.names = [parameter.name for parameter in self._all]
        self._low = np.array([parameter.low for parameter in self._all])
        self._high = np.array([parameter.high for parameter in self._all])
        self.low, self.high = self._to_vector(self._low), self._to_vector(self._high)
        self.start = self._to_vector(np.array([parameter.value for parameter in self._all]))

        # A prior is normal on the search's scale. Where there is none, its precision is zero.
        ends = np.reshape([parameter.likely or (np.nan, np.nan) for parameter in self._all], (-1, 2))
        first, last = map(self._to_vector, ends.T)
        self.prior_means = np.nan_to_num((first + last) / 2)
        self.prior_precisions = np.nan_to_num((2 * Z_95 / (last - first)) ** 2)

    def log_prior(self, vector: np.ndarray) -> float:
        return float(-self.prior_precisions @ (vector - self.prior_means) ** 2 / 2)

    def _to_vector(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._low > 0, np.log(np.maximum(values, 1e-300)), values / (self._high - self._low))

    def values(self, vector: np.ndarray) -> np.ndarray:
        """Gives a vector's numbers in the parameters' own units, within their ranges."""
        with np.errstate(over="ignore"):
            values = np.where(self._low > 0, np.exp(vector), vector * (self._high - self._low))
        return values.clip(self._low, self._high)

    def assigned(self, vector: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters' values, and the estimates of the settings."""
        tables: dict[str, Any] = {"parameters": {}}
        for parameter, value in zip(self._all, self.values(vector).tolist(), strict=True):
            *parents, last = parameter.path
            is_in_list = isinstance(last, int)
            if is_in_list:
                *parents, last = parents
            table = tables
            for key in parents:
                table = table.setdefault(key, {})
            table[last] = [*table.get(last, []), value] if is_in_list else value
        return tables.pop("parameters"), tables

    def moving_steps(self) -> np.ndarray:
        """Marks the parameters that set a lag, since a run with another value cannot take the same steps.

        One that sets a table's period is refused.
        """
        case = self._case
        sets_lag = np.zeros(len(self._all), bool)
        for number, parameter in enumerate(self._all[: self.count]):
            if case.unknowns[parameter.path[1]].regions:  # lags and periods are the same everywhere
                continue
            vector = self.start.copy()
            vector[number] += 1e-6 if vector[number] + 1e-6 < self.high[number] else -1e-6
            try:
                moved = case.with_parameters({parameter.name: self.values(vector)[number]})
            except InputError:
                continue
            if any(moved.observations[name].period != source.period for name, source in case.observations.items()):
                raise case.error(f"fit.{parameter.name}", "it sets a table's period, which cannot be fitted")
            sets_lag[number] = moved.delays != case.delays
        return sets_lag

    @property
    def may_have_kinks(self) -> bool:
        """Says whether the likelihood may have kinks, as where the time of a switch passes that of a row."""
        parameters = {*self._case.parameters, *self._case.regional_parameters}
        parts = (part for expression in self._case.expressions for part in expression.parts)
        return any(part.operation in _KINKED and part.symbols & parameters for part in parts)


def _under_fit(case: Case) -> Iterator[FreeParameter]:
    for name, unknown in case.unknowns.items():
        given_by, values = values_of(case, name)
        if given_by and given_by != unknown.regions:
            cause = f'it has a value for each region, so give {{ range = [...], regions = "{given_by}" }}'
            raise case.error(f"fit.{name}", cause)
        if len(outside := values[(values < unknown.low) | (values > unknown.high)]):
            raise case.error(f"fit.{name}", f"the range leaves out the value that the fit starts from, {outside[0]:g}")
        limits = unknown.low, unknown.high, unknown.likely
        if unknown.regions:
            regions = regions_of(case, unknown.regions).names.names
            for region, value in zip(regions, np.broadcast_to(values, len(regions)).tolist(), strict=True):
                yield FreeParameter(f"{name}.{region}", ("parameters", name, region), value, *limits)
        else:
            yield FreeParameter(name, ("parameters", name), values.item(), *limits)


def first_values(case: Case) -> dict[str, Any]:
    """The parameters under [fit] as they were before any fit.

    Fits of format 2 did not keep them, so they get the middles of their priors or ranges, which owe nothing to the
    counts either.
    """
    values = {}
    document = case.document
    kept = case.fitted.get("first", {})
    for name, unknown in case.unknowns.items():
        key = "parameters", name
        if not case.fitted or document.origin(key) != document.origin(("fitted", "converged")):
            values[name] = document.get(key)
        elif isinstance(kept, Mapping) and name in kept:
            values[name] = kept[name]
        else:
            low, high = np.clip(unknown.likely or (unknown.low, unknown.high), unknown.low, unknown.high).tolist()
            values[name] = (low * high) ** 0.5 if unknown.low > 0 else (low + high) / 2
    return values


def scaled_like(drawn: Mapping[str, Any], fitted: Case, changed: Case) -> dict[str, Any]:
    """The `drawn` values, each moved as a change moves the fitted one.

    That is by the same factor, but for a date or a value of zero, which have none.
    """
    scaled: dict[str, Any] = {}
    for name in drawn.keys() & {*changed.parameters, *changed.regional_parameters}:
        regions, new = values_of(changed, name)
        fitted_by, old = values_of(fitted, name)
        if regions and fitted_by and regions != fitted_by:
            raise changed.error(f"parameters.{name}", f'it was fitted by "{fitted_by}", so change it by those')
        draw = np.array([*drawn[name].values()] if isinstance(drawn[name], Mapping) else drawn[name])
        has_scale = (old != 0) & (not is_date(fitted, name))
        values = np.where(has_scale, new * draw / np.where(has_scale, old, 1), new + draw - old)
        names = regions_of(changed, by).names.names if (by := regions or fitted_by) else None
        scaled[name] = dict(zip(names, values.tolist(), strict=True)) if names else values.item()
    return scaled


def is_date(case: Case, parameter: str) -> bool:
    """Whether the case writes its value, or its range under [fit], as dates. A search knows only days."""

    def has_date(value: object) -> bool:
        if isinstance(value, dict | list):
            return any(map(has_date, value.values() if isinstance(value, dict) else value))
        return isinstance(value, date) or case.calendar.is_date(value)

    written = (case.document.get((table, parameter)) for table in ("parameters", "fit"))
    return case.calendar.origin is not None and any(map(has_date, written))


def with_dates(case: Case, values: Mapping[str, Any]) -> dict[str, Any]:
    """Fitted values with those that the case has as dates written so, to the second."""
    dated = dict(values)
    for name, value in values.items():
        days = np.array([*value.values()] if isinstance(value, Mapping) else [value])
        if is_date(case, name) and (dates := case.calendar.dates(days)) is not None:
            rounded = [case.calendar.time_of(when, name) for when in dates]
            unknown = case.unknowns[name]
            if unknown.low <= min(rounded) and max(rounded) <= unknown.high:
                dated[name] = dict(zip(value, dates, strict=True)) if isinstance(value, Mapping) else dates[0]
    return dated
