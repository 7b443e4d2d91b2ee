"""The table of commands, and how a command line is split into a command, our options and PETSc's."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from ..errors import InputError, suggestion
from ..files import built_in_cases
from ..version import __version__
from . import analyses, forecasting, solving
from .session import Session


class Command(NamedTuple):
    """A command imports what it needs when it is executed, so that --help loads neither MPI nor numba."""

    help: str
    add_options: Callable[[argparse.ArgumentParser], None]
    execute: Callable[[argparse.Namespace, Session], None]


COMMANDS = {
    "run": Command("Solve a case and write its result.", solving.add_run_options, solving.execute_run),
    "resume": Command(
        "Continue a run from its checkpoint, on any number of ranks.",
        solving.add_resume_options,
        solving.execute_resume,
    ),
    "plot": Command(
        "Draw a result: a picture, a movie (.gif or .mp4), or a table of the totals by region (.csv).",
        solving.add_plot_options,
        solving.execute_plot,
    ),
    "cases": Command(
        "List the built-in cases, or print one as a file to start from.",
        solving.add_cases_options,
        solving.execute_cases,
    ),
    "check": Command(
        "Check a case, and print its equations, its steps and the memory and disk that it needs.",
        solving.add_check_options,
        solving.execute_check,
    ),
    "converge": Command(
        "Measure errors and observed orders over several grids or steps.",
        analyses.add_converge_options,
        analyses.execute_converge,
    ),
    "r0": Command(
        "Find the growth rate of a small outbreak and the basic reproduction number.",
        analyses.add_r0_options,
        analyses.execute_r0,
    ),
    "steady": Command(
        "Find the steady state that the initial data lead to, and whether it is stable.",
        analyses.add_steady_options,
        analyses.execute_steady,
    ),
    "threshold": Command(
        "Find the value of a parameter that parts extinction from persistence.",
        analyses.add_threshold_options,
        analyses.execute_threshold,
    ),
    "sweep": Command(
        "Run a case for every combination of some parameters' values.",
        analyses.add_sweep_options,
        analyses.execute_sweep,
    ),
    "new": Command(
        "Write a case to start from, for a table of counts. With a map it is a model of cholera.",
        forecasting.add_new_options,
        forecasting.execute_new,
    ),
    "fit": Command(
        "Fit a case's parameters to its observations.", forecasting.add_fit_options, forecasting.execute_fit
    ),
    "forecast": Command(
        "Forecast from a fitted case or from a table of counts, and say what a change would avert.",
        forecasting.add_forecast_options,
        forecasting.execute_forecast,
    ),
    "backtest": Command(
        "Forecast as of one count after another, and score that beside a baseline.",
        forecasting.add_backtest_options,
        forecasting.execute_backtest,
    ),
    "plan": Command(
        "Find the best use of a budget, and set it beside the plain rules.",
        forecasting.add_plan_options,
        forecasting.execute_plan,
    ),
    "report": Command(
        "Write one page about a case or a table of counts, for a reader who will not run anything.",
        forecasting.add_report_options,
        forecasting.execute_report,
    ),
}

_EPILOGUE = """\
With no command, `run` is meant. Start any command with mpiexec or srun to use more ranks.
PETSc's own options, such as -ksp_monitor or -log_view, go after the case.
Exit status: 0 done, 1 the run failed, 2 bad input, 75 stopped early with a checkpoint."""


def parse(words: Sequence[str], session: Session) -> argparse.Namespace:
    """Gives the command's arguments, and leaves PETSc's options with the session."""

    class Parser(argparse.ArgumentParser):
        def error(self, message: str) -> NoReturn:
            raise InputError(f"{message} (see {self.prog} --help)")

        def _print_message(self, message: str, file: Any = None) -> None:
            if session.rank == 0:
                super()._print_message(message, file)

    parser = Parser(
        prog="parbact",
        description="Solve reaction-diffusion models of waterborne disease, to fourth order, on any number of ranks.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"parbact {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, entry in COMMANDS.items():
        command = subparsers.add_parser(name, help=entry.help, description=entry.help, allow_abbrev=False)
        entry.add_options(command)
        command.add_argument("--json", action="store_true", help="print one JSON document, and nothing else")
        command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        command.add_argument("--version", action="version", version=f"parbact {__version__}")
        command.set_defaults(execute=entry.execute)

    ours, session.petsc_options = _split(words)
    if ours[:1] in (["-h"], ["--help"], ["--version"]):
        parser.parse_args(ours)
    first = next((word for word in ours if word not in ("--json", "--quiet", "-q")), None)
    name = first if first in COMMANDS else "run"
    if name == first:
        ours.remove(name)
    command = subparsers.choices[name]
    arguments, unknown = command.parse_known_args(ours)

    known = list(command._option_string_actions)  # noqa: SLF001
    for option in session.petsc_options:
        if f"-{option}" in known and option != "-help":
            raise InputError(f'unknown option "{option}"; did you mean "-{option}"?')
    if unknown and unknown[0].startswith("-"):
        hint = suggestion(unknown[0].partition("=")[0], known) or f"see parbact {name} --help"
        raise InputError(f'unknown option "{unknown[0]}"; {hint}')
    if unknown and name != first and (hint := suggestion(first or "", COMMANDS)):
        raise InputError(f'unknown command "{first}"; {hint}')
    if unknown:
        raise InputError(f'unexpected argument "{unknown[0]}" (see parbact {name} --help)')
    return arguments


def _split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """PETSc's options have one dash and a name. argparse alone would read -options_left as -o ptions_left."""
    ours: list[str] = []
    petsc: list[str] = []
    wants_value = False
    for word in words:
        is_option = bool(re.fullmatch(r"-[A-Za-z]\w+", word))
        is_value = wants_value and not re.match(r"-[-A-Za-z]", word)
        (petsc if is_option or is_value else ours).append(word)
        if is_value and (word.endswith(".toml") or word in built_in_cases()):
            raise InputError(f'"{word}" would be read as the value of {petsc[-2]}: put PETSc\'s options after the case')
        wants_value = is_option
    return ours, petsc
