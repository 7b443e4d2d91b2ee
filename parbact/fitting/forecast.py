"""Forecasts from a fitted case: runs for draws of its parameters, and the noise on top."""

import hashlib
import math
import os
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, ParbactError, RunError, Stopped
from ..inputs.tables.observed import Observed
from ..likelihood.score import Score
from ..model import limits, needs
from ..model.case import Case
from ..notices import notify, warn
from ..parallel.runtime import MPI
from ..pictures.bands import CountCurves
from ..running.pool import Pool
from ..version import __version__
from . import files
from .fit import time_of
from .report import picture
from .runs import Interrupted, Outcome, Request, Runs
from .unknowns import Unknowns

_QUANTILES = {"median": 0.5, "low_50": 0.25, "high_50": 0.75, "low_95": 0.025, "high_95": 0.975}
_NOISES = 2000  # draws of the noise in all, shared among the runs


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
            _require_periods(case, runs.tables, draws * (2 if change else 1))
            identity = repr([case.to_toml(), runs.checksums, change, draws, __version__])
            journal = files.Journal(path, hashlib.sha256(identity.encode()).hexdigest())
            with closing(files.claim(case, path, [path.with_suffix(".png")], overwrite or journal.has_begun)):
                try:
                    answer = _Forecast(case, comm, runs, draws, change, progress, journal).write(path)
                except Interrupted:
                    raise Stopped("stopped on a signal. The same command goes on from the runs made so far") from None
                journal.discard()
            return answer

        return runs.lead(work)


def _require_periods(case: Case, tables: Mapping[str, Observed], runs: int) -> None:
    end = case.time.end
    for name, table in tables.items():
        rows = end / table.period
        if rows > limits.PERIODS or 8 * rows * len(table.columns) * runs > needs.host_memory() / 2:
            raise InputError(
                f"t = {end:g} lies {rows:,.0f} periods of {name} ahead, too many to keep; give an earlier end, or"
                " fewer draws"
            )
        if not len(table.continued(end).times):
            raise InputError(
                f"the forecast ends at t = {end:g}, before the first period of {name} does, which is {table.period:g}"
                " long"
            )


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
        journal: files.Journal,
    ) -> None:
        self._journal = journal
        self._case, self._comm, self._runs, self._progress = case, comm, runs, progress
        self._unknowns, self._random, self._total = Unknowns(case), np.random.default_rng(0), count * (1 + bool(change))
        self._tables = {name: table.continued(case.time.end) for name, table in runs.tables.items()}
        self._read_fit(case.fitted)
        if not case.fitted.get("converged"):
            warn(comm, "the fit that this forecast rests on did not converge")
        centre = runs.one(Request({}, self._tables, may_warn=True))
        self._warn_of_changes(centre)
        if change:
            runs.one(Request(change, self._tables))
        for name in filter(lambda name: _is_given(case, change or {}, name), case.unknowns):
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

    def _warn_of_changes(self, centre: Outcome) -> None:
        case, advice = self._case, "so the fit may no longer hold. Fit the case again"
        try:
            keys = self._runs.fingerprints.changed_since(case.fitted.get("read", {}))
            then = float(case.fitted["log_likelihood"])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise case.error("fitted", "it is not as the fit wrote it; fit the case again") from None
        for key in keys:
            warn(self._comm, f"{key}: values that the fit read from {case.files[key]} have changed, {advice}")
        # This also sees a case that was edited, and serves for older fits, which kept no digests.
        now = self._log_likelihood(centre)
        rows = sum(np.isfinite(table.until(self._until).values).sum() for table in self._tables.values())
        if (
            case.time.end >= self._until
            and case.fitted.get("rows", rows) == rows
            and not keys
            and not abs(now - then) < 2 + 1e-4 * abs(then)
        ):
            warn(
                self._comm,
                f"the log-likelihood was {then:,.1f} in the fit and is {now:,.1f} now: the case, a file or parbact"
                f" has changed, {advice}",
            )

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
        first, journal, shapes = (
            self._done,
            self._journal,
            {name: table.values.shape for name, table in self._tables.items()},
        )
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        outcomes: dict[int, Outcome | ParbactError] = {}
        for n in range(len(vectors)):
            if (values := journal.runs.pop(first + n, None)) is not None:
                parts = zip(shapes.items(), np.split(values, ends[:-1]), strict=True)
                outcomes[n] = Outcome({name: part.reshape(shape) for (name, shape), part in parts}, None, 0)
        left = [n for n in range(len(vectors)) if n not in outcomes]
        self._done += len(outcomes)

        def keep(place: int, outcome: Outcome | ParbactError) -> None:
            outcomes[left[place]], self._done = outcome, self._done + 1
            if isinstance(outcome, Outcome):
                journal.add(first + left[place], np.concatenate([outcome.expected[name].ravel() for name in shapes]))
            if self._progress:
                self._progress(self._done, max(self._total, self._done))

        overrides = (self._unknowns.overrides(vectors[n]) for n in left)
        self._runs([Request(one, self._tables, None, self._most_steps, change=change) for one in overrides], keep)
        return [outcomes[n] for n in range(len(vectors))]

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

    def _drawn(self, name: str, columns: slice, score: Score, ahead: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """For some of a table's columns: the quantiles in each row, and each draw's sums."""
        repeats = -(-_NOISES // len(self._outcomes))
        raw = np.array([outcome.expected[name][:, columns] for outcome in self._outcomes] * repeats)
        drawn, expected = score.simulate(self._random, raw)
        quantiles = dict(zip(_QUANTILES, np.quantile(drawn, list(_QUANTILES.values()), axis=0), strict=True))
        sums = {"total": drawn.sum(axis=(1, 2)), "ahead": drawn[:, ahead:].sum(axis=(1, 2))}
        if self._changed:
            changed = np.array([outcome.expected[name][:, columns] for outcome in self._changed] * repeats)
            # What `track` corrects, it corrects alike with and without the change.
            averted = (raw - changed) * (expected / np.maximum(raw, score.noise.least) if score.source.track else 1)
            for key in ("median", "low_95", "high_95"):
                quantiles[f"averted_{key}"] = np.quantile(averted, _QUANTILES[key], axis=0)
            quantiles["changed"], sums["averted"] = np.median(expected - averted, axis=0), averted.sum(axis=(1, 2))
        return quantiles, sums

    def write(self, path: Path) -> dict[str, Any]:
        entries, bands = {}, []
        rows: list[dict[str, Any]] = []
        for name, score in self._scores.items():
            table, ahead = score.observed, np.flatnonzero(score.is_seen.any(axis=1)).max(initial=-1) + 1
            found = [
                self._drawn(name, columns, part, ahead)
                for columns, part in score.in_parts(max(_NOISES, len(self._outcomes)))
            ]
            columns = {"counted": table.values} | {
                key: np.hstack([one[key] for one, _ in found]) for key in found[0][0]
            }
            entries[name] = {key: _range(np.sum([one[key] for _, one in found], axis=0)) for key in found[0][1]}
            other = columns.pop("changed", None)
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


def _range(sums: np.ndarray) -> dict[str, float]:
    return dict(zip(("median", "low", "high"), np.quantile(sums, (0.5, 0.025, 0.975)).tolist(), strict=True))


def _is_given(case: Case, change: Mapping[str, Any], parameter: str) -> bool:
    """Whether a change sets a parameter, for all regions or for some, however the key is spelt."""
    keys = [case._document._resolve(key, isinstance(value, Mapping)) for key, value in change.items()]
    return any(key[:2] == ("parameters", parameter) for key in keys) or parameter in change.get("parameters", ())
