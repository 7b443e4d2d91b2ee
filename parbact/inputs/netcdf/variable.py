"""A decoded variable of a netCDF or HDF5 file, which may vary in time, and the map that it makes if it does not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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


@dataclass(frozen=True)
class Variable:
    """Dimensions are in the file's order. No-data cells read as NaN."""

    dimensions: Sequence[Dimension]
    read: Callable[[Index], np.ndarray]
    crs: Mapping[str, Any] | None = None  # the attributes of its grid mapping


def as_raster(variable: Variable) -> Raster:
    kept = [n for n, dimension in enumerate(variable.dimensions) if dimension.size != 1]
    if any(variable.dimensions[n].size == 0 for n in kept):
        raise DataError("the variable holds no values")
    if any(variable.dimensions[n].axis == "t" for n in kept):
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
        unit=dimensions[-1].units if dimensions else "",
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
