"""The command line: the table of commands, and how the words are split into a command, our options and PETSc's.

Nothing may import NumPy before `main` has set the number of its threads.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import os
import re
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from ..errors import InputError, ParbactError, Stopped, suggestion
from ..files import built_in_cases
from ..solver.hooks import listening
from ..version import __version__

if TYPE_CHECKING:
    from .session import Session


class Command(NamedTuple):
    """A command NAME is `add_NAME_options` and `execute_NAME` in its module, which is imported only for it.

    It calls the public function, which is imported at first use: so --help loads neither MPI nor numba, and
    `session.world` can start PETSc with its options before that.
    """

    module: str
    help: str
    can_stop: bool = False  # on a signal, which it then heeds from its very start


COMMANDS = {
    "run": Command("solving", "Solve a case and write its result.", can_stop=True),
    "resume": Command("solving", "Continue a run from its checkpoint, on any number of ranks.", can_stop=True),
    "plot": Command(
        "solving", "Draw a result: a picture, a movie (.gif or .mp4), or a table of the totals by region (.csv)."
    ),
    "cases": Command("solving", "List the built-in cases, or print one as a file to start from."),
    "check": Command(
        "solving", "Check a case, and print its equations, its steps and the memory and disk that it needs."
    ),
    "converge": Command("analyses", "Measure errors and observed orders over several grids or steps."),
    "r0": Command("analyses", "Find the growth rate of a small outbreak and the basic reproduction number."),
    "steady": Command("analyses", "Find the steady state that the initial data lead to, and whether it is stable."),
    "threshold": Command("analyses", "Find the value of a parameter that parts extinction from persistence."),
    "sweep": Command("analyses", "Run a case for every combination of some parameters' values.", can_stop=True),
    "new": Command(
        "forecasting", "Write a case to start from, for a table of counts. With a map it is a model of cholera."
    ),
    "fit": Command("forecasting", "Fit a case's parameters to its observations.", can_stop=True),
    "forecast": Command(
        "forecasting",
        "Forecast from a fitted case or from a table of counts, and say what a change would avert.",
        can_stop=True,
    ),
    "backtest": Command(
        "forecasting", "Forecast as of one count after another, and score that beside a baseline.", can_stop=True
    ),
    "plan": Command("forecasting", "Find the best use of a budget, and set it beside the plain rules.", can_stop=True),
    "report": Command(
        "forecasting",
        "Write one page about a case or a table of counts, for a reader who will not run anything.",
        can_stop=True,
    ),
}

_EPILOGUE = """\
With no command, `run` is meant. Start any command with mpiexec or srun to use more ranks.
PETSc's own options, such as -ksp_monitor or -log_view, go after the case.
Exit status: 0 done, 1 the run failed, 2 bad input, 75 stopped early with a checkpoint."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    # Before NumPy loads: a BLAS thread for every core on every rank is slower than one rank alone.
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, threads)
    # Python would spend up to a quarter of a second at exit searching its libraries' objects for cycles.
    atexit.register(gc.freeze)
    from .session import Session

    session = Session()
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv, session)
        session.configure(arguments)
        with listening() if arguments.can_stop else nullcontext():
            arguments.execute(arguments, session)
    except Stopped as stop:
        session.report(stop.summary, "")
        return session.fail(str(stop), stop.status)
    except ParbactError as error:
        return session.fail(f"error: {error}", error.status)
    except KeyboardInterrupt:
        return session.interrupt()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    return 0


def parse(words: Sequence[str], session: Session) -> argparse.Namespace:
    """Gives the command's arguments, and leaves PETSc's options with the session."""

    class Parser(argparse.ArgumentParser):
        def error(self, message: str) -> NoReturn:
            raise InputError(f"{message} (see {self.prog} --help)")

        def _print_message(self, message: str, file: Any = None) -> None:
            if session.rank == 0:
                super()._print_message(message, file)

    ours, session.petsc_options = _split(words)
    if ours[:1] in (["-h"], ["--help"], ["--version"]):
        _overview(Parser).parse_args(ours)
    first = next((word for word in ours if word not in ("--json", "--quiet", "-q")), None)
    name = first if first in COMMANDS else "run"
    if name == first:
        ours.remove(name)
    command = _parser_of(name, Parser)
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


def _overview(kind: type[argparse.ArgumentParser]) -> argparse.ArgumentParser:
    parser = kind(
        prog="parbact",
        description="Solve reaction-diffusion models of waterborne disease, to fourth order, on any number of ranks.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"parbact {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparsers.add_parser(name, help=command.help)
    return parser


def _parser_of(name: str, kind: type[argparse.ArgumentParser]) -> argparse.ArgumentParser:
    command = COMMANDS[name]
    module = importlib.import_module(f".{command.module}", __name__)
    parser = kind(prog=f"parbact {name}", description=command.help, allow_abbrev=False)
    getattr(module, f"add_{name}_options")(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON document, and nothing else")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only notes, warnings and errors")
    parser.add_argument("--version", action="version", version=f"parbact {__version__}")
    parser.set_defaults(execute=getattr(module, f"execute_{name}"), can_stop=command.can_stop)
    return parser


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
