"""The linear solve that every scheme is made of. For one species, with A w + b its movement and q a forcing:

    (m − σ A) D = q + step × (A w + b),        out = keep × w + D.

With m = 1 and σ = 0 that gives the rate of change. Its right side is zero at a steady state, so that stays at rest
whatever stands in for the operator on the left.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..kernels import compact
from ..kernels.nodes import Nodes
from ..kernels.program import Call
from ..model.case import Species
from ..model.expressions.tree import Expression
from ..parallel.events import EXCHANGE, LINES, STENCIL, logged
from ..parallel.grid import FAST, Grid
from ..space.compact_walls import CompactWalls
from ..space.operators import LineOperators
from ..space.walls import Walls
from .adi import AdiSolver
from .krylov import KrylovSolver
from .lines import LineSolvers


class Solve(NamedTuple):
    """One use of a stage."""

    out: np.ndarray
    w: np.ndarray
    forcing: Expression  # a formula, which may read `out`
    step: np.ndarray | None  # holds one number. None leaves the movement out
    keep: float = 0.0
    fault: np.ndarray | None = None  # gets the first node at which the forcing is not finite


class Stage(Protocol):
    @property
    def walls(self) -> Walls: ...

    @property
    def iterations(self) -> int:
        """The most that a Krylov solve has taken."""

    def factorise(self) -> list[Call]:
        """To be called when m or σ has changed."""

    def calls(self, solve: Solve) -> list[Call]:
        """They leave the ghosts of `out` right too."""


class CompactStage:
    """Both schemes share the right side, H q + step × (dΛ w + b), and differ only in the solver."""

    def __init__(
        self, nodes: Nodes, species: Species, solver: AdiSolver | KrylovSolver, scratch: compact.Scratch
    ) -> None:
        self._nodes, self._grid, self._solver, self._scratch = nodes, nodes.problem.grid, solver, scratch
        operators = [LineOperators.on(span, species) for span in self._grid.spans]
        self.walls = CompactWalls(nodes.problem, species, operators, lambda: solver.factoring)
        self._stencils = tuple(line.stencil(cut) for line, cut in zip(operators, self._grid.owned, strict=True))
        self._stiffness = np.array([line.stiffness for line in operators])

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def factorise(self) -> list[Call]:
        return self._solver.factorise()

    def calls(self, solve: Solve) -> list[Call]:
        out, w, forcing, step, keep, fault = solve
        solver, row = self._solver, self._nodes.row_function(forcing)
        streams = dict.fromkeys(block.ctypes.data for block in (w, out, *row.reads) if block.shape == w.shape)
        sweep = compact.sweep.bind(
            *(out, w, row.address, row.words, self._grid.shape[FAST], np.resize(list(streams), 4)),
            *(self._stencils, self._stiffness, np.zeros(1) if step is None else step, self.walls.terms),
            *(solver.fast, solver.slow, self._scratch, np.zeros(1, np.intp) if fault is None else fault),
        )
        update = compact.update.bind(out, w, keep, solver.slow, self._scratch.tile)
        return [
            *row.before,
            logged(STENCIL, sweep),
            *solver.between_passes(out, w),
            logged(LINES, update),
            *exchange(self._grid, out),
        ]


def exchange(grid: Grid, block: np.ndarray) -> list[Call]:
    """What fills a block's ghosts."""
    return [logged(EXCHANGE, grid.halo(block).update)] if any(any(span.ghosts) for span in grid.spans) else []


class Stages:
    """Makes a problem's stages."""

    def __init__(self, nodes: Nodes, lines: LineSolvers) -> None:
        self._nodes, self._grid, self._lines = nodes, nodes.problem.grid, lines
        self._scratch = compact.Scratch.for_block(self._grid.shape)

    def implicit(self, species: Species, scheme: str, shift: np.ndarray, as_published: bool = False) -> Stage:
        """`shift` holds m and σ."""
        solver = (
            AdiSolver(self._grid, species, self._lines, shift, as_published)
            if scheme == "adi"
            else KrylovSolver(self._grid, species, self._lines, shift)
        )
        return CompactStage(self._nodes, species, solver, self._scratch)

    def explicit(self, species: Species) -> Stage:
        """With m = 1 and σ = 0. It must be factorised once."""
        return self.implicit(species, "adi", np.array([1.0, 0.0]))
