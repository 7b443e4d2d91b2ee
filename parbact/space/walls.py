"""What the data on a species' walls add to the right side.

A derivative or Robin wall adds 2 d b / h, under the other axes' H. The right side is zero on a value wall, and
gets the wall's own increment, under whatever the solver applies along that wall. Wall data are expressions, so
they are known on ghost nodes without an exchange.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..model.case import Species, Wall
from ..model.expressions.tree import ZERO, Expression
from ..parallel.exchange import Box
from ..parallel.grid import FAST, Grid, padded
from .operators import Factoring, LineOperators
from .stage import Stage


class _Face(NamedTuple):
    wall: Wall
    dimension: int
    side: int
    region: Box


def _faces(grid: Grid, species: Species) -> list[_Face]:
    faces = []
    for dimension, walls in zip(grid.dimensions, species.walls, strict=True):
        span = grid.spans[dimension]
        for side, wall in enumerate(walls or ()):
            if not span.ghosts[side]:
                region = list(grid.ghosted)
                region[dimension] = slice(span.size - 1, span.size) if side else slice(0, 1)
                faces.append(_Face(wall, dimension, side, tuple(region)))
    return faces


def impose_walls(problem: Problem, species: Species, block: np.ndarray) -> None:
    """Give the value walls their values at t = 0. Later axes come later, and so win at the corners."""
    for face in _faces(problem.grid, species):
        values = problem.evaluate(face.wall.data, 0.0, face.region)
        if not np.isfinite(values).all():
            side = problem.grid.axes[problem.grid.spans[face.dimension].number].name + ("min", "max")[face.side]
            raise problem.case.error(f"species.{species.name}.boundary", f"is not a finite number on {side} at t = 0")
        if face.wall.kind == "value":
            block[face.region] = values


class Walls:
    """The walls that this rank's block touches."""

    def __init__(self, problem: Problem, species: Species, operators: Sequence[LineOperators]) -> None:
        self._problem, self._operators = problem, operators
        grid = problem.grid
        faces = _faces(grid, species)
        self._values = [face for face in faces if face.wall.kind == "value"]
        self._fluxes = [face for face in faces if face.wall.kind != "value" and face.wall.data is not ZERO]
        self._varies = any(problem.varies_in_time(face.wall.data) for face in faces)
        self.is_silent = all(face.wall.data is ZERO for face in faces)
        self._stage: Stage | None = None

        def pair_of_faces(dimension: int) -> np.ndarray:
            shape = [
                size for other, size in enumerate((*grid.shape[:FAST], padded(grid.shape[FAST]))) if other != dimension
            ]
            return np.zeros((0 if self.is_silent or dimension not in grid.dimensions else 2, *shape))

        self.terms = tuple(map(pair_of_faces, range(3)))

    def update(self, stage: Stage, start: float, end: float, w: np.ndarray, factors: Factoring | None) -> None:
        """Work out `terms` for a stage that starts from w. `factors` are ADI's, if it is the solver."""
        if self.is_silent or (stage == self._stage and not self._varies):
            return
        self._stage = stage
        for terms in self.terms:
            terms.fill(0)
        for face in self._fluxes:
            before, after = (self._inflow(face, t) for t in (start, end))
            self._add(face, stage.explicit * (before + after) / 2, [line.compact for line in self._operators])
            if factors and factors.weight and self._problem.varies_in_time(face.wall.data):
                self._add_splitting(face, after - before, factors)
        for face, target in zip(self._values, self._targets(stage, end), strict=True):
            if self._varies:
                self._add_value(face, target - stage.keep * w[face.region], factors)

    def _on(self, face: _Face, expression: Expression, t: float) -> np.ndarray:
        values = np.empty([cut.stop - cut.start for cut in face.region])
        values[...] = self._problem.evaluate(expression, t, face.region)
        return values

    def _targets(self, stage: Stage, t: float) -> list[np.ndarray]:
        data = [face.wall.data for face in self._values]
        if stage.is_rate:
            data = [self._problem.time_derivative(expression) for expression in data]
        targets = [self._on(face, expression, t) for face, expression in zip(self._values, data, strict=True)]
        for n, later in enumerate(self._values):
            for earlier, target in zip(self._values[:n], targets, strict=False):
                if earlier.dimension != later.dimension:
                    edge = np.moveaxis(targets[n], (earlier.dimension, later.dimension), (0, 1))[-earlier.side, 0]
                    np.moveaxis(target, (earlier.dimension, later.dimension), (0, 1))[0, -later.side] = edge
        return targets

    def _inflow(self, face: _Face, t: float) -> np.ndarray:
        axis = self._problem.grid.spans[face.dimension].axis
        assert axis
        return 2 * axis.spacing * self._operators[face.dimension].stiffness * self._on(face, face.wall.data, t)

    def _add_splitting(self, face: _Face, change: np.ndarray, factors: Factoring) -> None:
        """The change of a flux belongs to its axis's factor, and so passes through those of the earlier axes.

        Left out, it is a source of the size τ² at each corner, whose effect grows as log h.
        """
        if face.dimension != FAST:
            masses = [factors.mass * line.compact for line in self._operators]
            earlier = [line.implicit(*factors) * ~line.fixed[:, None] for line in self._operators[face.dimension + 1 :]]
            self._add(face, factors.weight * change, [*masses[: face.dimension + 1], *earlier])
            self._add(face, -factors.weight * change, masses)

    def _add_value(self, face: _Face, change: np.ndarray, factors: Factoring | None) -> None:
        rows = [
            line.implicit(*factors) if factors else np.tile((0.0, 1.0, 0.0), (len(line.fixed), 1))
            for line in self._operators
        ]
        # An edge between two value walls is counted once, by the later axis, which is the slower dimension.
        for dimension in range(face.dimension):
            rows[dimension][self._operators[dimension].fixed] = 0
        self._add(face, change, rows)

    def _add(self, face: _Face, values: np.ndarray, rows: Sequence[np.ndarray]) -> None:
        """Add values under an operator along each of the other dimensions."""
        grid = self._problem.grid
        for dimension in grid.dimensions:
            if dimension != face.dimension:
                values = self._operators[dimension].apply(rows[dimension], values, dimension)
        owned = tuple(cut for dimension, cut in enumerate(grid.owned) if dimension != face.dimension)
        self.terms[face.dimension][face.side][owned] += values.squeeze(face.dimension)[owned]
