"""Forecasts from a fitted model, from the counts alone, or from both."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case.case import Case
from ..diagnostics import notify, warn
from ..errors import InputError, choices
from ..inference.paths import Threshold
from ..inference.request import AHEAD, Window, window_of
from ..notebook import Answer
from ..parallel.together import on_root, world
from ..results import outputs
from . import tabulate
from .forecasting import DRAWS, Forecast, counted_alike, make_forecasts, method_of, require_comparable, require_distinct
from .job import Job
from .summary import Summary


def forecast(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    method: str | None = None,
    as_of: float | str | None = None,
    ahead: int | None = None,
    end: float | str | None = None,
    change: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    above: float | str | None = None,
    also: str | Sequence[str] = (),
    hub: str | os.PathLike[str] | None = None,
    samples: str | os.PathLike[str] | None = None,
    draws: int = DRAWS,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Any]:
    """Write medians and bands by region and period to a CSV file, by default CASE-forecast.csv, and draw them.

    `case` is one that `fit` wrote, or a table. It starts from what was known at `as_of`, and goes to the `end` or so
    many periods `ahead`. `change` and each of the `scenarios` override keys as `load` does, and what they avert is
    found on the same draws. `hub` gets the hubverse's table of quantiles, and `samples` whole paths.
    """
    comm = world(bool(case.species)) if comm is None else comm
    method = method_of(case, method)
    files = _files(case, output, hub, samples)
    if not 2 <= draws <= 100_000:
        raise InputError(f"the draws must be from 2 to 100,000, not {draws}")
    threshold = None if above is None else Threshold.read(above)
    also = [also] if isinstance(also, str) else list(also)
    changes = ({"": change} if change else {}) | dict(scenarios or {})
    _require_a_model_for(case, method, changes, also)
    if not case.species and ahead is None and end is None:
        ahead = AHEAD
    window = on_root(comm, lambda: window_of(case, as_of, end, ahead))
    if window.end <= window.as_of and (hub or samples or also or method == "trend"):
        raise InputError(f"nothing lies after {case.calendar.when(window.as_of)}; give --ahead, or a later --end")
    case = window.case(case, reads_series=method != "trend")
    for overrides in changes.values():
        require_distinct(case, overrides.items())
        require_comparable(case, case.replace(overrides), window.as_of)
    for key in [*changes, *changes]:  # one may give the case what another then lacks
        case, changes[key] = counted_alike(case, changes[key], comm)

    def work() -> dict[str, Any]:
        if hub is not None:
            tabulate.require_locations(job.tables, case)
        summaries = summarise(job, method, make_forecasts(job, window, method, draws, changes, also, progress))
        answer = {
            "method": method,
            "as_of": case.calendar.date(window.as_of) or window.as_of,
            "observations": {summary.name: summary.entry(threshold) for summary in summaries},
        }
        return _write(job, window, summaries, files, draws) | answer

    with Job(case, comm, ranks_per_run) as job:
        return Answer(job.lead(work, [*files.values()], overwrite, (method, changes, also, draws, window)))


def summarise(job: Job, method: str, forecasts: Mapping[str, Forecast]) -> list[Summary]:
    """Summarises each forecast on rank 0, and warns of what is odd in its table."""
    summaries = [Summary(job.case, name, method, forecast) for name, forecast in forecasts.items()]
    for summary in summaries:
        _note_ragged_ends(job, summary)
        for warning in summary.warnings():
            warn(job.comm, warning)
    return summaries


def _files(case: Case, output: Any, hub: Any, samples: Any) -> dict[str, Path]:
    path = outputs.path_of(output, f"{outputs.stem_of(case)}-forecast.csv", "the table")
    files = {"output": path, "picture": path.with_suffix(".png")}
    for key, name in (("hub", hub), ("samples", samples)):
        if name is not None:
            file = outputs.path_of(name, f"{key}.csv", f"the {key} file")
            if file.resolve() in map(Path.resolve, files.values()):
                raise InputError(f"the {key} file and another table cannot both be {file}")
            files[key] = file
    return files


def _require_a_model_for(case: Case, method: str, changes: Mapping[str, Any], also: Sequence[str]) -> None:
    if method == "trend" and (changes or also):
        raise InputError("a change, a scenario and --also need a model, and the trend knows only the counts")
    for name in also:
        if name not in case.stored_names:
            raise InputError(f'no species or field "{name}" for --also; {choices(name, case.stored_names)}')


def _write(
    job: Job, window: Window, summaries: Sequence[Summary], files: Mapping[str, Path], draws: int
) -> dict[str, Any]:
    outputs.write_table(files["output"], *(rows for summary in summaries for rows in summary.rows()))
    if "hub" in files:
        outputs.write_table(files["hub"], *(summary.hub_rows(window.as_of) for summary in summaries))
    if "samples" in files:
        outputs.write_table(files["samples"], summaries[0].sample_rows(draws))
    title = f"{job.case.title}: forecast as of {job.case.calendar.caption(window.as_of)}"
    picture = tabulate.picture(job.comm, [summary.curves() for summary in summaries], files["picture"], title)
    return {key: str(path) for key, path in files.items()} | {"picture": picture}


def _note_ragged_ends(job: Job, summary: Summary) -> None:
    name, table, calendar = summary.name, summary.table, job.case.calendar
    if not summary.model.source.at and table.times[-1] < job.case.time.end - 1e-6 * table.period:
        last = calendar.when(table.times[-1])
        following = calendar.text(float(table.later(table.times[-1:], 1)[0]))
        notify(job.comm, f"{name}: the totals end with the last whole period, at {last}; the next ends at {following}")
    is_seen = ~np.isnan(table.values)
    if is_seen.any():
        row = np.flatnonzero(is_seen.any(axis=1))[-1]
        if late := (is_seen.any(axis=0) & ~is_seen[row]).sum():
            notify(
                job.comm,
                f"{name}: {late:,} of the regions have no count for the period up to {calendar.when(table.times[row])}."
                " That period is not part of what lies ahead",
            )
