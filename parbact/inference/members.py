"""A filter's members on a grid, and the localisation of what their counts may move."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..case import members
from ..case.case import Case
from ..case.scope import drift_symbol
from ..domain.sharing import outer_factors
from ..errors import RunError, Stopped
from ..solver.ensemble import Batch, Ensemble
from ..solver.expectations import Accumulator, Point
from ..solver.hooks import STOPPED, Hook
from ..solver.solver import Solver

Factors = Mapping[str, np.ndarray]  # [region, member] for each drifting parameter
# The name of regions, a table's name with the point that it is read at, or None for the whole domain.
Place = str | tuple[str, tuple[float, ...]] | None


class Localisation:
    """Says which places a table's columns may move. With few members, distant ones would be correlated by chance.

    It is made from triples of a place, a column and a weight. Arrays are [place or column, member].
    """

    def __init__(self, count: int, places: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> None:
        # A place that no column reaches gets a link of no weight, so that each has a sum.
        alone = np.setdiff1d(np.arange(count), places)
        places = np.r_[places, alone]
        order = np.argsort(places, kind="stable")
        self._places = places[order]
        self._columns = np.r_[columns, 0 * alone][order]
        self._weights = np.r_[weights, 0.0 * alone][order, None]
        self._firsts = self._places.searchsorted(np.arange(count))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The columns' values, weighted and added up at each place."""
        return np.add.reduceat(self._weights * values[self._columns], self._firsts)

    def regression(self, values: np.ndarray, z: np.ndarray, increments: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """How far the places' values move: cov(value, z) × the increment of z.

        Where several columns move one place, vague counts add up and precise ones are averaged, by their mean gain.
        That is Kalman's rule if the columns all read the same thing, and cautious otherwise.
        """
        covariances = _covariances(values[self._places], z[self._columns])
        moves = np.add.reduceat(self._weights * covariances * increments[self._columns], self._firsts)
        gains = 1 - (1 + _covariances(increments, z)) ** 2
        counts = np.maximum(self.total(is_seen[:, None]), 1)
        return moves / (1 + (counts - 1) * self.total(gains) / counts)


class Identity(Localisation):
    """Each column is a place. This is the usual case, and needs no sums."""

    def __init__(self) -> None:
        pass

    def total(self, values: np.ndarray) -> np.ndarray:
        return values

    def regression(self, values: np.ndarray, z: np.ndarray, increments: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        return _covariances(values, z) * increments


def _covariances(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (values * z).sum(axis=1, keepdims=True) / z.shape[1]


class Members(ExitStack):
    """They share the site and the ranks of a solver that is `counting`. Every method is collective.

    Their `state` is a value, so a period is run again by putting back the state that it began with.
    """

    def __init__(self, solver: Solver, case: Case, size: int | None = None) -> None:
        """There are `size` members, by default as many as the case says."""
        super().__init__()
        if not case.observations:
            raise case.error("drift", "it follows counts, and there are none; add a table such as [observations.cases]")
        self.size = size or case.ensemble[0]
        self.site = solver.open(case)
        self.ensemble = self.enter_context(Ensemble(case, solver.comm, self.size, beside=solver))
        self.localisation = functools.cache(self._localisation)
        self.hooks: list[Hook] = []
        self._accumulators: dict[Solver, tuple[Case, Accumulator]] = {}

    @property
    def case(self) -> Case:
        return self.ensemble.cases[0]

    @property
    def state(self) -> list[Batch]:
        return self.ensemble.batches

    @state.setter
    def state(self, batches: list[Batch]) -> None:
        self.ensemble.batches = batches

    def reset(self, case: Case) -> None:
        self.ensemble.reset([case] * self.size)

    def change(self, case: Case) -> None:
        """Go on with other parameters."""
        self.ensemble.set_cases([case] * self.size)

    def resume(self, case: Case, state: list[Batch]) -> None:
        """Go on from a state, with a case that differs from its own only in what lies ahead."""
        wide = members.side_by_side([case], self.ensemble.width)
        self.state = [batch._replace(case=wide) for batch in state]
        self.ensemble.cases = [case] * self.size

    def first_of(self, state: list[Batch]) -> list[Batch]:
        """A state for these members, from the first of a larger ensemble's. They must fit into one batch, if wide."""
        if self.ensemble.width == 1:
            return state[: self.size]
        lanes = members.filled(range(min(self.size, len(state[0].members))), self.ensemble.width)
        return [Batch(list(range(self.size)), state[0].case, state[0].state.of_lanes(lanes))]

    def count(self, place: Place) -> int:
        return len(self.site.regional.shares(place).areas) if isinstance(place, str) else 1

    def advance(self, t: float, factors: Factors, reads: bool) -> dict[str, np.ndarray]:
        """If it `reads`, gives [column, member] of each table: the readings at t, or the counts since the last read.

        Those lack the `outer_factors`. Events at t wait for the next call, since they come after the counts. If
        the `hooks` vote to stop, it raises `Stopped`.
        """
        case = self.case
        read = {name: np.zeros((self.count(table.regions), self.size)) for name, table in case.observations.items()}

        def work(solver: Solver, lanes: list[int]) -> None:
            self.give(solver, lanes, factors)
            if not t:  # the initial values may depend on the factors
                solver.integrator.restart()
                solver.integrator.derive()
            elif solver.t:
                solver.integrator.note_jump()
            if (solver.run(t, *self.hooks, holds_events=True) | solver.poll(self.hooks)) & STOPPED:
                raise Stopped("stopped on a signal")
            if reads:
                for name, values in self._accumulator(solver)().items():
                    read[name][:, lanes] = values

        self.ensemble.advance(t, work)
        for name, values in read.items():
            if not np.isfinite(values).all():
                raise RunError(f"what a member expects of {name} is not finite at {case.calendar.when(t)}")
        return read

    def give(self, solver: Solver, lanes: list[int], factors: Factors) -> None:
        in_lanes = {name: values[:, lanes] for name, values in factors.items()}
        for system in solver.integrator.systems:
            system.problem.drift.set(in_lanes)

    def _accumulator(self, solver: Solver) -> Accumulator:
        if solver not in self._accumulators or self._accumulators[solver][0] is not solver.problem.case:
            self._accumulators[solver] = solver.problem.case, Accumulator(solver)
        return self._accumulators[solver][1]

    def _localisation(self, moved: Place, counted: Place) -> Localisation:
        """By how much of the smaller of two regions lies in the other."""
        from scipy import sparse

        if moved == counted:
            return Identity()
        site = self.site
        area = self.site.grid.zeros()
        area[site.grid.owned] = np.broadcast_to(site.land.area, site.grid.shape)[site.grid.owned]
        overlap: Any = self._shares(moved).T @ sparse.diags(area.ravel()) @ self._shares(counted)
        overlap = site.grid.comm.allreduce(overlap).tocoo()
        overlap.eliminate_zeros()
        rows, columns, areas = overlap.row, overlap.col, overlap.data
        smaller = np.minimum(np.bincount(rows, areas)[rows], np.bincount(columns, areas)[columns])
        return Localisation(self.count(moved), rows, columns, areas / smaller)

    def _shares(self, place: Place) -> Any:
        """A sparse matrix [node, region] of the shares of nodes, by the people in them where that is known."""
        from scipy import sparse

        site = self.site
        block = self.site.grid.zeros()
        if isinstance(place, str):
            shares = site.regional.shares(place)
            weights = site.regional.weights(place, bool(self.case.weights[place]))
            return sparse.csr_matrix((weights, (shares.nodes, shares.regions)), (block.size, self.count(place)))
        block[site.grid.ghosted] = site.land.own_area > 0
        if place:
            problem = self.ensemble.solver.problem
            nodes = np.flatnonzero(block)
            weights = Point(problem, place[1], f"observations.{place[0]}.at").weights()
            block.ravel()[nodes] = weights.reshape(-1, problem.grid.width)[problem.grid.places(nodes), 0].clip(0)
        return sparse.csr_matrix(block.reshape(-1, 1))


def place_of(case: Case, table: str) -> Place:
    source = case.observations[table]
    return (table, source.at) if source.at else source.regions


def outer_drifts(case: Case, table: str) -> list[str]:
    """The parameters whose drift only multiplies a table's counts, so that no run is needed to know its effect."""
    return outer_factors(case, case.observations[table])


def driver_of(case: Case, table: str) -> str | None:
    """The first drifting parameter in the equations of the species that a table depends on. It carries the bursts."""
    by_name = {species.name: species for species in case.species}
    waiting = set(case.observations[table].expression.symbols)
    met = set()
    read = set[str]()
    while waiting:
        met.add(symbol := waiting.pop())
        if species := by_name.get(case.delays.get(symbol, (symbol,))[0]):
            in_equation = {name for expression in species.given_in_time for name in expression.symbols}
            in_events = [value for event in case.events for name, value in event.values if name == species.name]
            read |= in_equation
            waiting |= in_equation.union(*(value.symbols for value in in_events)) - met
    return next((name for name in case.drift if drift_symbol(name) in read), None)
