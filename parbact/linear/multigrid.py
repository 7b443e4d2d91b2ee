"""Geometric multigrid for a grid of any size. PETSc's own coarsening of a DMDA needs cells that halve evenly.

A coarse grid is a subset of each axis's nodes, and a coarse node belongs to the rank that owns it on the fine grid.
Interpolation is linear along each axis, and the coarse operators are Galerkin products.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..model.case import Species
from ..parallel.grid import Grid, Span
from ..parallel.runtime import PETSc

_COARSEST_UNKNOWNS = 300


@dataclass(frozen=True)
class _Line:
    """One axis on one level. Positions are node numbers of the finest grid."""

    points: np.ndarray  # the cells' edges; round a period the last is the first again
    unknowns: np.ndarray  # those of the points that have a row in the matrix
    bounds: np.ndarray  # where each rank's block starts, and the last one ends
    block: int
    period: int | None
    value_walls: list[int]
    stiffness: float

    @classmethod
    def finest(cls, span: Span, species: Species) -> _Line:
        bounds = np.array([0, *span.comm.allgather(span.stop)])
        if span.axis is None:
            return cls(np.arange(1), np.arange(1), bounds, 0, None, [], 0.0)
        axis, walls = span.axis, species.walls[span.number] or ()
        fixed = [side * axis.cells for side, wall in enumerate(walls) if wall.kind == "value"]
        stiffness = species.constant_diffusion[span.number] / axis.spacing**2
        period = axis.cells if axis.periodic else None
        return cls(np.arange(axis.cells + 1), np.arange(axis.nodes), bounds, span.comm.rank, period, fixed, stiffness)

    def coarser(self) -> _Line:
        """Cells merge in pairs. Of an odd number the widest is left out, which keeps the widths alike."""
        widths, keep = np.diff(self.points), np.arange(len(self.points)) % 2 == 0
        if len(widths) % 2:
            single = 2 * int(np.argmax(widths[::2]))
            keep[single + 1 :] ^= True
        return replace(self, points=self.points[keep], stiffness=self.stiffness / 4).without_walls()

    def without_walls(self) -> _Line:
        return replace(self, unknowns=np.setdiff1d(self.points, [*self.value_walls, self.period or -1]))

    def weights_from(self, coarse: _Line) -> tuple[np.ndarray, np.ndarray]:
        """For each own unknown, the two coarse unknowns around it (−1 for none) and their weights."""
        first, last = np.searchsorted(self.unknowns, self.bounds[self.block : self.block + 2])
        place = np.interp(self.unknowns[first:last], coarse.points, np.arange(len(coarse.points)))
        below = place.astype(int)
        weights = np.stack([1 - (place - below), place - below], axis=1)
        points = coarse.points.take(below[:, None] + (0, 1), mode="clip")
        points = points % self.period if self.period else points
        exists = np.isin(points, coarse.unknowns) & (weights > 0)
        return np.where(exists, np.searchsorted(coarse.unknowns, points), -1), weights


def interpolations(grid: Grid, species: Species) -> list[PETSc.Mat]:
    """From each level to the next finer one, the finest first."""
    lines = [_Line.finest(span, species) for span in grid.spans]
    matrices: list[PETSc.Mat] = []
    while math.prod(len(line.unknowns) for line in lines) > _COARSEST_UNKNOWNS:
        # Point smoothers only smooth along the strongly coupled axes, so only those are coarsened.
        candidates = [line.stiffness * (len(line.points) > 3) for line in lines]
        if not max(candidates):
            break
        coarse = [
            line.coarser() if 2 * stiffness > max(candidates) else line.without_walls()
            for line, stiffness in zip(lines, candidates, strict=True)
        ]
        matrices.append(grid.keep_petsc(_interpolation(grid, lines, coarse)))
        lines = coarse
    return matrices


def _interpolation(grid: Grid, fine: Sequence[_Line], coarse: Sequence[_Line]) -> PETSc.Mat:
    starts = [np.searchsorted(line.unknowns, line.bounds) for line in coarse]
    counts = [np.diff(start) for start in starts]
    sizes = np.einsum("k,j,i->kji", *counts).ravel()

    # PETSc numbers the ranks' blocks one after another, and within a block x runs fastest.
    weights, exists, rank, within = np.array(1.0), np.array(True), np.array(0), np.array(0)
    for dimension in range(3):
        others = [other for other in range(6) if other % 3 != dimension]
        index, weight = (np.expand_dims(table, others) for table in fine[dimension].weights_from(coarse[dimension]))
        block = np.searchsorted(starts[dimension], np.maximum(index, 0), side="right") - 1
        weights, exists = weights * weight, exists & (index >= 0)
        rank = rank * len(counts[dimension]) + block
        within = within * counts[dimension][block] + index - starts[dimension][block]
    columns = ((np.cumsum(sizes) - sizes)[rank] + within)[exists].astype(PETSc.IntType)
    row_starts = np.r_[0, np.cumsum(exists.sum(axis=(3, 4, 5)))].astype(PETSc.IntType)
    shape = (len(row_starts) - 1, None), (sizes[grid.comm.rank], None)

    matrix = PETSc.Mat().createAIJ(shape, nnz=(2 ** len(grid.axes),) * 2, comm=grid.comm)
    matrix.setValuesCSR(row_starts, columns, weights[exists])
    matrix.assemble()
    return matrix
