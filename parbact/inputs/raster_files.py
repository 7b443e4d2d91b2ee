"""Opening a map file of any format."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..model.case import MapFile
from ..parallel.hdf5 import h5py, open_file
from .raster import AXES, Raster, choose, from_array
from .raster_csv import from_csv
from .spreadsheet import DataError


def open_raster(source: MapFile, files: ExitStack) -> Raster:
    with source.path.open("rb") as file:
        start = file.read(8)
    suffix = source.path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return from_array(np.load(source.path, mmap_mode="r", allow_pickle=False))
    if start.startswith(b"CDF"):
        return _from_classic_netcdf(source, files)
    if h5py.is_hdf5(source.path):
        return _from_hdf5(source, files)
    if start[:2] in (b"II", b"MM") or start.lower().startswith(b"ncols") or suffix == ".asc":
        return _from_gis(source, files)
    if suffix in (".csv", ".tsv", ".txt", ".dat"):
        return from_csv(source)
    raise DataError("it is not a .npy, CSV, HDF5, netCDF, GeoTIFF or ESRI ASCII file")


def _from_hdf5(source: MapFile, files: ExitStack) -> Raster:
    file = files.enter_context(open_file(source.path))
    paths: list[str] = []
    file.visit(paths.append)
    arrays = [path for path in paths if isinstance(file[path], h5py.Dataset) and file[path].ndim]
    arrays = [path for path in arrays if not h5py.h5ds.is_scale(file[path].id)]
    arrays = [path for path in arrays if path.rpartition("/")[2].lower() not in AXES]
    dataset = file[choose(source.variable, arrays)]

    names, coordinates = [], []
    for number, dimension in enumerate(dataset.dims):
        usual = "zyx"[number - dataset.ndim] if dataset.ndim - number <= 3 else "t"
        scale = dimension[0] if len(dimension) else dataset.parent.get(usual)
        names.append(scale.name.rpartition("/")[2] if scale is not None else "")
        is_real = scale is not None and b"not a netCDF variable" not in bytes(np.bytes_(scale.attrs.get("NAME", "")))
        coordinates.append(scale[...] if is_real else None)
    # Of an earlier result, the last frame that was written.
    frames = int(np.isfinite(file["t"][:]).sum()) if "case" in file.attrs and names[0] == "t" else None
    if frames == 0:
        raise DataError("it is a result with no finished frame")
    return _from_variable(dataset, dict(dataset.attrs), names, coordinates, frames and frames - 1)


def _from_classic_netcdf(source: MapFile, files: ExitStack) -> Raster:
    from scipy.io import netcdf_file

    variables = files.enter_context(netcdf_file(source.path, mmap=False)).variables
    variable = variables[
        choose(source.variable, [name for name, one in variables.items() if one.dimensions not in ((), (name,))])
    ]
    coordinates = [variables[name].data if name in variables else None for name in variable.dimensions]
    return _from_variable(variable.data, vars(variable), list(variable.dimensions), coordinates, None)


def _from_variable(
    values: Any, attributes: Mapping[str, Any], names: list[str], coordinates: list[Any], frame: int | None
) -> Raster:
    """With netCDF's conventions for the order of dimensions, for no-data cells and for packing."""
    kept = [n for n, size in enumerate(values.shape) if size > 1 and not (n == 0 and frame is not None)]
    if any(names[n].lower() in ("t", "time") for n in kept):
        raise DataError("the variable varies in time, and a map cannot")
    ordered = (
        sorted(kept, key=lambda n: -AXES[names[n].lower()]) if all(names[n].lower() in AXES for n in kept) else kept
    )

    def read(window: tuple[slice, ...]) -> np.ndarray:
        index = tuple(window[ordered.index(n)] if n in kept else (n == 0 and frame) or 0 for n in range(len(names)))
        raw = np.transpose(values[index], [kept.index(n) for n in ordered])
        result = np.array(raw, float)
        for key in ("_FillValue", "missing_value"):
            result[np.isin(raw, np.array(attributes.get(key, []), raw.dtype))] = np.nan
        return result * np.ravel(attributes.get("scale_factor", 1))[0] + np.ravel(attributes.get("add_offset", 0))[0]

    return Raster(tuple(values.shape[n] for n in ordered), read, [coordinates[n] for n in ordered])


def _from_gis(source: MapFile, files: ExitStack) -> Raster:
    try:
        import rasterio
    except ImportError:
        raise DataError("GeoTIFF and ESRI ASCII need rasterio: install parbact with its [gis] extra") from None
    files.enter_context(warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning))
    files.enter_context(rasterio.Env(AAIGRID_DATATYPE="Float64"))
    with source.path.open("rb") as file:
        driver = "GTiff" if file.read(2) in (b"II", b"MM") else "AAIGrid"
    image = files.enter_context(rasterio.open(source.path, driver=driver))
    band = int(choose(source.variable, [str(index) for index in image.indexes]))
    placement = image.transform
    if placement.b or placement.d:
        raise DataError("it is rotated; warp it so that north is up")

    def read(window: tuple[slice, ...]) -> np.ndarray:
        values = image.read(band, window=tuple((cut.start, cut.stop) for cut in window), masked=True)
        return values.astype(float).filled(np.nan) * image.scales[band - 1] + image.offsets[band - 1]

    rows, columns = (np.arange(size) + 0.5 for size in image.shape)
    centres = placement.f + placement.e * rows, placement.c + placement.a * columns
    return Raster(image.shape, read, [None, None] if placement.is_identity else centres, "north")
