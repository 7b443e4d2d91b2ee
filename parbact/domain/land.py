"""The cells of a rank's block. Every node owns the rectangle around it, clipped to the grid's walls."""

import copy
import functools
import math
from typing import NamedTuple, Self

import numpy as np

from ..case.case import Case
from ..case.grid import Axis
from ..parallel.grid import FAST, MIDDLE, SLOW, Grid, along
from ..parallel.reductions import quadrature


class Shore(NamedTuple):
    """The domain's edge has an entry in these arrays for each cell that it passes through."""

    nodes: tuple[np.ndarray, ...]
    length: np.ndarray
    normal: np.ndarray  # [x or y, cell]: the outward normal, summed along the length
    squares: np.ndarray  # the same for its components' squares
    middle: np.ndarray


class Land:
    """Every cell is land here. `coast.CutLand` has a sea too.

    Arrays broadcast over the block, ghosts included. Volumes and lengths are areas too, whatever the axes.
    `area` is what a node stands for in a total, and `own_area` what it has of the domain. `openings[dimension]` is the
    open area of the face below each node, and lastly of that above the last.
    """

    mask: np.ndarray | None = None  # which nodes are land, if there is a sea
    shore: Shore | None = None

    def __init__(self, case: Case, grid: Grid) -> None:
        self.grid = grid
        self._is_compact = not case.is_flux_form
        self.edges = {n: cell_edges(span.axis, span.indices) for n, span in enumerate(grid.spans) if span.axis}
        self.widths = {n: along(n, np.diff(edges)) for n, edges in self.edges.items()}
        self.openings = {n: self.whole_faces(n) for n in grid.dimensions}

    def widened(self, grid: Grid) -> Self:
        """Give the same land on a `WideGrid`, for stepping."""
        wide = copy.copy(self)
        turned = {SLOW: SLOW, FAST: MIDDLE}
        wide.grid = grid
        wide.area = grid.widened(self.area)
        wide.widths = {turned[n]: grid.widened(widths) for n, widths in self.widths.items()}
        wide.openings = {turned[n]: faces.swapaxes(MIDDLE, FAST) for n, faces in self.openings.items()}
        return wide

    @property
    def whole_cells(self) -> np.ndarray:
        return math.prod(self.widths.values(), start=np.ones((1, 1, 1)))

    def whole_faces(self, dimension: int) -> np.ndarray:
        """Give the area of each face across a dimension, as if there were no sea."""
        across = math.prod((widths for n, widths in self.widths.items() if n != dimension), start=np.ones((1, 1, 1)))
        return np.broadcast_to(across, [size + (n == dimension) for n, size in enumerate(self.grid.shape)])

    @property
    def own_area(self) -> np.ndarray:
        return self.whole_cells

    @functools.cached_property
    def area(self) -> np.ndarray:
        if self._is_compact:
            return math.prod(along(n, quadrature(span)) for n, span in enumerate(self.grid.spans))  # type: ignore[return-value]
        return self.whole_cells

    def density(self, amounts: np.ndarray) -> np.ndarray:
        """Turn the amounts in the nodes' own areas, ghosts included, into a block with their total. Collective."""
        grid = self.grid
        block = grid.zeros()
        if self._is_compact:
            densities = amounts / self.own_area
            wanted = grid.comm.allreduce(amounts[grid.owned].sum())
            present = grid.comm.allreduce((densities * self.area)[grid.owned].sum())
            block[grid.ghosted] = densities * (wanted / (present or 1))
        else:
            np.divide(amounts, self.area, out=block[grid.ghosted], where=self.area > 0)
            grid.fill_ghosts(block)
        return block


def cell_edges(axis: Axis, nodes: np.ndarray) -> np.ndarray:
    """Give the edges of the cells around a run of nodes, clipped to the grid."""
    halves = axis.low + axis.spacing * (np.append(nodes, nodes[-1] + 1) - 0.5)
    return halves if axis.periodic else halves.clip(axis.low, axis.high)
