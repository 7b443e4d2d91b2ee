"""The CF conventions: what a variable's stored numbers mean, and which axis each of its dimensions runs along."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from xarray import DataArray

from ...errors import DataError
from .raster import AXES, Window, from_reader, read_window, require_real

# The last two are what rasters keep when they are saved as netCDF.
MARKERS = ("_FillValue", "missing_value", "nodatavals", "nodata")
PACKING = ("scale_factor", "add_offset")
LIMITS = ("valid_range", "valid_min", "valid_max")

_EAST = r"degrees?[_ ]?e(ast)?"
_NORTH = r"degrees?[_ ]?n(orth)?"
# For each attribute, what it may say to declare each axis.
_DECLARATIONS = {
    "axis": {axis: axis for axis in "xyzt"},
    "standard_name": {
        "x": "(grid_)?longitude|projection_x_(angular_)?coordinate",
        "y": "(grid_)?latitude|projection_y_(angular_)?coordinate",
        "z": "depth|height|altitude",
        "t": "time",
    },
    "units": {"x": _EAST, "y": _NORTH, "t": r"\w+ +since .+"},
    "positive": {"z": "up|down"},
}
# How far a 2-D coordinate may stray from a straight line, in cells.
_STRAIGHT = 0.01


def decoded(stored: DataArray, others: Mapping[str, DataArray], mapping: Mapping[str, Any] | None) -> DataArray:
    """Make a raster of a variable, in the file's order. `others` are the arrays that may place it, by name."""
    coords = [_coordinate(stored, dim, others) for dim in stored.dims]
    dims = [dim if coordinate is None else coordinate.name for dim, coordinate in zip(stored.dims, coords, strict=True)]
    attrs = {key: text(stored, key) for key in ("units", "cell_methods", "GRIB_stepType")}
    # A dimension with one cell has no coordinate in a raster, but `select` must still be checked against it.
    lone = {dim: others[dim] for dim, size in stored.sizes.items() if size == 1 and dim in others}

    def read(window: Window) -> np.ndarray:
        return _decode(read_window(stored, window), stored.attrs)

    return from_reader(read, stored.shape, coords, dims, crs=mapping, lone_coordinates=lone, **attrs)


def labels(raster: DataArray, dim: str) -> np.ndarray | None:
    """Give the numbers by which a dimension's cells are selected. A lone cell may have none."""
    if raster.sizes[dim] > 1:
        return raster[dim].values
    stored = raster.attrs.get("lone_coordinates", {}).get(dim)
    has_number = stored is not None and stored.shape == (1,) and stored.dtype.kind in "fiu"
    return _positions(stored) if has_number else None


def text(array: DataArray, key: str) -> str:
    """Give an attribute if it is text, in any of the forms that libraries give that."""
    value = array.attrs.get(key, "")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""


def mapping_name(attributes: Mapping[str, Any], dims: Collection[str]) -> str:
    """Name the variable with the projection. Of several, as in "wgs84: lat lon utm: x y", it is that of `dims`."""
    listed = "".join(np.ravel(attributes.get("grid_mapping", "")).astype(str))
    pairs = re.findall(r"([^\s:]+) *:((?: *[^\s:]+(?= |$)(?! *:))*)", listed)
    return next((name for name, axes in pairs if {*axes.split()} & {*dims}), listed.partition(":")[0].strip())


