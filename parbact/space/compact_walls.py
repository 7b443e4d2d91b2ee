"""What the walls add to the compact operator's right side.

A derivative or Robin wall adds 2 d b / h, under the other axes' H. The right side is zero on a value wall, and gets
the wall's own increment, under whatever the solver applies along that wall.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..domain.problem import Problem
from ..model.case import Species
from .operators import Factoring, LineOperators
from .walls import Face, Walls, wall_faces


class CompactWalls(Walls):
    def __init__(
        self, problem: Problem, species: Species, operators: Sequence[LineOperators], factoring: Callable[[], Factoring]
    ) -> None:
        super().__init__(problem, wall_faces(problem.grid, species))
        self._operators, self._factoring, grid = operators, factoring, problem.grid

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
