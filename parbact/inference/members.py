"""A filter's members on a grid: they take factors for the drifting parameters, and give the counts that they expect."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import TypeVar

import numpy as np

from ..case import members
from ..case.case import Case
from ..codegen.compiler import Call
from ..codegen.kernels import sums
from ..domain.shares import Spreading
from ..errors import RunError, Stopped
from ..parallel.grid import LANES, Grid
from ..parallel.ranks import require_room_for_members
from ..solver.ensemble import sizes_of
from ..solver.expectations import Accumulator
from ..solver.hooks import STOPPED, Hook
from ..solver.solver import Solver, State
from .localisation import count_regions, localise

T = TypeVar("T")
Factors = Mapping[str, np.ndarray]  # [region, member] for each drifting parameter


class DriftSetter:
    """Fills the maps of drift of a solver's grids from the factors of one batch of members. Collective."""

    def __init__(self, solver: Solver) -> None:
        self.problem = solver.problem
        self._factors: dict[str, np.ndarray] = {}  # [region, lane], with a last row of ones for the land of no region
        calls: list[Call] = []
        for name, drift in solver.case.drift.items():
            count = count_regions(solver, drift.regions)
            self._factors[name] = factors = np.ones((count + 1, solver.grid.width))
            for system in solver.integrator.systems:
                for block, spreading in system.problem.drift.of(name, drift.regions):
                    calls.append(_spreading_call(factors, spreading, block, system.grid))
        self._calls = calls

    def __call__(self, factors: Factors, lanes: np.ndarray) -> None:
        for name, values in factors.items():
            values.take(lanes, 1, self._factors[name][:-1], "clip")
        for call in self._calls:
            call()


def _spreading_call(factors: np.ndarray, spreading: Spreading | None, block: np.ndarray, grid: Grid) -> Call:
    if spreading is None:
        return functools.partial(np.copyto, block, factors[0])
    vectors = sums.by_vectors(grid.places(spreading.nodes), spreading.regions, spreading.weights, grid.width)
    return sums.hand_out.bind(factors, np.zeros(LANES * factors.size), *vectors, block.ravel())


class Members(ExitStack):
    """The members of a filter, which differ only in their drift. One solver takes batch after batch of them.

    A batch is as many members as step side by side, each in a lane of the same SIMD vectors. Their `state` is a value,
    with an entry for each batch. They share the site and the ranks of a solver that adds up the expected counts, and
    they fail together. Every method is collective: all those ranks must call it.
    """

    def __init__(self, solver: Solver, case: Case, size: int | None = None) -> None:
        """There are `size` members, by default as many as the case says. They start at t = 0."""
        super().__init__()
        if not case.observations:
            raise case.error("drift", "it follows counts, and there are none; add a table such as [observations.cases]")
        self.size = size or case.ensemble.members
        self.width = members.width_for(case, self.size)
        self.site = solver.open(case)
        sizes = sizes_of(case, solver.data, self.site.regional.as_stepped(case, counting=True))
        require_room_for_members(case, solver.comm, self.size, sizes)
        self.batches = [range(first, min(first + self.width, self.size)) for first in range(0, self.size, self.width)]
        self._lanes = [np.array(members.filled(batch, self.width)) for batch in self.batches]
        self.localisation = functools.cache(lambda moved, counted: localise(self.solver, moved, counted))
        self.hooks: list[Hook] = []
        self._setter: DriftSetter | None = None
        self._accumulator: tuple[Case, Accumulator] | None = None
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.solver = solver.sibling()
            self.callback(self.solver.close)
            self.reset([case])
            on_failure.pop_all()

    def reset(self, cases: Sequence[Case]) -> None:
        """Go back to t = 0, with `cases` as for `resume`."""
        self.resume(cases, [])
        self.solver.reset(self._wide)
        self.state = [self.solver.save()] * len(self.batches)

    def resume(self, cases: Sequence[Case], state: list[State]) -> None:
        """Go on from a state, with a case that differs from its own only in what lies ahead.

        Several cases share the members of a single batch equally.
        """
        self.case = cases[0]
        in_lanes = [case for case in cases for _ in range(min(self.size, self.width) // len(cases))]
        self._wide = members.side_by_side(in_lanes, self.width)
        self.state = state

    def set_case(self, case: Case) -> None:
        """Go on with other parameters."""
        wide = members.side_by_side([case], self.width)
        self.change({}, lambda solver: solver.set_case(wide))
        self.case = case
        self._wide = wide

    def copies_of(self, state: list[State], chosen: np.ndarray) -> list[State]:
        """Give a state for these members from the `chosen` of others, which if they are wide lie in one batch."""
        if self.width == 1:
            return [state[number] for number in chosen]
        return [state[0].of_lanes(chosen[self._lanes[0]].tolist())]

    def read(self, factors: Factors, work: Callable[[Solver], T]) -> list[T]:
        """Give what the work gives for each batch, with its factors. The `state` stays as it is."""
        results = []
        for state, lanes in zip(self.state, self._lanes, strict=True):
            self.solver.load(self._wide, state)
            self.give(factors, lanes)
            results.append(work(self.solver))
        return results

    def change(self, factors: Factors, work: Callable[[Solver], T]) -> list[T]:
        """The same, but the `state` becomes what the work has made of it."""
        done = self.read(factors, lambda solver: (work(solver), solver.save()))
        self.state = [state for _, state in done]
        return [result for result, _ in done]

    def give(self, factors: Factors, lanes: np.ndarray) -> None:
        """Give the solver the factors of some members."""
        if self._setter is None or self._setter.problem is not self.solver.problem:
            self._setter = DriftSetter(self.solver)
        self._setter(factors, lanes)

    def joined(self, of_batches: Sequence[np.ndarray]) -> np.ndarray:
        """Join arrays that end with a batch's lanes into one that ends with the members."""
        whole = np.concatenate(of_batches, axis=-1) if len(of_batches) > 1 else of_batches[0]
        return whole[..., : self.size]

    def advance(self, t: float, factors: Factors) -> None:
        """Go to t. Events at t wait for the next call. If the `hooks` vote to stop, this raises `Stopped`."""
        self.change(factors, lambda solver: self._run(t))

    def expect(self, t: float, factors: Factors, stays: bool = False) -> dict[str, np.ndarray]:
        """Give [column, member] of each table: the readings at t, or the counts since the last call.

        Those lack the `outer_factors`. The members advance to t, unless the state `stays` for another try.
        """

        def work(solver: Solver) -> dict[str, np.ndarray]:
            self._run(t)
            if not self._accumulator or self._accumulator[0] is not solver.case:
                self._accumulator = solver.case, Accumulator(solver)
            return self._accumulator[1]()

        of_batches = self.read(factors, work) if stays else self.change(factors, work)
        expected = {name: self.joined([read[name] for read in of_batches]) for name in of_batches[0]}
        for name, values in expected.items():
            if not math.isfinite(values.sum()):
                raise RunError(f"what a member expects of {name} is not finite at {self.case.calendar.when(t)}")
        return expected

    def _run(self, t: float) -> None:
        solver = self.solver
        if not t:  # the initial values may depend on the factors
            solver.integrator.restart()
            solver.integrator.derive()
        elif solver.t:
            solver.integrator.note_jump()
        votes = solver.run(t, *self.hooks, holds_events=True) if t > solver.t else solver.poll(self.hooks)
        if votes & STOPPED:
            raise Stopped("stopped on a signal")
