"""A raster's coordinate system and units: where its pixels lie, and what area a density is per."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from xarray import DataArray

from ...case.case import Case
from ...case.sources import MapFile
from ...errors import DataError
from ...geo import polygons, projection
from ...geo.projection import library
from .raster import Window, read_window, with_values

# Metres in each unit, by the pattern of its name.
_LENGTHS = {
    r"km|kilomet(er|re)": 1000.0,
    r"m|met(er|re)": 1.0,
    r"cm|centimet(er|re)": 0.01,
    r"mm|millimet(er|re)": 0.001,
    r"us (survey )?f(oo|ee)?t|survey f(oo|ee)t|ftus|foot us": 1200 / 3937,
    r"f(oo|ee)?t": 0.3048,
    r"yd|yard": 0.9144,
    r"nmi|nautical mile": 1852.0,
    r"mi|mile": 1609.344,
}
_LENGTH = r"k?m|(?:kilo)?met(?:er|re)s?|mi(?:les?)?|ft|f(?:oo|ee)t"
_PER = r"(?:/|\bper\b) ?(?P<number>\d+)? ?"
_PER_AREA = (
    rf"{_PER}sq(?:uare)?\.? ?(?P<length>{_LENGTH})\b",
    rf"{_PER}(?P<length>{_LENGTH}) ?(?:\^|\*\*)?[2²]",
    rf"(?P<number>)\b(?P<length>{_LENGTH}) ?(?:\^|\*\*)?(?:-2|⁻²)",
    rf"{_PER}(?P<length>ha|hectares?)\b",
    r"(?P<number>)\b(?P<length>ha) ?(?:\^|\*\*)?-1",
)
_HECTARE = 1e4  # square metres


def located(raster: DataArray, source: MapFile, case: Case) -> DataArray:
    """Give a raster its `crs` as text and its coordinates in that one's unit. None stands for the grid's own."""
    if source.crs and not case.crs:
        raise DataError("it is given a crs, but the grid has none to bring it to; give grid.crs")
    if not case.crs or source.crs is False:
        return raster.assign_attrs(crs=None, x_is_longitude=raster.attrs["x_is_longitude"] and not case.crs)
    if any(dim not in raster.coords for dim in raster.dims):
        if source.crs:
            raise DataError("it is given a crs, but has no coordinates")
        return raster.assign_attrs(crs=None)
    units = _units(raster)
    lengths = [metres_in(unit) for unit in units]
    metres = next(filter(None, reversed(lengths)), None)
    crs = source.crs or raster.attrs["crs"]
    if isinstance(crs, Mapping):
        crs = _from_cf(crs, metres)
    if raster.attrs["x_is_longitude"] and not source.crs and not (crs and projection.system(crs).is_geographic):
        crs = projection.DEGREES
    if crs is None:
        _refuse_bare_degrees(raster, case)
        _refuse_replaced_coordinates(case)
    system = projection.system(crs or case.crs)
    unit = system.axis_info[0]
    for name, length in zip(units, lengths, strict=True):
        if system.is_projected and not (length or source.crs or name.lower() in ("", "1", "-", "none", "unknown")):
            raise DataError(
                f'its coordinates are in "{name}", which is no length that is known here. If they are in the unit of a'
                ' projection, name it, as in crs = "EPSG:32618", or say crs = false for the grid\'s'
            )
    if metres and system.is_projected:
        for dim, length in zip(raster.dims, lengths, strict=True):
            scale = (length or metres) / unit.unit_conversion_factor
            raster = raster.assign_coords({dim: raster[dim].values * scale})
    is_the_grids = system == projection.system(case.crs)
    return raster.assign_attrs(
        crs=None if is_the_grids else crs, x_is_longitude=unit.unit_name.lower().startswith("degree")
    )


def _units(raster: DataArray) -> list[str]:
    return [raster[dim].attrs.get("units", "") for dim in raster.dims]


def metres_in(unit: str) -> float | None:
    """Give the metres in a unit of length, which may be as "100 km" or "metres east"."""
    for pattern, metres in _LENGTHS.items():
        if match := re.fullmatch(
            rf"(\d[\d.e+-]*)? *(?:international )?(?:{pattern})s?( (east|north)\w*)?",
            re.sub(r"_|(?<=[a-z])-(?=[a-z])", " ", unit.lower()),
        ):
            return metres * float(match[1] or 1)
    return None


def _from_cf(mapping: Mapping[str, Any], metres: float | None) -> str:
    pyproj = library("pyproj")
    plain = {key: np.asarray(value).squeeze().tolist() for key, value in mapping.items()}
    plain = {key: value.decode() if isinstance(value, bytes) else value for key, value in plain.items()}
    # CF gives these in the coordinates' unit, and PROJ takes metres.
    plain |= {key: plain[key] * (metres or 1) for key in ("false_easting", "false_northing") if key in plain}
    try:
        return pyproj.CRS.from_cf(plain).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        raise DataError('its grid_mapping cannot be read; give its projection, as in crs = "EPSG:32618"') from None


def _refuse_replaced_coordinates(case: Case) -> None:
    """A map that names no system may be in that of the regions' file, which the grid has not kept."""
    if case.gives("grid.crs"):
        return
    source = case.regions[case.placing_regions]
    if polygons.distortion(source):
        original = projection.system(str(polygons.read(source).crs))
        raise DataError(
            f"it names no coordinate system, and the grid has replaced that of {source.path.name}, {original.name}."
            f" If the map is in that one, give crs = '{original.to_string()}'"
        )


