"""Which axis each dimension of a variable runs along, and its coordinates, by the CF conventions or by name."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data_error import DataError
from ..raster import AXES
from .cf_values import LIMITS, decode
from .variable import Dimension, Index

_NAMES = {name: "xyz"[number] for name, number in AXES.items()} | {"t": "t", "time": "t"}
_EAST, _NORTH = r"degrees?[_ ]?e(ast)?", r"degrees?[_ ]?n(orth)?"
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


@dataclass(frozen=True)
class Stored:
    """An array as the file holds it."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]
    read: Callable[[Index], np.ndarray]
    mapping: Mapping[str, Any] | None = None  # the attributes of its grid mapping

    def text(self, key: str) -> str:
        value = self.attributes.get(key, "")
        value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        return value.strip() if isinstance(value, str) else ""

    def as_coordinates(self, index: Index) -> np.ndarray:
        stored = self.read(index)
        # Longitudes often keep a valid range from before they were turned by 180°.
        attributes = {key: value for key, value in self.attributes.items() if key not in LIMITS}
        return stored.astype(float) if stored.dtype.kind in "SO" else decode(stored, attributes)


def mapping_name(attributes: Mapping[str, Any], dimensions: Collection[str] = ()) -> str:
    """Of the variable that describes the projection. Of several, as in "wgs84: lat lon utm: x y", the dimensions'."""
    text = "".join(np.ravel(attributes.get("grid_mapping", "")).astype(str))
    pairs = re.findall(r"([^\s:]+) *:((?: *[^\s:]+(?= |$)(?! *:))*)", text)
    return next((name for name, axes in pairs if {*axes.split()} & {*dimensions}), text.partition(":")[0].strip())


def identify(variable: Stored, neighbours: Mapping[str, Stored]) -> list[Dimension]:
    """`neighbours` are the arrays that may be its coordinates, by name."""
    listed = [name.rpartition("/")[2] for name in variable.text("coordinates").split()]
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    auxiliary = [
        one
        for name, one in neighbours.items()
        if one is not variable
        and one.dimensions != (name,)
        and one.shape == tuple(sizes.get(dimension) for dimension in one.dimensions)
        and (name in listed or _NAMES.get(name.lower()) in ("x", "y") or _is_geographic(one))
    ]
    dimensions = []
    for name, size in zip(variable.dimensions, variable.shape, strict=True):
        own = neighbours.get(name)
        own = own if own and own.dimensions == (name,) and own.shape == (size,) else None
        others = [one for one in auxiliary if name in one.dimensions and size > 1]
        others = [one for one in others if one.name in listed] or others
        best = _best(name, size, own, others)
        edges = neighbours.get(neighbours[best.name].text("bounds")) if best.name in neighbours else None
        dimensions.append(_within(best, edges) if edges and edges.shape == (size, 2) and size > 1 else best)
    return dimensions


def _within(dimension: Dimension, edges: Stored) -> Dimension:
    """A cell that is labelled by one of its edges lies at its middle."""
    bounds = edges.as_coordinates((slice(None), slice(None)))
    if dimension.axis in ("x", "y") and any(
        abs(one - dimension.coordinates).max() < 0.01 * np.ptp(bounds[0]) for one in bounds.T
    ):
        return replace(dimension, coordinates=bounds.mean(axis=1))
    return replace(dimension, bounds=bounds)


def described_by(coordinate: Stored, size: int, index: Index = (slice(None),)) -> Dimension:
    """The dimension that a coordinate, or one line of it, runs along."""
    if size <= 1:
        # It places nothing, so it may hold anything, such as a date in words.
        return Dimension(coordinate.name, size)
    axis, units = _axis(coordinate), coordinate.text("units").lower()
    standard_name = coordinate.text("standard_name").lower()
    called_so = standard_name == "longitude" or (not standard_name and coordinate.name.lower() in ("lon", "longitude"))
    is_longitude = bool(re.fullmatch(_EAST, units)) or (called_so and (not units or "deg" in units or "°" in units))
    values = coordinate.as_coordinates(index)
    return Dimension(
        coordinate.name, size, axis, values, is_longitude, coordinate.text("units"), coordinate.text("calendar")
    )


