"""The cells of a block. Every node owns the rectangle around it, clipped to the grid and to the domain."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...case.case import Case
from ...parallel.grid import FAST, MIDDLE, SLOW, Grid, along
from ...parallel.reductions import quadrature
from . import outline

# Lending reaches two nodes, and is needed on the ghosts too.
_MARGIN = 3


class Shore(NamedTuple):
    """The domain's edge, with an entry for each cell that it passes through."""

    nodes: tuple[np.ndarray, ...]
    length: np.ndarray
    normal: np.ndarray  # [x or y, cell]: the outward normal, summed along the length
    squares: np.ndarray  # the same for its components' squares
    middle: np.ndarray


class Land:
    """Arrays broadcast over the block, ghosts included. Volumes and lengths are areas too, whatever the axes.

    `area` is what a node stands for in a total, and `own_area` what it has of the domain. `openings[dimension]` is the
    open area of the face below each node, and lastly of that above the last. `mask` is None if there is no sea.
    """

    def __init__(self, case: Case, grid: Grid) -> None:
        self.grid = grid
        self._is_compact = not case.is_flux_form
        self.mask: np.ndarray | None = None
        self.shore: Shore | None = None
        self.edges = {n: outline.edges(span.axis, span.indices) for n, span in enumerate(grid.spans) if span.axis}
        self.widths = {n: along(n, np.diff(edges)) for n, edges in self.edges.items()}
        self._lent: dict[int, np.ndarray] = {}
        self.cut_areas: tuple[np.ndarray, np.ndarray] | None = None  # `own_area` and `area`, with a domain
        self.openings = {n: self.whole_faces(n) for n in grid.dimensions}
        if case.domain is not None:
            self._clip(case)

    def widened(self, grid: Grid) -> "Land":
        """The same land on a `WideGrid`, for stepping."""
        wide = copy.copy(self)
        turned = {SLOW: SLOW, FAST: MIDDLE}
        wide.grid = grid
        wide.area = grid.widened(self.area)
        wide.widths = {turned[n]: grid.widened(widths) for n, widths in self.widths.items()}
        wide.openings = {turned[n]: faces.swapaxes(MIDDLE, FAST) for n, faces in self.openings.items()}
        if self.cut_areas and self.shore:
            wide.mask = grid.widened(self.cut_areas[0] > 0)
            wide.cut_areas = (grid.widened(self.cut_areas[0]), wide.area)
            (rows, _, columns), *measures = (np.repeat(array, grid.width, axis=-1) for array in self.shore)
            wide.shore = Shore((rows, columns, np.arange(len(rows)) % grid.width), *measures)
        return wide

    @property
    def whole_cells(self) -> np.ndarray:
        return math.prod(self.widths.values(), start=np.ones((1, 1, 1)))

    def whole_faces(self, dimension: int) -> np.ndarray:
        """The area of each face across a dimension, as if there were no sea."""
        across = math.prod((widths for n, widths in self.widths.items() if n != dimension), start=np.ones((1, 1, 1)))
        return np.broadcast_to(across, [size + (n == dimension) for n, size in enumerate(self.grid.shape)])

    @property
    def own_area(self) -> np.ndarray:
        return self.cut_areas[0] if self.cut_areas else self.whole_cells

    @functools.cached_property
    def area(self) -> np.ndarray:
        if self._is_compact:
            return math.prod(along(n, quadrature(span)) for n, span in enumerate(self.grid.spans))  # type: ignore[return-value]
        return self.cut_areas[1] if self.cut_areas else self.whole_cells

    def density(self, amounts: np.ndarray) -> np.ndarray:
        """From the amounts in each node's own area, ghosts included, to a block that has their total. Collective."""
        grid = self.grid
        block = grid.zeros()
        densities = np.divide(amounts, self.own_area, out=np.zeros(grid.shape), where=self.own_area > 0)
        if self._is_compact:
            wanted = grid.comm.allreduce(amounts[grid.owned].sum())
            present = grid.comm.allreduce((densities * self.area)[grid.owned].sum())
            block[grid.ghosted] = densities * (wanted / (present or 1))
            return block
        amounts = amounts.copy()
        for dimension, lent in self._lent.items():
            below, above = (np.moveaxis(densities, dimension, 0)[cut] for cut in (slice(-1), slice(1, None)))
            flow = np.moveaxis(lent, dimension, 0)[1:-1]
            flow = flow * np.where(flow > 0, below, above)
            np.moveaxis(amounts, dimension, 0)[:-1] -= flow
            np.moveaxis(amounts, dimension, 0)[1:] += flow
        np.divide(amounts, self.area, out=block[grid.ghosted], where=self.area > 0)
        grid.fill_ghosts(block)
        return block

    def _clip(self, case: Case) -> None:
        grid = self.grid
        spans = [grid.spans[FAST], grid.spans[SLOW]]
        nodes = [
            np.arange(max(span.start - _MARGIN, 0), min(span.stop + _MARGIN, axis.nodes))
            for span, axis in zip(spans, grid.axes, strict=True)
        ]
        x, y = (outline.edges(axis, indices) for axis, indices in zip(grid.axes, nodes, strict=True))
        pieces = outline.cut(outline.outline(case, x, y), x, y)
        own_area = outline.areas(pieces, x, y)
        faces = outline.openings(pieces, x, y)
        is_land = np.pad(own_area > 0, 1, "edge")
        faces = faces[0] * (is_land[1:-1, :-1] & is_land[1:-1, 1:]), faces[1] * (is_land[:-1, 1:-1] & is_land[1:, 1:-1])
        lent = _lend(own_area, faces, [axis.spacing for axis in grid.axes])
        area = own_area - np.diff(lent[0], axis=1) - np.diff(lent[1], axis=0)

        def on_block(values: np.ndarray) -> np.ndarray:
            """The block's part of an array of cells or of faces."""
            left, low = (span.indices[0] - indices[0] for span, indices in zip(spans, nodes, strict=True))
            rows, columns = np.add(grid.shape[::2], values.shape) - own_area.shape
            return values[low : low + rows, None, left : left + columns].copy()

        self.cut_areas = (on_block(own_area), on_block(area))
        self.mask = on_block(own_area > 0)
        self.openings = {FAST: on_block(faces[0]), SLOW: on_block(faces[1])}
        self._lent = {FAST: on_block(lent[0]), SLOW: on_block(lent[1])}

        def summed(values: np.ndarray) -> np.ndarray:
            return on_block(outline.summed(pieces, values, x, y)[1:-1, 1:-1])

        lengths = np.hypot(*pieces.run.T)
        outward = np.array([pieces.run[:, 1], -pieces.run[:, 0]])
        at = np.nonzero(self.mask & (summed(lengths) > 1e-9 * case.spacing))
        normal, squares, middle = (
            np.array([summed(component)[at] for component in pair])
            for pair in (outward, outward**2 / np.maximum(lengths, 1e-300), pieces.middle.T * lengths)
        )
        length = summed(lengths)[at]
        self.shore = Shore(at, length, normal, squares, middle / length)


