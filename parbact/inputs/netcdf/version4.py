"""The arrays of a netCDF-4 file, through h5py: netCDF's library locks, and aborts on some h5netcdf files."""

import numpy as np

from ...parallel.hdf5 import h5py
from ..data_error import DataError
from .cf_axes import Stored
from .plain_hdf5 import datasets, grid_mapping, is_placeholder, is_result
from .variable import Index

# Marks a variable that has a dimension's name and is not its coordinate.
_NAMESAKE = "_nc4_non_coord_"


def is_netcdf(file: h5py.File) -> bool:
    """Whether netCDF wrote the file, and all of it. A result is a result even if xarray has saved it again."""
    found = datasets(file).values()
    is_marked = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in one.attrs for one in found)
    has_dimensions = all("DIMENSION_LIST" in one.attrs or h5py.h5ds.is_scale(one.id) for one in found)
    return is_marked and has_dimensions and not is_result(file)


def arrays(file: h5py.File) -> dict[str, Stored]:
    found = datasets(file)
    scales = [one for one in found.values() if h5py.h5ds.is_scale(one.id)]
    return {path.replace(_NAMESAKE, ""): _stored(one, scales) for path, one in found.items() if not is_placeholder(one)}


def _stored(dataset: h5py.Dataset, all_scales: list[h5py.Dataset]) -> Stored:
    if dataset not in all_scales:
        scales = [dimension[0] for dimension in dataset.dims]
    elif dataset.ndim == 1:
        scales = [dataset]
    else:
        # HDF5 cannot attach scales to a scale, so netCDF lists their numbers.
        by_number = {int(np.ravel(one.attrs["_Netcdf4Dimid"])[0]): one for one in all_scales}
        scales = [by_number[number] for number in dataset.attrs["_Netcdf4Coordinates"]]

    def read(index: Index) -> np.ndarray:
        for scale, size in zip(scales, dataset.shape, strict=True):
            if size > 1 and size != len(scale) and not is_placeholder(scale):
                raise DataError(
                    f'"{_name(dataset)}" and "{_name(scale)}" differ in length: one was not written in full'
                )
        return dataset[index]

    return Stored(
        _name(dataset),
        tuple(map(_name, scales)),
        dataset.shape,
        dataset.dtype,
        dataset.attrs,
        read,
        grid_mapping(dataset),
    )


def _name(dataset: h5py.Dataset) -> str:
    return dataset.name.rpartition("/")[2].removeprefix(_NAMESAKE)
