"""What the data on a species' walls add to the right side.

A derivative or Robin wall adds 2 d b / h, under the other axes' H. The right side is zero on a value wall, and
gets the wall's own increment, under whatever the solver applies along that wall. Wall data are expressions, so
they are known on ghost nodes without an exchange.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..model.case import Species, Wall
from ..model.expressions.tree import ZERO, Expression
from ..parallel.exchange import Box
from ..parallel.grid import FAST, Grid, padded
from .operators import LineOperators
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

    def update(
        self, stage: Stage, start: float, end: float, w: np.ndarray, along_wall: Callable[[LineOperators], np.ndarray]
    ) -> None:
        """Work out `terms` for a stage that starts from w."""
        if self.is_silent or (stage == self._stage and not self._varies):
            return
        self._stage = stage
        for terms in self.terms:
            terms.fill(0)
        for face in self._fluxes:
            self._add_flux(face, stage, start, end)
        for face, target in zip(self._values, self._targets(stage, end), strict=True):
            if self._varies or not stage.keep:
                self._add_value(face, target - stage.keep * w[face.region], along_wall)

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

    def _add_flux(self, face: _Face, stage: Stage, start: float, end: float) -> None:
        data = self._on(face, face.wall.data, end)
        if stage.lead is not None:
            data = (data + self._on(face, face.wall.data, start)) / 2
        axis = self._problem.grid.spans[face.dimension].axis
        assert axis
        data *= 2 * axis.spacing * self._operators[face.dimension].stiffness * stage.source
        self._add(face, data, lambda dimension: self._operators[dimension].compact)

    def _add_value(self, face: _Face, change: np.ndarray, along_wall: Callable[[LineOperators], np.ndarray]) -> None:
        def rows(dimension: int) -> np.ndarray:
            line = self._operators[dimension]
            # An edge between two value walls is counted once, by the later axis, which is the slower dimension.
            return along_wall(line) * ~line.fixed[:, None] if dimension < face.dimension else along_wall(line)

        self._add(face, change, rows)

    def _add(self, face: _Face, values: np.ndarray, rows: Callable[[int], np.ndarray]) -> None:
        grid = self._problem.grid
        for dimension in grid.dimensions:
            if dimension != face.dimension:
                values = self._operators[dimension].apply(rows(dimension), values, dimension)
        owned = tuple(cut for dimension, cut in enumerate(grid.owned) if dimension != face.dimension)
        self.terms[face.dimension][face.side][owned] += values.squeeze(face.dimension)[owned]
