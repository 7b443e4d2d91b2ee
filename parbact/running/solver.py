"""A case being solved: its grids, its integrator and its fields. Every method is collective."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import InputError, RunError, choices
from ..inputs.data import Data
from ..inputs.problem import Problem
from ..kernels.subnormals import flush_subnormals
from ..linear.lines import LineSolvers
from ..model import schedule
from ..model.case import Case, rate_symbol
from ..model.expressions.tree import Expression
from ..notices import warn
from ..parallel.events import SET_UP
from ..parallel.grid import Grid
from ..parallel.norms import norms
from ..parallel.ranks import require_room
from ..parallel.reductions import Integrals, Statistics
from ..parallel.runtime import MPI
from ..parallel.together import Guard
from ..stepping.adaptive import AdaptiveSteps
from ..stepping.clock import Clock
from ..stepping.fixed import FixedSteps
from ..stepping.integrator import Integrator
from ..stepping.stepper import Stepper
from .signs import SignWatch

LINE_SOLVERS = ("reduced", "transpose")
_BROKE_DOWN = 1  # the vote that is the solver's own
# An adaptive step cannot see what starts and ends within it, so it is kept to this share of the run.
_LONGEST_ADAPTIVE_STEP = 1 / 50

# Called after each step with the time reached and the end.
Progress = Callable[[float, float], None]


class Solver:
    def __init__(
        self, case: Case, comm: MPI.Comm, lines: str = LINE_SOLVERS[0], cuts: Sequence[int] | None = None
    ) -> None:
        """`cuts` are the numbers of steps between frames, where they are not to follow from time.step."""
        if lines not in LINE_SOLVERS:
            raise InputError(f'no line solver "{lines}"; {choices(lines, LINE_SOLVERS)}')
        self.case, self.comm, self._lines = case, comm, lines
        self._problems: dict[int, tuple[Problem, LineSolvers]] = {}
        self._rates: Stepper | None = None
        self._votes = np.zeros(1, dtype=np.intc)
        with ExitStack() as self._resources:
            self.guard = Guard(comm)
            self._resources.callback(self.guard.free)
            with self.guard, SET_UP:
                require_room(case, comm)
                self.data = Data(case, comm)
                self.integrator = self._integrator(cuts)
                self.problem = self._problems[1][0]
                self.grid, self.lines = self.problem.grid, self._problems[1][1]
                self._integrals = Integrals(self.grid)
                self.signs = SignWatch(case, comm, self._statistics())
            self._resources = self._resources.pop_all()

    def _integrator(self, cuts: Sequence[int] | None) -> Integrator:
        case, time = self.case, self.case.time
        if time.tolerance:
            gaps = [curve.typical_gap for curve in self.data.curves.values()]
            return AdaptiveSteps(self._stepper(1), min([time.end * _LONGEST_ADAPTIVE_STEP, *gaps]))
        clock = Clock(case.frame_times, cuts or schedule.cut(case.frame_times, time.step), time.step)
        return FixedSteps(case, clock, self._stepper)

    def _stepper(self, refinement: int, scheme: str | None = None) -> Stepper:
        if refinement not in self._problems:
            axes = [dataclasses.replace(axis, cells=refinement * axis.cells) for axis in self.case.axes]
            grid = Grid(axes, self.comm)
            self._resources.callback(grid.close)
            problem = Problem(self.case, grid, self.data.maps(grid), self.data.curves)
            self._problems[refinement] = problem, LineSolvers(grid, self._lines)
        problem, lines = self._problems[refinement]
        return Stepper(problem, scheme or self.case.time.scheme, lines)

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            # First, because freeing is collective, and a rank that failed alone must not wait there.
            self.guard.__exit__(*exception)
        finally:
            self.close()

    def close(self) -> None:
        self._resources.close()

    @property
    def t(self) -> float:
        return self.integrator.t

    def step(self, stop: float, vote: Callable[[], int] = int) -> int:
        """One step towards `stop`. Gives the bitwise or of every rank's `vote()`, whose lowest bit must be clear."""
        integrator = self.integrator
        integrator.step(stop)
        votes = vote()
        for stepper in integrator.steppers:
            if stepper.breakdown:
                votes |= _BROKE_DOWN
        if self.comm.size > 1:
            self._votes[0] = votes
            self.comm.Allreduce(MPI.IN_PLACE, self._votes, MPI.BOR)
            votes = int(self._votes[0])
        if votes & _BROKE_DOWN:
            found = self.comm.allgather([stepper.breakdown for stepper in integrator.steppers])
            _, species, place = min(breakdown for rank in found for breakdown in rank if breakdown)
            raise self._not_finite(species, place)
        return votes

    def advance_to(self, t: float, progress: Progress | None = None) -> None:
        self.data.require_until(t)
        with flush_subnormals():
            while self.t < t:
                self.step(t)
                steps = self.integrator.steps
                # Rough data show within the first few steps, and looking costs nearly as much as a step.
                if steps in (1, 4, 16) or steps % 128 == 0 or self.t == t:
                    self.statistics()
                if progress:
                    progress(self.t, t)

    def _not_finite(self, species: int, place: str) -> RunError:
        return RunError(
            f"{self.case.species_names[species]} or its reaction stopped being finite at t = {self.t:.9g}, first at"
            f" {place}. Look for a division by zero, or a log or root of a negative number; if the model itself is"
            " bounded, use a smaller time.step"
        )

    def _statistics(self) -> list[Statistics]:
        return self._integrals([block[self.grid.owned] for block in self.integrator.state()])

    def statistics(self) -> list[Statistics]:
        """Of each species, now. Raises if one is not finite, and warns if one has turned negative."""
        statistics = self._statistics()
        for number, (low, high, _) in enumerate(statistics):
            if not (math.isfinite(low) and math.isfinite(high)):
                places = self.comm.allgather(self.problem.first_not_finite(self.integrator.state()[number]))
                raise self._not_finite(number, next(filter(None, places)))
        self.signs.look(self.t, statistics)
        return statistics

    def field(self, name: str) -> np.ndarray:
        """A species or an extra field on this rank's own nodes. It may be a view, good until the next step."""
        names = self.case.species_names
        if name in names:
            return self.integrator.state()[names.index(name)][self.grid.owned]
        if name not in self.case.fields:
            raise InputError(f'no species or field "{name}"; {choices(name, [*names, *self.case.fields])}')
        return self.evaluate(self.case.fields[name])

    def evaluate(self, expression: Expression) -> np.ndarray:
        """An expression of the species and their rates, now, on this rank's own nodes."""
        names, state = self.case.species_names, self.integrator.state()
        fields = dict(zip(names, state, strict=True))
        if not expression.symbols.isdisjoint(map(rate_symbol, names)):
            fields |= zip(map(rate_symbol, names), self.rates(state), strict=True)
        return self.problem.fill(self.grid.zeros(), expression, self.t, fields)[self.grid.owned]

    def synchronised_state(self) -> np.ndarray:
        """A copy of the state whose ghosts are right too. Extrapolation leaves them out."""
        state = self.integrator.state().copy()
        for block in state:
            self.grid.fill_ghosts(block)
        return state

    def rates(self, state: np.ndarray) -> np.ndarray:
        """w_t of each species for any state, at the present time. Good until the next call."""
        self._rates = self._rates or self._stepper(1, "adi")
        return self._rates.rates(state, self.t)

    def error(self, name: str) -> np.ndarray | None:
        """A species less its exact solution, if the case gives one."""
        exact = self.case.species[self.case.species_names.index(name)].exact
        return None if exact is None else self.field(name) - self.evaluate(exact)

    def species_summary(self) -> dict[str, dict[str, float]]:
        summary = {name: now._asdict() for name, now in zip(self.case.species_names, self.statistics(), strict=True)}
        for name, entry in summary.items():
            if (error := self.error(name)) is not None:
                entry |= {f"error_{norm}": size for norm, size in norms(self.grid, error).items()}
                if not math.isfinite(entry["error_max"]):
                    warn(self.comm, f"species.{name}.exact is not finite everywhere at t = {self.t:g}")
        for key, values in self.integrator.estimates().items():
            for entry, value in zip(summary.values(), values, strict=True):
                entry[key] = value
        return summary
