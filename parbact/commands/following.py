"""A stored run of a case with drift. It is a solver whose own state is the mean of a filter's members."""

import math
import time
from collections.abc import Collection
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..case import members
from ..case.calendar import just_after, just_before
from ..case.case import Case
from ..diagnostics import warn
from ..errors import Stopped
from ..expressions import Expression
from ..inference.draws import mismatch
from ..inference.filter import Filter
from ..inference.members import Members
from ..parallel.grid import FAST, Grid
from ..parallel.runtime import MPI
from ..solver.hooks import SIGNALLED, Hook, Signals
from ..solver.solver import Solver
from . import advice


class Following(Solver):
    """The filter goes a period ahead. A time within that period is shown by running its members there once more.

    So each member's frames lie on one solution.
    """

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._held = ExitStack()
        super().__init__(None, comm, counting=True)
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.members = self._held.enter_context(Members(self, case))
            self.members.hooks = [Signals()]
            self._events_until = -math.inf
            self.reset(case)
            # Rows past the end may begin before it, and a run that is extended needs them.
            tables = {
                name: table.with_empty_rows(max(case.time.end + table.period, table.times[-1]))
                for name, table in self.data.observed.items()
            }
            try:
                self.filter = self._ahead = Filter(case, self.members, tables, case.fitted)
            except (AttributeError, TypeError, ValueError):
                raise mismatch(case) from None
            self._go_to(0.0)
            on_failure.pop_all()

    def close(self) -> None:
        self._held.close()
        super().close()

    def _go_to(self, t: float) -> None:
        if self.step(t, t, 1, ()):
            raise Stopped("stopped on a signal while the members were set up. The same command starts again")

    def step(self, stop: float, pause: float, most: int, hooks: Collection[Hook]) -> int:
        """A signal takes it back to where this step began, since many members may take long to reach its end."""
        began = time.monotonic()
        shown = self.members.state
        ahead = self._ahead
        try:
            if ahead is self.filter:
                ahead = self.filter.copy()
                ahead.step(self.case.time.end)
                self.members.state = self.filter.state
            if stop < just_before(ahead.t):
                self.members.advance(stop, ahead.factors)
            else:
                self.members.state = ahead.state
                self.filter = ahead if ahead.stop > self.filter.stop else self.filter
        except Stopped:
            self.members.state = shown
            return SIGNALLED
        self._ahead = ahead
        self._take_mean(stop if stop <= just_after(ahead.t) else ahead.t)
        self.stepping_seconds += time.monotonic() - began
        return self.poll(hooks)

    def _each(self, wide: np.ndarray, count: int) -> np.ndarray:
        """A view of a batch's blocks with the member first, as blocks of the plain grid without their padding."""
        if self.members.width == 1:
            return wide[None]
        return np.moveaxis(wide[..., :count], FAST - 3, 0)[..., None, :]

    def _take_mean(self, t: float) -> None:
        states = self.members.state
        self.integrator.make_room({})  # only the members have a past
        runs = [blocks for name, (_, blocks) in self.integrator.arrays().items() if name.startswith("run")]
        for n, blocks in enumerate(runs):
            self._fill_with_mean(blocks, [state.arrays[n] for state in states])
        work = sum(state.numbers["node_steps"] for state in states)
        self.integrator.restore(states[0].numbers | {"t": t, "sizes": 0, "node_steps": work})

    def _fill_with_mean(self, blocks: np.ndarray, of_batches: list[np.ndarray]) -> None:
        pairs = zip(of_batches, self.members.batches, strict=True)
        total: Any = sum(self._each(wide, len(batch)).sum(axis=0) for wide, batch in pairs)
        blocks[..., : total.shape[-1]] = total / self.members.size

    def let_events_happen(self) -> None:
        after = self._events_until
        self._events_until = self.t * (1 + 1e-11)
        if any(len(event.times(after, self._events_until)) for event in self.case.events):
            self.members.change(self._ahead.factors, Solver.let_events_happen)
            self._take_mean(self.t)

    def evaluate(self, expression: Expression) -> np.ndarray:
        block = self.grid.zeros()
        self._fill_with_mean(block, self.members.read(self._ahead.factors, lambda solver: solver.evaluate(expression)))
        return block

    @property
    def mean_factors(self) -> dict[str, np.ndarray]:
        return {name: np.exp(x).mean(axis=1) for name, x in self._ahead.x.items()}

    def arrays(self, record: dict[str, Any] | None = None) -> dict[str, tuple[Grid, np.ndarray]]:
        """Copies of the members at the filter's last stop, which `restore` reads.

        A batch's stacks have one member's blocks after another's.
        """
        self._stacks = {}
        for number, (batch, state) in enumerate(zip(self.members.batches, self.filter.state, strict=True)):
            if record:
                self.integrator.make_room(record["batches"][number])
            for (name, (grid, blocks)), wide in zip(self.integrator.arrays().items(), state.arrays, strict=True):
                stack = grid.zeros(len(batch), len(blocks if record else wide))
                by_member = self._each(wide, len(batch))
                if not record:
                    stack[..., : by_member.shape[-1]] = by_member
                self._stacks[f"members{number}/{name}"] = grid, stack.reshape(-1, *stack.shape[2:])
        return self._stacks

    def record(self) -> dict[str, Any]:
        numbers = [state.numbers for state in self.filter.state]
        return super().record() | {"filter": self.filter.record(), "batches": numbers}

    def restore(self, record: dict[str, Any]) -> None:
        width = self.members.width
        states = []
        stacks = iter(self._stacks.values())
        for batch, state, numbers in zip(self.members.batches, self.members.state, record["batches"], strict=True):
            arrays = []
            count = len(batch)
            for like, (_, stack) in zip(state.arrays, stacks, strict=False):
                arrays.append(np.zeros((len(stack) // count, *like.shape[1:])))
                by_member = self._each(arrays[-1], width)
                each = stack.reshape(count, -1, *stack.shape[1:])
                by_member[...] = each[members.filled(range(count), width), ..., : by_member.shape[-1]]
            states.append(state._replace(arrays=arrays, numbers=numbers))
        self.signs.peaks = record["peaks"]
        self.filter.state = self.members.state = states
        self.filter.restore(record["filter"])
        self._take_mean(self.filter.t)
        if (t := record["integrator"]["t"]) > just_after(self.filter.t):
            self._go_to(t)


class Followed(Hook):
    """The likelihood of a run with drift, for its summary. The filter keeps all that a checkpoint needs for it."""

    seen: None = None

    def __init__(self, solver: Following) -> None:
        self._solver = solver

    def restore(self, seen: object) -> None:
        pass

    def summary(self) -> dict[str, Any]:
        solver = self._solver
        entries = {}
        log_likelihood = 0.0
        for name, rows in solver.filter.history.items():
            model = solver.filter.observers[name].model
            model = model.on(model.table.rows(slice(len(rows))))
            expected = np.reshape([row.expected.mean(axis=1) for row in rows], model.is_seen.shape)
            entries[name] = model.totals(expected)
            log_likelihood += float(np.nansum(solver.filter.log_densities(name)))
            scatter = np.reshape([advice.scatter_of(model, row.expected.T) for row in rows], expected.shape)
            scatter = np.hypot(scatter, model.burst if model.noise.is_logarithmic else model.burst * expected)
            for remark in advice.lost_counts(solver.case, name, model, expected, scatter):
                warn(solver.comm, remark)
        return {"log_likelihood": log_likelihood, "observations": entries}
