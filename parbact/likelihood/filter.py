"""Anderson's ensemble adjustment filter, localised, with the exact likelihood of a count. It knows no grid.

A drifting parameter is multiplied by eˣ, where x is constant in a period Δ and in a region r, and then

    x ← a x + size √(1 − a²) (√(1 − shared) εᵣ + √shared ε₀),        a = exp(−Δ/memory), and 0 at the start.
"""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..inputs.tables.observed import Observed, marks_of, place_among
from ..model.case import Case
from .reach import Reach
from .surprise import Surprise, Verdict

_FAR, _LONG = 4, 4  # deviations, and rows
_FURTHEST = 8  # sizes, for the members' mean. In a long run of zeros it would go on for ever


class Wander(NamedTuple):
    size: float
    memory: float
    shared: float


class Members(Protocol):
    """Regions go by their names, and None is the whole domain."""

    def count(self, regions: str | None) -> int: ...

    def reach(self, moved: str | None, counted: str | None) -> Reach: ...

    def advance(self, t: float, factors: Mapping[str, np.ndarray], is_mark: bool) -> Mapping[str, np.ndarray]:
        """With [region, member] for each parameter. At a mark, gives what each table has seen since the last."""

    def adjust(self, table: str, verdict: Verdict) -> None: ...


def settings(case: Case, tables: Mapping[str, Observed]) -> tuple[dict[str, Wander], dict[str, Surprise]]:
    """As the case gives them, or else as its fit found them, or else by default."""
    wanders, scores = {}, {name: Surprise(case.observations[name], table) for name, table in tables.items()}
    usual = {"size": 0.5, "memory": 26 * min(table.period for table in tables.values()), "shared": 0.3}
    try:
        for name, drift in case.drift.items():
            given = {key: value for key in usual if (value := getattr(drift, key)) is not None}
            found = (
                usual | case.fitted.get("drift", {}).get(name, {}) | given | ({} if drift.regions else {"shared": 1})
            )
            wanders[name] = Wander(**{key: float(value) for key, value in found.items()})
        for name, score in scores.items():
            score.restore(case.fitted.get("noise", {}).get(name, {}))
    except (AttributeError, TypeError, ValueError):
        raise case.error("fitted", "it does not match [drift] and [observations]; fit the case again") from None
    return wanders, scores


@functools.lru_cache(2048)
def _shocks(seed: tuple[int, ...], rows: int, members: int) -> np.ndarray:
    """The same for every point of a search, which makes the likelihood smooth."""
    shocks = np.random.default_rng(seed).standard_normal((rows, members))
    shocks -= shocks.mean(axis=1, keepdims=True)
    return shocks / shocks.std(axis=1, keepdims=True)


