"""A case being solved: its grids, its integrator and its fields. Every method is collective."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..domain.site import Site, open_site
from ..errors import InputError, RunError, choices
from ..jit.subnormals import flush_subnormals
from ..linear.lines import LineSolvers
from ..model import needs
from ..model.case import Case, rate_symbol
from ..model.expressions.tree import Expression
from ..notices import warn
from ..parallel.events import SET_UP
from ..parallel.norms import norms
from ..parallel.reductions import Integrals, Statistics
from ..parallel.runtime import MPI
from ..parallel.together import Guard
from ..stepping.adaptive import AdaptiveSteps
from ..stepping.fixed import FixedSteps
from ..stepping.integrator import MOST_STEPS, Breakdown
from ..stepping.system import System
from .progress import OccasionalProgress, Progress
from .signs import SignWatch

LINE_SOLVERS = ("reduced", "transpose")
_BROKE_DOWN = 1  # the vote that is the solver's own
# A rank does about this much work between two votes, which is some hundredths of a second.
_NODE_STEPS_A_VOTE = 1_000_000


class Solver:
    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        lines: str = LINE_SOLVERS[0],
        parts: int = 1,
        site: Site | None = None,
        counting: bool = False,
    ) -> None:
        """Fixed steps are those of a time.step `parts` times as long, each cut into so many.

        The `site` of a case that differs only in its parameters spares reading its files again. With `counting`,
        the integrator's state ends with a block for each count among the observations.
        """
        if lines not in LINE_SOLVERS:
            raise InputError(f'no line solver "{lines}"; {choices(lines, LINE_SOLVERS)}')
        self.case, self.comm = case, comm
        self._frames = frozenset(case.frame_times)
        self._votes = np.zeros(1, dtype=np.intc)
        with ExitStack() as self._resources:
            self.guard = Guard(comm)
            self._resources.callback(self.guard.free)
            with self.guard, SET_UP:
                self.site = site or self._resources.enter_context(open_site(case, comm))
                self.data, self.grid = self.site.data, self.site.grid
                self.system = system = self._system(self.site, lines, counting)
                self.problem, fine = system.problem, None
                if case.space_order == 6:
                    fine = self._system(self._resources.enter_context(self.site.refined()), lines, counting)
                self.integrator = (
                    AdaptiveSteps(system, fine) if case.time.tolerance else FixedSteps(system, fine, parts)
                )
                self._integrals = Integrals(self.grid, self.site.land.area if case.is_flux_form else None)
                self.shares = self.site.shares(case.output_regions) if case.output_regions else None
                self.signs = SignWatch(case, comm, self._statistics(), system.fastest_movement)
                for movement in system.movers.values():
                    for caution in movement.cautions():
                        warn(comm, caution)
            self._resources = self._resources.pop_all()

    def _system(self, site: Site, lines: str, counting: bool) -> System:
        self._resources.enter_context(site.grid.borrowed())
        return System(site.problem(self.case.with_counters() if counting else self.case), LineSolvers(site.grid, lines))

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

    def steps_at_once(self, progress: Progress | None = None) -> int:
        """How many steps to take between two votes."""
        if self._vote(bool(progress) and not isinstance(progress, OccasionalProgress)):
            return 1
        case = self.case
        cost = needs.runs(case) * (8 if case.time.tolerance else 1) * (20 if case.time.scheme == "cn" else 1)
        return min(max(1, _NODE_STEPS_A_VOTE * self.comm.size // (cost * case.nodes)), MOST_STEPS)

    def step(self, stop: float, vote: Callable[[], int] = int, pause: float = math.inf, most: int = 1) -> int:
        """From one to `most` steps towards `stop`, until one ends at `pause` or later.

        Gives the bitwise or of every rank's `vote()`, whose lowest bit must be clear.
        """
        integrator = self.integrator
        integrator.advance(stop, pause, most)
        votes = self._vote(vote() | _BROKE_DOWN * bool(integrator.breakdown))
        if votes & _BROKE_DOWN:
            raise self._not_finite(min(filter(None, self.comm.allgather(integrator.breakdown))))
        if (self.t == stop or self.t in self._frames) and (doubt := integrator.step_warning()):
            warn(self.comm, doubt)
        return votes

    def _vote(self, bits: int) -> int:
        if self.comm.size == 1:
            return bits
        self._votes[0] = bits
        self.comm.Allreduce(MPI.IN_PLACE, self._votes, MPI.BOR)
        return self._votes.item()

    def advance_to(self, t: float, progress: Progress | None = None) -> None:
        self.data.require_until(t)
        most = self.steps_at_once(progress)
        with flush_subnormals():
            while self.t < t:
                # Rough data show within the first few steps, and looking costs as much as several.
                look_at = next((n for n in (1, 16) if n > self.integrator.steps), (self.integrator.steps | 255) + 1)
                self.step(t, most=min(most, look_at - self.integrator.steps))
                if self.integrator.steps == look_at or self.t == t:
                    self.statistics()
                if progress:
                    progress(self.t, t)

    def _not_finite(self, breakdown: Breakdown) -> RunError:
        name = self.problem.case.species_names[breakdown.species]
        cure = "" if self.case.time.tolerance else " If the model itself is bounded, use a smaller time.step, or none."
        return RunError(
            f"{name} or its reaction stopped being finite at t = {breakdown.t:.9g}, first at {breakdown.place}.{cure}"
            " Look for a division by zero, or a log or root of a negative number; a species that only rounding or the"
            " grid makes negative can say nonnegative = true"
        )

    def _statistics(self) -> list[Statistics]:
        return self._integrals([block[self.grid.owned] for block in self.integrator.state()[: len(self.case.species)]])

    def total(self, block: np.ndarray) -> float:
        return self._integrals([block[self.grid.owned]])[0].total

    def statistics(self) -> list[Statistics]:
        """Of each species, now. Raises if one is not finite, and warns if one has turned negative."""
        statistics = self._statistics()
        for number, (low, high, _) in enumerate(statistics):
            if not (math.isfinite(low) and math.isfinite(high)):
                places = self.comm.allgather(self.problem.first_not_finite(self.integrator.state()[number]))
                raise self._not_finite(Breakdown(self.t, number, next(filter(None, places))))
        self.signs.look(self.t, statistics)
        return statistics

    def sample(self) -> list[float]:
        """A row of the result's curves."""
        by_region = [self.shares.totals(self._block(name)) for name in self.case.stored_names if self.shares]
        return [self.t, *(value for one in self.statistics() for value in one), *np.ravel(by_region).tolist()]

    def field(self, name: str) -> np.ndarray:
        """A species or an extra field on this rank's own nodes, NaN at sea. It may be a view, good for this step."""
        if name not in self.case.stored_names:
            raise InputError(f'no species or field "{name}"; {choices(name, self.case.stored_names)}')
        values, mask = self._block(name)[self.grid.owned], self.site.land.mask
        return values if mask is None else np.where(mask[self.grid.owned], values, np.nan)

    def _block(self, name: str) -> np.ndarray:
        names = self.case.species_names
        return self.integrator.state()[names.index(name)] if name in names else self.evaluate(self.case.fields[name])

    def evaluate(self, expression: Expression) -> np.ndarray:
        """An expression of the species and their rates, now, as a block that is right on this rank's own nodes."""
        names, state = self.problem.case.species_names, self.integrator.state()
        fields = dict(zip(names, state, strict=True))
        if not expression.symbols.isdisjoint(map(rate_symbol, names)):
            fields |= zip(map(rate_symbol, names), self.rates(state), strict=True)
        return self.problem.fill(self.grid.zeros(), expression, self.t, fields)

    def synchronised_state(self) -> np.ndarray:
        """A copy of the state whose ghosts are right too. Extrapolation leaves them out."""
        state = self.integrator.state().copy()
        for block in state:
            self.grid.fill_ghosts(block)
        return state

    def rates(self, state: np.ndarray) -> np.ndarray:
        """w_t of each species for any state, at the present time. Good until the next call."""
        return self.system.rates(state, self.t)

    def error(self, name: str) -> np.ndarray | None:
        """A species less its exact solution, if the case gives one."""
        exact = self.case.species[self.case.species_names.index(name)].exact
        return None if exact is None else (self._block(name) - self.evaluate(exact))[self.grid.owned]

    def species_summary(self) -> dict[str, dict[str, Any]]:
        summary: dict[str, dict[str, Any]] = {
            name: now._asdict() for name, now in zip(self.case.species_names, self.statistics(), strict=True)
        }
        for name, entry in summary.items():
            if (error := self.error(name)) is not None:
                entry |= {
                    f"error_{norm}": size
                    for norm, size in norms(
                        self.grid, error, area=self.site.land.area if self.case.domain else None
                    ).items()
                }
                if not math.isfinite(entry["error_max"]):
                    warn(self.comm, f"species.{name}.exact is not finite everywhere at t = {self.t:g}")
        for key, values in self.integrator.estimates().items():
            for entry, value in zip(summary.values(), values, strict=False):
                entry[key] = value
        for name, entry in summary.items():
            if self.shares:
                entry["regions"] = dict(
                    zip(self.shares.names.names, self.shares.totals(self._block(name)).tolist(), strict=True)
                )
        return summary
