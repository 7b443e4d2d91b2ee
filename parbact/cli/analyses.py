"""The commands that analyse a model: converge, r0, steady, threshold and sweep."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import parbact

from ..errors import InputError
from . import options
from .session import Session, counted, show_progress, species_table, table

_VERBS = {"extinct": "dies out", "persists": "persists"}


def add_converge_options(parser: ArgumentParser) -> None:
    options.add_case(parser, cells=False)
    about = "the grids, as in 10,20,40 or 12x8,24x16"
    parser.add_argument("--cells", dest="grids", metavar="M,M,...", type=_grids, default=[], help=about)
    parser.add_argument("--steps", metavar="TAU,TAU,...", type=options.numbers, default=[], help="the steps")
    parser.add_argument("--refined", action="store_true", help="compare with the next run, even if there is `exact`")
    parser.add_argument("--sobolev", action="store_true", help="add the discrete H1 and H2 norms")
    about = "save the table (.csv) or a log-log plot (.png, .pdf, .svg); repeatable"
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, action="append", default=[], help=about)
    parser.add_argument("--overwrite", action="store_true", help="replace the files if they exist")
    options.add_lines(parser)


def execute_converge(arguments: Namespace, session: Session) -> None:
    from ..figures.canvas import require_picture_or_table

    case = options.load_case(arguments, session)

    def check_outputs() -> None:
        for path in arguments.output:
            require_picture_or_table(path, arguments.overwrite)

    session.once(check_outputs)
    world = session.world
    with show_progress(session, "") as progress:
        settings = options.given(arguments, "refined", "sobolev", "lines")
        answer = parbact.converge(case, arguments.grids, arguments.steps, world, **settings, progress=progress)
    session.report(answer, _convergence_text(answer))
    for path in arguments.output:
        session.once(lambda path=path: _save_convergence(answer, path, case.title))  # type: ignore[misc]


def _grids(text: str) -> list[int | list[int]]:
    return [options.grid_size(part) for part in text.split(",")]


def _convergence_columns(row: dict[str, Any]) -> dict[str, Any]:
    columns = {"cells": "x".join(map(str, row["cells"])), "step": row["step"], "seconds": row["seconds"]}
    for name, values in row["species"].items():
        for norm in (key.removeprefix("error_") for key in values if key.startswith("error_")):
            columns |= {f"{name}_{kind}_{norm}": values[f"{kind}_{norm}"] for kind in ("error", "order")}
    return columns


def _convergence_text(answer: dict[str, Any]) -> str:
    first = answer["rows"][0]["species"]
    norms = [(name, key.removeprefix("error_")) for name, keys in first.items() for key in keys if "error_" in key]
    lines = [["cells", "step", "seconds", *(word for name, norm in norms for word in (f"{norm} {name}", "order"))]]
    for row in answer["rows"]:
        lines.append(["x".join(map(str, row["cells"])), f"{row['step']:.4g}", f"{row['seconds']:.2f}"])
        for name, norm in norms:
            error, order = (row["species"][name][f"{kind}_{norm}"] for kind in ("error", "order"))
            lines[-1] += [f"{error:.3e}", "" if order is None else f"{order:.2f}"]
    against = "the exact solution" if answer["against"] == "exact" else "the next finer run"
    return f"Errors at the end, against {against}:\n{table(lines)}"


def _save_convergence(answer: dict[str, Any], path: Path, title: str) -> None:
    from ..figures.studies import draw_convergence
    from ..results.outputs import write_table

    if path.suffix.lower() == ".csv":
        write_table(path, map(_convergence_columns, answer["rows"]), line_end="\r\n")
    else:
        draw_convergence(answer, path, title)


def add_r0_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "write the map of where an outbreak grows, as a result file")
    about = "also find where a change in this parameter does most to R0, or to the growth rate"
    parser.add_argument("--sensitivity", metavar="NAME", help=about)


def execute_r0(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world
    answer = parbact.r0(case, arguments.output, world, overwrite=arguments.overwrite, sensitivity=arguments.sensitivity)
    session.report(answer, _r0_text(answer, arguments.sensitivity))


def _r0_text(answer: dict[str, Any], parameter: str | None) -> str:
    number = answer["r0"]
    rate = answer["growth_rate"]
    if rate is None:
        fate = "grows" if number > 1 else "does not grow, unless the lag makes it oscillate"
    elif abs(rate) < 1e-12:
        fate = "neither grows nor dies out"
    else:
        verb, change = ("grows", "doubling") if rate > 0 else ("dies out", "halving")
        fate = f"{verb} with the growth rate {rate:.7g}, {change} every {math.log(2) / abs(rate):.3g} units of time"
    if number is None:
        lines = [f"A small outbreak {fate}.", "For R0, say which terms are infections in epidemic.new_infections."]
    elif math.isinf(number):
        lines = [f"A small outbreak {fate}.", "There is no finite R0: it would not die even with no new infections."]
    else:
        lines = [f"R0 = {number:.7g}: a small outbreak {fate}."]
    if number == 0:
        lines.append(
            "R0 is 0 because a very small outbreak causes next to no new infections. A large one may still persist:"
            " `parbact threshold` finds how large."
        )
    if parameter:
        what = "The growth rate" if number is None else "R0"
        lines.append(
            f"{what} changes by {answer['sensitivity']:.6g} for each unit of {parameter}, if that changes everywhere."
        )
        if not answer["sensitivity"]:
            lines.append("A parameter that stands only in a test, an event or a count has no slope here.")
    if "output" in answer:
        subject = "Its shape, and where that change does most, are" if parameter else "Its shape is"
        lines.append(f"{subject} in {answer['output']}.")
    return "\n".join(lines)


def add_steady_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "the result (default: CASE-steady.h5)")


def execute_steady(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world
    answer = parbact.steady(case, arguments.output, world, overwrite=arguments.overwrite)
    rate = answer["growth_rate"]
    if rate is None:
        verdict = "a steady state"
    elif answer["stable"]:
        verdict = f"a stable steady state: small changes fade at a rate of about {-rate:.2g}"
    elif rate > 0:
        verdict = f"an unstable steady state: the least change grows at a rate of about {rate:.2g}"
    else:
        verdict = "a neutral steady state: a small change moves it to a neighbouring one"
    lines = [f"The solution settles in {verdict}.", species_table(answer["species"])]
    session.report(answer, "\n".join([*lines, f"The state is in {answer['output']}."]))


def add_threshold_options(parser: ArgumentParser) -> None:
    options.add_case(parser, tolerance=False)
    about = "the parameter and its range"
    parser.add_argument("--vary", metavar="NAME=LOW:HIGH", type=_range, action="append", required=True, help=about)
    parser.add_argument("--tolerance", type=float, help="the width of the last bracket (default: 1e-4 of the range)")


def execute_threshold(arguments: Namespace, session: Session) -> None:
    if len(arguments.vary) > 1:
        raise InputError("threshold varies one parameter; sweep varies several")
    case = options.load_case(arguments, session)
    world = session.world
    name, low, high = arguments.vary[0]
    with show_progress(session, "run {:g} of {:g}: ") as progress:
        answer = parbact.threshold(case, name, low, high, world, tolerance=arguments.tolerance, progress=progress)
    margin = answer["bracket"][1] - answer["value"]
    digits = max(0, -math.floor(math.log10(margin)))
    value = f"{answer['value']:.{digits}f} ± {margin:.{digits}f}"
    below = _VERBS[answer["below"]]
    above = _VERBS[answer["above"]]
    session.report(answer, f"The threshold is {name} = {value}: the outbreak {below} below it and {above} above it.")


def _range(text: str) -> tuple[str, float, float]:
    name, _, values = text.partition("=")
    try:
        low, high = map(float, values.split(":"))
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not NAME=LOW:HIGH') from None
    return name.strip(), low, high


def add_sweep_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    about = "a parameter and its values, as in a12=1,2,2.5 or amplitude=0.3:0.5:11; repeatable"
    parser.add_argument("--vary", metavar="NAME=VALUES", type=_swept_values, action="append", required=True, help=about)
    options.add_ranks_per_run(parser)
    options.add_output(parser, "the table (default: CASE-sweep.csv); its picture goes beside it")


def execute_sweep(arguments: Namespace, session: Session) -> None:
    vary = dict(arguments.vary)
    if len(vary) < len(arguments.vary):
        raise InputError("a parameter is varied twice; give all its values in one --vary")
    case = options.load_case(arguments, session)
    world = session.world
    with show_progress(session, "run {:g} of {:g}: ") as progress:
        settings = options.given(arguments, "ranks_per_run", "overwrite")
        answer = parbact.sweep(case, vary, arguments.output, world, **settings, progress=progress)

    outcomes = Counter(run["outcome"] for run in answer["runs"])
    text = f"{counted(outcomes.total(), 'run')}: {', '.join(f'{n} {name}' for name, n in sorted(outcomes.items()))}."
    text += f" The table is in {answer['output']}"
    if answer["picture"]:
        text += f", and its picture in {answer['picture']}"
    session.report(answer, text + ".")


def _swept_values(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    if not (name.strip() and values.strip()):
        raise ArgumentTypeError(f'"{text}" is not NAME=VALUES')
    if ":" not in values or "T" in values:
        return name.strip(), [options.toml_value(value.strip()) for value in values.split(",")]
    try:
        first, last, count = values.split(":")
        low = float(first)
        high = float(last)
        gaps = int(count) - 1
    except ValueError:
        gaps = 0
    if not 0 < gaps < 10**6:
        raise ArgumentTypeError(f'"{values}" is not LOW:HIGH:COUNT, with a count from 2 to a million')
    return name.strip(), [float(f"{(low * (gaps - n) + high * n) / gaps:.14g}") for n in range(gaps + 1)]
