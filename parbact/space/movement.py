"""A species' movement on a block, whichever operator gives it."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from ..formulas.nodes import Nodes
from ..jit.program import Call
from ..model.case import Species
from ..model.expressions.tree import ONE, Expression
from ..parallel.grid import along
from .matrices import Assembler, CompactAssembler
from .operators import LineOperators


class Movement(Protocol):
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
        """What brings it to the time that `t` holds, and to formulas for the species, which may be only a trial's."""

    def fault(self) -> tuple[float, str] | None:
        """When and how a coefficient first turned negative on this rank. Collective."""

    def assembler(self) -> Assembler: ...

    def cautions(self) -> list[str]:
        """Collective."""


def off_value_walls(nodes: Nodes, species: Species) -> Expression:
    """`free`, where there is no shore."""
    grid, free = nodes.problem.grid, ONE
    for axis, dimension, walls in zip(grid.axes, grid.dimensions, species.walls, strict=True):
        if held := [side * axis.cells for side, wall in enumerate(walls or ()) if wall.kind == "value"]:
            free *= nodes.table(along(dimension, ~np.isin(grid.spans[dimension].indices, held)))
    return free


class CompactMovement:
    """Its lists are filled in again when the parameters change."""

    varies, reads, has_mass = False, frozenset[str](), True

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
