"""A case's data files. Every method is collective."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from ..model.case import Case, MapFile, SeriesFile
from ..notices import notify
from ..parallel.grid import Grid
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from .data_error import DataError
from .series import TimeSeries, read_series

# One command may read a case's files several times.
_NOTED: WeakSet[Case] = WeakSet()


@contextmanager
def _reading(case: Case, name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise case.error(f"data.{name}", f"{case.data[name].path}: {cause}") from None


def checksums(case: Case) -> dict[str, dict[str, Any]]:
    """On one rank: each data file's name and SHA-256, and those of its side files if it has any."""
    found: dict[str, dict[str, Any]] = {}
    for name, source in case.data.items():
        with _reading(case, name):
            if source.path.exists() and not source.path.is_file():
                raise DataError("it is not a file")
            found[name] = {"file": str(source.path), "sha256": _sha256(source.path)}
            if isinstance(source, MapFile):
                from .raster_files import side_files

                if paths := side_files(source.path):
                    found[name]["side_files"] = {path.name: _sha256(path) for path in paths}
    return found


def require_unchanged(case: Case, recorded: Mapping[str, Mapping[str, Any]], with_side_files: bool) -> None:
    """On one rank: refuse data that differ from what a result has recorded. Older results omit side files."""
    for name, now in checksums(case).items():
        then = recorded[name]
        if now["sha256"] != then["sha256"]:
            raise case.error(f"data.{name}", f"{now['file']} has changed since the run began")
        before, after = then.get("side_files", {}), now.get("side_files", {})
        changes = [
            f"{Path(now['file']).with_name(file)} has "
            + ("appeared" if file not in before else "vanished" if file not in after else "changed")
            for file in sorted(before | after)
            if before.get(file) != after.get(file)
        ]
        if changes and with_side_files:
            raise case.error(f"data.{name}", f"{' and '.join(changes)} since the run began")


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Data:
    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case = case
        self.checksums, self.curves = on_root(comm, lambda: (checksums(case), self._read_curves(comm)))
        self.require_until(case.time.end)

    def _read_curves(self, comm: MPI.Comm) -> dict[str, TimeSeries]:
        curves = {}
        for name, source in self._case.data.items():
            if isinstance(source, SeriesFile):
                with _reading(self._case, name):
                    curves[name], notes = read_series(source)
                for note in notes if self._case not in _NOTED else ():
                    notify(comm, f"data.{name}: {source.path}: {note}")
        _NOTED.add(self._case)
        return curves

    def require_until(self, end: float) -> None:
        for name, curve in self.curves.items():
            with _reading(self._case, name):
                curve.require_until(end)

    def maps(self, grid: Grid) -> dict[str, np.ndarray]:
        maps = {}
        with together(grid.comm):
            for name, source in self._case.data.items():
                if isinstance(source, MapFile):
                    from .maps import read_map

                    with _reading(self._case, name):
                        maps[name] = grid.zeros()
                        maps[name][grid.ghosted] = read_map(source, grid)
        return maps
