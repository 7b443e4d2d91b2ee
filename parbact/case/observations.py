"""The tables of inference: what was counted, and the parameters that drift, are fitted or are planned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .. import limits
from ..errors import choices
from ..expressions import ONE, ZERO, Expression, number
from ..geo.projection import may_be_degrees
from . import arrays
from .sources import Layout, check_shape, inherited_origin, packed_array, with_frames_keys
from .table import REQUIRED, Table, between, choice, key, keys_of

DISCRETE_NOISES = ("negative-binomial", "poisson")
NOISES = (*DISCRETE_NOISES, "normal", "lognormal")
BY_REGION = "by-region"  # an observation's dispersion
_LOG_SCALE = between(0, 10, "the scale of a logarithm")
FITTED_KEYS = (
    "format",
    "first",
    "converged",
    "log_likelihood",
    "until",
    "as_of",
    "names",
    "spread",
    "loss",
    "noise",
    "drift",
    "rows",
    "read",
    "remarks",
)


def _is_count(table: Table) -> bool:
    """Tells a count from a value at a point. A case with no model has only counts."""
    return "count" in table or not table.scope.walls


def _observed(table: Table, name: str) -> Expression:
    return table.expression(name) if table.scope.walls else ZERO


def _point(table: Table, name: str) -> tuple[float, ...]:
    scope = table.scope
    point = tuple(table.constants(name))
    if len(point) != len(scope.axes):
        raise table.error(name, f"give one coordinate for each of the grid's {len(scope.axes)} axes")
    if scope.replaced_projection and not may_be_degrees(*point):
        scope.refuse_position((*table.key, name), "give [longitude, latitude]")
    return point


def _dispersion(table: Table, name: str) -> float | str:
    return BY_REGION if table.value(name) == BY_REGION else table.positive(name)


def _completeness(table: Table, name: str) -> tuple[float, ...]:
    shares = table.one_or_more(name)
    if not (_is_count(table) and all(0 < share <= 1 for share in shares)):
        raise table.error(name, "must be shares of a count, above 0 and at most 1, as in [0.4, 0.8]")
    return tuple(shares)


def _mean_and_deviation(table: Table, name: str) -> tuple[float, float]:
    law = table.table(name, ("mean", "sd"))
    return law.positive("mean"), law.not_negative("sd")


@dataclass(frozen=True, kw_only=True)
class Observation(Layout):
    """The expression is read `at` a point, or else integrated over a region or the domain, and over a period."""

    expression: Expression = key(_observed, ZERO, names=["count", "value"])
    at: tuple[float, ...] | None = key(_point)
    noise: str = key(choice(*NOISES), NOISES[0])
    dispersion: float | str | None = key(_dispersion)
    track: bool = key(Table.switch, False)
    tails: float | None = key(Table.positive)
    burst: float | None = key(_LOG_SCALE)
    sparse: float | None = key(_LOG_SCALE)
    completeness: tuple[float, ...] = key(_completeness, ())  # of the last period, of the one before, and so on
    generation_time: tuple[float, float] | None = key(_mean_and_deviation)

    @property
    def has_whole_counts(self) -> bool:
        return not self.at and self.noise in DISCRETE_NOISES

    @property
    def may_be_negative(self) -> bool:
        """Whether a negative number is a value. In any other table it is a correction, and is left out."""
        return bool(self.at) or self.noise == "normal"

    @property
    def must_be_positive(self) -> bool:
        return self.noise == "lognormal"


def read_observation(tables: Table, name: str) -> Observation:
    """Reads one table under [observations]."""
    table = with_frames_keys(tables.table(name, keys_of(Observation)))
    if table.scope.walls and ("count" in table) == ("value" in table):
        raise tables.error(name, "give exactly one of count and value")
    _check_keys(table)
    check_shape(table)
    usual_noise = NOISES[0] if _is_count(table) else "lognormal"
    observation = table.read(Observation, noise=usual_noise, **inherited_origin(table))
    if observation.noise == "poisson":
        table.refuse(["dispersion"], 'Poisson noise has none; leave it out, or say noise = "negative-binomial"')
    if table.scope.drifting:
        table.refuse(["track"], "does not go with [drift], which follows the counts in its place")
    return observation


def _check_keys(table: Table) -> None:
    """Refuses a file that is no table, and keys that do not go with a count, or with a value."""
    table.text("file")
    packed = packed_array(table)
    if packed and not arrays.is_frame(packed):
        raise table.error("file", "must be a file, or a pandas DataFrame or Series")
    if _is_count(table):
        table.refuse(["at"], "does not go with a count")
        return
    of_counts = ["dated", "period", "cumulative", "line_list", "regions"]
    table.refuse(of_counts, "does not go with a value, which is read at a point")
    if "at" not in table:
        raise table.error("at", "is missing")


def _require_parameter(tables: Table, name: str, *other_keys: str) -> None:
    parameters = tables.scope.document.table("parameters")
    if name not in parameters:
        raise tables.error(name, f"there is no such parameter; {choices(name, [*parameters, *other_keys])}")


@dataclass(frozen=True)
class Drift:
    """How a parameter's logarithm drifts in time. What is None is left to a fit."""

    regions: str | None = key(Table.regions)
    size: float | None = key(_LOG_SCALE)
    memory: float | None = key(Table.positive)
    shared: float | None = key(between(0, 1, "a share"))


