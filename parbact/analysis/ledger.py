"""A sweep's CSV table, on one rank. A row is added as each run ends, so an interrupted sweep can go on."""

import csv
import hashlib
import io
import itertools
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..case.case import Case
from ..domain.data import checksums
from ..results.outputs import Claim, as_text, checkpoint_path, claim_output, numbered, write_csv, write_rows

MEASURES = ("peak", "peak_time", "total", "min", "max")


class Ledger:
    """A sweep's table. A hidden file beside it says which sweep it belongs to, and only that sweep may add to it."""

    def __init__(self, case: Case, combinations: Sequence[Mapping[str, Any]]) -> None:
        self._case = case
        self._combinations = combinations
        data = checksums(case)
        self.identity = _digest(case.to_toml(), data, combinations, "with side files")
        main_files = {name: {key: entry[key] for key in ("file", "sha256")} for name, entry in data.items()}
        self._older_identity = _digest(case.to_toml(), main_files, combinations)
        measures = [f"{name}_{measure}" for name in case.species_names for measure in MEASURES]
        self._dated = case.species_names if case.calendar.is_given else []
        self._header = [*combinations[0], "outcome", *measures, *(f"{name}_peak_date" for name in self._dated), "error"]
        self.runs: dict[int, dict[str, Any]] = {}

    def claim(self, output: str | os.PathLike[str] | None, overwrite: bool) -> Claim:
        """Claim the table that this sweep began and read its rows, or else start a new one."""
        usual = f"{self._case.name}-sweep.csv"
        candidates = itertools.takewhile(Path.exists, numbered(Path(usual))) if output is None else [Path(output)]
        begun = None if overwrite else next(filter(self._is_ours, candidates), None)
        claim = Claim(begun) if begun else claim_output(output, usual, self._case, overwrite)
        self.path = claim.path
        if begun:
            self._read()
        else:
            self.discard_checkpoints()
        self.rewrite()
        _tag(self.path).write_text(self.identity)
        return claim

    def _is_ours(self, path: Path) -> bool:
        identities = self.identity, self._older_identity
        return path.is_file() and _tag(path).is_file() and _tag(path).read_text() in identities

    def _read(self) -> None:
        whole_lines = self.path.read_text("utf-8-sig", errors="replace").rpartition("\n")[0]
        rows = {
            tuple(map(as_text, row[: len(self._combinations[0])])): row for row in csv.reader(io.StringIO(whole_lines))
        }
        for number, parameters in enumerate(self._combinations):
            row = rows.get(tuple(as_text(str(value)) for value in parameters.values()), [])
            if len(row) == len(self._header):
                outcome, *cells, error = row[len(parameters) :]
                values = iter(cells)
                names = [] if error else self._case.species_names
                species = {name: {measure: float(next(values)) for measure in MEASURES} for name in names}
                run = {"parameters": dict(parameters), "outcome": outcome, "species": species}
                self.runs[number] = run | ({"error": error} if error else {})

    def _row(self, run: Mapping[str, Any]) -> list[Any]:
        species = [run["species"].get(name, {}) for name in self._case.species_names]
        measures = [entry.get(measure, "") for entry in species for measure in MEASURES]
        dates = [
            (entry and self._case.calendar.date(entry["peak_time"])) or "" for entry in species[: len(self._dated)]
        ]
        return [*run["parameters"].values(), run["outcome"], *measures, *dates, run.get("error", "")]

    def add(self, number: int, run: dict[str, Any]) -> None:
        self.runs[number] = run
        with self.path.open("a", newline="", encoding="utf-8") as file:
            write_rows(file, [self._row(run)], "\r\n")
        checkpoint_path(run_path(self.path, number)).unlink(missing_ok=True)

    def discard_checkpoints(self) -> None:
        shutil.rmtree(run_path(self.path, 0).parent, ignore_errors=True)

    def rewrite(self) -> None:
        """Write the table in the order of the combinations, which is the same however the runs were shared out."""
        write_csv(self.path, [self._header, *(self._row(self.runs[n]) for n in sorted(self.runs))], "\r\n")


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def run_path(table: Path, number: int) -> Path:
    """What the checkpoint of an unfinished run is named after, in a hidden folder beside the table."""
    return table.with_name(f".{table.name}.runs") / str(number)


def _tag(table: Path) -> Path:
    return table.with_name(f".{table.name}.sweep")
