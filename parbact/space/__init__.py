"""What the compact operator and the flux form each provide: a species' `Movement`, and the `Walls` of its stages.

Wall data are expressions, so they are known on ghost nodes without an exchange. A scheme samples them at a few times,
and then asks for weighted sums of the samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..case.species import Species, Wall
from ..codegen.compiler import Call
from ..codegen.nodes import Nodes
from ..domain.problem import Problem, Region
from ..expressions import ONE, ZERO, Expression
from ..parallel.grid import Grid, along

Weights = Sequence[float] | np.ndarray | None
Samples = list[np.ndarray]  # for each face, a stack of its values


class Movement(Protocol):
    """The transport of one species, by diffusion and flow, as the integrators see it."""

    rates: list[float]  # along each axis, the fastest at which a wave dies anywhere on the grid
    fastest: np.ndarray  # their sum, in each member
    free: Expression  # 1 where the species obeys its equation, and 0 where a wall gives its value
    varies: bool  # in time
    reads: frozenset[str]  # the species and the drifts that it depends on
    has_mass: bool  # whether the equations have H on their left

    @property
    def species(self) -> Species: ...

    def begin(self, state: Mapping[str, np.ndarray]) -> None:
        """Take the species' blocks by which its rates are judged. Collective."""

    def refresh(self, t: np.ndarray, species: Mapping[str, Expression], is_trial: bool) -> list[Call]:
        """The calls that bring it to the time in `t`, and to formulas for the species, which may be a trial's."""

    def fault(self) -> tuple[float, str] | None:
        """When and how a coefficient first turned negative on this rank. Collective."""

    def cautions(self) -> list[str]:
        """The warnings about a grid or a step that is too coarse for it. Collective."""


def off_value_walls(nodes: Nodes, species: Species) -> Expression:
    """A formula that is 0 on the value walls and 1 elsewhere: `Movement.free`, where there is no shore."""
    grid = nodes.problem.grid
    free = ONE
    for axis, dimension, walls in zip(grid.axes, grid.dimensions, species.walls, strict=True):
        if held := [side * axis.cells for side, wall in enumerate(walls or ()) if wall.kind == "value"]:
            free *= nodes.table(along(dimension, ~np.isin(grid.spans[dimension].indices, held)))
    return free


class Factoring(NamedTuple):
    """ADI's factor along each axis: mass × H − weight × d δ²."""

    mass: float
    weight: float
    is_factored: bool = True  # if not, the solver has only the weight in common with ADI


class Face(NamedTuple):
    """Some nodes that meet one wall. A piece of shore has no dimension, and may have its data at other `places`."""

    wall: Wall
    dimension: int
    side: int
    region: Region
    places: Mapping[str, np.ndarray] = {}
    gain: Any = 1.0  # for each node, in the flux form
    along: Sequence[int] = ()  # the dimensions whose factors share its flux

    @property
    def shape(self) -> list[int]:
        first = self.region[0]
        if isinstance(first, np.ndarray):
            return [len(first)]
        return [cut.stop - cut.start for cut in self.region]  # type: ignore[union-attr]


def wall_faces(grid: Grid, species: Species) -> list[Face]:
    """The faces of the walls that this rank's block touches. Later axes come later, and so win at the corners."""
    faces = []
    for dimension, walls in zip(grid.dimensions, species.walls, strict=True):
        span = grid.spans[dimension]
        for side, wall in enumerate(walls or ()):
            if not span.ghosts[side]:
                region = list(grid.ghosted)
                region[dimension] = slice(span.size - 1, span.size) if side else slice(0, 1)
                faces.append(Face(wall, dimension, side, tuple(region), along=[dimension]))
    return faces


class Walls(ABC):
    """The walls of one stage. Each operator says how their data enter its right side."""

    def __init__(self, problem: Problem, faces: list[Face]) -> None:
        self._problem = problem
        self._faces = faces
        self.vary = any(problem.varies_in_time(face.wall.data) for face in self._faces)
        self.are_silent = all(face.wall.data is ZERO for face in self._faces)

    def sample(self, *times: float) -> Samples:
        """The data at the first time, and how much more they are at each of the others."""
        samples = self._stack(lambda data: [(data, t) for t in times])
        for stack in samples:
            stack[1:] -= stack[0]
        return samples

    def sample_with_slope(self, t: float) -> Samples:
        """The data at t, and their derivative in time."""
        return self._stack(lambda data: [(data, t), (self._problem.time_derivative(data), t)])

    def _stack(self, wanted: Callable[[Expression], list[tuple[Expression, float]]]) -> Samples:
        samples = []
        for face in self._faces:
            values = [self._problem.evaluate(*pair, face.region, places=face.places) for pair in wanted(face.wall.data)]
            samples.append(np.array([np.broadcast_to(value, face.shape) for value in values], dtype=float))
        self._agree_on_edges(samples)
        return samples

    def _agree_on_edges(self, samples: Samples) -> None:
        """Where two value walls meet, give the earlier one the later one's data."""
        on_values = [
            (face, stack)
            for face, stack in zip(self._faces, samples, strict=True)
            if face.wall.kind == "value" and face.dimension >= 0
        ]
        for n, (later, winner) in enumerate(on_values):
            for earlier, stack in on_values[:n]:
                if earlier.dimension != later.dimension:
                    pair = earlier.dimension + 1, later.dimension + 1
                    edge = np.moveaxis(winner, pair, (0, 1))[-earlier.side, 0]
                    np.moveaxis(stack, pair, (0, 1))[0, -later.side] = edge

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
