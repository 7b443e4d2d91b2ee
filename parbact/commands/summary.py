"""What is read from the forecast of one table: its JSON, its rows, its curves, and what is odd in its latest counts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..case.case import Case
from ..case.regions import regions_of
from ..errors import InputError
from ..figures.bands import CountCurves, Shaded
from ..inference import paths
from ..inference.paths import BANDS, MEDIAN, Threshold
from ..inference.scores import Trials, by_horizon, compressed, expanded, verdict
from . import tabulate
from .forecasting import Forecast

_RECENT_ROWS = 26  # that a picture shows, if fewer lie ahead
_MOST_NAMED = 5  # odd counts in a warning
_ENDS = "median", "low", "high"


class Summary:
    """A summary of one table's forecast. In its arrays, the table's own columns are followed by their sum."""

    def __init__(self, case: Case, name: str, method: str, forecast: Forecast) -> None:
        self._case, self.name, self.method, self.forecast = case, name, method, forecast
        self.model, self.known = forecast.forecaster.model, forecast.known
        self.table = forecast.forecaster.published
        self.ahead = self.table.rows(slice(self.known, None))
        self._bands = paths.bands(forecast.paths.counts)
        blank = np.full((len(paths.LEVELS), self.known, len(self.table.columns) + 1), np.nan, np.float32)
        behind = forecast.behind.quantiles if forecast.behind else blank
        self._quantiles = {
            level: np.vstack([behind[level], self._bands.quantiles[level]])
            for level in (MEDIAN, *BANDS[50], *BANDS[95])
        }
        self._changes = {key: [*map(paths.bands, pair)] for key, pair in forecast.changes.items()}
        self.odd = self._odd()

    def entry(self, above: Threshold | None = None) -> dict[str, Any]:
        """Gives the table's entry in the JSON."""
        by_column = self._by_column(above)
        forecast, columns = self.forecast, self.table.columns
        before = forecast.behind.sums[:, -1] if forecast.behind else np.nansum(self.table.values)
        shares = {"model_share": {str(horizon): share for horizon, share in enumerate(forecast.shares.tolist(), 1)}}
        regions = {
            region: by_column[column] | shares | {"odd": [odd for odd in self.odd if odd["region"] == region]}
            for column, region in enumerate(columns if self.model.source.regions else ())
        }
        whole = {"total": paths.middle_95(before + self._bands.sums[:, -1])} | by_column[-1] | shares
        return whole | {"odd": self.odd, "record": self._record(), "regions": regions}

    def _by_column(self, above: Threshold | None) -> list[dict[str, Any]]:
        forecast, source = self.forecast, self.model.source
        values = self.table.values[: self.known]
        counts = paths.with_total(forecast.paths.counts)
        rows = np.where(np.isnan(values), -1, np.arange(self.known)[:, None]).max(axis=0, initial=-1)
        last = np.append(values, np.full((1, values.shape[1]), np.nan), axis=0)[rows, np.arange(len(rows))]
        rate = paths.growth(self.model.table.rows(slice(self.known)), bool(source.origin))
        people = np.append(forecast.people, forecast.people.sum())
        if above and above.per and np.isnan(people).all():
            raise InputError("a threshold for so many people needs their number: give --people, or a map of counts")
        figures: dict[str, Any] = {
            "ahead": _intervals(self._bands.sums),
            "counted": paths.with_total(np.nansum(values, axis=0)).tolist(),
            "last": _numbers(np.append(last, np.nansum(last[rows == rows.max()]))),
            "people": _numbers(people),
            "above": _numbers(above.chances(counts, people) if above else np.nan * people),
            "peak": self._peaks(counts),
            "growth": _triples(rate),
            "rt": _triples(
                paths.reproduction_number(rate, *source.generation_time) if source.generation_time else np.nan * rate
            ),
        }
        entries = [dict(zip(figures, column, strict=True)) for column in zip(*figures.values(), strict=True)]
        scenarios = {key: [_intervals(bands.sums) for bands in pair] for key, pair in self._changes.items()}
        also = {
            key: [
                _triples(row)
                for row in np.quantile(paths.with_total(totals), (0.5, 0.025, 0.975), axis=0).swapaxes(0, 1)
            ]
            for key, totals in forecast.also.items()
        }
        for column, entry in enumerate(entries):
            if "" in scenarios:
                entry["averted"] = scenarios[""][1][column]
            entry["scenarios"] = {
                key: {"ahead": ahead[column], "averted": averted[column]}
                for key, (ahead, averted) in scenarios.items()
                if key
            }
            if also:
                entry["also"] = {
                    key: {str(horizon): row[column] for horizon, row in enumerate(by_row, 1)}
                    for key, by_row in also.items()
                }
        return entries

    def _peaks(self, counts: np.ndarray) -> list[dict[str, Any] | None]:
        if not len(self.ahead.times):
            return [None] * counts.shape[2]
        rows, heights = paths.peaks(counts)
        labels = tabulate.labels_of(self.model, self.ahead.times)
        return [
            height and {"date": dict(zip(_ENDS, (labels[row] for row in peak_rows), strict=True)), "count": height}
            for peak_rows, height in zip(rows.T.tolist(), _triples(heights), strict=True)
        ]

    def _record(self) -> dict[str, Any] | None:
        """How the method has done on the latest dates."""
        if not (record := self.forecast.record):
            return None
        ends = tabulate.stacked([issued.ends[:, None] for issued in record])[..., 0]
        of_method, flat = (
            tabulate.stacked([getattr(issued, key) for issued in record]) for key in (self.method, "baseline")
        )
        judged = Trials(of_method, flat, self.forecast.forecaster.came(ends, self.known)).judged()
        said = verdict(judged, tabulate.unit_of(self.model), self.method)
        if self.method != "trend" and self._case.fitted["until"] > ends[0, 0] * (1 - 1e-9):
            said += " The model's rates were fitted to those counts too, so only a backtest is a fair test."
        return {"forecasts": len(record), "verdict": said, "horizons": by_horizon(judged)}

    def _odd(self) -> list[dict[str, Any]]:
        """The latest counts that lie outside the 99% band of their own forecast, or are taken for missed reports."""
        self._fell_short_on = None
        if not self.forecast.record:
            return []
        issued = self.forecast.record[-1]
        row = int(self.table.times.searchsorted(issued.ends[0] * (1 - 1e-9)))
        counts, margins = self.table.values[row], self.model.margins[row]
        quantiles = compressed(getattr(issued, self.method)[:, 0])
        # The levels end at 1% and 99%, so the band's ends are extrapolated. One case more or less is never odd.
        low, high = expanded(quantiles[[0, -1]] + 0.75 * (quantiles[[0, -1]] - quantiles[[1, -2]]))
        slack = margins + self.model.noise.is_discrete
        is_odd = (counts < low - slack) | (counts > high + slack) | (~self.model.is_seen[row] & (counts == 0))
        can_fall = self.model.is_seen[row] & (quantiles[MEDIAN] > 0)
        # A few regions must fall below their 2.5% to be more than chance, and many only below their 10%.
        is_short = (compressed(counts + slack) < quantiles[3 if can_fall.sum() > 3 else 1])[can_fall]
        (date,) = tabulate.labels_of(self.model, issued.ends[:1])
        self._fell_short_on = date if is_short.sum() > len(is_short) / 2 else None
        expected = expanded(quantiles[MEDIAN])
        return [
            {
                "region": self.table.columns[column],
                "date": date,
                "count": counts.item(column),
                "expected": round(expected.item(column), 6),
            }
            for column in np.flatnonzero(is_odd)
        ]

    def warnings(self) -> list[str]:
        messages = []
        if self.odd:
            digits = ",.0f" if self.model.noise.is_discrete else ".3g"
            named = []
            for odd in self.odd[:_MOST_NAMED]:
                place = f" in {odd['region']}" if self.model.source.regions else ""
                named.append(f"{odd['count']:{digits}}{place}, where about {odd['expected']:{digits}} were expected")
            if self.odd[_MOST_NAMED:]:
                named.append(f"and {len(self.odd) - _MOST_NAMED:,} more")
            what = f"the latest {self.name}, of {self.odd[0]['date']},"
            messages.append(f"{what} are far from their own forecast: {'; '.join(named)}. Check those reports")
        if self._fell_short_on is not None and not self.model.source.completeness and self.model.noise.is_discrete:
            key = f"observations.{self.name}.completeness"
            what = f"the latest {self.name}, of {self._fell_short_on}, fall short of their forecast"
            messages.append(f"{what}. If reports are still coming in, give {key}")
        return messages

    def rows(self) -> list[Iterator[dict[str, Any]]]:
        """For the CSV: those of the table, and then those of each species or field that was asked for."""
        columns = {"counted": self.table.values} | _band_columns(self._quantiles)
        for key, (_, averted) in self._changes.items():
            quantiles = np.pad(averted.quantiles, ((0, 0), (self.known, 0), (0, 0)))
            levels = {"median": MEDIAN, "low_95": BANDS[95][0], "high_95": BANDS[95][1]}
            columns |= {
                "_".join(filter(None, ("averted", key, end))): quantiles[level] for end, level in levels.items()
            }
        parts = [tabulate.table_rows(self.name, self.model, columns, np.ones(self.table.values.shape, bool))]
        for name, totals in self.forecast.also.items():
            columns = _band_columns(dict(enumerate(paths.quantiles(totals))))
            parts.append(tabulate.table_rows(name, self.model.on(self.ahead), columns, np.ones(totals.shape[1:], bool)))
        return parts

    def hub_rows(self, as_of: float) -> Iterator[dict[str, Any]]:
        reference = self.table.times[self.known - 1] if self.known else as_of
        return tabulate.hub_rows(self.name, self.model, reference, self.ahead.times, self._bands.quantiles)

    def sample_rows(self, count: int) -> Iterator[dict[str, Any]]:
        """Whole paths, as CHAP takes them."""
        counts = self.forecast.paths.counts
        counts = counts[np.random.default_rng(0).permutation(len(counts))[np.arange(count) % len(counts)]]
        headings = [f"sample_{number}" for number in range(count)]
        for row, period in enumerate(tabulate.chap_periods(self.model, self.ahead)):
            for column in np.flatnonzero(~np.isnan(counts[0, row])):
                values = counts[:, row, column]
                values = values.astype(int) if self.model.noise.is_discrete else values
                samples = dict(zip(headings, values.tolist(), strict=True))
                yield {"time_period": period, "location": self.table.columns[column]} | samples

    def curves(self) -> CountCurves:
        bands = [np.array([self._quantiles[level] for level in band]) for band in BANDS.values()]
        median, changed = self._quantiles[MEDIAN], None
        if self._changes:
            changed_bands, _ = next(iter(self._changes.values()))
            changed = np.vstack([median[: self.known], changed_bands.quantiles[MEDIAN]])
        curves = tabulate.curves(self.name, self.model.on(self.table), median, bands, self.known, changed)
        if label := next(iter(self._changes), ""):
            curves = curves._replace(labels=("median", label))
        if not len(self.ahead.times):
            return curves
        first = max(0, self.known - max(_RECENT_ROWS, len(self.ahead.times)))
        return curves._replace(first=first, map=self._map())

    def _map(self) -> Shaded | None:
        """Of the cases ahead, as rates if the people are known."""
        regions, people = self.model.source.regions, self.forecast.people
        if not regions or not self._case.has_polygons(regions):
            return None
        values = np.nan_to_num(np.median(self._bands.sums[:, :-1], axis=0))
        unit = ""
        if (people > 0).any():
            values = 1e5 * values / np.where(people > 0, people, np.inf)
            unit = " per 100,000"
        (end,) = tabulate.labels_of(self.model, self.ahead.times[-1:])
        return Shaded(regions_of(self._case, regions), values, f"{self.name}{unit} ahead, to {end}")


def _band_columns(quantiles: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
    columns = {"median": quantiles[MEDIAN]}
    for band in (50, 95):
        columns[f"low_{band}"], columns[f"high_{band}"] = (quantiles[level] for level in BANDS[band])
    return columns


def _numbers(values: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]


def _triples(values: np.ndarray) -> list[dict[str, float] | None]:
    """By column, from [median, low or high; column]."""
    return [None if np.isnan(triple[0]) else dict(zip(_ENDS, triple, strict=True)) for triple in values.T.tolist()]


def _intervals(sums: np.ndarray) -> list[dict[str, float] | None]:
    return _triples(np.quantile(sums, (0.5, 0.025, 0.975), axis=0))
