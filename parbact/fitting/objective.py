"""A fit as least squares: the deviance residuals of all the tables, as a function of one vector.

The vector is the unknowns', and then the numbers of any table's `track`, which need no runs.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ParbactError
from ..likelihood.score import TRACK_BOUNDS, Score
from .runs import Outcome, Request, Runs
from .unknowns import Unknowns

_NUDGE = 1e-5
# A trial run may take this many times the steps of the first.
_PATIENCE, _FEW_STEPS = 50, 20_000

Expected = Mapping[str, np.ndarray]


class Objective:
    """On rank 0. `settings` are overrides for every run."""

    def __init__(
        self, runs: Runs, unknowns: Unknowns, scores: Mapping[str, Score], settings: Mapping[str, Any]
    ) -> None:
        self._runs, self._unknowns, self.scores, self._settings = runs, unknowns, scores, settings
        self._count, tracked = len(unknowns.names), sum(score.source.track for score in scores.values())
        self.low, self.high = (
            np.r_[own, np.tile(ends, tracked)]
            for own, ends in zip((unknowns.low, unknowns.high), TRACK_BOUNDS, strict=True)
        )
        self._outcomes: dict[bytes, Outcome | ParbactError] = {}
        self._nudged: tuple[bytes, list[tuple[float, Expected]]] = b"", []
        self._most_steps = np.inf

    def _request(self, vector: np.ndarray, steps: np.ndarray | None = None) -> Request:
        tables = {name: score.observed for name, score in self.scores.items()}
        return Request(
            {**self._settings, **self._unknowns.overrides(vector[: self._count])}, tables, steps, self._most_steps
        )

    def outcome(self, vector: np.ndarray, may_warn: bool = False) -> Outcome:
        """Raises the run's error, if it fails."""
        key = vector[: self._count].tobytes()
        if key not in self._outcomes:
            self._outcomes = dict(list(self._outcomes.items())[-8:])
            (self._outcomes[key],) = self._runs([self._request(vector)._replace(may_warn=may_warn)])
        if isinstance(outcome := self._outcomes[key], ParbactError):
            raise outcome
        self._most_steps = min(self._most_steps, max(_PATIENCE * outcome.taken, _FEW_STEPS))
        return outcome

    def settle(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Estimate the noise here. Gives the vector with the tracks' numbers, and the log-likelihood."""
        expected = self.outcome(vector).expected
        found = sum(score.settle(expected[name]) for name, score in self.scores.items())
        return np.concatenate([vector[: self._count], *(score.track for score in self.scores.values())]), found

    def _residuals(self, expected: Expected, vector: np.ndarray) -> np.ndarray:
        tracks = np.split(vector[self._count :], np.cumsum([len(score.track) for score in self.scores.values()]))
        pairs = zip(self.scores.items(), tracks, strict=False)
        return np.concatenate([score.residuals(expected[name], track) for (name, score), track in pairs])

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        """Where a run fails they are not numbers, and the search takes a shorter stride."""
        try:
            return self._residuals(self.outcome(vector).expected, vector)
        except ParbactError:
            return np.full(sum(len(score.counted) for score in self.scores.values()), np.nan)

    def nudged(self, vector: np.ndarray) -> list[tuple[float, Expected]]:
        """For each unknown, a small change and what is then expected. All these runs take the same steps."""
        if self._nudged[0] != (key := vector[: self._count].tobytes()):
            base = self.outcome(vector)
            found: dict[int, tuple[float, Expected]] = {}
            room = np.where(vector + _NUDGE > self.high, -_NUDGE, _NUDGE)
            for nudges in (room, -room):
                left = [n for n in range(self._count) if n not in found]
                requests = [self._request(vector + nudges * (np.arange(len(vector)) == n), base.steps) for n in left]
                outcomes = zip(left, self._runs(requests) if left else [], strict=True)
                found |= {n: (nudges[n], outcome.expected) for n, outcome in outcomes if isinstance(outcome, Outcome)}
            self._nudged = key, [found.get(n, (1.0, base.expected)) for n in range(self._count)]
        return self._nudged[1]

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        expected = self.outcome(vector).expected
        here = self._residuals(expected, vector)
        columns = [(self._residuals(other, vector) - here) / nudge for nudge, other in self.nudged(vector)]
        for nudges in _NUDGE * np.eye(len(vector))[self._count :]:
            columns.append((self._residuals(expected, vector + nudges) - here) / _NUDGE)
        return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)

    @property
    def times(self) -> np.ndarray:
        """Of the residuals."""
        return np.concatenate([score.observed.times[np.nonzero(score.is_seen)[0]] for score in self.scores.values()])
