"""A case's regions, and its parameters that have a value for each."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ..errors import DataError
from ..geo.names import require_regions
from ..geo.polygons import Regions, regions, without_polygons
from .case import Case


@contextmanager
def opening(case: Case, name: str) -> Iterator[None]:
    """Turns a `DataError` within the block into an input error under the key of the regions."""
    try:
        yield
    except DataError as error:
        raise case.error(f"regions.{name}", str(error)) from None


def regions_of(case: Case, name: str) -> Regions:
    """Gives one of a case's tables of regions, in the case's projection."""
    source = case.regions[name]
    with opening(case, name):
        return without_polygons(source) if source.names else regions(source, case.crs)


def regional_values(case: Case, name: str) -> tuple[str, np.ndarray]:
    """The regions that a parameter's table names most of, and its value in each."""
    by_name = case.regional_parameters[name]
    names = {key: regions_of(case, key).names for key in case.regions}
    key = max(
        names, key=lambda key: sum(names[key].find(cell) is not None for cell in by_name) - len(names[key].names) / 1e6
    )
    try:
        places, strays = names[key].match(list(by_name))
        require_regions(names[key], set(places), strays, key, may_lack=False)
        if strays:
            raise DataError(f'"{strays[0]}" is none of the regions "{key}"')
    except (DataError, ValueError) as error:
        raise case.error(f"parameters.{name}", str(error)) from None
    return key, np.array(list(by_name.values()))[[places[region] for region in sorted(places)]]


def respelt(case: Case, name: str, by_name: Mapping[str, float]) -> dict[str, float]:
    """New values for a parameter by region, under the spellings that the case has for those regions."""
    names = regions_of(case, regional_values(case, name)[0]).names
    spellings = {names.find(cell): cell for cell in case.regional_parameters[name]}
    return {spellings.get(names.find(str(cell)), cell): value for cell, value in by_name.items()}


def values_of(case: Case, name: str) -> tuple[str | None, np.ndarray]:
    """A parameter's regions, if it has any, and its values."""
    return regional_values(case, name) if name in case.regional_parameters else (None, np.array(case.parameters[name]))
