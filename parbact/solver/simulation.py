"""Stepping a case from Python, with nothing written."""

import math
import numbers
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import limits
from ..case.case import Case, regions_of, respelt
from ..diagnostics import Collector, warn
from ..errors import InputError, choices
from ..parallel.runtime import MPI, PETSc
from ..parallel.together import together
from . import fields
from .ensemble import Ensemble, SingleRun
from .solver import LINE_SOLVERS, Solver


class Simulation:
    """A case at t = 0, on the ranks of `comm` (all by default). Every rank must make the same calls.

    With `members` it is so many runs, each with its own parameters and state, and every answer has the member first.
    Use it in a `with` block, or call `close`, to free its PETSc and MPI objects.
    """

    def __init__(
        self, case: Case, comm: MPI.Comm | None = None, *, lines: str = LINE_SOLVERS[0], members: int | None = None
    ) -> None:
        if not (members is None or (isinstance(members, numbers.Integral) and 1 <= members <= limits.MEMBERS)):
            raise InputError(f"the members must be a whole number from 1 to {limits.MEMBERS:,}, not {members!r}")
        case.require_species()
        self.case = case
        self.members = None if members is None else int(members)
        self.comm = MPI.COMM_WORLD if comm is None else comm
        for notice in case.notices:
            warn(self.comm, notice)
        self._all = (
            Ensemble(case, self.comm, self.members, lines) if self.members else SingleRun(case, self.comm, lines)
        )
        self._shape = tuple(axis.nodes for axis in reversed(case.axes))
        self._is_open = True
        self._note_start()

    def _note_start(self) -> None:
        """Remember what gave the state at t = 0, for as long as the events there may have to happen again."""
        self._started_with = self._all.cases
        self._set_at_start: dict[str, np.ndarray] = {}

    @property
    def _runs(self) -> SingleRun | Ensemble:
        if not self._is_open:
            raise InputError("the simulation is closed")
        return self._all

    @property
    def t(self) -> float:
        """The time reached."""
        return self._all.t

    @property
    def steps(self) -> int:
        """The steps taken: with members, the most that any has."""
        return self._all.steps

    @property
    def failures(self) -> dict[int, str]:
        """Why each member that has failed did so."""
        return dict(self._all.failures)

    def advance_to(self, t: Any) -> None:
        """Take the steps that `run` takes, up to a time or a date. A step that it falls in is taken in two parts."""
        t = t if isinstance(t, numbers.Real) else self.case.calendar.time_of(t, "the time to advance to")
        if not (math.isfinite(t) and t >= self.t * (1 - 1e-14)):
            raise InputError(f"cannot advance to {self.case.calendar.when(t)} from {self.case.calendar.when(self.t)}")
        if t > self.t * (1 + 1e-14):
            self._runs.advance(float(t))
            self._set_at_start.clear()

    def set(self, name: str, value: Any) -> None:
        """Change a parameter or a species from now on. Rank 0's value counts.

        A species takes a number, or an array such as `gather` gives. A parameter by region takes a dictionary, which
        may leave out the regions that stay as they are. Members take one value for all, or one for each.
        """
        runs = self._runs
        parameters = [*self.case.parameters, *self.case.regional_parameters]
        if name in self.case.species_names:
            with together(self.comm):
                whole = self._checked(name, value) if self.comm.rank == 0 else np.empty(0)
            self._set_species(name, whole)
            if self.t == 0 and self.case.events:
                self._set_at_start[name] = whole.copy()
        elif name in parameters:
            made: dict[tuple[int, str], Case] = {}  # members that are alike stay one case
            pairs = list(zip(runs.cases, self._for_each(name, self.comm.bcast(value)), strict=True))
            for case, setting in pairs:
                if (key := (id(case), repr(setting))) not in made:
                    made[key] = _with_parameter(case, name, setting)
            runs.set_cases([made[id(case), repr(setting)] for case, setting in pairs])
            self.case = runs.cases[0]
            if self.t == 0 and any(map(_has_event_at_start, [*runs.cases, *(case for case, _ in pairs)])):
                self._repeat_events_at_start()
        else:
            known = [*parameters, *self.case.species_names]
            raise InputError(f'no parameter or species "{name}" to set; {choices(name, known)}')

    def _repeat_events_at_start(self) -> None:
        """With the parameters as they now are. The initial values stay, and so do the species that have been set."""
        runs = self._runs
        cases = runs.cases
        off = {f"events.{event.name}": False for event in self.case.events}
        distinct = {id(case): case for case in self._started_with}
        eventless = {key: case.replace(off) for key, case in distinct.items()}
        with Collector(drop=True):  # all has been said once
            runs.reset([eventless[id(case)] for case in self._started_with])
            runs.set_cases(cases)
        runs.change(lambda solver, _: solver.let_events_happen())
        for name, whole in self._set_at_start.items():
            self._set_species(name, whole)

    def _for_each(self, name: str, value: Any) -> list[Any]:
        count = self.members or 1
        if self.members and isinstance(value, Mapping):
            by_region = {region: self._for_each(name, given) for region, given in value.items()}
            return [{region: values[n] for region, values in by_region.items()} for n in range(count)]
        shape = np.asarray(value, dtype=object).shape  # as objects, since it may be ragged
        if not (self.members and shape):
            return [value] * count
        if shape != (count,):
            raise InputError(f"{name} takes one value, or one for each of the {count} members")
        return list(value)

    def _set_species(self, name: str, whole: np.ndarray) -> None:
        runs = self._runs
        count = self.members or 1
        shape = self._shape
        is_array = self.comm.bcast(whole.ndim > 1)
        wanted = self.comm.gather(runs.local_members if runs.group.rank == 0 or not is_array else [])
        if self.comm.size > 1:
            whole = self.comm.scatter([whole[of_rank] for of_rank in wanted] if wanted else None)
        row = {member: n for n, member in enumerate(runs.local_members)} if self.comm.size > 1 else range(count)

        def give(solver: Solver, lanes: list[int]) -> None:
            grid = solver.grid
            block = grid.zeros()
            given = (
                whole[[row[member] for member in lanes]] if len(whole) else np.empty((len(lanes), *[0] * len(shape)))
            )
            values = grid.scatter(given if grid.width > 1 else given[0]) if is_array else grid.by_member(given.tolist())
            block[grid.owned] = values
            if not np.isfinite(solver.problem.extremes(block)).all():
                raise InputError(f"{name} must be a finite number at every node of the domain")
            solver.set_species(name, values)

        runs.change(give)

    def _checked(self, name: str, value: Any) -> np.ndarray:
        """A number or a field for each member."""
        count = self.members or 1
        shape = self._shape
        try:
            whole = np.ma.filled(np.ma.asarray(value, float), np.nan)
        except (TypeError, ValueError):
            whole = np.empty(0)
        if whole.shape == shape == (self.members,):
            raise InputError(f"{count} values for {name} may be for the members or the nodes; give {(count, *shape)}")
        if not whole.shape or whole.shape == (self.members,):
            return np.broadcast_to(whole, count)
        if whole.shape not in (shape, (self.members, *shape)):
            for_each = f", or one of those for each of the {count} members" if self.members else ""
            raise InputError(f"{name} takes a number, or an array of the shape {shape}{for_each}")
        if self.case.space_order == 6:
            raise InputError(f"{name} takes only a number, since grid.order = 6 needs it on a finer grid too")
        return np.broadcast_to(whole, (count, *shape))

    def reset(self) -> None:
        """Go back to t = 0, with the initial values of the parameters as they now are."""
        self._runs.reset(self._runs.cases)
        self._note_start()

    def total(self, name: str, regions: str | None = None) -> Any:
        """The integral of a species or an extra field: over the domain, or as a dictionary over each of `regions`."""
        if regions is not None and regions not in self.case.regions:
            raise InputError(f'there are no regions "{regions}"; {choices(str(regions), self.case.regions)}')
        by_batch = self._runs.read(lambda solver, _: fields.totals(solver, name, regions).T)
        totals = self._in_order(self.comm.allgather(by_batch)).T
        values = list(totals) if self.members else totals[:, 0].tolist()
        if regions is None:
            return values[0]
        return dict(zip(regions_of(self.case, regions).names.names, values, strict=True))

    def gather(self, name: str) -> np.ndarray | None:
        """A whole species or extra field, indexed [y, x] or [z, y, x], on rank 0. None on the other ranks."""
        by_batch = self._runs.read(lambda solver, _: solver.grid.gather(fields.field(solver, name)))
        if not self.members:
            return by_batch[0][1]
        parts = self.comm.gather(
            [(members, values.reshape(-1, *self._shape)) for members, values in by_batch if values is not None]
        )
        return self._in_order(parts) if parts else None

    def _in_order(self, of_ranks: list[list[tuple[list[int], np.ndarray]]]) -> np.ndarray:
        parts = [part for of_rank in of_ranks for part in of_rank]
        whole = np.full((self.members or 1, *parts[0][1].shape[1:]), np.nan)
        for members, values in parts:
            whole[members] = values[: len(members)]
        return whole

    def local(self, name: str) -> np.ndarray:
        """A copy of this rank's part of a field: the whole field's `[simulation.block]`."""
        by_batch = self._runs.read(lambda solver, _: solver.grid.squeeze(fields.field(solver, name).copy()))
        if not self.members:
            return by_batch[0][1]
        parts = [values.reshape(-1, *values.shape[-len(self._shape) :])[: len(members)] for members, values in by_batch]
        return np.concatenate(parts) if parts else np.empty((0, *self._shape))

    @property
    def block(self) -> tuple[Any, ...]:
        """Which nodes this rank owns. With members, a list of those that it has comes first."""
        runs = self._runs
        box = runs.solver.grid.by_axes(runs.solver.grid.box) if runs.local_members else [slice(None)] * len(self._shape)
        return (runs.local_members, *box) if self.members else tuple(box)

    def vec(self, name: str) -> PETSc.Vec:
        """A copy of a field in a new global vector of the grid's DMDA."""
        if self.members:
            raise InputError("a vector holds one run's field; with members, use local or gather")
        vector = self._runs.solver.grid.dmda.createGlobalVec()
        vector.array_w[...] = self.local(name).ravel()
        return vector

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._all.close()

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        # The caller's own error may be on this rank alone, and closing is collective: it would wait there unseen.
        if self._is_open and isinstance(error, Exception):
            self._all.guard.await_others("".join(traceback.format_exception(error)))
        self.close()


def _has_event_at_start(case: Case) -> bool:
    return any(0 in event.at for event in case.events)


def _with_parameter(case: Case, name: str, value: Any) -> Case:
    if isinstance(value, Mapping) and name in case.regional_parameters:
        value = respelt(case, name, value)
    changed = case.replace({name: value})
    if changed.geometry != case.geometry:
        raise InputError(f"{name} shapes the grid or the domain, so another value needs a new Simulation")
    return changed
