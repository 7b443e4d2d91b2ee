"""Fitting a case's parameters to its observations."""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import just_after
from ..case.case import Case, Outlook
from ..case.migrations import FORMAT_VERSION
from ..diagnostics import notify, warn
from ..errors import InputError
from ..inference import paths
from ..inference.checkpoint import Checkpoint
from ..inference.draws import Draws
from ..inference.drift import drifts_of
from ..inference.parameters import first_values
from ..inference.request import Prediction, Request, require_counts
from ..inference.search import Optimum, fitted_case, search
from ..notebook import Answer
from ..observe.model import USUAL_BURSTS, ObservationModel
from ..parallel.runtime import MPI
from ..results import outputs
from . import advice, tabulate
from .advice import speak_of_missed_reports
from .job import Job

_RUNS_FOR_A_BAND = {False: 16, True: 4}  # without drift, and with it
_SAMPLES_FOR_A_BAND = 1024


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
    began = time.monotonic()
    comm = MPI.COMM_WORLD if comm is None else comm
    path = outputs.path_of(output, f"{case.name}-fitted.toml", "the fitted case")
    if not 1 <= starts <= 10_000:
        raise InputError(f"the starts must be from 1 to 10,000, not {starts}")
    case.require_species()
    require_counts(case)
    as_of = None if until is None else min(case.calendar.time_of(until, "until"), case.time.end)

    def keep_best(values: Mapping[str, Any], log_posterior: float) -> None:
        unfinished = {"format": FORMAT_VERSION, "converged": False, "first": first_values(case)}
        best = case.without("fitted").with_parameters(values).replace({"fitted": unfinished})
        outputs.write_case(path, best, ["The best point so far of a fit that has not finished"])
        job.summary |= {
            "output": str(path),
            "converged": False,
            "log_likelihood": log_posterior,
            "runs": job.predictor.runs,
        }
        if progress:
            progress(job.predictor.runs, log_posterior)

    def work() -> dict[str, Any]:
        if job.checkpoint.has_begun:
            notify(comm, f"going on with the fit in {path}")
        known = _known(job, as_of)
        speak_of_missed_reports(job, known.tables)
        optimum = search(job.predictor, known, job.checkpoint, keep_best, starts)
        if starts > 1:
            reached = sum(value > max(optimum.log_posteriors) - 2 for value in optimum.log_posteriors)
            notify(comm, f"{reached} of {starts} starts reached the best point")
        answer = _conclude(job, optimum, fitted_case(case, known, optimum), as_of, path)
        return answer | {"runs": job.predictor.runs, "seconds": time.monotonic() - began}

    with Job(case, comm, ranks_per_run) as job:
        return Answer(job.lead(work, outputs.with_case(path, case, ".csv", ".png"), overwrite, (as_of, starts)))


def _known(job: Job, as_of: float | None) -> Request:
    if as_of is None:
        return Request({name: table.until(job.case.time.end) for name, table in job.tables.items()})
    tables = {name: table.until(as_of) for name, table in job.counts.as_of(as_of).items()}
    return Request(tables, outlook=Outlook(as_of) if job.case.drift else None)


