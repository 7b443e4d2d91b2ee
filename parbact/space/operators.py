"""The one-dimensional operators from which every matrix, factor and wall term is built."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..case.species import Species
from ..parallel.grid import Span, along


class Factoring(NamedTuple):
    """ADI's factor along each axis: mass × H − weight × d δ²."""

    mass: float
    weight: float
    is_factored: bool = True  # if not, the solver has only the weight in common with ADI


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

        h, walls = span.axis.spacing, species.walls[span.number]
        for side, (end, inward) in enumerate(((0, 1), (count - 1, -1))):
            if span.axis.periodic or indices[end] != side * span.axis.cells:
                continue
            neighbours[end, 1 - inward] = end + 2 * inward
            if walls and walls[side].kind == "value":
                compact[end], difference[end], fixed[end] = 0, 0, True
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
