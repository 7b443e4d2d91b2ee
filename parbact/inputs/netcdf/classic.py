"""The arrays of a netCDF file that is not HDF5: classic, 64-bit offset or CDF-5."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..data_error import DataError
from .cf_axes import Stored, mapping_name


def open_arrays(path: Path, files: ExitStack) -> dict[str, Stored]:
    import netCDF4

    try:
        root = files.enter_context(netCDF4.Dataset(path.absolute()))
    except OSError:
        return _by_scipy(path, files)
    if path.stat().st_size < _least_size(root):
        raise DataError("it is cut short")
    root.set_auto_maskandscale(False)
    return _arrays(root, lambda one: (one.dtype, one.__dict__, one))


def _arrays(root: Any, parts_of: Callable[[Any], tuple[np.dtype, dict[str, Any], Any]]) -> dict[str, Stored]:
    """`parts_of` gives a variable's type, its attributes and its values."""
    parts, found = {name: parts_of(one) for name, one in root.variables.items()}, {}
    for name, (dtype, attributes, values) in parts.items():
        one = root.variables[name]
        if one.shape and dtype.kind != "S":
            mapping = parts.get(mapping_name(attributes, one.dimensions), (None, None))[1]
            found[name] = Stored(name, one.dimensions, one.shape, dtype, attributes, values.__getitem__, mapping)
    return found


def _by_scipy(path: Path, files: ExitStack) -> dict[str, Stored]:
    """SciPy writes scalars after the records, and netCDF's library refuses such a file. This reads all of it."""
    from scipy.io import netcdf_file

    try:
        root = files.enter_context(netcdf_file(files.enter_context(path.open("rb")), mmap=False))
    except (IndexError, KeyError, MemoryError, OverflowError, TypeError, ValueError):
        raise DataError("it is cut short or damaged") from None
    return _arrays(root, lambda one: (one.data.dtype, one._attributes, one.data))


def _least_size(root: Any) -> int:
    """The bytes that the header and the values must take. netCDF reads zeros beyond the end of the file."""
    count = 8 if root.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if root.data_model == "NETCDF3_CLASSIC" else 8

    def counted(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return count + 4 * math.ceil(size / 4)

    def attributes(owner: Any) -> int:
        return 4 + count + sum(counted(key) + 4 + counted(owner.getncattr(key)) for key in owner.ncattrs())

    size = 3 * (4 + count) + attributes(root) + sum(counted(name) + count for name in root.dimensions)
    for name, variable in root.variables.items():
        size += counted(name) + count * (2 + variable.ndim) + attributes(variable) + 4 + offset
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size
