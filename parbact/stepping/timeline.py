"""The times at which a step must end: frames, rows of series, jumps, and for adaptive steps the times of pulses.

An expression that is given in time is searched in advance for its jumps, bends and possible pulses. Each is a time at
which a switch changes: an expression that is constant in pieces, such as t < 5. Bounding it over ever shorter intervals
finds every change, however short the time between two.
"""

import bisect
import enum
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .. import limits
from ..case.calendar import just_after, just_before, steps_in
from ..case.case import Case
from ..case.sources import MapFile
from ..case.species import Species
from ..domain.problem import Problem
from ..expressions import ZERO, Expression, apply, number, symbol
from ..expressions.intervals import Interval, enclose
from ..expressions.operations import evaluate
from ..expressions.parser import COMPARISONS
from ..parallel.together import on_root

# The values of the coordinates and maps at some places.
Probes = Mapping[str, np.ndarray]

COLUMN = "#column"  # the probe that says which region's series to read
_SPLIT = 16
_TESTS = (*COMPARISONS, "and", "or", "not")
_ONE_STOP = 1e-12  # times that differ by less than this, relatively
_MARGIN = 2e-14  # each side of a jump is read this far from it, relatively
# More would only be found where a scan cannot settle, or where steps that resolve the solution are shorter anyway.
_MOST_PULSES = 2**17
_MOST_JUMPS = 2**21
PROPAGATIONS = 3  # of a jump by a delay, before it is as smooth as the steps need
_MOST_MAP_VALUES = 2**10  # with more, a jump moves across the map as a front does


class StopKind(enum.IntEnum):
    """A stop's kind says what the given data may do there."""

    PULSE = 0  # a smooth pulse, if there is one, is under way here
    BEND = 1
    JUMP = 2


def _switches(problem: Problem, expression: Expression) -> Iterator[tuple[StopKind, Expression]]:
    """The switches in an expression that are known in advance, each with the kind of stop that its changes are."""
    for node in expression.parts:
        if node.operands and problem.varies_in_time(node):
            for kind, switch in _switches_of(node, problem):
                if problem.is_given(switch) and problem.varies_in_time(switch):
                    yield kind, switch


def _switches_of(node: Expression, problem: Problem) -> list[tuple[StopKind, Expression]]:
    """A smooth function does what is quick about it where its argument has its natural size."""
    a, b = node.operands[0], node.operands[-1]
    match node.operation:
        case "==" | "!=":
            return [(StopKind.JUMP, a < b), (StopKind.JUMP, b < a)]
        case operation if operation in COMPARISONS or operation in ("floor", "not"):
            return [(StopKind.JUMP, node)]
        case "mod":
            return [(StopKind.JUMP, apply("floor", a / b))]
        case "where":
            return [] if a.operation in _TESTS else [(StopKind.JUMP, apply("not", a))]
        case "and" | "or":
            return [(StopKind.JUMP, apply("not", operand)) for operand in (a, b) if operand.operation not in _TESTS]
        case "min" | "max":
            return [(StopKind.BEND, a < b)]
        case "abs":
            return [(StopKind.BEND, a < ZERO)]
        case "tanh" | "erf" | "cosh" | "sinh":
            return [(StopKind.PULSE, a < ZERO)]
        case "exp":
            return [(StopKind.PULSE, a < ZERO), (StopKind.PULSE, a < number(-1))]
        case "^":
            return [(StopKind.PULSE, a < ZERO), (StopKind.PULSE, b * apply("log", abs(a)) < number(-1))]
        case "sin":
            return [(StopKind.PULSE, apply("floor", a / number(math.pi) + number(0.5)))]
        case "cos":
            return [(StopKind.PULSE, apply("floor", a / number(math.pi)))]
        case "*" if problem.varies_in_time(a) and problem.varies_in_time(b):
            return [(StopKind.PULSE, a < ZERO), (StopKind.PULSE, b < ZERO)]
    return []


