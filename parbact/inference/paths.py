"""A forecast is a set of paths. Every band, sum and score is read from them.

So are the chance of passing a threshold and the time of the peak. Whether cases are rising is read from the counts.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..errors import InputError
from ..inputs.observed import Observed
from ..observe.model import ObservationModel

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # the hubverse's
# Places among those levels.
MEDIAN = 11
BANDS = {95: [1, 21], 50: [6, 16]}
# What is reported of one figure: its median and its 95% interval.
ENDS = "median", "low", "high"
END_LEVELS = 0.5, 0.025, 0.975
# A model's paths are repeated with other counting noise, up to so many, or so many values.
_SAMPLES = 2000
_VALUES = 2**22
_GROWTH_DAYS = 28
_GROWTH_ROWS = 4


class Paths(NamedTuple):
    """Sample paths of a table's counts. Arrays are [path, row, column]."""

    counts: np.ndarray
    expected: np.ndarray  # the same before the counting noise


class Quantiles(NamedTuple):
    """The quantiles and sums of some rows. After the table's own columns comes their sum."""

    quantiles: np.ndarray  # [level, row, column]
    sums: np.ndarray  # [path, column], over the rows


def samples_for(model: ObservationModel, paths: int, known: int, wanted: int = _SAMPLES) -> int:
    """How many paths a forecast has of the rows after the `known`: a multiple of so many `paths`."""
    values = max(1, (len(model.table.times) - known) * len(model.table.columns))
    return paths * math.ceil(min(wanted, _VALUES / values) / paths)


