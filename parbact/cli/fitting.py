"""The commands that take a table of counts to a fitted case: new and fit."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Any

from ..solver import interruptions
from . import options
from .printing import counted, printable, show_best, table
from .session import Session

if TYPE_CHECKING:
    from ..case.case import Case


def add_new_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", metavar="TABLE", help="the counts, in CSV or a workbook")
    add("--regions", metavar="FILE", help="the regions' polygons: GeoJSON, a shapefile or a GeoPackage")
    add("--people", metavar="FILE", help="a table of each region's people or, with --regions, a raster of them")
    about = "set a key in the case, as in observations.cases.column=suspected; repeatable"
    add("--set", metavar="KEY=VALUE", type=options.assignment, action="append", default=[], help=about)
    options.add_output(parser, "the case (default: TABLE.toml)")


def execute_new(arguments: Namespace, session: Session) -> None:
    from ..commands.new import new

    settings = {name: getattr(arguments, name) for name in ("regions", "people", "overwrite")}
    answer = session.once(lambda: new(arguments.table, arguments.output, overrides=dict(arguments.set), **settings))
    path = Path(answer["output"])
    kind, following = ("model", "fit") if answer["has_model"] else ("case", "forecast")
    regions = f" in {counted(answer['regions'], 'region')}" if answer["regions"] else ""
    beside = "".join(f", and its people in {file}" for file in answer["beside"])
    lines = [f"The {kind} for {counted(answer['periods'], 'period')}{regions} is in {path}{beside}."]
    session.report(answer, "\n".join([*lines, f"Next: parbact {following} {quote(str(path))}"]))


def add_fit_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "the fitted case (default: CASE-fitted.toml); its picture and its table go beside it")
    parser.add_argument("--until", metavar="T", help="hold out and score the rows after this time or date")
    parser.add_argument("--starts", metavar="N", type=int, default=1, help="search from so many points (default: 1)")
    options.add_ranks_per_run(parser)


def execute_fit(arguments: Namespace, session: Session) -> None:
    with interruptions.listening():
        case = options.load_case(arguments, session)
        world = session.world
        from ..commands.fit import fit

        settings = {name: getattr(arguments, name) for name in ("until", "starts", "ranks_per_run", "overwrite")}
        answer = fit(case, arguments.output, world, **settings, progress=show_best(session, "the log-likelihood"))
    session.report(answer, _fit_text(answer, case))


def _fitted_interval(case: Case, name: str, estimate: dict[str, Any]) -> list[str]:
    from ..inference.parameters import is_date

    values = [estimate[key] for key in ("value", "low", "high")]
    if not is_date(case, name.partition(".")[0]):
        return [f"{value:.4g}" for value in values]
    # The hour matters only in a narrow interval.
    length = len("2024-03-31" if estimate["high"] - estimate["low"] > 3 else "2024-03-31 12:00")
    return [case.calendar.caption(value)[:length] for value in values]


def _fit_text(answer: dict[str, Any], case: Case) -> str:
    rows = [["parameter", "value", "95% from", "to", ""]]
    for name, estimate in answer["parameters"].items():
        remark = "not identifiable" if not estimate["identifiable"] else "at a bound" if estimate["at_bound"] else ""
        rows.append([printable(name), *_fitted_interval(case, name, estimate), remark])
    lines = [
        f"{'Converged' if answer['converged'] else 'Did not converge'} in {counted(answer['runs'], 'run')} and"
        f" {answer['seconds']:.1f} s: log-likelihood {answer['log_likelihood']:,.2f}, AIC {answer['aic']:,.2f}.",
        table(rows),
    ]
    if drift := answer.get("drift"):
        rows = [[printable(name), *(f"{value:.3g}" for value in ar1.values())] for name, ar1 in drift.items()]
        lines.append(table([["drift", "size", "memory", "shared"], *rows]))
    for name, entry in answer["observations"].items():
        line = f"{name}: {counted(entry['rows'], 'observation')}"
        line += f", dispersion {entry['dispersion']:.3g}" if isinstance(entry["dispersion"], float) else ""
        line += "".join(f", {key} {entry[key]:.3g}" for key in ("burst", "sparse", "tails") if entry.get(key))
        if (held_out := entry["held_out"]) and held_out["rows"]:
            line += f"; {held_out['rows']:,} held out, with log-likelihood {held_out['log_likelihood']:,.2f}"
            line += f" and {held_out['coverage']:.0%} inside the 95% band"
        lines.append(line)
    beside = " and ".join(filter(None, (answer["table"], answer["picture"])))
    return "\n".join([*lines, f"The fitted case is in {answer['output']}, beside {beside}."])