def _is_geographic(one: Stored) -> bool:
    return one.text("standard_name") in ("longitude", "latitude") or bool(
        re.fullmatch(f"{_EAST}|{_NORTH}", one.text("units").lower())
    )


def _axis(coordinate: Stored) -> str | None:
    claims = {
        axis: f'{key} = "{coordinate.text(key)}"'
        for key, patterns in _DECLARATIONS.items()
        for axis, pattern in patterns.items()
        if re.fullmatch(pattern, coordinate.text(key).lower())
    }
    name = coordinate.name.lower()
    # A single letter yields to the attributes: surveyors call the northing x.
    if name in _NAMES and (len(name) > 1 or not claims):
        claims.setdefault(_NAMES[name], "its name")
    if len(claims) > 1:
        reasons = ", but ".join(f"{axis} by {reason}" for axis, reason in claims.items())
        raise DataError(f'its coordinate "{coordinate.name}" contradicts itself: it is {reasons}')
    return next(iter(claims), None)


def _best(name: str, size: int, own: Stored | None, auxiliary: Sequence[Stored]) -> Dimension:
    """A dimension's own coordinate places it. An auxiliary one stands in if that is absent or says too little."""
    plain = described_by(own, size) if own else Dimension(name, size, _NAMES.get(name.lower()))
    horizontal = [one for one in auxiliary if _axis(one) in ("x", "y")]
    if own and plain.coordinates is not None and not _only_counts(own, plain.coordinates):
        lines = [one for one in horizontal if len(one.shape) == 1]
        if len(lines) != 1 or _axis(lines[0]) == plain.axis:
            return plain
        if plain.axis:
            raise DataError(f'"{name}" runs along {plain.axis}, but "{lines[0].name}" says along {_axis(lines[0])}')
        horizontal = lines
    if not horizontal:
        others = [one for one in auxiliary if len(one.shape) == 1 and _axis(one) and plain.axis in (None, _axis(one))]
        return described_by(others[0], size) if others else plain

    # Projected coordinates may come with longitudes and latitudes that curve.
    found = [line for one in horizontal if (line := _line(one, name)) is not None]
    names = " and ".join(f'"{one.name}"' for one in horizontal)
    if not found:
        raise DataError(f'it is curvilinear: no line of {names} places "{name}"; regrid it to a rectangular grid')
    if len({(one.axis, np.asarray(one.coordinates).tobytes()) for one in found}) > 1:
        raise DataError(f'{names} each place its dimension "{name}"; a map needs a rectangular grid with one of each')
    return found[0]


def _only_counts(own: Stored, values: np.ndarray) -> bool:
    is_named = len(own.name) > 1 and own.name.lower() in _NAMES
    has_meaning = is_named or own.text("standard_name") or own.text("units") not in ("", "1")
    return not has_meaning and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _line(coordinate: Stored, name: str) -> Dimension | None:
    """What a coordinate says of a dimension, if it varies along that one and no other."""
    along = coordinate.dimensions.index(name)
    size = coordinate.shape[along]

    def index(fraction: float) -> Index:
        return tuple(slice(None) if n == along else round(fraction * (m - 1)) for n, m in enumerate(coordinate.shape))

    first = described_by(coordinate, size, index(0))
    assert first.coordinates is not None
    if len(coordinate.shape) == 1:
        return first
    # Some lines across the whole map stand for the rest: every rank must decide alike, and none can read it all.
    strays = [abs(coordinate.as_coordinates(index(part)) - first.coordinates).max() for part in np.linspace(0, 1, 9)]
    return first if np.max(strays) < _STRAIGHT * abs(np.diff(first.coordinates)).min() else None
