"""A species' movement on a block: what either operator provides, and the compact operator's with its walls."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from ..case.species import Species
from ..codegen.compiler import Call
from ..codegen.nodes import Nodes
from ..domain.problem import Problem
from ..expressions.tree import ONE, Expression
from ..parallel.grid import along
from .matrices import Assembler, CompactAssembler
from .operators import Factoring, LineOperators
from .walls import Face, Walls, wall_faces


class CompactWalls(Walls):
    """What the walls add to the compact operator's right side.

    A derivative or Robin wall adds 2 d b / h, under the other axes' H. The right side is zero on a value wall, and gets
    the wall's own increment, under whatever the solver applies along that wall.
    """

    def __init__(
        self, problem: Problem, species: Species, operators: Sequence[LineOperators], factoring: Callable[[], Factoring]
    ) -> None:
        super().__init__(problem, wall_faces(problem.grid, species))
        self._operators = operators
        self._factoring = factoring
        grid = problem.grid

        def pair_of_faces(dimension: int) -> np.ndarray:
            shape = np.delete(grid.padded_shape, dimension)
            return np.zeros((0 if self.are_silent or dimension not in grid.dimensions else 2, *shape))

        self.terms = tuple(map(pair_of_faces, range(3)))

    def _clear(self) -> None:
        for terms in self.terms:
            terms.fill(0)

    def _source(self, face: Face, data: np.ndarray) -> np.ndarray:
        axis = self._problem.grid.spans[face.dimension].axis
        assert axis
        return 2 * axis.spacing * self._operators[face.dimension].stiffness * data

    def _add_inflow(self, face: Face, data: np.ndarray) -> None:
        self._add(face, self._source(face, data), [line.compact for line in self._operators])

    def _add_change(self, face: Face, data: np.ndarray) -> None:
        """The change of a flux belongs to its axis's factor, and so passes through those of the earlier axes.

        Left out, that is a source of the size τ² at each corner, whose effect grows as log h.
        """
        mass, weight, is_factored = self._factoring()
        rows = [
            line.implicit(mass, weight * (is_factored and dimension > face.dimension)) * ~line.fixed[:, None]
            for dimension, line in enumerate(self._operators)
        ]
        self._add(face, weight * self._source(face, data), rows)

    def _add_value(self, face: Face, change: np.ndarray) -> None:
        mass, weight, is_factored = self._factoring()
        rows = [
            line.implicit(mass, weight) if is_factored else np.tile((0.0, 1.0, 0.0), (len(line.fixed), 1))
            for line in self._operators
        ]
        # An edge between two value walls is counted once, by the later axis, which is the slower dimension.
        for dimension in range(face.dimension):
            rows[dimension][self._operators[dimension].fixed] = 0
        self._add(face, change, rows)

    def _add(self, face: Face, values: np.ndarray, rows: Sequence[np.ndarray]) -> None:
        """Add values under an operator along each of the other dimensions."""
        grid = self._problem.grid
        for dimension in grid.dimensions:
            if dimension != face.dimension:
                values = self._operators[dimension].apply(rows[dimension], values, dimension)
        owned = tuple(cut for dimension, cut in enumerate(grid.owned) if dimension != face.dimension)
        self.terms[face.dimension][face.side][owned] += values.squeeze(face.dimension)[owned]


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

    def assembler(self) -> Assembler: ...

    def cautions(self) -> list[str]:
        """The warnings about a grid or a step that is too coarse for it. Collective."""


def off_value_walls(nodes: Nodes, species: Species) -> Expression:
    """A formula that is 0 on the value walls and 1 elsewhere: `Movement.free`, where there is no shore."""
    grid, free = nodes.problem.grid, ONE
    for axis, dimension, walls in zip(grid.axes, grid.dimensions, species.walls, strict=True):
        if held := [side * axis.cells for side, wall in enumerate(walls or ()) if wall.kind == "value"]:
            free *= nodes.table(along(dimension, ~np.isin(grid.spans[dimension].indices, held)))
    return free


class CompactMovement:
    """The `Movement` of the compact operator. Its lists are filled in again when the parameters change."""

    varies = False
    reads = frozenset[str]()
    has_mass = True

    def __init__(self, nodes: Nodes, number: int) -> None:
        self.problem, self._number, self._grid = nodes.problem, number, nodes.problem.grid
        self.operators: list[LineOperators] = []
        self.rates: list[float] = []
        self.problem.follow(self._derive)
        self.free = off_value_walls(nodes, self.species)

    @property
    def species(self) -> Species:
        return self.problem.case.species[self._number]

    def _derive(self) -> None:
        self.operators[:] = [LineOperators.on(span, self.species) for span in self._grid.spans]
        # The eigenvalues of −H⁻¹δ² reach 6/h².
        self.rates[:] = [6 * self.operators[dimension].stiffness for dimension in self._grid.dimensions]
        self.fastest = np.array([sum(self.rates)])

    def begin(self, state: Mapping[str, np.ndarray]) -> None:
        pass

    def refresh(self, t: np.ndarray, species: Mapping[str, Expression], is_trial: bool) -> list[Call]:
        return []

    def fault(self) -> tuple[float, str] | None:
        return None

    def assembler(self) -> Assembler:
        return CompactAssembler(
            self._grid, self.operators, all(wall.kind == "value" for wall in self.species.all_walls)
        )

    def cautions(self) -> list[str]:
        return []
