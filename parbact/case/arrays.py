"""Arrays and frames that stand in for files. Each is packed as a file in memory, which a result can hold.

An array becomes .npz, a GeoDataFrame FlatGeobuf, and a pandas frame CSV under a line with the keys that it implies.
"""

import functools
import hashlib
import io
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

PREFIX = "array:"  # begins the name that a case has for one, in the place of a file's
VALUES = "values"
HEADER = "header"
_EPOCH = "microseconds since 1970-01-01"


def is_array(value: Any) -> bool:
    """Tells whether a value is from NumPy, pandas or xarray, without importing the last two."""
    return (
        isinstance(value, np.ndarray) or hasattr(value, "iloc") or (hasattr(value, "dims") and hasattr(value, "coords"))
    )


def is_frame(packed: bytes) -> bool:
    """Tells a packed pandas frame from a packed array."""
    return packed.startswith(b"{")


def frame_parts(packed: bytes) -> tuple[dict[str, Any], memoryview]:
    """Splits a packed frame into the keys that it implies, and its CSV."""
    end = packed.index(b"\n")
    return json.loads(packed[:end]), memoryview(packed)[end + 1 :]


def _pack_frame(frame: Any) -> bytes:
    import pandas

    implied = {"decimal": "."}
    frame = frame.copy(deep=False)
    if is_series := frame.ndim == 1:
        frame = frame.to_frame(implied.setdefault("column", "value" if frame.name is None else str(frame.name)))
    if frame.columns.nlevels > 1:
        raise ValueError("its columns have several levels; stack them into a long table")
    if is_series or any(frame.index.names) or frame.index.nlevels > 1 or frame.index.dtype.kind != "i":
        levels = zip(frame.index.names, getattr(frame.index, "levels", [frame.index]), strict=True)
        names = []
        for number, (name, level) in enumerate(levels):
            names.append(f"index {number + 1}" if name is None or name in frame.columns else str(name))
            if level.inferred_type in ("date", "datetime", "datetime64", "period"):
                implied["time"] = names[-1]
        implied["index"] = names[0]
        frame = frame.rename_axis(names).reset_index()
    for heading, kind in frame.dtypes.items():
        if isinstance(kind, pandas.PeriodDtype) and not str(kind).startswith("period[M"):
            frame[heading] = frame[heading].dt.start_time
            implied["dated"] = "start"
    return f"{json.dumps(implied)}\n{frame.to_csv(index=False)}".encode()


def pack_regions(frame: Any) -> bytes:
    """Packs a GeoDataFrame or a GeoSeries as FlatGeobuf. Raises ValueError."""
    if not hasattr(frame, "to_wkb"):
        raise ValueError("regions must be a file or a GeoDataFrame")
    import pyogrio

    frame = frame.to_frame("geometry") if frame.ndim == 1 else frame
    frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame.columns)
    with warnings.catch_warnings(action="ignore"):  # of a missing projection, which its reader speaks of
        options = {"driver": "FlatGeobuf", "layer": "regions", "SPATIAL_INDEX": "NO", "promote_to_multi": True}
        try:
            pyogrio.write_dataframe(frame, buffer := io.BytesIO(), **options)
        except RuntimeError as error:
            raise ValueError(str(error)) from None
    return buffer.getvalue()


def beside(case_file: Path) -> Path:
    """Gives the path at which a fitted case has its arrays."""
    return case_file.with_suffix(".arrays")


def archive(packed: Mapping[str, bytes]) -> bytes:
    """Gives the bytes of a zip file of packed arrays."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in packed.items():
            file.writestr(name.removeprefix(PREFIX), content)
    return buffer.getvalue()


def unarchive(path: Path) -> dict[str, bytes]:
    """Reads the packed arrays in a zip file. It gives none if the file is missing or damaged."""
    with suppress(OSError, zipfile.BadZipFile, zlib.error), zipfile.ZipFile(path) as file:
        return {name_of(content): content for content in map(file.read, file.namelist())}
    return {}


def has_dates(file: str, variable: str | None) -> bool:
    """Tells whether a netCDF file's variable has several slices with dates. An unreadable one has none."""
    return any(" since " in units.lower() for units in dimension_units(file, variable))


def dimension_units(file: str, variable: str | None) -> tuple[str, ...]:
    """Gives the units of a netCDF variable's coordinates that have several values, or none if it cannot be read."""
    return _dimension_units(file, variable, os.stat(file).st_mtime_ns) if os.path.isfile(file) else ()


