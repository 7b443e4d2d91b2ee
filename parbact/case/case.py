"""A case: everything that defines a run, checked and immutable."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from .. import notebook
from ..errors import DataError, InputError
from ..expressions.tree import ZERO, Expression
from ..geo.features import RegionsFile
from .calendar import DAYS_A_YEAR, Calendar
from .document import Document
from .given import Drift, Links, Observation, Source, Unknown

AXIS_NAMES = ("x", "y", "z")
DEGREE_NAMES = ("lon", "lat")
CHANGE = "a change"  # the symbol for the change in a parameter by which a sensitivity is taken
_ROUND_DIGITS = 11
# A period's first step is held to its own count alone, which is stricter than the whole period's needs.
_COUNTERS_SLACK = 10
_NO_CASES = 1e-3


@dataclass(frozen=True)
class Axis:
    """One axis of the grid, cut into equal cells from `low` to `high`."""

    name: str
    low: float
    high: float
    cells: int
    periodic: bool = False

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.cells

    @property
    def nodes(self) -> int:
        return self.cells if self.periodic else self.cells + 1

    def positions(self, indices: Any) -> Any:
        """The coordinates of an array of node numbers. A wall, and a node on a round number, is exactly there."""
        indices = indices % self.nodes
        reach = max(abs(self.low), abs(self.high))
        nearly = (self.low * (self.cells - indices) + self.high * indices) / self.cells
        rounded = np.round(nearly, _ROUND_DIGITS - math.ceil(math.log10(reach))) + 0.0  # never −0
        inside = np.where(abs(rounded - nearly) <= 4 * np.spacing(reach), rounded, nearly)
        return np.where(indices == 0, self.low, np.where(indices == self.cells, self.high, inside))


@dataclass(frozen=True)
class Wall:
    """w = data on a value wall, the inward flux is data on a flux wall, and ∂w/∂n + alpha w = data on the others."""

    kind: Literal["value", "derivative", "robin", "flux"]
    data: Expression
    alpha: float = 0.0
    is_clean: bool = False  # a flow that enters through it brings nothing in


@dataclass(frozen=True)
class Species:
    """w_t = ∇·(diffusion ∇w − velocity w) − decay w + reaction. An axis that it does not move along has no walls."""

    name: str
    diffusion: tuple[Expression, ...]  # a constant one is a plain number
    decay: float
    reaction: Expression
    initial: Expression
    walls: tuple[tuple[Wall, Wall] | None, ...]
    exact: Expression | None
    velocity: tuple[Expression, ...]
    follows: Expression | None = None
    shore: Wall | None = None
    negligible: float = 0.0
    nonnegative: bool | None = None  # None leaves it to what the case proves
    slack: float = 1.0  # how many times the tolerance it may err by
    history: Expression | None = None  # before t = 0

    @property
    def of_movement(self) -> list[Expression]:
        """The expressions that say how the species moves."""
        return [*self.diffusion, *self.velocity, *([self.follows] if self.follows else [])]

    @property
    def moves_along(self) -> list[int]:
        """The numbers of the axes along which the species diffuses or flows."""
        return [
            number
            for number, diffusion in enumerate(self.diffusion)
            if (diffusion, self.velocity[number]) != (ZERO, ZERO)
        ]

    @property
    def moves(self) -> bool:
        return bool(self.moves_along)

    @property
    def constant_diffusion(self) -> list[float]:
        """The diffusion along each axis as a number, which is all that the compact operator takes."""
        return [float(diffusion.label) for diffusion in self.diffusion]

    @property
    def all_walls(self) -> list[Wall]:
        return [wall for pair in self.walls for wall in pair or ()] + ([self.shore] if self.shore else [])

    @property
    def wall_data(self) -> list[Expression]:
        return [wall.data for wall in self.all_walls]

    @property
    def expressions(self) -> dict[str, list[Expression]]:
        """All the expressions that define the species, by their keys in the case."""
        of_movement = {"diffusion": [*self.diffusion], "velocity": [*self.velocity], "follows": [self.follows or ZERO]}
        return {
            "initial": [self.initial],
            "reaction": [self.reaction],
            "boundary": self.wall_data,
            **of_movement,
            "history": [self.history or ZERO],
        }

    @property
    def form(self) -> tuple[object, ...]:
        """What its compiled steps depend on. Of its numbers, that is mostly only which are zero."""
        diffusion = [None if coefficient.number else coefficient for coefficient in self.diffusion]
        walls = [(wall.kind, wall.data, bool(wall.alpha), wall.is_clean) for wall in self.all_walls]
        return self.name, self.reaction, bool(self.decay), diffusion, self.velocity, self.follows, walls

    @property
    def given_in_time(self) -> list[Expression]:
        """Every part of its equation that may depend on t."""
        return [self.reaction, *self.wall_data, *self.of_movement]


@dataclass(frozen=True)
class Event:
    """At each of some times, species get new values."""

    name: str
    at: tuple[float, ...]
    every: float | None
    values: tuple[tuple[str, Expression], ...]

    def times(self, after: float, until: float) -> np.ndarray:
        """Gives the times of the event in the interval (after, until]."""
        at = np.array(self.at)
        if self.every and len(at):
            first = max(math.floor((max(after, 0) - at.max()) / self.every), 0)
            last = max(math.floor((until - at.min()) / self.every), 0)
            at = (at + self.every * np.arange(first, last + 2)[:, None]).ravel()
        return at[(after < at) & (at <= until)]


@dataclass(frozen=True)
class Control:
    """A parameter that a plan gives a value in each region."""

    regions: str
    budget: float
    most: Expression
    cost: Expression


@dataclass(frozen=True)
class Time:
    """The [time] table: how long a run is, and how it steps."""

    end: float
    step: float
    scheme: str
    start: str
    order: int
    tolerance: float | None  # None for fixed steps
    longest: float = math.inf  # the step that the case gives, if it gives one
    year: float | None = None  # its length, if the case gives it


class Outlook(NamedTuple):
    """A forecast's view of the series: as they were known at a time, and past it as one `draw` of their past."""

    as_of: float
    draw: int = 0


