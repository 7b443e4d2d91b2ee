"""A case's domain as an outline, whether polygons or an expression give it."""

import functools

import numpy as np

from ...model.case import Axis, Case
from ...model.grid import is_inside
from ...model.places import polygons
from ...model.places.libraries import library
from . import cover
from .contour import contour

_PROFILE_POINTS = 512


def edges(axis: Axis, nodes: np.ndarray) -> np.ndarray:
    """Of the cells around a run of nodes, clipped to the grid."""
    halves = axis.low + axis.spacing * (np.append(nodes, nodes[-1] + 1) - 0.5)
    return halves if axis.periodic else halves.clip(axis.low, axis.high)


@functools.lru_cache(2)
def _coast(regions: polygons.Regions) -> np.ndarray:
    return polygons.outline(regions.whole)


def outline(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """It is right within the cells that have these edges. An expression is looked at twice in each."""
    if isinstance(case.domain, str):
        return _coast(polygons.regions_of(case, case.domain))
    lattice = (np.interp(np.arange(2 * len(one) - 1) / 2, np.arange(len(one)), one) for one in (x, y))
    assert case.domain
    constants = {**case.parameters, "h": case.spacing}
    return contour(functools.partial(is_inside, case.domain, constants, case.crs), *lattice)


def contains(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of some points are land."""
    if isinstance(case.domain, str):
        library("shapely").prepare(whole := polygons.regions_of(case, case.domain).whole)
        return library("shapely").intersects_xy(whole, x, y)
    constants = {**case.parameters, "h": case.spacing}
    return np.broadcast_to(True if case.domain is None else is_inside(case.domain, constants, case.crs, x, y), x.shape)


def profiles(case: Case) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Along each axis, roughly: some places, and how much of the domain lies below each."""
    if case.domain is None:
        return None
    x, y = (np.linspace(axis.low, axis.high, min(axis.nodes, _PROFILE_POINTS)) for axis in case.axes)
    area = cover.areas(cover.cut(outline(case, x, y), x, y), x, y)
    # The sea costs a little too.
    area += 0.02 * np.outer(np.diff(y), np.diff(x))
    return [(places, np.r_[0, area.sum(axis=number).cumsum()]) for number, places in enumerate((x, y))]