class Filter:
    """Takes members from mark to mark. A `copy` shares nothing that changes, but for the members."""

    def __init__(self, case: Case, members: Members, tables: Mapping[str, Observed]) -> None:
        self._members, self.stream = members, 0  # each stream has its own shocks
        self.look_ahead(case, tables)
        self.t, self.passed = 0.0, 0  # marks
        self.x = {name: np.zeros((members.count(one.regions), case.ensemble[0])) for name, one in case.drift.items()}
        self._wander(math.inf)
        self._due = 0.0  # the period that x has still to wander by
        self._seen: dict[str, list[np.ndarray]] = {name: [] for name in tables}  # at each mark
        self.expected: dict[str, list[np.ndarray]] = {name: [] for name in tables}  # of each row, before its count
        self.verdicts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {name: [] for name in tables}

    def look_ahead(self, case: Case, tables: Mapping[str, Observed]) -> None:
        """Go on with tables that are the same as far as it has come."""
        self._case = case
        self.wanders, self.scores = settings(self._case, tables)
        marks = np.union1d([0], marks_of(self._case.observations, tables))
        # The drift goes on where there are no rows.
        parts = np.rint(np.diff(marks) / min(table.period for table in tables.values())).clip(1)
        self.marks = np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], marks)
        self._ends = {name: place_among(self.marks, table.times).tolist() for name, table in tables.items()}
        self._firsts = {
            name: np.array(self._ends[name])[:, None]
            if self._case.observations[name].at
            else place_among(self.marks, table.starts) + 1
            for name, table in tables.items()
        }

    def copy(self) -> "Filter":
        other = copy.copy(self)
        other.x = dict(self.x)
        for kind in ("_seen", "expected", "verdicts"):
            setattr(other, kind, {name: list(some) for name, some in getattr(self, kind).items()})
        return other

    @property
    def next_mark(self) -> float:
        return self.marks.item(self.passed) if self.passed < len(self.marks) else math.inf

    @property
    def factors(self) -> dict[str, np.ndarray]:
        return {name: np.exp(x) for name, x in self.x.items()}

    def has_reached(self, t: float) -> bool:
        return self.t >= t * (1 - 1e-9) and self.next_mark > t * (1 + 1e-9)

    def step(self, stop: float) -> None:
        """To the next mark, whose counts it takes in, or to `stop` if that comes first."""
        mark = self.next_mark
        is_mark = mark <= stop * (1 + 1e-9)
        self.t = mark if mark < stop * (1 - 1e-9) else stop
        if self._due:
            self._wander(self._due)
        self._due = 0.0
        seen = self._members.advance(self.t, self.factors, is_mark)
        if is_mark:
            for name, some in self._seen.items():
                some.append(seen[name])
            for name, ends in self._ends.items():
                while (row := len(self.expected[name])) < len(ends) and ends[row] == self.passed:
                    self._take_in(name, row)
            self._due = mark - self.marks.item(max(self.passed - 1, 0))
            self.passed += 1

    def _wander(self, period: float) -> None:
        members, seed = self._case.ensemble
        for number, (name, (size, memory, shared)) in enumerate(self.wanders.items()):
            shocks = _shocks((seed, self.stream, self.passed, number), len(self.x[name]) + 1, members)
            kept = math.exp(-period / memory)
            new = math.sqrt(1 - shared) * shocks[1:] + math.sqrt(shared) * shocks[0]
            self.x[name] = kept * self.x[name] + size * math.sqrt(1 - kept**2) * new

    def _take_in(self, name: str, row: int) -> None:
        firsts, score = self._firsts[name][row], self.scores[name]
        marks = range(min(firsts.min(), self.passed), self.passed + 1)
        values: Any = sum(self._seen[name][mark] * (firsts <= mark)[:, None] for mark in marks)
        self.expected[name].append(values)
        if not score.is_seen[row].any():
            self.verdicts[name].append((score.observed.values[row],) * 2)
            return
        verdict, counted = score.weigh(row, values), score.source.regions
        self.verdicts[name].append(verdict[:2])
        for parameter, x in self.x.items():
            x = self._moved(x, self._case.drift[parameter].regions, counted, verdict)
            mean, limit = x.sum(axis=1, keepdims=True) / x.shape[1], _FURTHEST * self.wanders[parameter].size
            self.x[parameter] = x - np.sign(mean) * np.maximum(abs(mean) - limit, 0)
        for other, seen in self._seen.items():
            regions, is_signed = self.scores[other].source.regions, self.scores[other].noise.least < 0
            for mark in self._open_marks(other) if other != name else ():
                seen[mark] = self._moved(seen[mark], regions, counted, verdict, is_signed)
        self._members.adjust(name, verdict)

    def _moved(
        self, values: np.ndarray, regions: str | None, counted: str | None, verdict: Verdict, is_signed: bool = True
    ) -> np.ndarray:
        return self._members.reach(regions, counted).moved(values[None], (is_signed,), verdict.z, verdict.moves)[0]

    def _open_marks(self, name: str) -> range:
        """Those that a row still to come adds up."""
        return range(self._firsts[name][len(self.expected[name]) :].min(initial=self.passed + 1), len(self._seen[name]))

    def judged(self, name: str) -> np.ndarray:
        """[row, column] of the log-densities, and of the distances."""
        return np.reshape(self.verdicts[name], (-1, 2, len(self.scores[name].observed.columns))).swapaxes(0, 1)

    def record(self) -> dict[str, Any]:
        """For a checkpoint. Of the rows that are passed, it keeps only the members' mean."""
        tables = {
            name: {
                "open": [some[mark].tolist() for mark in self._open_marks(name)],
                "expected": [one.mean(axis=1).tolist() for one in self.expected[name]],
                "verdicts": np.array(self.verdicts[name]).tolist(),
            }
            for name, some in self._seen.items()
        }
        return {
            "t": self.t,
            "passed": self.passed,
            "due": self._due,
            "x": {name: x.tolist() for name, x in self.x.items()},
            "tables": tables,
        }

    def restore(self, record: Mapping[str, Any]) -> None:
        self.t, self.passed, self.x = (
            record["t"],
            record["passed"],
            {name: np.array(x) for name, x in record["x"].items()},
        )
        self._due = record["due"]
        for name, one in record["tables"].items():
            self._seen[name] = [np.zeros((1, 1))] * (self.passed - len(one["open"])) + list(map(np.array, one["open"]))
            self.expected[name] = [np.array(row)[:, None] for row in one["expected"]]
            self.verdicts[name] = [(np.array(first), np.array(second)) for first, second in one["verdicts"]]


def lost_counts(case: Case, name: str, table: Observed, distances: np.ndarray) -> list[str]:
    """A remark, if a region's counts stay far to one side of what the filter expects."""
    run, lost = np.zeros(distances.shape[1]), np.zeros(distances.shape, bool)
    for row, sides in enumerate(np.sign(distances) * (abs(distances) > _FAR)):
        run = np.where(np.isnan(sides), run, np.where(sides * run > 0, run + sides, sides))
        lost[row] = abs(run) >= _LONG
    if not lost.any():
        return []
    (row, column), more = np.argwhere(lost)[0], lost.any(axis=0).sum() - 1
    return [
        f'the filter has lost the counts of {name} in "{table.columns[column]}" by '
        f"{case.calendar.when(table.times[row])}"
        f"{f', and in {more} more' * bool(more)}: {_LONG} in a row lie far to one side of what it expects. Give the"
        " drift a larger size, or the model a small background of infection"
    ]
