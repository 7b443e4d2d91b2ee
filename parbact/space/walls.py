"""The data on a species' walls, and what they add to the right side of a stage.

Wall data are expressions, so they are known on ghost nodes without an exchange. A scheme samples them at a few times,
and then asks for weighted sums of the samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..kernels.nodes import Nodes
from ..model.case import Species, Wall
from ..model.expressions.tree import ONE, ZERO, Expression
from ..parallel.exchange import Box
from ..parallel.grid import Grid, along

Weights = Sequence[float] | np.ndarray | None
Samples = list[np.ndarray]  # for each face, a stack of its values


class Face(NamedTuple):
    wall: Wall
    dimension: int
    side: int
    region: Box


def faces_of(grid: Grid, species: Species) -> list[Face]:
    """Those that this rank's block touches. Later axes come later, and so win at the corners."""
    faces = []
    for dimension, walls in zip(grid.dimensions, species.walls, strict=True):
        span = grid.spans[dimension]
        for side, wall in enumerate(walls or ()):
            if not span.ghosts[side]:
                region = list(grid.ghosted)
                region[dimension] = slice(span.size - 1, span.size) if side else slice(0, 1)
                faces.append(Face(wall, dimension, side, tuple(region)))
    return faces


def impose_walls(problem: Problem, species: Species, block: np.ndarray) -> None:
    """Give the value walls their values at t = 0."""
    for face in faces_of(problem.grid, species):
        values = problem.evaluate(face.wall.data, 0.0, face.region)
        if not np.isfinite(values).all():
            side = problem.grid.axes[problem.grid.spans[face.dimension].number].name + ("min", "max")[face.side]
            raise problem.case.error(f"species.{species.name}.boundary", f"is not a finite number on {side} at t = 0")
        if face.wall.kind == "value":
            block[face.region] = values


def free_nodes(nodes: Nodes, species: Species) -> Expression:
    """A formula that is 0 on a species' value walls, and 1 elsewhere."""
    free, grid = ONE, nodes.problem.grid
    for dimension, axis, walls in zip(grid.dimensions, grid.axes, species.walls, strict=True):
        if fixed := [side * axis.cells for side, wall in enumerate(walls or ()) if wall.kind == "value"]:
            free *= nodes.table(along(dimension, ~np.isin(grid.spans[dimension].indices, fixed)))
    return free


class Walls(ABC):
    def __init__(self, problem: Problem, species: Species) -> None:
        self._problem, self._faces = problem, faces_of(problem.grid, species)
        self.vary = any(problem.varies_in_time(face.wall.data) for face in self._faces)
        self.are_silent = all(face.wall.data is ZERO for face in self._faces)

    def sample(self, *times: float) -> Samples:
        """The data at the first time, and how much more they are at each of the others."""
        samples = self._stack(lambda data: [(data, t) for t in times])
        for stack in samples:
            stack[1:] -= stack[0]
        return samples

    def sample_with_slope(self, t: float) -> Samples:
        return self._stack(lambda data: [(data, t), (self._problem.time_derivative(data), t)])

    def _stack(self, wanted: Callable[[Expression], list[tuple[Expression, float]]]) -> Samples:
        samples = []
        for face in self._faces:
            shape = [cut.stop - cut.start for cut in face.region]
            values = [self._problem.evaluate(*pair, face.region) for pair in wanted(face.wall.data)]
            samples.append(np.array([np.broadcast_to(one, shape) for one in values], dtype=float))
        on_values = [
            (face, stack) for face, stack in zip(self._faces, samples, strict=True) if face.wall.kind == "value"
        ]
        for n, (later, winner) in enumerate(on_values):
            for earlier, stack in on_values[:n]:
                if earlier.dimension != later.dimension:
                    pair = earlier.dimension + 1, later.dimension + 1
                    np.moveaxis(stack, pair, (0, 1))[0, -later.side] = np.moveaxis(winner, pair, (0, 1))[
                        -earlier.side, 0
                    ]
        return samples

    def load(
        self,
        samples: Samples,
        inflow: Weights = None,
        change: Weights = None,
        value: Weights = None,
        less: np.ndarray | None = None,
    ) -> None:
        """Set what the walls give the stage's next solves, from weighted sums of the samples.

        `inflow` gives step × b, and `change` the change of b, which enters as σ × change. `value`, less any block
        `less`, gives D on the value walls.
        """
        if self.are_silent:
            return
        self._clear()
        for face, stack in zip(self._faces, samples, strict=True):
            if face.wall.kind == "value":
                if value is not None:
                    self._add_value(face, _sum(value, stack) - (0 if less is None else less[face.region]))
            elif face.wall.data is not ZERO:
                if inflow is not None:
                    self._add_inflow(face, _sum(inflow, stack))
                if change is not None and self._problem.varies_in_time(face.wall.data):
                    self._add_change(face, _sum(change, stack))

    @abstractmethod
    def _clear(self) -> None: ...

    @abstractmethod
    def _add_inflow(self, face: Face, data: np.ndarray) -> None: ...

    @abstractmethod
    def _add_change(self, face: Face, data: np.ndarray) -> None: ...

    @abstractmethod
    def _add_value(self, face: Face, change: np.ndarray) -> None: ...


def _sum(weights: Any, stack: np.ndarray) -> np.ndarray:
    return np.einsum("n,n...->...", weights, stack)
