"""Running a case into a result file, with its curves, frames, checkpoints and summary, and resuming one."""

import functools
import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..case import migrations, needs
from ..case.case import Case
from ..case.needs import checkpoint_bytes
from ..codegen.machine_code import seconds_compiling
from ..diagnostics import Progress, notify, says_once, warn
from ..domain import data
from ..errors import InputError, ParbactError, Stopped
from ..notebook import Answer
from ..parallel.ranks import on_working_ranks, require_room
from ..parallel.runtime import MPI, OUTPUT
from ..parallel.together import on_root
from ..results import checkpoint
from ..results.checkpoint import write_checkpoint
from ..results.outputs import Claim, checkpoint_path, claim_output, claimed, coarser_path, require_space
from ..results.stored import StoredResult
from ..results.writer import ResultWriter, lay_out, provenance
from ..solver import fields
from ..solver.accuracy import Refinement, Search
from ..solver.expectations import Expectations
from ..solver.fields import next_sample_time, sample_number
from ..solver.hooks import SIGNALLED, Checkpoints, Hook, Signals, listening
from ..solver.solver import LINE_SOLVERS, Solver
from ..stepping.adaptive import AdaptiveSteps

if TYPE_CHECKING:
    from .following import Followed


# Until a checkpoint has been timed, the wall-time margin assumes a disk this slow.
_BYTES_A_SECOND = 1e8


class Recording(Hook):
    """This hook stores a run: its curves, frames, checkpoints and summary."""

    def __init__(
        self,
        solver: Solver,
        expectations: "Expectations | Followed",
        result: ResultWriter,
        run_id: str,
        samples: list[list[float]],
    ) -> None:
        self._solver = solver
        self._expectations = expectations
        self._result = result
        self._run_id = run_id
        self._case = solver.case
        self._samples = samples
        self.samples_frames = False  # whether the curves have room for a sample at each frame too

    def run(self, started: float, wall_time: float | None, progress: Progress | None) -> dict[str, Any]:
        """Go to the end, or raise with the file closed and every frame so far kept."""
        solver = self._solver
        case = self._case
        result = self._result
        deadline = started + wall_time - min(0.05 * wall_time, 30) - 0.5 if wall_time else math.inf
        seconds = checkpoint_bytes(case) / _BYTES_A_SECOND
        hooks = self, self._expectations, Signals(), Checkpoints(self._save, case.checkpoint_every, deadline, seconds)
        try:
            with result.closed_on_failure(solver.guard, self._samples):
                votes = solver.run(case.time.end, *hooks, progress=progress)
                if not votes:  # any vote has led to a checkpoint
                    self._save()
                summary = self._summary(started)
        except ParbactError as error:
            frames = f"{result.frames} frame{'' if result.frames == 1 else 's'}"
            raise type(error)(f"{error}. {result.path} keeps {frames}") from error
        result.close(self._samples, summary if summary["finished"] else None)
        if not summary["finished"]:
            raise Stopped(
                f"stopped at {case.calendar.when(solver.t)}"
                f" {'on a signal' if votes & SIGNALLED else 'for the wall time'},"
                f" and saved {checkpoint_path(result.path)}. To go on: parbact resume {result.path}",
                summary,
            )
        return Answer(summary)

    def stop(self) -> float:
        return self._result.times[self._result.frames] if self._result.frames < len(self._result.times) else math.inf

    def pause(self) -> float:
        return next_sample_time(self._samples[-1][0], self._case.time.end)

    def most_steps(self) -> int:
        return super().most_steps() if self._solver.t else 1

    def look(self, votes: int) -> None:
        solver = self._solver
        end = self._case.time.end
        is_frame = self._solver.t == self.stop()
        sampled = sample_number(self._samples[-1][0], end) if self._samples else -1
        if sample_number(solver.t, end) > sampled or (is_frame and (solver.t == end or self.samples_frames)):
            self._samples.append(fields.sample(solver))
        elif is_frame or solver.integrator.steps == 1:
            solver.statistics()
        if is_frame:
            with OUTPUT:
                self._result.write_frame(functools.partial(fields.field, solver), self._samples)

    def _save(self) -> None:
        solver = self._solver
        record = {"run_id": self._run_id, "frames": self._result.frames, "samples": self._samples, **solver.record()}
        with OUTPUT:
            self._result.make_durable(self._samples)
            record |= {"observed": self._expectations.seen, "counters": "in layers"}
            write_checkpoint(self._result.path, solver.comm, solver.arrays(), record)

    def _summary(self, started: float) -> dict[str, Any]:
        solver = self._solver
        case = self._case
        integrator = self._solver.integrator
        summary: dict[str, Any] = {
            "output": str(self._result.path),
            "finished": solver.t == case.time.end,
            "t": solver.t,
            "steps": integrator.steps,
            "node_steps": integrator.node_steps,
            "ranks": solver.comm.size,
            "cells": list(case.cells),
            "scheme": case.time.scheme,
            "species": fields.species_summary(solver),
            "seconds": {
                "total": time.monotonic() - started,
                "stepping": solver.stepping_seconds,
                "compiling": solver.comm.bcast(seconds_compiling(started)),
            },
        }
        if case.calendar.is_given:
            summary["date"] = case.calendar.date(solver.t)
        if case.observations:
            summary |= self._expectations.summary()
        if case.time.scheme == "cn":
            summary["ksp_iterations_max"] = integrator.iterations
        if isinstance(integrator, AdaptiveSteps):
            summary |= {"rejected_steps": integrator.rejected, "movement_first_steps": integrator.moved_first}
            summary["halved_steps"] = integrator.halved
        return summary


