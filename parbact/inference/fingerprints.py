"""Digests of the values that a fit has read, so that a forecast can tell a changed file from one with more rows."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..case.case import Case, reading
from ..case.sources import MapFile, RegionTable, VaryingMapFile
from ..domain.data import Data
from ..geo import polygons
from ..geo.projection import library

_PIXELS_AT_ONCE = 2**20


class Fingerprints:
    """Takes and compares the digests of a case's files, on one rank, once the observations have been read.

    A digest of values covers only the rows within the spans of time that the fit used.
    """

    def __init__(self, case: Case, data: Data) -> None:
        self._case = case
        self._curves = data.curves
        self._by_region = data.by_region
        self._counts = data.counts
        self._links = data.links
        self._files = {
            key if "." in key else f"data.{key}": _digest([repr({**checksum, "file": None}).encode()])
            for key, checksum in data.checksums.items()
        }

    def taken(self, end: float) -> dict[str, dict[str, Any]]:
        """Gives each file's digest, the digest of the values that a fit to `end` reads, and their spans of time."""
        spans = {key: self._spans(key, end) for key in self._files}
        return {
            key: {"file": file, "values": self._digest_of(key, spans[key]), "times": " ".join(map(repr, spans[key]))}
            for key, file in self._files.items()
        }

    def changed_since(self, taken: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Gives the keys of the files whose values, within the recorded spans, differ from those that were `taken`."""
        return [
            key
            for key, file in self._files.items()
            if (then := taken.get(key))
            and then["file"] != file
            and then["values"] != self._digest_of(key, list(map(float, then["times"].split())))
        ]

    def _spans(self, key: str, end: float) -> list[float]:
        """Gives the first and the last time of each span. Gaps are left out, so a late report is no change."""
        kind, _, name = key.partition(".")
        if kind == "observations":
            table = self._counts.whole[name].until(end)
            times = table.seen_times
            is_apart = np.diff(times, prepend=-np.inf, append=np.inf) > 1.5 * table.period
            return np.column_stack([times[is_apart[:-1]], times[is_apart[1:]]]).ravel().tolist()
        if kind != "data" or not (curve := self._curves.get(name)):
            return []
        first = curve.times.searchsorted(-max(self._case.lags_of(name)), "right") - 1
        last = curve.times.searchsorted(end)
        return curve.times[[0, -1] if curve.period else np.clip([first, last], 0, len(curve.times) - 1)].tolist()

    def _digest_of(self, key: str, spans: list[float]) -> str:
        kind, _, name = key.partition(".")
        with reading(self._case, name, kind), ExitStack() as files:
            return _digest(self._values(kind, name, spans, files))

    def _values(self, kind: str, name: str, spans: list[float], files: ExitStack) -> Iterator[Any]:
        def within(times: np.ndarray) -> np.ndarray:
            return ((times[:, None] >= spans[::2]) & (times[:, None] <= spans[1::2])).any(axis=1)

        source = self._case.data.get(name)
        if kind == "regions":
            features = polygons.read(self._case.regions[name])
            yield repr(features.labels).encode()
            yield from library("shapely").to_wkb(features.shapes)
        elif kind == "links":
            yield from self._links[name]
        elif kind == "data" and isinstance(source, RegionTable):
            yield self._by_region[name]
        elif kind == "data" and isinstance(source, VaryingMapFile):
            from ..inputs.gridded.times import Slices

            slices = Slices(source, self._case, files)
            series = slices.series(np.arange(float(slices.count)))
            rows = within(series.times)
            yield series.times[rows]
            # The last time of slices that hold throughout an interval is only that interval's end.
            for number in series.values[rows][: -1 if series.is_stepped else None]:
                yield from _pixels(slices.raster(int(number)))
        elif kind == "data" and isinstance(source, MapFile):
            from ..inputs.gridded import open_raster

            yield from _pixels(open_raster(source, files))
        else:
            table = self._curves[name] if kind == "data" else self._counts.as_of(max(spans, default=0))[name]
            yield from (array[within(table.times)] for array in (table.times, table.values))


def _pixels(raster: Any) -> Iterator[np.ndarray]:
    """Gives a map's coordinates, and then its values, some rows at a time."""
    yield from (raster[dim].values for dim in raster.dims if dim in raster.coords)
    rows, *others = raster.shape
    at_once = max(1, _PIXELS_AT_ONCE // int(np.prod(others)))
    for start in range(0, rows, at_once):
        yield raster[start : start + at_once].values


def _digest(parts: Any) -> str:
    """Hashes bytes and arrays.

    Numbers count in single precision, so that saving a file anew with fewer digits is seldom a change.
    """
    digest = hashlib.sha256()
    for part in parts:
        with np.errstate(over="ignore"):
            digest.update(part if isinstance(part, bytes) else np.nan_to_num(np.float32(part) + 0, nan=-1e37).tobytes())
    return digest.hexdigest()[:16]
