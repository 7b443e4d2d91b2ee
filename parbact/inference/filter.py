"""An ensemble Kalman filter whose members are true runs.

No species is ever adjusted. A count moves the drifting parameters, and the period is then run again, so each member
keeps whatever the equations keep: sums, signs, bounds and the past of a delay.

The update of the parameters is the ensemble adjustment of Anderson (2001, Monthly Weather Review 129, 2884). Running
again makes it a dual filter, after Moradkhani and co-workers (2005, Advances in Water Resources 28, 135). What a count
says is in `observe/bursts.py`, and how a member is brought to its target in `steering.py`.
"""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..case.calendar import just_after, just_before
from ..case.case import Case
from ..case.observations import Observation
from ..domain.sharing import outer_factors
from ..inputs.observed import Observed, observation_times, place_among
from ..observe.bursts import LARGEST_BURST, Analysis, Bursts
from ..observe.model import ObservationModel, models_of
from .drift import drifts_of, driver_of, limits_of
from .localisation import count_regions, partition_of
from .members import Factors, Members
from .steering import Aim, Driver, Steering, clipped, with_own_miss

_UNSEEN = 1e-4  # how much a column with no count says, beside one that has

ByName = dict[str, np.ndarray]


class Schedule:
    """The times at which a filter stops, and the rows that end at each.

    A stop is at t = 0, where a period starts or ends, or where a reading is taken. They go by their numbers.
    """

    def __init__(self, sources: Mapping[str, Observation], tables: Mapping[str, Observed]) -> None:
        times = np.union1d([0], observation_times(sources, tables))
        # The drift goes on where there are no rows, but a count's period must stay whole to be run again.
        parts = np.rint(np.diff(times) / min(table.period for table in tables.values())).clip(1)
        for name, table in tables.items():
            if not sources[name].at:
                starts = np.sort(table.starts.min(axis=1))
                middles = (times[1:] + times[:-1]) / 2
                parts[starts.searchsorted(middles) > table.times.searchsorted(middles)] = 1
        self.times = np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], times)

        self.rows_ending: list[dict[str, int]] = [{} for _ in self.times]  # at each stop, by table
        self.firsts: dict[str, np.ndarray] = {}  # [row, column or 1]: the first stop whose reading a row adds up
        self.earliest: dict[str, list[int]] = {}  # of those, for each row and all that follow it
        for name, table in tables.items():
            ends = place_among(self.times, table.times)
            for row, end in enumerate(ends.tolist()):
                self.rows_ending[end][name] = row
            self.firsts[name] = ends[:, None] if sources[name].at else place_among(self.times, table.starts) + 1
            firsts = np.r_[self.firsts[name].min(axis=1), len(self.times)]
            self.earliest[name] = np.minimum.accumulate(firsts[::-1])[::-1].tolist()


class RowForecast(NamedTuple):
    """What the filter knew of a row before its counts. The arrays are by column."""

    expected: np.ndarray  # [column, member], with no exposure. Where nothing was counted, each has had its burst
    log_density: np.ndarray
    burst_scale: np.ndarray  # of the burst that `expected` lacks


