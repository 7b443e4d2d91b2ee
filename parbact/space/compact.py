"""The compact operator, which is of fourth order. Along one axis, with δ² w = (w[i−1] − 2 w[i] + w[i+1]) / h²,

    H ∂²w/∂x² = δ² w + O(h⁴),        H = 1 + h² δ²/12.

With several axes, H is the product of theirs, and Λ is the sum of each one's δ² under the others' H. So

    H ∂w/∂t = d Λ w + H q + b,

where q is everything but diffusion, and b is what the walls add.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..case.species import Species
from ..codegen.compiler import Call
from ..codegen.nodes import Nodes
from ..domain.problem import Problem
from ..expressions import Expression
from ..parallel.grid import Span, along
from . import Face, Factoring, Walls, off_value_walls, wall_faces


@dataclass(frozen=True)
class LineOperators:
    """H and h²δ² for one species on some nodes of one axis, as three weights for each node.

    The weights belong to the nodes (i − 1, i, i + 1). A wall's row has no node outside, and that place holds the
    weight of the node two steps inward. On a value wall both rows are zero.
    """

    neighbours: np.ndarray
    compact: np.ndarray
    difference: np.ndarray
    fixed: np.ndarray  # which nodes lie on a value wall
    stiffness: float  # d / h²

    @classmethod
    def on(cls, span: Span, species: Species, indices: np.ndarray | None = None) -> LineOperators:
        """On the given global nodes; by default the block's own and its ghosts."""
        indices = span.indices if indices is None else indices
        count = len(indices)
        neighbours = np.arange(count)[:, None] + (-1, 0, 1)
        diffusion = species.constant_diffusion[span.number] if span.axis else 0.0
        compact = np.tile(np.array([1, 10, 1]) / 12 if diffusion else (0.0, 1.0, 0.0), (count, 1))
        difference = np.tile((1.0, -2.0, 1.0) if diffusion else (0.0, 0.0, 0.0), (count, 1))
        fixed = np.zeros(count, dtype=bool)
        if span.axis is None:
            return cls(np.zeros_like(neighbours), compact, difference, fixed, 0.0)

        h = span.axis.spacing
        walls = species.walls[span.number]
        for side, (end, inward) in enumerate(((0, 1), (count - 1, -1))):
            if span.axis.periodic or indices[end] != side * span.axis.cells:
                continue
            neighbours[end, 1 - inward] = end + 2 * inward
            if walls and walls[side].kind == "value":
                compact[end] = 0
                difference[end] = 0
                fixed[end] = True
            elif walls:
                # Reflection would give (0, 10, 2)/12, which is only second order.
                compact[end, ::inward] = np.array([-1, 7, 6]) / 12
                difference[end, ::inward] = 0, -2 - 2 * h * walls[side].alpha, 2
        return cls(neighbours.clip(0, count - 1), compact, difference, fixed, diffusion / h**2)

    def implicit(self, mass: float, weight: float) -> np.ndarray:
        """mass × H − weight × d δ², with the identity on value walls."""
        rows = mass * self.compact - (weight * self.stiffness) * self.difference
        rows[self.fixed, 1] = 1
        return rows

    def parts(self) -> np.ndarray:
        """The three sets of rows of which `implicit` is a sum."""
        return np.array([np.outer(self.fixed, (0.0, 1.0, 0.0)), self.compact, self.stiffness * self.difference])

    def apply(self, rows: np.ndarray, values: np.ndarray, dimension: int) -> np.ndarray:
        """An operator with these neighbours, applied along a dimension. The result is right on all but ghosts."""
        terms = [along(dimension, rows[:, n]) * values.take(self.neighbours[:, n], dimension) for n in range(3)]
        return terms[0] + terms[1] + terms[2]

    @property
    def weights(self) -> np.ndarray:
        """The rows of H and of h²δ² side by side, as a stencil takes them."""
        return np.hstack([self.compact, self.difference])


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
            line.implicit(mass, weight if is_factored and dimension > face.dimension else 0.0) * ~line.fixed[:, None]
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


class CompactMovement:
    """The `Movement` of the compact operator. Its lists are filled in again when the parameters change."""

    varies = False
    reads = frozenset[str]()
    has_mass = True

    def __init__(self, nodes: Nodes, number: int) -> None:
        self.problem = nodes.problem
        self._number = number
        self._grid = nodes.problem.grid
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

    def cautions(self) -> list[str]:
        return []