def _decode(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Give doubles, with NaN for no data. xarray masks and unpacks them, but knows no valid range."""
    require_real(stored.dtype)
    limits = _limits(attributes)
    packed = _by_xarray(stored, _signedness(stored.dtype, attributes, limits))

    # xarray would unpack in single precision if these were single, and compares markers as they are written.
    coding: dict[str, Any] = {key: float(_numbers(attributes[key])[0]) for key in PACKING if key in attributes}
    markers = [marker for key in MARKERS for marker in _markers(attributes, key) if not np.isnan(marker)]
    if markers:
        coding["missing_value"] = [_as_packed(marker, stored.dtype, packed.dtype) for marker in markers]
    values = np.array(_by_xarray(packed, coding), float)

    for limit, outwards in zip(limits, (-1, 1), strict=True):
        if limit is None:
            continue
        if _is_unpacked(limit, stored.dtype, attributes):
            values[outwards * (values - float(limit)) > abs(coding.get("scale_factor", 1)) / 2] = np.nan
        else:
            beyond = np.greater if outwards > 0 else np.less
            values[beyond(packed, _as_packed(limit, stored.dtype, packed.dtype))] = np.nan
    return values


def _by_xarray(array: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    if not attributes:
        return array
    # It warns of several markers, which the conventions allow.
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        dataset = xarray.decode_cf(xarray.Dataset({"values": ("cell", array.ravel(), attributes)}))
        return dataset["values"].to_numpy().reshape(array.shape)


def _numbers(attribute: Any) -> np.ndarray:
    """Some files give numbers as text."""
    values = np.ravel(attribute)
    if values.dtype.kind in "SUO":
        return np.array(" ".join(values.astype(str)).replace(",", " ").split(), float)
    return values


def _markers(attributes: Mapping[str, Any], key: str) -> np.ndarray:
    """Beyond CF's own two, an attribute may hold a word such as "None"."""
    try:
        return _numbers(attributes.get(key, []))
    except ValueError:
        if key in MARKERS[:2]:
            raise
        return np.empty(0)


def _limits(attributes: Mapping[str, Any]) -> tuple[Any, Any]:
    """Give the lowest and the highest valid number, each None if there is none."""
    try:
        if "valid_range" in attributes:
            low, high = _numbers(attributes["valid_range"])
        else:
            (low,), (high,) = (_numbers(attributes[key]) if key in attributes else [None] for key in LIMITS[1:])
    except ValueError:
        given = [f"{key} = {' '.join(np.ravel(attributes[key]).astype(str))}" for key in LIMITS if key in attributes]
        raise DataError(f"its valid range cannot be read: {', '.join(given)}") from None
    return low, high


def _signedness(stored: np.dtype, attributes: Mapping[str, Any], limits: tuple[Any, Any]) -> dict[str, str]:
    if "_Unsigned" in attributes:
        return {"_Unsigned": np.ravel(attributes["_Unsigned"]).astype(str)[0].lower()}
    # The older way to say so is a valid range that only an unsigned type can hold.
    low, high = limits
    if stored.kind == "i" and stored.itemsize <= 2 and isinstance(high, np.integer) and low is not None and low >= 0:
        largest = np.iinfo(stored).max
        if high < 0 or largest < high <= 2 * largest + 1:
            return {"_Unsigned": "true"}
    return {}


def _as_packed(number: Any, stored: np.dtype, packed: np.dtype) -> Any:
    """Give an attribute's number as the cells hold it: rounded to their precision, and with their signedness."""
    if packed.kind == "f":
        with np.errstate(over="ignore"):
            return packed.type(number)
    if packed.kind != stored.kind and np.iinfo(stored).min <= number <= np.iinfo(stored).max:
        return np.array(number).astype(stored).astype(packed)[()]
    return number


def _is_unpacked(limit: Any, stored: np.dtype, attributes: Mapping[str, Any]) -> bool:
    """A limit should have the packed type. Some reanalyses give it the type, and the units, of the values instead."""
    types = [_numbers(attributes[key]).dtype for key in PACKING if key in attributes]
    return stored.kind != "f" and limit.dtype.kind == "f" and limit.dtype in types


def _coordinate(variable: DataArray, dim: str, others: Mapping[str, DataArray]) -> DataArray | None:
    """Find what places a dimension. With one cell it places nothing, so it may hold anything, such as words."""
    size = variable.sizes[dim]
    if size <= 1:
        return None
    name = dim if dim in others else dim.rstrip("'")
    namesake = others.get(name)
    is_coordinate = namesake is not None and namesake.dims == (name,) and namesake.size == size
    coordinate = _best(dim, _described(namesake) if is_coordinate else None, _auxiliary(variable, dim, others))
    if coordinate is None:
        return None
    edges = others.get(text(others[coordinate.name], "bounds"))
    if edges is None or edges.shape != (size, 2):
        return coordinate
    bounds = _positions(edges)
    # A cell that is labelled by one of its edges lies at its middle.
    is_on_edge = abs(bounds.T - coordinate.values).max(axis=1) < 0.01 * np.ptp(bounds[0])
    if coordinate.attrs["axis"] in ("x", "y") and is_on_edge.any():
        return coordinate.copy(data=bounds.mean(axis=1))
    return coordinate.assign_attrs(bounds=bounds)


def _auxiliary(variable: DataArray, dim: str, others: Mapping[str, DataArray]) -> list[DataArray]:
    """Find the auxiliary coordinates along a dimension: those that the variable lists, or else any that look it."""
    along = [
        array
        for array in others.values()
        if array is not variable
        and dim in array.dims
        and array.dims != (array.name,)
        and array.sizes.items() <= variable.sizes.items()
    ]
    listed = [name.rpartition("/")[2] for name in text(variable, "coordinates").split()]
    return [array for array in along if array.name in listed] or list(filter(_looks_horizontal, along))


def _looks_horizontal(array: DataArray) -> bool:
    return (
        AXES.get(array.name.lower()) in ("x", "y")
        or text(array, "standard_name") in ("longitude", "latitude")
        or bool(re.fullmatch(f"{_EAST}|{_NORTH}", text(array, "units").lower()))
    )


def _best(dim: str, primary: DataArray | None, auxiliary: Sequence[DataArray]) -> DataArray | None:
    """A dimension's own coordinate places it. An auxiliary one stands in if that is absent or says too little."""
    axis = AXES.get(dim.lower()) if primary is None else primary.attrs["axis"]
    horizontal = [array for array in auxiliary if _axis(array) in ("x", "y")]
    if primary is not None and not _only_counts(primary):
        horizontal = [array for array in horizontal if array.ndim == 1]
        if len(horizontal) != 1 or _axis(horizontal[0]) == axis:
            return primary
        if axis:
            raise DataError(f'"{dim}" runs along {axis}, but "{horizontal[0].name}" says along {_axis(horizontal[0])}')
    if not horizontal:
        fitting = [array for array in auxiliary if array.ndim == 1 and _axis(array) and axis in (None, _axis(array))]
        return _described(fitting[0]) if fitting else primary

    # Projected coordinates may come with longitudes and latitudes that curve.
    lines = [line for array in horizontal if (line := _straight_line(array, dim)) is not None]
    names = " and ".join(f'"{array.name}"' for array in horizontal)
    if not lines:
        raise DataError(f'it is curvilinear: no line of {names} places "{dim}"; regrid it to a rectangular grid')
    if len({(line.attrs["axis"], line.values.tobytes()) for line in lines}) > 1:
        raise DataError(f'{names} each place its dimension "{dim}"; a map needs a rectangular grid with one of each')
    return lines[0]


def _only_counts(coordinate: DataArray) -> bool:
    is_named = len(coordinate.name) > 1 and coordinate.name.lower() in AXES
    if is_named or coordinate.attrs["standard_name"] or coordinate.attrs["units"] not in ("", "1"):
        return False
    return coordinate.values[0] in (0, 1) and bool((np.diff(coordinate.values) == 1).all())


def _straight_line(stored: DataArray, dim: str) -> DataArray | None:
    """Give what a coordinate says of a dimension, if it varies along that one and no other."""
    if stored.ndim == 1:
        return _described(stored)
    # Some lines across the whole map stand for the rest: every rank must decide alike, and none can read it all.
    lines = [
        stored.isel({other: round(fraction * (size - 1)) for other, size in stored.sizes.items() if other != dim})
        for fraction in np.linspace(0, 1, 9)
    ]
    first = _described(lines[0])
    stray = np.max([abs(_positions(line) - first.values) for line in lines])
    return first if stray < _STRAIGHT * abs(np.diff(first.values)).min() else None


def _positions(stored: DataArray) -> np.ndarray:
    if stored.dtype.kind in "SO":
        return stored.values.astype(float)
    # Longitudes often keep a valid range from before they were turned by 180°.
    return _decode(stored.values, {key: value for key, value in stored.attrs.items() if key not in LIMITS})


def _described(stored: DataArray) -> DataArray:
    """Read a 1-D coordinate, and give it the attributes that a raster's have."""
    attrs = {key: text(stored, key) for key in ("units", "calendar", "standard_name")}
    units = attrs["units"].lower()
    standard_name = attrs["standard_name"].lower()
    called_so = standard_name == "longitude" or (not standard_name and stored.name.lower() in ("lon", "longitude"))
    is_longitude = bool(re.fullmatch(_EAST, units)) or (called_so and (not units or "deg" in units or "°" in units))
    meaning = {"axis": _axis(stored), "is_longitude": is_longitude}
    return DataArray(_positions(stored), dims=stored.dims, name=stored.name, attrs=attrs | meaning)


def _axis(coordinate: DataArray) -> str | None:
    claims = {
        axis: f'{key} = "{text(coordinate, key)}"'
        for key, patterns in _DECLARATIONS.items()
        for axis, pattern in patterns.items()
        if re.fullmatch(pattern, text(coordinate, key).lower())
    }
    name = coordinate.name.lower()
    # A single letter yields to the attributes: surveyors call the northing x.
    if name in AXES and (len(name) > 1 or not claims):
        claims.setdefault(AXES[name], "its name")
    if len(claims) > 1:
        reasons = ", but ".join(f"{axis} by {reason}" for axis, reason in claims.items())
        raise DataError(f'its coordinate "{coordinate.name}" contradicts itself: it is {reasons}')
    return next(iter(claims), None)
