"""Totals, extremes and the paper's discrete norms of whole fields.

Each function that is given a grid or a communicator is collective, and takes this rank's own nodes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..case.grid import gregory_weights
from .grid import Grid, Span
from .runtime import MPI


class Statistics(NamedTuple):
    """A field's extremes and its integral, over the whole domain."""

    min: float
    max: float
    total: float


class Integrals:
    """Minimum, maximum and integral. The rule is the one that the scheme conserves between no-flux walls."""

    def __init__(self, grid: Grid, area: np.ndarray | None = None) -> None:
        """`area` is each node's on the block. Without it the rule is Gregory's."""
        self._comm = grid.comm
        self._width = grid.width
        self._weights = [quadrature(span)[span.owned] for span in grid.spans]
        self._areas: np.ndarray | None = None
        if area is not None:
            area = np.broadcast_to(area, grid.shape)[grid.owned]
            self._on_land = ... if area.all() else area > 0  # a mask makes a copy of each field
            self._areas = area[self._on_land]

    def __call__(self, fields: Sequence[np.ndarray]) -> list[Statistics]:
        slow, middle, fast = self._weights
        with np.errstate(all="ignore"):
            if self._areas is None:
                totals = np.array([slow @ np.einsum("kji,i->kj", field, fast) @ middle for field in fields])
            else:
                fields = [field[self._on_land] for field in fields]
                totals = np.array([np.einsum("...i,...i", self._areas, field).sum() for field in fields])
        on_rank = [(-field.min(initial=np.inf), field.max(initial=-np.inf)) for field in fields]
        extremes = maximum(self._comm, on_rank).tolist()
        self._comm.Allreduce(MPI.IN_PLACE, totals)
        return [Statistics(0.0 - low, high, float(total)) for (low, high), total in zip(extremes, totals, strict=True)]

    def by_member(self, field: np.ndarray) -> np.ndarray:
        """A field's integral in each member."""
        if self._areas is None and self._width == 1:
            return np.array([self([field])[0].total])
        with np.errstate(all="ignore"):
            if self._areas is None:
                return self._comm.allreduce(np.einsum("k,j,kji->i", *self._weights[:2], field))
            return self._comm.allreduce((self._areas * field[self._on_land]).reshape(-1, self._width).sum(axis=0))


def quadrature(span: Span) -> np.ndarray:
    """Gregory's weights on a span's nodes, ghosts included."""
    weights = gregory_weights(span.size, [bool(span.axis) and not ghosts for ghosts in span.ghosts])
    return weights * span.axis.spacing if span.axis else weights


def maximum(comm: MPI.Comm, values: object) -> np.ndarray:
    """The largest of each value over the ranks. NaN counts as infinite: MPI's maximum of it can differ by rank."""
    largest = np.array(values, dtype=float)
    largest[np.isnan(largest)] = np.inf
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


def magnitude(values: np.ndarray) -> float:
    """The largest absolute value on this rank, with no temporary array."""
    return float(np.maximum(-values.min(), values.max()))


def max_norm(grid: Grid, values: np.ndarray) -> float:
    return abs(float(maximum(grid.comm, [magnitude(values)])[0]))


def norms(grid: Grid, values: np.ndarray, sobolev: bool = False, area: np.ndarray | None = None) -> dict[str, float]:
    """The paper's discrete norms of a field w.

    ‖w‖² = hx hy Σ w² over the nodes that are not on a wall, and the maximum over all nodes.

    On a domain it is Σ area × w².

    With `sobolev` also H1² = ‖w‖² + ‖δx w‖² + ‖δy w‖², and H2² = H1² + ‖δx² w + δy² w‖².
    """
    cell = math.prod(axis.spacing for axis in grid.axes)

    def squared(terms: np.ndarray) -> float:
        return cell * grid.comm.allreduce(float(np.einsum("kji,kji->", terms, terms)))

    block = grid.zeros()
    block[grid.owned] = values
    inside = [slice(1, span.size - 1) if span.axis else slice(0, 1) for span in grid.spans]
    total = squared(block[tuple(inside)] if area is None else values * np.sqrt(area[grid.owned] / cell))
    result = {"l2": math.sqrt(total), "max": max_norm(grid, values)}
    if sobolev:
        grid.fill_ghosts(block)
        laplacian = np.zeros(block[tuple(inside)].shape)
        for axis, dimension in zip(grid.axes, grid.dimensions, strict=True):
            lines = block[(*inside[:dimension], grid.ghosted[dimension], *inside[dimension + 1 :])]
            slopes = np.diff(lines, axis=dimension) / axis.spacing
            # The cell below the first own node belongs to the neighbour.
            total += squared(np.delete(slopes, range(grid.spans[dimension].ghosts[0]), dimension))
            laplacian += np.diff(slopes, axis=dimension) / axis.spacing
        result |= {"h1": math.sqrt(total), "h2": math.sqrt(total + squared(laplacian))}
    return result
