"""A case being solved. Every method is collective.

Three things are kept apart. The site and the compiled steps depend on the case's form. What is derived from its
parameters is filled in again when they are set. The state can be set too, or taken back to t = 0.
"""

import math
import re
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple, Self

import numpy as np

from ..case import needs
from ..case.calendar import just_after
from ..case.case import Case, regional_values
from ..case.scope import rate_symbol
from ..diagnostics import Collector, OccasionalProgress, Progress, notify, warn
from ..domain.site import Site, open_site
from ..errors import InputError, ParbactError, RunError, choices
from ..expressions import Expression
from ..limits import STEPS_A_BATCH
from ..linear.lines import LineSolvers
from ..parallel.grid import Grid, WideGrid
from ..parallel.reductions import Integrals, Statistics
from ..parallel.runtime import MPI, SET_UP, STEPPING, flush_subnormals
from ..parallel.together import Guard
from ..stepping.adaptive import AdaptiveSteps
from ..stepping.fixed import FixedSteps
from ..stepping.integrator import Breakdown, Integrator
from ..stepping.system import System
from .hooks import BROKE_DOWN, Hook

LINE_SOLVERS = ("reduced", "transpose")
# A rank does about this much work between two votes, which is some hundredths of a second.
_NODE_STEPS_A_VOTE = 1_000_000
_NOTICEABLE = 1e-3  # of the species' largest value so far


class SignWatch:
    """Warns of a species that turns negative. Values are never clipped: that would hide the error, not cure it."""

    def __init__(self, case: Case, comm: Any, initial: Sequence[Statistics], fastest: float) -> None:
        """`fastest` is the rate at which the shortest wave dies."""
        self._case = case
        self._comm = comm
        self._fastest = fastest
        # The peak so far of each species that is still watched.
        self.peaks = {
            species.name: start.max
            for species, start in zip(case.species, initial, strict=True)
            if start.min >= -1e-12 * start.max and species.nonnegative is not False
        }

    def look(self, t: float, statistics: Sequence[Statistics]) -> None:
        for species, now in zip(self._case.species, statistics, strict=True):
            if species.name in self.peaks:
                self.peaks[species.name] = peak = max(self.peaks[species.name], now.max)
                if now.min < -_NOTICEABLE * peak:
                    del self.peaks[species.name]
                    news = f"{species.name} began non-negative and is {now.min:.3g} at {self._case.calendar.when(t)}"
                    warn(self._comm, f"{news}. {self._likely_cause()}")

    def _likely_cause(self) -> str:
        time = self._case.time
        stiffness = time.step * self._fastest / 6 / len(self._case.axes)
        shorter = "a smaller time.tolerance" if time.tolerance else "a smaller time.step"
        if time.start == "plain" and not time.tolerance and stiffness > 1:
            return (
                f"Crank-Nicolson barely damps rough data at dτ/h² = {stiffness:.3g}:"
                f' set time.start = "damped", or use {shorter}.'
            )
        grid = (
            ", or the grid too coarse for a sharp edge (use more grid.cells)"
            if stiffness and not self._case.is_flux_form
            else ""
        )
        steps = f"the step is too long for its rates (use {shorter})"
        return f"If the model allows that, say nonnegative = false. If not, {steps}{grid}."


class State(NamedTuple):
    """A copy of all that a solver needs, beside its case, to go on."""

    arrays: list[np.ndarray]
    numbers: dict[str, Any]
    nonnegative: set[str] | None
    set_at: tuple[float, ...]
    peaks: dict[str, float]

    def of_lanes(self, lanes: list[int]) -> "State":
        """The same state with its members in another order, or with fewer."""
        sizes = np.reshape(self.numbers.get("sizes", []), (-1, self.arrays[0].shape[-1]))[:, lanes].ravel()
        return self._replace(
            arrays=[array[..., lanes] for array in self.arrays], numbers=self.numbers | {"sizes": sizes}
        )


