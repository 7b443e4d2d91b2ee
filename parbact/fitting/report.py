"""What a finished fit says: its intervals, its score on the rows held out, and its files."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from ..likelihood.score import Score
from ..model.case import Case
from ..notices import notify, warn
from ..parallel.runtime import MPI
from ..pictures.bands import CountCurves, draw_bands
from . import files
from .objective import Objective
from .runs import Runs
from .search import Estimate
from .uncertainty import Uncertainty, uncertainty
from .unknowns import Unknowns

_DRAWS = 1000


def conclude(
    case: Case, comm: MPI.Comm, runs: Runs, unknowns: Unknowns, objective: Objective, top: Estimate, path: Path
) -> dict[str, Any]:
    """On rank 0."""
    count = len(unknowns.names)
    vector, errors = top.vector[:count], uncertainty(objective, top.vector, count)
    scores = {name: score.on(runs.tables[name].until(case.time.end)) for name, score in objective.scores.items()}
    whole = Objective(runs, unknowns, scores, {})
    expected = whole.outcome(vector, may_warn=True).expected
    has_held_out = any(len(scores[name].is_seen) > len(score.is_seen) for name, score in objective.scores.items())
    nudged = (whole if has_held_out else objective).nudged(top.vector)

    entries, bands, log_likelihood = {}, [], 0.0
    rows: list[dict[str, Any]] = []
    for name, score in scores.items():
        raw, table = expected[name], score.observed
        low, high = _band(score, raw, np.array([(other[name] - raw) / nudge for nudge, other in nudged]), errors)
        is_held_out = np.arange(len(table.times))[:, None] >= len(objective.scores[name].is_seen)
        held_out, densities = np.broadcast_to(is_held_out, raw.shape)[score.is_seen], score.log_densities(raw)
        log_likelihood += float(densities[~held_out].sum())
        is_covered = ((low <= table.values) & (table.values <= high))[score.is_seen][held_out]
        scored = {"rows": int(held_out.sum()), "log_likelihood": float(densities[held_out].sum())}
        scored["coverage"] = float(is_covered.mean()) if held_out.any() else None  # type: ignore[assignment]
        entries[name] = {
            "dispersion": score.reported_dispersion(),
            "rows": int((~held_out).sum()),
            "held_out": scored if has_held_out else None,
        }
        if score.source.track:
            entries[name]["track"] = {"memory": float(score.track[0]), "prior": float(np.exp(score.track[1]))}
        columns = {"counted": table.values, "expected": score.expected(raw), "low": low, "high": high}
        columns |= {"dispersion": score.dispersion, "held_out": 1 * is_held_out}
        rows += files.table_rows(name, score, columns, score.is_seen)
        bands.append(curves(name, score, columns["expected"], [(low, high)], len(objective.scores[name].is_seen)))

    remarks = errors.remarks(unknowns.names)
    if not top.is_top:
        remarks.insert(
            0,
            "the fit did not converge, so its values and intervals are in doubt."
            " Fit the fitted case again, or try more starts",
        )
    for remark in remarks:
        warn(comm, remark)
    fitted = {
        "converged": bool(top.is_top),
        "log_likelihood": log_likelihood,
        "until": max(float(score.observed.times.max(initial=0)) for score in objective.scores.values()),
        "names": unknowns.names,
        "spread": [" ".join(f"{value:.7g}" for value in row[: n + 1]) for n, row in enumerate(errors.spread)],
        "loss": errors.loss,
        "noise": {name: score.state() for name, score in scores.items()},
        "rows": sum(len(score.counted) for score in objective.scores.values()),
        "read": runs.fingerprints.taken(),
    }
    files.write_table(path.with_suffix(".csv"), rows)
    comments = "".join(f"# {' '.join(remark.split())}.\n" for remark in remarks)
    files.write(
        path, comments + case.replace({**unknowns.overrides(vector), "fitted": fitted})._document.to_toml(path.parent)
    )
    estimated = count + sum(score.estimated for score in objective.scores.values())
    return {
        "output": str(path),
        "table": str(path.with_suffix(".csv")),
        "picture": picture(comm, bands, path.with_suffix(".png"), f"{case.title}: counted and expected"),
        "converged": bool(top.is_top),
        "log_likelihood": log_likelihood,
        "aic": 2 * estimated - 2 * log_likelihood,
        "parameters": _parameters(unknowns, vector, errors),
        "observations": entries,
    }


def _band(score: Score, raw: np.ndarray, slopes: np.ndarray, errors: Uncertainty) -> np.ndarray:
    """Where 95% of observations should fall, by the noise and, to first order, the parameters' uncertainty."""
    random = np.random.default_rng(0)
    offsets, bands = random.normal(size=(_DRAWS, len(slopes))) @ errors.spread.T, []
    for columns, part in score.in_parts(_DRAWS):
        own, changes = np.maximum(raw[:, columns], score.noise.least), np.tensordot(offsets, slopes[..., columns], 1)
        if score.noise.least > 0:
            changes = own * np.expm1((changes / own).clip(-20, 20))
        bands.append(
            np.quantile(score.noise.draw(random, part.expected(own + changes), part.dispersion), (0.025, 0.975), axis=0)
        )
    return np.concatenate(bands, axis=-1)


def _parameters(unknowns: Unknowns, vector: np.ndarray, errors: Uncertainty) -> dict[str, dict[str, Any]]:
    columns = {
        "value": unknowns.values(vector),
        "low": unknowns.values(errors.low),
        "high": unknowns.values(errors.high),
    }
    columns |= {"at_bound": errors.is_at_bound, "identifiable": errors.is_identifiable}
    return {name: {key: column[n].item() for key, column in columns.items()} for n, name in enumerate(unknowns.names)}


def curves(name: str, score: Score, *expected: Any) -> CountCurves:
    table, dates = score.observed, files.dates_of(score.source, score.observed.times)
    times, lengths = table.times if dates is None else dates, table.lengths
    # Months differ too little to mislead.
    scales = np.where(lengths > 0, table.period / np.maximum(lengths, 1e-300), np.nan)
    if is_uneven := np.nanmax(abs(scales - 1), initial=0) > 0.15:
        name = f"{name} per {table.period:g}{'' if dates is None else ' days' if table.period != 1 else ' day'}"
    return CountCurves(name, times, table.columns, scales if is_uneven else 0 * scales + 1, table.values, *expected)


def picture(comm: MPI.Comm, bands: list[CountCurves], path: Path, title: str) -> str | None:
    if not importlib.util.find_spec("matplotlib"):
        notify(comm, "no picture was drawn: install parbact with its [plot] extra")
        return None
    draw_bands(bands, path, title)
    return str(path)
