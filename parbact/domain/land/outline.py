"""A case's domain as an outline, whether polygons or an expression give it."""

import functools
from collections.abc import Callable

import numpy as np

from ...case.case import Axis, Case
from ...case.grid import is_inside
from ...case.places import polygons
from ...case.places.projection import library
from ...case.regions import regions_of
from . import cover

_HALVINGS = 50
_PROFILE_POINTS = 512

Inside = Callable[[np.ndarray, np.ndarray], np.ndarray]


def contour(is_inside: Inside, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The outline of where a test holds, by marching squares on a lattice. The test need not be smooth.

    The edges have the inside on their left, and close along the lattice's own border.
    """
    inside = np.pad(np.broadcast_to(is_inside(x, y[:, None]), (len(y), len(x))), 1)
    x, y = np.pad(x, 1, "edge"), np.pad(y, 1, "edge")
    # The corners of each square that the outline crosses, anticlockwise.
    up, right = np.array([0, 0, 1, 1]), np.array([0, 1, 1, 0])
    count = inside[:-1, :-1].astype(np.int8) + inside[:-1, 1:] + inside[1:, :-1] + inside[1:, 1:]
    rows, columns = (index[:, None] for index in np.nonzero(count % 4))
    is_in = inside[rows + up, columns + right]
    corners = np.stack([x[columns + right], y[rows + up]], axis=-1)

    next_is_in, next_corners = np.roll(is_in, -1, 1), np.roll(corners, -1, 1)
    leaves, enters = is_in & ~next_is_in, ~is_in & next_is_in
    crossings = np.zeros(corners.shape)
    crossings[leaves] = _bisect(is_inside, corners[leaves], next_corners[leaves])
    crossings[enters] = _bisect(is_inside, next_corners[enters], corners[enters])
    # From where the square's border leaves the inside to where it next enters.
    square, side = np.nonzero(leaves)
    later = (side[:, None] + (1, 2, 3)) % 4
    entry = (side + 1 + enters[square[:, None], later].argmax(axis=1)) % 4
    return np.stack([crossings[square, side], crossings[square, entry]], axis=1)


def _bisect(is_inside: Inside, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_in = np.broadcast_to(is_inside(*middle.T), len(middle))[:, None]
        inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
    return inner


def edges(axis: Axis, nodes: np.ndarray) -> np.ndarray:
    """The edges of the cells around a run of nodes, clipped to the grid."""
    halves = axis.low + axis.spacing * (np.append(nodes, nodes[-1] + 1) - 0.5)
    return halves if axis.periodic else halves.clip(axis.low, axis.high)


@functools.lru_cache(2)
def _coast(regions: polygons.Regions) -> np.ndarray:
    return polygons.outline(regions.whole)


def outline(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The domain's outline, valid within the cells that have these edges. An expression is sampled twice in each."""
    if isinstance(case.domain, str):
        return _coast(regions_of(case, case.domain))
    lattice = (np.interp(np.arange(2 * len(places) - 1) / 2, np.arange(len(places)), places) for places in (x, y))
    assert case.domain
    constants = {**case.parameters, "h": case.spacing}
    return contour(functools.partial(is_inside, case.domain, constants, case.crs), *lattice)


def contains(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of some points are land."""
    if isinstance(case.domain, str):
        library("shapely").prepare(whole := regions_of(case, case.domain).whole)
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
