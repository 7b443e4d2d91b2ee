"""The lowered form of a case: its grid, equations, times and sources, checked and with no text left to parse."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from .. import limits
from ..errors import choices
from ..expressions import ZERO, Expression
from ..expressions.parser import to_text
from ..geo.features import RegionsFile
from .calendar import DAYS_A_YEAR, Calendar
from .grid import Axis
from .observations import Control, Drift, Observation, Sampling, Unknown
from .sources import Links, Source
from .species import SIDES, Species, Wall
from .table import REQUIRED, Table, choice, key, keys_of

# A period's first step is held to its own count alone, which is stricter than the whole period's needs.
_COUNTERS_SLACK = 10
_NO_CASES = 1e-3
_RUN_TOGETHER = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def _end(table: Table, name: str) -> float:
    has_dates = table.scope.calendar.is_given
    if has_dates and table.constant(name) <= 0:
        raise table.error(name, "must be after time.origin")
    end = table.positive(name)
    if has_dates and (parts := _RUN_TOGETHER.fullmatch(table.as_text(name))):
        raise table.error(name, f"is {end:,.0f} days; for a date, write {'-'.join(parts.groups())}")
    return end


def _method(dotted: str) -> Any:
    options = limits.METHODS[dotted]
    return key(choice(*options), options[0])


@dataclass(frozen=True)
class Time:
    """The [time] table: how long a run is, and how it steps."""

    end: float = key(_end, REQUIRED)
    step: float = key(Table.positive, REQUIRED)
    longest: float = key(Table.positive, math.inf, names=["step"])  # the step that the case gives, if it gives one
    scheme: str = _method("time.scheme")
    start: str = _method("time.start")
    order: int = _method("time.order")
    tolerance: float | None = key(Table.positive)  # None for fixed steps
    origin: str | None = key(Table.as_text)  # as it is written; the case's `Calendar` has its meaning
    year: float | None = key(Table.positive)  # its length, if the case gives it


def read_time(top: Table, usual_tolerance: float) -> Time:
    """Reads [time]. A case that gives no step has adaptive ones."""
    table = top.table("time", keys_of(Time))
    adaptive = {} if "step" in table else {"step": _end(table, "end") / 1000, "tolerance": usual_tolerance}
    time = table.read(Time, **adaptive)
    if time.tolerance and time.order == 4:
        cause = "time.order = 4 needs steps fixed in advance: a time.step and no time.tolerance"
        blamed = "tolerance" if "tolerance" in table else "order"
        raise table.error(blamed, f"{cause}. Adaptive steps are of fourth order without it")
    if time.tolerance and not 1e-12 <= time.tolerance <= 0.1:
        raise table.error("tolerance", f"must be from 1e-12 to 0.1, but is {time.tolerance:g}")
    if time.end / time.step > limits.STEPS:
        raise table.error("step", f"gives {time.end / time.step:.2g} steps, and the limit is {limits.STEPS:,}")
    return time


def _event_times(table: Table, name: str) -> tuple[float, ...]:
    times = table.one_or_more(name)
    if min(times, default=0) < 0:
        raise table.error(name, f"cannot be before {table.scope.calendar.when(0)}")
    return tuple(sorted(set(times)))


def _new_values(table: Table, name: str) -> tuple[tuple[str, Expression], ...]:
    values = table.table(name)
    species = table.scope.document.table("species")
    for other in values.entries:
        if other not in species:
            raise values.error(other, f"there is no such species; {choices(other, species)}")
    if not values.entries:
        raise table.error(name, 'give the species\' new values, as in set = { S = "0.4 * S" }')
    return tuple(values.each(Table.expression).items())


@dataclass(frozen=True, kw_only=True)
class Event:
    """At each of some times, species get new values."""

    name: str
    at: tuple[float, ...] = key(_event_times, REQUIRED)
    every: float | None = key(Table.positive)
    values: tuple[tuple[str, Expression], ...] = key(_new_values, REQUIRED, names=["set"])

    def times(self, after: float, until: float) -> np.ndarray:
        """Gives the times of the event in the interval (after, until]."""
        at = np.array(self.at)
        if self.every and len(at):
            first = max(math.floor((max(after, 0) - at.max()) / self.every), 0)
            last = max(math.floor((until - at.min()) / self.every), 0)
            at = (at + self.every * np.arange(first, last + 2)[:, None]).ravel()
        return at[(after < at) & (at <= until)]


def read_event(tables: Table, name: str, end: float) -> Event:
    """Reads one table under [events], for a run until `end`."""
    table = tables.table(name, keys_of(Event))
    event = table.read(Event, name=name)
    if event.every and (count := len(event.at) * end / event.every) > limits.FRAMES:
        raise table.error("every", f"gives {count:.2g} events, and the limit is {limits.FRAMES:,}")
    return event


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """All that defines a run. Axes are in the order x, y, z, and species in the order that they advance."""

    name: str
    title: str
    axes: tuple[Axis, ...]
    space_order: int
    parameters: Mapping[str, float]
    data: Mapping[str, Source]
    regions: Mapping[str, RegionsFile]
    weights: Mapping[str, str | None]  # for each of the regions, the map that divides shared nodes
    regional_parameters: Mapping[str, Mapping[str, float]]  # each by the names of some regions
    domain: str | Expression | None  # the name of regions, or what is positive inside it
    crs: str | None
    output_regions: str | None
    free_names: frozenset[str]  # those that it uses, such as lon, and does not define
    species: tuple[Species, ...]
    time: Time
    calendar: Calendar
    # For each symbol such as rain(t - 14): the series that it reads, and the lag.
    lags: Mapping[str, tuple[str, float]]
    delays: Mapping[str, tuple[str, float]]  # the same for species
    links: Mapping[str, Links]
    events: tuple[Event, ...]
    controls: Mapping[str, Control]
    frame_times: tuple[float, ...]
    fields: Mapping[str, Expression]
    new_infections: Mapping[str, Expression]
    disease_free: Mapping[str, Expression]
    observations: Mapping[str, Observation]
    unknowns: Mapping[str, Unknown]
    drift: Mapping[str, Drift]
    ensemble: Sampling
    fitted: Mapping[str, Any]  # what a fit has left for a forecast
    checkpoint_every: float  # seconds of wall time
    notices: tuple[str, ...]

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if type(value) is dict:
                object.__setattr__(self, name, MappingProxyType(value))

    def __repr__(self) -> str:
        shown = ("name", "title", "axes", "space_order", "parameters", "time")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def nodes(self) -> int:
        return math.prod(axis.nodes for axis in self.axes)

    @property
    def spacing(self) -> float:
        """h, the largest spacing."""
        return max(axis.spacing for axis in self.axes)

    @property
    def extents(self) -> np.ndarray:
        """The grid's walls, as [axis, low or high]."""
        return np.array([(axis.low, axis.high) for axis in self.axes])

    @property
    def constants(self) -> dict[str, float]:
        """The values of the symbols that are the same everywhere: the parameters, and h."""
        return {**self.parameters, "h": self.spacing}

    @property
    def placing_regions(self) -> str:
        """The regions that place the grid, if the case has any: the domain's, or else the first."""
        return self.domain if isinstance(self.domain, str) else next(iter(self.regions))

    @property
    def species_names(self) -> list[str]:
        return [species.name for species in self.species]

    @property
    def files(self) -> dict[str, Path]:
        """The paths of the files that the case reads, by their dotted keys."""
        tables: dict[str, Mapping[str, Any]] = {
            "data": self.data,
            "regions": self.regions,
            "observations": self.observations,
            "links": {name: links.file for name, links in self.links.items() if links.file},
        }
        return {f"{table}.{name}": source.path for table, sources in tables.items() for name, source in sources.items()}

    def unlagged(self, known_as: str) -> tuple[str, float]:
        """Splits a symbol such as rain(t - 14) into the symbol without its lag, and the lag."""
        name, at, variant = known_as.partition("@")
        name, lag = self.lags.get(name, (name, 0.0))
        return name + at + variant, lag

    @property
    def unknown_ahead(self) -> list[str]:
        """The series that a forecast may not read past its as-of time."""
        read = {name for name, _ in self.lags.values()}
        return [name for name, source in self.data.items() if name in read and not source.known_ahead]

    def year_of(self, name: str) -> float | None:
        """Gives the length of a year for a series, if anything tells it."""
        has_dates = self.calendar.origin is not None or getattr(self.data[name], "origin", None)
        return self.time.year or (DAYS_A_YEAR if has_dates else None)

    def lags_of(self, name: str) -> list[float]:
        """Gives all the lags at which a series is read."""
        return [lag for other, lag in self.lags.values() if other == name] or [0.0]

    @property
    def stored_names(self) -> list[str]:
        return [*self.species_names, *self.fields]

    @property
    def is_flux_form(self) -> bool:
        """Whether its operator in space is the flux form, and not the compact scheme."""
        return self.space_order == 2

    @property
    def form(self) -> tuple[object, ...]:
        """Cases of one form on one site are run by the same compiled steps."""
        time = self.time
        # Multigrid coarsens first along the axis of the fastest diffusion.
        leanings = [np.argsort([d.number or 0 for d in species.diffusion]).tolist() for species in self.species]
        method = time.scheme, time.start, time.order, bool(time.tolerance), time.scheme == "cn" and leanings
        nonlocal_terms = dict(self.lags), dict(self.delays), dict(self.links), [event.values for event in self.events]
        return method, nonlocal_terms, [species.form for species in self.species]

    @property
    def expressions(self) -> list[Expression]:
        """The expressions of the species, the events and the observations."""
        of_species = [tree for species in self.species for trees in species.expressions.values() for tree in trees]
        of_events = [value for event in self.events for _, value in event.values]
        return of_species + of_events + [observation.expression for observation in self.observations.values()]

    @property
    def on_nodes(self) -> list[Expression]:
        """All the expressions that may be evaluated on the grid's nodes."""
        others = [*self.fields.values(), *self.new_infections.values(), *self.disease_free.values()]
        others += [species.exact for species in self.species if species.exact]
        return [*self.expressions, *others]

    @property
    def symbols(self) -> frozenset[str]:
        return frozenset().union(*(expression.symbols for expression in self.on_nodes))

    @property
    def geometry(self) -> tuple[object, ...]:
        """What decides where its nodes are, and which are land."""
        shaping = [self.parameters.get(name) for name in sorted(getattr(self.domain, "symbols", ()))]
        return self.axes, self.crs, self.domain, shaping

    @property
    def is_placed(self) -> bool:
        """Whether it is more than a rectangle for the compact scheme. Its results then say where each node is."""
        return bool(self.is_flux_form or self.regions or self.crs)

    def counter(self, name: str, table: str, count: Expression) -> Species:
        """Makes a species that does not move, and accumulates the rate `count` for a table of observations."""
        zeros = (ZERO,) * len(self.axes)
        negligible = 0.0
        if not self.time.tolerance:
            negligible = math.inf  # it starts afresh in each period, which would alarm the monitor of fixed steps
        elif self.observations[table].has_whole_counts:
            negligible = _NO_CASES / math.prod(axis.high - axis.low for axis in self.axes)
        return Species(
            name=name,
            diffusion=zeros,
            reaction=count,
            initial=ZERO,
            walls=(None,) * len(self.axes),
            velocity=zeros,
            negligible=negligible,
            nonnegative=False,
            slack=_COUNTERS_SLACK,
        )


