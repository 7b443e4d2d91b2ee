"""A table of observations as a filter's members foresee it.

The logarithms of what the members expect have a mean μ and a deviation s. Before it is counted, the true logarithm is
taken for μ + s T, where T is Student's, cut off at ±12. Under normal noise the same holds without the logarithm.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..inputs.tables.observed import Observed
from ..model.given import Observation
from .score import Score

_REACH = 12
_POINTS = np.linspace(0, 1, 49)
_TRAPEZOID = np.r_[0.5, np.ones(len(_POINTS) - 2), 0.5] / (len(_POINTS) - 1)


class Verdict(NamedTuple):
    """Of a row, by column. Where nothing was observed, nothing moves."""

    log_density: np.ndarray
    distance: np.ndarray  # of the count from what was expected, in deviations
    z: np.ndarray  # [column, member]: each one's distance from the mean, in deviations
    moves: np.ndarray  # of z


class Surprise(Score):
    """`raw` values are [..., member, row, column]."""

    def __init__(self, source: Observation, observed: Observed) -> None:
        super().__init__(source, observed)
        self.tails = source.tails or 5.0
        if not isinstance(source.dispersion, float):
            changes = np.diff(observed.values, axis=0)
            typical = np.median(abs(changes[np.isfinite(changes)])) if np.isfinite(changes).any() else 0.0
            self.dispersion[:] = {"normal": typical / 2 or 1.0, "lognormal": 0.2}.get(source.noise, 100.0)

    def _spread(self, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """μ, s and z."""
        count = values.shape[axis]
        if self.noise.least > 0:
            values = np.log(
                np.maximum(values, np.maximum(1e-6 / count * values.sum(axis, keepdims=True), self.noise.least))
            )
        mean = values.sum(axis, keepdims=True) / count
        offsets = values - mean
        deviation = np.sqrt((offsets * offsets).sum(axis, keepdims=True) / count) + 1e-9 * abs(mean) + 1e-100
        return mean, deviation, offsets / deviation

    def _plain(self, values: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(np.maximum(values, -230), 230)) if self.noise.least > 0 else values

    def weigh(self, row: int, values: np.ndarray) -> Verdict:
        """`values` are what the members expect, as [column, member]."""
        mean, deviation, z = self._spread(values, 1)
        is_seen, tails, dispersion = self.is_seen[row], self.tails, self.dispersion[:, None]
        y = np.where(is_seen, self.observed.values[row], 1.0)[:, None]
        centre, blur = self.noise.blur(y, dispersion)
        gap, width = (centre - mean) / deviation, np.square(blur / deviation)

        # The points crowd where the integrand is, since a large count pins T down far within an even grid's spacing.
        variance = np.maximum((tails + gap * gap) / (tails + 1), 1)
        middle, scale = (
            np.minimum(np.maximum(gap * variance / (variance + width), -_REACH), _REACH),
            np.sqrt(width / (1 + width)),
        )
        first = np.arcsinh((-_REACH - middle) / scale)
        length = np.arcsinh((_REACH - middle) / scale) - first
        growth = np.exp(first + length * _POINTS)
        t = middle + scale / 2 * (growth - 1 / growth)
        logs = self.noise.log_density(y, self._plain(mean + deviation * t), dispersion)
        logs -= (tails + 1) / 2 * np.log1p(t * t / tails)
        top = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - top) * (growth + 1 / growth) * _TRAPEZOID
        whole = weights.sum(axis=1, keepdims=True)
        after = (weights * t).sum(axis=1, keepdims=True) / whole
        spread = np.sqrt((weights * np.square(t - after)).sum(axis=1, keepdims=True) / whole)

        mass = np.sqrt(tails) * special.beta(0.5, tails / 2) * (1 - 2 * special.stdtr(tails, -_REACH))
        log_density = top + np.log(whole * length * scale / (2 * mass))
        # Among few cases, a zero is no surprise however far its logarithm lies.
        distance = (centre - self.noise.blur(self._plain(mean), dispersion)[0]) / np.hypot(deviation, blur)
        moves = (after + (np.minimum(spread, 1) - 1) * z) * is_seen[:, None]
        log_density, distance = (np.where(is_seen, one[:, 0], np.nan) for one in (log_density, distance))
        return Verdict(log_density, distance, z, moves)

    def expected(self, raw: np.ndarray, track: np.ndarray | None = None) -> np.ndarray:
        return self._plain(self._spread(raw[..., : len(self.is_seen), :], -3)[0])[..., 0, :, :]

    def simulate(self, seed: Any, raw: np.ndarray, rows: slice, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A draw is a member, taken further out by Student's scale. It has one scale throughout, or any sum of many
        counts would be ruled by the wildest of them.
        """
        raw, members = raw[..., rows, :], raw.shape[0] * raw.shape[1]
        mean, deviation, z = (
            np.broadcast_to(one, raw.shape).reshape(members, *raw.shape[2:]) for one in self._spread(raw, 1)
        )
        chosen = np.arange(members * -(-count // members)) % members
        shares = (np.random.default_rng(seed[0]).permutation(len(chosen)) + 0.5) / len(chosen)
        scales = np.sqrt(self.tails / special.chdtri(self.tails, shares))[:, None, None]
        values = self._plain(mean[chosen] + deviation[chosen] * (scales * z[chosen]).clip(-_REACH, _REACH))
        return self.noise.draw(np.random.default_rng(seed), values, self.dispersion), raw.reshape(z.shape)[chosen]

    def state(self) -> dict[str, Any]:
        return super().state() | {"tails": self.tails}

    def restore(self, state: dict[str, Any]) -> None:
        """What the case gives wins."""
        if "dispersion" in state and not isinstance(self.source.dispersion, float):
            self.dispersion[:] = state["dispersion"]
        self.tails = self.source.tails or float(state.get("tails", self.tails))