@says_once
def run(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    overwrite: bool = False,
    lines: str = LINE_SOLVERS[0],
    wall_time: float | None = None,
    progress: Progress | None = None,
    accuracy: float | None = None,
) -> dict[str, Any]:
    """Solve a case on the ranks of `comm` (all by default), and write the result.

    With no `output` it goes to CASE.h5, or CASE-2.h5 if that exists. `progress(t, end)` is called after each step.
    With an `accuracy`, the cells and the tolerance are chosen to meet it.
    Every rank gets the summary that `--json` prints. Raises `InputError`, `RunError`, or `Stopped` on a signal or
    when `wall_time` seconds are nearly up.
    """
    started = time.monotonic()
    comm = MPI.COMM_WORLD if comm is None else comm
    with (
        listening(),
        claimed(comm, lambda: claim_output(output, f"{case.name}.h5", case, overwrite)) as path,
    ):
        job = _Runs(path, comm, lines, started, wall_time, progress)
        on_root(comm, lambda: coarser_path(path).unlink(missing_ok=True))
        return job.start(case, {}) if accuracy is None else job.search(case, accuracy, is_patient=bool(wall_time))


@says_once
def resume(
    result: str | os.PathLike[str],
    end: float | str | None = None,
    comm: MPI.Comm | None = None,
    *,
    lines: str = LINE_SOLVERS[0],
    wall_time: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Continue a run from its checkpoint, on any number of ranks, to its own end or to a later one. See `run`."""
    started = time.monotonic()
    comm = MPI.COMM_WORLD if comm is None else comm

    def claim() -> Claim:
        with StoredResult(coarser_path(Path(result)) if _is_between_grids(Path(result)) else result):
            return Claim(Path(result).resolve() if os.path.islink(result) else Path(result))

    with listening(), claimed(comm, claim) as path:
        job = _Runs(path, comm, lines, started, wall_time, progress)
        if on_root(comm, lambda: _is_between_grids(path)):
            on_root(comm, lambda: os.replace(coarser_path(path), path))
        stored_case, attributes, record = on_root(comm, lambda: _read_back(path))
        case = stored_case if end is None else _extended(stored_case, end)
        is_finished = case is stored_case and attributes["finished"]
        summary = attributes["summary"] | {"output": str(path)} if attributes["finished"] else {}

        def finish() -> dict[str, Any]:
            return summary if is_finished else job.go_on(case, attributes["run_id"], record, case is not stored_case)

        if "refinement" in attributes and case is not stored_case:
            warn(comm, "the accuracy was sought for the old end, and is not checked beyond it")
        elif "refinement" in attributes and "accuracy" not in summary:
            known = Refinement(**json.loads(attributes["refinement"]))
            job.samples_frames = known.by_integrals
            if known.has_coarser and not on_root(comm, coarser_path(path).exists):
                # The coarser runs together cost a fraction of the next, and tell whether it is the last.
                if is_finished:
                    return job.search(case, known.accuracy, is_patient=True)
                known.has_coarser = False
                known.differences = []
            return Search(path, comm, job.start, known, is_patient=True).run(case, finish)
        elif is_finished:
            notify(comm, f"{path} is finished; --end takes it further")
        return finish()


@dataclass
class _Runs:
    """Runs into a result whose claim is held."""

    path: Path
    comm: MPI.Comm
    lines: str
    started: float
    wall_time: float | None
    progress: Progress | None
    samples_frames: bool = False

    def search(self, case: Case, accuracy: float, is_patient: bool) -> dict[str, Any]:
        if case.drift:
            raise case.error("drift", "an accuracy cannot be sought while the counts correct the run; switch it off")
        known, coarsest = Refinement.begin(case, accuracy, self.comm)
        self.samples_frames = known.by_integrals
        return Search(self.path, self.comm, self.start, known, is_patient).run(coarsest)

    def start(self, case: Case, more_attributes: dict[str, Any]) -> dict[str, Any]:
        def work(team: MPI.Comm) -> dict[str, Any]:
            for notice in case.notices:
                warn(team, notice)
            require_room(case, team)
            samples = needs.SAMPLES + 2 + (len(case.frame_times) if self.samples_frames else 0)
            on_root(team, lambda: require_space(self.path, case, needs.result_bytes(case)))
            with self._solving(case, team) as (solver, expectations):
                attributes = team.bcast(provenance(team, solver.data.checksums) | {"records_side_files": 1})
                on_root(team, lambda: lay_out(self.path, case, case.frame_times, samples, attributes | more_attributes))
                return self._record(solver, expectations, attributes["run_id"], 0, [])

        return on_working_ranks(case, self.comm, work, announce=not more_attributes)

    def go_on(self, case: Case, run_id: str, record: dict[str, Any] | None, is_longer: bool) -> dict[str, Any]:
        def work(team: MPI.Comm) -> dict[str, Any]:
            with self._solving(case, team) as (solver, expectations):
                if record:
                    _restore(self.path, solver, record)
                    expectations.restore(record.get("observed", {}))
                else:
                    notify(team, f"{self.path} has no checkpoint, so the run starts again from {case.calendar.when(0)}")
                frames, samples = (record["frames"], record["samples"]) if record else (0, [])
                if is_longer:
                    on_root(team, lambda: _extend(self.path, case, len(samples) + needs.SAMPLES + 2))
                return self._record(solver, expectations, run_id, frames, samples)

        return on_working_ranks(case, self.comm, work)

    @contextmanager
    def _solving(self, case: Case, team: MPI.Comm) -> Iterator[tuple[Solver, "Expectations | Followed"]]:
        if case.drift:
            # The filter needs SciPy, which would be a quarter of the start of any other run.
            from .following import Followed, Following

            with Following(case, team) as following:
                yield following, Followed(following)
        else:
            with Solver(case, team, self.lines, counting=True) as solver:
                yield solver, Expectations(solver, solver.data.observed)

    def _record(
        self,
        solver: Solver,
        expectations: "Expectations | Followed",
        run_id: str,
        frames: int,
        samples: list[list[float]],
    ) -> dict[str, Any]:
        writer = ResultWriter(self.path, solver.case, solver.grid, solver.case.frame_times, frames)
        writer.write_area(solver.site.land.area)
        recording = Recording(solver, expectations, writer, run_id, samples)
        recording.samples_frames = self.samples_frames
        return recording.run(self.started, self.wall_time, self.progress)


def _is_between_grids(path: Path) -> bool:
    """Whether a search for an accuracy was killed when it had put one run aside, and not yet begun the next."""
    return bool(path.name) and not os.path.lexists(path) and os.path.isfile(coarser_path(path))


def _read_back(path: Path) -> tuple[Case, dict[str, Any], dict[str, Any] | None]:
    with StoredResult(path) as stored:
        case = stored.case()
        record = checkpoint.read_record(path)
        if "kind" in stored.attributes:
            raise InputError(f"{path} holds a {stored.attributes['kind']}, not a run")
        if record and "refinement" in stored.attributes and not len(stored.times):
            record = None  # the coarser run's
        if record and (record["run_id"] != stored.attributes["run_id"] or record["frames"] > len(stored.times)):
            raise InputError(f"{checkpoint_path(path)} is the checkpoint of another run than {path}")
        if record:
            case = migrations.as_it_began(case, record)
        data.require_unchanged(case, stored.checksums, "records_side_files" in stored.attributes)
        return case, stored.attributes | {"summary": stored.summary}, record


def _restore(path: Path, solver: Solver, record: dict[str, Any]) -> None:
    case = solver.case
    arrays = solver.arrays(record)
    places = migrations.former_places(solver.problem.case.species_names, record)
    stored = {name: (grid, blocks[: places[-1] + 1] if places else blocks) for name, (grid, blocks) in arrays.items()}
    checkpoint.read_arrays(path, solver.comm, stored, record)
    if places and len(set(places)) < len(places):
        for _, blocks in arrays.values():
            blocks[...] = blocks[places]
        record["integrator"].pop("sizes", None)
    solver.restore(migrations.migrated_record(record))
    if places and any(case.weights.values()):
        warn(
            solver.comm,
            f"up to {case.calendar.when(solver.t)}, {path} has nodes that regions share divided by area, and not by"
            " people; run it anew to mend its curves and counts by region",
        )


def _extended(case: Case, end: float | str) -> Case:
    """The old end stays a frame, so the stored case still repeats the whole run."""
    longer = case.replace({"time.end": end})
    if longer.time.end == case.time.end:
        return case
    if longer.time.end < case.time.end:
        raise InputError(f"the run goes to {case.calendar.when(case.time.end)}, and --end can only extend it")
    times = case.document.get(("output", "times")) or []
    return longer.replace({"output.times": [*times, case.time.end]})


def _extend(path: Path, case: Case, samples: int) -> None:
    require_space(path, case, needs.result_bytes(case))
    with StoredResult(path) as earlier:
        names = "ranks", "data", "run_id", "records_side_files"
        kept = {name: earlier.attributes[name] for name in names if name in earlier.attributes}
        lay_out(path, case, case.frame_times, samples, kept, earlier)
