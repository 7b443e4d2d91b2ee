"""Opening a map file of any format."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...model.given import MapFile, TableFile
from ...parallel.hdf5 import h5py, open_file
from ..data_error import DataError
from ..netcdf import choice, classic, plain_hdf5, version4
from ..netcdf.given_arrays import open_array
from ..netcdf.variable import Variable, as_raster, narrowed
from ..raster import Raster, from_array
from . import gis
from .sheets import from_csv


def open_raster(source: MapFile, files: ExitStack) -> Raster:
    kind = "array" if source.array else _format(source.path)
    if source.select and kind in ("npy", "gis", "csv"):
        raise DataError("select is for the dimensions of netCDF and HDF5; a band or a column is chosen by variable")
    match kind:
        case "npy":
            return from_array(np.load(source.path, mmap_mode="r", allow_pickle=False))
        case "array" | "hdf5" | "classic netcdf":
            return as_raster(open_variable(source, files))
        case "gis":
            return gis.open_band(source.path, source.variable, files)
        case "csv":
            return from_csv(source)
    raise DataError("it is not a .npy, CSV, .xlsx, HDF5, netCDF, GeoTIFF or ESRI ASCII file")


def open_variable(source: TableFile, files: ExitStack, with_time: bool = False) -> Variable:
    return narrowed(
        _whole_variable(source, files, with_time), dict(source.select if isinstance(source, MapFile) else ())
    )


def _whole_variable(source: TableFile, files: ExitStack, with_time: bool) -> Variable:
    if source.array:
        return open_array(source.array)
    name = source.variable if isinstance(source, MapFile) else None
    match _format(source.path):
        case "hdf5":
            file = files.enter_context(open_file(source.path))
            if version4.is_netcdf(file):
                return choice.choose_variable(version4.arrays(file), name)
            return plain_hdf5.choose_variable(file, name, with_time)
        case "classic netcdf":
            return choice.choose_variable(classic.open_arrays(source.path, files), name)
    raise DataError("a map that varies in time must be a netCDF file or a result; a time series needs a column")


def _format(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"CDF"):
        return "classic netcdf"
    if h5py.is_hdf5(path):
        return "hdf5"
    if start[:2] in (b"II", b"MM") or start.lower().startswith(b"ncols") or suffix == ".asc":
        return "gis"
    return "csv" if suffix in (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm") else None


def side_files(path: Path) -> list[Path]:
    """The other files that a map's values or placement depend on."""
    return gis.side_files(path) if _format(path) == "gis" else []