class Observer:
    """What a filter needs of one table: from a run to the counts that it expects, and from those to an `Aim`."""

    def __init__(self, case: Case, name: str, model: ObservationModel, members: Members) -> None:
        self.model = model
        self.bursts = Bursts(model, members.size)
        self.partition = partition_of(case, name)
        self._outer = outer_factors(case, model.source)
        self.driver: Driver | None = None
        if parameter := driver_of(case, name):
            regions = case.drift[parameter].regions
            to_regions = members.localisation(regions, self.partition)
            self.driver = Driver(parameter, to_regions, members.localisation(self.partition, regions))
        self.is_whole: list[bool] = model.is_seen.all(axis=1).tolist()  # whether every column of a row was counted
        self._column_weights = np.where(model.is_seen, 1, _UNSEEN * (model.table.lengths > 0))

    def with_outer(self, read: np.ndarray, factors: Factors) -> np.ndarray:
        """Apply the factors that only multiply the counts, and which the runs therefore leave out."""
        for parameter in self._outer:
            read = read * factors[parameter]
        return read

    def on_scale(self, row: int, expected: np.ndarray) -> np.ndarray:
        return self.bursts.members_on_scale(expected * self.model.exposures[row])

    def aim(self, driver: Driver, row: int, analysis: Analysis, targets: np.ndarray, drift_size: float) -> Aim:
        """Say what a row asks of the driver. A column weighs as the precision of its count."""
        model = self.model
        level = self.bursts.off_scale(targets.sum(axis=1) / targets.shape[1])
        weights = (self._column_weights[row] / model.noise.deviation(level, model.dispersion) ** 2)[:, None]
        if model.noise.is_logarithmic:
            return Aim(driver, targets, weights, 1.0)
        # The members' scatter comes of that of the parameter.
        unit = np.hypot(analysis.deviation, analysis.scale)[:, None] / (np.hypot(drift_size, model.burst) or 1)
        return Aim(driver, targets, weights * unit**2, unit)


