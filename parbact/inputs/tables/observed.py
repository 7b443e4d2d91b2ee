"""Tables of counts and readings."""

from typing import NamedTuple

import numpy as np

from ...model.case import Case, Observation
from ...model.places.polygons import regions_of
from ..codes import Codes
from ..data_error import DataError
from .by_region import Matching, region_columns
from .files import open_sheet
from .headed_table import HeadedTable

_ROUNDING = 1e-9


class Observed(NamedTuple):
    """The rows that a run from t = 0 could reach, in order."""

    times: np.ndarray
    values: np.ndarray  # [row, column], with NaN for what was not observed
    columns: list[str]
    period: float  # that a count is of; of readings, their usual gap

    def until(self, end: float) -> "Observed":
        rows = self.times <= end + _ROUNDING * self.period
        return self._replace(times=self.times[rows], values=self.values[rows])

    def continued(self, end: float) -> "Observed":
        """With empty rows a period apart, in the gaps and on to the end."""
        known = self.until(end)
        starts = known.times if len(known.times) else self.times[:1] % self.period
        counts = np.r_[
            np.rint(np.diff(starts) / self.period).clip(1), (end - starts[-1]) / self.period + 1 + _ROUNDING
        ].astype(int)
        first = np.cumsum(counts) - counts
        times = starts.repeat(counts) + self.period * (np.arange(counts.sum()) - first.repeat(counts))
        values = np.full((len(times), len(self.columns)), np.nan)
        values[first[: len(known.times)]] = known.values
        rows = slice(None) if len(known.times) else times >= self.period
        return self._replace(times=times[rows], values=values[rows])


def read_observed(case: Case, source: Observation) -> tuple[Observed, Matching | None, list[str]]:
    if source.path.exists() and not source.path.is_file():
        raise DataError("it is not a file")
    table = HeadedTable(open_sheet(source), source.time, *filter(None, [source.column]))
    times, matching = table.times(source.time, source.origin, source.date_format), None
    if source.regions:
        names = regions_of(case, source.regions).names
        headings, matching = region_columns(table, source.time, names, source.regions, may_lack=True)
        columns, values = names.names, np.full((len(times), len(names.names)), np.nan)
        values[:, list(headings)] = table.columns(list(headings.values()))
    else:
        columns, values = [str(source.column)], table.columns([str(source.column)])

    values, order = Codes(source)(values), np.argsort(times, kind="stable")
    times, values, lines = times[order], values[order], table.lines[order]
    if (repeated := np.diff(times) == 0).any():
        raise DataError(f"lines {lines[repeated.argmax()]} and {lines[repeated.argmax() + 1]} have the same time")
    period = source.period or _commonest_gap(times, source)
    rows = times >= (0 if source.at else period * (1 - _ROUNDING))
    _require_possible(source.noise, values[rows], lines[rows])
    if np.isnan(values[rows]).all():
        raise DataError("it has no number after t = 0" + ("; is the origin right?" if source.origin else ""))
    return Observed(times[rows], values[rows], columns, period), matching, table.notes


def _commonest_gap(times: np.ndarray, source: Observation) -> float:
    if len(times) < 2:
        if source.at:
            return 1.0
        raise DataError("with fewer than two rows, it needs a period")
    gaps = np.diff(times)
    _, first, counts = np.unique(np.round(np.log(gaps), 6), return_index=True, return_counts=True)
    return float(gaps[first[counts.argmax()]])


def _require_possible(noise: str, values: np.ndarray, lines: np.ndarray) -> None:
    if noise == "normal":
        return
    is_wrong = values <= 0 if noise == "lognormal" else (values < 0) | (values % 1 > 0)
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        kind = "above zero" if noise == "lognormal" else "a whole number, and not negative"
        raise DataError(
            f"line {lines[row]}: {values[row, column]:g} cannot come of {noise} noise, which is {kind}; leave the cell"
            ' blank, or say noise = "normal"'
        )
