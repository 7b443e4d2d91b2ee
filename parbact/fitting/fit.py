"""Fitting a case's parameters to its observations."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, ParbactError, Stopped
from ..likelihood.score import Score
from ..model import arrays
from ..model.case import Case
from ..notebook import Answer
from ..notices import notify
from ..parallel.runtime import MPI
from ..running.pool import Pool
from . import files
from .objective import Objective
from .report import conclude
from .runs import Interrupted, Runs
from .search import Estimate, climb
from .unknowns import Unknowns

# Far from the top, steps this loose point the same way and cost a fraction.
_ROUGH_TOLERANCE = 1e-2


def fit(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    until: float | str | None = None,
    starts: int = 1,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[int, float], None] | None = None,
) -> dict[str, Any]:
    """Fit the parameters under [fit], and write the fitted case: by default CASE-fitted.toml.

    Its picture and a CSV of counted and expected go beside it. Rows after `until`, a time or a date, are held out and
    scored. `progress(runs, log_likelihood)` is called on rank 0. After `Stopped`, the same call goes on.
    """
    began, comm = time.monotonic(), MPI.COMM_WORLD if comm is None else comm
    path = Path(f"{case.name}-fitted.toml" if output is None else output).expanduser()
    if path.suffix != ".toml":
        raise InputError(f"cannot write {path}: the fitted case's name must end in .toml")
    if not 1 <= starts <= 10_000:
        raise InputError(f"the starts must be from 1 to 10,000, not {starts}")
    last = case.time.end if until is None else min(case.calendar.time_of(until, "until"), case.time.end)

    with Pool(comm, ranks_per_run, counting=True) as pool:
        runs = Runs(case, pool)

        def work() -> dict[str, Any]:
            search = _Search(case, comm, runs, path, last, starts, progress)
            beside = [path.with_suffix(".csv"), path.with_suffix(".png"), *[arrays.beside(path)] * bool(case.arrays)]
            with closing(files.claim(case, path, beside, overwrite or search.has_begun)):
                if case.arrays:
                    files.write(arrays.beside(path), arrays.archive(case.arrays))
                try:
                    answer = conclude(case, comm, runs, *search.finish(), path)
                except Interrupted:
                    kept = (
                        f"with the best point so far in {path}" if path.exists() else "before the first run had ended"
                    )
                    raise Stopped(
                        f"stopped on a signal {kept}. The same command goes on from there", search.summary()
                    ) from None
                search.notebook.discard()
            return answer | {"runs": runs.count, "seconds": time.monotonic() - began}

        return Answer(runs.lead(work))


class _Search:
    """On rank 0: a climb from each start with rough steps, and a last one from the best with the case's own."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        runs: Runs,
        path: Path,
        last: float,
        starts: int,
        progress: Callable[[int, float], None] | None,
    ) -> None:
        self._case, self._comm, self._runs, self._path, self._progress = case, comm, runs, path, progress
        self._unknowns = unknowns = Unknowns(case)
        self._tables = {name: table.until(last) for name, table in runs.tables.items()}
        rows = sum(np.isfinite(table.values).sum() for table in self._tables.values())
        if rows <= len(unknowns.names):
            raise InputError(
                f"by {case.calendar.when(last)} there are {rows} observations, too few for {len(unknowns.names)}"
                f" parameters"
            )
        self._starts = [unknowns.start, *_scattered(unknowns, starts - 1)]
        identity = json.dumps([case.to_toml(), runs.checksums, last, starts])
        self.notebook = files.Notebook(path, hashlib.sha256(identity.encode()).hexdigest())
        notes = self.notebook.read()
        self.has_begun, self._done = notes is not None, notes["done"] if notes else 0
        # The best point of each climb so far, or None if it could not start.
        self._points: list[Estimate | None] = (
            [one and Estimate(np.array(one[0]), *one[1:]) for one in notes["points"]] if notes else []
        )
        runs.count = notes["runs"] if notes else 0

    def finish(self) -> tuple[Unknowns, Objective, Estimate]:
        if self.has_begun:
            notify(self._comm, f"going on with the fit in {self._path}, after {self._runs.count:,} runs")
        is_default = self._case.time.tolerance and not self._case.gives("time.tolerance")
        failure = None
        for number in range(self._done, len(self._starts)):
            try:
                self._climb(number, self._starts[number], {"time.tolerance": _ROUGH_TOLERANCE} if is_default else {})
            except ParbactError as error:
                if len(self._points) > number:
                    raise  # it was not a run that failed
                failure = failure or error
                self._points.append(None)
            self._done = number + 1
        if not any(self._points):
            raise type(failure)(f"the fit cannot start: {failure}") if failure else InputError("the fit cannot start")
        if len(self._starts) > 1:
            tops = [point.log_likelihood for point in self._points[: len(self._starts)] if point]
            notify(
                self._comm,
                f"{sum(top > max(tops) - 2 for top in tops)} of {len(self._starts)} starts reached the best point",
            )
        return self._unknowns, *self._climb(len(self._starts), self._best().vector, {})

    def _best(self) -> Estimate:
        return max(
            filter(None, self._points[len(self._starts) :] or self._points), key=lambda point: point.log_likelihood
        )

    def _climb(self, number: int, start: np.ndarray, settings: dict[str, Any]) -> tuple[Objective, Estimate]:
        def report(point: Estimate) -> None:
            self._points[number : number + 1] = [point]
            points = [one and [one.vector.tolist(), float(one.log_likelihood)] for one in self._points]
            self.notebook.write({"done": self._done, "points": points, "runs": self._runs.count})
            best = self._best()
            unfinished = {"fitted": {"converged": False, "log_likelihood": float(best.log_likelihood)}}
            so_far = self._case.replace({"fitted.names": False}).replace(
                {**self._unknowns.overrides(best.vector[: len(self._unknowns.names)]), **unfinished}
            )
            files.write(
                self._path,
                "# The best point so far of a fit that has not finished.\n"
                + so_far._document.to_toml(self._path.parent),
            )
            if self._progress:
                self._progress(self._runs.count, best.log_likelihood)

        scores = {name: Score(self._case.observations[name], table) for name, table in self._tables.items()}
        objective = Objective(self._runs, self._unknowns, scores, settings)
        earlier = self._points[number] if number < len(self._points) else None
        return objective, climb(objective, earlier.vector if earlier else start, report)

    def summary(self) -> dict[str, Any]:
        found = self._best().log_likelihood if any(self._points) else None
        return {"output": str(self._path), "converged": False, "log_likelihood": found, "runs": self._runs.count}


def _scattered(unknowns: Unknowns, count: int) -> np.ndarray:
    """A Latin hypercube over the middle of the ranges, the same every time."""
    shares = (np.random.default_rng(0).random((len(unknowns.names), count)).argsort().T + 0.5) / max(count, 1)
    return unknowns.low + (0.1 + 0.8 * shares) * (unknowns.high - unknowns.low)
