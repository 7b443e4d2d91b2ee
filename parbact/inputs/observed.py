"""A table of observations as the rest of the package sees it: values by period and column."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..case.calendar import ROUNDING, Period, just_after, just_before
from ..case.observations import Observation


class Observed(NamedTuple):
    """The rows that a run from t = 0 could reach, in order."""

    times: np.ndarray  # of readings, or the ends of the counts' periods
    values: np.ndarray  # [row, column], with NaN for what was not observed
    starts: np.ndarray  # [row, column], or [row, 1]. A cell within another count's period has one of no length
    columns: list[str]
    period: float  # the usual one; of readings, their usual gap
    months_from: np.datetime64 | None = None  # the origin, if the periods are months
    margins: np.ndarray | None = None  # [row, column]: a count that is known only by its range is a value ± so much
    exposures: np.ndarray | None = None  # [row]: each multiplies what is expected of its row
    dated: str = "end"  # where the table's dates lie in their periods: "start", "last-day" or "end"

    @property
    def lengths(self) -> np.ndarray:
        return np.broadcast_to(self.times[:, None] - self.starts, self.values.shape)

    @property
    def seen_times(self) -> np.ndarray:
        """The times of the rows in which anything was observed."""
        return self.times[~np.isnan(self.values).all(axis=1)]

    def rows(self, chosen: Any) -> "Observed":
        by_row = {name: getattr(self, name) for name in ("times", "values", "starts", "margins", "exposures")}
        return self._replace(**{name: array[chosen] for name, array in by_row.items() if array is not None})

    def part(self, columns: slice) -> "Observed":
        starts = self.starts[:, columns] if self.starts.shape[1] > 1 else self.starts
        margins = None if self.margins is None else self.margins[:, columns]
        return self._replace(
            values=self.values[:, columns], starts=starts, columns=self.columns[columns], margins=margins
        )

    def until(self, end: float) -> "Observed":
        return self.rows(self.times <= end + ROUNDING * self.period)

    def values_in(self, other: "Observed") -> np.ndarray:
        """Gives this table's value for each cell of the other that has the same period, and NaN for the rest."""
        rows = self.times.searchsorted(just_before(other.times)).clip(max=len(self.times) - 1)
        slack = 1e-6 * self.period
        has_same_end = abs(self.times[rows] - other.times) < slack
        has_same_start = abs(self.starts[rows] - other.starts) < slack
        return np.where(has_same_end[:, None] & has_same_start, self.values[rows], np.nan)

    def later(self, times: Any, periods: Any) -> np.ndarray:
        return Period(self.period, self.months_from).after(times, periods)

    def with_empty_rows(self, end: float) -> "Observed":
        """Gives the table with empty rows a period apart, in the gaps and on to the end."""
        known = self.until(end)
        anchors = known.times
        if not len(anchors):
            anchors = self.later(self.times[:1], -int(self.times[0] / self.period + 1))
        gaps = np.rint((known.starts[1:].min(axis=1) - known.times[:-1]) / self.period).clip(0)
        counts = np.r_[gaps, (end - anchors[-1]) / self.period + 1].astype(int)
        ahead = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        starts, times = (self.later(anchors.repeat(counts), ahead + n) for n in (0, 1))
        whole = self._replace(
            times=np.r_[known.times, times],
            values=np.vstack([known.values, np.full((len(times), len(self.columns)), np.nan)]),
            starts=np.vstack([known.starts, np.broadcast_to(starts[:, None], (len(times), known.starts.shape[1]))]),
            margins=None if known.margins is None else np.pad(known.margins, ((0, len(times)), (0, 0))),
            exposures=None if known.exposures is None else np.r_[known.exposures, np.ones(len(times))],
        )
        rows = np.argsort(whole.times, kind="stable")
        is_kept = np.r_[np.ones(len(known.times), bool), starts >= 0]
        return whole.rows(rows[is_kept[rows]]).until(end)


def observation_times(sources: Mapping[str, Observation], tables: Mapping[str, Observed]) -> np.ndarray:
    """Gives the times at which a period starts or ends, or a reading is taken."""
    times = [table.times for table in tables.values()]
    times += [table.starts.ravel() for name, table in tables.items() if not sources[name].at]
    moments = np.unique(np.concatenate([np.empty(0), *times]))
    return moments[np.diff(moments, prepend=-np.inf) > ROUNDING * moments]


def place_among(moments: np.ndarray, times: Any) -> Any:
    """Gives the index of the last moment at or before each time, allowing for rounding."""
    return moments.searchsorted(just_after(times), "right") - 1
