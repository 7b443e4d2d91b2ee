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

from ..case.case import Case
from ..case.observations import Observation
from ..inputs.counts import Observed, marks_of, place_among
from ..observe.bursts import LARGEST_BURST, Analysis, Bursts
from ..observe.model import ObservationModel
from .drift import drifts_of, limits_of
from .members import Factors, Members, driver_of, outer_drifts, place_of
from .steering import Steering

_RUNS_AGAIN = 2  # a fixed number, which keeps the likelihood smooth
_ROUNDING = 1e-9

ByName = dict[str, np.ndarray]


class Schedule:
    """The times at which a filter stops, and the rows that end at each.

    A stop is at t = 0, where a period starts or ends, or where a reading is taken. They go by their numbers.
    """

    def __init__(self, sources: Mapping[str, Observation], tables: Mapping[str, Observed]) -> None:
        times = np.union1d([0], marks_of(sources, tables))
        # The drift goes on where there are no rows, but a count's period must stay whole to be run again.
        parts = np.rint(np.diff(times) / min(table.period for table in tables.values())).clip(1)
        for name, table in tables.items():
            if not sources[name].at:
                starts = np.sort(table.starts.min(axis=1))
                middles = (times[1:] + times[:-1]) / 2
                parts[starts.searchsorted(middles) > table.times.searchsorted(middles)] = 1
        self.times = np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], times)

        self.rows: list[dict[str, int]] = [{} for _ in self.times]  # of each table that has one ending at a stop
        self.firsts: dict[str, np.ndarray] = {}  # [row, column or 1]: the first stop whose reading a row adds up
        self.earliest: dict[str, list[int]] = {}  # of those, for each row and all that follow it
        for name, table in tables.items():
            ends = place_among(self.times, table.times)
            for row, end in enumerate(ends.tolist()):
                self.rows[end][name] = row
            self.firsts[name] = ends[:, None] if sources[name].at else place_among(self.times, table.starts) + 1
            firsts = np.r_[self.firsts[name].min(axis=1), len(self.times)]
            self.earliest[name] = np.minimum.accumulate(firsts[::-1])[::-1].tolist()


class Row(NamedTuple):
    """What the filter knew of a row before its counts. The arrays are by column."""

    expected: np.ndarray  # [column, member], with no exposure. Where nothing was counted, each has had its burst
    log_density: np.ndarray
    burst_scale: np.ndarray  # of the burst that `expected` lacks