def describe_species(model: Model, species: Species) -> list[str]:
    """Writes out a species' equation, initial value and walls, for people to compare with what they meant."""
    name = species.name
    texts = _movement(model, species)
    if species.decay:
        texts.append(f"{-species.decay:g} {name}")
    if species.reaction is not ZERO or not texts:
        texts.append(to_text(species.reaction))
    lines = [
        f"∂{name}/∂t = {' + '.join(texts).replace('+ -', '- ')}",
        f"{name} = {to_text(species.initial)} at {model.calendar.when(0)}",
    ]

    if species.history:
        lines.append(f"{name} = {to_text(species.history)} before that")
    for event in model.events:
        times = ", ".join(map(model.calendar.text, event.at))
        if event.every:
            times += f" and then every {event.every:g}"
        lines += [f"{name} becomes {to_text(value)} at {times}" for other, value in event.values if other == name]

    sides: dict[Wall, list[str]] = {}
    for axis, pair in zip(model.axes, species.walls, strict=True):
        for side, wall in zip(SIDES[axis.name], pair or (), strict=False):
            sides.setdefault(wall, []).append(side)
    if species.shore:
        sides.setdefault(species.shore, []).append("the shore")
    for wall, where in sides.items():
        slope = f"∂{name}/∂n"
        left = {
            "value": name,
            "derivative": slope,
            "robin": f"{slope} + {wall.alpha:g} {name}",
            "flux": "the inward flux",
        }
        lines.append(f"{left[wall.kind]} = {to_text(wall.data)} on {', '.join(where)}")
    return lines


def _movement(model: Model, species: Species) -> list[str]:
    name = species.name
    is_isotropic = len(set(species.diffusion)) == 1
    terms = []
    for d, axis in zip(species.diffusion[: 1 if is_isotropic else None], model.axes, strict=False):
        slope = "∇" if is_isotropic else f"∂/∂{axis.name} "
        if d is ZERO:
            continue
        if species.follows:
            density = f"({to_text(species.follows)})"
            terms.append(f"{slope}(({to_text(d)}) {density} {slope}({name}/{density}))")
        elif d.number is None:
            terms.append(f"{slope}(({to_text(d)}) {slope}{name})")
        else:
            terms.append(f"{d.number:g} " + (f"Δ{name}" if is_isotropic else f"∂²{name}/∂{axis.name}²"))
    flows = zip(species.velocity, model.axes, strict=True)
    return terms + [f"-∂/∂{axis.name} (({to_text(v)}) {name})" for v, axis in flows if v is not ZERO]
