"""One page about a case, which needs no network."""

import os
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ..errors import InputError, Stopped
from ..fitting import files
from ..fitting.draws import Draws
from ..fitting.forecast import DRAWS, sum_up
from ..fitting.horizon import AHEAD, horizon_of, is_fitted, repeat_remarks, require_room, speak_of_the_fit
from ..fitting.runs import Interrupted, Runs
from ..model.case import Case
from ..notebook import Answer
from ..notices import gathered, warn
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from ..pictures.canvas import require_picture_path
from ..pictures.results import plot
from ..running.pool import Pool
from ..running.runner import run
from . import sections
from .markup import Markup, figure, joined, page, rounded, table, tag


def report(
    case: Case, output: str | os.PathLike[str] | None = None, comm: MPI.Comm | None = None, *, overwrite: bool = False
) -> dict[str, Any]:
    """Write a page, by default CASE.html: a fitted case's forecast, or else its run.

    The newest backtest and plan of the same model that lie beside the case are in it too.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    path = Path(f"{case.name.removesuffix('-fitted')}.html" if output is None else output).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: the page's name must end in .html")
    with gathered() as said, ExitStack() as held:
        with together(comm):
            if comm.rank == 0:
                require_picture_path(path, overwrite, [path.suffix.lower()])
                held.enter_context(closing(files.claim(case, path, [], overwrite)))
                # Beside the page, where every host sees it.
                name = held.enter_context(
                    tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.absolute().parent)
                )
        scratch, has_forecast = (
            Path(comm.bcast(name if comm.rank == 0 else None)),
            is_fitted(case) and bool(case.observations),
        )
        opening, details = (_forecast if has_forecast else _run)(case, comm, scratch)

        def write() -> dict[str, Any]:
            own = Path(case._document.label)
            folder = own.parent if own.is_file() else path.parent
            tested, planned = (sections.findings(case, folder, kind) for kind in ("backtest", "plan"))
            messages = list(dict.fromkeys([*said, *(planned[1].get("said", []) if planned else [])]))
            doubts = [
                *(
                    tested[1]["verdicts"].values()
                    if tested
                    else ["No backtest of this forecast was found."] * has_forecast
                )
            ]
            if count := sum(one.startswith("warning") for one in messages):
                doubts.append(
                    tag(
                        "a",
                        f"Read the {f'{count} warnings' if count > 1 else 'warning'} before acting on this.",
                        href="#warnings",
                    )
                )
            parts = [
                opening,
                tag("p", *(joined([one, " "]) for one in doubts), class_="doubt") if doubts else "",
                details,
            ]
            parts += [sections.backtest(*tested) if tested else "", sections.plan(case, *planned) if planned else ""]
            files.write(path, page(case.title, *parts, sections.warnings(messages), sections.model(case)))
            return {"output": str(path), "backtest": tested and str(tested[0]), "plan": planned and str(planned[0])}

        return Answer(on_root(comm, write))


def _forecast(case: Case, comm: MPI.Comm, scratch: Path) -> tuple[Markup, Markup]:
    horizon = on_root(comm, lambda: horizon_of(case, None, None, None))
    if not horizon.is_blind:
        is_over = horizon.end <= horizon.as_of
        horizon = on_root(comm, lambda: horizon_of(case, horizon.as_of, None, AHEAD if is_over else None))
    case = horizon.case(case)
    with Pool(comm, 1, counting=True) as pool:
        runs = Runs(case, pool)

        def work() -> tuple[Markup, Markup]:
            require_room(case, runs.tables, DRAWS)
            try:
                draws = Draws(case, comm, runs, horizon.known(runs.counts), DRAWS)
            except Interrupted:
                raise Stopped("stopped on a signal, with nothing written") from None
            speak_of_the_fit(case, comm, runs, draws, horizon)
            repeat_remarks(case, comm)
            tables = {name: sum_up(case, comm, runs, draws, [], horizon, name) for name in draws.scores}
            opening = joined(sections.expected(case, name, one, horizon, scratch) for name, one in tables.items())
            return opening, joined(sections.curves(name, one, scratch) for name, one in tables.items())

        return runs.lead(work)


def _run(case: Case, comm: MPI.Comm, scratch: Path) -> tuple[Markup, Markup]:
    if case.observations:
        warn(
            comm, "the case has not been fitted to its counts, so this is a run with the values given, and no forecast"
        )
    try:
        summary = run(case, scratch / "run.h5", comm)
    except Stopped:
        raise Stopped("stopped on a signal, with nothing written") from None

    def describe() -> tuple[Markup, Markup]:
        species, when = summary["species"], case.calendar.caption
        totals = ", ".join(f"{rounded(one['total'])} of {name}" for name, one in species.items())
        parts = [
            tag(
                "p",
                f"The model was run from {when(0)} to {when(case.time.end)}. At the end there is in all {totals}.",
                class_="answer",
            )
        ]
        for name, one in summary.get("observations", {}).items():
            parts.append(
                tag("p", f"It expects {rounded(one['expected'])} {name}, where {rounded(one['counted'])} were counted.")
            )
        if regions := next(iter(species.values())).get("regions"):
            rows = ([region, *(rounded(one["regions"][region]) for one in species.values())] for region in regions)
            parts.append(table(["region", *species], rows))
        return joined(parts), figure(
            plot(scratch / "run.h5", scratch / "run.png"), "The species over time", is_wide=True
        )

    return on_root(comm, describe)
