"""Runs over parameters' values: a sweep of every combination, and the bisection for a threshold."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ..case.case import Case
from ..diagnostics import Collector, says_once
from ..errors import InputError, ParbactError, RunError, Stopped
from ..figures import studies
from ..figures.canvas import can_draw
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from ..solver.pool import Pool, SolverCache
from ..solver.progress import Progress
from ..solver.solver import Solver
from .ledger import Ledger, run_path
from .outcome import FAILED, UNDECIDED, CheckpointError, OutcomeWatch, Trial, require_uninfected_named

MOST_RUNS = 10**6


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
            ledger = Ledger(case, combinations) if comm.rank == 0 else None
        with suppress(ParbactError), Collector(drop=True):  # should this run fail or warn, it will again in its turn
            pool.on_first_group(lambda: pool.bench(first, lambda solver: None))

        def work() -> dict[str, Any]:
            assert ledger
            with closing(ledger.claim(output, overwrite)):
                left = [number for number in range(len(combinations)) if number not in ledger.runs]
                try:
                    tasks = ((n, run_path(ledger.path, n), f"{ledger.identity}/{n}") for n in left)
                    pool.share(tasks, lambda place, result: record(ledger, left[place], result))
                finally:
                    ledger.rewrite()
                if len(ledger.runs) == len(combinations):
                    ledger.discard_checkpoints()
            return {"output": str(ledger.path), "runs": [ledger.runs[n] for n in sorted(ledger.runs)]}

        def perform(task: tuple[int, Path, str]) -> dict[str, Any] | None:
            varied = case.replace(combinations[task[0]])
            return pool.bench(varied, lambda solver: Trial(solver, *task[1:]).finish(pool))

        def record(ledger: Ledger, number: int, result: dict[str, Any] | ParbactError) -> None:
            if isinstance(result, CheckpointError):
                raise result.cause
            if isinstance(result, ParbactError):
                result = {"outcome": FAILED, "species": {}, "error": str(result).split("\n")[0]}
            ledger.add(number, {"parameters": combinations[number], **result})
            if progress:
                progress(len(ledger.runs), len(combinations))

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
    lists = [[value.item() if hasattr(value, "item") else value for value in values] for values in vary.values()]
    if not lists or not 0 < math.prod(map(len, lists)) <= MOST_RUNS:
        raise InputError(f"a sweep needs from 1 to {MOST_RUNS:,} combinations of values")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _first_valid(case: Case, combinations: Sequence[Mapping[str, Any]]) -> Case:
    """A bad value fails only its own runs, but a bad name would fail them all."""
    for parameters in (*combinations[:: max(1, len(combinations) // 100)], combinations[-1]):
        with suppress(InputError):
            return case.replace(parameters)
    return case.replace(combinations[0])


@says_once
def threshold(
    case: Case,
    parameter: str,
    low: float,
    high: float,
    comm: MPI.Comm | None = None,
    *,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Find the value of a parameter that parts extinction from persistence.

    Bisection brackets it to within `tolerance` (by default 1e-4 of the range).
    Raises `RunError` if both ends have the same outcome, or if a run is undecided at the case's end.
    """
    case.require_species()
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the range {low:g}:{high:g} must be low:high")
    tolerance = 1e-4 * (high - low) if tolerance is None else tolerance
    if not 1e-14 * max(abs(low), abs(high)) < tolerance < math.inf:
        raise InputError(f"the tolerance must be greater than zero and than rounding, but is {tolerance:g}")
    require_uninfected_named(case.replace({parameter: high}))
    halvings = max(0, math.ceil(math.log2((high - low) / tolerance)))

    def outcome(value: float, known: str = "") -> str:
        varied = case.replace({parameter: value})
        verdict = bench(varied, _decide)
        if verdict == UNDECIDED:
            raise RunError(
                f"with {parameter} = {value:.9g} the outcome is still undecided at"
                f" {varied.calendar.when(varied.time.end)}, so there"
                f" is no threshold to give; try a later --end{known}"
            )
        return verdict

    with SolverCache(MPI.COMM_WORLD if comm is None else comm) as bench:
        below, above = outcome(low), outcome(high)
        if below == above:
            raise RunError(
                f'the outcome is "{below}" at both {parameter} = {low:g} and {high:g}, so they bracket no threshold'
            )
        for done in range(halvings):
            middle = (low + high) / 2
            verdict = outcome(middle, f" or a wider --tolerance. It lies between {low:.9g} and {high:.9g}")
            low, high = (middle, high) if verdict == below else (low, middle)
            if progress:
                progress(done + 3, halvings + 2)
    return {"parameter": parameter, "value": (low + high) / 2, "bracket": [low, high], "below": below, "above": above}


def _decide(solver: Solver) -> str:
    watch = OutcomeWatch(solver, is_all=True)
    solver.run(solver.case.time.end, watch)
    return watch.outcome
