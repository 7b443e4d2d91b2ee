"""The observation model of one table: how what is counted scatters about what a run expects."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ..case.case import Case
from ..case.observations import BY_REGION, Observation
from ..inputs.observed import Observed
from .noise import NOISES, Noise
from .track import LOG_PRIORS, MEMORIES, Track

_LEAST_BEFORE_MISSED = 20  # a zero after three counts with at least this median is a missed report
_WEEKS = 8  # that show a weekday's share
_FIRST_WEEKS = 3  # the fewest that do
_CLEAR = 5.0  # the variance ratio above which the weekdays differ
_LEAST_SHARE = 0.01


def as_reported(source: Observation, table: Observed) -> Observed:
    """The table with each row's exposure, and with missed reports taken as not observed."""
    if not source.has_whole_counts or not len(table.times):
        return table
    exposures = np.ones(len(table.times)) if table.exposures is None else table.exposures
    if source.origin and table.period == 1:
        exposures = exposures * _weekday_shares(table.times, table.values / exposures[:, None])
    is_missed = _missed(table, exposures)
    return table._replace(values=np.where(is_missed, np.nan, table.values), exposures=exposures)


def _missed(table: Observed, exposures: np.ndarray) -> np.ndarray:
    """A zero straight after three counts that make it all but impossible. A second zero is believed."""
    shares = exposures[:, None] * np.maximum(table.lengths, 1e-300) / table.period
    rates = table.values / shares
    is_missed = np.zeros(table.values.shape, bool)
    rows, columns = np.nonzero(table.values[3:] == 0)
    before = rates[rows + np.arange(3)[:, None], columns]
    usual = np.median(before, axis=0) * shares[rows + 3, columns]
    is_missed[rows + 3, columns] = (usual >= _LEAST_BEFORE_MISSED) & (before[-1] > 0)
    return is_missed