def values_at(problem: Problem, expression: Expression, t: np.ndarray, fixed: Mapping[str, object]) -> np.ndarray:
    """Evaluate an expression at some times, with its other symbols `fixed`."""
    curves = {
        name: problem.curves[name].at(t, fixed.get(COLUMN, 0)) for name in expression.symbols & problem.curves.keys()
    }
    return np.asarray(evaluate(expression, {**problem.constants, **fixed, **curves, "t": t}))


def changes(problem: Problem, switch: Expression, probes: Probes, edges: np.ndarray, most: int) -> np.ndarray | None:
    """The first time after each change of a switch at any of the probes, or None if there are more than `most`.

    The `edges` span the time, and include the rows of the series that the switch reads.
    """
    probes = {name: values for name, values in probes.items() if name in switch.symbols}
    if regional := [problem.curves[name].values.shape[1] for name in switch.symbols & problem.varying.keys()]:
        places = max(map(len, probes.values()), default=1)
        probes = {name: values.repeat(max(regional)) for name, values in probes.items()}
        probes[COLUMN] = np.tile(np.arange(max(regional)), places)
    count = max(map(len, probes.values()), default=1)
    low, high, probe = np.tile(edges[:-1], count), np.tile(edges[1:], count), np.arange(count).repeat(len(edges) - 1)
    shortest = 1e-17 * min(1, edges[-1])
    times = []
    while len(low):
        fixed = {name: values[probe] for name, values in probes.items()}
        least, greatest = enclose(switch, _ranges(problem, switch, low, high, fixed))
        before, after = (values_at(problem, switch, t, fixed) for t in (low, high))
        has_changed = (before != after) & np.isfinite(before + after)
        is_short = (high - low <= shortest) | (np.nextafter(low, high) == high)
        times.append(high[is_short & has_changed])
        if sum(map(len, times)) + np.count_nonzero(has_changed & ~is_short) > most:
            return None
        is_open = ~is_short & (has_changed | (least != greatest))
        # Bounds that never close, as on t − t > 0, must not split for ever. This then goes on as a sampling.
        if np.count_nonzero(is_open) > most:
            is_open &= has_changed
        parts = _SPLIT if np.count_nonzero(is_open) < 1000 else 2
        low, high = low[is_open, None], high[is_open, None]
        cuts = np.hstack([low + (high - low) * (np.arange(parts) / parts), high])
        low, high, probe = cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), probe[is_open].repeat(parts)
        low, high, probe = low[low < high], high[low < high], probe[low < high]
    return np.unique(np.concatenate(times))


def _ranges(
    problem: Problem, switch: Expression, low: np.ndarray, high: np.ndarray, fixed: Probes
) -> dict[str, Interval]:
    ranges: dict[str, Interval] = {name: (value, value) for name, value in (*problem.constants.items(), *fixed.items())}
    for name in switch.symbols & problem.curves.keys():
        ends = [problem.curves[name].at(t, fixed.get(COLUMN, 0)) for t in (low, high)]
        ranges[name] = np.minimum(*ends), np.maximum(*ends)
    return ranges | {"t": (low, high)}


class Stops(NamedTuple):
    """The `times` at which steps end. A stretch runs from each to the next, and the last has no end."""

    times: np.ndarray
    earliest: np.ndarray  # at which the stretch reads what is given in time
    latest: np.ndarray
    frames: np.ndarray
    jumps: np.ndarray  # those of the times that are jumps
    primary_jumps: np.ndarray  # the jumps that no delay has propagated from another
    pulses: np.ndarray  # whether or not they are among the times
    propagated: np.ndarray  # those of the times to which delays bring back a jump as a bend, for adaptive steps


