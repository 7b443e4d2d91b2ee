"""The options that several commands share."""

from __future__ import annotations

import re
import tomllib
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..case import calendar
from ..errors import InputError
from ..files import read_toml
from .session import Session

if TYPE_CHECKING:
    from ..case.case import Case


def add_case(
    parser: ArgumentParser, default: str | None = None, cells: bool = True, tolerance: bool = True, end: bool = True
) -> None:
    about = "a case file, or the name of a built-in case" + (f" (default: {default})" if default else "")
    parser.add_argument("case", metavar="CASE", nargs="?" if default else None, default=default, help=about)
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        type=assignment,
        action="append",
        default=[],
        help="override a key, as in time.order=4, or a parameter, as in a12=2; repeatable",
    )
    if cells:
        parser.add_argument("--cells", metavar="M", type=grid_size, help="the grid, as 160 or 160x96, x first")
    parser.add_argument("--mesh", metavar="FILE", type=Path, help="take the [grid] table from this file")
    parser.add_argument("--scheme", metavar="adi|cn", help="time.scheme")
    parser.add_argument("--step", metavar="TAU", type=toml_value, help='time.step, such as 0.1 or "h^2"')
    if tolerance:
        about = "time.tolerance: adaptive steps in the place of the case's own"
        parser.add_argument("--tolerance", dest="time_tolerance", metavar="X", type=toml_value, help=about)
    if end:
        parser.add_argument("--end", metavar="T", type=toml_value, help="time.end")


def add_counts(parser: ArgumentParser) -> None:
    """Adds the options of the commands that take a table of counts in the place of a case."""
    about = "the model, the trend of the counts, or their blend (default: blend with drift, trend with no model)"
    parser.add_argument("--method", metavar="model|trend|blend", help=about)
    parser.add_argument("--people", metavar="FILE", help="for a table of counts: a table of each region's people")


def add_ranks_per_run(parser: ArgumentParser) -> None:
    parser.add_argument("--ranks-per-run", metavar="N", type=int, default=1, help="ranks that share a run (default: 1)")


def add_output(parser: ArgumentParser, about: str) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help=about)
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def add_lines(parser: ArgumentParser) -> None:
    about = "how ADI solves lines that cross ranks (default: reduced)"
    parser.add_argument("--lines", choices=("reduced", "transpose"), default="reduced", help=about)


def add_wall_time(parser: ArgumentParser) -> None:
    about = "checkpoint and stop before this much time has passed, as in 1h30m"
    parser.add_argument("--wall-time", metavar="TIME", type=_duration, help=about)


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Gives the options that a library function takes under the same names."""
    return {name: getattr(arguments, name) for name in names}


def load_case(arguments: Namespace, session: Session) -> Case:
    """Reads the case on rank 0, with the command line's overrides, and gives it to every rank."""
    from ..case.case import build
    from ..commands.loading import document_of, full_key

    def read() -> Case:
        assignments = [(full_key(arguments.case, key), value) for key, value in arguments.set]
        document = document_of(arguments.case, dict(assignments), getattr(arguments, "people", None))
        if arguments.mesh:
            grid = read_toml(arguments.mesh, str(arguments.mesh)).get("grid")
            if grid is None:
                raise InputError(f"{arguments.mesh}: there is no [grid] table")
            document.merge({"grid": grid}, str(arguments.mesh), Path())
        short = {"grid.cells": getattr(arguments, "cells", None)}
        short |= {f"time.{name}": getattr(arguments, name, None) for name in ("scheme", "step", "end")}
        adaptive = {}
        if (tolerance := getattr(arguments, "time_tolerance", None)) is not None:
            adaptive = {"time.tolerance": tolerance, "time.step": False, "time.order": 2}
        for key, value in (*adaptive.items(), *assignments, *short.items()):
            document = document if value is None else document.overridden({key: value})
        return build(document)

    return session.once(read)


def toml_value(text: str) -> Any:
    """Reads a value as TOML does. Anything else stays a string."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    return value


def assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise ArgumentTypeError(f'"{text}" is not KEY=VALUE')
    return key.strip(), toml_value(value.strip())


def grid_size(text: str) -> int | list[int]:
    """A single number holds for every axis."""
    parts = re.split(r"[xX×]", text)
    if not all(re.fullmatch(r"\s*[0-9]{1,18}\s*", part) for part in parts):
        raise ArgumentTypeError(f'"{text}" is not a grid such as 160 or 160x96')
    return int(text) if len(parts) == 1 else [int(part) for part in parts]


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not a list of numbers such as 1,2.5,10') from None


def _duration(text: str) -> float:
    try:
        return calendar.seconds(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
