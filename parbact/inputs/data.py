"""A case's data files. Every method is collective."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..model.case import Case, MapFile, SeriesFile
from ..parallel.grid import Grid
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from .series import TimeSeries, read_series
from .spreadsheet import DataError


@contextmanager
def _reading(case: Case, name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise case.error(f"data.{name}", f"{case.data[name].path}: {cause}") from None


def checksums(case: Case) -> dict[str, dict[str, str]]:
    """On one rank: each data file's name and SHA-256."""
    found = {}
    for name, source in case.data.items():
        with _reading(case, name):
            if source.path.exists() and not source.path.is_file():
                raise DataError("it is not a file")
            with source.path.open("rb") as file:
                found[name] = {"file": str(source.path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    return found


class Data:
    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case = case
        self.checksums, self.curves = on_root(comm, lambda: (checksums(case), self._read_curves()))
        self.require_until(case.time.end)

    def _read_curves(self) -> dict[str, TimeSeries]:
        curves = {}
        for name, source in self._case.data.items():
            if isinstance(source, SeriesFile):
                with _reading(self._case, name):
                    curves[name] = read_series(source)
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
                        maps[name] = read_map(source, grid)
        return maps
