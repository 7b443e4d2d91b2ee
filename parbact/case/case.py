"""A case: its document, the model that is read from it, and the context of a run. Errors here name the key at fault."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .. import notebook
from ..errors import DataError, InputError
from ..geo.names import require_regions
from ..geo.polygons import Regions, regions, without_polygons
from .document import Document
from .model import Model, describe_species
from .reader import read_model


class Outlook(NamedTuple):
    """A forecast's view of the series: as they were known at a time, and past it as one `draw` of their past."""

    as_of: float
    draw: int = 0


class Context(NamedTuple):
    """What a run adds to a case. It is no part of the document, so it is neither compared nor stored."""

    outlook: Outlook | None = None
    members: tuple[Case, ...] = ()  # if the case stands for several that step side by side


_NO_CONTEXT = Context()


@dataclass(frozen=True, eq=False, repr=False)
class Case(Model):
    """A checked and immutable case, as `parbact.load` makes it."""

    document: Document
    context: Context = _NO_CONTEXT

    @property
    def form(self) -> tuple[object, ...]:
        return *super().form, len(self.context.members)

    @property
    def arrays(self) -> dict[str, bytes]:
        """The packed arrays that stand in for files, by the names that the case has for them."""
        return dict(self.document.arrays)

    def with_outlook(self, outlook: Outlook | None) -> Case:
        """Gives this case with a forecast's view of the series, or with none."""
        if outlook == self.context.outlook:
            return self
        return replace(self, context=self.context._replace(outlook=outlook))

    def known_until(self, name: str) -> float:
        """Gives the time of the last row of a series that may be read."""
        outlook = self.context.outlook
        return outlook.as_of if outlook and not self.data[name].known_ahead else math.inf

    def to_toml(self) -> str:
        """Writes the complete case, with its base and overrides applied."""
        return self.document.to_toml()

    def replace(self, overrides: Mapping[str, Any]) -> Case:
        """Gives this case with more overrides, written as for `parbact.load`."""
        return build(self.document.overridden(overrides))

    def with_parameters(self, values: Mapping[str, Any]) -> Case:
        """Gives this case with new values of some parameters: each a number, or a table of all the regions."""
        if not values:
            return self
        document = self.document.overridden(as_overrides(values))
        if all(name in self.regional_parameters and _is_table_of_floats(value) for name, value in values.items()):
            # Nothing is worked out from a value by region before it is on the grid.
            return replace(self, regional_parameters={**self.regional_parameters, **values}, document=document)
        return build(document).with_outlook(self.context.outlook)

    def without(self, table: str) -> Case:
        """Gives this case without one of its top-level tables."""
        document = self.document.overridden({})
        document.tables.pop(table, None)
        return build(document).with_outlook(self.context.outlook)

    def with_cells(self, cells: Sequence[int]) -> Case:
        """Gives this case on the same extent with other numbers of cells."""
        return self.pinned().replace({"grid.cells": cells})

    def pinned(self) -> Case:
        """Gives this case with its extent and projection written out, if they follow from regions or a spacing."""
        if not (self.regions or self.gives("grid.spacing")):
            return self
        return self.replace(
            {f"grid.{axis.name}": [axis.low, axis.high] for axis in self.axes} | {"grid.crs": self.crs or False}
        )

    def refined(self, factor: int) -> Case:
        """Gives this case with `factor` times as many cells along each axis."""
        return self.with_cells([factor * count for count in self.cells])

    def require_species(self) -> None:
        """Refuses a case that has counts alone."""
        if not self.species:
            raise InputError(
                f"{self.document.label} has counts and no model, so it serves forecast, backtest and report. With"
                " --regions and --people, parbact new writes a model"
            )

    def has_polygons(self, regions: str) -> bool:
        """Tells whether some regions come from a file, and are more than names."""
        return self.gives("regions", regions, "file")

    def gives(self, key: str, *names: str) -> bool:
        """Tells whether a dotted key is set, and not left to its default. The `names` within it may hold dots."""
        return self.document.get((*key.split("."), *names)) not in (None, False)

    def error(self, key: str, cause: str) -> InputError:
        """Makes the error for a mistake under a dotted key that only shows later, with the file that it came from."""
        return self.document.error(tuple(key.split(".")), cause)

    def _repr_html_(self) -> str:
        outline = {
            "title": self.title,
            **{species.name: describe_species(self, species) for species in self.species},
            "parameters": {**self.parameters, **self.regional_parameters},
            "cells": " × ".join(map(str, self.cells)),
            "time": f"from {self.calendar.when(0)} to {self.calendar.text(self.time.end)}",
            "files": {key: path.name for key, path in self.files.items()},
        }
        return notebook.as_html(outline)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __reduce__(self) -> tuple[Any, ...]:
        return build, (self.document,)


def build(document: Document, changed: str | None = None) -> Case:
    """Checks a document and makes its case. `changed` names a parameter to take a sensitivity by, as in `Scope`."""
    return Case(**vars(read_model(document, changed)), document=document)


def _is_table_of_floats(value: Any) -> bool:
    return isinstance(value, Mapping) and all(type(number) is float for number in value.values())


def as_overrides(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the overrides that set some parameters."""
    # A table merges with the one before it, whose names may be spelt otherwise, so a number replaces that first.
    tables = {name: 0 for name, value in parameters.items() if isinstance(value, Mapping)}
    return tables | {f"parameters.{name}": value for name, value in parameters.items()}


@contextmanager
def reading(case: Case, name: str, table: str = "data") -> Iterator[None]:
    """Turns a reader's error into the case's, which names the key and the file."""
    try:
        yield
    except (DataError, OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise case.error(f"{table}.{name}", f"{case.files[f'{table}.{name}']}: {cause}") from None


def opening(case: Case, name: str) -> AbstractContextManager[None]:
    """Turns a `DataError` within the block into an input error under the key of the regions."""
    return case.document.blaming(("regions", name), DataError)


def regions_of(case: Case, name: str) -> Regions:
    """Gives one of a case's tables of regions, in the case's projection."""
    source = case.regions[name]
    with opening(case, name):
        return without_polygons(source) if source.names else regions(source, case.crs)


def regional_values(case: Case, name: str) -> tuple[str, np.ndarray]:
    """Gives the regions that a parameter's table names most of, and its value in each."""
    by_name = case.regional_parameters[name]
    names = {key: regions_of(case, key).names for key in case.regions}

    def match(key: str) -> tuple[int, int]:
        return sum(names[key].find(cell) is not None for cell in by_name), -len(names[key].names)

    key = max(names, key=match)
    with case.document.blaming(("parameters", name), DataError, ValueError):
        places, strays = names[key].match(list(by_name))
        require_regions(names[key], set(places), strays, key, may_lack=False)
        if strays:
            raise DataError(f'"{strays[0]}" is none of the regions "{key}"')
    return key, np.array(list(by_name.values()))[[places[region] for region in sorted(places)]]


def respelt(case: Case, name: str, by_name: Mapping[str, float]) -> dict[str, float]:
    """Gives new values for a parameter by region under the spellings that the case has for those regions."""
    names = regions_of(case, regional_values(case, name)[0]).names
    spellings = {names.find(cell): cell for cell in case.regional_parameters[name]}
    return {spellings.get(names.find(str(cell)), cell): value for cell, value in by_name.items()}


def values_of(case: Case, name: str) -> tuple[str | None, np.ndarray]:
    """Gives a parameter's regions, if it has any, and its values."""
    return regional_values(case, name) if name in case.regional_parameters else (None, np.array(case.parameters[name]))
