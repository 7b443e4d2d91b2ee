"""A case's data files. Every method is collective."""

import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from ..model.case import Case, MapFile, RegionTable, SeriesFile, VaryingMapFile
from ..model.places import polygons
from ..model.places.polygons import opening, regions_of
from ..notices import notify, warn
from ..parallel.runtime import MPI
from ..parallel.together import on_root
from .codes import Codes
from .data_error import DataError, reading
from .tables.by_region import Matching, read_columns, read_rows
from .tables.observed import Observed, read_observed
from .tables.series import TimeSeries, read_series

# One command may read a case's files several times.
_NOTED: WeakSet[Case] = WeakSet()


def checksums(case: Case) -> dict[str, dict[str, Any]]:
    """On one rank: each data file's name and SHA-256, and those of its side files if it has any."""
    found: dict[str, dict[str, Any]] = {}
    for name, source in case.data.items():
        if source.array:
            found[name] = {"file": str(source.path), "sha256": hashlib.sha256(source.array).hexdigest()}
            continue
        with reading(case, name):
            if source.path.exists() and not source.path.is_file():
                raise DataError("it is not a file")
            found[name] = {"file": str(source.path), "sha256": _sha256(source.path)}
            if isinstance(source, MapFile):
                from .rasters.files import side_files

                if paths := side_files(source.path):
                    found[name]["side_files"] = {path.name: _sha256(path) for path in paths}
    for name, observation in case.observations.items():
        if observation.path.is_file():  # if not, only what reads it need fail
            with reading(case, name, "observations"):
                found[f"observations.{name}"] = {"file": str(observation.path), "sha256": _sha256(observation.path)}
    for name, regions in case.regions.items():
        with opening(case, name):
            polygons.read(regions)
        sides = {path.name: _sha256(path) for path in polygons.side_files(regions.path)}
        found[f"regions.{name}"] = {"file": str(regions.path), "sha256": _sha256(regions.path), "side_files": sides}
    return found


def require_unchanged(case: Case, recorded: Mapping[str, Mapping[str, Any]], with_side_files: bool) -> None:
    """On one rank: refuse data that differ from what a result has recorded. Older results omit side files."""
    for name, now in checksums(case).items():
        then, key = recorded[name], name if "." in name else f"data.{name}"
        if now["sha256"] != then["sha256"]:
            raise case.error(key, f"{now['file']} has changed since the run began")
        before, after = then.get("side_files", {}), now.get("side_files", {})
        changes = [
            f"{Path(now['file']).with_name(file)} has "
            + ("appeared" if file not in before else "vanished" if file not in after else "changed")
            for file in sorted(before | after)
            if before.get(file) != after.get(file)
        ]
        if changes and with_side_files:
            raise case.error(key, f"{' and '.join(changes)} since the run began")


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Data:
    """What is the same on any grid: the checksums, the time series and the tables by region."""

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case, self.comm, self.end = case, comm, case.time.end
        self.warned_of: set[str] = set()  # so that a second grid does not repeat a warning
        self.checksums = on_root(comm, lambda: checksums(case))
        self.curves, self.by_region, self.matchings = on_root(comm, lambda: _read_tables(case, comm))
        self.require_until(case.time.end)

    @functools.cached_property
    def observed(self) -> dict[str, Observed]:
        """Only a run and a fit need the observations."""

        def read(name: str) -> tuple[Observed, Matching | None]:
            with reading(self._case, name, "observations"):
                table, matching, notes = read_observed(self._case, self._case.observations[name])
            for note in notes:
                notify(self.comm, f"observations.{name}: {note}")
            return table, matching

        found = {name: on_root(self.comm, functools.partial(read, name)) for name in self._case.observations}
        self.matchings |= {f"observations.{name}": matching for name, (_, matching) in found.items() if matching}
        return {name: table for name, (table, _) in found.items()}

    def require_until(self, end: float) -> None:
        for name, curve in self.curves.items():
            with reading(self._case, name):
                curve.require_until(end)


def _read_tables(
    case: Case, comm: MPI.Comm
) -> tuple[dict[str, TimeSeries], dict[str, np.ndarray], dict[str, Matching]]:
    curves: dict[str, TimeSeries] = {}
    by_region, matchings = {}, {}
    for name, source in case.data.items():
        codes = Codes(source)
        notes: list[str] = []
        warning = None
        with reading(case, name):
            if isinstance(source, RegionTable):
                by_region[name], matchings[name], notes = read_rows(
                    source, regions_of(case, source.regions).names, codes
                )
            elif isinstance(source, SeriesFile) and source.regions:
                curves[name], matchings[name], notes = read_columns(
                    source, regions_of(case, source.regions).names, codes
                )
            elif isinstance(source, VaryingMapFile):
                from .rasters.slices import read_schedule

                curves[name], warning = read_schedule(source, case)
            elif isinstance(source, SeriesFile) and source.array:
                from .rasters.slices import read_array_series

                curves[name] = read_array_series(source, case, codes)
            elif isinstance(source, SeriesFile):
                curves[name], notes = read_series(source, codes)
            if (warning := warning or codes.warning()) and case not in _NOTED:
                warn(comm, f"data.{name}: {source.path}: {warning}")
        for note in notes if case not in _NOTED else ():
            notify(comm, f"data.{name}: {source.path}: {note}")
    for name in case.regions if case not in _NOTED else ():
        if left_out := regions_of(case, name).left_out:
            more = f", like {len(left_out) - 1:,} more," if len(left_out) > 1 else ""
            notify(comm, f'regions.{name}: "{left_out[0]}"{more} has no area, and is left out')
        for warning in regions_of(case, name).warnings:
            warn(comm, f"regions.{name}: {warning}")
    _NOTED.add(case)
    return curves, by_region, matchings
