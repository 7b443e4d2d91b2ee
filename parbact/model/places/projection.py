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


def equal_area_around(lon: np.ndarray, lat: np.ndarray) -> str:
    """Lambert's azimuthal projection in kilometres, centred on some points, which may lie across the date line."""
    turned = (lon - lon[0] + 180) % 360 - 180 + lon[0]
    middle = ((turned.min() + turned.max()) / 2 + 180) % 360 - 180
    return f"+proj=laea +lat_0={(lat.min() + lat.max()) / 2:.2f} +lon_0={middle:.2f} +datum=WGS84 +units=km +type=crs"


def may_be_degrees(x: Any, y: Any) -> bool:
    return bool(np.min(x) >= -180.001 and np.max(x) <= 360.001 and np.abs(y).max() <= 90.001)
