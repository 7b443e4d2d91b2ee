"""Opening a variable of netCDF, of HDF5 or of a DataArray from Python, with the arrays that may place it.

netCDF-4 is read through h5py: netCDF's library brings a second HDF5, locks the file, and aborts on some files that
h5netcdf writes. A file is no `xarray.Dataset` here, since that would read every coordinate and refuse a whole file
for a variable that is not wanted.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from xarray import DataArray

from ...case import arrays
from ...errors import DataError
from ...hdf5 import h5py, open_file
from . import cf
from .raster import SPACE_AXES, UNNAMED, Window, choose, distinct, from_array, lazy

# Marks a variable that has a dimension's name and is not its coordinate.
_NAMESAKE = "_nc4_non_coord_"


def open_given(packed: bytes) -> DataArray:
    """Open a packed array from NumPy or xarray as a raster."""
    parts, header = arrays.unpack(packed)
    if "dimensions" not in header:
        return from_array(parts[arrays.VALUES])
    # xarray takes the packing away once it has applied it, but leaves a valid range, which may be of packed numbers.
    attrs = {key: value for key, value in header["attributes"].items() if key not in (*cf.LIMITS, "_Unsigned")}
    coords = {
        name: _stored(parts[f"coordinate {name}"], name, *described)
        for name, described in header["coordinates"].items()
    }
    return cf.decoded(_stored(parts[arrays.VALUES], "", header["dimensions"], attrs), coords, header.get("mapping"))


def open_classic(path: Path, name: str | None, files: ExitStack) -> DataArray:
    """Open netCDF that is not HDF5: classic, 64-bit offset or CDF-5."""
    import netCDF4

    try:
        root = files.enter_context(netCDF4.Dataset(path.absolute()))
    except OSError:
        raise DataError(
            "netCDF's library finds it cut short or damaged. If SciPy wrote it, save it again with engine = 'netcdf4'"
        ) from None
    if path.stat().st_size < _least_size(root):
        raise DataError("it is cut short")
    root.set_auto_maskandscale(False)
    variables = {}
    for key, array in root.variables.items():
        if array.shape and array.dtype.kind != "S":
            variables[key] = _stored(array, key, array.dimensions, _with_default_fill(array.__dict__, array.dtype))
        else:
            variables[key] = DataArray(0, name=key, attrs=array.__dict__)  # it may be a grid mapping
    return _chosen(variables, name)


def open_hdf5(path: Path, name: str | None, files: ExitStack, with_time: bool) -> DataArray:
    """Open netCDF-4, plain HDF5 or a result. A result gives its last finished frame or, `with_time`, all of them."""
    file = files.enter_context(open_file(path))
    paths: list[str] = []
    file.visit(paths.append)
    datasets = {key: file[key] for key in paths if isinstance(file[key], h5py.Dataset)}
    is_result = "case" in file.attrs and "t" in file  # even if xarray has saved it again
    if not is_result and _is_netcdf(file, [dataset for dataset in datasets.values() if dataset.ndim]):
        scales = [dataset for dataset in datasets.values() if _is_scale(dataset)]
        variables = {
            key.replace(_NAMESAKE, ""): _netcdf4_variable(dataset, scales)
            for key, dataset in datasets.items()
            if not _is_placeholder(dataset)
        }
        return _chosen(variables, name)

    maps = [
        key
        for key, dataset in datasets.items()
        if dataset.ndim and not _is_scale(dataset) and _name(dataset).lower() not in SPACE_AXES
    ]
    raster = _plain_hdf5(datasets[choose(name, maps)])
    if not (is_result and raster.dims[0] == "t"):
        return raster
    frames = int(np.isfinite(file["t"][:]).sum())
    if frames == 0:
        raise DataError("it is a result with no finished frame")
    return raster.isel(t=slice(frames) if with_time else frames - 1, drop=True)


def _stored(array: Any, name: str, dims: Sequence[str], attrs: Mapping[str, Any]) -> DataArray:
    """Wrap an array as the file holds it, without reading it."""
    return DataArray(lazy(array.__getitem__, array.shape, array.dtype), dims=distinct(dims), name=name, attrs=attrs)


def _chosen(variables: Mapping[str, DataArray], name: str | None) -> DataArray:
    """Decode the named variable of a netCDF file, or its only map. `variables` are by their paths in the file."""
    with_dims = {key: variable for key, variable in variables.items() if variable.ndim}
    is_named = name is not None and name.lstrip("/") in with_dims
    path = choose(name, list(with_dims) if is_named else _maps_among(with_dims))
    # A group sees the variables of the groups above it, and the nearest wins.
    visible = {
        variable.name: variable
        for group in reversed(PurePosixPath(path).parents)
        for key, variable in variables.items()
        if PurePosixPath(key).parent == group
    }
    mapping = visible.get(cf.mapping_name(variables[path].attrs, variables[path].dims))
    return cf.decoded(variables[path], visible, None if mapping is None else mapping.attrs)


def _maps_among(variables: Mapping[str, DataArray]) -> list[str]:
    """Leave out the variables that only describe another."""
    describing = {
        name
        for variable in variables.values()
        for key in ("coordinates", "bounds", "climatology", "grid_mapping")
        for name in cf.text(variable, key).replace(":", " ").split()
    }
    maps = [key for key, array in variables.items() if array.dims != (array.name,) and array.name not in describing]
    # A map of heights may be called z.
    return [key for key in maps if variables[key].name.lower() not in SPACE_AXES] or maps


def _with_default_fill(attrs: Mapping[str, Any], dtype: np.dtype) -> Mapping[str, Any]:
    """Add what cells hold until they are written. Bytes have too few values to spare one."""
    from netCDF4 import default_fillvals

    default = default_fillvals.get(dtype.str[1:]) if dtype.itemsize > 1 else None
    return attrs if default is None else {"_FillValue": default, **attrs}


def _least_size(root: Any) -> int:
    """Count the bytes that a classic file's header and values must take. netCDF reads zeros beyond its end."""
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


