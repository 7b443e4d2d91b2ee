"""The linear solve that every scheme is made of. For one species, with A w + b its movement and q a forcing:

    (m − σ A) D = q + step × (A w + b),        out = keep × w + D.

With m = 1 and σ = 0 that gives the rate of change. Its right side is zero at a steady state, so that stays at rest
whatever stands in for the operator on the left.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..codegen.compiler import Call
from ..expressions import Expression
from ..parallel.grid import Grid
from ..parallel.runtime import EXCHANGE, logged
from ..space import Walls


class Solve(NamedTuple):
    """One use of a stage."""

    out: np.ndarray
    w: np.ndarray
    forcing: Expression  # a formula, which may read `out`
    step: np.ndarray | None  # holds one number. None leaves the movement out
    keep: float = 0.0
    fault: np.ndarray | None = None  # gets the first node at which the forcing is not finite


class Stage(Protocol):
    """A stage plans this module's solve for one species, with one operator and one solver."""

    @property
    def walls(self) -> Walls: ...

    @property
    def iterations(self) -> int:
        """The most that a Krylov solve has taken."""

    def factorise(self) -> list[Call]:
        """The calls to make when m or σ has changed."""

    def calls(self, solve: Solve) -> list[Call]:
        """The calls of one solve. They leave the ghosts of `out` right too."""


def exchange(grid: Grid, block: np.ndarray) -> list[Call]:
    """The calls that fill a block's ghosts."""
    return [logged(EXCHANGE, grid.halo(block).update)] if grid.has_ghosts else []
