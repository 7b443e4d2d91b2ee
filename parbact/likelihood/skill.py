"""Scores of forecasts that are given as quantiles, and the flat baseline that they are set beside."""

import numpy as np


def interval_score(levels: np.ndarray, quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bracher and co-workers' weighted interval score. The levels come first in the quantiles."""
    return (2 * ((y < quantiles) - levels.reshape(-1, *[1] * np.ndim(y))) * (quantiles - y)).mean(axis=0)


def compressed(y: np.ndarray) -> np.ndarray:
    """log(1 + y), and odd for a reading that is negative."""
    return np.sign(y) * np.log1p(abs(y))


def baseline(levels: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
    """[level, row, column] for so many more rows of a table whose own are a period apart, with NaN where it has none.

    h periods on, log(1 + y) is the last count's, plus any of its past changes over h periods, with either sign.
    """
    logs, found = compressed(counts), np.full((len(levels), rows, counts.shape[1]), np.nan)
    for column in np.flatnonzero(np.isfinite(logs).any(axis=0)):
        own = logs[:, column]
        last = np.flatnonzero(np.isfinite(own))[-1]
        for row in range(rows):
            gap = len(own) - last + row
            changes = own[gap:] - own[:-gap]
            changes = changes[np.isfinite(changes)] if np.isfinite(changes).any() else np.zeros(1)
            found[:, row, column] = own[last] + np.quantile(np.r_[changes, -changes], levels)
    found = np.sign(found) * np.expm1(abs(found))
    return found if (counts < 0).any() else found.clip(0)
