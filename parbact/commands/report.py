"""One page about a case, which needs no network."""

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..case.calendar import just_after
from ..case.case import Case
from ..case.model import describe_species
from ..diagnostics import Collector, Diagnostic, warn
from ..domain.data import checksums
from ..errors import InputError, Stopped
from ..figures.bands import CountCurves, Shaded, draw_maps, draw_panel
from ..figures.canvas import require_libraries
from ..inference.draws import is_fitted
from ..inference.parameters import is_date
from ..inference.paths import with_total
from ..inference.request import AHEAD, window_of
from ..notebook import Answer, data_url
from ..parallel.together import on_root, world
from ..results import outputs
from ..version import __version__
from . import tabulate
from .advice import repeat_remarks
from .forecast import Summary, summarise
from .forecasting import make_forecasts, method_of
from .job import Job, model_of

_LARGEST_FINDINGS = 2**24  # bytes
_MOST_PANELS = 24


def report(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    method: str | None = None,
    ahead: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write a page, by default CASE.html: the forecast of a table or of a fitted case, or else the case's run.

    It goes so many periods `ahead`: by default four, but to the case's end for a model with no drift.
    The newest backtest and plan of the same model that lie beside the case are in it too.
    """
    comm = world(bool(case.species)) if comm is None else comm
    path = Path(f"{outputs.stem_of(case)}.html" if output is None else output).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: the page's name must end in .html")
    if not case.species or method or ahead is not None or (is_fitted(case) and case.observations):
        method = method_of(case, method)
    on_root(comm, lambda: require_libraries(path))
    with (
        Collector() as said,
        outputs.claimed(comm, lambda: outputs.claim([path], case, overwrite)),
        _scratch_folder(comm, path) as scratch,
    ):
        picture = scratch / ("picture.svg" if method else "picture.png")
        parts = {
            "forecasts": _forecasts(case, comm, method, ahead, picture) if method else [],
            "run": None if method else _run(case, comm, picture),
        }
        return Answer(on_root(comm, lambda: _write(path, case, method, parts, list(said), picture)))


@contextmanager
def _scratch_folder(comm: Any, page: Path) -> Iterator[Path]:
    """Gives a hidden folder beside the page, where every host sees it."""
    folder = on_root(comm, lambda: tempfile.mkdtemp(prefix=f".{page.name}.", dir=page.absolute().parent))
    try:
        yield Path(folder)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder)


def _write(
    path: Path, case: Case, method: str | None, parts: Mapping[str, Any], said: Sequence[Diagnostic], picture: Path
) -> dict[str, Any]:
    """Write the page from the `parts` that were computed, the case, and the findings that lie beside it."""
    source = Path(case.document.label)
    read = checksums(case)
    folder = source.parent if source.is_file() else path.parent
    tested = findings(case, folder, "backtest")
    planned = findings(case, folder, "plan")
    messages = list(said)
    for earlier in filter(None, (tested, planned)):
        messages += _said_in(earlier, read, said)
    files = [source, picture, *case.files.values(), *map(Path, set(case.document.origins.values()))]
    page = _render(
        **parts,
        title=without_folders(case.title, files),
        method=method,
        backtest=tested,
        plan=planned and _describe_plan(case, planned),
        messages=[without_folders(str(message), files) for message in messages],
        warnings=sum(message.level == "warning" for message in messages),
        model=describe_model(case) if case.species and method != "trend" else None,
        files=_hashes(case, read),
    )
    outputs.write(path, page)
    beside = {"backtest": tested and tested["path"], "plan": planned and planned["path"]}
    return {"output": str(path), "method": method} | beside


def _forecasts(case: Case, comm: Any, method: str, ahead: int | None, picture: Path) -> list[dict[str, Any]]:
    if ahead is None and (case.drift or method == "trend"):
        ahead = AHEAD
    window = on_root(comm, lambda: window_of(case, None, None, ahead))

    def work() -> list[dict[str, Any]]:
        summaries = summarise(job, method, make_forecasts(job, window, method))
        if method != "trend":
            repeat_remarks(job)
        if job.counts.times()[-1] > just_after(window.as_of):
            when = case.calendar.when(window.as_of)
            warn(comm, f"the counts after {when} are not used, since the fit held them out; fit without --until")
        return [_describe_forecast(job.case, summary, picture) for summary in summaries]

    with Job(window.case(case, reads_series=method != "trend"), comm) as job:
        return job.lead(work)


def _run(case: Case, comm: Any, picture: Path) -> dict[str, Any]:
    # These need MPI, and a table's page does not.
    from ..figures.results import plot
    from .run import run

    if case.observations:
        warn(
            comm, "the case has not been fitted to its counts, so this is a run with the values given, and no forecast"
        )
    try:
        summary = run(case, result := picture.with_suffix(".h5"), comm)
    except Stopped:
        raise Stopped("stopped on a signal, with nothing written") from None
    return {
        "species": summary["species"],
        "observations": summary.get("observations", {}),
        "span": [case.calendar.caption(t) for t in (0, case.time.end)],
        "picture": on_root(comm, lambda: data_url(plot(result, picture))),
    }


def describe_model(case: Case) -> dict[str, Any]:
    """Gives the equations, the parameters and the grid, as the page shows them."""
    spans = {name: [value] for name, value in case.parameters.items()}
    spans |= {name: [min(values.values()), max(values.values())] for name, values in case.regional_parameters.items()}
    kinds = {"fitted": case.unknowns if case.fitted else (), "drifts": case.drift}
    parameters = [
        (
            name,
            " to ".join(case.calendar.caption(end) if is_date(case, name) else f"{end:,.6g}" for end in ends),
            ", ".join(kind for kind, names in kinds.items() if name in names),
        )
        for name, ends in spans.items()
    ]
    equations = ["\n".join(describe_species(case, species)) for species in case.species]
    return {"equations": equations, "parameters": parameters, "cells": case.cells}


def _hashes(case: Case, read: Mapping[str, Any]) -> list[tuple[str, str]]:
    """`read` has the checksums of the data files."""
    layers = sorted(path for path in map(Path, {*case.document.origins.values()}) if path.is_file())
    hashes = [("the case, as it was run", hashlib.sha256(case.to_toml().encode()).hexdigest())]
    hashes += [(path.name, hashlib.sha256(path.read_bytes()).hexdigest()) for path in layers]
    for file in read.values():
        hashes += [(Path(file["file"]).name, file["sha256"]), *file.get("side_files", {}).items()]
    return list(dict.fromkeys(hashes))


def findings(case: Case, folder: Path, kind: str) -> dict[str, Any] | None:
    """Gives the findings of a backtest or a plan of the same model, with their `path` and their `picture`.

    They are those that were written with the case, or else the newest in the folder.
    """
    models = model_of(case, kind), model_of(case, kind, as_stored=True)
    paths = filter(Path.exists, folder.glob("*.json"))
    for path in sorted(paths, key=lambda path: (path.stem != case.name, -path.stat().st_mtime)):
        with suppress(OSError, ValueError, AttributeError):
            stored = json.loads(path.read_text("utf-8")) if path.stat().st_size < _LARGEST_FINDINGS else {}
            if stored.get("parbact") == kind and stored.get("model") in models:
                picture = path.with_suffix(".png")
                return stored | {"path": str(path), "picture": data_url(picture) if picture.is_file() else None}
    return None


def _said_in(stored: Mapping[str, Any], read: Mapping[str, Any], said: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Gives the warnings of a backtest or a plan that have not been `said`, and one if it is out of date."""
    kind = stored["parbact"]
    known = set(map(str, said))
    lines = (line.split(": ", 1) for line in stored["said"] if line not in known)
    new = [Diagnostic(level, f"in the {kind}, {text}") for level, text in lines if kind == "plan" or level == "warning"]
    if changed := {Path(file["file"]).name for key, file in read.items() if stored["read"].get(key) != file["sha256"]}:
        # Another week's counts take little from a backtest.
        level, cure = ("warning", ". Plan again") if kind == "plan" else ("note", "")
        new.append(Diagnostic(level, f"the {kind} was made before {' and '.join(sorted(changed))} changed{cure}"))
    return new


def _describe_plan(case: Case, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Gives what the page says of a plan, from its findings."""
    from ..inference.planning import RULES, as_known  # which needs MPI

    shares = {}
    for name, values in stored["allocation"].items():
        ranges = stored.get("range", {}).get(name, {})  # a plan of format 2 has none
        regions = sorted(values, key=values.get, reverse=True)
        shares[name] = [(region, *as_known(values[region], *ranges.get(region, ()))) for region in regions]
    uses = {"best": "the best plan"} | RULES | {"nothing": "doing nothing"}
    totals = stored["objective"]
    return {
        **stored,
        "span": [time if isinstance(time, str) else f"t = {time:g}" for time in (stored["as_of"], stored["end"])],
        "goal": case.document.get(("plan", "minimise")),
        "shares": shares,
        "uses": {use: totals[key] for key, use in uses.items() if key in totals},
        "is_in_the_case": all(
            dict(case.regional_parameters.get(name, {})) == values for name, values in stored["allocation"].items()
        ),
    }


def _describe_forecast(case: Case, summary: Summary, picture: Path) -> dict[str, Any]:
    """Gives what the page says and shows of one table's forecast. Each drawing is made in the file `picture`."""
    model = summary.model
    table = summary.table
    entry = summary.entry()
    curves = summary.curves()
    counts = with_total(summary.forecast.paths.counts)
    ahead = counts[:, -1] if model.source.at else counts.sum(axis=1)
    quantiles = np.quantile(ahead, (0.025, 0.25, 0.5, 0.75, 0.975), axis=0)
    whole = entry | {"name": "All regions" if entry["regions"] else "In all", "quantiles": quantiles[:, -1].tolist()}
    regions = [
        figures | {"name": name, "quantiles": quantiles[:, column].tolist()}
        for column, (name, figures) in enumerate(entry["regions"].items())
    ]
    largest = np.argsort(-quantiles[2, : len(regions)], kind="stable")

    def panel(drawn: CountCurves, column: int, width: float) -> str:
        draw_panel(drawn, column, picture, width)
        return data_url(picture)

    def shaded(outlines: Shaded, values: np.ndarray) -> str:
        people = summary.forecast.people
        rates = 1e5 * values / np.where(people > 0, people, np.nan) if (people > 0).any() else values
        draw_maps([outlines._replace(values=rates, label="")], picture, "", width=4.5)
        return data_url(picture)

    maps = []
    if curves.map and not model.source.at:
        counted = np.array([region["counted"] for region in regions])
        maps = [shaded(curves.map, values) for values in (counted, quantiles[2, :-1])]

    # What the model predicted of the past would only blur the answer.
    future = np.where(np.arange(len(table.times)) < summary.known, np.nan, 1)[:, None]
    plain = curves._replace(middle=curves.middle * future, ranges=[band * future for band in curves.ranges])
    panels = [(table.columns[column], column) for column in largest[:_MOST_PANELS] if len(regions) > 1]
    if not panels and summary.method != "trend":
        panels = [(summary.name, 0)]
    rows, columns = np.nonzero((~np.isnan(table.values) & ~model.is_seen)[: summary.known])
    return {
        "name": summary.name,
        "words": summary.name.replace("_", " "),
        "is_reading": bool(model.source.at),
        "is_whole": model.noise.is_discrete or not np.nansum(table.values % 1),
        "unit": tabulate.unit_of(model),
        "periods": len(summary.ahead.times),
        "start": case.calendar.caption(summary.ahead.starts.min()),  # which may be before the as-of time
        "end": tabulate.last_day(model, summary.ahead.times[-1]),
        "whole": whole,
        "regions": [regions[column] for column in largest],
        "has_people": bool((summary.forecast.people > 0).any()),
        "has_gaps": len(regions) > 1 and bool(np.isnan(table.values[curves.first : summary.known]).any()),
        "set_aside": [*zip(tabulate.labels_of(model, table.times[rows]), np.take(table.columns, columns), strict=True)],
        "picture": panel(plain, -1 if len(regions) > 1 else 0, 4.5),
        "maps": maps,
        "panels": {name: panel(curves, column, 3 if panels[1:] else 4.5) for name, column in panels},
    }


def _render(**parts: Any) -> str:
    """Fills in page.html. All that is passed is escaped, and so stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"about": about, "exactly": _exactly}
    return environment.get_template("page.html").render(version=__version__, **parts)


def about(value: float | None, is_whole: bool = False) -> str:
    """Gives a number to three digits, since no forecast has more."""
    return _exactly(value and float(f"{value:.3g}"), is_whole)


def _exactly(value: float | None, is_whole: bool = False) -> str:
    if value is None or value != value:
        return "–"
    return f"{value:z,.0f}" if is_whole or abs(value) >= 100 else f"{value:.3g}"


def without_folders(message: str, files: Collection[Path]) -> str:
    """The page leaves this computer, so it calls the files by their names alone."""
    folders = {folder for file in files for folder in (file.parent, file.absolute().parent) if folder.name}
    known = "".join(f"{re.escape(str(folder))}|" for folder in folders)  # these may have spaces
    names = "|".join(re.escape(file.name) for file in files)
    return re.sub(rf"(?:{known}[^\s\"(]*){re.escape(os.sep)}(?={names})", "", message)
