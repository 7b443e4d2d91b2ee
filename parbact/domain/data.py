"""A case's data files. Every method is collective. The readers are imported only for a case that has such files."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..case.case import Case, opening, reading, regions_of
from ..case.sources import Layout, MapFile, RegionTable, SeriesFile, TableFile, VaryingMapFile
from ..diagnostics import notify, warn
from ..errors import DataError
from ..expressions.routes import LinkWeights
from ..geo import features, polygons
from ..inputs.numerals import Codes
from ..inputs.observed import Observed
from ..inputs.series import TimeSeries, series_of
from ..parallel.together import on_root

if TYPE_CHECKING:
    from ..inputs.tables.by_region import RegionalTable
    from ..inputs.tables.counts import Counts
    from ..inputs.tables.report import ReadReport
    from ..inputs.tables.rows import Rows


def checksums(case: Case) -> dict[str, dict[str, Any]]:
    """Gives each data file's name and SHA-256, and those of its side files if it has any. Call it on one rank."""
    by_key: dict[str, dict[str, Any]] = {}
    sources: dict[str, Any] = dict(case.data)
    sources |= {f"observations.{name}": observation for name, observation in case.observations.items()}
    sources |= {f"regions.{name}": regions for name, regions in case.regions.items() if not regions.names}
    sources |= {f"links.{name}": links.file for name, links in case.links.items() if links.file}
    for key, source in sources.items():
        table, _, name = key.rpartition(".") if key in case.data else key.partition(".")
        if source.array:
            by_key[key] = {"file": str(source.path), "sha256": hashlib.sha256(source.array).hexdigest()}
        elif table == "regions":
            with opening(case, name):
                polygons.read(source)
            sides = {path.name: _sha256(path) for path in features.side_files(source.path)}
            by_key[key] = {"file": str(source.path), "sha256": _sha256(source.path), "side_files": sides}
        elif not table or source.path.is_file():  # only what reads the observations need fail without them
            with reading(case, name, table or "data"):
                by_key[key] = _checksum(source)
    return by_key


def _checksum(source: TableFile) -> dict[str, Any]:
    if source.path.exists() and not source.path.is_file():
        raise DataError("it is not a file")
    if not isinstance(source, MapFile):
        from ..inputs.tables.files import require_size

        require_size(source)
        return {"file": str(source.path), "sha256": _sha256(source.path)}
    from ..inputs.gridded import side_files

    checksum = {"file": str(source.path), "sha256": _sha256(source.path)}
    sides = {path.name: _sha256(path) for path in side_files(source.path)}
    return checksum | {"side_files": sides} if sides else checksum


def require_unchanged(case: Case, recorded: Mapping[str, Mapping[str, Any]], with_side_files: bool) -> None:
    """Refuses data that differ from what a result has recorded. Older results omit side files. Call it on one rank."""
    for name, now in checksums(case).items():
        then = recorded[name]
        key = name if "." in name else f"data.{name}"
        if now["sha256"] != then["sha256"]:
            raise case.error(key, f"{now['file']} has changed since the run began")
        before = then.get("side_files", {})
        after = now.get("side_files", {})
        changes = [
            f"{Path(now['file']).with_name(file)} has {_change(file, before, after)}"
            for file in sorted(before | after)
            if before.get(file) != after.get(file)
        ]
        if changes and with_side_files:
            raise case.error(key, f"{' and '.join(changes)} since the run began")


def _change(file: str, before: Mapping[str, str], after: Mapping[str, str]) -> str:
    if file not in before:
        return "appeared"
    return "changed" if file in after else "vanished"


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Data:
    """Holds the inputs that are the same on any grid: checksums, time series, tables by region and links."""

    def __init__(self, case: Case, comm: Any) -> None:
        self._case = case
        self.comm = comm
        self.end = case.time.end
        for name, regions in case.regions.items():
            if regions.names and case.species:
                raise case.error(f"regions.{name}.names", "a grid needs the regions' polygons; give their file instead")
        self.checksums = on_root(comm, lambda: checksums(case))
        self.curves, self.by_region, self.reports, self._rows = on_root(comm, lambda: _read_data(case, comm))
        self.links = on_root(comm, lambda: _read_links(case))
        self.known = functools.lru_cache(4 * len(self.curves))(self._known)
        self.require_until(case.time.end, case)

    @functools.cached_property
    def counts(self) -> "Counts":
        """The files of the observations. Only rank 0 reads them."""
        from ..inputs.tables.counts import Counts

        return Counts(self._case)

    @functools.cached_property
    def observed(self) -> dict[str, Observed]:
        """The tables of observations are read at first use, since only a run and a fit need them."""
        if not self._case.observations:
            return {}

        def read() -> tuple[dict[str, Observed], dict[str, "ReadReport"]]:
            reports = {f"observations.{name}": rows.report for name, rows in self.counts.rows.items()}
            for key, report in reports.items():
                _tell(self.comm, key, report)
            return self.counts.whole, reports

        tables, reports = on_root(self.comm, read)
        self.reports |= reports
        return tables

    def _known(self, name: str, as_of: float) -> TimeSeries:
        """Gives a series as it was known at `as_of`: no later row has changed an earlier one. Not collective."""
        curve = self.curves[name]
        source = self._case.data[name]
        if name not in self._rows or (curve.period and curve.known_rows(as_of) >= len(curve.times) - 1):
            return curve
        from ..inputs.tables.by_region import table_as_of

        assert isinstance(source, SeriesFile)
        return series_of(table_as_of(self._rows[name], as_of), replace(source, repeat=False))

    def require_until(self, end: float, case: Case) -> None:
        """Refuses a series that lacks a value which a run to `end` needs.

        The `case` may have other lags, or another as-of time, than the case that the series were read for.
        """
        for name, curve in self.curves.items():
            with reading(case, name):
                last = np.inf
                if (as_of := case.known_until(name)) < np.inf:
                    curve = _known_in_a_forecast(self, name, as_of, case)
                    last = curve.times[curve.known_rows(as_of) - 1]
                for lag in case.lags_of(name):
                    curve.require(-lag, min(end - lag, last), case.calendar)