def _is_netcdf(file: h5py.File, datasets: list[h5py.Dataset]) -> bool:
    """Tell whether netCDF wrote the file, and all of it."""
    is_marked = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in dataset.attrs for dataset in datasets)
    return is_marked and all("DIMENSION_LIST" in dataset.attrs or _is_scale(dataset) for dataset in datasets)


def _netcdf4_variable(dataset: h5py.Dataset, all_scales: list[h5py.Dataset]) -> DataArray:
    if not dataset.ndim:
        return DataArray(0, name=_name(dataset), attrs=_attributes(dataset))  # it may be a grid mapping
    if not _is_scale(dataset):
        scales = [dim[0] for dim in dataset.dims]
    elif dataset.ndim == 1:
        scales = [dataset]
    else:
        # HDF5 cannot attach scales to a scale, so netCDF lists their numbers.
        by_number = {int(np.ravel(scale.attrs["_Netcdf4Dimid"])[0]): scale for scale in all_scales}
        scales = [by_number[number] for number in dataset.attrs["_Netcdf4Coordinates"]]

    def read(window: Window) -> np.ndarray:
        for scale, size in zip(scales, dataset.shape, strict=True):
            if size > 1 and size != len(scale) and not _is_placeholder(scale):
                names = f'"{_name(dataset)}" and "{_name(scale)}"'
                raise DataError(f"{names} differ in length: one was not written in full")
        return dataset[window]

    values = lazy(read, dataset.shape, dataset.dtype)
    attrs = _with_default_fill(_attributes(dataset), dataset.dtype)
    return DataArray(values, dims=distinct(map(_name, scales)), name=_name(dataset), attrs=attrs)


def _plain_hdf5(dataset: h5py.Dataset) -> DataArray:
    """Place a dataset by its dimension scales, or else by the datasets x, y and z beside it."""
    usual_names = ("t" * dataset.ndim + "zyx")[-dataset.ndim :]
    scales = [
        dim[0] if len(dim) else dataset.parent.get(name) for dim, name in zip(dataset.dims, usual_names, strict=True)
    ]
    dims = distinct(f"{UNNAMED}{n}" if scale is None else _name(scale) for n, scale in enumerate(scales))
    coords = {}
    for dim, scale, size in zip(dims, scales, dataset.shape, strict=True):
        if size > 1 and scale is not None and not _is_placeholder(scale):
            if getattr(scale, "shape", None) != (size,):
                raise DataError(f"its {dim} coordinates must be two or more, one for each value, and in order")
            coords[dim] = _stored(scale, dim, [dim], _attributes(scale))

    attrs = _attributes(dataset)
    name = cf.mapping_name(attrs, dims)
    mappings = [_attributes(group[name]) for group in (dataset.parent, dataset.file) if name and name in group]
    # With no scales it follows no convention, and only markers and packing are understood alike by all.
    understood = [*cf.MARKERS, *cf.PACKING]
    if "DIMENSION_LIST" in dataset.attrs:
        understood += [*cf.LIMITS, "_Unsigned"]
    stored = _stored(dataset, _name(dataset), dims, {key: attrs[key] for key in understood if key in attrs})
    return cf.decoded(stored, coords, mappings[0] if mappings else None)


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    """Leave out those of a type that h5py cannot read, since no convention uses one."""
    attrs = {}
    for key in dataset.attrs:
        with suppress(OSError, TypeError):
            attrs[key] = dataset.attrs[key]
    return attrs


def _is_scale(dataset: h5py.Dataset) -> bool:
    return h5py.h5ds.is_scale(dataset.id)


def _is_placeholder(dataset: h5py.Dataset) -> bool:
    """netCDF keeps a placeholder for each dimension that has no coordinates."""
    return "not a netCDF variable" in str(dataset.attrs.get("NAME", ""))


def _name(dataset: h5py.Dataset) -> str:
    return dataset.name.rpartition("/")[2].removeprefix(_NAMESAKE)
