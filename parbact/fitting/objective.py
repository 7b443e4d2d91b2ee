"""A fit as least squares: the deviance residuals of all the tables, as a function of one vector.

The vector is the unknowns', and then the numbers of any table's `track`, which need no runs.
"""

from collections.abc import Mapping

import numpy as np
from scipy import optimize

from ..errors import ParbactError
from ..likelihood.score import TRACK_BOUNDS, Score
from .runs import Outcome, Request, Runs
from .unknowns import Unknowns

_NUDGE = 1e-5
_LAG_NUDGES = 300  # a lag moves the steps, so its change must stand out from their error
# A trial run may take this many times the steps of the first.
_PATIENCE, _FEW_STEPS = 50, 20_000

Expected = Mapping[str, np.ndarray]


class Objective:
    """On rank 0. Every run has the overrides and the outlook of the `request`."""

    def __init__(self, runs: Runs, unknowns: Unknowns, scores: Mapping[str, Score], request: Request) -> None:
        self._runs, self._unknowns, self.scores, self._base = runs, unknowns, scores, request
        self._count, tracked = len(unknowns.names), sum(score.source.track for score in scores.values())
        self.low, self.high = (
            np.r_[own, np.tile(ends, tracked)]
            for own, ends in zip((unknowns.low, unknowns.high), TRACK_BOUNDS, strict=True)
        )
        self._outcomes: dict[bytes, Outcome | ParbactError] = {}
        self._nudged: tuple[bytes, list[tuple[float, Expected]]] = b"", []
        self._most_steps, self._nudge = np.inf, _NUDGE
        self._sets_lag = np.array([unknowns.sets_lag(n) for n in range(len(self.low))], bool)
        self.may_have_kinks = unknowns.may_have_kinks
        # The unknowns of the noise are held at their estimate by residuals of their own, which have its curvature.
        self._of_noise = np.flatnonzero(unknowns.of_noise)
        self._held_at, self._hold = unknowns.start[self._of_noise], np.eye(len(self._of_noise))

    def _request(self, vector: np.ndarray, steps: np.ndarray | None = None) -> Request:
        overrides = {**self._base.overrides, **self._unknowns.overrides(vector[: self._count])}
        return self._base._replace(overrides=overrides, steps=steps, most_steps=self._most_steps)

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
        """Estimate the noise here. Gives the vector with the tracks' numbers, and the log-posterior."""
        expected = self.outcome(vector).expected
        vector = self._settle_dispersions(vector, expected) if len(self._of_noise) else vector
        found = sum(score.settle(expected[name]) for name, score in self.scores.items())
        found += self._unknowns.log_prior(vector)
        return np.concatenate([vector[: self._count], *(score.track for score in self.scores.values())]), found

    def _settle_dispersions(self, vector: np.ndarray, expected: Expected) -> np.ndarray:
        vector, own = vector.copy(), self._of_noise

        def loss(numbers: np.ndarray) -> float:
            vector[own] = numbers
            for name, dispersion in self._unknowns.dispersions(vector[: self._count]).items():
                self.scores[name].dispersion[:] = dispersion
            found = sum(score.log_densities(expected[name]).sum() for name, score in self.scores.items())
            return -found - self._unknowns.log_prior(vector)

        low, high = self.low[own], self.high[own]
        self._held_at = optimize.minimize(
            loss, vector[own].copy(), bounds=optimize.Bounds(low, high), method="L-BFGS-B"
        ).x
        steps = np.minimum(1e-2, (high - low) / 8)
        middle, moves = self._held_at.clip(low + 2 * steps, high - 2 * steps), np.diag(steps)
        bends = [
            [loss(middle + a + b) + loss(middle - a - b) - loss(middle + a - b) - loss(middle - a + b) for a in moves]
            for b in moves
        ]
        sizes, directions = np.linalg.eigh(bends / np.outer(steps, 4 * steps))
        self._hold = (directions * np.sqrt(sizes.clip(0))).T
        loss(self._held_at)
        return vector

    def turn_round(self) -> None:
        """From now on, take the slopes on the other side."""
        self._nudge, self._nudged = -self._nudge, (b"", [])

    def _residuals(self, expected: Expected, vector: np.ndarray) -> np.ndarray:
        tracks = np.split(vector[self._count :], np.cumsum([len(score.track) for score in self.scores.values()]))
        pairs = zip(self.scores.items(), tracks, strict=False)
        found = [score.residuals(expected[name], track) for (name, score), track in pairs]
        priors = self._unknowns.prior_residuals(vector)[~self._unknowns.of_noise[self._unknowns.with_prior]]
        return np.concatenate([*found, priors, self._hold @ (vector[self._of_noise] - self._held_at)])

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        """Where a run fails they are not numbers, and the search takes a shorter stride."""
        try:
            return self._residuals(self.outcome(vector).expected, vector)
        except ParbactError:
            return np.full(len(self.times), np.nan)

    def nudged(self, vector: np.ndarray) -> list[tuple[float, Expected]]:
        """For each unknown, a small change and what is then expected. But for lags, the runs take the same steps."""
        if self._nudged[0] != (key := vector[: self._count].tobytes()):
            base = self.outcome(vector)
            found: dict[int, tuple[float, Expected]] = dict.fromkeys(self._of_noise, (_NUDGE, base.expected))
            sizes = self._nudge * np.where(self._sets_lag, _LAG_NUDGES, 1)
            room = np.where((self.low <= vector + sizes) & (vector + sizes <= self.high), sizes, -sizes)
            for nudges in (room, -room):
                left = [n for n in range(self._count) if n not in found]
                requests = [
                    self._request(vector + np.diag(nudges)[n], None if self._sets_lag[n] else base.steps) for n in left
                ]
                outcomes = zip(left, self._runs(requests) if left else [], strict=True)
                found |= {n: (nudges[n], outcome.expected) for n, outcome in outcomes if isinstance(outcome, Outcome)}
            self._nudged = key, [found.get(n, (1.0, base.expected)) for n in range(self._count)]
        return self._nudged[1]

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        expected = self.outcome(vector).expected
        here = self._residuals(expected, vector)
        nudged = [*self.nudged(vector), *[(_NUDGE, expected)] * (len(vector) - self._count)]
        columns = [
            (self._residuals(other, vector + nudge * direction) - here) / nudge
            for (nudge, other), direction in zip(nudged, np.eye(len(vector)), strict=True)
        ]
        return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)

    @property
    def times(self) -> np.ndarray:
        """Of the residuals."""
        times = np.concatenate([score.observed.times[np.nonzero(score.is_seen)[0]] for score in self.scores.values()])
        return np.r_[times, times[:1].repeat(len({*self._of_noise, *self._unknowns.with_prior}))]
