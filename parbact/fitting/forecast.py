"""Forecasts from a fitted case: runs for draws of its parameters, and the noise on top."""

import os
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, ParbactError, RunError, Stopped
from ..likelihood.score import Score
from ..model.case import Case
from ..notices import notify, warn
from ..parallel.runtime import MPI
from ..pictures.bands import CountCurves
from ..running.pool import Pool
from . import files
from .fit import time_of
from .report import picture
from .runs import Interrupted, Outcome, Request, Runs
from .unknowns import Unknowns

_QUANTILES = {"median": 0.5, "low_50": 0.25, "high_50": 0.75, "low_95": 0.025, "high_95": 0.975}
_NOISES = 2000  # draws of the noise in all, shared among the runs
_AT_ONCE = 32  # runs for each rank, between two reports of progress


def forecast(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    end: float | str | None = None,
    change: Mapping[str, Any] | None = None,
    draws: int = 200,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Any]:
    """Write medians and bands by region and period to a CSV file, by default CASE-forecast.csv, and draw them.

    `case` is one that `fit` wrote, and `end` a time or a date. `change` overrides keys as `load` does, and the cases
    that it averts are found on the same draws.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    path = Path(f"{case.name.removesuffix('-fitted')}-forecast.csv" if output is None else output).expanduser()
    if path.suffix.lower() != ".csv":
        raise InputError(f"cannot write {path}: the table's name must end in .csv, and its picture goes beside it")
    if not 2 <= draws <= 100_000:
        raise InputError(f"the draws must be from 2 to 100,000, not {draws}")
    if not case.gives("fitted.names"):
        raise case.error("fitted", "this is not the case that a finished fit wrote; run parbact fit first")
    case = case if end is None else case.replace({"time.end": time_of(case, end, "the end")})
    if change and (changed := case.replace(change)).observations != case.observations:
        _require_same_tables(case, changed)

    with Pool(comm, ranks_per_run, counting=True) as pool:
        runs = Runs(case, pool)

        def work() -> dict[str, Any]:
            with closing(files.claim(case, path, [path.with_suffix(".png")], overwrite)):
                try:
                    return _Forecast(case, comm, runs, draws, change, progress).write(path)
                except Interrupted:
                    raise Stopped("stopped on a signal, with nothing written", {}) from None

        return runs.lead(work)


def _require_same_tables(case: Case, changed: Case) -> None:
    def layout(one: Case) -> list[object]:
        return [
            (name, source.path, source.regions, source.period, source.at is None)
            for name, source in one.observations.items()
        ]

    if layout(case) != layout(changed):
        raise InputError("a change may alter the model and what is counted, but not the tables of observations")


class _Forecast:
    """On rank 0."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        runs: Runs,
        count: int,
        change: Mapping[str, Any] | None,
        progress: Callable[[float, float], None] | None,
    ) -> None:
        self._case, self._comm, self._runs, self._progress = case, comm, runs, progress
        self._unknowns, self._random, self._total = Unknowns(case), np.random.default_rng(0), count * (1 + bool(change))
        self._tables = {name: table.continued(case.time.end) for name, table in runs.tables.items()}
        self._read_fit(case.fitted)
        if not case.fitted.get("converged"):
            warn(comm, "the fit that this forecast rests on did not converge")
        centre = runs.one(Request({}, self._tables, may_warn=True))
        if change:
            runs.one(Request(change, self._tables))
        for name in {key.removeprefix("parameters.") for key in change or ()} & case.unknowns.keys():
            warn(
                comm,
                f"{name} was fitted, so the change gives all its draws one value, and what is averted is the less"
                " certain. To scale it, multiply it in the case by a parameter that is 1, and change that",
            )
        self._most_steps, self._done = max(50 * centre.taken, 20_000), 0
        vectors, self._outcomes = self._plausible_draws(count, self._log_likelihood(centre))
        self._changed: list[Outcome] = []
        for outcome in self._run(vectors, change) if change else ():
            if isinstance(outcome, ParbactError):
                raise RunError(f"with the change, a run failed: {outcome}")
            self._changed.append(outcome)

    def _read_fit(self, fitted: Mapping[str, Any]) -> None:
        count = len(self._unknowns.names)
        try:
            self._spread, self._loss, self._until = (
                np.zeros((count, count)),
                float(fitted["loss"]),
                float(fitted["until"]),
            )
            self._spread[np.tril_indices(count)] = " ".join(fitted["spread"]).split()
            self._scores = {name: Score(self._case.observations[name], table) for name, table in self._tables.items()}
            for name, score in self._scores.items():
                score.restore(fitted["noise"][name])
            is_own = fitted["names"] == self._unknowns.names and np.isfinite(self._spread).all()
        except (KeyError, TypeError, ValueError):
            is_own = False
        if not is_own:
            raise self._case.error("fitted", "it does not match [fit] and [observations]; fit the case again")

    def _log_likelihood(self, outcome: Outcome) -> float:
        scores = {name: score.on(score.observed.until(self._until)) for name, score in self._scores.items()}
        return sum(score.log_densities(outcome.expected[name]).sum() for name, score in scores.items())

    def _run(self, vectors: np.ndarray, change: Mapping[str, Any] | None = None) -> list[Outcome | ParbactError]:
        outcomes, at_once = [], _AT_ONCE * self._comm.size
        requests = [
            Request(self._unknowns.overrides(one), self._tables, None, self._most_steps, change=change)
            for one in vectors
        ]
        for start in range(0, len(requests), at_once):
            outcomes += self._runs(requests[start : start + at_once])
            self._done += len(requests[start : start + at_once])
            if self._progress:
                self._progress(self._done, max(self._total, self._done))
        return outcomes

    def _plausible_draws(self, count: int, best: float) -> tuple[np.ndarray, list[Outcome]]:
        """A ridge of the likelihood may curve. A draw that has left it moves halfway to the fit, until it is back."""
        unknowns = self._unknowns
        offsets = self._random.normal(size=(50 * count, len(self._spread))) @ self._spread.T
        is_outside = ((offsets < unknowns.low - unknowns.start) | (offsets > unknowns.high - unknowns.start)).sum(
            axis=1
        )
        offsets = offsets[np.argsort(is_outside, kind="stable")[:count]]
        kept: dict[int, Outcome] = {}
        for attempt in range(12):
            left = [n for n in range(count) if n not in kept]
            if attempt == 1 and len(left) > count / 4:
                notify(
                    self._comm,
                    f"{len(left)} of {count} draws explain the counts badly, and are moved towards the fit",
                )
            offsets[left] /= 2 if attempt else 1
            self._total += len(left) * bool(attempt)
            for n, outcome in zip(left, self._run(unknowns.start + offsets[left]), strict=True):
                if isinstance(outcome, Outcome) and best - self._log_likelihood(outcome) < 4 * self._loss + 6:
                    kept[n] = outcome
        if len(kept) < count:
            raise RunError("runs fail, or explain the counts badly, even very near the fit; fit the case again")
        return unknowns.start + offsets, [kept[n] for n in range(count)]

    def write(self, path: Path) -> dict[str, Any]:
        entries, bands = {}, []
        rows: list[dict[str, Any]] = []
        for name, score in self._scores.items():
            table, repeats = score.observed, -(-_NOISES // len(self._outcomes))
            raw = np.array([outcome.expected[name] for outcome in self._outcomes] * repeats)
            drawn, expected = score.simulate(self._random, raw)
            columns = {
                "counted": table.values,
                **dict(zip(_QUANTILES, np.quantile(drawn, list(_QUANTILES.values()), axis=0), strict=True)),
            }
            ahead = np.flatnonzero(score.is_seen.any(axis=1)).max(initial=-1) + 1
            entries[name] = {"total": _summed(drawn), "ahead": _summed(drawn[:, ahead:])}
            other = None
            if self._changed:
                changed = np.array([outcome.expected[name] for outcome in self._changed] * repeats)
                # What `track` corrects, it corrects alike with and without the change.
                averted = (raw - changed) * (expected / np.maximum(raw, score.noise.least) if score.source.track else 1)
                columns |= {
                    f"averted_{key}": np.quantile(averted, _QUANTILES[key], axis=0)
                    for key in ("median", "low_95", "high_95")
                }
                entries[name]["averted"], other = _summed(averted), np.median(expected - averted, axis=0)
            rows += files.table_rows(
                name, score.source, table.times, table.columns, columns, np.ones(table.values.shape, bool)
            )
            dates, ranges = (
                files.dates_of(score.source, table.times),
                [(columns[f"low_{n}"], columns[f"high_{n}"]) for n in (95, 50)],
            )
            bands.append(
                CountCurves(
                    name,
                    table.times if dates is None else dates,
                    table.columns,
                    table.values,
                    columns["median"],
                    ranges,
                    ahead,
                    other,
                )
            )
        files.write_table(path, rows)
        drawing = picture(self._comm, bands, path.with_suffix(".png"), f"{self._case.title}: forecast")
        return {"output": str(path), "picture": drawing, "observations": entries}


def _summed(draws: np.ndarray) -> dict[str, float]:
    """Over all periods and regions."""
    return dict(
        zip(("median", "low", "high"), np.quantile(draws.sum(axis=(1, 2)), (0.5, 0.025, 0.975)).tolist(), strict=True)
    )