def _refuse_bare_degrees(raster: DataArray, case: Case) -> None:
    """Coordinates that hold the grid's degrees are taken for degrees, unless they fit the grid itself well."""
    assert case.crs
    box = np.array([(np.nanmin(raster[dim]), np.nanmax(raster[dim])) for dim in reversed(raster.dims)])
    if not projection.may_be_degrees(*box):
        return
    walls = case.extents
    lon, lat = projection.transform(
        case.crs, projection.DEGREES, *np.meshgrid(*(np.linspace(low, high, 65) for low, high in walls))
    )
    width, height = np.ptp(box, axis=1)
    holds_degrees = (((lon - box[0, 0]) % 360 <= width) & (box[1, 0] <= lat) & (lat <= box[1, 1])).any()
    shared = (np.minimum(box, walls)[:, 1] - np.maximum(box, walls)[:, 0]).clip(0).prod()
    fits_grid = shared > 0.5 * max(width * height, np.ptp(walls, axis=1).prod())
    if holds_degrees and (not fits_grid or 355 <= width <= 360):
        unit = projection.system(case.crs).axis_info[0].unit_name
        raise DataError(
            f"it names no coordinate system, and seems to be in degrees, which would be taken for {unit}s;"
            ' give crs = "EPSG:4326" if it is, or crs = false if it is in the grid\'s units'
        )


def as_amounts(raster: DataArray, source: MapFile, case: Case) -> DataArray:
    """Multiply a density by its pixels' areas. Any other raster is given back as it is."""
    unit = raster.attrs["units"] if source.units is None else source.units or ""
    if not source.counts or not (unit_area := _square_metres(unit)):
        return raster
    placed = located(raster, source, case)
    crs = placed.attrs["crs"]
    unit_square = _unit_square(placed, case)
    is_placed = raster.ndim == 2 and min(raster.shape) > 1 and all(dim in placed.coords for dim in placed.dims)
    if not (is_placed and (crs or unit_square)):
        raise DataError(
            f'its unit, "{unit}", is a density\'s, and the area of its pixels is not known. Leave out counts = true if'
            " that is the grid's unit of area, or say units = false if each pixel does hold an amount"
        )
    y, x = (np.array(placed[dim], float) for dim in placed.dims)
    heights = abs(np.gradient(y))
    widths = abs(np.gradient(np.unwrap(x, period=360) if placed.attrs["x_is_longitude"] else x))

    def read(window: Window) -> np.ndarray:
        rows, columns = window
        if crs:
            areas = projection.areas_on_earth(crs, x[columns], y[rows, None], widths[columns], heights[rows, None])
        else:
            areas = np.outer(heights[rows], widths[columns]) * unit_square
        return read_window(raster, window) * areas / unit_area

    return with_values(raster, read)


def _square_metres(unit: str) -> float | None:
    """Give the area that a unit such as "persons km-2" is per."""
    for pattern in _PER_AREA:
        if match := re.search(pattern, unit.lower().replace("_", " ")):
            metres = metres_in(match["length"])
            return float(match["number"] or 1) * (metres**2 if metres else _HECTARE)
    return None


def _unit_square(placed: DataArray, case: Case) -> float:
    """Give the square metres in a unit square of the grid's coordinates, or 0 if nothing says."""
    if case.crs:
        return projection.system(case.crs).axis_info[0].unit_conversion_factor ** 2
    return float(np.prod([metres_in(unit) or 0 for unit in _units(placed)]))
