"""A stage of the compact operator, as two passes over memory."""

import numpy as np

from ..formulas.nodes import Nodes
from ..jit.program import Call
from ..kernels import compact
from ..parallel.events import LINES, STENCIL, logged
from ..parallel.grid import FAST, MIDDLE
from ..space.compact_walls import CompactWalls
from ..space.movement import CompactMovement
from .adi import AdiSolver
from .krylov import KrylovSolver
from .solve import Solve, exchange


class CompactStage:
    """Both schemes share the right side, H q + step × (dΛ w + b), and differ only in the solver."""

    def __init__(
        self, nodes: Nodes, movement: CompactMovement, solver: AdiSolver | KrylovSolver, scratch: compact.Scratch
    ) -> None:
        self._nodes, self._grid, self._solver, self._scratch = nodes, nodes.problem.grid, solver, scratch
        operators = movement.operators
        self.walls = CompactWalls(nodes.problem, movement.species, operators, lambda: solver.factoring)
        derived = nodes.problem.derived
        self._stiffness = derived(lambda: np.array([line.stiffness for line in operators]))
        weights = [derived(lambda n=n: operators[n].weights) for n in range(3)]  # type: ignore[misc]
        self._stencils = tuple(
            compact.Stencil(line.neighbours, own, cut.start, cut.stop)
            for line, own, cut in zip(operators, weights, self._grid.owned, strict=True)
        )

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def factorise(self) -> list[Call]:
        return self._solver.factorise()

    def calls(self, solve: Solve) -> list[Call]:
        out, w, forcing, step, keep, fault = solve
        solver, row = self._solver, self._nodes.row_function(forcing)
        streams = dict.fromkeys(block.ctypes.data for block in (w, out, *row.reads) if block.shape == w.shape)
        sweep = (compact.sweep_box if w.shape[MIDDLE] > 1 else compact.sweep_plane).bind(
            *(out, w, row.address, row.words, self._grid.shape[FAST], np.resize(list(streams), 4)),
            *(self._stencils, self._stiffness, np.zeros(1) if step is None else step, self.walls.terms),
            *(solver.fast, solver.slow, self._scratch, np.zeros(1, np.intp) if fault is None else fault),
        )
        update = compact.update.bind(out, w, keep, solver.slow, solver.fast, solver.beside, self._scratch.tile)
        return [
            *row.before,
            logged(STENCIL, sweep),
            *solver.between_passes(out, w),
            logged(LINES, update),
            *exchange(self._grid, out),
        ]
