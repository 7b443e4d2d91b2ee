"""The outcome of a run, which is whether its outbreak dies or persists, and the threshold between the two.

No rule rests on slow change alone, which is also what a solution shows as it passes the unstable state at a
threshold. docs/analysis.md gives the rules in words.
"""

import functools
import math
from typing import Any

import numpy as np

from ..case.case import Case
from ..diagnostics import Progress, says_once
from ..errors import InputError, RunError
from ..expressions.intervals import enclose
from ..parallel.grid import Grid
from ..parallel.reductions import maximum
from ..parallel.runtime import MPI
from ..solver.hooks import Hook
from ..solver.pool import SolverCache
from ..solver.solver import Solver
from .equilibrium import NEAR, RootFinder, largest
from .jacobian import Jacobian
from .linearisation import growth_sign, varies_in_time
from .reproduction import balanced, disease_free_state, infected_reactions, source_of_infection

EXTINCT = "extinct"
PERSISTS = "persists"
UNDECIDED = "undecided"
FAILED = "failed"

_LOOKS = 100
# Relative to each species' largest value so far.
_GONE = 1e-6
_LONG_GONE = 1e-12
_QUIET = 1e-4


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
    """This hook decides the outcome. With `ends_run`, it ends the run once that is known."""

    def __init__(self, solver: Solver, ends_run: bool = False) -> None:
        self._solver = solver
        self._ends_run = ends_run
        case = solver.case
        self._infected = np.array([name not in case.disease_free for name in case.species_names])
        self._last_event = max((t for event in case.events for t in event.times(0, case.time.end)), default=-np.inf)
        self._settles = not (varies_in_time(solver) or any(event.every for event in case.events))
        self._autonomous = False
        self._before = solver.integrator.state().copy()
        self._sizes = self._peaks = largest(solver, self._before)
        self._history: list[np.ndarray] = []
        self._looks = 0
        self._quiet = _QUIET
        self._finder: RootFinder | None = None
        self.outcome = UNDECIDED

    def pause(self) -> float:
        return (self._looks + 1 - 2e-6) / _LOOKS * self._solver.case.time.end if self.outcome == UNDECIDED else np.inf

    def look(self, votes: int) -> bool:
        looks = int(self._solver.t / self._solver.case.time.end * _LOOKS + 1e-6)
        if self.outcome == UNDECIDED and looks > self._looks:
            self.outcome = self._judge(looks)
        return self._ends_run and self.outcome != UNDECIDED

    def _judge(self, looks: int) -> str:
        """Compare the state with that at the last look."""
        solver = self._solver
        is_left_alone = self._looks / _LOOKS * solver.case.time.end > self._last_event * (1 + 1e-5)
        self._autonomous = self._settles and is_left_alone
        self._looks = looks
        state = solver.integrator.state()
        earlier = self._sizes
        self._sizes = largest(solver, state)
        self._peaks = np.maximum(self._peaks, self._sizes)
        self._history.append(self._sizes)
        change = (state - self._before)[:, *solver.grid.owned].reshape(len(state), -1)
        rise, fall = maximum(solver.comm, [change.max(axis=1), -change.min(axis=1)]) / self._units
        self._before[...] = state
        if not is_left_alone and looks < _LOOKS:
            return UNDECIDED
        if self._is_extinct(earlier, np.maximum(rise, fall)):
            return EXTINCT
        return PERSISTS if self._persists(rise.max(), fall.max()) else UNDECIDED

    def arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        """These and `numbers` are all that a checkpoint needs, as for an integrator."""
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

    def _is_extinct(self, earlier: np.ndarray, change: np.ndarray) -> bool:
        infected = self._infected
        at_end = self._looks >= _LOOKS
        left = (self._sizes / self._units)[infected].max()
        if self._autonomous and infected.all() and self._small_outbreaks_grow is False and self._small_ones_do_best:
            return True
        if left > _GONE or (self._sizes > earlier)[infected].any() or self._is_still_to_come():
            return False
        if not self._autonomous:
            return at_end or 0 < left < _LONG_GONE
        if not self._small_outbreaks_grow:
            return self._small_outbreaks_grow is False or at_end
        # In a trough between two waves the susceptible are coming back. After a burn-out they are not.
        return not left or (not infected.all() and change[~infected].max() < _GONE)

    def _is_still_to_come(self) -> bool:
        """Tell whether a delay may yet bring infection back from the past."""
        past = self._solver.system.terms.history
        if not self._infected[past.numbers].any():
            return False
        sizes = largest(self._solver, past.blocks).reshape(-1, len(past.numbers)) / self._units[past.numbers]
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
        """This is None where the linearised equations do not say."""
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
        """Tell whether no reaction's derivative ever exceeds that at zero, so the linear equations bound the rest."""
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
        endemic = root and (largest(self._solver, root.state) / self._units)[self._infected].max() > present / 2
        return bool(root and endemic and root.sign <= 0 and root.distance < NEAR * present)

    def _comes_in_lasting_waves(self) -> bool:
        """With seasons or an oscillation, the last wave is as high as the one before, with real troughs between."""
        curve = (np.array(self._history) / self._units)[:, self._infected].max(axis=1)
        inner = curve[1:-1]
        crests = 1 + np.flatnonzero((inner > curve[:-2]) & (inner >= curve[2:]))
        if len(crests) < 3 or crests[-1] < len(curve) // 2:
            return False
        previous, last = curve[crests[-2:]]
        return last > max(0.95 * previous, _GONE) and curve[crests[-2] : crests[-1]].min() < 0.95 * last


@says_once
def threshold(
    case: Case,
    parameter: str,
    low: float,
    high: float,
    comm: MPI.Comm | None = None,
    *,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Find the value of a parameter that parts extinction from persistence.

    Bisection brackets it to within `tolerance` (by default 1e-4 of the range).
    Raises `RunError` if both ends have the same outcome, or if a run is undecided at the case's end.
    """
    case.require_species()
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the range {low:g}:{high:g} must be low:high")
    tolerance = 1e-4 * (high - low) if tolerance is None else tolerance
    if not 1e-14 * max(abs(low), abs(high)) < tolerance < math.inf:
        raise InputError(f"the tolerance must be greater than zero and than rounding, but is {tolerance:g}")
    require_uninfected_named(case.replace({parameter: high}))
    halvings = max(0, math.ceil(math.log2((high - low) / tolerance)))

    def outcome(value: float, known: str = "") -> str:
        varied = case.replace({parameter: value})
        decided = solvers(varied, _decide)
        if decided == UNDECIDED:
            raise RunError(
                f"with {parameter} = {value:.9g} the outcome is still undecided at"
                f" {varied.calendar.when(varied.time.end)}, so there is no threshold to give; try a later --end{known}"
            )
        return decided

    with SolverCache(MPI.COMM_WORLD if comm is None else comm) as solvers:
        below = outcome(low)
        above = outcome(high)
        if below == above:
            raise RunError(
                f'the outcome is "{below}" at both {parameter} = {low:g} and {high:g}, so they bracket no threshold'
            )
        for done in range(halvings):
            middle = (low + high) / 2
            decided = outcome(middle, f" or a wider --tolerance. It lies between {low:.9g} and {high:.9g}")
            if decided == below:
                low = middle
            else:
                high = middle
            if progress:
                progress(done + 3, halvings + 2)
    return {"parameter": parameter, "value": (low + high) / 2, "bracket": [low, high], "below": below, "above": above}


def _decide(solver: Solver) -> str:
    watch = OutcomeWatch(solver, ends_run=True)
    solver.run(solver.case.time.end, watch)
    return watch.outcome
