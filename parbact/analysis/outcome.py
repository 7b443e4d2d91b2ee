"""The outcome of a run: whether its outbreak dies or persists, and the measures that a sweep takes of it.

No rule rests on slow change alone, which is also what a solution shows as it passes the unstable state at a
threshold. docs/analysis.md gives the rules in words.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..case.case import Case
from ..errors import InputError, ParbactError
from ..expressions.intervals import enclose
from ..parallel.grid import Grid
from ..parallel.reductions import magnitude, maximum
from ..parallel.together import on_root
from ..results import checkpoint
from ..results.outputs import checkpoint_path
from ..solver.fields import next_sample_time, sample_number
from ..solver.hooks import Checkpoints, Hook
from ..solver.solver import Solver
from .equilibrium import NEAR, RootFinder
from .jacobian import Jacobian
from .ledger import MEASURES
from .linearisation import growth_sign, varies_in_time
from .reproduction import balanced, disease_free_state, infected_reactions, source_of_infection

EXTINCT, PERSISTS, UNDECIDED, FAILED = "extinct", "persists", "undecided", "failed"

_LOOKS = 100
# Relative to each species' largest value so far.
_GONE, _LONG_GONE, _QUIET = 1e-6, 1e-12, 1e-4


def require_uninfected_named(case: Case) -> None:
    """Refuse a case that does not name its uninfected species, if a species lasts without the others.

    Taken as infected, that species would make every outbreak persist.
    """
    if len(case.species) == 1 or case.gives("epidemic.disease_free"):
        return
    trace = 1e-12
    # Any ordinary value will do for the place, the time and the data.
    values = dict.fromkeys(case.symbols, 1.0) | dict(case.parameters)
    for species in case.species:
        values |= {name: trace if name == species.name else 0.0 for name in case.species_names}
        values |= {delay: values[name] for delay, (name, _) in case.delays.items()}
        gain, _ = enclose(species.reaction, {name: (value, value) for name, value in values.items()})
        if gain >= species.decay * trace:
            raise case.error(
                "epidemic.disease_free",
                f"is missing, and {species.name} lasts without the other species. Give the uninfected ones with their"
                " values where there is no disease, or write disease_free = {} if all are infected",
            )


class OutcomeWatch(Hook):
    """A hook that decides the outcome. With `is_all`, it ends the run once that is known."""

    def __init__(self, solver: Solver, is_all: bool = False) -> None:
        self._solver = solver
        self._is_all = is_all
        case = solver.case
        self._infected = np.array([name not in case.disease_free for name in case.species_names])
        self._last_event = max((t for event in case.events for t in event.times(0, case.time.end)), default=-np.inf)
        varies = varies_in_time(solver) or "events."
        self._settles = varies.startswith("events.") and not any(event.every for event in case.events)
        self._autonomous = False
        self._before = solver.integrator.state().copy()
        self._sizes = self._peaks = self._largest(self._before)
        self._history: list[np.ndarray] = []
        self._looks = 0
        self._quiet = _QUIET
        self._finder: RootFinder | None = None
        self.outcome = UNDECIDED

    def pause(self) -> float:
        return (self._looks + 1 - 2e-6) / _LOOKS * self._solver.case.time.end if self.outcome == UNDECIDED else np.inf

    def look(self, votes: int) -> bool:
        solver = self._solver
        looks = int(solver.t / solver.case.time.end * _LOOKS + 1e-6)
        if self.outcome == UNDECIDED and looks > self._looks:
            is_left_alone = self._looks / _LOOKS * solver.case.time.end > self._last_event * (1 + 1e-5)
            self._autonomous = self._settles and is_left_alone
            self._looks = looks
            state = solver.integrator.state()
            earlier = self._sizes
            self._sizes = self._largest(state)
            self._peaks = np.maximum(self._peaks, self._sizes)
            self._history.append(self._sizes)
            change = (state - self._before)[:, *solver.grid.owned].reshape(len(state), -1)
            rise, fall = maximum(solver.comm, [change.max(axis=1), -change.min(axis=1)]) / self._units
            self._before[...] = state
            if not is_left_alone and looks < _LOOKS:
                return False
            if self._is_extinct(earlier, np.maximum(rise, fall)):
                self.outcome = EXTINCT
            elif self._persists(rise.max(), fall.max()):
                self.outcome = PERSISTS
        return self._is_all and self.outcome != UNDECIDED

    def arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        """With `numbers`, all that a checkpoint needs, as for an integrator."""
        return {"judge/before": (self._solver.grid, self._before)}

    def numbers(self) -> dict[str, Any]:
        history = [sizes.tolist() for sizes in self._history]
        return {"outcome": self.outcome, "looks": self._looks, "quiet": self._quiet, "history": history}

    def restore(self, numbers: dict[str, Any]) -> None:
        """Take up a checkpoint's `numbers`. The watch must have been made at t = 0."""
        self.outcome = numbers["outcome"]
        self._looks = numbers["looks"]
        self._quiet = numbers["quiet"]
        self._history = [np.array(sizes) for sizes in numbers["history"]]
        all_sizes = [self._sizes, *self._history]
        self._sizes = all_sizes[-1]
        self._peaks = np.max(all_sizes, axis=0)

    @property
    def _units(self) -> np.ndarray:
        return np.where(self._peaks > 0, self._peaks, 1.0)

    def _largest(self, state: np.ndarray) -> np.ndarray:
        return maximum(self._solver.comm, [magnitude(block[self._solver.grid.owned]) for block in state])

    def _is_extinct(self, earlier: np.ndarray, change: np.ndarray) -> bool:
        infected = self._infected
        at_end = self._looks >= _LOOKS
        left = (self._sizes / self._units)[infected].max()
        if self._autonomous and infected.all() and self._small_outbreaks_grow is False and self._small_ones_do_best:
            return True
        if left > _GONE or (self._sizes > earlier)[infected].any():
            return False
        if self._is_still_to_come():
            return False
        if not self._autonomous:
            return at_end or 0 < left < _LONG_GONE
        if not self._small_outbreaks_grow:
            return self._small_outbreaks_grow is False or at_end
        # In a trough between two waves the susceptible are coming back. After a burn-out they are not.
        return not left or (not infected.all() and change[~infected].max() < _GONE)

    def _is_still_to_come(self) -> bool:
        """Whether a delay may yet bring infection back from the past."""
        past = self._solver.system.terms.past
        if not self._infected[past.numbers].any():
            return False
        sizes = self._largest(past.blocks).reshape(-1, len(past.numbers)) / self._units[past.numbers]
        return self._solver.t < past.longest or sizes[:, self._infected[past.numbers]].max() > _GONE

    def _persists(self, rise: float, fall: float) -> bool:
        if not self._sizes[self._infected].any():
            return False
        if self._autonomous and self._infected.all():
            grows_everywhere = rise > 1e-9 and fall < 1e-6 * rise
            if self._small_outbreaks_grow or (grows_everywhere and self._is_cooperative()):
                return True
        if self._autonomous and max(rise, fall) < self._quiet and self._is_at_stable_endemic_state():
            return True
        return self._looks >= _LOOKS and self._comes_in_lasting_waves()

    @functools.cached_property
    def _small_outbreaks_grow(self) -> bool | None:
        """None where the linearised equations do not say."""
        solver = self._solver
        jacobian = Jacobian(solver, infected_reactions(solver.problem.case))
        state = disease_free_state(solver)
        if source_of_infection(solver, state) or not jacobian.evaluate(state):
            return None
        if jacobian.is_delayed and not jacobian.cooperative:  # only then does the sign not depend on the lag
            return None
        sign = -1 if jacobian.bound < 0 else growth_sign(balanced(jacobian))[0]
        return sign > 0 if sign else None

    @functools.cached_property
    def _small_ones_do_best(self) -> bool:
        """Whether no derivative of a reaction is ever larger than at zero, so the linear equations bound the rest."""
        solver = self._solver
        jacobian = Jacobian(solver, infected_reactions(solver.problem.case))
        state = disease_free_state(solver)
        if jacobian.moves_with_state or not (jacobian.evaluate(state) and jacobian.cooperative):
            return False
        at_zero = [slope + 1e-12 * abs(slope) for slope in jacobian.slopes()]
        for factor in np.geomspace(1e-4, 1e4, 33):
            state[...] = factor * self._units.reshape(-1, 1, 1, 1)
            is_finite = jacobian.evaluate(state)
            exceeds = any((slope > most).any() for slope, most in zip(jacobian.slopes(), at_zero, strict=True))
            if solver.comm.allreduce(exceeds) or not is_finite:
                return False
        return True

    def _is_cooperative(self) -> bool:
        jacobian = Jacobian(self._solver, infected_reactions(self._solver.problem.case))
        state = self._solver.integrator.state().copy()
        for block in state:
            self._solver.grid.fill_ghosts(block)  # extrapolation leaves them out
        return not jacobian.is_delayed and jacobian.evaluate(state) and jacobian.cooperative

    def _is_at_stable_endemic_state(self) -> bool:
        present = (self._sizes / self._units)[self._infected].max()
        if present < _GONE:
            return False
        self._quiet /= 4
        self._finder = self._finder or RootFinder(self._solver, self._units)
        root = self._finder.find()
        endemic = root and (self._largest(root.state) / self._units)[self._infected].max() > present / 2
        return bool(root and endemic and root.sign <= 0 and root.distance < NEAR * present)

    def _comes_in_lasting_waves(self) -> bool:
        """Seasons or an oscillation: the last wave is as high as the one before, with real troughs between."""
        curve = (np.array(self._history) / self._units)[:, self._infected].max(axis=1)
        inner = curve[1:-1]
        crests = 1 + np.flatnonzero((inner > curve[:-2]) & (inner >= curve[2:]))
        if len(crests) < 3 or crests[-1] < len(curve) // 2:
            return False
        last, previous = curve[crests[-1]], curve[crests[-2]]
        return last > max(0.95 * previous, _GONE) and curve[crests[-2] : crests[-1]].min() < 0.95 * last


