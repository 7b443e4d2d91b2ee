"""Arrays that stand in for data files. Each is packed as an .npz file in memory, which a result can hold."""

import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

PREFIX = "array:"  # begins the name that a case has for one, in the place of a file's
VALUES, HEADER = "values", "header"
_EPOCH = "microseconds since 1970-01-01"


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or (hasattr(value, "dims") and hasattr(value, "coords"))


def name_of(packed: bytes) -> str:
    return PREFIX + hashlib.sha256(packed).hexdigest()[:16]


def pack(array: Any) -> bytes:
    """A copy of a NumPy array, or of an xarray.DataArray with its coordinates. Raises ValueError."""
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
            elif coordinate.ndim and (found := _as_numbers(coordinate.to_numpy())):
                parts[f"coordinate {name}"], encoding = found
                header["coordinates"][str(name)] = list(map(str, coordinate.dims)), _plain(coordinate.attrs) | encoding
    buffer = io.BytesIO()
    np.savez(buffer, **parts, **{HEADER: np.array(json.dumps(header))})  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(packed: bytes) -> tuple[Mapping[str, np.ndarray], dict[str, Any]]:
    """The parts, each read when it is asked for, and what describes them."""
    parts = np.load(io.BytesIO(packed), allow_pickle=False)
    return parts, json.loads(parts[HEADER].item())


def time_dimension(header: Mapping[str, Any]) -> tuple[str | None, bool]:
    """Its name if there is one, and whether it holds dates."""
    for name in header.get("dimensions", ()):
        attributes = header["coordinates"].get(name, ((), {}))[1]
        has_dates = " since " in str(attributes.get("units"))
        if has_dates or name.lower() in ("t", "time") or attributes.get("axis") == "T":
            return name, has_dates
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
    found = {str(key): np.asarray(value) for key, value in attributes.items() if not isinstance(value, Mapping)}
    return {
        key: (one.astype(str) if one.dtype.kind == "S" else one).tolist()
        for key, one in found.items()
        if one.dtype.kind in "fiuSU"
    }
