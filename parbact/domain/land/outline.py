"""A case's domain as an outline, whether polygons or an expression give it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...case.case import Axis, Case
from ...case.grid import is_inside
from ...case.regions import regions_of
from ...geo import polygons
from ...geo.projection import library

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
    area = areas(cut(outline(case, x, y), x, y), x, y)
    # The sea costs a little too.
    area += 0.02 * np.outer(np.diff(y), np.diff(x))
    return [(places, np.r_[0, area.sum(axis=number).cumsum()]) for number, places in enumerate((x, y))]


# MERGED: How much of each cell, and of each cell's faces, an outline encloses. It is exact, by Green's theorem.

_ROUNDING = 1e-9  # of a cell


class Pieces(NamedTuple):
    """An outline cut at the cells' edges. A cell's numbers count from 1: 0 and the last lie beyond the edges."""

    column: np.ndarray
    row: np.ndarray
    middle: np.ndarray  # [piece, x or y]
    run: np.ndarray  # from its start to its end


def cut(outline: np.ndarray, x: np.ndarray, y: np.ndarray) -> Pieces:
    """Cut an outline at the cells' edges, which are `x` and `y`.

    The outline is [edge, start or end, x or y], with the inside on its left.
    """
    low, high = outline.min(axis=1), outline.max(axis=1)
    matters = (low <= (x[-1], y[-1])).all(axis=1) & (high >= (x[0], y[0])).any(axis=1)
    start, end = _split(_split(outline[matters], x, 0), y, 1).swapaxes(0, 1)
    middle, run = (start + end) / 2, end - start

    def cells(edges: np.ndarray, places: np.ndarray, inward: np.ndarray) -> np.ndarray:
        """A piece along a face belongs to the side that it encloses. One along the outer edge is no part of a cell."""
        nudge = _ROUNDING / 10 * np.diff(edges).max() * np.sign(inward)
        is_outer = np.where(inward > 0, places < edges[0] + nudge, places > edges[-1] + nudge)
        return edges.searchsorted(np.where(is_outer, places - 2 * nudge, places + nudge), "right")

    return Pieces(cells(x, middle[:, 0], -run[:, 1]), cells(y, middle[:, 1], run[:, 0]), middle, run)


def _split(outline: np.ndarray, edges: np.ndarray, axis: int) -> np.ndarray:
    a, b = outline[:, 0, axis], outline[:, 1, axis]
    first, last = edges.searchsorted(np.minimum(a, b), "right"), edges.searchsorted(np.maximum(a, b), "left")
    counts = np.maximum(last - first, 0) + 1
    edge = np.repeat(np.arange(len(outline)), counts)
    nth = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    pieces, is_cut = outline[edge], nth > 0
    edge, nth = edge[is_cut], nth[is_cut]
    at = edges[np.where((a < b)[edge], first[edge] + nth - 1, last[edge] - nth)]
    start, end = outline[edge].swapaxes(0, 1)
    points = start + ((at - a[edge]) / (b - a)[edge])[:, None] * (end - start)
    points[:, axis] = at
    pieces[is_cut, 0] = pieces[np.flatnonzero(is_cut) - 1, 1] = points
    return pieces


def summed(pieces: Pieces, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The sum of the pieces' values in each cell, and in the ring of cells beyond the edges."""
    shape = len(y) + 1, len(x) + 1
    return np.bincount(pieces.row * shape[1] + pieces.column, values, shape[0] * shape[1]).reshape(shape).astype(float)


def openings(pieces: Pieces, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The enclosed length of each face across x, [row, edge], and of each across y, [edge, column]."""
    across_x = summed(pieces, -pieces.run[:, 1], x, y)[1:-1, :-1].cumsum(axis=1)
    across_y = summed(pieces, pieces.run[:, 0], x, y)[:-1, 1:-1].cumsum(axis=0)
    return _snapped(across_x, np.diff(y)[:, None]), _snapped(across_y, np.diff(x))


def areas(pieces: Pieces, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The enclosed area of each cell, [row, column]."""
    to_right_face = x[np.minimum(pieces.column, len(x) - 1)] - pieces.middle[:, 0]
    within = summed(pieces, -pieces.run[:, 1] * to_right_face, x, y)[1:-1, 1:-1]
    left_faces = summed(pieces, -pieces.run[:, 1], x, y)[1:-1, :-2].cumsum(axis=1)
    return _snapped(left_faces * np.diff(x) + within, np.outer(np.diff(y), np.diff(x)))


def _snapped(values: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.where(values < _ROUNDING * whole, 0.0, np.where(values > (1 - _ROUNDING) * whole, whole, values))
