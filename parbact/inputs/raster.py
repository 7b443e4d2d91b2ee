"""What a map file of any format is opened as: an array from which a window can be read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import choices
from .data_error import DataError

# The names that coordinates go by, and the number of each one's axis.
AXES = {"x": 0, "lon": 0, "longitude": 0, "easting": 0, "y": 1, "lat": 1, "latitude": 1, "northing": 1, "z": 2}


@dataclass
class Raster:
    """Dimensions are in the order z, y, x. No-data cells read as NaN."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    coordinates: Sequence[np.ndarray | None]
    first_row: str = "south"  # where there are no coordinates
    x_is_longitude: bool = False  # in degrees, so that x and x + 360 are one place
    is_section: bool = False  # it has two dimensions, and one of them is z
    crs: str | Mapping[str, Any] | None = None  # text that PROJ reads, or the attributes of a CF grid mapping
    units: Sequence[str] = ()  # of the coordinates, if the file says
    value_unit: str = ""
    others: Sequence[str] = ()  # the names of the dimensions that are neither x nor y


def from_array(array: np.ndarray, coordinates: Sequence[np.ndarray | None] = (), first_row: str = "south") -> Raster:
    if array.dtype.kind not in "fiub":
        raise DataError(f"it holds {array.dtype}, not real numbers")
    return Raster(
        array.shape, lambda window: np.array(array[window], float), coordinates or [None] * array.ndim, first_row
    )


def is_monotonic(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0))


def choose(variable: str | None, candidates: list[str]) -> str:
    if variable is None and len(candidates) != 1:
        raise DataError(f"say which variable to read; {choices('', candidates)}")
    name = (variable or candidates[0]).lstrip("/")
    if name not in candidates:
        raise DataError(f'no variable "{name}"; {choices(name, candidates)}')
    return name
