"""Projections. A coordinate system is held as text that PROJ reads."""

import functools
import importlib
from typing import Any

import numpy as np

from ..errors import DataError

DEGREES = "OGC:CRS84"


@functools.cache
def system(text: str) -> Any:
    """Give pyproj's coordinate system for a text."""
    pyproj = library("pyproj")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise DataError(f'"{text[:80]}" is no projection; give one such as "EPSG:32618", or false') from None


def on_earth(text: str | None) -> str | None:
    """Give the text, or None for the stand-ins that GeoPackages and drawing programs store for no projection."""
    if not text or "undefined" in system(text).name.lower():
        return None
    return text if system(text).is_projected or system(text).is_geographic else None


@functools.cache
def _transformer(source: str, target: str) -> Any:
    pyproj = library("pyproj")
    try:
        return pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise DataError(f"there is no way from {system(source).name} to {system(target).name}") from None


def transform(source: str, target: str, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Take points from one coordinate system to another. Those that the target cannot show become infinite."""
    x, y = (np.array(values, dtype=float) for values in np.broadcast_arrays(x, y))
    return (x, y) if source == target else _transformer(source, target).transform(x, y)


def equal_area_around(lon: float, lat: float, metres: float = 1000) -> str:
    """Give Lambert's azimuthal projection, in a unit of so many metres."""
    unit = {1000: "units=km", 1: "units=m"}.get(metres, f"to_meter={metres}")  # type: ignore[call-overload]
    return f"+proj=laea +lat_0={lat:.2f} +lon_0={(lon + 180) % 360 - 180:.2f} +datum=WGS84 +{unit} +type=crs"


def may_be_degrees(x: Any, y: Any) -> bool:
    """Tell whether all the coordinates lie within the range of longitudes and latitudes."""
    return bool(np.min(x) >= -180.001 and np.max(x) <= 360.001 and np.abs(y).max() <= 90.001)


@functools.lru_cache(64)
def distortion(crs: str, x: float, y: float) -> str | None:
    """Say how far a projection is from true to scale at a place, or give None if it is near enough."""
    metres = system(crs).axis_info[0].unit_conversion_factor
    lon, lat = transform(crs, DEGREES, x + np.array([0, 100, 0]) / metres, y + np.array([0, 0, 100]) / metres)
    if not np.isfinite([lon, lat]).all():
        return None
    earth = library("pyproj").Geod(ellps="WGS84")
    lengths = np.array(earth.line_lengths(np.roll(lon, 1), np.roll(lat, 1)))
    area = abs(earth.polygon_area_perimeter(lon, lat)[0])
    if abs(area / 5000 - 1) < 0.02 and (abs(lengths / 100 - 1) < 0.05).all():
        return None
    times = 100 / lengths[abs(np.log(lengths / 100)).argmax()]
    return f"{system(crs).name} multiplies lengths here by {times:.3g}, and areas by {5000 / area:.3g}"


def areas_on_earth(crs: str, x: Any, y: Any, widths: Any, heights: Any) -> np.ndarray:
    """Give the square metres of small boxes around some points, by the Jacobian of the way to the ellipsoid."""
    earth = library("pyproj").Geod(ellps="WGS84")
    share = 1e-3  # of a box, for the differences
    lon, lat = transform(crs, DEGREES, x, y)
    sides = []
    with np.errstate(invalid="ignore"):
        for moved in ((x + share * widths, y), (x, y + share * heights)):
            next_lon, next_lat = transform(crs, DEGREES, *moved)
            sides.append(np.radians([(next_lon - lon + 180) % 360 - 180, next_lat - lat]) / share)
        jacobian = abs(sides[0][0] * sides[1][1] - sides[0][1] * sides[1][0])
        # dA = b² cos φ / (1 − e² sin² φ)² dλ dφ
        phi = np.radians(lat)
        return jacobian * earth.b**2 * np.cos(phi) / (1 - earth.es * np.sin(phi) ** 2) ** 2


def degrees_on(crs: str, walls: Any, lon: float, lat: float, margin: float = 0.0) -> bool:
    """Tell whether a longitude and a latitude lie within a grid's walls, or within a margin of so many metres."""
    if not may_be_degrees(lon, lat):
        return False
    place = np.array(transform(DEGREES, crs, lon, lat))
    low, high = np.transpose(walls)
    margin /= system(crs).axis_info[0].unit_conversion_factor
    return bool(((low - margin <= place) & (place <= high + margin)).all())


def library(name: str) -> Any:
    """Import a GIS library, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f"this needs {name}: install parbact with its [gis] extra") from None