def _lend(area: np.ndarray, faces: Sequence[np.ndarray], spacings: Sequence[float]) -> list[np.ndarray]:
    """The area that passes up through each face across x and across y, so that no sliver is stiffer than a cell.

    A sliver would break the factored step. It is topped up to Σ hℓ/4 over its faces, by its neighbours in proportion to
    ℓ times their area. None of them gives more than half of its own.
    """
    sides = []  # for each: the open lengths, and where the neighbours are in a padded array
    for axis, lengths in enumerate(faces):
        inner = lengths.copy()
        np.moveaxis(inner, 1 - axis, 0)[[0, -1]] = 0
        for step in (-1, 1):
            shifted = slice(None, -2) if step < 0 else slice(2, None)
            place = (shifted, slice(1, -1)) if axis else (slice(1, -1), shifted)
            sides.append((np.delete(inner, -1 if step < 0 else 0, 1 - axis), place))
    padded = np.pad(area, 1)
    wanted = sum(spacings[n // 2] * lengths for n, (lengths, _) in enumerate(sides)) / 4 - area
    wanted = np.where(wanted > 1e-9 * math.prod(spacings), wanted, 0)
    offers = [lengths * padded[place] for lengths, place in sides]
    requests = [wanted * offer / np.maximum(sum(offers), 1e-300) for offer in offers]
    asked = np.zeros(padded.shape)
    for request, (_, place) in zip(requests, sides, strict=True):
        asked[place] += request
    granted = np.minimum(padded / 2, asked) / np.maximum(asked, 1e-300)
    west, east, south, north = (request * granted[place] for request, (_, place) in zip(requests, sides, strict=True))
    return [
        np.pad(west, ((0, 0), (0, 1))) - np.pad(east, ((0, 0), (1, 0))),
        np.pad(south, ((0, 1), (0, 0))) - np.pad(north, ((1, 0), (0, 0))),
    ]