@functools.lru_cache(16)
def _dimension_units(file: str, variable: str | None, stamp: int) -> tuple[str, ...]:
    from ..hdf5 import h5py

    with suppress(OSError, LookupError, RuntimeError):
        return _units_in_hdf5(file, variable) if h5py.is_hdf5(file) else _units_in_classic_netcdf(file, variable)
    return ()


def _units_in_hdf5(file: str, variable: str | None) -> tuple[str, ...]:
    from ..hdf5 import h5py, open_file

    with open_file(Path(file)) as root:
        chosen = [root[variable]] if variable else root.values()
        maps = [array for array in chosen if isinstance(array, h5py.Dataset) and array.ndim > 1]
        scales = [dimension[0] for array in maps for dimension in array.dims if len(dimension)]
        units = [scale.attrs["units"] for scale in scales if "units" in scale.attrs and len(scale) > 1]
    return tuple(text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in units)


def _units_in_classic_netcdf(file: str, variable: str | None) -> tuple[str, ...]:
    import netCDF4

    with netCDF4.Dataset(file) as root:
        chosen = [root[variable]] if variable else root.variables.values()
        coordinates = [root.variables.get(name) for array in chosen if array.ndim > 1 for name in array.dimensions]
        return tuple(str(array.units) for array in coordinates if hasattr(array, "units") and len(array) > 1)


def name_of(packed: bytes) -> str:
    """Gives the name that a case has for a packed array, which is a hash of its content."""
    return PREFIX + hashlib.sha256(packed).hexdigest()[:16]


def pack(array: Any) -> bytes:
    """Packs a NumPy array, a pandas frame, or an xarray.DataArray with its coordinates. Raises ValueError."""
    if hasattr(array, "iloc"):
        return _pack_frame(array)
    if getattr(getattr(array, "dtype", None), "kind", "O") not in "fiub":
        raise ValueError(f"it holds {getattr(array, 'dtype', 'several arrays')}, not real numbers")
    header: dict[str, Any] = {"coordinates": {}}
    if isinstance(array, np.ndarray):
        parts = {VALUES: np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array}
    else:
        parts = {VALUES: array.to_numpy()}
        header |= {"dimensions": list(map(str, array.dims)), "attributes": _plain(array.attrs)}
        for name, coordinate in array.coords.items():
            if not coordinate.ndim and {"crs_wkt", "grid_mapping_name", "spatial_ref"} & coordinate.attrs.keys():
                header["mapping"] = _plain(coordinate.attrs)
            elif coordinate.ndim and (numbers := _as_numbers(coordinate.to_numpy())):
                parts[f"coordinate {name}"], encoding = numbers
                header["coordinates"][str(name)] = list(map(str, coordinate.dims)), _plain(coordinate.attrs) | encoding
    buffer = io.BytesIO()
    np.savez(buffer, **parts, **{HEADER: np.array(json.dumps(header))})  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(packed: bytes) -> tuple[Mapping[str, np.ndarray], dict[str, Any]]:
    """Gives a packed array's parts, each read when it is asked for, and the header that describes them."""
    parts = np.load(io.BytesIO(packed), allow_pickle=False)
    return parts, json.loads(parts[HEADER].item())


def time_dimension(header: Mapping[str, Any]) -> tuple[str | None, bool]:
    """Gives the name of an array's time dimension, if it has one, and whether that holds dates."""
    for name in header.get("dimensions", ()):
        attributes = header["coordinates"].get(name, ((), {}))[1]
        is_dated = " since " in str(attributes.get("units"))
        if is_dated or name.lower() in ("t", "time") or attributes.get("axis") == "T":
            return name, is_dated
    return None, False


def _as_numbers(values: np.ndarray) -> tuple[np.ndarray, dict[str, str]] | None:
    """Dates are encoded as netCDF does. Labels place nothing, and are dropped."""
    if values.dtype.kind == "M":
        since = (values.astype("datetime64[us]") - np.datetime64("1970-01-01")) / np.timedelta64(1, "us")
        return since, {"units": _EPOCH, "calendar": "proleptic_gregorian"}
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), {"axis": "T"}
    if values.size and (calendar := getattr(values.flat[0], "calendar", None)):
        import netCDF4

        return np.array(netCDF4.date2num(values, _EPOCH, calendar), float), {"units": _EPOCH, "calendar": calendar}
    return (values, {}) if values.dtype.kind in "fiu" else None


def _plain(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are text or numbers."""
    arrays = {str(key): np.asarray(value) for key, value in attributes.items() if not isinstance(value, Mapping)}
    return {
        key: (array.astype(str) if array.dtype.kind == "S" else array).tolist()
        for key, array in arrays.items()
        if array.dtype.kind in "fiuSU"
    }
