"""Map files of every format, each opened as one kind of object from which a window can be read."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import choices
from ..model.case import MapFile
from .hdf5 import h5py, open_file
from .spreadsheet import Cell, DataError, Sheet

_AXES = {"x": 0, "lon": 0, "longitude": 0, "easting": 0, "y": 1, "lat": 1, "latitude": 1, "northing": 1, "z": 2}


@dataclass
class Raster:
    """Dimensions are in the order z, y, x. No-data cells read as NaN."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    coordinates: Sequence[np.ndarray | None]
    first_row: str = "south"  # where there are no coordinates


def open_raster(source: MapFile, files: ExitStack) -> Raster:
    with source.path.open("rb") as file:
        start = file.read(8)
    suffix = source.path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return _from_array(np.load(source.path, mmap_mode="r", allow_pickle=False))
    if start.startswith(b"CDF"):
        return _from_classic_netcdf(source, files)
    if h5py.is_hdf5(source.path):
        return _from_hdf5(source, files)
    if start[:2] in (b"II", b"MM") or start.lower().startswith(b"ncols") or suffix == ".asc":
        return _from_gis(source, files)
    if suffix in (".csv", ".tsv", ".txt", ".dat"):
        return _from_sheet(Sheet(source.path, source.decimal, source.encoding))
    raise DataError("it is not a .npy, CSV, HDF5, netCDF, GeoTIFF or ESRI ASCII file")


def _from_array(array: np.ndarray, coordinates: Sequence[np.ndarray | None] = (), first_row: str = "south") -> Raster:
    if array.dtype.kind not in "fiub":
        raise DataError(f"it holds {array.dtype}, not real numbers")
    return Raster(
        array.shape, lambda window: np.array(array[window], float), coordinates or [None] * array.ndim, first_row
    )


def _from_sheet(sheet: Sheet) -> Raster:
    """A table of values as seen on a map, with or without coordinates on its edges, or columns x, y and value."""

    def is_data(row: list[Cell]) -> bool:
        return all(cell.is_number or cell.is_missing for cell in row)

    start = next((n for n, row in enumerate(sheet.rows) if is_data(row)), None)
    if start is None:
        raise DataError("it has no row of numbers")
    rows, above = sheet.rows[start:], sheet.rows[start - 1] if start else []
    width = max(map(len, rows))
    names = [cell.plain for cell in above]
    if len(above) == width > 1 and any(cell.is_number for cell in above):
        if not re.fullmatch(r"(y|lat\w*)(\W+(x|lon\w*))?", names[0]):
            bad = next(cell for cell in above if not (cell.is_number or cell.is_missing))
            raise DataError(f'line {bad.line}: "{bad.text}" is not a number')
        rows, names = [[Cell(above[0].line, ""), *above[1:]], *rows], []
    cells = [row[n] if n < len(row) else Cell(row[0].line, "") for row in rows for n in range(width)]
    table = np.reshape(sheet.numbers(cells), (-1, width))
    if len(names) == width and any(name in _AXES for name in names):
        return _from_points(table, names)
    if not rows[0][0].text and min(table.shape) > 2:
        edges = table[1:, 0], table[0, 1:]
        if not all(is_monotonic(edge) for edge in edges):
            raise DataError("its first cell is empty: write NA for no data, or put x along the top and y down the side")
        return _from_array(table[1:, 1:], edges)
    return _from_array(table.ravel() if 1 in table.shape else table, first_row="north")


def _from_points(table: np.ndarray, names: list[str]) -> Raster:
    axes = sorted((n for n, name in enumerate(names) if name in _AXES), key=lambda n: -_AXES[names[n]])
    values = [n for n in range(len(names)) if n not in axes]
    if len(values) != 1:
        raise DataError("beside its coordinates it must have exactly one column of values")
    coordinates, indices = zip(*(np.unique(table[:, n], return_inverse=True) for n in axes), strict=True)
    shape = tuple(map(len, coordinates))
    if np.prod(shape) > 10 * len(table) or len(np.unique(np.ravel_multi_index(indices, shape))) < len(table):
        raise DataError("its points must lie on a rectangular grid, each once")
    array = np.full(shape, np.nan)
    array[indices] = table[:, values[0]]
    return _from_array(array, coordinates)


def is_monotonic(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0))


def _choose(variable: str | None, candidates: list[str]) -> str:
    if variable is None and len(candidates) != 1:
        raise DataError(f"say which variable to read; {choices('', candidates)}")
    name = (variable or candidates[0]).lstrip("/")
    if name not in candidates:
        raise DataError(f'no variable "{name}"; {choices(name, candidates)}')
    return name


def _from_hdf5(source: MapFile, files: ExitStack) -> Raster:
    file = files.enter_context(open_file(source.path))
    paths: list[str] = []
    file.visit(paths.append)
    arrays = [path for path in paths if isinstance(file[path], h5py.Dataset) and file[path].ndim]
    arrays = [path for path in arrays if not h5py.h5ds.is_scale(file[path].id)]
    arrays = [path for path in arrays if path.rpartition("/")[2].lower() not in _AXES]
    dataset = file[_choose(source.variable, arrays)]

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
        _choose(source.variable, [name for name, one in variables.items() if one.dimensions not in ((), (name,))])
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
        sorted(kept, key=lambda n: -_AXES[names[n].lower()]) if all(names[n].lower() in _AXES for n in kept) else kept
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
    band = int(_choose(source.variable, [str(index) for index in image.indexes]))
    placement = image.transform
    if placement.b or placement.d:
        raise DataError("it is rotated; warp it so that north is up")

    def read(window: tuple[slice, ...]) -> np.ndarray:
        values = image.read(band, window=tuple((cut.start, cut.stop) for cut in window), masked=True)
        return values.astype(float).filled(np.nan) * image.scales[band - 1] + image.offsets[band - 1]

    rows, columns = (np.arange(size) + 0.5 for size in image.shape)
    centres = placement.f + placement.e * rows, placement.c + placement.a * columns
    return Raster(image.shape, read, [None, None] if placement.is_identity else centres, "north")
