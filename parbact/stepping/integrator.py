"""The base of the fixed and the adaptive integrator: jumps, events, checkpoints and the extrapolation in space.

grid.order = 6:   w += 16 (w_h/2 − w_h) / 15, from two runs with the same steps. It removes the h⁴ term.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..case.case import Case
from ..errors import RunError
from ..parallel.grid import Grid, inject
from ..parallel.reductions import max_norm
from .system import System, set_values
from .timeline import PROPAGATIONS, Timeline


class Breakdown(NamedTuple):
    """Where this rank first met a value that is not finite. The least, over the ranks, is the origin."""

    t: float
    species: int
    place: str


class Integrator(ABC):
    """An integrator holds the state and the time, and advances them. Every method is collective."""

    def __init__(self, systems: Sequence[System]) -> None:
        """A second system is on twice the cells."""
        self.systems = systems
        self.system = systems[0]
        self.grid = systems[0].grid
        self._fine = systems[1] if len(systems) > 1 else None
        self.t = 0.0
        self.steps = 0
        self.node_steps = 0  # all the work: extrapolation's extra runs and rejected steps count
        self.breakdown: Breakdown | None = None
        self._combined: np.ndarray | None = None
        self._combined_at: float | None = None
        self.set_at: tuple[float, ...] = ()  # when values were set, and the jumps before that which still matter
        self._noted_jump = -np.inf  # the last jump that is not in the timeline
        self._events_until = -np.inf  # those up to here have happened
        self._histories = [system.terms.history for system in systems if system.terms.history.numbers]

    @property
    def case(self) -> Case:
        return self.system.case

    def derive(self) -> None:
        """Follow the parameters, once the systems have."""
        self.timeline = Timeline(self.systems[-1].problem, self.set_at)
        for history in self._histories:
            history.require(self.t)
        if self._histories and not self._histories[0].times:
            self._remember()

    def restart(self) -> None:
        """Go back to t = 0. `derive` must follow."""
        self.t = 0.0
        self.steps = 0
        self.node_steps = 0
        self._combined_at = None
        self.set_at = ()
        self._noted_jump = self._events_until = -np.inf
        self.make_room({})

    def note_jump(self) -> None:
        """Take the next step as one after a jump. Unlike `set`, it leaves the stops as they are."""
        self._noted_jump = self.t
        self._combined_at = None

    def _jumps_around(self) -> tuple[float, float]:
        last, following = self.timeline.jumps_around(self.t)
        return max(last, self._noted_jump), following

    def set(self, number: int | None = None, values: Any = None) -> None:
        """Give a species new values on this rank's own nodes, or else the walls theirs. `derive` makes it a jump."""
        for system, run in self._runs():
            if number is None:
                system.follow_walls(run, self.t)
            for n in system.movers if number is None else [number]:
                set_values(system.problem, n, run[n], run[n][system.grid.owned] if number is None else values, self.t)
        self._combined_at = None
        self.note_setting()

    def note_setting(self) -> None:
        """Record that values were set now.

        The jumps so far are noted too, since new parameters may move them, and a delay still brings them back.
        """
        since = self.t - PROPAGATIONS * max((history.longest for history in self._histories), default=0)
        earlier = {*self.set_at, *self.timeline.stops.primary_jumps.tolist()} if self._histories else set()
        self.set_at = (*sorted(t for t in earlier if since < t < self.t), self.t)

    def advance(self, stop: float, pause: float, most: int) -> None:
        """Take from one to `most` steps. None goes past `stop`, and none but the first starts at `pause` or later."""
        if self._histories and self._is_at_break():
            self._remember()
        for history in self._histories:
            history.fault = None
        self._advance(stop, pause, 1 if self._histories else most)
        self._remember()

    def require_finite_history(self) -> None:
        """Ask once the last step has failed: a reaction may well guard against a history that is not finite."""
        by_rank = self.grid.comm.allgather([history.fault for history in self._histories if history.fault])
        if faults := [fault for of_rank in by_rank for fault in of_rank]:
            raise RunError(min(faults, key=lambda fault: fault[0])[1])

    def _is_at_break(self) -> bool:
        """Whether the species may jump or bend now, so that the history's cubics must not reach across."""
        propagated = self.timeline.stops.propagated
        following = propagated[propagated.searchsorted(self.t) :][:1]
        return self._is_at(self._jumps_around()[0]) or self.t in (*self.set_at, *following)

    @abstractmethod
    def _advance(self, stop: float, pause: float, most: int) -> None: ...

    def _remember(self) -> None:
        """Runs on one grid share the history of their combination."""
        for history, (_, run) in zip(self._histories, self._runs(), strict=False):
            history.remember(self.t, run if self._fine else self.state())

    def let_events_happen(self, but_for_now: bool = False) -> None:
        """Apply the events that are due, in the order written. Each run works them out from its own state."""
        after = self._events_until
        until = self.t * (1 - 1e-11) - 1e-300 if but_for_now else self.t * (1 + 1e-11)
        self._events_until = max(until, after)
        if self.timeline.has_no_jump_between(after, self._events_until):  # every event is a jump
            return
        for number, event in enumerate(self.case.events):
            if not len(event.times(after, self._events_until)):
                continue
            for system, run in self._runs():
                problem = system.problem
                values = {
                    name: problem.fill(system.grid.zeros(), expression, self._earliest(), system.named(run))
                    for name, expression in problem.case.events[number].values
                }
                for name, block in values.items():
                    if place := next(filter(None, system.grid.comm.allgather(problem.first_not_finite(block))), None):
                        raise RunError(
                            f"events.{event.name} gives {name} no finite number at {self.case.calendar.when(self.t)}, "
                            f"first at {place}"
                        )
                    n = self.case.species_names.index(name)
                    set_values(problem, n, run[n], block[system.grid.owned], self._earliest())
                self.note_jump()

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The most that a Krylov solve has taken."""

    @abstractmethod
    def _runs(self) -> Sequence[tuple[System, np.ndarray]]:
        """The system and the state of each run. The finer grid's is the last."""

    @abstractmethod
    def _arrays(self) -> dict[str, tuple[Grid, np.ndarray]]: ...

    def arrays(self) -> dict[str, tuple[Grid, np.ndarray]]:
        """With `numbers`, all that a checkpoint needs: stacks of blocks, to be read, or filled in after `make_room`."""
        histories = zip(self.systems, self._histories, strict=False)
        return self._arrays() | {
            f"past{n}": (system.grid, history.blocks) for n, (system, history) in enumerate(histories)
        }

    def make_room(self, numbers: dict[str, Any]) -> None:
        """Size the history for a checkpoint's numbers."""
        for history in self._histories:
            history.make_room(numbers.get("past", []))

    def state(self) -> np.ndarray:
        """A block for each species, right on this rank's own nodes. Good until the next step."""
        runs = self._runs()
        if len(runs) == 1 or not self.steps:
            return runs[0][1]
        if self._combined is None:
            self._combined = self.grid.zeros(len(self.case.species))
        if self._combined_at != self.t:
            for number, block in enumerate(self._combined):
                self._in_time(number, block)
                if self._fine:
                    block[self.grid.owned] += self._in_space(number)
            self._combined_at = self.t
        return self._combined

    def clear(self, numbers: slice) -> None:
        """Set species that no other depends on to zero."""
        for _, run in self._runs():
            run[numbers] = 0
        self._combined_at = None

    def estimates(self) -> dict[str, list[float]]:
        """Each species' estimated errors now, by their names in the summary."""
        if not self._fine:
            return {}
        numbers = range(len(self.case.species))
        return {"space_error_estimate": [max_norm(self.grid, self._in_space(n)) for n in numbers]}

    def step_classes(self) -> list[object]:
        """For each member, what decides the steps that it would be given alone, if it is not to share another's."""
        return [None] * self.grid.width

    def step_warning(self) -> str | None:
        """A warning about the steps so far, given once. Ask at each frame."""
        return None

    def _in_time(self, number: int, block: np.ndarray) -> None:
        """Fill in what the runs on this grid give together."""
        block[...] = self._runs()[0][1][number]

    def _in_space(self, number: int) -> np.ndarray:
        """What the finer grid adds."""
        assert self._fine
        runs = [run for _, run in self._runs()]
        grid = self._fine.grid
        coarse = runs[0][number][self.grid.owned]
        shared = np.empty(coarse.shape)
        inject(self.grid.comm, [2] * len(grid.axes), (grid, runs[-1][number][grid.owned]), (self.grid, shared))
        return 16 / 15 * (shared - coarse)

    def _is_at(self, jump: float) -> bool:
        return self.t <= jump * (1 + 1e-14)

    def _earliest(self) -> float:
        """The time at which the next step first reads what is given."""
        return max(self.t, self.timeline.stops.earliest.item(self.timeline.stretch_at(self.t)))

    def numbers(self) -> dict[str, Any]:
        """The part of a checkpoint that is not `arrays`."""
        numbers: dict[str, Any] = {"t": self.t, "steps": self.steps, "node_steps": self.node_steps}
        if self._histories:
            numbers["past"] = list(self._histories[0].times)
        if self.case.events:
            numbers["events_until"] = max(self._events_until, -1.0)
        return numbers

    def restore(self, numbers: dict[str, Any]) -> None:
        """Go on from a checkpoint's numbers, once the own nodes of `arrays` have been filled in."""
        self.t = numbers["t"]
        self.steps = numbers["steps"]
        self.node_steps = numbers["node_steps"]
        self._noted_jump = -np.inf
        self._combined_at = None
        self._events_until = numbers.get("events_until", self.t * (1 - 1e-11) if self.t else -1.0)
        if any(system.grid.has_ghosts for system in self.systems):
            for grid, blocks in self.arrays().values():
                for block in blocks:
                    grid.fill_ghosts(block)

    def load(self, arrays: Sequence[np.ndarray], numbers: dict[str, Any]) -> None:
        """Go on from copies of its own `arrays` and `numbers`."""
        self.make_room(numbers)
        for (_, blocks), saved in zip(self.arrays().values(), arrays, strict=True):
            blocks[...] = saved
        self.restore(numbers)

    def take_over(self, other: "Integrator") -> None:
        """Go on from where another one on the same grid has come to."""
        has_same_history = self.system.terms.history.numbers == other.system.terms.history.numbers
        self.make_room(other.numbers() if has_same_history else {})
        for name, (_, blocks) in (self.arrays() if has_same_history else self._arrays()).items():
            blocks[...] = other.arrays()[name][1]
        self.restore(other.numbers())
        self.set_at = other.set_at
        self.derive()
