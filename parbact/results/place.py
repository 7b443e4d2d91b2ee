"""What a result holds of where it is: each node's area, the projection, and the borders to draw."""

import numpy as np

from ..inputs.land import domain
from ..model.case import Case
from ..model.places import polygons, projection
from ..model.places.libraries import library
from ..parallel.hdf5 import h5py
from .blocks import reserve

_DETAIL = 2000  # borders are kept to the grid's width over this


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
            _simplified(case, domain.regions_of(case, str(case.domain)).whole)
            if is_named
            else _without_frame(domain.outline(case, x, y), x, y)
        )
    if name := case.output_regions or next(iter(case.regions), None):
        file["borders/regions"] = _simplified(case, domain.regions_of(case, name).shapes)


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


def _simplified(case: Case, shapes: object) -> np.ndarray:
    """As [edge, start or end, x or y]."""
    return polygons.outline(
        library("shapely").simplify(shapes, max(axis.high - axis.low for axis in case.axes) / _DETAIL)
    )


def _without_frame(outline: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    on_wall = np.isin(outline[..., 0], x[[0, -1]]).all(axis=1) | np.isin(outline[..., 1], y[[0, -1]]).all(axis=1)
    return outline[~on_wall]
