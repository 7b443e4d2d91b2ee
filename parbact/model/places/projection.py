"""Projections. A coordinate system is held as text that PROJ reads."""

import functools
from typing import Any

import numpy as np

from .libraries import PlaceError, library

DEGREES = "OGC:CRS84"


@functools.cache
def system(text: str) -> Any:
    pyproj = library("pyproj")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise PlaceError(f'"{text[:80]}" is no projection; give one such as "EPSG:32618", or false') from None


def on_earth(text: str | None) -> str | None:
    """None for the stand-ins that GeoPackages and drawing programs store when they know no projection."""
    if not text or "undefined" in system(text).name.lower():
        return None
    return text if system(text).is_projected or system(text).is_geographic else None


@functools.cache
def _transformer(source: str, target: str) -> Any:
    pyproj = library("pyproj")
    try:
        return pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise PlaceError(f"there is no way from {system(source).name} to {system(target).name}") from None


def transform(source: str, target: str, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Points that the target cannot show become infinite."""
    x, y = (np.array(values, dtype=float) for values in np.broadcast_arrays(x, y))
    return (x, y) if source == target else _transformer(source, target).transform(x, y)


def equal_area_around(lon: float, lat: float) -> str:
    """Lambert's azimuthal projection, in kilometres."""
    return f"+proj=laea +lat_0={lat:.2f} +lon_0={(lon + 180) % 360 - 180:.2f} +datum=WGS84 +units=km +type=crs"


def may_be_degrees(x: Any, y: Any) -> bool:
    return bool(np.min(x) >= -180.001 and np.max(x) <= 360.001 and np.abs(y).max() <= 90.001)
