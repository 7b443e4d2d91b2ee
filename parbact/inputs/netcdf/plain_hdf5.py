"""Opening a dataset of a plain HDF5 file or of a result."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...parallel.hdf5 import h5py
from ..data_error import DataError
from ..raster import AXES, choose
from .cf_axes import Stored, described_by, mapping_name
from .cf_values import MARKERS, PACKING, decode
from .variable import Dimension, Variable


def choose_variable(file: h5py.File, name: str | None, with_time: bool = False) -> Variable:
    """Of a result, it is the last finished frame or, `with_time`, all of them."""
    arrays = [key for key, one in datasets(file).items() if not h5py.h5ds.is_scale(one.id)]
    dataset = file[choose(name, [key for key in arrays if key.rpartition("/")[2].lower() not in AXES])]
    dimensions = [_dimension(dataset, number) for number in range(dataset.ndim)]
    attributes = dict(dataset.attrs)
    if "DIMENSION_LIST" not in attributes:
        # With no dimensions it follows no convention, and only these are understood alike by all.
        attributes = {key: attributes[key] for key in (*MARKERS, *PACKING) if key in attributes}
    if not (is_result(file) and dimensions[0].name == "t"):
        return Variable(dimensions, lambda index: decode(dataset[index], attributes), grid_mapping(dataset))
    frames = int(np.isfinite(file["t"][:]).sum())
    if frames == 0:
        raise DataError("it is a result with no finished frame")
    if with_time:
        dimensions[0] = replace(dimensions[0], size=frames, coordinates=file["t"][:frames])
        return Variable(dimensions, lambda index: decode(dataset[index], attributes), grid_mapping(dataset))
    return Variable(
        dimensions[1:], lambda index: decode(dataset[frames - 1, *index], attributes), grid_mapping(dataset)
    )


def grid_mapping(dataset: h5py.Dataset) -> dict[str, Any] | None:
    is_attached = "DIMENSION_LIST" in dataset.attrs and "grid_mapping" in dataset.attrs
    scales = [one[0].name.rpartition("/")[2] for one in dataset.dims if is_attached and len(one)]
    name = mapping_name(dataset.attrs, scales)
    found = [group[name] for group in (dataset.parent, dataset.file) if name and name in group]
    return dict(found[0].attrs) if found else None


def is_result(file: h5py.File) -> bool:
    return "case" in file.attrs and "t" in file


def is_placeholder(dataset: h5py.Dataset) -> bool:
    """netCDF keeps one for each dimension that has no coordinates."""
    return "not a netCDF variable" in str(dataset.attrs.get("NAME", ""))


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    paths: list[str] = []
    file.visit(paths.append)
    return {path: file[path] for path in paths if isinstance(file[path], h5py.Dataset) and file[path].ndim}


def _dimension(dataset: h5py.Dataset, number: int) -> Dimension:
    usual = "zyx"[number - dataset.ndim] if dataset.ndim - number <= 3 else "t"
    scale = dataset.dims[number][0] if len(dataset.dims[number]) else dataset.parent.get(usual)
    size = dataset.shape[number]
    if scale is None:
        return Dimension("", size)
    name = scale.name.rpartition("/")[2]
    found = described_by(Stored(name, (name,), scale.shape, scale.dtype, scale.attrs, scale.__getitem__), size)
    return Dimension(name, size, found.axis) if is_placeholder(scale) else found
