"""What a run expects of each table of observations."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..case.calendar import just_after
from ..case.grid import Axis
from ..diagnostics import warn
from ..domain.problem import Problem
from ..domain.sharing import counters_of, goes_with_people
from ..expressions import Expression
from ..geo import projection
from ..inputs.observed import Observed, observation_times, place_among
from ..parallel.grid import along
from .hooks import Hook
from .solver import Solver

_NEAR = 1e6  # metres. Two numbers that as degrees lie this near the grid are not its own coordinates by chance


class Point:
    """A place at which expressions are read, by interpolation from nodes on land. Collective.

    The interpolation is cubic for the compact scheme and linear for the flux form.
    """

    def __init__(self, problem: Problem, at: Sequence[float], key: str) -> None:
        self._problem = problem
        case = problem.case
        grid = problem.grid

        walls = [(axis.low, axis.high) for axis in grid.axes]
        if case.crs and projection.degrees_on(case.crs, walls, *at):
            at = [float(coordinate) for coordinate in projection.transform(projection.DEGREES, case.crs, *at)]
        elif case.crs and any(projection.degrees_on(case.crs, walls, a, b, _NEAR) for a, b in (at, at[::-1])):
            raise case.error(key, "as [longitude, latitude], in that order, it is outside the grid")
        if not all(low <= place <= high for (low, high), place in zip(walls, at, strict=True)):
            raise case.error(key, "it is outside the grid" + ("; give [longitude, latitude]" if case.crs else ""))
        count = min(case.space_order, 4)
        by_axis = [
            along(dimension, _weights(axis, place, count)[grid.spans[dimension].indices % axis.nodes])
            for axis, dimension, place in zip(grid.axes, grid.dimensions, at, strict=True)
        ]
        weights = np.zeros(grid.shape)
        weights[grid.owned] = (math.prod(by_axis) * (problem.land.own_area > 0))[grid.owned]
        self._nodes = np.nonzero(weights)
        on_land = grid.comm.allreduce(weights.sum()) / grid.width
        if on_land < 1e-6:
            raise case.error(key, "it is outside the domain")
        self._weights = weights[self._nodes] / on_land

    def weights(self) -> np.ndarray:
        """A block of the weight that each node has."""
        block = self._problem.grid.zeros()
        block[self._nodes] = self._weights
        return block

    def read(self, expression: Expression, t: float, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        """The expression's value at the point, in each member."""
        grid = self._problem.grid
        values = self._problem.evaluate(expression, t, self._nodes, fields)
        return grid.comm.allreduce((self._weights * values).reshape(-1, grid.width).sum(axis=0))


def _weights(axis: Axis, place: float, count: int) -> np.ndarray:
    """The weight of every node of the axis in Lagrange interpolation through `count` nodes."""
    position = (place - axis.low) / axis.spacing
    count = min(count, axis.nodes)
    first = math.floor(position) - (count - 1) // 2
    nodes = np.arange(count) + (first if axis.periodic else min(max(first, 0), axis.nodes - count))
    weights = np.zeros(axis.nodes)
    weights[nodes % axis.nodes] = [
        math.prod((position - other) / (node - other) for other in nodes if other != node) for node in nodes
    ]
    return weights


