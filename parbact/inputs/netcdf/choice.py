"""Choosing a variable among a netCDF file's arrays, and finding those that place it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePosixPath

from ..raster import AXES, choose
from .cf_axes import Stored, identify
from .cf_values import decode
from .variable import Variable


def choose_variable(arrays: Mapping[str, Stored], name: str | None) -> Variable:
    """`arrays` are by their paths in the file."""
    is_named = name is not None and name.lstrip("/") in arrays
    chosen = choose(name, list(arrays) if is_named else _maps_among(arrays))
    arrays = {key: _with_default_fill(one) for key, one in arrays.items()}
    # A group sees the coordinates of the groups above it, and the nearest wins.
    groups = reversed(PurePosixPath(chosen).parents)
    neighbours = {
        one.name: one for group in groups for key, one in arrays.items() if PurePosixPath(key).parent == group
    }
    stored = arrays[chosen]
    return Variable(
        identify(stored, neighbours),
        lambda index: decode(stored.read(index), stored.attributes),
        stored.mapping,
        stored.text,
    )


def _with_default_fill(stored: Stored) -> Stored:
    """What cells hold until they are written. Bytes have too few values to spare one."""
    from netCDF4 import default_fillvals

    default = default_fillvals.get(stored.dtype.str[1:]) if stored.dtype.itemsize > 1 else None
    return stored if default is None else replace(stored, attributes={"_FillValue": default, **stored.attributes})


def _maps_among(arrays: Mapping[str, Stored]) -> list[str]:
    """The arrays that are not there only to describe another."""
    references = "coordinates", "bounds", "climatology", "grid_mapping"
    describing = {
        name for one in arrays.values() for key in references for name in one.text(key).replace(":", " ").split()
    }
    maps = [key for key, one in arrays.items() if one.dimensions != (one.name,) and one.name not in describing]
    # A map of heights may be called z.
    return [key for key in maps if arrays[key].name.lower() not in AXES] or maps
