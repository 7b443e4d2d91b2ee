"""Stepping a case from Python, with nothing written."""

import math
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, choices
from ..inputs.tables.by_region import respelt
from ..model.case import Case
from ..notices import warn
from ..parallel.runtime import MPI, PETSc
from ..parallel.together import together
from . import fields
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
        self._integrator = self._solver.integrator  # t and the steps outlast the closing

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

    def set(self, name: str, value: Any) -> None:
        """Change a parameter or a species from now on. Rank 0's value counts.

        A species takes a number, or an array such as `gather` gives. A parameter by region takes a dictionary, which
        may leave out the regions that stay as they are.
        """
        solver, parameters = self._solver, [*self.case.parameters, *self.case.regional_parameters]
        with solver.guard:
            if name in self.case.species_names:
                solver.set_species(name, self._scattered(name, value))
            elif name in parameters:
                solver.set_case(self._with_parameter(name, self.comm.bcast(value)))
            else:
                known = [*parameters, *self.case.species_names]
                raise InputError(f'no parameter or species "{name}" to set; {choices(name, known)}')
        self.case, self._integrator = solver.case, solver.integrator

    def _with_parameter(self, name: str, value: Any) -> Case:
        if isinstance(value, Mapping) and name in self.case.regional_parameters:
            value = respelt(self.case, name, value)
        case = self.case.replace({name: value})
        if case.geometry != self.case.geometry:
            raise InputError(f"{name} shapes the grid or the domain, so another value needs a new Simulation")
        return case

    def _scattered(self, name: str, value: Any) -> np.ndarray | float:
        grid = self._solver.grid
        shape = grid.by_axes(grid.global_shape)
        with together(self.comm):
            try:
                whole = np.ma.filled(np.ma.asarray(value if self.comm.rank == 0 else 0, float), np.nan)
            except (TypeError, ValueError):
                whole = np.empty(0)
            if whole.shape not in ((), shape):
                raise InputError(f"{name} takes a number, or an array of the shape {shape}")
            if whole.shape and self.case.space_order == 6:
                raise InputError(f"{name} takes only a number, since grid.order = 6 needs it on a finer grid too")
        is_array, block = self.comm.bcast(bool(whole.shape)), grid.zeros()
        block[grid.owned] = values = grid.scatter(whole) if is_array else self.comm.bcast(whole.item())
        if not np.isfinite(self._solver.problem.extremes(block)).all():
            raise InputError(f"{name} must be a finite number at every node of the domain")
        return values

    def reset(self) -> None:
        """Go back to t = 0, with the initial values of the parameters as they now are."""
        with self._solver.guard:
            self._solver.reset(self.case)
        self._integrator = self._solver.integrator

    def total(self, name: str, regions: str | None = None) -> Any:
        """The integral of a species or an extra field: over the domain, or as a dictionary over each of `regions`."""
        solver = self._solver
        if regions is not None and regions not in self.case.regions:
            raise InputError(f'there are no regions "{regions}"; {choices(str(regions), self.case.regions)}')
        with solver.guard:
            return solver.total(fields.block(solver, name)) if regions is None else fields.totals(solver, name, regions)

    def gather(self, name: str) -> np.ndarray | None:
        """A whole species or extra field, indexed [y, x] or [z, y, x], on rank 0. None on the other ranks."""
        with self._solver.guard:
            return self._solver.grid.gather(fields.field(self._solver, name))

    def local(self, name: str) -> np.ndarray:
        """A copy of this rank's part of a field: the whole field's `[simulation.block]`."""
        with self._solver.guard:
            return self._solver.grid.squeeze(fields.field(self._solver, name).copy())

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
