"""Making a problem's operators, solvers and stages. The flux form and the Krylov solver are imported only if used."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..codegen.kernels.compact import Scratch
from ..codegen.nodes import Nodes
from ..space import Movement
from ..space.compact import CompactMovement
from . import Stage
from .compact import AdiSolver, CompactStage
from .lines import LineSolvers


class _Operator(NamedTuple):
    """The classes of the compact operator, or of the flux form."""

    movement: Callable[..., Movement]
    adi: Callable[..., Any]
    stage: Callable[..., Stage]


def _operator(nodes: Nodes) -> _Operator:
    if nodes.problem.case.is_flux_form:
        from ..space.flux import FluxMovement
        from .flux import FluxAdi, FluxStage

        return _Operator(FluxMovement, FluxAdi, FluxStage)
    scratch = Scratch.for_block(nodes.problem.grid.shape)
    return _Operator(CompactMovement, AdiSolver, partial(CompactStage, scratch=scratch))


class Stages:
    """Makes the stages of one problem. They run one at a time, and so share their scratch."""

    def __init__(self, nodes: Nodes, lines: LineSolvers) -> None:
        self._nodes = nodes
        self._grid = nodes.problem.grid
        self._lines = lines
        self._operator = _operator(nodes)

    def movement(self, number: int) -> Movement:
        return self._operator.movement(self._nodes, number)

    def adi(self, movement: Movement) -> Callable[..., Any]:
        """What makes a movement's ADI factors, from an array that holds m and σ."""
        return partial(self._operator.adi, self._grid, movement, self._lines)

    def implicit(self, movement: Movement, scheme: str, shift: np.ndarray, as_published: bool = False) -> Stage:
        """The stage that solves with m − σA, where `shift` holds m and σ."""
        adi = self.adi(movement)
        if scheme == "cn":
            from .krylov import KrylovSolver

            solver = KrylovSolver(self._grid, movement, shift, adi)
        elif as_published and movement.has_mass:  # the paper has no flux form
            solver = adi(shift, as_published=True)
        else:
            solver = adi(shift)
        return self._operator.stage(self._nodes, movement, solver)

    def explicit(self, movement: Movement) -> Stage:
        """The stage with m = 1 and σ = 0. It must be factorised once."""
        if movement.has_mass:
            return self.implicit(movement, "adi", np.array([1.0, 0.0]))
        return self._operator.stage(self._nodes, movement, None)