class Accumulator:
    """Reads what a solver that is `counting` has added up for each table, and sets that back to zero. Collective."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._readers = {name: _reader(solver, name) for name in solver.case.observations}

    def __call__(self) -> dict[str, np.ndarray]:
        """[column, member] of each table: the readings now, or the counts since the last call."""
        integrator = self._solver.integrator
        state = integrator.state()
        values = {name: np.array(read(state), ndmin=2) for name, read in self._readers.items()}
        integrator.clear(slice(len(self._solver.case.species), None))
        return values


def _reader(solver: Solver, name: str) -> Callable[[np.ndarray], np.ndarray]:
    source = solver.case.observations[name]
    if source.at:
        point = Point(solver.problem, source.at, f"observations.{name}.at")
        seen = solver.system.kinetics.as_seen
        return lambda state: point.read(
            seen(solver.problem.case.observations[name].expression), solver.t, solver.system.named(state)
        )
    counters = counters_of(solver.problem.case, name)
    if not source.regions:
        return lambda state: solver.totals(state[counters.start])
    by_people = goes_with_people(solver.case, source.regions, source.expression)
    totals = solver.system.terms.totaller(source.regions, by_people, counters.stop - counters.start)
    return lambda state: totals(state[counters])


class Expectations(Hook):
    """A hook that gathers each member's expected counts and readings. Its solver must be `counting`. Collective."""

    def __init__(self, solver: Solver, tables: Mapping[str, Observed]) -> None:
        self._solver = solver
        self._tables = tables
        self._sources = solver.case.observations
        self._read = Accumulator(solver)
        self._moments = observation_times(self._sources, tables).tolist()
        # At each moment so far: a reading, or the counts since the one before. A running total would lose small ones.
        self.seen: dict[str, list[Any]] = {name: [] for name in tables}
        self._count = 0

    def follow(self) -> None:
        """Go on after the solver has been given another case."""
        self._read = Accumulator(self._solver)

    @property
    def end(self) -> float:
        return max(self._moments, default=0.0)

    def restore(self, seen: dict[str, list[Any]]) -> None:
        self.seen = seen
        self._count = int(np.searchsorted(self._moments, just_after(self._solver.t), "right"))
        if any(len(rows) != self._count for rows in seen.values()):
            warn(
                self._solver.comm,
                "the counts' periods were read otherwise when this run began, so those up to now are left out of its"
                " likelihood",
            )
            self.seen = {name: [[np.nan] * len(table.columns)] * self._count for name, table in self._tables.items()}

    def stop(self) -> float:
        return self._moments[self._count] if self._count < len(self._moments) else np.inf

    def look(self, votes: int) -> None:
        solver = self._solver
        while self.stop() <= just_after(solver.t):
            for name, values in self._read().items():
                self.seen[name].append(values.ravel().tolist())
            self._count += 1

    def expected(self) -> dict[str, np.ndarray]:
        """Give a single run's expected values as [row, column], for the rows that have been passed."""
        return {name: values[..., 0] for name, values in self.by_member().items()}

    def by_member(self) -> dict[str, np.ndarray]:
        """Give each table's expected values as [row, column, member]."""
        expected = {}
        moments = np.array(self._moments)
        width = self._solver.grid.width
        for name, table in self._tables.items():
            places = [place_among(moments, times) for times in (table.starts, table.times)]
            seen = np.reshape(self.seen[name], (-1, len(table.columns), width))
            is_passed = places[-1] < self._count
            last = places[-1][is_passed]
            if self._sources[name].at or not len(last):
                expected[name] = seen[last]
            else:
                expected[name] = _sums(seen, places[0][is_passed], last)
        return expected

    def summary(self) -> dict[str, Any]:
        from ..observe.model import ObservationModel

        entries = {}
        log_likelihood = 0.0
        for name, modelled in self.expected().items():
            table = self._tables[name].rows(slice(len(modelled)))
            table = table._replace(values=np.where(np.isnan(modelled), np.nan, table.values))
            model = ObservationModel.of(self._sources[name], table)
            model = model.with_likeliest_track(modelled).with_likeliest_dispersion(modelled)
            log_likelihood += float(np.nansum(model.log_densities(modelled)))
            entries[name] = model.totals(modelled)
        return {"log_likelihood": log_likelihood, "observations": entries}


def _sums(seen: np.ndarray, after: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Of [moment, column, member]: for each row and column, from the moment `after` to the `last`."""
    moments, columns, width = seen.shape
    by_column = np.pad(seen, ((0, 1), (0, 0), (0, 0))).transpose(1, 0, 2).reshape(-1, width)
    bounds = (
        np.stack(np.broadcast_arrays(after.T, last), axis=-1) + 1 + (moments + 1) * np.arange(columns)[:, None, None]
    )
    sums = np.add.reduceat(by_column, bounds.ravel())[::2].reshape(columns, len(last), width).transpose(1, 0, 2)
    return np.where((after < last[:, None])[..., None], sums, 0)
