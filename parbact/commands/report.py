"""One page about a case, which needs no network."""

import hashlib
import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ..case.case import Case
from ..case.equations import describe_species
from ..diagnostics import Collector, warn
from ..domain.data import checksums
from ..errors import InputError, Stopped
from ..figures.canvas import require_libraries
from ..inference.draws import is_fitted
from ..inference.parameters import is_date
from ..inference.request import AHEAD, window_of
from ..notebook import Answer
from ..parallel.together import on_root, together, world
from ..results import outputs
from .advice import repeat_remarks
from .forecast import summarise
from .forecasting import make_forecasts, method_of
from .job import Job
from .sections import describe_forecast, describe_plan, embedded, findings, render, said_in, without_folders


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
    with Collector() as said, ExitStack() as held:
        with together(comm):
            if comm.rank == 0:
                require_libraries(path)
                held.enter_context(closing(outputs.claim([path], case, overwrite)))
                # Beside the page, where every host sees it.
                name = held.enter_context(
                    tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.absolute().parent)
                )
        scratch = Path(comm.bcast(name if comm.rank == 0 else None))
        picture = scratch / ("picture.svg" if method else "picture.png")
        forecasts = _forecasts(case, comm, method, ahead, picture) if method else []
        run = None if method else _run(case, comm, picture)

        def write() -> dict[str, Any]:
            source = Path(case.document.label)
            read = checksums(case)
            folder = source.parent if source.is_file() else path.parent
            messages = list(said)
            tested, planned = (findings(case, folder, kind) for kind in ("backtest", "plan"))
            for earlier in filter(None, (tested, planned)):
                messages += said_in(earlier, read, said)
            files = [source, picture, *case.files.values(), *map(Path, set(case.document.origins.values()))]
            page = render(
                title=without_folders(case.title, files),
                method=method,
                forecasts=forecasts,
                run=run,
                backtest=tested,
                plan=planned and describe_plan(case, planned),
                messages=[without_folders(str(message), files) for message in messages],
                warnings=sum(message.level == "warning" for message in messages),
                model=describe_model(case) if case.species and method != "trend" else None,
                files=_hashes(case, read),
            )
            outputs.write(path, page)
            beside = {"backtest": tested and tested["path"], "plan": planned and planned["path"]}
            return {"output": str(path), "method": method} | beside

        return Answer(on_root(comm, write))


def _forecasts(case: Case, comm: Any, method: str, ahead: int | None, picture: Path) -> list[dict[str, Any]]:
    if ahead is None and (case.drift or method == "trend"):
        ahead = AHEAD
    window = on_root(comm, lambda: window_of(case, None, None, ahead))

    def work() -> list[dict[str, Any]]:
        summaries = summarise(job, method, make_forecasts(job, window, method))
        if method != "trend":
            repeat_remarks(job)
        if job.counts.times()[-1] > window.as_of * (1 + 1e-9):
            when = case.calendar.when(window.as_of)
            warn(comm, f"the counts after {when} are not used, since the fit held them out; fit without --until")
        return [describe_forecast(job.case, summary, picture) for summary in summaries]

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
        "picture": on_root(comm, lambda: embedded(plot(result, picture))),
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
