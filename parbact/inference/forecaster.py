"""The forecast of one table by each method: the model, the trend, and their blend.

The blend averages the two sets of quantiles in log(1 + y). For each horizon, the model's share w minimises

    Σ score(w) / mean score + 4 (w − ⅓)²

over the latest forecasts whose outcome is known. Far ahead, and after an event, the model takes over.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..case.calendar import DAYS_A_YEAR, just_after, just_before
from ..case.case import Case
from ..expressions import Expression, symbol
from ..expressions.operations import evaluate
from ..inputs.observed import Observed
from ..observe.model import ObservationModel
from ..observe.track import period_numbers
from .paths import LEVELS, Paths, growth
from .scores import baseline, compressed, expanded, interval_score
from .trend import TREND_LEVELS, Trend

METHODS = ("model", "trend", "blend")
RECORD = 26  # the forecasts that a share rests on
BLENDED, TAKEN_OVER = 8, 16  # periods ahead: the last with a share of its own, and the first that is the model's alone
_SHARES = np.arange(25) / 24
_LEAST_EXPOSURE = 0.15  # below which a count says too little of its period for the trend


class Issued(NamedTuple):
    """A forecast as it is kept for judging. The quantiles are [level, horizon, column], with NaN where it has none."""

    ends: np.ndarray  # of the periods ahead
    is_rising: bool  # the sum of the regions, as far as it was known
    shares: np.ndarray
    model: np.ndarray
    trend: np.ndarray
    blend: np.ndarray
    baseline: np.ndarray


def usual_method(case: Case) -> str:
    if case.drift:
        return "blend"
    return "model" if case.species else "trend"


class Forecaster:
    """Makes one table's forecasts. The table has what is known, and goes on with empty rows.

    `published` is the table before `as_reported`. Below, `known` is a number of rows, `count` that of the rows ahead,
    and a `horizon` is an index among those.
    """

    def __init__(self, case: Case, model: ObservationModel, published: Observed) -> None:
        self._case = case
        self.model = model
        self.published = published
        self.table = model.table
        self._scores: dict[tuple[float, int], np.ndarray | None] = {}  # of earlier forecasts, by first end and horizon
        self._is_count = model.source.has_whole_counts
        table = self.table
        self._slots = period_numbers(table)
        is_usual = (abs(table.lengths / table.period - 1) < 0.15) | bool(model.source.at)  # as months are
        self._lengths = np.where(is_usual, 1, np.maximum(table.lengths, 1e-300) / table.period)

    def _by_period(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """On rows that are a period apart."""
        spaced = np.full((self._slots[-1] + 1, values.shape[1]), empty)
        spaced[self._slots] = values
        return spaced

    @functools.cached_property
    def _trend(self) -> Trend:
        exposures = self.model.exposures[:, None]
        counts = np.where(exposures < _LEAST_EXPOSURE, np.nan, self.table.values / (exposures * self._lengths))
        is_missed = np.isnan(self.table.values) & ~np.isnan(self.published.values)
        year = self._case.time.year or (DAYS_A_YEAR if self.model.source.origin else None)
        return Trend(self._by_period(counts), self._by_period(is_missed, False), year and year / self.table.period)

    def _periods_ahead(self, known: int, count: int) -> tuple[int, np.ndarray]:
        """The periods that are known, and how many lie between those and each of the rows that follow."""
        passed = self._slots[known - 1] + 1 if known else 0
        return passed, self._slots[known : known + count] - passed

    def trend_quantiles(self, known: int, count: int) -> np.ndarray:
        """Of log(1 + y) at `TREND_LEVELS`, for so many rows after the first that are `known`."""
        passed, gaps = self._periods_ahead(known, count)
        logarithms = self._trend.quantiles(passed, gaps.max(initial=-1) + 1)[:, gaps]
        if self._is_count:
            logarithms = logarithms.clip(0, 25)
        sizes = (self.model.exposures[:, None] * self._lengths)[known : known + count]
        return compressed(expanded(logarithms) * sizes)

    def issue(self, known: int, count: int, modelled: np.ndarray | None, record: Sequence[Issued]) -> Issued:
        """The forecast of `count` rows from the `known` ones. `modelled` has the model's quantiles, if there is one."""
        ends = self.table.times[known : known + count]
        passed, gaps = self._periods_ahead(known, count)
        published = self._by_period(self.published.values / self._lengths)[:passed]
        of_trend = _at_levels(self.trend_quantiles(known, count), LEVELS)
        of_model = np.full(of_trend.shape, np.nan) if modelled is None else compressed(modelled)
        shares = self.shares(known, count, record)
        is_rising = growth(self.table.rows(slice(known)), bool(self.model.source.origin))[0, -1] > 0
        return Issued(
            ends=ends,
            is_rising=bool(is_rising),
            shares=shares,
            model=of_model if modelled is None else modelled,
            trend=self._as_counts(of_trend),
            blend=self._as_counts(_mixed(of_model, of_trend, shares)),
            baseline=baseline(LEVELS, published, gaps.max(initial=-1) + 1)[:, gaps],
        )

    def _as_counts(self, logarithms: np.ndarray) -> np.ndarray:
        return np.rint(expanded(logarithms)) if self._is_count else expanded(logarithms)

    def observed(self, ends: np.ndarray, known: int) -> np.ndarray:
        """[..., column]: what was published for the periods with those `ends`, among the `known` rows."""
        rows = self.table.times.searchsorted(just_before(np.nan_to_num(ends))).clip(max=len(self.table.times) - 1)
        is_known = (rows < known) & np.isclose(self.table.times[rows], ends)
        return np.where(is_known[..., None], self.published.values[rows], np.nan)

    def shares(self, known: int, count: int, record: Sequence[Issued]) -> np.ndarray:
        """Gives the model's share of each row ahead. The trend knows nothing of readings, whose scale may be any."""
        shares = np.ones(count)
        if self._is_count:
            learnt = [self._share(known, horizon, record) for horizon in range(min(count, BLENDED))]
            shares = np.interp(np.arange(1, count + 1), [*range(1, len(learnt) + 1), TAKEN_OVER], [*learnt, 1])
        as_of = self.table.times[known - 1] if known else 0.0
        shares[self.table.times[known : known + count] > _first_event(self._case, as_of)] = 1
        return shares

    def _share(self, known: int, horizon: int, record: Sequence[Issued]) -> float:
        judged = (self._scores_by_share(issued, known, horizon) for issued in reversed(record))
        scores = list(itertools.islice((by_share for by_share in judged if by_share is not None), RECORD))
        losses = 4 * (_SHARES - 1 / 3) ** 2
        if scores:
            losses = losses + np.sum(scores, axis=0) / (np.mean(scores) or 1)
        return float(_SHARES[losses.argmin()])

    def _scores_by_share(self, issued: Issued, known: int, horizon: int) -> np.ndarray | None:
        """Give the score that each share would have had at a horizon, if the `known` rows tell it."""
        if horizon >= len(issued.ends) or not known or issued.ends[horizon] > self.table.times[known - 1] * (1 + 1e-5):
            return None
        if (key := (issued.ends[0], horizon)) not in self._scores:
            observed = compressed(self.observed(issued.ends[horizon], known))
            of_model = compressed(issued.model[:, horizon])
            of_trend = compressed(issued.trend[:, horizon])
            self._scores[key] = None
            if (judged := np.isfinite(observed + of_model[0] + of_trend[0])).any():
                mixed = of_trend[:, None, judged] + _SHARES[:, None] * (of_model - of_trend)[:, None, judged]
                self._scores[key] = interval_score(LEVELS, mixed, observed[None, judged]).mean(axis=1)
        return self._scores[key]

    def trend_paths(self, known: int, samples: int, people: np.ndarray) -> Paths:
        """The paths' ranks are correlated as a random walk is, and between regions as the past changes were."""
        count = len(self.table.times) - known
        random = np.random.default_rng(self._case.ensemble.seed)
        shared = self._trend.correlation(self._periods_ahead(known, 0)[0])
        steps = np.sqrt(1 - shared) * random.standard_normal((samples, count, len(self.table.columns)), np.float32)
        steps += np.sqrt(shared) * random.standard_normal((samples, count, 1))
        ordered = _at_levels(self.trend_quantiles(known, count), (np.arange(samples) + 0.5) / samples)
        counts = _ranked(self._as_counts(ordered), steps.cumsum(axis=1).argsort(axis=0))
        if not self.model.source.at:  # readings do not add up to people
            counts = _capped(counts, people)
        return Paths(counts, counts)

    def blended_paths(self, known: int, modelled: Paths, shares: np.ndarray, most: np.ndarray) -> Paths:
        """They keep the model's ranks. `most` is a ceiling on their running sums, which the trend does not know."""
        count = int(np.flatnonzero(shares < 1).max(initial=-1)) + 1
        if not count:
            return modelled
        samples = len(modelled.counts)
        near = modelled.counts[:, :count]
        # Equal counts go by their expectations.
        order = np.argsort(near + 1e-3 * np.tanh(1e-3 * modelled.expected[:, :count]), axis=0)
        of_trend = _at_levels(self.trend_quantiles(known, count), (np.arange(samples) + 0.5) / samples)
        ordered = _mixed(compressed(np.take_along_axis(near, order, axis=0)), of_trend, shares[:count])
        counts = modelled.counts.copy()
        counts[:, :count] = _ranked(self._as_counts(ordered), order)
        counts = _capped(counts, np.maximum(most, modelled.counts.cumsum(axis=1)))
        # Where the model expects no case, the ratio says nothing of the cases that a scenario would bring.
        factors = ((1 + counts) / (1 + modelled.counts)) ** np.minimum(modelled.expected, 1)
        return Paths(counts, modelled.expected * factors)


