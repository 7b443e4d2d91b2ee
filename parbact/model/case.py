"""A case: everything that defines a run, checked and immutable."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from .document import Document
from .expressions.tree import Expression

AXIS_NAMES = ("x", "y", "z")
_ROUND_DIGITS = 11


@dataclass(frozen=True)
class Axis:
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
        indices, reach = indices % self.nodes, max(abs(self.low), abs(self.high))
        nearly = (self.low * (self.cells - indices) + self.high * indices) / self.cells
        rounded = np.round(nearly, _ROUND_DIGITS - math.ceil(math.log10(reach))) + 0.0  # never −0
        inside = np.where(abs(rounded - nearly) <= 4 * np.spacing(reach), rounded, nearly)
        return np.where(indices == 0, self.low, np.where(indices == self.cells, self.high, inside))


@dataclass(frozen=True)
class Wall:
    """w = data on a value wall, and ∂w/∂n + alpha w = data on the others."""

    kind: Literal["value", "derivative", "robin"]
    data: Expression
    alpha: float = 0.0


@dataclass(frozen=True)
class Species:
    """w_t = Σ diffusion ∂²w − decay w + reaction. An axis that is periodic or has no diffusion has no walls."""

    name: str
    diffusion: tuple[float, ...]
    decay: float
    reaction: Expression
    initial: Expression
    walls: tuple[tuple[Wall, Wall] | None, ...]
    exact: Expression | None
    negligible: float = 0.0
    nonnegative: bool | None = None  # None leaves it to what the case proves

    @property
    def moves_along(self) -> list[int]:
        return [number for number, diffusion in enumerate(self.diffusion) if diffusion]

    @property
    def moves(self) -> bool:
        return bool(self.moves_along)

    @property
    def all_walls(self) -> list[Wall]:
        return [wall for pair in self.walls for wall in pair or ()]

    @property
    def wall_data(self) -> list[Expression]:
        return [wall.data for wall in self.all_walls]

    @property
    def given_in_time(self) -> list[Expression]:
        """Every part of its equation that may depend on t."""
        return [self.reaction, *self.wall_data]


@dataclass(frozen=True)
class Time:
    end: float
    step: float
    scheme: str
    start: str
    order: int
    tolerance: float | None  # None for fixed steps
    longest: float = math.inf  # the step that the case gives, if it gives one


@dataclass(frozen=True)
class MapFile:
    path: Path
    variable: str | None
    fill: float | None
    first_row: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None = None


INTERPOLATE = "interpolate"


@dataclass(frozen=True)
class SeriesFile:
    path: Path
    time: str
    column: str
    origin: str | None
    repeat: float | bool
    date_format: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None = None
    fill: float | str | None = None  # a number, or INTERPOLATE


@dataclass(frozen=True, eq=False)
class Case:
    """Made by `parbact.load`. Axes are in the order x, y, z, and species in the order that they advance."""

    name: str
    title: str
    axes: tuple[Axis, ...]
    space_order: int
    parameters: Mapping[str, float]
    data: Mapping[str, MapFile | SeriesFile] = field(repr=False)
    species: tuple[Species, ...] = field(repr=False)
    time: Time
    frame_times: tuple[float, ...] = field(repr=False)
    fields: Mapping[str, Expression] = field(repr=False)
    new_infections: Mapping[str, Expression] = field(repr=False)
    disease_free: Mapping[str, Expression] = field(repr=False)
    checkpoint_every: float = field(repr=False)  # seconds of wall time
    _document: Document = field(repr=False)
    _build: Callable[[Document], Case] = field(repr=False)  # what made it from its document
    _notices: tuple[str, ...] = field(repr=False)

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

    def to_toml(self) -> str:
        """The complete case, with its base and overrides applied."""
        return self._document.to_toml()

    def replace(self, overrides: Mapping[str, Any]) -> Case:
        """This case with more overrides, given as to `parbact.load`."""
        return self._build(self._document.overridden(overrides))

    def with_cells(self, cells: Sequence[int]) -> Case:
        return self.replace({"grid.cells": cells})

    def refined(self, factor: int) -> Case:
        return self.with_cells([factor * count for count in self.cells])

    def gives(self, key: str) -> bool:
        """Whether a dotted key is set, and not left to its default."""
        return self._document.get(tuple(key.split("."))) not in (None, False)

    def error(self, key: str, cause: str) -> InputError:
        """The error for a mistake under a dotted key that only shows later, naming the file that it came from."""
        return self._document.error(tuple(key.split(".")), cause)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._build, (self._document,)


def rate_symbol(name: str) -> str:
    """The symbol for the rate of change of a species or a time series. No user's name can clash with it."""
    return f"rate({name})"
