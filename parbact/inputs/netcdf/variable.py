"""A decoded variable of a netCDF or HDF5 file, which may vary in time, and the map that it makes if it does not."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import choices
from ..data_error import DataError
from ..raster import Raster

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Dimension:
    name: str
    size: int
    axis: str | None = None  # "x", "y", "z" or "t", if the file says
    coordinates: np.ndarray | None = None
    is_longitude: bool = False
    units: str = ""
    calendar: str = ""
    bounds: np.ndarray | None = None  # [slice, start or end]


@dataclass(frozen=True)
class Variable:
    """Dimensions are in the file's order. No-data cells read as NaN."""

    dimensions: Sequence[Dimension]
    read: Callable[[Index], np.ndarray]
    crs: Mapping[str, Any] | None = None  # the attributes of its grid mapping
    text: Callable[[str], str] = lambda key: ""  # of one of its own attributes


def narrowed(variable: Variable, select: Mapping[str, float]) -> Variable:
    """Without the dimensions that are selected from, and with ERA5's final and preliminary data merged."""
    names = [one.name for one in variable.dimensions]
    picks: dict[int, Sequence[int]] = {
        n: range(one.size) for n, one in enumerate(variable.dimensions) if one.name == "expver"
    }
    for name, value in select.items():
        if name not in names:
            raise DataError(f'it has no dimension "{name}" to select from; {choices(name, names)}')
        dimension = variable.dimensions[names.index(name)]
        labels = np.arange(dimension.size) if dimension.coordinates is None else dimension.coordinates
        if dimension.size > 1 and not np.isclose(labels, value, 1e-6, 0).any():
            raise DataError(f"it has no {name} of {value:g}; {choices('', (f'{one:g}' for one in labels[:20]))}")
        picks[names.index(name)] = [int(abs(labels - value).argmin())]

    def read(index: Index) -> np.ndarray:
        layers = []
        for chosen in itertools.product(*picks.values()):
            others, fixed = iter(index), dict(zip(picks, chosen, strict=True))
            layers.append(variable.read(tuple(fixed[n] if n in fixed else next(others) for n in range(len(names)))))
        return functools.reduce(lambda first, second: np.where(np.isnan(first), second, first), layers)

    return replace(variable, dimensions=[one for n, one in enumerate(variable.dimensions) if n not in picks], read=read)


def as_raster(variable: Variable) -> Raster:
    kept = [n for n, dimension in enumerate(variable.dimensions) if dimension.size != 1]
    if any(variable.dimensions[n].size == 0 for n in kept):
        raise DataError("the variable holds no values")
    if time := next((variable.dimensions[n] for n in kept if variable.dimensions[n].axis == "t"), None):
        if " since " not in time.units.lower():
            raise DataError(
                f'the variable varies in time, but its times are no dates: their units are "{time.units}", and not as'
                f' "days since 2024-01-01". Mend those, or give time = "{time.name}" to take its numbers for t'
            )
        raise DataError("the variable varies in time; give origin = the date of t = 0, or time = its dimension's name")
    order = _order([variable.dimensions[n] for n in kept])
    ordered = [kept[n] for n in order]

    def read(window: tuple[slice, ...]) -> np.ndarray:
        cuts = dict(zip(ordered, window, strict=True))
        return np.transpose(variable.read(tuple(cuts.get(n, 0) for n in range(len(variable.dimensions)))), order)

    dimensions = [variable.dimensions[n] for n in ordered]
    return Raster(
        tuple(dimension.size for dimension in dimensions),
        read,
        [dimension.coordinates for dimension in dimensions],
        x_is_longitude=bool(dimensions) and dimensions[-1].is_longitude,
        is_section=len(dimensions) == 2 and any(dimension.axis == "z" for dimension in dimensions),
        crs=variable.crs,
        units=[dimension.units for dimension in dimensions],
        value_unit=variable.text("units"),
        others=[dimension.name for dimension in dimensions if dimension.name and dimension.axis not in ("x", "y")],
    )


def _order(dimensions: Sequence[Dimension]) -> list[int]:
    """Which dimension comes first, second and third as z, y, x. Those of no known axis take the places left over."""
    known = [dimension.axis for dimension in dimensions if dimension.axis]
    for axis in known:
        if known.count(axis) > 1:
            names = " and ".join(f'"{dimension.name}"' for dimension in dimensions if dimension.axis == axis)
            raise DataError(f"its dimensions {names} both run along {axis}")
    left_over = [axis for axis in "zyx"[-len(dimensions) :] if axis not in known]
    if len(known) < len(dimensions) != len(known) + len(left_over):
        return list(range(len(dimensions)))
    axes = [dimension.axis or left_over.pop(0) for dimension in dimensions]
    return sorted(range(len(axes)), key=lambda n: "zyx".index(axes[n]))
