"""Many members of one case, in batches that step side by side. The batches are dealt to groups of ranks.

A batch is a value: its members' cases and a copy of their state. A solver only works on it, so that a few solvers can
serve any number of batches, and a batch that fails can be taken again in halves until one member is left to blame.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

from ..case import members, needs
from ..case.case import Case
from ..case.needs import Sizes
from ..diagnostics import Collector, say, warn
from ..domain.data import Data
from ..errors import RunError
from ..parallel.ranks import require_room_for_members, usable_ranks
from ..parallel.runtime import MPI
from ..parallel.together import Guard, together
from .hooks import Interrupts
from .solver import LINE_SOLVERS, Solver, State, without_numbers

T = TypeVar("T")
# What is done with a batch, given the member in each of its solver's lanes.
Work = Callable[[Solver, list[int]], T]

_NODES_A_RANK = 2**11, 2**16  # with fewer, exchanges cost more than they save; with more, the grid is always split
_SOLVERS_BYTES = 2**28  # on a rank
_MOST_SOLVERS = 64


def sizes_of(case: Case, data: Data, stepped: Case | None = None) -> Sizes:
    """Measure what a case's files add to its needs of memory and disk. Collective.

    `stepped` is the case with its counters, if its grid is at hand.
    """
    end = case.time.end
    tables = data.observed.values()
    # A filter goes on from period to period where there are no counts.
    rows = [max(len(table.until(end).times), math.ceil(end / table.period) if case.drift else 0) for table in tables]
    return Sizes(
        rows=max(rows, default=0),
        columns=sum(len(table.columns) for table in tables),
        cells=sum(table.values.size for table in tables) + sum(curve.values.size for curve in data.curves.values()),
        counters=len(stepped.species) - len(case.species) if stepped else len(tables),
    )


class Batch(NamedTuple):
    """Members that step side by side: their numbers, their joint case and a copy of their state."""

    members: list[int]
    case: Case
    state: State


class Ensemble(ExitStack):
    """All the members of a case, in batches on groups of ranks. The answers do not depend on the ranks.

    Every method is collective, and changes nothing if it raises.
    """

    def __init__(self, case: Case, comm: MPI.Comm, count: int, lines: str = LINE_SOLVERS[0]) -> None:
        super().__init__()
        self.comm = comm
        self.width = members.width_for(case, count) if lines == LINE_SOLVERS[0] else 1
        least = math.ceil(case.nodes / _NODES_A_RANK[1])
        most = case.nodes // _NODES_A_RANK[0]
        wanted = min(comm.size, max(least, min(most, comm.size // math.ceil(count / self.width))))
        ranks = usable_ranks([axis.nodes for axis in case.axes], wanted)
        self._groups = comm.size // ranks
        self._number = comm.rank // ranks  # spare ranks are a group with no batch
        affordable = _SOLVERS_BYTES * ranks // needs.memory_bytes(case) // self.width
        self._most_solvers = max(1, min(affordable, _MOST_SOLVERS))
        require_room_for_members(case, comm, count)
        self._said = Collector()
        self.batches: list[Batch] = []
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.group = comm.Split(self._number)
            self.guard = Guard(comm)
            self.callback(self.guard.free)
            self.callback(self.group.Free)
            self.solver = Solver(None, self.group, lines)
            self._solvers = [self.solver]
            self.callback(self.solver.close)
            self.reset([case] * count)
            on_failure.pop_all()

    def reset(self, cases: Sequence[Case]) -> None:
        batches: list[Batch] = []
        with self._together():
            dealt = members.batches(cases, self.width)[self._number :: self._groups]
            if self._number >= self._groups:
                dealt = []
            started: dict[tuple[int, ...], tuple[Batch, list[Any]]] = {}
            for numbers in dealt:
                lane_cases = members.filled([cases[n] for n in numbers], self.width)
                if (key := tuple(map(id, lane_cases))) not in started:  # batches of the same cases start alike
                    solver = self._solver(len(batches))
                    solver.reset(members.side_by_side(lane_cases, self.width))
                    started[key] = self._saved(len(batches), numbers), solver.integrator.step_classes()
                batch, classes = started[key]
                batches += self._by_class(batch._replace(members=numbers), classes)
        self.batches = batches
        self.cases = list(cases)
        self.t = 0.0
        self.steps = 0
        self.failures: dict[int, str] = {}

    def set_cases(self, cases: Sequence[Case]) -> None:
        """Go on with other parameters. Members that can no longer share their steps part."""
        batches: list[Batch] = []
        wide: dict[tuple[int, ...], Case] = {}
        with self._together():
            for batch in self.batches:
                for lanes in members.batches([cases[n] for n in batch.members], self.width):
                    part = self._part(batch, lanes)
                    place = len(batches)
                    lane_cases = members.filled([cases[n] for n in part.members], self.width)
                    if (key := tuple(map(id, lane_cases))) not in wide:
                        wide[key] = members.side_by_side(lane_cases, self.width)
                    solver = self._loaded(place, part)
                    solver.set_case(wide[key])
                    batches += self._by_class(self._saved(place, part.members), solver.integrator.step_classes())
        self.batches = batches
        self.cases = list(cases)

    def advance(self, t: float) -> None:
        self.change(lambda solver, _: solver.advance_to(t))
        self.t = t

    def change(self, work: Work[object]) -> None:
        """Do `work` on each batch. A member for which it raises a RunError is dropped, unless it is the last."""
        batches: list[Batch] = []
        failures: dict[int, str] = {}
        waiting = self.batches[::-1]
        with self._together():
            while waiting:
                batch = waiting.pop()
                place = len(batches)
                try:
                    work(self._loaded(place, batch), members.filled(batch.members, self.width))
                    batches.append(self._saved(place, batch.members))
                except RunError as error:
                    lanes = list(range(len(batch.members)))
                    half = len(batch.members) // 2
                    if half:
                        waiting += self._part(batch, lanes[half:]), self._part(batch, lanes[:half])
                    else:
                        failures[batch.members[0]] = str(error)
        most_steps = max((done.state.numbers["steps"] for done in batches), default=0)
        steps, failures_by_rank = zip(*self.comm.allgather((most_steps, failures)), strict=True)
        failures = dict(sorted(pair for of_rank in failures_by_rank for pair in of_rank.items()))
        if len(failures) + len(self.failures) == len(self.cases):
            raise RunError(f"every member has failed. In member {min(failures)}, {failures[min(failures)]}")
        self.batches = batches
        self.steps = max(steps)
        self.failures |= failures
        if failures:
            more = f", like {len(failures) - 1} more" if len(failures) > 1 else ""
            warn(
                self.comm, f"member {min(failures)} has failed{more}, and is NaN from now on: {failures[min(failures)]}"
            )

    def read(self, work: Work[T]) -> list[tuple[list[int], T]]:
        """For each batch of this rank's group, its members and what the work gives."""
        results = []
        with self._together():
            for place, batch in enumerate(self.batches):
                result = work(self._loaded(place, batch), members.filled(batch.members, self.width))
                results.append((batch.members, result))
        return results

    @property
    def local_members(self) -> list[int]:
        """The members of this rank's group."""
        return [member for batch in self.batches for member in batch.members]

    def _part(self, batch: Batch, lanes: list[int]) -> Batch:
        if len(lanes) == len(batch.members):
            return batch
        case = members.side_by_side([batch.case.context.members[lane] for lane in lanes], self.width)
        return Batch(
            [batch.members[lane] for lane in lanes], case, batch.state.of_lanes(members.filled(lanes, self.width))
        )

    def _solver(self, place: int) -> Solver:
        """Give the solver for the batch at a place."""
        place %= self._most_solvers
        while place >= len(self._solvers):
            self._solvers.append(self.solver.sibling())
            self.callback(self._solvers[-1].close)
        return self._solvers[place]

    def _loaded(self, place: int, batch: Batch) -> Solver:
        solver = self._solver(place)
        solver.load(batch.case, batch.state)
        return solver

    def _saved(self, place: int, numbers: list[int]) -> Batch:
        solver = self._solver(place)
        return Batch(numbers, solver.case, solver.save())

    def _by_class(self, batch: Batch, classes: Sequence[Any]) -> list[Batch]:
        """Split a batch into those whose members can share their steps."""
        classes = classes[: len(batch.members)]
        return [
            self._part(batch, [n for n, other in enumerate(classes) if other == kind])
            for kind in dict.fromkeys(classes)
        ]

    @contextmanager
    def _together(self) -> Iterator[None]:
        """One group's error becomes that of all, and what many batches have to say is said once."""
        with together(self.comm), self.solver.guard, Collector(drop=True) as held:
            yield
        with self._said:
            for diagnostic in itertools.chain.from_iterable(self.comm.gather(list(held)) or []):
                say(diagnostic._replace(key=without_numbers(diagnostic.text)))


class SingleRun:
    """An `Ensemble`'s interface for a single run, which needs no copy of its state and no other ranks to be told."""

    def __init__(self, case: Case, comm: MPI.Comm, lines: str) -> None:
        self.solver = Solver(case, comm, lines)
        self.group = comm
        self.guard = self.solver.guard
        self.close = self.solver.close
        self.local_members = [0]
        self.failures: dict[int, str] = {}

    @property
    def cases(self) -> list[Case]:
        return [self.solver.case]

    @property
    def t(self) -> float:
        return self.solver.t

    @property
    def steps(self) -> int:
        return self.solver.integrator.steps

    def reset(self, cases: Sequence[Case]) -> None:
        self.change(lambda solver, _: solver.reset(*cases))

    def set_cases(self, cases: Sequence[Case]) -> None:
        self.change(lambda solver, _: solver.set_case(*cases))

    def advance(self, t: float) -> None:
        with self.guard, Interrupts() as interrupts:
            self.solver.advance_to(t, hooks=[interrupts])

    def change(self, work: Work[object]) -> None:
        self.read(work)

    def read(self, work: Work[T]) -> list[tuple[list[int], T]]:
        with self.guard:
            return [(self.local_members, work(self.solver, self.local_members))]
