"""Stepping a case from Python, with nothing written."""

import math
import traceback
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.case import Case
from ..notices import warn
from ..parallel.runtime import MPI, PETSc
from .solver import LINE_SOLVERS, Solver


class Simulation:
    """A case at t = 0, on the ranks of `comm` (all by default). Every rank must make the same calls.

    Use it in a `with` block, or call `close`, to free its PETSc and MPI objects.
    """

    def __init__(self, case: Case, comm: MPI.Comm | None = None, *, lines: str = LINE_SOLVERS[0]) -> None:
        self.case = case
        self.comm = MPI.COMM_WORLD if comm is None else comm
        for notice in case._notices:
            warn(self.comm, notice)
        self._open: Solver | None = Solver(case, self.comm, lines)
        self._integrator = self._solver.integrator

    @property
    def _solver(self) -> Solver:
        if self._open is None:
            raise InputError("the simulation is closed")
        return self._open

    @property
    def t(self) -> float:
        """The time reached."""
        return self._integrator.t

    @property
    def steps(self) -> int:
        """The steps taken."""
        return self._integrator.steps

    def advance_to(self, t: float) -> None:
        """Take the steps that `run` takes, up to t. If t falls inside a step, that step is taken in two parts."""
        if not (math.isfinite(t) and t >= self.t * (1 - 1e-14)):
            raise InputError(f"cannot advance to t = {t:g} from t = {self.t:g}")
        if t > self.t * (1 + 1e-14):
            with self._solver.guard:
                self._solver.advance_to(float(t))

    def gather(self, name: str) -> np.ndarray | None:
        """A whole species or extra field, indexed [y, x] or [z, y, x], on rank 0. None on the other ranks."""
        with self._solver.guard:
            return self._solver.grid.gather(self._solver.field(name))

    def local(self, name: str) -> np.ndarray:
        """A copy of this rank's part of a field: the whole field's `[simulation.block]`."""
        with self._solver.guard:
            return self._solver.grid.squeeze(self._solver.field(name).copy())

    @property
    def block(self) -> tuple[slice, ...]:
        """Which nodes this rank owns."""
        return self._solver.grid.by_axes(self._solver.grid.box)

    def vec(self, name: str) -> PETSc.Vec:
        """A copy of a field in a new global vector of the grid's DMDA."""
        vector = self._solver.grid.dmda.createGlobalVec()
        vector.array_w[...] = self.local(name).ravel()
        return vector

    def close(self) -> None:
        if self._open:
            self._open.close()
            self._open = None

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        # The caller's own error may be on this rank alone, and closing is collective: it would wait there unseen.
        if self._open and isinstance(error, Exception):
            self._open.guard.await_others("".join(traceback.format_exception(error)))
        self.close()
