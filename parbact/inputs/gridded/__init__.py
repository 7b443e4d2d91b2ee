"""Opening a gridded file of any format as a lazy `xarray.DataArray`. Only a case with a map imports this.

Maps in CSV or a workbook are read here, and others by `netcdf` or `gdal`.
"""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from xarray import DataArray

from ...case.sources import MapFile, TableFile
from ...errors import DataError, choices
from ...hdf5 import h5py
from ..numerals import is_missing, is_number, plain
from ..tables.files import open_map
from ..tables.sheet import Sheet
from . import cf, gdal, netcdf
from .raster import SPACE_AXES, Window, as_map, choose, from_array, is_monotonic, read_window, with_values

_CORNER_LABEL = re.compile(r"(y|lat\w*)(\W+(x|lon\w*))?")
_FAILED_FORMULA = re.compile(r"#[A-Z/0]+[!?]$|=[^=\s]")


def from_csv(source: MapFile) -> DataArray:
    """Read columns x, y and a value; or a table that is laid out as on a map, with or without coordinates."""
    sheet = open_map(source)
    if isinstance(sheet, np.ndarray):
        return from_array(sheet, first_row="north")
    for number, row in enumerate(sheet.top_rows()):
        if all(is_number(cell) or is_missing(cell) or _FAILED_FORMULA.match(cell) for cell in row):
            return _from_table(sheet, number)
        if len(row) > 1 and any(plain(cell) in SPACE_AXES for cell in row) and not any(map(is_number, row)):
            return _from_points(sheet.under(sheet.lines[number], row), source.variable)
    raise DataError("it has no row of numbers")


def _from_table(sheet: Sheet, start: int) -> DataArray:
    rows = sheet.only(slice(start, None))
    width = int(rows.widths().max())
    above = sheet.row(start - 1) if start else []
    if len(above) == width > 1 and any(map(is_number, above)):
        # It is no title. A label in the corner may stand for an empty cell; anything else is refused below.
        rows = sheet.only(slice(start - 1, None))
        if _CORNER_LABEL.fullmatch(plain(above[0])):
            rows.frame = rows.frame.astype(object)
            rows.frame.iloc[0, 0] = ""
    table = rows.numbers(*range(width))
    if rows.row(0)[0] == "" and min(table.shape) > 2:
        edges = table[1:, 0], table[0, 1:]
        if not all(is_monotonic(edge) for edge in edges):
            raise DataError("its first cell is empty: write NA for no data, or put x along the top and y down the side")
        return from_array(table[1:, 1:], edges)
    if np.isnan(table).any() and (rows.frame.iloc[:, :width] == "").any(axis=None) and sheet.has_empty_edges():
        raise DataError("a whole row or column is empty, and may or may not be part of the map; write NA for no data")
    return from_array(table.ravel() if 1 in table.shape else table, first_row="north")


def _from_points(sheet: Sheet, variable: str | None) -> DataArray:
    names = list(map(plain, sheet.headings))
    axes = [n for axis in "zyx" for n, name in enumerate(names) if SPACE_AXES.get(name) == axis]
    others = [name for name in names if name and name not in SPACE_AXES]
    if not (others and len(sheet)):
        raise DataError("it has no values beside its coordinates")
    sheet.require_headings()
    table = sheet.numbers(*axes, names.index(choose(variable and variable.lower(), others)))
    placed = np.isfinite(table[:, :-1]).all(axis=1)
    for n in np.flatnonzero(~placed):
        if not all(map(is_missing, sheet.row(n))):
            raise DataError(f"line {sheet.lines[n]}: a coordinate is missing")
    if not placed.any():
        raise DataError("it has no values beside its coordinates")
    *places, values = table[placed].T

    coordinates, indices = zip(*(np.unique(place, return_inverse=True) for place in places), strict=True)
    shape = tuple(map(len, coordinates))
    if np.prod(shape) > 10 * len(values) or len(np.unique(np.ravel_multi_index(indices, shape))) < len(values):
        raise DataError("its points must lie on a rectangular grid, each once")
    array = np.full(shape, np.nan)
    array[indices] = values
    return from_array(array, coordinates, x_is_longitude=names[axes[-1]].startswith("lon"))


def open_raster(source: MapFile, files: ExitStack) -> DataArray:
    """Open a map that is fixed in time, with its dimensions in the order z, y, x."""
    kind = "array" if source.array else _format(source.path)
    if source.select and kind in ("npy", "gdal", "csv"):
        raise DataError("select is for the dimensions of netCDF and HDF5; a band or a column is chosen by variable")
    match kind:
        case "npy":
            return from_array(np.load(source.path, mmap_mode="r", allow_pickle=False))
        case "array" | "hdf5" | "classic netcdf":
            return as_map(open_variable(source, files))
        case "gdal":
            return gdal.open_band(source.path, source.variable, files)
        case "csv":
            return from_csv(source)
    raise DataError("it is not a .npy, CSV, .xlsx, HDF5, netCDF, GeoTIFF or ESRI ASCII file")


def open_variable(source: TableFile, files: ExitStack, with_time: bool = False) -> DataArray:
    """Open a variable that may vary in time, with its dimensions in the file's order."""
    name = source.variable if isinstance(source, MapFile) else None
    if source.array:
        raster = netcdf.open_given(source.array)
    elif _format(source.path) == "hdf5":
        raster = netcdf.open_hdf5(source.path, name, files, with_time)
    elif _format(source.path) == "classic netcdf":
        raster = netcdf.open_classic(source.path, name, files)
    else:
        raise DataError("a map that varies in time must be a netCDF file or a result; a time series needs a column")
    if isinstance(source, MapFile):
        raster = raster.isel({dim: _index_of(raster, dim, value) for dim, value in source.select}, drop=True)
    return _with_expver_merged(raster)


def _index_of(raster: DataArray, dim: str, value: float) -> int:
    if dim not in raster.dims:
        raise DataError(f'it has no dimension "{dim}" to select from; {choices(dim, raster.dims)}')
    labels = cf.labels(raster, dim)
    if labels is None:
        return 0
    if not np.isclose(labels, value, rtol=1e-6, atol=0).any():
        raise DataError(f"it has no {dim} of {value:g}; {choices('', (f'{label:g}' for label in labels[:20]))}")
    return int(abs(labels - value).argmin())


def _with_expver_merged(raster: DataArray) -> DataArray:
    """ERA5 keeps its final and its preliminary data apart, along the dimension expver."""
    if not raster.sizes.get("expver"):
        return raster
    final, *preliminary = (raster.isel(expver=n, drop=True) for n in range(raster.sizes["expver"]))

    def read(window: Window) -> np.ndarray:
        values = read_window(final, window)
        for layer in preliminary:
            values = np.where(np.isnan(values), read_window(layer, window), values)
        return values

    return with_values(final, read)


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
    if start.startswith(gdal.TIFF_STARTS) or start.lower().startswith(b"ncols") or suffix == ".asc":
        return "gdal"
    return "csv" if suffix in (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm") else None


def side_files(path: Path) -> list[Path]:
    """List the other files that a map's values or placement depend on."""
    return gdal.side_files(path) if _format(path) == "gdal" else []
