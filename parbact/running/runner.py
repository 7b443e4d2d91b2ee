"""Running a case into a result file, and resuming one."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs import data
from ..model import needs
from ..model.case import Case
from ..notices import notify, warn
from ..parallel.ranks import on_working_ranks, require_room
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from ..results import checkpoint
from ..results.paths import Claim, checkpoint_path, claim_output, require_space
from ..results.stored import StoredResult
from ..results.writer import ResultWriter, lay_out, provenance
from . import interruptions
from .recording import SAMPLES, Recording
from .solver import LINE_SOLVERS, Progress, Solver


def run(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    overwrite: bool = False,
    lines: str = LINE_SOLVERS[0],
    wall_time: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Solve a case on the ranks of `comm` (all by default), and write the result.

    With no `output` it goes to CASE.h5, or CASE-2.h5 if that exists. `progress(t, end)` is called after each step.
    Every rank gets the summary that `--json` prints. Raises `InputError`, `RunError`, or `Stopped` on a signal or
    when `wall_time` seconds are nearly up.
    """
    started = time.monotonic()

    def work(team: MPI.Comm) -> dict[str, Any]:
        for notice in case._notices:
            warn(team, notice)
        require_room(case, team)
        with claimed(team, lambda: claim_output(output, case.name, ".h5", overwrite)) as path:
            on_root(team, lambda: require_output(path, case, needs.result_bytes(case)))
            with Solver(case, team, lines) as solver:
                attributes = team.bcast(provenance(team, solver.data.checksums) | {"records_side_files": 1})
                on_root(team, lambda: lay_out(path, case, case.frame_times, SAMPLES + 2, attributes))
                result = ResultWriter(path, case, solver.grid, case.frame_times)
                return Recording(solver, result, attributes["run_id"], started, wall_time).run(progress)

    with interruptions.listening():
        return on_working_ranks(case, comm, work)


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
        with StoredResult(result):
            return Claim(Path(result).resolve() if os.path.islink(result) else Path(result))

    with interruptions.listening(), claimed(comm, claim) as path:
        stored_case, attributes, record = on_root(comm, lambda: _read_back(path))
        case = stored_case if end is None else _extended(stored_case, end)
        if case is stored_case and attributes["finished"]:
            notify(comm, f"{path} is finished; --end takes it further")
            return json.loads(attributes["summary"]) | {"output": str(path)}

        def work(team: MPI.Comm) -> dict[str, Any]:
            with Solver(case, team, lines) as solver:
                if record:
                    checkpoint.read_arrays(path, team, solver.integrator.arrays(), record)
                    solver.integrator.restore(record["integrator"])
                    solver.signs.peaks = record["peaks"]
                if not record:
                    notify(team, f"{path} has no checkpoint, so the run starts again from t = 0")
                frames, samples = (record["frames"], record["samples"]) if record else (0, [])
                if case is not stored_case:
                    on_root(team, lambda: _extend(path, case, len(samples) + SAMPLES + 2))
                writer = ResultWriter(path, case, solver.grid, case.frame_times, frames)
                recording = Recording(solver, writer, attributes["run_id"], started, wall_time)
                recording.samples = samples
                return recording.run(progress)

        return on_working_ranks(case, comm, work)


@contextmanager
def claimed(comm: MPI.Comm, take: Callable[[], Claim]) -> Iterator[Path]:
    """Hold a claim on rank 0, and tell every rank the path."""
    with together(comm):
        claim = take() if comm.rank == 0 else None
    try:
        yield comm.bcast(claim and claim.path)
    finally:
        if claim:
            claim.release()


def require_output(path: Path, case: Case, size: int) -> None:
    for name, source in case.data.items():
        if source.path.resolve() == path.resolve():
            raise case.error(f"data.{name}", f"the result would replace this input, {path}; choose another name")
    require_space(path, size + needs.checkpoint_bytes(case))


def _read_back(path: Path) -> tuple[Case, dict[str, Any], dict[str, Any] | None]:
    with StoredResult(path) as stored:
        case, record = stored.case(), checkpoint.read_record(path)
        if "kind" in stored.attributes:
            raise InputError(f"{path} holds a {stored.attributes['kind']}, not a run")
        if record and (record["run_id"] != stored.attributes["run_id"] or record["frames"] > len(stored.times)):
            raise InputError(f"{checkpoint_path(path)} is the checkpoint of another run than {path}")
        data.require_unchanged(case, stored.checksums, "records_side_files" in stored.attributes)
        return case, stored.attributes, record


def _extended(case: Case, end: float | str) -> Case:
    """The old end stays a frame, so the stored case still repeats the whole run."""
    longer = case.replace({"time.end": end})
    if longer.time.end == case.time.end:
        return case
    if longer.time.end < case.time.end:
        raise InputError(f"the run goes to t = {case.time.end:g}, and --end can only extend it")
    times = case._document.get(("output", "times")) or []
    return longer.replace({"output.times": [*times, case.time.end]})


def _extend(path: Path, case: Case, samples: int) -> None:
    require_output(path, case, needs.result_bytes(case))
    with StoredResult(path) as earlier:
        names = "ranks", "data", "run_id", "records_side_files"
        kept = {name: earlier.attributes[name] for name in names if name in earlier.attributes}
        lay_out(path, case, case.frame_times, samples, kept, earlier)
