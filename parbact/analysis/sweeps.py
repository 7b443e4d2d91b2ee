"""A sweep: a run for every combination of some parameters' values, and a table that lets it go on after a stop."""

import csv
import hashlib
import io
import itertools
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import just_before
from ..case.case import Case
from ..case.document import as_toml_value, one_or_more
from ..diagnostics import Collector, Progress, says_once
from ..domain.data import checksums
from ..errors import InputError, ParbactError, Stopped
from ..figures import studies
from ..figures.canvas import can_draw
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from ..results import checkpoint
from ..results.outputs import Claim, as_text, checkpoint_path, claim_output, numbered, write_csv, write_rows
from ..solver.fields import next_sample_time, sample_number
from ..solver.hooks import Checkpoints, Hook
from ..solver.pool import Pool
from ..solver.solver import Solver
from .outcome import FAILED, OutcomeWatch, require_uninfected_named

MOST_RUNS = 10**6
MEASURES = ("peak", "peak_time", "total", "min", "max")


@says_once
def sweep(
    case: Case,
    vary: Mapping[str, Sequence[Any]],
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a case to its end for every combination of the values in `vary`, and write a CSV row for each.

    With no `output` the table is CASE-sweep.csv. Its picture goes beside it. A table that this same sweep began is
    continued, and its unfinished runs go on from their checkpoints.
    """
    case.require_species()
    if output is not None and Path(output).suffix.lower() == ".png":
        raise InputError("the output names the table, as in sweep.csv; the picture goes beside it")
    comm = MPI.COMM_WORLD if comm is None else comm
    combinations = _combinations(vary)
    with Pool(comm, ranks_per_run) as pool:
        first = on_root(comm, lambda: _first_valid(case, combinations))
        require_uninfected_named(first)
        with together(comm):
            table = SweepTable(case, combinations) if comm.rank == 0 else None
        with suppress(ParbactError), Collector(drop=True):  # should this run fail or warn, it will again in its turn
            pool.on_first_group(lambda: pool.bench(first, lambda solver: None))

        def work() -> dict[str, Any]:
            assert table
            with closing(table.claim(output, overwrite)):
                table.complete(pool, progress)
            return {"output": str(table.path), "runs": table.runs}

        def perform(task: tuple[int, Path, str]) -> dict[str, Any] | None:
            number, path, identity = task
            varied = case.replace(combinations[number])
            return pool.bench(varied, lambda solver: Trial(solver, path, identity).finish(pool))

        answer = pool.lead(work, perform)
    if len(answer["runs"]) < len(combinations):
        done = f"{len(answer['runs'])} of {len(combinations)} runs"
        raise Stopped(
            f"stopped on a signal with {done} in {answer['output']}. The same command goes on from there", answer
        )
    return answer | {"picture": on_root(comm, lambda: _picture(case, answer, comm))}


def _picture(case: Case, answer: Mapping[str, Any], comm: MPI.Comm) -> str | None:
    if not can_draw(comm):
        return None
    path = Path(answer["output"]).with_suffix(".png")
    studies.draw_sweep(answer["runs"], path, case.title)
    return str(path)


def _combinations(vary: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    lists = [list(map(as_toml_value, values)) for values in map(one_or_more, vary.values())]
    if not lists or not 0 < math.prod(map(len, lists)) <= MOST_RUNS:
        raise InputError(f"a sweep needs from 1 to {MOST_RUNS:,} combinations of values")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _first_valid(case: Case, combinations: Sequence[Mapping[str, Any]]) -> Case:
    """A bad value fails only its own runs, but a bad name would fail them all."""
    for parameters in (*combinations[:: max(1, len(combinations) // 100)], combinations[-1]):
        with suppress(InputError):
            return case.replace(parameters)
    return case.replace(combinations[0])


class SweepTable:
    """Rank 0 adds a row to a CSV file as each run ends. A hidden file beside it says which sweep may add to it."""

    def __init__(self, case: Case, combinations: Sequence[Mapping[str, Any]]) -> None:
        self._case = case
        self._combinations = combinations
        data = checksums(case)
        self._identity = _digest(case.to_toml(), data, combinations, "with side files")
        main_files = {name: {key: entry[key] for key in ("file", "sha256")} for name, entry in data.items()}
        self._older_identity = _digest(case.to_toml(), main_files, combinations)
        measures = [f"{name}_{measure}" for name in case.species_names for measure in MEASURES]
        self._dated = case.species_names if case.calendar.is_given else []
        self._header = [*combinations[0], "outcome", *measures, *(f"{name}_peak_date" for name in self._dated), "error"]
        self._runs: dict[int, dict[str, Any]] = {}

    @property
    def runs(self) -> list[dict[str, Any]]:
        """The finished runs are in the order of the combinations, however they were shared out."""
        return [self._runs[n] for n in sorted(self._runs)]

    def claim(self, output: str | os.PathLike[str] | None, overwrite: bool) -> Claim:
        """Claim the table that this sweep began and read its rows, or else start a new one."""
        usual = f"{self._case.name}-sweep.csv"
        earlier = itertools.takewhile(Path.exists, numbered(Path(usual)))
        candidates = earlier if output is None else [Path(output).expanduser()]
        begun = None if overwrite else next(filter(self._is_ours, candidates), None)
        claim = Claim(begun) if begun else claim_output(output, usual, self._case, overwrite)
        self.path = claim.path
        self._checkpoints = self.path.with_name(f".{self.path.name}.runs")
        if begun:
            self._read()
        else:
            shutil.rmtree(self._checkpoints, ignore_errors=True)
        self._rewrite()
        _tag(self.path).write_text(self._identity)
        return claim

    def _is_ours(self, path: Path) -> bool:
        identities = self._identity, self._older_identity
        return path.is_file() and _tag(path).is_file() and _tag(path).read_text() in identities

    def _read(self) -> None:
        whole_lines = self.path.read_text("utf-8-sig", errors="replace").rpartition("\n")[0]
        count = len(self._combinations[0])
        rows = {tuple(map(as_text, row[:count])): row for row in csv.reader(io.StringIO(whole_lines))}
        for number, parameters in enumerate(self._combinations):
            row = rows.get(tuple(as_text(str(value)) for value in parameters.values()), [])
            if len(row) == len(self._header):
                outcome, *cells, error = row[count:]
                values = iter(cells)
                names = [] if error else self._case.species_names
                species = {name: {measure: float(next(values)) for measure in MEASURES} for name in names}
                run = {"parameters": dict(parameters), "outcome": outcome, "species": species}
                self._runs[number] = run | ({"error": error} if error else {})

    def _row(self, run: Mapping[str, Any]) -> list[Any]:
        species = [run["species"].get(name, {}) for name in self._case.species_names]
        measures = [entry.get(measure, "") for entry in species for measure in MEASURES]
        dates = [self._case.calendar.date(entry["peak_time"]) if entry else "" for entry in species if self._dated]
        return [*run["parameters"].values(), run["outcome"], *measures, *dates, run.get("error", "")]

    def complete(self, pool: Pool, progress: Progress | None) -> None:
        """Share out the runs that have no row yet. After a signal some may be left."""
        left = [n for n in range(len(self._combinations)) if n not in self._runs]

        def record(place: int, result: dict[str, Any] | ParbactError) -> None:
            self._add(left[place], result)
            if progress:
                progress(len(self._runs), len(self._combinations))

        try:
            pool.share(((n, self._checkpoints / str(n), f"{self._identity}/{n}") for n in left), record)
        finally:
            self._rewrite()
        if len(self._runs) == len(self._combinations):
            shutil.rmtree(self._checkpoints, ignore_errors=True)

    def _add(self, number: int, result: dict[str, Any] | ParbactError) -> None:
        if isinstance(result, CheckpointError):
            raise result.cause
        if isinstance(result, ParbactError):
            result = {"outcome": FAILED, "species": {}, "error": str(result).split("\n")[0]}
        self._runs[number] = {"parameters": self._combinations[number], **result}
        with self.path.open("a", newline="", encoding="utf-8") as file:
            write_rows(file, [self._row(self._runs[number])], "\r\n")
        checkpoint_path(self._checkpoints / str(number)).unlink(missing_ok=True)

    def _rewrite(self) -> None:
        write_csv(self.path, [self._header, *map(self._row, self.runs)], "\r\n")


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _tag(table: Path) -> Path:
    return table.with_name(f".{table.name}.sweep")


class CheckpointError(ParbactError):
    """The fault is the disk's and not the run's, so it ends the sweep instead of going into the table."""

    def __init__(self, cause: ParbactError) -> None:
        super().__init__(cause)
        self.cause = cause


class Trial(Hook):
    """A hook measures one run of a sweep, and keeps the checkpoint from which it goes on after a stop. Collective.

    It has no result file, but its checkpoint is named as if `path` were one.
    """

    def __init__(self, solver: Solver, path: Path, identity: str) -> None:
        self._solver = solver
        self._path = path
        self._identity = identity
        self._watch = OutcomeWatch(solver)
        self._peaks = [(statistics.total, 0.0) for statistics in solver.statistics()]
        self._latest = [[0.0, *(total for total, _ in self._peaks)]]
        with _for_the_sweep():
            self._restore()

    def finish(self, pool: Hook) -> dict[str, Any] | None:
        """Run to the end, and give the outcome and the measures, or None if it was stopped first."""
        solver = self._solver
        case = self._solver.case
        solver.run(case.time.end, self._watch, self, pool, Checkpoints(self._save, case.checkpoint_every))
        if solver.t < case.time.end:
            return None
        species = {
            name: dict(zip(MEASURES, (*peak, final.total, final.min, final.max), strict=True))
            for name, peak, final in zip(case.species_names, self._peaks, solver.statistics(), strict=True)
        }
        return {"outcome": self._watch.outcome, "species": species}

    def pause(self) -> float:
        return next_sample_time(self._latest[-1][0], self._solver.case.time.end)

    def look_before_events(self) -> None:
        if self._is_at_event():
            self._sample()

    def look(self, votes: int) -> None:
        end = self._solver.case.time.end
        if sample_number(self._solver.t, end) != sample_number(self._latest[-1][0], end) or self._is_at_event():
            self._sample()

    def _is_at_event(self) -> bool:
        t = self._solver.t
        return any(len(event.times(t * (1 - 1e-11), t * (1 + 1e-11))) for event in self._solver.case.events)

    def _sample(self) -> None:
        """Sample the species' totals, and update their peaks."""
        solver = self._solver
        self._latest = [*self._latest[-2:], [solver.t, *(statistics.total for statistics in solver.statistics())]]
        times, *curves = np.transpose(self._latest)
        # Adaptive steps are long enough to stride over the top.
        is_smooth = (
            solver.case.time.tolerance
            and np.diff(times).all()
            and solver.integrator.timeline.jumps_around(just_before(times[-1]))[0] <= times[0]
        )
        for n, totals in enumerate(curves):
            total = totals[-1]
            when = times[-1]
            if is_smooth and len(totals) == 3 and totals[1] - max(totals[0], totals[2]) > 1e-9 * abs(totals[1]):
                parabola = np.polynomial.Polynomial.fit(times, totals, 2)
                when = parabola.deriv().roots()[0]
                total = parabola(when)
            # A total that has levelled off must not peak at a time that rounding picks.
            if total > self._peaks[n][0] + 1e-9 * abs(self._peaks[n][0]):
                self._peaks[n] = float(total), float(when)

    def _arrays(self, record: dict[str, Any] | None = None) -> checkpoint.Arrays:
        return self._solver.arrays(record) | self._watch.arrays()

    def _save(self) -> None:
        solver = self._solver
        record = solver.record() | {
            "run_id": self._identity,
            "judge": self._watch.numbers(),
            "peak_totals": self._peaks,
            "latest_totals": self._latest,
        }
        with _for_the_sweep():
            on_root(solver.comm, lambda: self._path.parent.mkdir(exist_ok=True))
            checkpoint.write_checkpoint(self._path, solver.comm, self._arrays(), record)

    def _restore(self) -> None:
        solver = self._solver
        if record := on_root(solver.comm, lambda: checkpoint.read_record(self._path)):
            if record["run_id"] != self._identity:
                raise InputError(f"{checkpoint_path(self._path)} is the checkpoint of another run; remove it")
            checkpoint.read_arrays(self._path, solver.comm, self._arrays(record), record)
            solver.restore(record)
            self._peaks = record["peak_totals"]
            self._latest = record["latest_totals"]
            self._watch.restore(record["judge"])


@contextmanager
def _for_the_sweep() -> Iterator[None]:
    try:
        yield
    except ParbactError as error:
        raise CheckpointError(error) from error