class Solver:
    """One case's site, compiled steps and state, with the loop over time."""

    site: Site
    integrator: Integrator

    def __init__(
        self, case: Case | None, comm: MPI.Comm, lines: str = LINE_SOLVERS[0], parts: int = 1, counting: bool = False
    ) -> None:
        """With no case it waits for `reset`. Fixed steps are those of a time.step `parts` times as long, each cut into
        so many. With `counting`, the integrator's state ends with blocks that add up the observations' counts.
        """
        if lines not in LINE_SOLVERS:
            raise InputError(f'no line solver "{lines}"; {choices(lines, LINE_SOLVERS)}')
        self.comm = comm
        self.guard = Guard(comm)
        self._lines = lines
        self._parts = parts
        self._counting = counting
        self.sites: list[Site] = []
        self._held_by_sites = ExitStack()
        self._held_by_plan = ExitStack()
        self._site_users = {self}
        self._form: object = None  # of the case that the plan serves. None while it is not to be trusted
        self.given_fields: dict[str, np.ndarray] = {}  # blocks that stand for some of the extra fields
        self._saved: State | None = None  # the copy that `save` last gave, while nothing has changed since
        self._votes = np.zeros(1, dtype=np.intc)
        self.stepping_seconds = 0.0
        with ExitStack() as on_failure:
            on_failure.push(self)
            if case:
                self.reset(case)
            on_failure.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            # First, because freeing is collective, and a rank that failed alone must not wait there.
            self.guard.__exit__(*exception)
        finally:
            self.close()

    def close(self) -> None:
        self._close_sites()
        self.guard.free()

    def _close_sites(self) -> None:
        self.sites = []
        self._form = None
        self._held_by_plan.close()
        self._site_users.remove(self)
        if not self._site_users:
            self._held_by_sites.close()
        self._held_by_sites = ExitStack()
        self._site_users = {self}

    def open(self, case: Case) -> Site:
        """Read a case's files onto its grid, unless those that have been read serve."""
        if not (self.sites and self.site.serves(case)):
            self._close_sites()
            with Collector():  # the finer grid repeats no warning
                self.site = site = self._held_by_sites.enter_context(open_site(case, self.comm))
                finer = [self._held_by_sites.enter_context(site.refined())] if case.space_order == 6 else []
            self.sites = [site, *finer]
            self.data = site.data
            self.grid = site.grid
            if case.drift and not self._counting:
                notify(self.comm, "only run, fit and what follows a fit let parameters drift; here they stay as given")
        return self.site

    def sibling(self) -> "Solver":
        """Make another solver, with no case yet, that shares this one's site for as long as that serves."""
        other = Solver(None, self.comm, self._lines, self._parts, self._counting)
        if self.sites:
            other.sites = self.sites
            other.site = self.site
            other.data = self.data
            other.grid = self.site.grid
            other._held_by_sites = self._held_by_sites
            other._site_users = self._site_users
            self._site_users.add(other)
        return other

    def reset(self, case: Case) -> None:
        """Go to t = 0 of this case or of any other."""
        with SET_UP:
            self._adopt(case, None)
            self.integrator.let_events_happen()
            self.stepping_seconds = 0.0
            self.signs = SignWatch(case, self.comm, self._statistics(), self.system.fastest_movement)
            for caution in self.system.cautions():
                warn(self.comm, caution)

    def set_case(self, case: Case) -> None:
        """Go on from the present state with another case of the same geometry. If that is refused, nothing changes."""
        before = self.case
        already_said = set(map(without_numbers, self.system.cautions()))
        nonnegative = self._nonnegative()
        set_at = self.integrator.set_at
        self.integrator.note_setting()
        try:
            self._adopt(case, nonnegative)
        except ParbactError:
            self.integrator.set_at = set_at
            self._adopt(before, nonnegative)
            raise
        self.integrator.set()
        for caution in self.system.cautions():
            if without_numbers(caution) not in already_said:
                warn(self.comm, caution)

    def set_species(self, name: str, values: np.ndarray | float) -> None:
        """Set a species from its values on this rank's own nodes."""
        number = self.case.species_names.index(name)
        nonnegative = self._nonnegative()
        before = self._statistics()[number].min
        self.integrator.set(number, values)
        now = self._statistics()[number]
        if now.min < min(before, 0) - 1e-12 * abs(now.max):  # an undershoot that is only handed back is no news
            self.signs.peaks.pop(name, None)
            nonnegative.discard(name)
        self._adopt(self.case, nonnegative | self.system.nonnegative_in(self.integrator.state()))

    def _nonnegative(self) -> set[str]:
        return (self.system.kinetics.proven or set()) | self.system.nonnegative_in(self.integrator.state())

    def _adopt(self, case: Case, nonnegative: Collection[str] | None) -> None:
        """Derive everything from a case, and plan its steps anew only if their form changes.

        `nonnegative` are the species that are so now. With None, the state goes back to t = 0.
        """
        self.open(case)
        stepped = self.sites[0].regional.as_stepped(case, self._counting)
        planned, self._form = self._form, None
        self._saved = None
        self.case = case
        self._frames = frozenset(case.frame_times)
        if not (planned == stepped.form and self._follow(stepped, nonnegative)):
            self._plan(stepped, nonnegative)
        self._form = stepped.form
        self._steps_a_vote = _steps_a_vote(case, self.grid.width, self.comm.size)

    def _follow(self, case: Case, nonnegative: Collection[str] | None) -> bool:
        """Give the planned steps a case's numbers. False if it has other maps or proofs of sign than they need."""
        systems = self.integrator.systems
        for system, site in zip(systems, self.sites, strict=True):
            if (maps := site.maps(case, system.grid)).keys() != system.problem.maps.keys():
                return False
            if case.context.outlook or system.problem.case.context.outlook:
                system.problem.curves, system.problem.varying = site.series(case)
            system.problem.set(case, maps)
            system.assume(nonnegative)
        if nonnegative is None:
            self.integrator.restart()
        if [system.kinetics.form for system in systems] != self._kinetics:
            return False
        for system in systems:
            system.problem.derive()
        self.integrator.derive()
        return True

    def _plan(self, case: Case, nonnegative: Collection[str] | None) -> None:
        self._held_by_plan.close()
        systems = []
        for site in self.sites:
            grid = WideGrid(site.grid, len(case.context.members)) if case.context.members else site.grid.borrowed()
            self._held_by_plan.enter_context(closing(grid))
            systems.append(System(site.problem(case, grid), LineSolvers(grid, self._lines), nonnegative))
            self._held_by_plan.callback(systems[-1].problem.derivations.clear)  # they hold arrays in a cycle
        integrator = AdaptiveSteps(systems) if case.time.tolerance else FixedSteps(systems, self._parts)
        if nonnegative is not None:
            integrator.take_over(self.integrator)
        self.integrator = integrator
        self.system = systems[0]
        self.problem = systems[0].problem
        self.grid = self.problem.grid
        self._integrals = Integrals(self.grid, self.problem.land.area if case.is_flux_form else None)
        self._kinetics = [system.kinetics.form for system in systems]

    @property
    def t(self) -> float:
        return self.integrator.t

    def run(self, until: float, *hooks: Hook, progress: Progress | None = None, holds_events: bool = False) -> int:
        """The loop over time. Gives the last votes. If it `holds_events`, those at its end wait for the next call."""
        votes = 0
        most = self._steps_a_vote
        if isinstance(progress, OccasionalProgress):
            progress.calendar = self.case.calendar
        if self._vote(bool(progress) and not isinstance(progress, OccasionalProgress)):
            most = 1
        with flush_subnormals():
            is_ended = self._look(hooks, votes, holds_events and self.t >= until)
            while not is_ended and self.t < until:
                stop, pause, count = _limits(hooks, until, most)
                votes = self.step(stop, pause, count, hooks)
                is_ended = self._look(hooks, votes, holds_events and self.t >= until)
                if progress:
                    progress(self.t, until)
        return votes

    def _look(self, hooks: Sequence[Hook], votes: int, holds_events: bool) -> bool:
        """Let the events happen and every hook look. Says whether one of them ends the run."""
        if self.case.events:
            for hook in hooks:
                hook.look_before_events()
            if holds_events:
                self.integrator.let_events_happen(but_for_now=True)
            else:
                self.let_events_happen()
        is_ended = False
        for hook in hooks:
            is_ended |= bool(hook.look(votes))
        return is_ended

    def let_events_happen(self) -> None:
        self.integrator.let_events_happen()

    def step(self, stop: float, pause: float, most: int, hooks: Collection[Hook]) -> int:
        """From one to `most` steps towards `stop`, until one ends at `pause` or later. Gives all ranks' votes."""
        integrator = self.integrator
        before = time.monotonic()
        form, self._form = self._form, None
        with STEPPING:
            integrator.advance(stop, pause, most)
            self._require_positive_coefficients()
            votes = self.poll(hooks, BROKE_DOWN if integrator.breakdown else 0)
        if votes & BROKE_DOWN:
            raise self._not_finite(min(filter(None, self.comm.allgather(integrator.breakdown))))
        if (self.t == stop or self.t in self._frames) and (warning := integrator.step_warning()):
            warn(self.comm, warning)
        self._form = form
        self.stepping_seconds += time.monotonic() - before
        return votes

    def _require_positive_coefficients(self) -> None:
        faults = [
            mover.fault() for system in self.integrator.systems for mover in system.movers.values() if mover.varies
        ]
        if faults and (everywhere := [fault for of_rank in self.comm.allgather(faults) for fault in of_rank if fault]):
            raise RunError(min(everywhere)[1])

    def poll(self, hooks: Collection[Hook], votes: int = 0) -> int:
        """Give the union of `votes` and the hooks' votes, over all ranks."""
        for hook in hooks:
            votes |= hook.vote()
        return self._vote(votes)

    def _vote(self, bits: int) -> int:
        if self.comm.size == 1:
            return bits
        self._votes[0] = bits
        self.comm.Allreduce(MPI.IN_PLACE, self._votes, MPI.BOR)
        return self._votes.item()

    def advance_to(self, t: float, progress: Progress | None = None, hooks: Sequence[Hook] = ()) -> None:
        self.data.require_until(t, self.case)
        self.run(t, Checkups(self), *hooks, progress=progress)
        self.statistics()

    def save(self) -> State:
        """Copy the state. Until the next `load` or `reset` the solver must be left as it is."""
        integrator = self.integrator
        arrays = [blocks.copy() for _, blocks in integrator.arrays().values()]
        proven = self.system.kinetics.proven
        self._saved = State(arrays, integrator.numbers(), proven, integrator.set_at, dict(self.signs.peaks))
        return self._saved

    def load(self, case: Case, state: State) -> None:
        """Go on from a saved state, with the case that it had or with another of the same geometry."""
        is_held = state is self._saved and case is self.case
        self._saved = None
        if is_held:
            return
        is_derived = (
            self._form
            and case is self.case
            and self.system.kinetics.proven == state.nonnegative
            and self.integrator.set_at == state.set_at
        )
        if not is_derived:
            if not self._can_go_on_with(case):
                self.reset(case)
            self.integrator.t = state.numbers["t"]
            self.integrator.set_at = state.set_at
            self.integrator.make_room(state.numbers)
            self._adopt(case, state.nonnegative)
        self.integrator.load(state.arrays, state.numbers)
        self.signs.peaks = dict(state.peaks)

    def _can_go_on_with(self, case: Case) -> bool:
        """Whether the steps as they are planned serve a case, and owe nothing to its initial values."""
        if not (self._form and self.site.serves(case) and case.form == self.case.form):
            return False
        return not any(mover.varies for mover in self.system.movers.values())

    def arrays(self, record: dict[str, Any] | None = None) -> dict[str, tuple[Grid, np.ndarray]]:
        """Give the state's arrays by name. With a checkpoint's `record`, they have room for its arrays."""
        if record:
            self.integrator.make_room(record["integrator"])
        return self.integrator.arrays()

    def evaluate(self, expression: Expression) -> np.ndarray:
        """An expression of the species and their rates, as a block that is right on this rank's own nodes."""
        state = self.integrator.state()
        fields = self.system.named(state)
        if not expression.symbols.isdisjoint(rates := list(map(rate_symbol, fields))):
            fields |= zip(rates, self.system.rates(state, self.t), strict=True)
        return self.problem.fill(self.grid.zeros(), expression, self.t, fields)

    def drifted(self) -> list[float]:
        """The values of the parameters that drift, region after region."""
        case = self.case
        values: list[float] = []
        for name, drift in case.drift.items():
            value = case.parameters[name] if name in case.parameters else regional_values(case, name)[1]
            count = len(self.site.regional.shares(drift.regions).areas) if drift.regions else 1
            values += (value * self.mean_factors.get(name, np.ones(count))).tolist()
        return values

    @property
    def mean_factors(self) -> dict[str, np.ndarray]:
        """By parameter, the mean factor by which it has drifted. Only a solver that filters has any."""
        return {}

    def record(self) -> dict[str, Any]:
        """With the `arrays`, what a checkpoint needs."""
        self.statistics()  # a state that is not finite must not replace a good checkpoint
        return {"peaks": self.signs.peaks, "integrator": self.integrator.numbers()}

    def restore(self, record: dict[str, Any]) -> None:
        self.integrator.restore(record["integrator"])
        self.signs.peaks = record["peaks"]

    def _not_finite(self, breakdown: Breakdown) -> RunError:
        self._form = None  # any of its arrays may hold a NaN
        self.integrator.require_finite_history()
        name = self.problem.case.species_names[breakdown.species]
        cure = "" if self.case.time.tolerance else " If the model itself is bounded, use a smaller time.step, or none."
        return RunError(
            f"{name} or its reaction stopped being finite at {self.case.calendar.when(breakdown.t, 9)}, first at"
            f" {breakdown.place}.{cure}"
            " Look for a division by zero, or a log or root of a negative number; a species that only rounding or the"
            " grid makes negative can say nonnegative = true"
        )

    def _statistics(self) -> list[Statistics]:
        return self._integrals([block[self.grid.owned] for block in self.integrator.state()[: len(self.case.species)]])

    def totals(self, block: np.ndarray) -> np.ndarray:
        """Integrate a block over the domain, for each member."""
        return self._integrals.by_member(block[self.grid.owned])

    def statistics(self) -> list[Statistics]:
        """Give each species' statistics now. Raises if one is not finite, and warns if one has turned negative."""
        statistics = self._statistics()
        for number, (low, high, _) in enumerate(statistics):
            if not (math.isfinite(low) and math.isfinite(high)):
                places = self.comm.allgather(self.problem.first_not_finite(self.integrator.state()[number]))
                raise self._not_finite(Breakdown(self.t, number, next(filter(None, places))))
        self.signs.look(self.t, statistics)
        return statistics