def _known_in_a_forecast(data: Data, name: str, as_of: float, case: Case) -> TimeSeries:
    try:
        if not (curve := data.known(name, as_of)).known_rows(as_of):
            raise DataError("it has no row")
    except DataError as error:
        advice = "say known_ahead = true if a forecast may read its later rows"
        raise DataError(f"as it was known at {case.calendar.when(as_of)}, {error}; {advice}") from None
    return curve


def _read_table(case: Case, source: Layout, codes: Codes) -> tuple["Rows", "RegionalTable"]:
    from ..inputs.tables.by_region import table_of
    from ..inputs.tables.rows import read_rows

    rows = read_rows(source, regions_of(case, source.regions).names if source.regions else None, codes)
    return rows, table_of(rows)


def _read_links(case: Case) -> dict[str, LinkWeights]:
    pairs = {}
    for name, links in case.links.items():
        if links.file:
            from ..inputs.tables.matrices import read_pairs

            with reading(case, name, "links"):
                pairs[name] = read_pairs(links.file, regions_of(case, links.regions).names, links.regions)
    return pairs


def _tell(comm: Any, key: str, report: "ReadReport") -> None:
    if report.notes:
        notify(comm, f"{key}: {'; '.join(report.notes)}")
    for warning in report.warnings:
        warn(comm, f"{key}: {warning}")


def _values_by_region(table: "RegionalTable", fill: float | None) -> np.ndarray:
    """Gives each region's value, followed by the fill."""
    if fill is None and (is_missing := np.isnan(table.values[0])).any():
        region = int(is_missing.argmax())
        raise DataError(
            f'line {table.lines[0, region]}: the region "{table.columns[region]}" has no data; give it, or fill'
        )
    return np.nan_to_num(np.append(table.values[0], np.nan), nan=fill or 0.0)


class _Read(NamedTuple):
    """What the entries under [data] hold, by their names."""

    curves: dict[str, TimeSeries]
    by_region: dict[str, np.ndarray]  # values that do not vary in time
    reports: dict[str, "ReadReport"]
    rows: dict[str, "Rows"]  # of the series, so that they can be read again up to any time


def _read_data(case: Case, comm: Any) -> _Read:
    read = _Read({}, {}, {}, {})
    for name, source in case.data.items():
        codes = Codes(source)
        with reading(case, name):
            if isinstance(source, VaryingMapFile):
                from ..inputs.gridded.times import read_schedule

                read.curves[name] = read_schedule(source, case, case.lags_of(name), case.known_until(name))
            elif isinstance(source, SeriesFile) and source.is_gridded_array:
                from ..inputs.gridded.times import read_array_series

                read.curves[name] = read_array_series(source, case, codes)
            elif not isinstance(source, MapFile):
                rows, table = _read_table(case, source, codes)
                read.reports[name] = table.report
                if isinstance(source, RegionTable):
                    read.by_region[name] = _values_by_region(table, source.fill)
                else:
                    read.curves[name] = series_of(table, source)
                    read.rows[name] = rows
            codes.refuse_undeclared()
        if name in read.reports:
            _tell(comm, f"data.{name}: {source.path}", read.reports[name])
    _tell_of_regions(case, comm)
    return read


def _tell_of_regions(case: Case, comm: Any) -> None:
    for name in case.regions:
        if left_out := regions_of(case, name).left_out:
            more = f", like {len(left_out) - 1:,} more," if len(left_out) > 1 else ""
            notify(comm, f'regions.{name}: "{left_out[0]}"{more} has no area, and is left out')
        for warning in regions_of(case, name).warnings:
            warn(comm, f"regions.{name}: {warning}")