class Timeline:
    """A timeline finds the stops of a problem. Collective.

    Rank 0 decides, since CPUs of different kinds may round differently.
    """

    def __init__(self, problem: Problem, set_at: tuple[float, ...] = ()) -> None:
        """`set_at` is when values were set from outside."""
        self._problem = problem
        self._ranges = problem.ranges
        self._set_at = set_at
        self._given = [
            (species, expression) for species in problem.case.species for expression in _given(problem.case, species)
        ]
        self._switches = {expression: list(_switches(problem, expression)) for _, expression in self._given}
        self._is_steady = not (any(map(problem.varies_in_time, self._switches)) or problem.case.events)
        every_switch = [switch for pairs in self._switches.values() for _, switch in pairs]
        read = {tuple(sorted(switch.symbols & problem.maps.keys())) for switch in every_switch}
        self._map_values = {names: _distinct_values(problem, names) for names in sorted(read) if names}
        self._horizon = 0.0
        self.cover(problem.case.time.end)

    def cover(self, t: float) -> None:
        """Know the stops up to t."""
        if t > self._horizon:
            self._horizon = np.inf if self._is_steady else max(t, 2 * self._horizon)
            self.stops: Stops = on_root(self._problem.grid.comm, self._find)
            self._jumps = [-math.inf, *self.stops.jumps.tolist(), math.inf]

    def stretch_at(self, t: float) -> int:
        return last_by(self.stops.times, t)

    def jumps_around(self, t: float) -> tuple[float, float]:
        """The last jump by t, and the next."""
        following = bisect.bisect_right(self._jumps, t * (1 + 1e-15))
        return self._jumps[following - 1], self._jumps[following]

    def has_no_jump_between(self, start: float, end: float) -> bool:
        """Whether it is known that none lies between two times, nor within rounding of either."""
        return start > 0 and end <= self._horizon and self.jumps_around(just_after(end))[0] < just_before(start)

    def _find(self) -> Stops:
        case = self._problem.case
        scale = min(1, case.time.end)
        by_kind: dict[StopKind, list[np.ndarray]] = {kind: [np.empty(0)] for kind in StopKind}
        for kind, times in self._scan():
            by_kind[kind].append(times)
        pulses, bends, jumps = (np.unique(np.concatenate(by_kind[kind])) for kind in StopKind)
        events = [event.times(-1, self._horizon * (1 + _ONE_STOP)) for event in case.events]
        jumps = np.concatenate([jumps, [t for t in self._set_at if t > 0], *events])
        primary_jumps = np.unique(jumps)

        # A delay propagates each jump and the start, and smooths them a little more each time.
        breaks = np.empty(0)
        if lags := [lag for _, lag in case.delays.values()]:
            generations = [np.r_[0, jumps]]
            for _ in range(PROPAGATIONS):
                generations.append(np.unique(generations[-1][:, None] + lags))
            jumps = np.concatenate([jumps, generations[1]])
            bends = np.concatenate([bends, *generations[2:]])
            if case.time.tolerance:
                breaks = np.unique(np.concatenate(generations))
        # The history is read by cubics that reach across no break, so each stretch between two needs three steps.
        thirds = (breaks[:-1, None] + np.diff(breaks)[:, None] * [1 / 3, 2 / 3]).ravel()

        frames = np.array(case.frame_times)
        others = np.concatenate([bends, jumps, pulses, thirds] if case.time.tolerance else [bends, jumps])
        others = np.unique(others[others > _MARGIN * scale])
        others = others[np.diff(others, prepend=0) > _ONE_STOP * others]
        times = np.union1d(frames, others[abs(frames[_nearest(frames, others)] - others) > _ONE_STOP * others])

        earliest, latest = np.full(len(times), -np.inf), np.full(len(times), np.inf)
        at = _nearest(times, jumps)
        margins = _MARGIN * np.maximum(jumps, scale)
        np.maximum.at(earliest, at, jumps + margins)
        np.minimum.at(latest, at[at > 0] - 1, (jumps - margins)[at > 0])
        propagated = times[_nearest(times, breaks[1:])]
        return Stops(times, earliest, latest, frames, times[np.unique(at)], primary_jumps, pulses, propagated)

    def _scan(self) -> Iterator[tuple[StopKind, np.ndarray]]:
        """Find the rows of each series and the changes of each switch."""
        problem = self._problem
        used = frozenset().union(*(expression.symbols for _, expression in self._given))
        rows = {name: self._rows(name) for name in problem.curves if name in used}
        on_walls = {name for species in problem.case.species for data in species.wall_data for name in data.symbols}
        for name in rows:
            yield StopKind.JUMP if problem.curves[name].is_stepped and name in on_walls else StopKind.BEND, rows[name]
        scanned = set()
        for species, expression in self._given:
            for kind, switch in self._switches[expression]:
                probes = self._with_maps(self._probes(kind, species, expression), switch.symbols)
                if (key := (kind, switch, expression if expression in species.wall_data else None)) in scanned:
                    continue
                scanned.add(key)
                # A little past the horizon, for a jump that is at the end.
                ends = [0, self._horizon * (1 + _ONE_STOP / 2)]
                edges = np.unique(np.concatenate([ends, *(rows[name] for name in switch.symbols & rows.keys())]))
                most = _MOST_PULSES if kind == StopKind.PULSE else _MOST_JUMPS
                times = changes(problem, switch, probes, edges, most)
                if times is not None:
                    yield kind, times
                elif kind != StopKind.PULSE:
                    horizon = problem.case.calendar.when(self._horizon)
                    cause = f"jumps or bends over {_MOST_JUMPS:,} times by {horizon}; put in its mean"
                    raise problem.case.error(f"species.{species.name}", cause)

    def _rows(self, name: str) -> np.ndarray:
        curve = self._problem.curves[name]
        times = curve.times
        if curve.period:
            turns = np.floor((np.array([0, self._horizon]) - times[0]) / curve.period)
            if (turns[1] - turns[0]) * len(times) > limits.STOPS:
                cause = f"it repeats so often that the run would pass over {limits.STOPS:,} rows; put in its mean"
                raise self._problem.case.error(f"data.{self._problem.case.unlagged(name)[0].partition('@')[0]}", cause)
            times = (times[:-1] + curve.period * np.arange(turns[0], turns[1] + 1)[:, None]).ravel()
        return times[(times > 0) & (times < self._horizon)]

    def places(self, count: int) -> Probes:
        """So many places from one corner of the grid to the other, with the maps from their least to their greatest."""
        names = [*(axis.name for axis in self._problem.grid.axes), *self._problem.maps]
        return {name: np.linspace(*self._ranges[name], count) for name in names}

    def _with_maps(self, probes: Probes, symbols: frozenset[str]) -> Probes:
        """With the values that the maps truly have, if they are few: each region may have a date of its own."""
        if not (of_maps := self._map_values.get(tuple(sorted(symbols & self._problem.maps.keys())))):
            return probes
        count = max(len(values) for values in (*of_maps.values(), *probes.values()))
        return {name: np.resize(values, count) for name, values in {**probes, **of_maps}.items()}

    def _probes(self, kind: StopKind, species: Species, expression: Expression) -> Probes:
        """Where to look at a switch that varies in space too. No step can cross a jump at a node of a value wall."""
        axes = self._problem.grid.axes
        on_walls = [
            np.meshgrid(
                *(
                    other.positions(np.array([side * other.cells]) if other is axis else np.arange(other.nodes))
                    for other in axes
                )
            )
            for axis, pair in zip(axes, species.walls, strict=True)
            for side, wall in enumerate(pair or ())
            if kind == StopKind.JUMP and wall.kind == "value" and wall.data is expression
        ]
        if on_walls and expression.symbols.isdisjoint(self._problem.maps):
            return {axis.name: np.concatenate([mesh[n].ravel() for mesh in on_walls]) for n, axis in enumerate(axes)}
        if kind != StopKind.JUMP:
            return self.places(3)
        places = self.places(5 ** len(axes))
        lattice = np.array(list(itertools.product(*(np.linspace(axis.low, axis.high, 5) for axis in axes))))
        return {**places, **{axis.name: lattice[:, n] for n, axis in enumerate(axes)}}