class Filter:
    """Takes members from stop to stop. A `copy` can go its own way, since each keeps its own `state` of the members.

    Mappings called `rows` give the row that ends at the stop in hand, for each table that has one.
    """

    def __init__(
        self,
        case: Case,
        members: Members,
        tables: Mapping[str, Observed],
        estimates: Mapping[str, Any],
        stream: int = 0,
    ) -> None:
        """The members must be at t = 0. Each `stream` has its own random numbers."""
        self._members = members
        self._estimates = estimates
        self._seed = case.ensemble.seed, stream
        self.state = members.state
        self.t = 0.0
        self.stop = 0  # the number of the next
        self.look_ahead(case, tables)
        # The logarithms of the factors by which the parameters have drifted, as [region, member].
        self.x = {
            name: np.zeros((count_regions(members.solver, drift.regions), members.size))
            for name, drift in case.drift.items()
        }
        self.factors: Factors = {}  # those of the latest run, with its bursts
        self.surges = False  # whether every burst to come is the largest that may be
        self.undrifted = math.inf  # the time over which x has still to drift. At first that gives its stationary law
        self.sensitivities = dict.fromkeys(tables, 0.0)  # for `Steering`
        # What the members added up to each earlier stop, for the rows whose periods are under way.
        self.partial_counts: dict[str, dict[int, np.ndarray]] = {name: {} for name in tables}
        self.history: dict[str, list[RowForecast]] = {name: [] for name in tables}

    def look_ahead(self, case: Case, tables: Mapping[str, Observed]) -> None:
        """Go on with a case and tables that are the same as far as it has come."""
        self._case = case
        self.schedule = Schedule(case.observations, tables)
        self._drifts = drifts_of(case, tables, self._estimates)
        self._limits = {name: limits_of(case, name, drift.size) for name, drift in self._drifts.items()}
        models = models_of(case, tables, self._estimates)
        self.observers = {name: Observer(case, name, model, self._members) for name, model in models.items()}

    def advance(self, t: float) -> None:
        while not self.has_reached(t):
            self.step(t)

    def step(self, until: float) -> None:
        """Go to the next stop and assimilate its counts, or only to `until` if that comes first."""
        members = self._members
        members.state = self.state
        self._let_drift()
        self.factors = _exp(self.x)
        t = self.next_time
        if t > just_after(until):
            members.advance(until, self.factors)
            self.t = until
        else:
            if rows := self.schedule.rows_ending[self.stop]:
                self._assimilate(t, rows)
            else:
                self._keep_partial_counts(members.expect(t, self.factors), self.factors)
            self.undrifted = t - self.schedule.times.item(max(self.stop - 1, 0))
            self.t = t
            self.stop += 1
        self.state = members.state

    def _let_drift(self) -> None:
        if self.undrifted:
            x = {}
            for number, (name, drift) in enumerate(self._drifts.items()):
                regions, members = self.x[name].shape
                shocks = _shocks((*self._seed, self.stop, number), regions + 1, members)
                x[name] = self._within_limits(name, drift.step(self.x[name], self.undrifted, shocks))
            self.x = x
            self.undrifted = 0.0

    def _within_limits(self, name: str, x: np.ndarray) -> np.ndarray:
        return clipped(x, *self._limits[name])

    def _assimilate(self, t: float, rows: Mapping[str, int]) -> None:
        # Forecast: the period with the parameters as they have drifted.
        read = self._members.expect(t, self.factors, stays=True)
        expected = self._expected(rows, read, self.factors)

        # Analysis: each count moves the parameters by what lasts of its surprise, and gives each member a target.
        x, analyses, targets = self._analyse(rows, self._on_scale(rows, expected))
        lasting = _exp(x)

        # Run the period twice more, with factors of the drivers that steer each member to its target. They serve for
        # this period alone: only x carries on. A fixed number of runs keeps the likelihood smooth.
        def values_of(read: ByName) -> ByName:
            return self._on_scale(rows, self._expected(rows, read, lasting))

        steering = Steering(self._aims(rows, analyses, targets), self.x, values_of(read), self.sensitivities)
        steering.hear(values_of(self._members.expect(t, lasting | _exp(steering.next_try()), stays=True)))
        self.factors = lasting | _exp(steering.next_try())
        read = self._members.expect(t, self.factors)
        self.x = x
        self.sensitivities = steering.sensitivities

        # Where nothing was counted, as in a forecast, a member expects what its last run gave, burst and all.
        if unseen := [name for name, row in rows.items() if not self.observers[name].is_whole[row]]:
            steering.hear(values := values_of(read))
            steered = self._expected(rows, read, lasting)
            for name in unseen:
                model = self.observers[name].model
                miss = targets[name] - values[name]
                with_burst = with_own_miss(steered[name], miss, steering.shared_miss(name), model.noise.is_logarithmic)
                expected[name] = np.where(model.is_seen[rows[name], :, None], expected[name], with_burst)

        for name, row in rows.items():
            scales = analyses[name].scale * self.observers[name].model.is_seen[row]
            self.history[name].append(RowForecast(expected[name], analyses[name].log_density, scales))
        self._keep_partial_counts(read, lasting)

    def _expected(self, rows: Mapping[str, int], read: ByName, factors: Factors) -> ByName:
        """Give [column, member] of the rows, from what has just been `read` and what was at earlier stops."""
        expected = {}
        for name, row in rows.items():
            firsts = self.schedule.firsts[name][row, :, None]
            expected[name] = self.observers[name].with_outer(read[name], factors) * (firsts <= self.stop)
            for stop, values in self.partial_counts[name].items():
                expected[name] += values * (firsts <= stop)
        return expected

    def _on_scale(self, rows: Mapping[str, int], expected: ByName) -> ByName:
        return {name: self.observers[name].on_scale(row, expected[name]) for name, row in rows.items()}

    def _analyse(self, rows: Mapping[str, int], values: ByName) -> tuple[ByName, dict[str, Analysis], ByName]:
        """Give the new x, and each table's analysis and targets. Tables are taken in turn, and inform each other."""
        localisation = self._members.localisation
        x = dict(self.x)
        targets = dict(values)
        analyses = {}
        for number, (name, row) in enumerate(rows.items()):
            observer = self.observers[name]
            analyses[name] = analysis = observer.bursts.analyse(row, targets[name])
            is_seen = observer.model.is_seen[row]
            update = analysis.z, analysis.increments, is_seen
            for parameter, drift in self._case.drift.items():
                moves = localisation(drift.regions, observer.partition).regression(x[parameter], *update)
                x[parameter] = self._within_limits(parameter, x[parameter] + moves)
            for other in rows.keys() - {name}:
                moves = localisation(self.observers[other].partition, observer.partition).regression(
                    targets[other], *update
                )
                targets[other] = targets[other] + moves
            targets[name] = analysis.targets
            if not observer.is_whole[row]:  # a forecast: the bursts come from their prior
                uniforms = _uniforms((*self._seed, self.stop, number), *analysis.z.shape)
                drawn = LARGEST_BURST if self.surges else observer.bursts.draw(analysis.scale[:, None], uniforms)
                targets[name] += drawn * ~is_seen[:, None]
        return x, analyses, targets

    def _aims(self, rows: Mapping[str, int], analyses: Mapping[str, Analysis], targets: ByName) -> dict[str, Aim]:
        aims = {}
        for name, row in rows.items():
            if driver := self.observers[name].driver:
                drift_size = self._drifts[driver.name].size
                aims[name] = self.observers[name].aim(driver, row, analyses[name], targets[name], drift_size)
        return aims

    def _keep_partial_counts(self, read: ByName, factors: Factors) -> None:
        """Keep what has been read so far, as long as a row that is still to end has it in its period."""
        kept = {}
        for name, values in read.items():
            earliest = self.schedule.earliest[name][len(self.history[name])]
            kept[name] = {stop: earlier for stop, earlier in self.partial_counts[name].items() if stop >= earliest}
            if self.stop >= earliest:
                kept[name][self.stop] = self.observers[name].with_outer(values, factors)
        self.partial_counts = kept

    @property
    def next_time(self) -> float:
        return self.schedule.times.item(self.stop) if self.stop < len(self.schedule.times) else math.inf

    def has_reached(self, t: float) -> bool:
        return self.t >= just_before(t) and self.next_time > just_after(t)

    def copy(self) -> "Filter":
        other = copy.copy(self)
        other.history = {name: list(rows) for name, rows in self.history.items()}
        return other

    def log_densities(self, name: str) -> np.ndarray:
        """[row, column], for the rows that have been passed."""
        return np.reshape(
            [row.log_density for row in self.history[name]], (-1, len(self.observers[name].model.table.columns))
        )

    def record(self) -> dict[str, Any]:
        """For a checkpoint. Of the rows that are passed, it keeps only the members' mean."""
        tables = {
            name: {
                "open": [values.tolist() for values in self.partial_counts[name].values()],
                "expected": [row.expected.mean(axis=1).tolist() for row in rows],
                "log_densities": self.log_densities(name).tolist(),
                "sensitivity": self.sensitivities[name],
            }
            for name, rows in self.history.items()
        }
        x = {name: values.tolist() for name, values in self.x.items()}
        return {"t": self.t, "passed": self.stop, "due": self.undrifted, "x": x, "tables": tables}

    def restore(self, record: Mapping[str, Any]) -> None:
        """Go on from a `record`, once the members' `state` has been set."""
        self.t = record["t"]
        self.stop = record["passed"]
        self.undrifted = record["due"]
        self.x = {name: np.array(x) for name, x in record["x"].items()}
        self.factors = _exp(self.x)
        for name, table in record["tables"].items():
            self.sensitivities[name] = table["sensitivity"]
            self.partial_counts[name] = dict(enumerate(map(np.array, table["open"]), self.stop - len(table["open"])))
            self.history[name] = [
                RowForecast(np.array(expected)[:, None], np.array(log_density), np.zeros(len(expected)))
                for expected, log_density in zip(table["expected"], table["log_densities"], strict=True)
            ]


def _exp(logarithms: Mapping[str, np.ndarray]) -> ByName:
    return {name: np.exp(values) for name, values in logarithms.items()}


# The same random numbers at every point of a search make its likelihood smooth.


@functools.lru_cache(2048)
def _shocks(seed: tuple[int, ...], rows: int, members: int) -> np.ndarray:
    shocks = np.random.default_rng(seed).standard_normal((rows, members))
    shocks -= shocks.sum(axis=1, keepdims=True) / members
    return shocks / np.sqrt((shocks * shocks).sum(axis=1, keepdims=True) / members)


@functools.lru_cache(512)
def _uniforms(seed: tuple[int, ...], columns: int, members: int) -> np.ndarray:
    return np.random.default_rng((*seed, 1)).random((2, columns, members))