@dataclass(frozen=True, eq=False)
class Case:
    """Made by `parbact.load`. Axes are in the order x, y, z, and species in the order that they advance."""

    name: str
    title: str
    axes: tuple[Axis, ...]
    space_order: int
    parameters: Mapping[str, float]
    data: Mapping[str, Source] = field(repr=False)
    regions: Mapping[str, RegionsFile] = field(repr=False)
    weights: Mapping[str, str | None] = field(repr=False)  # for each of the regions, the map that divides shared nodes
    regional_parameters: Mapping[str, Mapping[str, float]] = field(repr=False)  # each by the names of some regions
    domain: str | Expression | None = field(repr=False)  # the name of regions, or what is positive inside it
    crs: str | None = field(repr=False)
    output_regions: str | None = field(repr=False)
    free_names: frozenset[str] = field(repr=False)  # those that it uses, such as lon, and does not define
    species: tuple[Species, ...] = field(repr=False)
    time: Time
    calendar: Calendar = field(repr=False)
    # For each symbol such as rain(t - 14): the series that it reads, and the lag.
    lags: Mapping[str, tuple[str, float]] = field(repr=False)
    delays: Mapping[str, tuple[str, float]] = field(repr=False)  # the same for species
    links: Mapping[str, Links] = field(repr=False)
    events: tuple[Event, ...] = field(repr=False)
    controls: Mapping[str, Control] = field(repr=False)
    frame_times: tuple[float, ...] = field(repr=False)
    fields: Mapping[str, Expression] = field(repr=False)
    new_infections: Mapping[str, Expression] = field(repr=False)
    disease_free: Mapping[str, Expression] = field(repr=False)
    observations: Mapping[str, Observation] = field(repr=False)
    unknowns: Mapping[str, Unknown] = field(repr=False)
    drift: Mapping[str, Drift] = field(repr=False)
    ensemble: tuple[int, int] = field(repr=False)  # the members and the seed
    fitted: Mapping[str, Any] = field(repr=False)  # what a fit has left for a forecast
    checkpoint_every: float = field(repr=False)  # seconds of wall time
    document: Document = field(repr=False)
    _build: Callable[[Document], Case] = field(repr=False)  # what made it from its document
    _outline: Callable[[Case], Mapping[str, Any]] = field(repr=False)
    notices: tuple[str, ...] = field(repr=False)
    members: tuple[Case, ...] = field(default=(), repr=False)  # if it stands for several that step side by side
    outlook: Outlook | None = field(default=None, repr=False)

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

    @property
    def arrays(self) -> dict[str, bytes]:
        """The packed arrays that stand in for files, by the names that the case has for them."""
        return dict(self.document.arrays)

    def unlagged(self, known_as: str) -> tuple[str, float]:
        """Splits a symbol such as rain(t - 14) into the symbol without its lag, and the lag."""
        name, at, variant = known_as.partition("@")
        name, lag = self.lags.get(name, (name, 0.0))
        return name + at + variant, lag

    def with_outlook(self, outlook: Outlook | None) -> Case:
        return self if outlook == self.outlook else replace(self, outlook=outlook)

    def known_until(self, name: str) -> float:
        """The time of the last row of a series that may be read."""
        return self.outlook.as_of if self.outlook and not getattr(self.data[name], "known_ahead", True) else math.inf

    @property
    def unknown_ahead(self) -> list[str]:
        """The series that a forecast may not read past its as-of time."""
        read = {name for name, _ in self.lags.values()}
        return [name for name, source in self.data.items() if name in read and not getattr(source, "known_ahead", True)]

    def year_of(self, name: str) -> float | None:
        """The length of a year for a series, if anything tells it."""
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
        beyond = dict(self.lags), dict(self.delays), dict(self.links), [event.values for event in self.events]
        return method, len(self.members), beyond, [species.form for species in self.species]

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

    def to_toml(self) -> str:
        """The complete case, with its base and overrides applied."""
        return self.document.to_toml()

    def replace(self, overrides: Mapping[str, Any]) -> Case:
        """This case with more overrides, given as to `parbact.load`."""
        return self._build(self.document.overridden(overrides))

    def with_parameters(self, values: Mapping[str, Any]) -> Case:
        """This case with new values of some parameters: each a number, or a table of all the regions."""
        if not values:
            return self
        document = self.document.overridden(as_overrides(values))
        tables = [
            value for name, value in values.items() if name in self.regional_parameters and isinstance(value, Mapping)
        ]
        if len(tables) == len(values) and all(type(number) is float for table in tables for number in table.values()):
            # Nothing is worked out from a value by region before it is on the grid.
            return replace(self, regional_parameters={**self.regional_parameters, **values}, document=document)
        return self._build(document).with_outlook(self.outlook)

    def without(self, table: str) -> Case:
        """Gives this case without one of its top-level tables."""
        document = self.document.overridden({})
        document.tables.pop(table, None)
        return self._build(document).with_outlook(self.outlook)

    def counter(self, name: str, table: str, count: Expression) -> Species:
        """Makes a species that does not move, and accumulates the rate `count` for a table of observations."""
        zeros = (ZERO,) * len(self.axes)
        negligible = 0.0
        if not self.time.tolerance:
            negligible = math.inf  # it starts afresh in each period, which would alarm the monitor of fixed steps
        elif self.observations[table].noise in ("negative-binomial", "poisson"):
            negligible = _NO_CASES / math.prod(axis.high - axis.low for axis in self.axes)
        return Species(
            name=name,
            diffusion=zeros,
            decay=0.0,
            reaction=count,
            initial=ZERO,
            walls=(None,) * len(self.axes),
            exact=None,
            velocity=zeros,
            negligible=negligible,
            nonnegative=False,
            slack=_COUNTERS_SLACK,
        )

    def with_cells(self, cells: Sequence[int]) -> Case:
        return self.pinned().replace({"grid.cells": cells})

    def pinned(self) -> Case:
        """Gives this case with its extent and projection written out, if they follow from regions or a spacing."""
        if not (self.regions or self.gives("grid.spacing")):
            return self
        return self.replace(
            {f"grid.{axis.name}": [axis.low, axis.high] for axis in self.axes} | {"grid.crs": self.crs or False}
        )

    def refined(self, factor: int) -> Case:
        return self.with_cells([factor * count for count in self.cells])

    def require_species(self) -> None:
        if not self.species:
            raise InputError(
                f"{self.document.label} has counts and no model, so it serves forecast, backtest and report. With"
                " --regions and --people, parbact new writes a model"
            )

    def has_polygons(self, regions: str) -> bool:
        return self.gives(f"regions.{regions}.file")

    def gives(self, key: str) -> bool:
        """Whether a dotted key is set, and not left to its default."""
        return self.document.get(tuple(key.split("."))) not in (None, False)

    def error(self, key: str, cause: str) -> InputError:
        """The error for a mistake under a dotted key that only shows later, naming the file that it came from."""
        return self.document.error(tuple(key.split(".")), cause)

    def _repr_html_(self) -> str:
        return notebook.as_html(self._outline(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._build, (self.document,)


def as_overrides(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A table merges with the one before it, whose names may be spelt otherwise, so a number replaces that first."""
    tables = {name: 0 for name, value in parameters.items() if isinstance(value, Mapping)}
    return tables | {f"parameters.{name}": value for name, value in parameters.items()}


def drift_symbol(name: str) -> str:
    """The symbol for the factor by which a parameter has drifted."""
    return f"drift({name})"


def rate_symbol(name: str) -> str:
    """The symbol for the rate of change of a species or a time series. No user's name can clash with it."""
    return f"rate({name})"


@contextmanager
def reading(case: Case, name: str, table: str = "data") -> Iterator[None]:
    """Turns a reader's error into the case's, which names the key and the file."""
    try:
        yield
    except (DataError, OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise case.error(f"{table}.{name}", f"{case.files[f'{table}.{name}']}: {cause}") from None
