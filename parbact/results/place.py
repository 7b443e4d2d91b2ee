"""What a result holds of where it is: each node's area, the projection, and the borders to draw."""

from typing import Any

import numpy as np

from ..case.case import Case
from ..case.places import polygons, projection
from ..case.places.projection import library
from ..case.regions import regions_of
from ..domain.land import outline
from ..parallel.hdf5 import h5py
from .blocks import reserve

_DETAIL = 2000  # borders are kept to the grid's width over this
_MOST_NAMES = 200


def lay_out_place(file: h5py.File, case: Case) -> None:
    area = reserve(file, "area", tuple(axis.nodes for axis in reversed(case.axes)))
    for dimension, axis in enumerate(reversed(case.axes)):
        area.dims[dimension].attach_scale(file[axis.name])
    if case.crs:
        _describe_projection(file, case, case.crs)
    if case.domain is not None:
        x, y = (np.linspace(axis.low, axis.high, min(axis.nodes, _DETAIL // 4)) for axis in case.axes)
        is_named = isinstance(case.domain, str)
        file["borders/shore"] = (
            polygons.outline(_simplified(case, regions_of(case, str(case.domain)).whole))
            if is_named
            else outline.outline(case, x, y)
        )
    if name := case.output_regions or next(iter(case.regions), None):
        _describe_regions(file, case, regions_of(case, name))


def border_bytes(case: Case) -> int:
    """Estimate the bytes of the regions' edges, their names, and a shore that regions make."""
    size = 0
    if name := case.output_regions or next(iter(case.regions), None):
        shapes = regions_of(case, name).shapes
        size += polygons.outline(_simplified(case, shapes)).nbytes + 100 * len(shapes)
    if isinstance(case.domain, str):
        size += polygons.outline(_simplified(case, regions_of(case, case.domain).whole)).nbytes
    return size


def _describe_regions(file: h5py.File, case: Case, regions: polygons.Regions) -> None:
    """Their borders, and where to write the names of the largest: as far from a border as can be."""
    shapely = library("shapely")
    x, y = case.axes
    shapes = _simplified(case, regions.shapes)
    file["borders/regions"] = polygons.outline(shapes)
    seen = shapely.clip_by_rect(shapes, x.low, y.low, x.high, y.high)
    areas = shapely.area(seen)
    largest = np.argsort(-areas, kind="stable")[: min(_MOST_NAMES, np.count_nonzero(areas))]
    circles = shapely.maximum_inscribed_circle(seen[largest], np.sqrt(areas[largest]) / 50)
    file["borders/centres"] = shapely.get_coordinates(shapely.get_point(circles, 0))
    file["borders/names"] = np.array([regions.names.names[region] for region in largest], dtype=h5py.string_dtype())


def _describe_projection(file: h5py.File, case: Case, crs: str) -> None:
    """By the CF conventions."""
    system = projection.system(crs)
    mapping = file.create_dataset("crs", data=0)
    for key, value in system.to_cf().items():
        mapping.attrs[key] = np.bytes_(value.encode()) if isinstance(value, str) else value
    unit = system.axis_info[0]
    for name in "xy":
        file[name].attrs["standard_name"] = np.bytes_(f"projection_{name}_coordinate")
        file[name].attrs["units"] = np.bytes_({1: "m", 1000: "km"}.get(unit.unit_conversion_factor, unit.unit_name))
    for name in (*case.stored_names, "area"):
        file[name].attrs["grid_mapping"] = np.bytes_("crs")
    for name in case.stored_names:
        file[name].attrs["_FillValue"] = [np.nan]  # or GDAL reads the sea as 0


def _simplified(case: Case, shapes: Any) -> Any:
    return library("shapely").simplify(shapes, max(axis.high - axis.low for axis in case.axes) / _DETAIL)
