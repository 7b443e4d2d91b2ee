"""What a command has around it: MPI when it asks for it, and its tables and progress, printed by one rank."""

import json
import logging
import math
import os
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any, TextIO, TypeVar

from ..diagnostics import LOGGER, OccasionalProgress
from ..errors import InputError
from ..parallel import together

T = TypeVar("T")

_BAR_SECONDS = 0.1
_QUIET_SECONDS = 3
_FIRST_LINE_SECONDS = 5.0
_LONGEST_SILENCE = 300.0


class Session:
    """Holds one command's ranks and output. MPI starts only when it is first needed."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.rank, self._launched = together.rank_and_size()
        self.petsc_options: list[str] = []
        self.json = self.quiet = False
        self._world: Any = None
        self._output: TextIO = sys.stdout

    def configure(self, arguments: Namespace) -> None:
        self.json = arguments.json
        self.quiet = arguments.quiet
        if not LOGGER.handlers:
            LOGGER.addHandler(_ToStandardError())
        LOGGER.setLevel(logging.INFO if self.rank == 0 and not self.quiet else logging.WARNING)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")

    @property
    def world(self) -> Any:
        """MPI's world communicator. The first use starts MPI and PETSc."""
        if self._world is None:
            self._start()
        return self._world

    def world_for(self, case: Any) -> Any:
        """Gives `world`, unless a lone process forecasts from counts alone, which needs no MPI."""
        return self.world if case.species or self._launched > 1 else together.OneProcess()

    def _start(self) -> None:
        if self.json:
            # PETSc writes to descriptor 1 from C, until the very end of the process.
            self._output = os.fdopen(os.dup(1), "w")
            os.dup2(2, 1)
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        try:
            import petsc4py
            from mpi4py import MPI

            if self._launched > 1 and MPI.COMM_WORLD.size == 1:
                raise InputError(
                    f"{self._launched} processes were started, but each is alone in MPI: the launcher does not belong"
                    f" to mpi4py's MPI ({MPI.get_vendor()[0]}). Use that MPI's mpiexec, or srun --mpi=pmix"
                )
            self._world = MPI.COMM_WORLD
            self.rank = MPI.COMM_WORLD.rank
            petsc4py.init(["parbact", "-no_signal_handler", *self.petsc_options])
            from .. import hdf5  # noqa: F401
        except ImportError as error:
            raise InputError(f"{error}. parbact needs petsc4py, mpi4py and h5py: see docs/install.md") from None
        except RuntimeError as error:
            raise InputError(f"PETSc did not start with the options given: {error}") from None

    def once(self, work: Callable[[], T]) -> T:
        """Do something on rank 0 for all ranks. A lone process does it before MPI starts, so mistakes show at once."""
        if self._launched == 1 and self._world is None:
            return work()
        return together.on_root(self.world, work)

    def report(self, document: Any, text: str) -> None:
        """Prints the command's answer, as JSON or as text."""
        if self.rank == 0 and self.json:
            print(json.dumps(_without_nan(document), indent=2, default=str), file=self._output, flush=True)
        elif self.rank == 0 and text and not self.quiet:
            print(text, flush=True)

    def fail(self, message: str, status: int) -> int:
        if self.rank == 0:
            print(message, file=sys.stderr, flush=True)
        if self._world is not None:
            self._world.Barrier()
        # A launcher kills the rest when one rank fails, and without MPI there is no waiting for rank 0 to speak.
        return status if self.rank == 0 or self._world is not None else 0

    def interrupt(self) -> int:
        if self._world is not None and self._world.size > 1:
            self._world.Abort(128 + signal.SIGINT)
        return 128 + signal.SIGINT


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because the progress bar puts its own stream there.
        print(record.getMessage(), file=sys.stderr, flush=True)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_without_nan(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(rows: Sequence[Sequence[str]]) -> str:
    """Lines up the columns: the first to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def species_table(species: Mapping[str, Mapping[str, float]]) -> str:
    keys = list(dict.fromkeys(key for values in species.values() for key in values if key != "regions"))

    def cell(values: Mapping[str, float], key: str) -> str:
        return format(values[key], ".3e" if "error" in key else ".9g") if key in values else ""

    rows = [[name, *(cell(values, key) for key in keys)] for name, values in species.items()]
    return table([["species", *(key.replace("_", " ") for key in keys)], *rows])


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else noun + 's'}"


def time_text(when: str | float) -> str:
    """Gives a date as it is, and a number as a time."""
    return when if isinstance(when, str) else f"t = {when:g}"


def printable(text: str) -> str:
    """Gives a user's text without what a terminal would take for commands."""
    return "".join(character if character.isprintable() else " " for character in text)


class _Meter(OccasionalProgress):
    """Shows a bar with the time left on a terminal, and a plain line now and then in a log."""

    def __init__(self, label: str | None, bar: Any) -> None:
        self._label = label
        self._bar = bar
        self._first: tuple[float, float] | None = None
        self._due = 0.0
        self._pause = _BAR_SECONDS if bar else _FIRST_LINE_SECONDS

    def __call__(self, done: float, total: float) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + self._pause
        if self._first is None or done <= self._first[1]:
            self._first = now, done
            return
        started, done_then = self._first
        left = timedelta(seconds=round(min((now - started) * (total - done) / (done - done_then), 1e9)))
        if self._label:
            label = self._label.format(done, total)
        else:
            reached = done // 1 if self.calendar.is_given and total > 30 else done
            label = f"{self.calendar.when(reached)} of {self.calendar.text(total)}: "
        text = f"{label}{done / total:.0%} done, {left} left"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=text, refresh=True)
        else:
            print(text, file=sys.stderr, flush=True)
            self._pause = min(2 * self._pause, _LONGEST_SILENCE)


@contextmanager
def show_progress(session: Session, label: str | None = None) -> Iterator[Callable[[float, float], None] | None]:
    """Gives a function to call with what is done and the total, on the rank that speaks."""
    with ExitStack() as stack:
        bar = None
        if session.rank == 0 and not session.quiet and together.on_terminal():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = BarColumn(30), TextColumn("{task.description}", markup=False)
            console = Console(stderr=True, force_terminal=True)
            bar = Progress(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False)
            bar.add_task("setting up", total=None)
            stack.enter_context(bar)
        yield _Meter(label, bar) if session.rank == 0 and not session.quiet else None


def show_best(session: Session, what: str) -> Callable[[int, float], None]:
    """Gives a function to call with the runs so far and the best value, for a search of unknown length."""
    due = time.monotonic() + _QUIET_SECONDS

    def show(runs: int, value: float) -> None:
        nonlocal due
        if time.monotonic() > due and not session.quiet:
            due = time.monotonic() + _QUIET_SECONDS
            print(f"after {counted(runs, 'run')} {what} is {value:,.2f}", file=sys.stderr, flush=True)

    return show
