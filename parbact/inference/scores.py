"""Scores of forecasts that are given as quantiles, and the flat baseline that they are set beside.

The plain score is the weighted interval score (WIS) of the counts. What the answers call the log score is the WIS of
log(1 + count), and not the logarithmic scoring rule.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .paths import BANDS, LEVELS

_MASSES = np.diff(np.r_[0, (LEVELS[1:] + LEVELS[:-1]) / 2, 1])  # the chance that each quantile stands for
_FAR_WORSE = 2  # times the baseline's score, which needs no test


def interval_score(levels: np.ndarray, quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bracher and co-workers' weighted interval score. The levels come first in the quantiles."""
    return (2 * ((y < quantiles) - levels.reshape(-1, *[1] * np.ndim(y))) * (quantiles - y)).mean(axis=0)


def compressed(y: np.ndarray) -> np.ndarray:
    """log(1 + y), and odd for a reading that is negative."""
    return np.sign(y) * np.log1p(abs(y))


def expanded(z: np.ndarray) -> np.ndarray:
    """The inverse of `compressed`."""
    return np.sign(z) * np.expm1(abs(z))


def baseline(levels: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
    """[level, row, column] for so many more rows of a table whose own are a period apart, with NaN where it has none.

    h periods on, log(1 + y) is the last count's, plus any of its past changes over h periods, with either sign.
    """
    logs = compressed(counts)
    quantiles = np.full((len(levels), rows, counts.shape[1]), np.nan)
    lasts = np.where(np.isfinite(logs), np.arange(len(logs))[:, None], -1).max(axis=0, initial=-1)
    for last in np.unique(lasts[lasts >= 0]):
        alike = logs[:, lasts == last]
        for row in range(rows):
            gap = len(logs) - last + row
            changes = np.vstack([alike[gap:] - alike[:-gap], np.full(alike.shape[1], np.nan)])
            changes[-1, np.isnan(changes).all(axis=0)] = 0
            ordered = np.sort(np.vstack([changes, -changes]), axis=0)
            places = levels[:, None] * (np.isfinite(ordered).sum(axis=0) - 1)
            below, above = (np.take_along_axis(ordered, side(places).astype(int), 0) for side in (np.floor, np.ceil))
            quantiles[:, row, lasts == last] = alike[last] + below + places % 1 * (above - below)
    return expanded(quantiles) if (counts < 0).any() else expanded(quantiles).clip(0)


class Judged(NamedTuple):
    """One horizon's scores, and each forecast's own two, as [the method's or the baseline's, forecast]."""

    scores: dict[str, Any]
    log_wis: np.ndarray
    plain_wis: np.ndarray


class Trials(NamedTuple):
    """One table's forecasts beside what was observed.

    Arrays are [forecast, level, horizon, column], less the dimensions that they lack.
    """

    quantiles: np.ndarray
    baseline: np.ndarray
    observed: np.ndarray

    def of(self, forecasts: Any) -> "Trials":
        return Trials(*(array[forecasts] for array in self))

    def judged(self) -> list[Judged]:
        return [self._at(horizon) for horizon in range(self.observed.shape[1])]

    def _at(self, horizon: int) -> Judged:
        has_all = np.isfinite(self.observed[:, horizon] + self.baseline[:, 0, horizon] + self.quantiles[:, 0, horizon])
        forecasts, columns = np.nonzero(has_all)
        y = self.observed[forecasts, horizon, columns]
        each = {}
        of_method, flat = (array[forecasts, :, horizon, columns].T for array in (self.quantiles, self.baseline))
        for prefix, quantiles in (("", of_method), ("baseline_", flat)):
            each[f"{prefix}score"] = interval_score(LEVELS, quantiles, y)
            each[f"{prefix}log_score"] = interval_score(LEVELS, compressed(quantiles), compressed(y))
        for band in (50, 95):
            low, high = of_method[BANDS[band]]
            each[f"coverage_{band}"] = (low <= y) & (y <= high)
        # The chance that the forecast gave to more than was observed, less that which it gave to fewer.
        each["bias"] = _MASSES @ np.sign(of_method - y)

        def by_forecast(key: str) -> np.ndarray:
            return np.array(
                [np.bincount(forecasts, each[prefix + key])[np.unique(forecasts)] for prefix in ("", "baseline_")]
            )

        scores = {key: float(values.mean()) if len(y) else None for key, values in each.items()}
        return Judged(scores | {"counts": len(y)}, by_forecast("log_score"), by_forecast("score"))


def by_horizon(judged: list[Judged]) -> dict[str, dict[str, Any]]:
    return {str(horizon): at.scores for horizon, at in enumerate(judged, 1)}


def _side(scores: np.ndarray, horizon: int, by_ratios: bool) -> int:
    """−1 if a method is clearly better than the baseline, and 1 if clearly worse.

    That is by Student's test at 90% on blocks of forecasts, since those that follow each other err alike. Where a few
    wild forecasts rule a score, they would rule its deviation too, so the blocks are compared `by_ratios`.
    """
    if by_ratios and scores[0].sum() > _FAR_WORSE * scores[1].sum():
        return 1
    blocks = int(min(scores.shape[1] ** 0.5, scores.shape[1] / (horizon + 1)))
    if blocks < 2:
        return 0
    of_method, flat = np.transpose([block.mean(axis=1) for block in np.array_split(scores, blocks, axis=1)])
    excess = np.log((of_method + 1e-300) / (flat + 1e-300)) if by_ratios else of_method - flat
    doubt = special.stdtrit(blocks - 1, 0.95) * excess.std(ddof=1) / blocks**0.5
    return int(np.sign(excess.mean())) if abs(excess.mean()) > doubt else 0


def verdict(judged: list[Judged], unit: str, method: str = "model") -> str:
    """In plain words. The `unit` is a period's name. Better means so on the log score, and not worse on the plain."""
    sides: dict[str, list[int]] = {}
    for horizon, at in enumerate(judged):
        by_log = _side(at.log_wis, horizon, False)
        by_plain = _side(at.plain_wis, horizon, True)
        if worse := [name for name, side in (("log", by_log), ("plain", by_plain)) if side > 0]:
            which = "both scores" if worse[1:] else f"the {worse[0]} score"
            side = f"worse than the baseline {{}} ahead on {which}"
        else:
            side = f"{'better than' if by_log else 'not clearly different from'} the baseline {{}} ahead"
        if at.scores["counts"]:
            sides.setdefault(side, []).append(horizon + 1)
    if not sides:
        return "No forecast had the period of a later count, so none could be judged."
    said = ", and ".join(side.format(_listed(horizons, unit)) for side, horizons in sides.items())
    covered = np.mean([at.scores["coverage_95"] for at in judged if at.scores["counts"]])
    trust = ", so it claims more than it knows" if covered < 0.9 else ""
    return f"The {method} is {said}. Its 95% band held {covered:.0%} of the counts{trust}."


def _listed(horizons: list[int], unit: str) -> str:
    if len(horizons) > 2 and horizons[-1] - horizons[0] == len(horizons) - 1:
        return f"{horizons[0]} to {horizons[-1]} {unit}s"
    *others, last = map(str, horizons)
    if others:
        return f"{', '.join(others)} and {last} {unit}s"
    return f"1 {unit}" if last == "1" else f"{last} {unit}s"
