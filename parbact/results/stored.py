"""Reading a result file, finished or not. Needs no MPI."""

import functools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import Calendar
from ..case.case import Case, build
from ..case.document import Document
from ..case.migrations import FORMAT_VERSION, migrated
from ..case.scope import calendar_of
from ..errors import InputError
from ..files import parse_toml
from ..hdf5 import h5py, open_file


def open_versioned(path: Path, kind: str, marker: str) -> h5py.File:
    """Open one of our files, which has the attribute `marker`, or say why not."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such {kind}")
    try:
        file = open_file(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else f"it is damaged, or is not a {kind}"
        raise InputError(f"{path}: {cause}") from None
    try:
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} is newer than this parbact reads; upgrade parbact")
        file.attrs[marker]
    except Exception as error:
        file.close()
        if isinstance(error, InputError):
            raise error from None
        raise InputError(f"{path}: it is damaged, or is not a {kind}") from None
    return file


class StoredResult:
    """A result file, open for reading. Its `times` are those of the finished frames."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.file = open_versioned(self.path, "parbact result", "case")
        self.attributes = dict(self.file.attrs)
        times = self.file["t"][:]
        self.times: np.ndarray = times[np.isfinite(times)]

    def __enter__(self) -> "StoredResult":
        return self

    def __exit__(self, *exception: Any) -> None:
        self.file.close()

    def case(self) -> Case:
        """Build the stored case, with the readings of the format that it was stored in."""
        document = Document(self.attributes["name"], str(self.path))
        document.merge(parse_toml(self.attributes["case"], document.label), document.label, self.path.parent)
        document.follow_files(self.path.parent)
        if isinstance(inputs := self.file.get("inputs"), h5py.Group):
            document.arrays = {name: packed[:].tobytes() for name, packed in inputs.items()}
        return build(migrated(document, int(self.attributes["format_version"])))

    @functools.cached_property
    def calendar(self) -> Calendar:
        """The result's calendar, read without building the case, whose files may be gone."""
        return calendar_of(Document("", str(self.path), parse_toml(self.attributes["case"], str(self.path))))

    def dated(self, times: Any) -> np.ndarray:
        """Turn times into dates for an axis, if the calendar has an origin."""
        dates = self.calendar.dates(times)
        return np.asarray(times) if dates is None else dates.astype("datetime64[s]")

    def unit(self, axis: str) -> str:
        """Gives an axis's unit of length, which only a projection tells."""
        return self.file[axis].attrs.get("units", b"").decode().replace("_", " ")

    def length_label(self, axis: str) -> str:
        unit = self.unit(axis)
        return f"{axis} ({unit})" if unit else axis

    @property
    def checksums(self) -> dict[str, dict[str, Any]]:
        return json.loads(self.attributes["data"])

    @property
    def regions(self) -> list[str]:
        """The names of the regions that have curves."""
        return self.file["series/region"].asstr()[:].tolist() if "region" in self.file["series"] else []

    @property
    def summary(self) -> dict[str, Any]:
        """A finished run's summary, or else empty. Totals by region, which may be many, are stored only as curves."""
        summary = json.loads(self.attributes["summary"]) if self.attributes["finished"] else {}
        if regions := self.regions:
            for name, entry in summary.get("species", {}).items():
                entry["regions"] = dict(zip(regions, self.file[f"series/{name}_by_region"][-1].tolist(), strict=True))
        return summary

    def series(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values of a curve, as far as it has been written."""
        times = self.file["series/t"][:]
        values = self.file["series"][name][:]
        count = min(np.isfinite(times).sum(), len(values))
        return times[:count], values[:count]