def ahead(model: ObservationModel, modelled: np.ndarray, known: int, seed: int, wanted: int = _SAMPLES) -> Paths:
    """What would be counted in the rows after the `known`. The `modelled` paths may lack some of the known rows."""
    samples = samples_for(model, len(modelled), known, wanted)
    skipped = len(model.table.times) - modelled.shape[1]
    if not model.track:  # which needs the past
        modelled = modelled[:, known - skipped :]
        skipped = known
    parts = [
        part.simulate(
            np.random.default_rng([seed, columns.start, known]),
            repeated(modelled[..., columns], samples),
            known - skipped,
        )
        for columns, part in model.on(model.table.rows(slice(skipped, None))).in_parts(samples)
    ]
    return Paths(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def behind(model: ObservationModel, modelled: np.ndarray, known: int, samples: int, seed: int) -> Quantiles:
    """Gives bands for the `known` rows. The sums have what was counted, and draws for the rest.

    It works on a few columns at a time.
    """
    parts = []
    sums = []
    total = np.zeros((samples, known, 1))
    for columns, part in model.on(model.table.rows(slice(known))).in_parts(samples):
        random = np.random.default_rng([seed, columns.start])
        counts = part.simulate(random, repeated(modelled[:, :known, columns], samples))[0]
        parts.append(quantiles(counts))
        sums.append(np.where(part.is_seen, part.table.values, counts).sum(axis=1))
        total += counts.sum(axis=2, keepdims=True)
    return Quantiles(np.concatenate([*parts, quantiles(total)], axis=-1), with_total(np.concatenate(sums, axis=-1)))


def bands(values: np.ndarray) -> Quantiles:
    """Gives the quantiles and sums of [path, row, column]."""
    values = with_total(values)
    return Quantiles(quantiles(values), values.sum(axis=1))


def repeated(paths: np.ndarray, samples: int) -> np.ndarray:
    return paths[np.arange(samples) % len(paths)]


def with_total(values: np.ndarray) -> np.ndarray:
    """Appends the sum of the columns, which leaves out any region that has no forecast."""
    return np.concatenate([values, np.nansum(values, axis=-1, keepdims=True)], axis=-1)


def quantiles(values: np.ndarray) -> np.ndarray:
    """Gives the quantiles at the LEVELS, over the first axis. It sorts first, since NumPy finds many slowly."""
    ordered = np.sort(values, axis=0)
    places = LEVELS * (len(values) - 1)
    below = places.astype(int)
    shares = (places % 1).reshape(-1, *[1] * (values.ndim - 1))
    return ordered[below] + shares * (ordered[np.minimum(below + 1, len(values) - 1)] - ordered[below])


def middle_95(values: np.ndarray) -> dict[str, float]:
    """Gives the median of all the values, and the interval that holds 95% of them."""
    return dict(zip(ENDS, np.quantile(values, END_LEVELS).tolist(), strict=True))


def with_change(
    model: ObservationModel, paths: Paths, before: np.ndarray, after: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The counts under a change, and the fall in what is expected, from the model's paths without it and with it.

    The change scales each path, together with whatever has corrected it and with its counting noise.
    """
    rows = paths.counts.shape[1]
    before, after = (repeated(values[:, values.shape[1] - rows :], len(paths.counts)) for values in (before, after))
    if not model.noise.is_logarithmic:
        return paths.counts - (before - after), before - after
    share = np.maximum(after, model.noise.least) / np.maximum(before, model.noise.least)
    counts = model.noise.scaled(np.random.default_rng(seed), paths.counts, paths.expected, model.dispersion, share)
    return counts, (1 - share) * paths.expected


class Threshold(NamedTuple):
    """A count, or so many for each of some people."""

    cases: float
    per: float | None

    @classmethod
    def read(cls, given: Any) -> "Threshold":
        number = r"(\d+\.?\d*(?:e[-+]?\d+)?)"
        parts = re.fullmatch(rf"{number}(?:/{number})?", re.sub(r"[\s_]", "", str(given)))
        if not parts or (parts[2] and not float(parts[2])):
            raise InputError(f'the threshold "{given}" must be a count such as 50, or a share such as 10/100000')
        return cls(float(parts[1]), float(parts[2]) if parts[2] else None)

    def chances(self, counts: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Gives, for each column of [path, row, column], the chance that some row is above the threshold."""
        limits = np.full(len(people), self.cases) if self.per is None else self.cases * people / self.per
        chances = (counts > limits).any(axis=1).mean(axis=0)
        return np.where(np.isnan(limits) | np.isnan(counts).any(axis=(0, 1)), np.nan, chances)


def growth(table: Observed, has_days: bool) -> np.ndarray:
    """The rate of exponential growth of the latest counts, and its 95% interval, as [median, low or high; column].

    It is the slope of a quasi-Poisson regression on the last four weeks, or on four rows if those are longer. The last
    column is that of the regions' sum. With no cases, or too few counts, it is NaN.
    """
    last = np.flatnonzero(~np.isnan(table.values).all(axis=1)).max(initial=-1) + 1
    count = max(_GROWTH_ROWS, round(_GROWTH_DAYS / table.period) if has_days else 0)
    table = table.rows(slice(max(last - count, 0), last))
    is_seen = ~np.isnan(table.values)
    counts = np.nan_to_num(table.values)
    exposures = is_seen * table.lengths * (1 if table.exposures is None else table.exposures[:, None])
    # The sum's exposure is what its regions would have counted at a steady rate, so a missing region is no fall.
    rates = counts.sum(axis=0) / (exposures.sum(axis=0) + 1e-300)
    counts = np.column_stack([counts, counts.sum(axis=1)])
    exposures = np.column_stack([exposures, exposures @ rates])
    if not len(counts):
        return np.full((3, counts.shape[1]), np.nan)

    times = (table.times[:, None] - table.times[-1]) / table.period
    slope = np.zeros(counts.shape[1])
    for _ in range(30):
        means = exposures * np.exp(slope * times)
        means *= counts.sum(axis=0) / (means.sum(axis=0) + 1e-300)
        centred = times - (means * times).sum(axis=0) / (means.sum(axis=0) + 1e-300)
        information = (means * centred**2).sum(axis=0) + 0.05  # which keeps the slope of 0, 0, 0, 5 finite
        slope += ((((counts - means) * centred).sum(axis=0) - 0.05 * slope) / information).clip(-1, 1)
    freedom = (exposures > 0).sum(axis=0) - 2
    dispersion = ((counts - means) ** 2 / (means + 1e-300)).sum(axis=0) / freedom.clip(1)
    reach = special.stdtrit(freedom.clip(1), 0.975) * np.sqrt(np.maximum(dispersion, 1) / information)
    interval = (slope + reach * np.array([[0], [-1], [1]])) / table.period
    return np.where((freedom > 0) & (counts.sum(axis=0) > 0), interval, np.nan)


def reproduction_number(rate: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    """Rt from a rate of growth, for a generation time with a gamma distribution (Wallinga and Lipsitch, 2007)."""
    if not deviation:
        return np.exp(rate * mean)
    return np.maximum(1 + rate * deviation**2 / mean, 0) ** (mean**2 / deviation**2)


def peaks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of [path, row, column]: the row of the highest count, and that count, as [median, low or high; column]."""
    rows = np.quantile(counts.argmax(axis=1), END_LEVELS, axis=0, method="nearest")
    return rows, np.quantile(counts.max(axis=1), END_LEVELS, axis=0)
