"""Steps of the W-method, chosen to keep the error of each within a tolerance."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..codegen.compiler import Call, Program
from ..codegen.kernels import step_loop, step_size
from ..codegen.kernels.step_size import Slot
from ..errors import RunError
from ..limits import DEFAULT_TOLERANCE, STEPS_A_BATCH, TOLERANCE_ON_A_MAP
from ..parallel.grid import LANES, Grid, aligned_zeros
from ..parallel.runtime import MPI
from .integrator import Breakdown, Integrator
from .system import System
from .tableau import HALVES, KUTTA, KUTTA_IS_STABLE_TO, Tableau
from .wmethod import StepArrays, WMethod

# In a step far longer than a wave takes to die, the factors leave it as it is, and no error shows. So steps start
# from this many times the shortest such time, and each wave meets a length that damps it.
_GENTLE_START = 30
# Heun's step errs no more than a halved one may, if a stop has cut it to this share of the proposal.
_HEUN_SHARE = 0.68
_CRAWL_STEPS = 10_000
# The slots that a checkpoint keeps, by their names in it.
_KEPT = {name: Slot[name.upper()].value for name in ("step", "proposal", "moved_first", "halved", "latest_rate")}
_RESTORED = {name: Slot[name.upper()].value for name in ("t", "steps", "rejected")} | _KEPT


class AdaptiveSteps(Integrator):
    """The W-method runs on each grid, and one controller chooses the steps of all."""

    def __init__(self, systems: Sequence[System]) -> None:
        super().__init__(systems)
        count = len(self.case.species)
        self._slots = slots = np.zeros(len(Slot))
        self._controls = StepArrays(
            step=slots[Slot.STEP : Slot.STEP + 1],
            tableau=KUTTA.table.copy(),
            is_halved=slots[Slot.IS_HALVED : Slot.IS_HALVED + 1],
            shift=np.ones(2),
            times=np.zeros(5),
            measured=aligned_zeros((count, step_size.MEASURES, max(LANES, self.grid.width))),
            sizes=np.zeros((count, self.grid.width)),
        )
        self._methods = [WMethod(system, self._controls) for system in self.systems]
        self._work = sum(math.prod(method.system.grid.global_shape) for method in self._methods)
        self._crawl_mark = 0, 0.0
        self._log = np.zeros(STEPS_A_BATCH)
        self._replayed = np.empty(0)
        self.taken: list[np.ndarray] | None = None  # a list here gets the ends of the steps
        self.derive()

    def derive(self) -> None:
        super().derive()
        slots = self._slots
        time = self.case.time
        # Three steps in a lag give its history a cubic.
        self._longest = min([time.longest, *(lag / 3 for _, lag in self.case.delays.values())])
        slots[Slot.TOLERANCE] = time.tolerance
        slots[Slot.LONGEST] = self._longest
        slots[Slot.SHORTEST] = 1e-40 * time.end
        slots[Slot.GROWTH] = 1
        slots[Slot.STEADY_RATE] = self._methods[-1].steady_rate
        slots[Slot.FASTEST] = self.systems[-1].fastest_movement
        self._gentle = _GENTLE_START / (self.systems[-1].fastest_movement or 1e-300)
        first = time.longest if time.longest < math.inf else self.case.frame_times[1] / 16
        slots[Slot.PROPOSAL] = min(self._gentle, self._longest, slots[Slot.PROPOSAL] if self.t else first)
        self._plan()

    def restart(self) -> None:
        super().restart()
        self._slots[:] = 0
        self._controls.sizes[:] = 0
        self._crawl_mark = (0, 0.0)
        self._replayed = np.empty(0)
        self.taken = None
        for method in self._methods:
            method.system.start(method.state)

    def _plan(self) -> None:
        slots = self._slots
        controls = self._controls
        self._stops = stops = self.timeline.stops
        self._times = times = np.union1d(stops.times, self._replayed)
        within = stops.times.searchsorted(times, "right") - 1
        stretches = np.column_stack([times, np.append(times[1:], np.inf), stops.earliest[within], stops.latest[within]])
        accept: list[Call] = [
            *(call for method in self._methods for call in method.accept),
            step_size.finish.bind(slots, self._log),
        ]
        negligible = np.array([species.negligible for species in self.case.species])
        switched = np.array([name in self.system.kinetics.switched for name in self.case.species_names], dtype=float)
        factors = np.ones(len(self.case.species))
        if self.case.time.scheme == "adi":
            factors[:] = [max(1, len(species.moves_along)) for species in self.case.species]
        share: list[Call] = [self._share_measures] if self.grid.comm.size > 1 else []
        # So that a run's error goes as the 4/3 power of the tolerance with either tableau.
        tableaus = np.array([KUTTA.table, HALVES.table])
        Tableau(tableaus[1]).error *= max(1, TOLERANCE_ON_A_MAP / slots[Slot.TOLERANCE]) ** (1 / 3)
        slots[Slot.SHORT] = _HEUN_SHARE * min(1, slots[Slot.TOLERANCE] / TOLERANCE_ON_A_MAP) ** (1 / 9)
        # Stiff halved steps tighten a loose tolerance towards the usual one.
        slots[Slot.MOST_TIGHTENING] = min(slots[Slot.TOLERANCE], TOLERANCE_ON_A_MAP) / DEFAULT_TOLERANCE
        calls: list[Call] = [
            step_size.plan.bind(
                slots, stretches, tableaus, KUTTA_IS_STABLE_TO, controls.tableau, controls.times, controls.shift
            ),
            *(call for method in self._methods for call in method.feed),
            *self._attempt(share),
            *share,
            step_size.judge.bind(
                slots, controls.measured, negligible, factors, switched, controls.sizes, controls.tableau, len(accept)
            ),
            *accept,
        ]
        self._program = Program(calls, repeat=True)
        self.system.load(self._program)

    def _attempt(self, share: list[Call]) -> list[Call]:
        """One try at a step, in whichever way its stiffness allows. `share` gives every rank the same measures."""
        slots = self._slots
        controls = self._controls
        methods = self._methods
        calls: list[Call] = [call for method in methods for call in method.reactions_first]
        if other := [call for method in methods for call in method.movement_first]:
            choose = functools.partial(step_size.choose_order.bind, slots, controls.measured)
            calls = [*share, *_either(choose, other, calls)]
        factorise = [call for method in methods for call in method.factorise]
        calls = [
            step_loop.skip_unless_changed.bind(controls.shift[1:], np.zeros(1), len(factorise)),
            *factorise,
            *(call for method in methods for call in method.begin),
            *calls,
        ]
        if first := [call for method in methods for call in method.explicit.first]:
            kutta = [call for method in methods for call in method.explicit.kutta]
            heun = [call for method in methods for call in method.explicit.heun]
            rest = _either(functools.partial(step_size.skip_unless_short.bind, slots), heun, kutta)
            rest.append(step_loop.skip.bind(len(calls)))
            skip_if_stiff = functools.partial(step_size.skip_if_stiff.bind, slots, controls.measured, controls.tableau)
            explicit: list[Call] = [*first, *share, skip_if_stiff(len(rest)), *rest]
            calls = [skip_if_stiff(len(explicit)), *explicit, *calls]
        return calls

    def replay(self, ends: np.ndarray) -> None:
        """Take another run's steps, whatever their errors, so that the two differ only as their cases do."""
        self._replayed = ends
        self._gentle = np.inf
        self._slots[[Slot.TOLERANCE, Slot.GROWTH, Slot.LONGEST, Slot.FASTEST]] = np.inf
        self._slots[Slot.PROPOSAL] = 1e300
        if self.case.delays:  # another lag has other stops
            self._slots[[Slot.LONGEST, Slot.PROPOSAL]] = self._longest
        self._plan()

    def _share_measures(self) -> None:
        self.grid.comm.Allreduce(MPI.IN_PLACE, self._controls.measured.view(np.int64), MPI.MAX)

    @property
    def rejected(self) -> int:
        return int(self._slots[Slot.REJECTED])

    @property
    def moved_first(self) -> int:
        return int(self._slots[Slot.MOVED_FIRST])

    @property
    def halved(self) -> int:
        return int(self._slots[Slot.HALVED])

    @property
    def iterations(self) -> int:
        return max(method.iterations for method in self._methods)

    def _advance(self, stop: float, pause: float, most: int) -> None:
        slots = self._slots
        tried = self.steps + self.rejected
        self.timeline.cover(stop)
        if self._stops is not self.timeline.stops:
            self._plan()
        last_jump, next_jump = self._jumps_around()
        for method in self._methods:
            if self._is_at(last_jump):
                method.system.follow_walls(method.state, self._earliest())
                slots[Slot.PROPOSAL] = min(slots[Slot.PROPOSAL], self._gentle)
            method.load_walls()
        slots[Slot.STRETCH] = self._times.searchsorted(self.t, "right") - 1
        slots[Slot.STOP] = stop
        slots[Slot.PAUSE] = min(stop, pause, next_jump)
        slots[Slot.LAST_STEP] = self.steps + most
        self._program()
        if self.taken is not None:
            self.taken.append(self._log[STEPS_A_BATCH - most :][: int(slots[Slot.STEPS]) - self.steps].copy())
        self.t = slots.item(Slot.T)
        self.steps = int(slots[Slot.STEPS])
        self.node_steps += (self.steps + self.rejected - tried) * self._work
        if (self.t < slots[Slot.PAUSE] and self.steps < slots[Slot.LAST_STEP]) or self._is_crawling():
            self._give_up()

    def _is_crawling(self) -> bool:
        steps, t = self._crawl_mark
        if self.steps < steps + _CRAWL_STEPS:
            return False
        self._crawl_mark = self.steps, self.t
        return (self.t - t) / (self.steps - steps) < self.case.time.end / limits.STEPS

    def _give_up(self) -> None:
        """Name a reaction that is not finite, if one is."""
        for method in self._methods:
            system = method.system
            fields = dict(zip(self.case.species_names, method.state, strict=True))
            for number, reaction in enumerate(system.kinetics.reactions):
                values = system.problem.fill(system.grid.zeros(), reaction, self._controls.times.item(3), fields)
                if not self.breakdown and (place := system.problem.first_not_finite(values)):
                    self.breakdown = Breakdown(self.t, number, place)
        if self.grid.comm.allreduce(bool(self.breakdown), MPI.LOR):
            return
        self.require_finite_history()
        message = (
            f"at {self.case.calendar.when(self.t, 9)} the step has shrunk to {self._slots[Slot.PROPOSAL]:.2g}"
            " to meet time.tolerance, too small to go on with: the solution may blow up there, or a reaction is not"
            " finite just beyond it. If a species is only noise by then, give it a size that is negligible"
        )
        if switched := self.system.kinetics.switched:
            name, cause = next(iter(switched.items()))
            message += (
                f". Or species.{name}.reaction flips back and forth, since it switches on {cause}: let it taper, as"
                f" min(rate, {cause} / 0.1) does in the place of where({cause} > 0, rate, 0)"
            )
        raise RunError(message)

    def _runs(self) -> Sequence[tuple[System, np.ndarray]]:
        return [(method.system, method.state) for method in self._methods]

    def _arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        return {f"run{n}/state": (method.system.grid, method.state) for n, method in enumerate(self._methods)}

    def numbers(self) -> dict[str, Any]:
        kept = {name: self._slots[place] for name, place in _KEPT.items()}
        return super().numbers() | kept | {"rejected": self.rejected, "sizes": self._controls.sizes.ravel().tolist()}

    def restore(self, numbers: dict[str, Any]) -> None:
        """Format 1 has the state and the counts of another method, and no more is needed."""
        super().restore(numbers)
        for name, place in _RESTORED.items():
            self._slots[place] = numbers.get(name, 0)
        self._slots[Slot.PROPOSAL] = min(self._slots[Slot.PROPOSAL], self._slots[Slot.LONGEST])
        self._controls.sizes.ravel()[:] = numbers.get("sizes", 0)
        self._crawl_mark = self.steps, self.t


def _either(skip_first: Callable[[int], Call], first: list[Call], second: list[Call]) -> list[Call]:
    """The calls of a choice. `skip_first` makes the call that decides, from how many it is to skip for the `second`."""
    return [skip_first(len(first) + 1), *first, step_loop.skip.bind(len(second)), *second]