def read_drift(tables: Table, name: str) -> Drift:
    """Reads one entry of [drift]: true, or a table."""
    _require_parameter(tables, name)
    return Drift() if tables.value(name) is True else tables.table(name, keys_of(Drift)).read(Drift)


class Sampling(NamedTuple):
    """The [ensemble] table: the number of a filter's members, and the seed of all that is random."""

    members: int = 32
    seed: int = 0


def read_ensemble(top: Table) -> Sampling:
    """Reads [ensemble]."""
    table = top.table("ensemble", Sampling._fields)
    bounds = {"members": (2, limits.MEMBERS), "seed": (0, 2**53)}
    given = table.each(Table.constant)
    for name, value in given.items():
        least, most = bounds[name]
        if value % 1 or not least <= value <= most:
            raise table.error(name, f"must be a whole number from {least} to {most:,}, but is {value:g}")
    return Sampling(**{name: int(value) for name, value in given.items()})


def _range(table: Table, name: str) -> tuple[float, float]:
    ends = table.constants(name)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise table.scope.document.error((*table.key, name)[:2], "must be [low, high], with low less than high")
    return ends[0], ends[1]


def _likely(table: Table, name: str) -> tuple[float, ...]:
    low, high = _range(table, "range")
    likely = table.constants(name)
    if not (len(likely) == 2 and likely[0] < likely[1] and (likely[0] > 0 or low <= 0)):
        above_zero = ", and above zero" if low > 0 else ""
        raise table.error(name, f"must be [low, high], with low less than high{above_zero}")
    if not (likely[0] < high and low < likely[1]):
        raise table.error(name, "it lies outside the range")
    return tuple(likely)


@dataclass(frozen=True)
class Unknown:
    """A parameter to fit."""

    range: tuple[float, float] = key(_range, REQUIRED)
    regions: str | None = key(Table.regions)
    likely: tuple[float, ...] = key(_likely, ())  # the ends of the prior's middle 95%

    @property
    def low(self) -> float:
        return self.range[0]

    @property
    def high(self) -> float:
        return self.range[1]


def read_unknown(fit: Table, name: str) -> Unknown:
    """Reads one entry of [fit]: a range, or a table with a range, regions and a prior."""
    _require_parameter(fit, name)
    return fit.table(name).read(Unknown) if isinstance(fit.value(name), Mapping) else Unknown(_range(fit, name))


def _by_region(table: Table, name: str) -> Expression:
    return table.expression(name, table.scope.places, "it must be constant in a region, and in time")


@dataclass(frozen=True)
class Control:
    """A parameter that a plan gives a value in each region."""

    regions: str = key(Table.regions, REQUIRED)
    budget: float = key(Table.positive, REQUIRED)
    most: Expression = key(_by_region, REQUIRED)
    cost: Expression = key(_by_region, ONE)


def read_plan(plan: Table) -> dict[str, Control]:
    """Reads the controls under [plan], and checks what it is to minimise."""
    controls = {}
    for name in plan.entries:
        if name in plan and name != "minimise":
            _require_parameter(plan, name, "minimise")
            table = plan.table(name, keys_of(Control))
            controls[name] = table.read(Control, most=number(table.positive("budget")))
    if "minimise" in plan:
        plan.expression("minimise")
    return controls