def _given(case: Case, species: Species) -> list[Expression]:
    """What may depend on t, with its history as each delay reads it."""
    t = symbol("t")
    lags = sorted({lag for name, lag in case.delays.values() if name == species.name})
    history = [species.history.replace({t: apply("min", t - number(lag), ZERO)}) for lag in lags if species.history]
    return [*species.given_in_time, *history]


def _distinct_values(problem: Problem, names: tuple[str, ...]) -> Probes:
    """Each combination of some maps' values on land, or nothing if a raster gives too many. Collective."""
    sources = [problem.case.data.get(name.partition("@")[0]) for name in names]
    has_raster = any(isinstance(source, MapFile) for source in sources)
    is_by_region = not has_raster and not set(names) & problem.case.free_names
    most = np.inf if is_by_region else _MOST_MAP_VALUES
    comm = problem.grid.comm
    rows = np.column_stack([problem.on_land(problem.maps[name]).ravel() for name in names])
    if comm.allreduce(any(len(np.unique(column)) > most for column in rows.T)):
        return {}
    is_new = np.diff(rows, axis=0, prepend=np.full((1, len(names)), np.nan)).any(axis=1)
    rows = np.unique(np.concatenate(comm.allgather(np.unique(rows[is_new], axis=0))), axis=0)
    return dict(zip(names, rows.T, strict=True)) if len(rows) <= most else {}


