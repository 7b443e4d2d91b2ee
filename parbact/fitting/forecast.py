"""Forecasts from a fitted case: runs for draws of its parameters, and the noise on top."""

import hashlib
import os
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, Stopped
from ..inputs.tables.observed import Observed
from ..likelihood.score import Score
from ..model import limits, needs
from ..model.case import Case
from ..notebook import Answer
from ..notices import notify
from ..parallel.runtime import MPI
from ..running.pool import Pool
from ..version import __version__
from . import files
from .draws import Draws
from .report import curves, picture
from .runs import Interrupted, Runs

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
    case = case if end is None else case.replace({"time.end": case.calendar.time_of(end, "the end")})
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
                    answer = _write(Draws(case, comm, runs, draws, change, progress, journal), case, comm, path)
                except Interrupted:
                    raise Stopped("stopped on a signal. The same command goes on from the runs made so far") from None
                journal.discard()
            return answer

        return Answer(runs.lead(work))


def _require_periods(case: Case, tables: Mapping[str, Observed], runs: int) -> None:
    end = case.time.end
    for name, table in tables.items():
        rows = end / table.period
        if rows > limits.PERIODS or 8 * rows * len(table.columns) * runs > needs.host_memory() / 2:
            raise InputError(
                f"{case.calendar.when(end)} lies {rows:,.0f} periods of {name} ahead, too many to keep; give an"
                " earlier end, or fewer draws"
            )
        if not len(table.continued(end).times):
            raise InputError(
                f"the forecast ends at {case.calendar.when(end)}, before the first period of {name} does, which is"
                f" {table.period:g} long"
            )


def _require_same_tables(case: Case, changed: Case) -> None:
    def layout(one: Case) -> list[object]:
        return [
            (name, source.path, source.regions, source.period, source.at is None)
            for name, source in one.observations.items()
        ]

    if layout(case) != layout(changed):
        raise InputError("a change may alter the model and what is counted, but not the tables of observations")


def _drawn(draws: Draws, name: str, columns: slice, score: Score, ahead: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """For some of a table's columns: the quantiles in each row, and each draw's sums."""
    repeats = -(-_NOISES // len(draws.outcomes))
    raw = np.array([outcome.expected[name][:, columns] for outcome in draws.outcomes] * repeats)
    drawn, expected = score.simulate(draws.random, raw)
    drawn *= score.observed.lengths > 0
    quantiles = dict(zip(_QUANTILES, np.quantile(drawn, list(_QUANTILES.values()), axis=0), strict=True))
    sums = {"total": drawn.sum(axis=(1, 2)), "ahead": drawn[:, ahead:].sum(axis=(1, 2))}
    if draws.changed:
        changed = np.array([outcome.expected[name][:, columns] for outcome in draws.changed] * repeats)
        # What `track` corrects, it corrects alike with and without the change.
        averted = (raw - changed) * (expected / np.maximum(raw, score.noise.least) if score.source.track else 1)
        for key in ("median", "low_95", "high_95"):
            quantiles[f"averted_{key}"] = np.quantile(averted, _QUANTILES[key], axis=0)
        quantiles["changed"], sums["averted"] = np.median(expected - averted, axis=0), averted.sum(axis=(1, 2))
    return quantiles, sums


def _write(draws: Draws, case: Case, comm: MPI.Comm, path: Path) -> dict[str, Any]:
    entries, bands = {}, []
    rows: list[dict[str, Any]] = []
    for name, score in draws.scores.items():
        table, ahead = score.observed, np.flatnonzero(score.is_seen.any(axis=1)).max(initial=-1) + 1
        _note_ragged_ends(case, comm, name, score, ahead)
        found = [
            _drawn(draws, name, columns, part, ahead)
            for columns, part in score.in_parts(max(_NOISES, len(draws.outcomes)))
        ]
        columns = {"counted": table.values} | {key: np.hstack([one[key] for one, _ in found]) for key in found[0][0]}
        entries[name] = {key: _range(np.sum([one[key] for _, one in found], axis=0)) for key in found[0][1]}
        other = columns.pop("changed", None)
        rows += files.table_rows(name, score, columns, np.ones(table.values.shape, bool))
        ranges = [(columns[f"low_{n}"], columns[f"high_{n}"]) for n in (95, 50)]
        bands.append(curves(name, score, columns["median"], ranges, ahead, other))
    files.write_table(path, rows)
    drawing = picture(comm, bands, path.with_suffix(".png"), f"{case.title}: forecast")
    return {"output": str(path), "picture": drawing, "observations": entries}


def _note_ragged_ends(case: Case, comm: MPI.Comm, name: str, score: Score, ahead: int) -> None:
    table, when = score.observed, case.calendar.when
    if not score.source.at and table.times[-1] < case.time.end - 1e-6 * table.period:
        whole = case.calendar.text(float(table.later(table.times[-1:], 1)[0]))
        notify(
            comm,
            f"{name}: the totals end with the last whole period, at {when(table.times[-1])}; the next ends at {whole}",
        )
    if ahead and (late := (score.is_seen.any(axis=0) & ~score.is_seen[ahead - 1]).sum()):
        notify(
            comm,
            f"{name}: {late:,} of the regions have no count for the period up to {when(table.times[ahead - 1])}."
            " What is expected of them then is in the total, but not in what lies ahead",
        )


def _range(sums: np.ndarray) -> dict[str, float]:
    return dict(zip(("median", "low", "high"), np.quantile(sums, (0.5, 0.025, 0.975)).tolist(), strict=True))