def without_numbers(warning: str) -> str:
    """A warning less its numbers, by which to know it again. The digits in a name such as I2 stay."""
    return re.sub(r"(?<!\w)[-+]?\d[\d.e+-]*", "", warning)


def _steps_a_vote(case: Case, width: int, ranks: int) -> int:
    cost = needs.runs(case) * width * (8 if case.time.tolerance else 1) * (20 if case.time.scheme == "cn" else 1)
    return min(max(1, _NODE_STEPS_A_VOTE * ranks // (cost * case.nodes)), STEPS_A_BATCH)


def _limits(hooks: Sequence[Hook], until: float, most: int) -> tuple[float, float, int]:
    """The stop, the pause and the number of steps that all the hooks allow."""
    stop = until
    pause = math.inf
    for hook in reversed(hooks):
        if (wanted := hook.stop()) <= just_after(stop):  # of stops that differ by rounding, the first hook's counts
            stop = wanted
        pause = min(pause, hook.pause())
        most = min(most, hook.most_steps())
    return stop, pause, most


class Checkups(Hook):
    """A hook that checks the statistics, mostly early on: rough data show soon, and a check costs several steps."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._due = -1

    def most_steps(self) -> int:
        return self._due - self._solver.integrator.steps

    def look(self, votes: int) -> None:
        if (steps := self._solver.integrator.steps) == self._due:
            self._solver.statistics()
        self._due = 1 if steps < 1 else 16 if steps < 16 else (steps // 256 + 1) * 256