def _conclude(job: Job, optimum: Optimum, fitted: Case, as_of: float | None, path: Path) -> dict[str, Any]:
    """Write the files. The rows that were held out are scored, but have no say in anything that the case keeps."""
    predictor = job.predictor
    parameters = optimum.parameters
    whole = _known(job, None)._replace(paths_after=-np.inf)
    draws = Draws(predictor, fitted, whole, _RUNS_FOR_A_BAND[bool(fitted.drift)])
    modelled = draws.paths(Checkpoint()).tables
    remarks = optimum.errors.remarks(parameters.names[: parameters.count])
    if not optimum.is_converged:
        remarks.insert(0, "the fit did not converge from any of its starts, so its values and intervals are in doubt")
    if fitted.drift:
        remarks += _doubts_of_the_drift(job, draws)
    for remark in remarks:
        warn(job.comm, remark)

    entries = {}
    rows = list[dict[str, Any]]()
    curves = []
    has_held_out = any(model.table.times[-1] > just_after(as_of or np.inf) for model in draws.models.values())
    for name, model in draws.models.items():
        table = model.table
        known = len(model.table.until(draws.until).times)
        expected = model.expected(draws.centre.expected[name])
        log_densities = draws.centre.log_densities[name]
        bands = paths.behind(model, modelled[name], len(table.times), _SAMPLES_FOR_A_BAND, fitted.ensemble.seed)
        low, high = bands.quantiles[paths.BANDS[95], :, :-1]
        is_held_out = np.arange(len(table.times))[:, None] >= known
        entries[name] = _noise(model, bool(fitted.drift)) | {"rows": int(model.is_seen[:known].sum()), "held_out": None}
        if has_held_out:
            cells = is_held_out & model.is_seen
            is_covered = ((low <= table.values + model.margins) & (table.values - model.margins <= high))[cells]
            entries[name]["held_out"] = {
                "rows": len(is_covered),
                "log_likelihood": float(log_densities[cells].sum()),
                "coverage": float(is_covered.mean()) if cells.any() else None,
            }
        columns = {"counted": table.values, "expected": expected, "low": low, "high": high}
        dispersion = np.nan if model.source.noise == "poisson" else model.dispersion
        columns |= {"dispersion": dispersion, "held_out": 1 * is_held_out, "log_likelihood": log_densities}
        rows += tabulate.table_rows(name, model, columns, model.is_seen)
        curves.append(tabulate.curves(name, model, expected, [(low, high)], known))

    read = predictor.fingerprints.taken(draws.until if as_of else fitted.time.end)
    outputs.write_table(path.with_suffix(".csv"), rows)
    outputs.write_case(
        path, fitted.replace({"fitted": {"read": read, "remarks": remarks, "as_of": as_of or False}}), remarks
    )
    answer = {
        "output": str(path),
        "table": str(path.with_suffix(".csv")),
        "picture": tabulate.picture(
            job.comm, curves, path.with_suffix(".png"), f"{fitted.title}: counted and expected"
        ),
        "converged": optimum.is_converged,
        "log_likelihood": optimum.log_likelihood,
        "aic": 2 * _estimated(optimum, draws.models, bool(fitted.drift)) - 2 * optimum.log_likelihood,
        "parameters": _intervals(optimum),
        "observations": entries,
    }
    if fitted.drift:
        answer["drift"] = {name: ar1._asdict() for name, ar1 in drifts_of(fitted, whole.tables, fitted.fitted).items()}
    return answer


def _doubts_of_the_drift(job: Job, draws: Draws) -> list[str]:
    """From the rows that were fitted."""
    fitted = {name: model.on(model.table.until(draws.until)) for name, model in draws.models.items()}
    held_still = {f"drift.{name}.size": 0 for name in job.case.drift}
    held_still |= {f"observations.{name}.{key}": 0 for name in fitted for key in ("burst", "sparse")}
    tables = {name: table.until(draws.until) for name, table in draws.known.tables.items()}
    (still,) = job.predictor.try_all([draws.at_the_fit._replace(tables=tables, change=held_still)])
    remarks = []
    for name, model in fitted.items():
        expected = draws.centre.expected[name]
        scatter = advice.scatter_of(model, draws.centre.paths[name])
        remarks += advice.lost_counts(job.case, name, model, expected, scatter)
        if isinstance(still, Prediction):
            remarks += advice.drift_explains_most(name, model, expected, still.expected[name])
    return remarks


def _noise(model: ObservationModel, has_bursts: bool) -> dict[str, Any]:
    entry: dict[str, Any] = {"dispersion": model.reported_dispersion()}
    if model.track:
        entry["track"] = {"memory": float(model.track.memory), "prior": float(np.exp(model.track.log_prior))}
    if has_bursts:
        entry |= {key: getattr(model, key) for key in USUAL_BURSTS}
    return entry


def _estimated(optimum: Optimum, models: Mapping[str, ObservationModel], searches_noise: bool) -> int:
    """How many numbers were fitted."""
    count = len(optimum.vector)
    for model in models.values():
        if model.has_open_dispersion and not searches_noise:
            count += int(model.is_seen.any(axis=0).sum()) if model.source.dispersion else 1
    return count


def _intervals(optimum: Optimum) -> dict[str, dict[str, Any]]:
    parameters = optimum.parameters
    errors = optimum.errors
    columns = {
        "value": parameters.values(optimum.vector),
        "low": parameters.values(errors.low),
        "high": parameters.values(errors.high),
        "at_bound": errors.is_at_bound,
        "identifiable": errors.is_identifiable,
    }
    names = parameters.names[: parameters.count]
    return {name: {key: column[n].item() for key, column in columns.items()} for n, name in enumerate(names)}
