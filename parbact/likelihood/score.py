"""One table of observations, with what is estimated of its noise.

With `track`, an expected value mₜ is multiplied by (c + Σ δᵏ yₜ₋₁₋ₖ)/(c + Σ δᵏ mₜ₋₁₋ₖ) over the earlier rows k ≥ 0
of its column that were observed. The likelihood is then that of forecasts one period ahead.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

from ..inputs.tables.observed import Observed
from ..model.given import BY_REGION, Observation
from .noise import NOISES

# Of δ and log c.
TRACK_BOUNDS = np.array([(0.0, -12.0), (0.999, 20.0)])
_DRAWN_AT_ONCE = 2**22


class Score:
    """`raw` values are the model's own, as [..., row, column], for at least as many rows as the table has."""

    def __init__(self, source: Observation, observed: Observed) -> None:
        self.source, self.observed, self.noise = source, observed, NOISES[source.noise]
        self.is_seen = ~np.isnan(observed.values)
        self.counted = observed.values[self.is_seen]
        self.dispersion = np.full(
            len(observed.columns), source.dispersion if isinstance(source.dispersion, float) else 1.0
        )
        typical = 0.01 * abs(self.counted).mean() if self.counted.any() else 1.0
        self.track = np.array([0.5, np.log(typical).clip(-11, 19)][: 2 * source.track])

    @property
    def estimated(self) -> int:
        """How many numbers of the noise are estimated."""
        if self.source.dispersion == BY_REGION:
            return len(self.track) + int(self.is_seen.any(axis=0).sum()) * (self.source.noise != "poisson")
        return len(self.track) + (self.source.dispersion is None and self.source.noise != "poisson")

    def on(self, observed: Observed) -> "Score":
        """The same noise, on other rows."""
        other = copy.copy(self)
        other.observed, other.is_seen = observed, ~np.isnan(observed.values)
        other.counted = observed.values[other.is_seen]
        return other

    def in_parts(self, draws: int) -> Iterator[tuple[slice, "Score"]]:
        """So few columns at a time that this many draws of them fit in memory."""
        table = self.observed
        width = max(1, _DRAWN_AT_ONCE // (draws * max(1, len(table.times))))
        for start in range(0, len(table.columns), width):
            columns = slice(start, start + width)
            part = self.on(table.part(columns))
            part.dispersion = self.dispersion[columns]
            yield columns, part

    def expected(self, raw: np.ndarray, track: np.ndarray | None = None) -> np.ndarray:
        raw = np.maximum(raw[..., : len(self.is_seen), :], self.noise.least)
        if not self.source.track or not len(self.is_seen):
            return raw
        memory, log_prior = self.track if track is None else track
        counted, modelled = (np.exp(log_prior) + self._remembered(one, memory) for one in (self.observed.values, raw))
        return np.maximum(raw * (counted / modelled), self.noise.least)

    def _remembered(self, values: np.ndarray, memory: float) -> np.ndarray:
        from scipy.signal import lfilter

        slots = np.r_[0, np.rint(np.diff(self.observed.times) / self.observed.period).clip(1).cumsum()].astype(int)
        periods = np.zeros((*values.shape[:-2], slots[-1] + 1, values.shape[-1]))
        periods[..., slots, :] = np.where(self.is_seen, values, 0)
        return lfilter([0, 1], [1, -memory], periods, axis=-2)[..., slots, :]

    def _of_seen(self, function: Any, raw: np.ndarray, track: np.ndarray | None = None) -> np.ndarray:
        dispersions = np.broadcast_to(self.dispersion, self.is_seen.shape)[self.is_seen]
        with np.errstate(all="ignore"):
            return function(self.counted, self.expected(raw, track)[self.is_seen], dispersions)

    def residuals(self, raw: np.ndarray, track: np.ndarray | None = None) -> np.ndarray:
        return self._of_seen(self.noise.residuals, raw, track)

    def log_densities(self, raw: np.ndarray) -> np.ndarray:
        return self._of_seen(self.noise.log_density, raw)

    def settle(self, raw: np.ndarray) -> float:
        """Estimate what the case leaves open of the noise. Gives the log-likelihood."""
        found = -np.inf
        for _ in range(30 if self.counted.size else 0):
            self._estimate_dispersion(self.expected(raw))
            before, found = found, float(self.log_densities(raw).sum())
            if not (self.source.track and found > before + 1e-4):
                break
            self.track = optimize.least_squares(
                lambda track: self.residuals(raw, track), self.track, bounds=TRACK_BOUNDS
            ).x
        return float(self.log_densities(raw).sum())

    def _estimate_dispersion(self, expected: np.ndarray) -> None:
        if isinstance(self.source.dispersion, float):
            return
        self.dispersion = np.full(len(self.dispersion), self.noise.estimate(self.counted, expected[self.is_seen]))
        for n, rows in enumerate(self.is_seen.T if self.source.dispersion == BY_REGION else ()):
            if rows.sum() > 1:
                self.dispersion[n] = self.noise.estimate(self.observed.values[rows, n], expected[rows, n])

    def simulate(self, seed: Any, raw: np.ndarray, rows: slice, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At least `count` draws of what might be observed in some rows, and what was expected in each. `raw` is of
        several runs. With `track`, the rows after the last observed follow what has been drawn for those before.
        """
        random, raw = np.random.default_rng(seed), np.concatenate([raw] * -(-count // len(raw)))
        expected, ahead = self.expected(raw), np.flatnonzero(self.is_seen.any(axis=1)).max(initial=-1) + 1
        first, stop, _ = rows.indices(len(self.is_seen))
        drawn, some = np.zeros(expected.shape), slice(min(first, ahead), stop)
        drawn[:, some] = self.noise.draw(random, expected[:, some], self.dispersion)
        if self.source.track and ahead < stop:
            raw, memory, prior = np.maximum(raw, self.noise.least), self.track[0], np.exp(self.track[1])
            counted, modelled = (self._remembered(one, memory)[..., ahead, :] for one in (self.observed.values, raw))
            for row in range(ahead, stop):
                expected[:, row] = np.maximum(raw[:, row] * (prior + counted) / (prior + modelled), self.noise.least)
                drawn[:, row] = self.noise.draw(random, expected[:, row], self.dispersion)
                counted, modelled = memory * counted + drawn[:, row], memory * modelled + raw[:, row]
        return drawn[:, rows], expected[:, rows]

    def reported_dispersion(self) -> float | dict[str, float] | None:
        if self.source.noise == "poisson":
            return None
        by_column = dict(zip(self.observed.columns, self.dispersion.tolist(), strict=True))
        return by_column if self.source.dispersion == BY_REGION else self.dispersion.item(0)

    def state(self) -> dict[str, Any]:
        return {"dispersion": np.nan_to_num(self.dispersion).tolist(), "track": self.track.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self.dispersion[:], self.track[:] = state["dispersion"], state["track"]