def _first_event(case: Case, as_of: float) -> float:
    """The time of the first from then on that changes a species. A campaign with no doses does not."""
    zeros = {name for name, value in case.parameters.items() if not value}
    zeros |= {name for name, values in case.regional_parameters.items() if not any(values.values())}

    def is_idle(name: str, value: Expression) -> bool:
        """Whether it gives the species back at some random points, and only because a parameter is zero."""
        value = value.replace(dict.fromkeys(value.terms, symbol("a term")))
        random = np.random.default_rng(0)
        anything = {other: random.lognormal(0, 5, 64) for other in sorted({name, *value.symbols})}
        with np.errstate(all="ignore"):
            with_zeros = evaluate(value, anything | dict.fromkeys(zeros, 0.0))
            without = evaluate(value, anything)
        return np.allclose(with_zeros, anything[name], atol=0) and not np.allclose(without, anything[name], atol=0)

    acting = (event for event in case.events if not all(is_idle(*pair) for pair in event.values))
    times = [t for event in acting for t in event.times(just_before(as_of) - 1e-300, case.time.end).tolist()]
    return just_after(min(times, default=np.inf))


def _at_levels(quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """From those at `TREND_LEVELS`, which come first."""
    places = np.interp(special.ndtri(levels), special.ndtri(TREND_LEVELS), np.arange(len(TREND_LEVELS)))
    below = places.astype(int).clip(max=len(TREND_LEVELS) - 2)
    return quantiles[below] + (places - below)[:, None, None] * np.diff(quantiles, axis=0)[below]


def _mixed(of_model: np.ndarray, of_trend: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A region with no counts has no trend."""
    return np.where(np.isnan(of_trend), of_model, of_trend + shares[:, None] * (of_model - of_trend))


def _ranked(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The values, which rise along the first axis, given to the paths in an `order`."""
    paths = np.empty(ordered.shape)
    np.put_along_axis(paths, order, ordered, axis=0)
    return paths


def _capped(counts: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Give paths whose running sums do not pass the `most`, where that is known."""
    counts = counts.copy()
    most = np.broadcast_to(most, counts.shape)
    sums = np.zeros((len(counts), counts.shape[2]))
    for row in range(counts.shape[1]):
        room = np.floor(most[:, row] - sums).clip(0)
        counts[:, row] = np.where(counts[:, row] > room, room, counts[:, row])
        sums += counts[:, row]
    return counts
