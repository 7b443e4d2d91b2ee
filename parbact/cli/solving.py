"""The commands that solve a case and show it: run, resume, plot, cases and check."""

from __future__ import annotations

import math
import re
import time
import tomllib
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import parbact

from ..errors import InputError, choices
from ..files import BUILT_IN_PREFIX, built_in_cases
from . import options
from .session import Session, counted, printable, show_progress, species_table, time_text

if TYPE_CHECKING:
    from ..case.case import Case

_NEXT_LINE = "\n" + " " * 12


def add_run_options(parser: ArgumentParser) -> None:
    options.add_case(parser, default="endemic")
    options.add_output(parser, "the result (default: CASE.h5, then CASE-2.h5, ...)")
    about = "choose the cells and the tolerance, so that each species' error is below this share of its largest size"
    parser.add_argument("--accuracy", metavar="X", type=float, help=about)
    options.add_lines(parser)
    options.add_wall_time(parser)


def execute_run(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    with _running(arguments, session) as settings:
        summary = parbact.run(case, arguments.output, **options.given(arguments, "overwrite", "accuracy"), **settings)
    session.report(summary, _run_text(summary))


@contextmanager
def _running(arguments: Namespace, session: Session) -> Iterator[dict[str, Any]]:
    """Start MPI, show the progress, and give the settings that `run` and `resume` share."""
    world = session.world
    wall_time = arguments.wall_time and max(arguments.wall_time - (time.monotonic() - session.started), 1e-9)
    with show_progress(session) as progress:
        yield {"comm": world, "lines": arguments.lines, "wall_time": wall_time, "progress": progress}


def _run_text(summary: dict[str, Any]) -> str:
    seconds = summary["seconds"]
    cells = " × ".join(map(str, summary["cells"]))
    compiling = f" and {seconds['compiling']:.1f} s compiling" if seconds["compiling"] >= 0.05 else ""
    reached = summary.get("date") or f"t = {summary['t']:g}"
    headline = (
        f"Reached {reached} in {counted(summary['steps'], summary['scheme'].upper() + ' step')} on {cells}"
        f" cells and {counted(summary['ranks'], 'rank')}: {seconds['total']:.1f} s, {seconds['stepping']:.2f} s of it"
        f" stepping{compiling}."
    )
    lines = [headline, species_table(summary["species"])]
    for name, totals in summary.get("observations", {}).items():
        lines.append(
            f"{name}: {counted(totals['rows'], 'observation')} add up to {totals['counted']:,.7g},"
            f" and {totals['expected']:,.7g} were expected."
        )
    if "log_likelihood" in summary:
        lines.append(f"The log-likelihood is {summary['log_likelihood']:,.2f}.")
    return "\n".join([*lines, f"The result is in {summary['output']}."])


def add_resume_options(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the run's result file")
    parser.add_argument("--end", metavar="T", type=options.toml_value, help="go on to this later time")
    options.add_lines(parser)
    options.add_wall_time(parser)


def execute_resume(arguments: Namespace, session: Session) -> None:
    with _running(arguments, session) as settings:
        summary = parbact.resume(arguments.result, arguments.end, **settings)
    session.report(summary, _run_text(summary))


def add_plot_options(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result file, finished or not")
    options.add_output(parser, "a .png, .pdf, .svg, .jpg, .gif, .mp4 or .csv file (default: RESULT.png)")
    parser.add_argument(
        "--species", metavar="u,v", type=_names, help="the species or extra fields (default: all species)"
    )
    parser.add_argument(
        "--times", metavar="T,T,...", type=_names, help="the frames' times or dates (default: a few; all in a movie)"
    )
    parser.add_argument("--surface", action="store_true", help="draw surfaces, not maps")
    parser.add_argument(
        "--slice", metavar="z=0.5", type=_plane, help="the plane through a box (default: the middle ones)"
    )


def execute_plot(arguments: Namespace, session: Session) -> None:
    if session.rank:
        return
    settings = options.given(arguments, "species", "times", "surface", "overwrite")
    path = parbact.plot(arguments.result, arguments.output, plane=arguments.slice, **settings)
    kind = "table" if path.suffix.lower() == ".csv" else "picture"
    session.report({"output": str(path)}, f"The {kind} is in {path}.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _plane(text: str) -> tuple[str, float]:
    axis, _, position = text.partition("=")
    try:
        return axis.strip(), float(position)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not a plane such as z=0.5') from None


def add_cases_options(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the case to print")


def execute_cases(arguments: Namespace, session: Session) -> None:
    paths = built_in_cases()
    if arguments.name is None:
        titles = {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in paths.items()}
        width = max(map(len, titles))
        text = "\n".join(f"{name:{width}}  {title}" for name, title in titles.items())
        session.report({"cases": [{"name": name, "title": title} for name, title in titles.items()]}, text)
        return
    if arguments.name not in paths:
        raise InputError(f'no built-in case "{arguments.name}"; {choices(arguments.name, paths)}')
    path = paths[arguments.name]
    # The copy will be saved elsewhere, and must still find the case's data.
    text = re.sub(r'(?<=\bfile = )"([^"]+)"', rf'"{BUILT_IN_PREFIX}\1"', path.read_text("utf-8"))
    session.report({"name": arguments.name, "toml": text}, text.rstrip())


def add_check_options(parser: ArgumentParser) -> None:
    options.add_case(parser, default="endemic")


def execute_check(arguments: Namespace, session: Session) -> None:
    from ..case.model import describe_species

    case = options.load_case(arguments, session)
    world = session.world
    from ..analysis.check import check

    needs = check(case, world)
    document = {
        "title": case.title,
        "cells": list(case.cells),
        "parameters": dict(case.parameters),
        "species": {species.name: describe_species(case, species) for species in case.species},
        "scheme": case.time.scheme,
        **needs,
        "frames": len(case.frame_times),
    }
    session.report(document, _check_text(case, document))


def _check_text(case: Case, document: dict[str, Any]) -> str:
    from ..case.needs import size_text
    from ..geo import projection

    stepping = case.time
    end = case.calendar.when(stepping.end)
    unit = f" {projection.system(case.crs).axis_info[0].unit_name}s".replace("foots", "feet") if case.crs else ""
    lines = [printable(case.title), ""]
    for first, *others in document["species"].values():
        lines += [first, *(f"    {line}" for line in others)]
    sides = " × ".join(f"[{axis.low:g}, {axis.high:g}{')' if axis.periodic else ']'}" for axis in case.axes)
    if stepping.tolerance:
        cap = f" of at most {stepping.longest:g}" if stepping.longest < math.inf else ""
        steps = f"adaptive steps{cap}, tolerance {stepping.tolerance:g}, to {end}; {stepping.scheme.upper()}, order 4"
    else:
        steps = f"{counted(document['steps'], 'step')} of at most {stepping.step:g} to {end};"
        steps += f" {stepping.scheme.upper()}, order {stepping.order}, {stepping.start} start"
    facts = {
        "parameters": ", ".join(f"{name} = {_as_given(case, name)}" for name in case.parameters),
        "data": ", ".join(f"{name} from {printable(str(source.path))}" for name, source in case.data.items()),
        "grid": f"{' × '.join(map(str, case.cells))} cells on {sides}{unit}, order {case.space_order}",
        "projection": case.crs and printable(case.crs)[:100],
        "land": "area" in document
        and case.is_placed
        and f"an area of {document['area']:,.9g}{unit and ' square' + unit} on {document['land_nodes']:,} nodes",
        "maps": _NEXT_LINE.join(f"{name}: {_about_map(entry)}" for name, entry in document.get("maps", {}).items()),
        "tables": _NEXT_LINE.join(
            f"{name}: {_about_table(entry)}" for name, entry in document.get("tables", {}).items()
        ),
        "regions": _NEXT_LINE.join(
            f"{name}: {_about_match(**entry)}" for name, entry in document.get("regions", {}).items()
        ),
        "shared": _NEXT_LINE.join(
            f"cells of {printable(name)} are divided by {weight or 'area'}" for name, weight in case.weights.items()
        ),
        "time": steps,
        "output": f"{counted(document['frames'], 'frame')} of {', '.join([*case.species_names, *case.fields])}",
        "memory": _about_memory(**document["memory"]),
        "disk": f"{size_text(document['disk_bytes'])}, with the checkpoint",
    }
    return "\n".join([*lines, "", *(f"{name:10}  {fact}" for name, fact in facts.items() if fact)])


def _about_memory(shared: dict[str, int], each_rank: dict[str, int], fitting: dict[str, int]) -> str:
    from ..case.needs import LIBRARY_BYTES, size_text

    per_rank = LIBRARY_BYTES + sum(each_rank.values())
    text = f"about {size_text(sum(shared.values()))} over all ranks, and {size_text(per_rank)} for each rank"
    if fitting:
        text += f"{_NEXT_LINE}a fit or a forecast takes about {size_text(sum(fitting.values()))} more on rank 0"
    return text


def _as_given(case: Case, parameter: str) -> str:
    value = case.parameters[parameter]
    is_date = case.calendar.is_date(case.document.get(("parameters", parameter)))
    return case.calendar.text(value) if is_date else f"{value:g}"


def _about_map(entry: dict[str, float]) -> str:
    return f"total {entry['total']:,.9g}, from {entry['min']:.6g} to {entry['max']:.6g}"


def _about_table(entry: dict[str, Any]) -> str:
    def period(times: list[Any]) -> str:
        return " to ".join(time_text(t) for t in times)

    facts = [entry["shape"]]
    if "rows" in entry:
        kind = "period" if len(entry["first"]) > 1 else "time"
        facts.append(f"{counted(entry['rows'], kind)}, first {period(entry['first'])}, last {period(entry['last'])}")
    return "; ".join([*facts, f"sum {entry['sum']:,.10g}"])


def _about_match(matched: dict[str, str | None], unmatched: list[str]) -> str:
    def abridged(texts: list[str]) -> str:
        return ", ".join(texts[:8]) + (f" and {len(texts) - 8:,} more" if len(texts) > 8 else "")

    lists = {
        "spelt otherwise": [
            f"{spelling} is {name}" for name, spelling in matched.items() if spelling not in (name, None)
        ],
        "not in the file": [name for name, spelling in matched.items() if spelling is None],
        "of no region": unmatched,
    }
    count = sum(spelling is not None for spelling in matched.values())
    exceptions = [f"{key}: {abridged(names)}" for key, names in lists.items() if names]
    return printable("; ".join([f"{count:,} of {len(matched):,} matched", *exceptions]))