def last_by(times: np.ndarray, t: float) -> int:
    """The place of the last of some times that t has reached but for rounding, or −1."""
    return int(times.searchsorted(t * (1 + 1e-15), "right")) - 1


def _nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((times[:-1] + times[1:]) / 2, wanted)


class Clock:
    """A clock cuts the stretches between stops into equal steps. Their ends are computed, never summed."""

    def __init__(self, timeline: Timeline, longest: float, parts: int = 1) -> None:
        """Each stretch is cut into equal steps no longer than `longest`, and each of those into `parts`."""
        self._timeline = timeline
        self._longest = longest
        self._parts = parts
        self._plan()

    def _plan(self) -> None:
        """Leave out the stops that equal steps pass anyway, such as the rows of a daily series."""
        self._stops = stops = self._timeline.stops
        lengths = np.diff(stops.times)
        counts = steps_in(lengths, self._longest)
        is_kept = np.isin(stops.times, np.concatenate([stops.frames, stops.jumps, stops.times[-1:]]))
        is_kept[1:-1] |= abs(np.diff(lengths / counts)) > 1e-15 * stops.times[2:]
        self._times = stops.times[is_kept]
        self._counts = np.add.reduceat(counts, np.flatnonzero(is_kept)[:-1]) * self._parts

    @property
    def lengths(self) -> list[float]:
        """The distinct lengths of the first step and of the steps after jumps."""
        is_rough = np.isin(self._times[:-1], [0, *self._stops.jumps])
        return np.unique((np.diff(self._times) / self._counts)[is_rough]).tolist()

    @property
    def longest_step(self) -> float:
        return float((np.diff(self._times) / self._counts).max())

    def next_steps(self, t: float, stop: float, pause: float, most: int) -> tuple[np.ndarray, float]:
        """The times that bound some equal steps from t, and their length.

        The last is cut short if `stop` comes first. None starts after `pause`.
        """
        if self._stops is not self._timeline.stops:
            self._plan()
        times = self._times
        stretch = last_by(self._times, t)
        start = times.item(stretch)
        finish = math.inf
        step = self._longest / self._parts
        if stretch + 1 < len(times):
            finish = times.item(stretch + 1)
            step = (finish - start) / self._counts.item(stretch)
        slack = 1e-9 * step + 2e-15 * min(finish, stop)
        limit = stop if stop < finish + slack else finish

        done = int((t - start + slack) / step)
        count = min(most, int((limit - start + slack) / step) - done)
        if pause < limit:
            count = min(count, math.ceil((pause - start) / step) - done)
        is_on_time = abs(start + done * step - t) <= 2 * slack
        ends = start + step * np.arange(done, done + 1 + (max(count, 1) if is_on_time else 1))
        ends[0] = t
        if ends[-1] > limit - slack:
            ends[-1] = limit
        first = ends.item(1) - t
        return ends, step if abs(first - step) <= 2 * slack else first

    def step_around(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the end of the step that each of some times before the last stop lies in."""
        stops = self._timeline.stops.times
        stretch = stops.searchsorted(times, "right") - 1
        start = stops[stretch]
        length = stops[stretch + 1] - stops[stretch]
        step = length / (steps_in(length, self._longest) * self._parts)
        start = start + step * np.floor((times - start) / step)
        return start, start + step
