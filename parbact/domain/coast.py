"""The cut cells of a case with a `grid.domain`, whether polygons or an expression give it.

An outline is an array of straight edges, [edge, start or end, x or y], each with the inside on its left.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from ..case.case import Case, regions_of
from ..case.grid import is_inside
from ..geo import polygons
from ..geo.projection import library
from ..parallel.grid import FAST, SLOW, Grid
from .land import Land, Shore, cell_edges

_MARGIN = 3  # nodes around a block: lending reaches two, and is needed on the ghosts too
_HALVINGS = 50
_PROFILE_POINTS = 512
_ROUNDING = 1e-9  # of a cell

Inside = Callable[[np.ndarray, np.ndarray], np.ndarray]


class CutOutline:
    """An outline is cut into pieces at the cells' edges, `x` and `y`. Green's theorem gives what it encloses, exactly.

    Each piece has a `middle` and a `run` from its start to its end, both as [piece, x or y].
    """

    def __init__(self, outline: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        self._x = x
        self._y = y
        is_before_end = (outline.min(axis=1) <= (x[-1], y[-1])).all(axis=1)
        is_past_start = (outline.max(axis=1) >= (x[0], y[0])).any(axis=1)
        pieces = _split(outline[is_before_end & is_past_start], x, 0)
        start, end = _split(pieces, y, 1).swapaxes(0, 1)
        self.middle = (start + end) / 2
        self.run = end - start
        self._column = _cell_numbers(x, self.middle[:, 0], -self.run[:, 1])
        self._row = _cell_numbers(y, self.middle[:, 1], self.run[:, 0])

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Sum the pieces' values in each cell, and in the ring of cells beyond the edges."""
        shape = len(self._y) + 1, len(self._x) + 1
        return np.bincount(self._row * shape[1] + self._column, values, math.prod(shape)).reshape(shape).astype(float)

    def openings(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the enclosed length of each face across x, [row, edge], and of each across y, [edge, column]."""
        # ℓ = −∫ dy over the pieces to the face's left, or ∫ dx over those below it.
        across_x = self.summed(-self.run[:, 1])[1:-1, :-1].cumsum(axis=1)
        across_y = self.summed(self.run[:, 0])[:-1, 1:-1].cumsum(axis=0)
        return _snapped(across_x, np.diff(self._y)[:, None]), _snapped(across_y, np.diff(self._x))

    def areas(self) -> np.ndarray:
        """Give the enclosed area of each cell, [row, column]."""
        # A = ℓ_left Δx − ∫ (x_right − x) dy, over the pieces in the cell.
        x = self._x
        to_right_face = x[np.minimum(self._column, len(x) - 1)] - self.middle[:, 0]
        within = self.summed(-self.run[:, 1] * to_right_face)[1:-1, 1:-1]
        left_faces = self.summed(-self.run[:, 1])[1:-1, :-2].cumsum(axis=1)
        return _snapped(left_faces * np.diff(x) + within, np.outer(np.diff(self._y), np.diff(x)))


def _split(outline: np.ndarray, lines: np.ndarray, axis: int) -> np.ndarray:
    """Split an outline's edges wherever their coordinate along `axis` passes one of `lines`."""
    a, b = outline[:, :, axis].T
    first = lines.searchsorted(np.minimum(a, b), "right")
    last = lines.searchsorted(np.maximum(a, b), "left")
    counts = np.maximum(last - first, 0) + 1
    edge = np.repeat(np.arange(len(outline)), counts)
    nth = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    pieces = outline[edge]

    # Each piece but its edge's first starts on a line, where the piece before it ends.
    cut = np.flatnonzero(nth)
    edge = edge[cut]
    at = lines[np.where((a < b)[edge], first[edge] + nth[cut] - 1, last[edge] - nth[cut])]
    start, end = outline[edge].swapaxes(0, 1)
    points = start + ((at - a[edge]) / (b - a)[edge])[:, None] * (end - start)
    points[:, axis] = at
    pieces[cut, 0] = pieces[cut - 1, 1] = points
    return pieces


def _cell_numbers(edges: np.ndarray, places: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """Find each piece's cell along an axis, counting from 1: 0 and the last lie beyond the edges.

    A piece along a face belongs to the side that it encloses. One along the outer edge is no part of a cell.
    """
    offset = _ROUNDING / 10 * np.diff(edges).max() * np.sign(inward)
    is_outer = np.where(inward > 0, places < edges[0] + offset, places > edges[-1] + offset)
    return edges.searchsorted(np.where(is_outer, places - 2 * offset, places + offset), "right")


def _snapped(values: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.where(values < _ROUNDING * whole, 0.0, np.where(values > (1 - _ROUNDING) * whole, whole, values))


class CutLand(Land):
    """The domain's edge cuts the cells, and slivers borrow area from their neighbours."""

    def __init__(self, case: Case, grid: Grid) -> None:
        super().__init__(case, grid)
        x, y = (
            cell_edges(axis, np.arange(max(span.start - _MARGIN, 0), min(span.stop + _MARGIN, axis.nodes)))
            for span, axis in zip((grid.spans[FAST], grid.spans[SLOW]), grid.axes, strict=True)
        )
        cut = CutOutline(outline(case, x, y), x, y)
        own_area = cut.areas()
        is_land = np.pad(own_area > 0, 1, "edge")
        across_x, across_y = cut.openings()
        across_x *= is_land[1:-1, :-1] & is_land[1:-1, 1:]
        across_y *= is_land[:-1, 1:-1] & is_land[1:, 1:-1]
        lent_x, lent_y = _lend(own_area, [across_x, across_y], [axis.spacing for axis in grid.axes])

        self._own_area = self._on_block(own_area)
        self.mask = self._own_area > 0
        self.area = self._on_block(own_area - np.diff(lent_x, axis=1) - np.diff(lent_y, axis=0))
        self.openings = {FAST: self._on_block(across_x, FAST), SLOW: self._on_block(across_y, SLOW)}
        self._lent = {FAST: self._on_block(lent_x, FAST), SLOW: self._on_block(lent_y, SLOW)}
        self.shore = self._measure_shore(cut, 1e-9 * case.spacing)

    def _on_block(self, values: np.ndarray, across: int | None = None) -> np.ndarray:
        """Cut the margin off an array of cells, or of the faces `across` a dimension."""
        window = {}
        for dimension in (SLOW, FAST):
            span = self.grid.spans[dimension]
            first = min(span.start, _MARGIN) - span.ghosts[0]
            window[dimension] = slice(first, first + span.size + (dimension == across))
        return values[window[SLOW], None, window[FAST]].copy()

    def _measure_shore(self, cut: CutOutline, shortest: float) -> Shore:
        def summed(values: np.ndarray) -> np.ndarray:
            return self._on_block(cut.summed(values)[1:-1, 1:-1])

        lengths = np.hypot(*cut.run.T)
        outward = np.array([cut.run[:, 1], -cut.run[:, 0]])
        nodes = np.nonzero((self._own_area > 0) & (summed(lengths) > shortest))
        length = summed(lengths)[nodes]
        normal, squares, moment = (
            np.array([summed(component)[nodes] for component in vector])
            for vector in (outward, outward**2 / np.maximum(lengths, 1e-300), cut.middle.T * lengths)
        )
        return Shore(nodes, length, normal, squares, moment / length)

    @property
    def own_area(self) -> np.ndarray:
        return self._own_area

    def widened(self, grid: Grid) -> Self:
        assert self.shore
        wide = super().widened(grid)
        wide.mask = grid.widened(self._own_area > 0)
        wide._own_area = grid.widened(self._own_area)  # noqa: SLF001
        (rows, _, columns), *measures = (np.repeat(array, grid.width, axis=-1) for array in self.shore)
        wide.shore = Shore((rows, columns, np.arange(len(rows)) % grid.width), *measures)
        return wide

    def density(self, amounts: np.ndarray) -> np.ndarray:
        """Area that is lent takes its amounts with it."""
        densities = np.divide(amounts, self._own_area, out=np.zeros(self.grid.shape), where=self._own_area > 0)
        amounts = amounts.copy()
        for dimension, lent in self._lent.items():
            by_line = np.moveaxis(densities, dimension, 0)
            inner = np.moveaxis(lent, dimension, 0)[1:-1]
            flow = inner * np.where(inner > 0, by_line[:-1], by_line[1:])
            np.moveaxis(amounts, dimension, 0)[:-1] -= flow
            np.moveaxis(amounts, dimension, 0)[1:] += flow
        return super().density(amounts)


def _lend(area: np.ndarray, faces: Sequence[np.ndarray], spacings: Sequence[float]) -> list[np.ndarray]:
    """Give the area that passes up through each face across x and across y, so that no sliver is stiffer than a cell.

    A sliver would break the factored step. It is topped up to Σ hℓ/4 over its faces, by its neighbours in proportion to
    ℓ times their area. None of them gives more than half of its own.
    """
    across_x, across_y = (lengths.copy() for lengths in faces)
    across_x[:, [0, -1]] = 0
    across_y[[0, -1]] = 0
    # To the west, east, south and north: the open lengths, and where the neighbours are in a padded array.
    sides = [across_x[:, :-1], across_x[:, 1:], across_y[:-1], across_y[1:]]
    neighbours = [np.s_[1:-1, :-2], np.s_[1:-1, 2:], np.s_[:-2, 1:-1], np.s_[2:, 1:-1]]
    padded = np.pad(area, 1)

    wanted = sum(spacings[n // 2] * lengths for n, lengths in enumerate(sides)) / 4 - area
    wanted = np.where(wanted > 1e-9 * math.prod(spacings), wanted, 0)
    offers = [lengths * padded[place] for lengths, place in zip(sides, neighbours, strict=True)]
    requests = [wanted * offer / np.maximum(sum(offers), 1e-300) for offer in offers]
    asked = np.zeros(padded.shape)
    for request, place in zip(requests, neighbours, strict=True):
        asked[place] += request
    granted = np.minimum(padded / 2, asked) / np.maximum(asked, 1e-300)
    west, east, south, north = (request * granted[place] for request, place in zip(requests, neighbours, strict=True))
    return [
        np.pad(west, ((0, 0), (0, 1))) - np.pad(east, ((0, 0), (1, 0))),
        np.pad(south, ((0, 1), (0, 0))) - np.pad(north, ((1, 0), (0, 0))),
    ]


def outline(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give the domain's outline within the cells that have these edges. An expression is sampled twice in each."""
    if isinstance(case.domain, str):
        return _outline_of(regions_of(case, case.domain))
    lattice = (np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges) for edges in (x, y))
    return _contour(functools.partial(contains, case), *lattice)


@functools.lru_cache(2)
def _outline_of(regions: polygons.Regions) -> np.ndarray:
    return polygons.outline(regions.whole)


def contains(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Tell which of some points are land."""
    if isinstance(case.domain, str):
        whole = regions_of(case, case.domain).whole
        library("shapely").prepare(whole)
        return library("shapely").intersects_xy(whole, x, y)
    is_land = True if case.domain is None else is_inside(case.domain, case.constants, case.crs, x, y)
    return np.broadcast_to(is_land, np.broadcast_shapes(x.shape, y.shape))


def _contour(is_land: Inside, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Outline where a test holds, by marching squares. It need not be smooth, and closes along the lattice's border."""
    inside = np.pad(is_land(x, y[:, None]), 1)
    count = inside[:-1, :-1].astype(np.int8) + inside[:-1, 1:] + inside[1:, :-1] + inside[1:, 1:]
    # The corners of each square that the outline crosses, anticlockwise.
    bottom, left = np.nonzero(count % 4)
    rows = bottom[:, None] + (0, 0, 1, 1)
    columns = left[:, None] + (0, 1, 1, 0)
    is_in = inside[rows, columns]
    corners = np.stack([np.pad(x, 1, "edge")[columns], np.pad(y, 1, "edge")[rows]], axis=-1)

    next_corners = np.roll(corners, -1, 1)
    leaves = is_in & ~np.roll(is_in, -1, 1)
    enters = ~is_in & np.roll(is_in, -1, 1)
    crossings = np.zeros(corners.shape)
    crossings[leaves] = _bisect(is_land, corners[leaves], next_corners[leaves])
    crossings[enters] = _bisect(is_land, next_corners[enters], corners[enters])
    # An edge runs from where the square's border leaves the inside to where it next enters.
    square, side = np.nonzero(leaves)
    later = (side[:, None] + (1, 2, 3)) % 4
    entry = (side + 1 + enters[square[:, None], later].argmax(axis=1)) % 4
    return np.stack([crossings[square, side], crossings[square, entry]], axis=1)


def _bisect(is_land: Inside, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_in = is_land(*middle.T)[:, None]
        inner = np.where(is_in, middle, inner)
        outer = np.where(is_in, outer, middle)
    return inner


def profiles(case: Case) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give some places along each axis, and roughly how much of the domain lies below each."""
    x, y = (np.linspace(axis.low, axis.high, min(axis.nodes, _PROFILE_POINTS)) for axis in case.axes)
    area = CutOutline(outline(case, x, y), x, y).areas()
    area += 0.02 * np.outer(np.diff(y), np.diff(x))  # the sea costs a little too
    return [(places, np.r_[0, area.sum(axis=number).cumsum()]) for number, places in enumerate((x, y))]