class Filter:
    """Takes members from stop to stop. A `copy` can go its own way, since each keeps its own `state` of the members."""

    def __init__(
        self,
        case: Case,
        members: Members,
        tables: Mapping[str, Observed],
        estimates: Mapping[str, Any],
        stream: int = 0,
    ) -> None:
        """The members must be at t = 0. Each `stream` has its own random numbers."""
        self._members, self._estimates, self._seed = members, estimates, (case.ensemble[1], stream)
        self.state = members.state
        self.t, self.stop = 0.0, 0  # the number of the next
        self.look_ahead(case, tables)
        self.x = {
            name: np.zeros((members.count(drift.regions), case.ensemble[0])) for name, drift in case.drift.items()
        }
        self.factors: Factors = {}  # those of the latest run, with its bursts
        self.surges = False  # whether every burst to come is the largest that may be
        self.due = math.inf  # the time by which x has still to drift
        self.sensitivities = dict.fromkeys(tables, 0.0)  # for `Steering`
        self.read: dict[str, dict[int, np.ndarray]] = {name: {} for name in tables}  # at stops, for rows under way
        self.rows: dict[str, list[Row]] = {name: [] for name in tables}

    def look_ahead(self, case: Case, tables: Mapping[str, Observed]) -> None:
        """Go on with a case and tables that are the same as far as it has come."""
        self._case, self.schedule = case, Schedule(case.observations, tables)
        self._drifts = drifts_of(case, tables, self._estimates)
        self._limits = {name: limits_of(case, name, drift.size) for name, drift in self._drifts.items()}
        self._places = {name: place_of(case, name) for name in tables}
        self._outer = {name: outer_drifts(case, name) for name in tables}
        self._drivers = {name: driver_of(case, name) for name in tables}
        noise = self._estimates.get("noise", {})
        self.bursts = {
            name: Bursts(ObservationModel.of(case.observations[name], table, noise.get(name)), case.ensemble[0])
            for name, table in tables.items()
        }

    def advance(self, t: float) -> None:
        while not self.has_reached(t):
            self.step(t)

    def step(self, until: float) -> None:
        """Go to the next stop and take in its counts, or only to `until` if that comes first."""
        self._let_drift()
        if self.next_time > until * (1 + _ROUNDING):
            self._run(until, self.x, reads=False)
            self.t, self.state = until, self._members.state
            return
        t, rows = self.next_time, self.schedule.rows[self.stop]

        # Forecast: the period with the parameters as they have drifted.
        read = self._run(t, self.x)
        before = self._expected(rows, read, self.x)

        # Analysis: each count moves the parameters by what lasts of its surprise, and gives each member a target.
        x, analyses, targets = self._analyse(rows, before)

        # Run the period again, with a burst that steers each member to its target.
        steering = self._steering(rows, analyses, targets, x, self._expected(rows, read, x))
        after = before
        for _ in range(_RUNS_AGAIN if rows else 0):
            read = self._run(t, steering.next_try())
            after = self._expected(rows, read, x)
            steering.hear(self._on_scale(rows, after))

        for name, row in rows.items():
            self._keep_row(name, row, analyses[name], before[name], after[name], steering)
        self._keep_read(read, x)
        self.x, self.state = x, self._members.state
        self.due = t - self.schedule.times.item(max(self.stop - 1, 0))
        self.t, self.stop = t, self.stop + 1

    def _let_drift(self) -> None:
        if self.due:
            x = {}
            for number, (name, drift) in enumerate(self._drifts.items()):
                shocks = _shocks((*self._seed, self.stop, number), len(self.x[name]) + 1, self.x[name].shape[1])
                x[name] = self._within_limits(name, drift.step(self.x[name], self.due, shocks))
            self.x, self.due = x, 0.0

    def _within_limits(self, name: str, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self._limits[name][0]), self._limits[name][1])

    def _run(self, t: float, x: Mapping[str, np.ndarray], reads: bool = True) -> ByName:
        self._members.state = self.state
        self.factors = {name: np.exp(values) for name, values in x.items()}
        return self._members.advance(t, self.factors, reads)

    def _with_outer(self, name: str, read: np.ndarray, x: Mapping[str, np.ndarray]) -> np.ndarray:
        for parameter in self._outer[name]:
            read = read * np.exp(x[parameter])
        return read

    def _expected(self, rows: Mapping[str, int], read: ByName, x: Mapping[str, np.ndarray]) -> ByName:
        """[column, member] of the rows that end now, from what has just been `read` and what was before."""
        expected = {}
        for name, row in rows.items():
            firsts = self.schedule.firsts[name][row][:, None]
            expected[name] = self._with_outer(name, read[name], x) * (firsts <= self.stop)
            for stop, values in self.read[name].items():
                expected[name] += values * (firsts <= stop)
        return expected

    def _on_scale(self, rows: Mapping[str, int], expected: ByName) -> ByName:
        return {
            name: self.bursts[name].members_on_scale(expected[name] * self.bursts[name].model.exposures[row])
            for name, row in rows.items()
        }

    def _analyse(self, rows: Mapping[str, int], expected: ByName) -> tuple[ByName, dict[str, Analysis], ByName]:
        """The new x, and each table's analysis and targets. Tables are taken in turn, and each informs the others."""
        x = dict(self.x)
        analyses = {}
        targets = self._on_scale(rows, expected)
        for number, (name, row) in enumerate(rows.items()):
            bursts, place = self.bursts[name], self._places[name]
            analyses[name] = analysis = bursts.analyse(row, targets[name])
            is_seen = bursts.model.is_seen[row]
            update = analysis.z, analysis.increments, is_seen
            for parameter, drift in self._case.drift.items():
                moves = self._members.localisation(drift.regions, place).regression(x[parameter], *update)
                x[parameter] = self._within_limits(parameter, x[parameter] + moves)
            for other in rows.keys() - {name}:
                localisation = self._members.localisation(self._places[other], place)
                targets[other] = targets[other] + localisation.regression(targets[other], *update)
            targets[name] = analysis.targets
            if not is_seen.all():  # a forecast: the bursts come from their prior
                uniforms = _uniforms((*self._seed, self.stop, number), *analysis.z.shape)
                drawn = LARGEST_BURST if self.surges else bursts.draw(analysis.scale[:, None], uniforms)
                targets[name] += drawn * ~is_seen[:, None]
        return x, analyses, targets

    def _steering(
        self, rows: Mapping[str, int], analyses: Mapping[str, Analysis], targets: ByName, x: ByName, expected: ByName
    ) -> Steering:
        self.sensitivities = dict(self.sensitivities)
        steering = Steering(self.x, x, self.sensitivities)
        for name, values in self._on_scale(rows, expected).items():
            driver, localise = self._drivers[name], None
            if driver:
                places = self._case.drift[driver].regions, self._places[name]
                localise = self._members.localisation(*places), self._members.localisation(*places[::-1])
            size = self._drifts[driver].size if driver else 0.0
            steering.aim(
                name, driver, localise, self.bursts[name], rows[name], analyses[name], targets[name], values, size
            )
        return steering

    def _keep_row(
        self, name: str, row: int, analysis: Analysis, before: np.ndarray, after: np.ndarray, steering: Steering
    ) -> None:
        is_seen = self.bursts[name].model.is_seen[row]
        if not is_seen.all():
            before = np.where(is_seen[:, None], before, steering.with_unserved(name, after))
        self.rows[name].append(Row(before, analysis.log_density, analysis.scale * is_seen))

    def _keep_read(self, read: ByName, x: ByName) -> None:
        kept = {}
        for name, values in read.items():
            earliest = self.schedule.earliest[name][len(self.rows[name])]
            kept[name] = {stop: earlier for stop, earlier in self.read[name].items() if stop >= earliest}
            if self.stop >= earliest:
                kept[name][self.stop] = self._with_outer(name, values, x)
        self.read = kept

    @property
    def next_time(self) -> float:
        return self.schedule.times.item(self.stop) if self.stop < len(self.schedule.times) else math.inf

    def has_reached(self, t: float) -> bool:
        return self.t >= t * (1 - _ROUNDING) and self.next_time > t * (1 + _ROUNDING)

    def copy(self) -> "Filter":
        other = copy.copy(self)
        other.rows = {name: list(rows) for name, rows in self.rows.items()}
        return other

    def log_densities(self, name: str) -> np.ndarray:
        """[row, column], for the rows that have been passed."""
        return np.reshape(
            [row.log_density for row in self.rows[name]], (-1, len(self.bursts[name].model.table.columns))
        )

    def record(self) -> dict[str, Any]:
        """For a checkpoint. Of the rows that are passed, it keeps only the members' mean."""
        tables = {
            name: {
                "open": [values.tolist() for values in self.read[name].values()],
                "expected": [row.expected.mean(axis=1).tolist() for row in rows],
                "log_densities": self.log_densities(name).tolist(),
                "sensitivity": self.sensitivities[name],
            }
            for name, rows in self.rows.items()
        }
        x = {name: values.tolist() for name, values in self.x.items()}
        return {"t": self.t, "passed": self.stop, "due": self.due, "x": x, "tables": tables}

    def restore(self, record: Mapping[str, Any]) -> None:
        """Go on from a `record`, once the members' `state` has been set."""
        self.t, self.stop, self.due = record["t"], record["passed"], record["due"]
        self.x = {name: np.array(x) for name, x in record["x"].items()}
        self.factors = {name: np.exp(x) for name, x in self.x.items()}
        for name, table in record["tables"].items():
            self.sensitivities[name] = table["sensitivity"]
            self.read[name] = dict(enumerate(map(np.array, table["open"]), self.stop - len(table["open"])))
            self.rows[name] = [
                Row(np.array(expected)[:, None], np.array(log_density), np.zeros(len(expected)))
                for expected, log_density in zip(table["expected"], table["log_densities"], strict=True)
            ]


# The same random numbers at every point of a search make its likelihood smooth.


@functools.lru_cache(2048)
def _shocks(seed: tuple[int, ...], rows: int, members: int) -> np.ndarray:
    shocks = np.random.default_rng(seed).standard_normal((rows, members))
    shocks -= shocks.mean(axis=1, keepdims=True)
    return shocks / shocks.std(axis=1, keepdims=True)


@functools.lru_cache(512)
def _uniforms(seed: tuple[int, ...], columns: int, members: int) -> np.ndarray:
    return np.random.default_rng((*seed, 1)).random((2, columns, members))