class CheckpointError(ParbactError):
    """The fault is the disk's and not the run's, so it ends the sweep instead of going into the table."""

    def __init__(self, cause: ParbactError) -> None:
        super().__init__(cause)
        self.cause = cause


class Trial(Hook):
    """One run of a sweep: its measures, and the checkpoint from which it goes on after a stop. Collective.

    It has no result file, but its checkpoint is named as if `path` were one.
    """

    def __init__(self, solver: Solver, path: Path, identity: str) -> None:
        self._solver = solver
        self._path = path
        self._identity = identity
        self._watch = OutcomeWatch(solver)
        self._peaks = [(statistics.total, 0.0) for statistics in solver.statistics()]
        self._latest = [[0.0, *(total for total, _ in self._peaks)]]
        with _for_the_sweep():
            self._restore()

    def finish(self, pool: Hook) -> dict[str, Any] | None:
        """The outcome and the measures, or None if it was stopped first."""
        solver = self._solver
        case = self._solver.case
        solver.run(case.time.end, self._watch, self, pool, Checkpoints(self._save, case.checkpoint_every))
        if solver.t < case.time.end:
            return None
        species = {
            name: dict(zip(MEASURES, (*peak, final.total, final.min, final.max), strict=True))
            for name, peak, final in zip(case.species_names, self._peaks, solver.statistics(), strict=True)
        }
        return {"outcome": self._watch.outcome, "species": species}

    def pause(self) -> float:
        return next_sample_time(self._latest[-1][0], self._solver.case.time.end)

    def look_before_events(self) -> None:
        if self._is_at_event():
            self._sample()

    def look(self, votes: int) -> None:
        end = self._solver.case.time.end
        if sample_number(self._solver.t, end) != sample_number(self._latest[-1][0], end) or self._is_at_event():
            self._sample()

    def _is_at_event(self) -> bool:
        t = self._solver.t
        return any(len(event.times(t * (1 - 1e-11), t * (1 + 1e-11))) for event in self._solver.case.events)

    def _sample(self) -> None:
        """Sample the species' totals, and update their peaks."""
        solver = self._solver
        self._latest = [*self._latest[-2:], [solver.t, *(statistics.total for statistics in solver.statistics())]]
        times, *curves = np.transpose(self._latest)
        # Adaptive steps are long enough to stride over the top.
        is_smooth = (
            solver.case.time.tolerance
            and np.diff(times).all()
            and solver.integrator.timeline.jumps_around(times[-1] * (1 - 1e-9))[0] <= times[0]
        )
        for n, totals in enumerate(curves):
            total = totals[-1]
            when = times[-1]
            if is_smooth and len(totals) == 3 and totals[1] - max(totals[0], totals[2]) > 1e-9 * abs(totals[1]):
                parabola = np.polynomial.Polynomial.fit(times, totals, 2)
                when = parabola.deriv().roots()[0]
                total = parabola(when)
            # A total that has levelled off must not peak at a time that rounding picks.
            if total > self._peaks[n][0] + 1e-9 * abs(self._peaks[n][0]):
                self._peaks[n] = float(total), float(when)

    def _arrays(self, record: dict[str, Any] | None = None) -> checkpoint.Arrays:
        return self._solver.arrays(record) | self._watch.arrays()

    def _save(self) -> None:
        solver = self._solver
        record = solver.record() | {
            "run_id": self._identity,
            "judge": self._watch.numbers(),
            "peak_totals": self._peaks,
            "latest_totals": self._latest,
        }
        with _for_the_sweep():
            on_root(solver.comm, lambda: self._path.parent.mkdir(exist_ok=True))
            checkpoint.write_checkpoint(self._path, solver.comm, self._arrays(), record)

    def _restore(self) -> None:
        solver = self._solver
        if record := on_root(solver.comm, lambda: checkpoint.read_record(self._path)):
            if record["run_id"] != self._identity:
                raise InputError(f"{checkpoint_path(self._path)} is the checkpoint of another run; remove it")
            checkpoint.read_arrays(self._path, solver.comm, self._arrays(record), record)
            solver.restore(record)
            self._peaks = record["peak_totals"]
            self._latest = record["latest_totals"]
            self._watch.restore(record["judge"])


@contextmanager
def _for_the_sweep() -> Iterator[None]:
    try:
        yield
    except ParbactError as error:
        raise CheckpointError(error) from error
