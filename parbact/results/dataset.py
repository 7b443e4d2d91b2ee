"""A result as an xarray.Dataset. Needs no MPI."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from ..case.grid import gregory_weights
from ..errors import InputError
from .stored import StoredResult

_OF_STORAGE = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_FillValue"}

Key = tuple[int | slice, ...]


def open(result: str | os.PathLike[str]) -> xarray.Dataset:
    """The finished frames of a result, with each node's `area` and the curves. Values are read when they are used.

    The curves lie along `sample`, whose values are their times. No file is held open, so the run may go on.
    """
    return xarray.open_dataset(os.fspath(result), engine=_Backend)


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: str, *, drop_variables: object = None) -> xarray.Dataset:
        with StoredResult(filename_or_obj) as stored:
            return _dataset(stored)


class _Lazy(BackendArray):
    def __init__(self, shape: tuple[int, ...], read: Callable[[Key], np.ndarray]) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._read = read

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)


def _dataset(stored: StoredResult) -> xarray.Dataset:
    file = stored.file
    axes = tuple(axis for axis in "zyx" if axis in file)
    fields = [name for name in file if getattr(file[name], "ndim", 0) == len(axes) + 1]

    def free(name: str) -> str:
        """The case's own names win."""
        return free(f"{name}_") if name in fields else name

    def lazy(name: str, dimensions: tuple[str, ...], length: int) -> xarray.Variable:
        shape = (length, *file[name].shape[1:])
        read = functools.partial(_read, stored.path.absolute(), stored.attributes.get("run_id"), name, shape)
        return xarray.Variable(dimensions, indexing.LazilyIndexedArray(_Lazy(shape, read)), _plain(file[name].attrs))

    sample = free("sample")
    region = free("region")
    times = stored.series("t")[0]
    coordinates: dict[str, Any] = {"t": stored.times, sample: times}
    coordinates |= {axis: (axis, file[axis][:], _plain(file[axis].attrs)) for axis in axes}
    for name, dimension, values in (("date", "t", stored.times), ("sample_date", sample, times)):
        dates = stored.calendar.dates(values)
        # Dates in nanoseconds reach only so many years from 1970.
        if dates is not None and abs(dates.astype("datetime64[Y]").astype(int)).max(initial=0) < 290:
            coordinates[free(name)] = dimension, dates.astype("datetime64[ns]")
    if stored.regions:
        coordinates[region] = stored.regions
    if "crs" in file and "crs" not in fields:
        coordinates["crs"] = ((), 0, _plain(file["crs"].attrs))

    variables = {name: lazy(name, ("t", *axes), len(stored.times)) for name in fields}
    if "area" in file and "area" not in fields:
        variables["area"] = lazy("area", axes, len(file["area"]))
    else:
        weights = [
            line.spacing * gregory_weights(line.nodes, [not line.periodic] * 2) for line in stored.case().axes[::-1]
        ]
        area = _Lazy(tuple(map(len, weights)), functools.partial(_outer, weights))
        variables[free("area")] = xarray.Variable(axes, indexing.LazilyIndexedArray(area))
    for name, curve in file["series"].items():
        if name.startswith("region_of_") and curve.dtype.kind == "O":
            coordinates[name] = curve.asstr()[:].tolist()
        elif name not in ("t", "region"):
            scale = curve.dims[1][0].name.rpartition("/")[2] if curve.ndim > 1 else ""
            along = sample, region if scale == "region" else scale
            variables[free(name)] = lazy(curve.name, along[: curve.ndim], len(times))
    return xarray.Dataset(variables, coordinates, _plain(stored.attributes))


def _read(path: Path, run: str | None, name: str, shape: tuple[int, ...], key: Key) -> np.ndarray:
    with StoredResult(path) as stored:
        if stored.attributes.get("run_id") != run:
            raise InputError(f"{path} has been replaced by another run's result; open it again")
        # The file has room for frames and samples beyond those that were finished.
        within = (
            slice(*part.indices(n)) if isinstance(part, slice) else part % n for part, n in zip(key, shape, strict=True)
        )
        return np.asarray(stored.file[name][tuple(within)])


def _outer(weights: list[np.ndarray], key: Key) -> np.ndarray:
    return np.asarray(
        functools.reduce(np.multiply.outer, (along[part] for along, part in zip(weights, key, strict=True)))
    )


def _plain(attributes: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: attributes[key] for key in attributes if key not in _OF_STORAGE}
    return {key: value.decode().rstrip() if isinstance(value, bytes) else value for key, value in kept.items()}