def _weekday_shares(times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each row, its weekday's count over a day's mean in the weeks before. The first weeks take their own."""
    days = np.rint(times - times[0]).astype(int)
    sums = np.full(7 * (days[-1] // 7 + 1), np.nan)
    sums[days] = np.where(np.isnan(counts).all(axis=1), np.nan, np.nansum(counts, axis=1))
    last_week = np.flatnonzero(np.r_[True, ~np.isnan(sums[1:])])[-1] // 7 + 1
    shares = []
    for week in range(len(sums) // 7):
        end = max(min(week, last_week), _FIRST_WEEKS)
        shares.append(_pattern(sums[7 * max(end - _WEEKS, 0) : 7 * end]))
    return np.concatenate(shares)[days]


def _pattern(sums: np.ndarray) -> np.ndarray:
    """Of whole weeks of days. Each is set beside the week around it, so that growth is not taken for a pattern."""
    if len(sums) < 7 * _FIRST_WEEKS:
        return np.ones(7)
    means = np.pad(np.convolve(sums, np.ones(7) / 7, "valid"), 3, constant_values=np.nan).reshape(-1, 7)
    sums = sums.reshape(-1, 7)
    is_known = means > 0
    if is_known.sum(axis=0).min() < 2:
        return np.ones(7)
    sums = sums * is_known
    means = np.where(is_known, means, np.nan)
    shares = np.nansum(sums, axis=0) / np.nansum(means, axis=0)
    between = np.nansum(means * (shares - 1) ** 2) / 6
    within = np.nansum((sums - shares * means) ** 2 / means) / (is_known.sum() - 7)
    if between < _CLEAR * max(within, 1):
        return np.ones(7)
    return np.maximum(shares / shares.mean(), _LEAST_SHARE)


_VALUES_AT_ONCE = 2**22
USUAL_BURSTS = {"tails": 5.0, "burst": 0.15, "sparse": 1.0}


@dataclass(frozen=True)
class ObservationModel:
    """The distribution of one table's counts, given a run.

    What is `modelled` is the run's own values, as [..., row, column], for at least as many rows as the table has.
    """

    source: Observation
    table: Observed
    dispersion: np.ndarray  # of each column
    track: Track | None
    # A filter's bursts; see `bursts.py`.
    tails: float
    burst: float
    sparse: float

    @classmethod
    def of(cls, source: Observation, table: Observed, estimates: Mapping[str, Any] | None = None) -> "ObservationModel":
        """Each setting is as the case gives it, or else as it has been estimated, or else the usual one."""
        table = as_reported(source, table)
        given = {
            key: value for key in ("dispersion", *USUAL_BURSTS) if isinstance(value := getattr(source, key), float)
        }
        usual: dict[str, Any] = {"dispersion": _usual_dispersion(source, table), **USUAL_BURSTS}
        if source.noise == "normal":
            usual["burst"] = 0.0
        settings = usual | dict(estimates or {}) | given
        track = None
        if source.track:
            numbers: Any = settings.get("track") or Track.usual(table.values[~np.isnan(table.values)])
            track = Track(*numbers)
        dispersion = np.broadcast_to(np.array(settings["dispersion"], float), len(table.columns))
        sparse = float(settings["sparse"]) if NOISES[source.noise].is_discrete else 0.0
        return cls(source, table, dispersion, track, float(settings["tails"]), float(settings["burst"]), sparse)

    @property
    def noise(self) -> Noise:
        return NOISES[self.source.noise]

    @property
    def has_open_dispersion(self) -> bool:
        return self.source.noise != "poisson" and not isinstance(self.source.dispersion, float)

    @functools.cached_property
    def is_seen(self) -> np.ndarray:
        return ~np.isnan(self.table.values)

    @functools.cached_property
    def counted(self) -> np.ndarray:
        return self.table.values[self.is_seen]

    @functools.cached_property
    def margins(self) -> np.ndarray:
        return np.zeros(self.is_seen.shape) if self.table.margins is None else self.table.margins

    @functools.cached_property
    def exposures(self) -> np.ndarray:
        return np.ones(len(self.is_seen)) if self.table.exposures is None else self.table.exposures

    def on(self, table: Observed) -> "ObservationModel":
        """The same noise, on some of its own table's rows."""
        return replace(self, table=table)

    def in_parts(self, draws: int) -> Iterator[tuple[slice, "ObservationModel"]]:
        """So few columns at a time that this many draws of them fit in memory."""
        width = max(1, _VALUES_AT_ONCE // (draws * max(1, len(self.table.times))))
        for start in range(0, len(self.table.columns), width):
            columns = slice(start, start + width)
            yield columns, replace(self, table=self.table.part(columns), dispersion=self.dispersion[columns])

    def _exposed(self, modelled: np.ndarray) -> np.ndarray:
        return np.maximum(modelled[..., : len(self.is_seen), :] * self.exposures[:, None], self.noise.least)

    def expected(self, modelled: np.ndarray) -> np.ndarray:
        """What should be counted, with each row's exposure and any `track`."""
        exposed = self._exposed(modelled)
        if not (self.track and len(self.is_seen)):
            return exposed
        return np.maximum(self.track.corrected(self.table, exposed), self.noise.least)

    def of_seen(self, values: Any) -> np.ndarray:
        """Values that broadcast to the table's shape, in the cells that were observed."""
        return np.broadcast_to(values, self.is_seen.shape)[self.is_seen]

    def log_densities(self, modelled: np.ndarray) -> np.ndarray:
        """Gives the log-densities as [row, column], with NaN where nothing was observed."""
        densities = np.full(self.is_seen.shape, np.nan)
        arguments = map(self.of_seen, (self.margins, self.expected(modelled), self.dispersion))
        with np.errstate(all="ignore"):
            densities[self.is_seen] = np.nan_to_num(self.noise.log_probability(self.counted, *arguments), nan=-np.inf)
        return densities

    def residuals(self, modelled: np.ndarray) -> np.ndarray:
        """Gives the deviance residuals of the cells that were observed."""
        with np.errstate(all="ignore"):
            return self.noise.residuals(self.counted, *map(self.of_seen, (self.expected(modelled), self.dispersion)))

    def with_likeliest_dispersion(self, modelled: np.ndarray) -> "ObservationModel":
        """Where the case leaves it open. A region with too few counts for its own takes that of all."""
        if not (self.has_open_dispersion and self.counted.size):
            return self
        arrays = self.table.values, self.margins, self.expected(modelled)
        with np.errstate(all="ignore"):
            dispersion = np.full(len(self.dispersion), self.noise.estimate(*map(self.of_seen, arrays)))
            for column, rows in enumerate(self.is_seen.T):
                if self.source.dispersion == BY_REGION and rows.sum() > 1:
                    dispersion[column] = self.noise.estimate(*(array[rows, column] for array in arrays))
        return replace(self, dispersion=dispersion)

    def with_likeliest_track(self, modelled: np.ndarray) -> "ObservationModel":
        """For a single run, whose `track` no fit estimates together with the parameters."""
        if not (self.track and self.counted.size):
            return self

        def loss(numbers: np.ndarray) -> float:
            model = replace(self, track=Track(*numbers)).with_likeliest_dispersion(modelled)
            return -np.nansum(model.log_densities(modelled))

        return replace(self, track=Track(*optimize.minimize(loss, self.track, bounds=(MEMORIES, LOG_PRIORS)).x))

    def simulate(
        self, random: np.random.Generator, modelled: np.ndarray, first: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts drawn for each of the `modelled` paths from the row `first` on, and what was expected of them."""

        def draw(expected: np.ndarray) -> np.ndarray:
            return self.noise.draw(random, np.maximum(expected, self.noise.least), self.dispersion)

        expected = self.expected(modelled)[:, first:]
        drawn = draw(expected)
        unseen = max(first, np.flatnonzero(self.is_seen.any(axis=1)).max(initial=-1) + 1)
        if self.track and unseen < len(self.is_seen):
            ahead = self.track.simulate(self.table, self._exposed(modelled), unseen, draw)
            drawn[:, unseen - first :], expected[:, unseen - first :] = ahead
        has_period = self.table.lengths[first:] > 0
        return drawn * has_period, expected * has_period

    def totals(self, modelled: np.ndarray) -> dict[str, float]:
        """Gives the sums of what was counted and expected, for a run's summary."""
        expected = self.of_seen(self.expected(modelled))
        return {"counted": float(self.counted.sum()), "expected": float(expected.sum()), "rows": len(self.counted)}

    def reported_dispersion(self) -> float | dict[str, float] | None:
        if self.source.noise == "poisson":
            return None
        by_column = dict(zip(self.table.columns, self.dispersion.tolist(), strict=True))
        return by_column if self.source.dispersion == BY_REGION else self.dispersion.item(0)


def models_of(
    case: Case, tables: Mapping[str, Observed], estimates: Mapping[str, Any] = {}
) -> dict[str, ObservationModel]:
    """Gives the observation model of each table. The `estimates` are laid out as under [fitted]."""
    noise = estimates.get("noise", {})
    return {
        name: ObservationModel.of(case.observations[name], table, noise.get(name)) for name, table in tables.items()
    }


def _usual_dispersion(source: Observation, table: Observed) -> float:
    if source.noise != "normal":
        return 0.2 if source.noise == "lognormal" else 100.0
    changes = abs(np.diff(table.values, axis=0))
    return (float(np.nanmedian(changes)) / 2 if np.isfinite(changes).any() else 0.0) or 1.0
