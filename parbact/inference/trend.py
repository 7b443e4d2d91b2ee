"""A forecast from the counts alone.

With z = log(1 + y), the change of z over h periods is explained by how far z lies from its own recent means, by the
same for all regions together, and by the season. Each horizon has one regression, which all regions share and which
minimises absolute errors. The band about it is made of the errors that it has had in like situations.

A region's roughness is an exponential mean of |Δz|. Its situation is its roughness at two half-lives, its level,
whether its count is zero or missing, and the trend of all regions. Like situations are near each other in those six.

The constants were tuned by backtests on the four epidemics in the manual's table of scores.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from .scores import compressed

# The levels at which a forecast gives its quantiles: evenly spaced normal scores, which reach into the tails.
TREND_LEVELS = special.ndtr(np.linspace(-3, 3, 49))

_HALF_LIVES = np.array([0.7, 2, 8, 26])  # periods, of a region's means
_SUMS_HALF_LIVES = np.array([0.7, 3])  # of the means of all regions' sum
_ROUGHNESS_HALF_LIVES = np.array([4, 2, 12])  # one for the regression, and two for the band
_ROUGHNESS_POWERS = np.array([0.2, 0.3])  # an error is in units of the product of those two, to these powers
_LEAST_ROUGHNESS = 0.05
_EXAMPLES_HALF_LIFE = 60
_USUAL_CHANGE = 0.3  # of z in a period
_REWEIGHTINGS = 6
_LEAST_ERROR = 0.1  # in a reweighting. This and the ridge are meant for changes of the usual size
_RIDGE = 10.0
_LIKENESS = 0.8  # the distance between two situations at which an error's weight has fallen to exp(−1/2)
_LAPLACE_EXAMPLES = 6  # that Laplace's law counts for among the errors, so that a band exists from the first weeks
_MOST_EXAMPLES, _MOST_ERRORS = 30_000, 4_000  # beyond these a sample serves, so that the work grows as the table does


class _Examples(NamedTuple):
    """What a regression learns from. Each is a past row and a region whose count a horizon later is known."""

    rows: np.ndarray
    regions: np.ndarray
    weights: np.ndarray


class Trend:
    """The trend of counts that are [row, region], a period apart and NaN where there is none.

    `year` is in periods. A report that `is_missed` is no count to go on from, but is among the errors, since it may
    happen again. All that is worked out for a row rests on that row and the earlier ones, so it can forecast as of any.
    """

    def __init__(self, counts: np.ndarray, is_missed: np.ndarray, year: float | None) -> None:
        is_seen = ~np.isnan(counts) & ~is_missed
        rows = np.arange(len(counts))[:, None]
        latest = np.maximum.accumulate(np.where(is_seen, rows, -1))
        self._has_begun = latest >= 0
        self._year = year
        self._outcomes = compressed(np.where(is_missed, 0, counts))
        # A missing count is taken for the last one known.
        filled = np.where(self._has_begun, np.take_along_axis(counts, latest.clip(0), axis=0), 0)
        self._z = z = compressed(filled)
        self._sum = compressed(filled.sum(axis=1, keepdims=True))

        # Each of these is [row, region, half-life].
        of_region = _means(z, is_seen, _HALF_LIVES) - z[..., None]
        of_sum = _means(self._sum, is_seen.any(axis=1)[:, None], _SUMS_HALF_LIVES) - self._sum[..., None]
        steps = abs(np.diff(z, axis=0, prepend=z[:1]))
        roughness = _means(steps, is_seen & np.roll(self._has_begun, 1, axis=0) & (rows > 0), _ROUGHNESS_HALF_LIVES)
        recent = of_region[..., :2]
        level = abs(z[..., None])
        of_all = recent.sum(axis=1, keepdims=True) / self._has_begun.sum(axis=1).clip(1)[:, None, None]
        features = [
            of_region,
            # The rougher, the smaller or the wilder the counts, the more of a latest change is noise.
            recent * (roughness / (roughness + _USUAL_CHANGE))[..., :1],
            recent / (1 + level),
            _USUAL_CHANGE * np.tanh(recent / _USUAL_CHANGE),
            of_sum * level / (1 + level),
            np.broadcast_to(of_all, recent.shape),
        ]
        self._features = np.concatenate(features, axis=-1)
        self._roughness = roughness[..., 0]
        log_roughness = np.log(roughness[..., 1:] + _LEAST_ROUGHNESS)
        self._error_scales = np.exp(log_roughness @ _ROUGHNESS_POWERS)
        # The factors set how far apart two situations are.
        trend_of_all = np.broadcast_to(of_sum[..., 1], z.shape)
        is_missing = rows > latest
        self._situations = np.dstack([log_roughness, z / 2, 2 * (z == 0), trend_of_all, is_missing])
        self._cached_at = functools.lru_cache(16)(self._at)

    def quantiles(self, known: int, horizons: int) -> np.ndarray:
        """Forecast z from the first `known` rows, as [level, horizon, region]. A region with no count has NaN."""
        quantiles = np.full((len(TREND_LEVELS), horizons, self._z.shape[1]), np.nan)
        for horizon in range(1, horizons + 1 if known else 0):
            quantiles[:, horizon - 1] = np.where(
                self._has_begun[known - 1], self._cached_at(known - 1, horizon), np.nan
            )
        return quantiles

    def _at(self, now: int, horizon: int) -> np.ndarray:
        """Give [level, region] of z, so many rows after the row `now`: first the median, and then the band."""
        examples = self._examples(now, horizon, _MOST_EXAMPLES)
        coefficients = _least_absolute(*self._regression(examples, horizon), examples.weights / np.sqrt(horizon))
        regions = np.arange(self._z.shape[1])
        middle = self._z[now] + self._design_matrix(np.full(len(regions), now), regions, horizon) @ coefficients

        examples = self._examples(now, horizon, _MOST_ERRORS)
        features, changes = self._regression(examples, horizon)
        past = self._situations[examples.rows, examples.regions]
        weights = examples.weights * np.exp(-_squared_distances(self._situations[now], past) / (2 * _LIKENESS**2))
        errors = (changes - features @ coefficients) / self._error_scales[examples.rows, examples.regions]
        scales = self._error_scales[now]
        laplace_scales = np.sqrt(horizon) * self._roughness[now].clip(_LEAST_ROUGHNESS, 0.7) / scales
        return middle + scales * _mixed_quantiles(errors, weights, laplace_scales)

    def _examples(self, now: int, horizon: int, most: int) -> _Examples:
        last = max(now + 1 - horizon, 0)
        rows, regions = np.nonzero(self._has_begun[:last] & ~np.isnan(self._outcomes[horizon : horizon + last]))
        weights = 0.5 ** ((last - 1 - rows) / _EXAMPLES_HALF_LIFE)
        if len(rows) <= most:
            return _Examples(rows, regions, weights)
        total = weights.cumsum()
        chosen = total.searchsorted(total[-1] * (np.arange(most) + np.random.default_rng(0).random(most)) / most)
        return _Examples(rows[chosen], regions[chosen], np.full(most, total[-1] / most))

    def _regression(self, examples: _Examples, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        changes = self._outcomes[examples.rows + horizon, examples.regions] - self._z[examples.rows, examples.regions]
        return self._design_matrix(examples.rows, examples.regions, horizon), changes

    def _design_matrix(self, rows: np.ndarray, regions: np.ndarray, horizon: int) -> np.ndarray:
        of_region = self._seasonal_change(self._z, rows, regions, horizon)
        common = self._seasonal_change(self._sum, rows, 0 * regions, horizon)
        return np.column_stack([self._features[rows, regions], of_region, common])

    def _seasonal_change(self, z: np.ndarray, rows: np.ndarray, regions: np.ndarray, horizon: int) -> np.ndarray:
        """The mean change over the same periods of earlier years, from the third year on."""
        total = np.zeros(len(rows))
        years = np.zeros(len(rows))
        if not self._year:
            return total
        for back in np.arange(self._year, len(z), self._year):
            starts = rows - round(back)
            is_known = (starts >= 0) & (starts + horizon <= rows)
            starts = starts * is_known
            total += is_known * (z[(starts + horizon) * is_known, regions] - z[starts, regions])
            years += is_known
        return np.where(years >= 2, total / years.clip(1), 0)

    def correlation(self, known: int) -> float:
        """Estimate the mean correlation of two regions' latest changes.

        For normal changes it is sin(π/2 × the mean product of their signs), which a wild count cannot sway.
        """
        changes = np.diff(self._z[max(known - _EXAMPLES_HALF_LIFE, 0) : known], axis=0)
        signs = np.sign(changes[:, changes.any(axis=0)])
        squares = np.square(signs).sum()
        if signs.shape[1] < 2:
            return 0.0
        agreement = (np.square(signs.sum(axis=1)).sum() - squares) / (squares * (signs.shape[1] - 1))
        return float(np.sin(np.pi / 2 * agreement).clip(0.1, 1))


def _means(values: np.ndarray, is_seen: np.ndarray, half_lives: np.ndarray) -> np.ndarray:
    """[row, region, half-life]: exponential means of the rows so far. One that was not seen changes nothing."""
    means = np.empty((*values.shape, len(half_lives)))
    gains = 1 - 0.5 ** (1 / half_lives)
    mean, weight = np.zeros((2, *means.shape[1:]))
    for row, (value, seen) in enumerate(zip(values[..., None], is_seen[..., None], strict=True)):
        mean += seen * gains * (value - mean)
        weight += seen * gains * (1 - weight)
        means[row] = np.where(weight > 0, mean / (weight + 1e-300), value)
    return means


def _least_absolute(features: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The coefficients, by iteratively reweighted ridge regression."""
    coefficients = np.zeros(features.shape[1])
    # Large, smooth counts change little, and the ridge would leave nothing of what they say.
    scale = np.clip(weights @ abs(targets) / (weights.sum() or 1) / _USUAL_CHANGE, 0.01, 1)
    ridge = scale * _RIDGE * np.eye(len(coefficients))
    for _ in range(_REWEIGHTINGS):
        weighted = features.T * (weights / np.maximum(abs(targets - features @ coefficients), scale * _LEAST_ERROR))
        coefficients = np.linalg.solve(weighted @ features + ridge, weighted @ targets)
    return coefficients


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.square(points).sum(axis=1)[:, None] + np.square(others).sum(axis=1) - 2 * points @ others.T


def _mixed_quantiles(errors: np.ndarray, weights: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """[level, region], of the errors with `weights` as [region, error], mixed with Laplace's law at its `scales`."""
    order = np.argsort(errors)
    errors = errors[order]
    below = np.pad(weights[:, order].cumsum(axis=1), ((0, 0), (1, 0)))
    widest = max(abs(errors).max(initial=0), 7 * scales.max())
    # Evenly spaced near zero, and geometrically in the tails.
    grid = np.sinh(np.linspace(-1, 1, 257) * np.arcsinh(widest / 0.05)) * 0.05
    laplace = 0.5 - 0.5 * np.sign(grid) * np.expm1(-abs(grid) / scales[:, None])
    masses = below[:, errors.searchsorted(grid, "right")] + _LAPLACE_EXAMPLES * laplace
    shares = masses / (below[:, -1:] + _LAPLACE_EXAMPLES)
    return np.transpose([np.interp(TREND_LEVELS, share, grid) for share in shares])
