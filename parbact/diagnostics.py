"""What a command says as it works: its notes, its warnings and its progress.

Notes and warnings go to the `parbact` logger, from rank 0 alone, through any collectors that are open.
"""

import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

LOGGER = logging.getLogger("parbact")
_innermost: ContextVar["Collector | None"] = ContextVar("collector", default=None)
# Called after each step with the time reached and the end.
Progress = Callable[[float, float], None]


class Diagnostic(NamedTuple):
    """A note or a warning. Two are the same if they have the same `key` or, without one, the same text."""

    level: str  # "note" or "warning"
    text: str
    key: str = ""  # what it is about, where the text has figures that vary from grid to grid or from run to run

    def __str__(self) -> str:
        return f"{self.level}: {self.text}"


class Collector:
    """Keeps the diagnostics of a block, each once, and passes each new one on to the block around it or the logger.

    With `hold` they wait until the block ends, so that it can `clear` them. With `drop` they go no further.
    A collector that is entered again remembers what it has.
    """

    def __init__(self, *, hold: bool = False, drop: bool = False) -> None:
        self._hold = hold
        self._drop = drop
        self._kept: dict[str, Diagnostic] = {}

    def __enter__(self) -> "Collector":
        self._outer = _innermost.get()
        _innermost.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _innermost.set(self._outer)
        if self._hold:
            for diagnostic in self:
                say(diagnostic)

    def __iter__(self) -> Iterator[Diagnostic]:
        return iter(self._kept.values())

    def clear(self) -> None:
        self._kept.clear()

    def add(self, diagnostic: Diagnostic) -> None:
        if (key := diagnostic.key or diagnostic.text) not in self._kept:
            self._kept[key] = diagnostic
            if not (self._hold or self._drop):
                _pass_to(self._outer, diagnostic)


def notify(comm: Any, text: str) -> None:
    """Issue a note from rank 0."""
    if comm.rank == 0:
        say(Diagnostic("note", text))


def warn(comm: Any, text: str, key: str = "") -> None:
    """Issue a warning from rank 0. Those with the same `key` count as one."""
    if comm.rank == 0:
        say(Diagnostic("warning", text, key))


def say(diagnostic: Diagnostic) -> None:
    """Issue a diagnostic from this rank, whichever it is."""
    _pass_to(_innermost.get(), diagnostic)


def _pass_to(collector: Collector | None, diagnostic: Diagnostic) -> None:
    if collector:
        collector.add(diagnostic)
    else:
        LOGGER.warning("%s", diagnostic)


def says_once(command: Callable[P, T]) -> Callable[P, T]:
    """Decorate a command, so that it repeats no diagnostic however often it reads a file or sets up a run."""

    @functools.wraps(command)
    def collected(*arguments: P.args, **keywords: P.kwargs) -> T:
        with Collector():
            return command(*arguments, **keywords)

    return collected


class OccasionalProgress(ABC):
    """A `Progress` that is content to hear from the run now and then."""

    calendar: Any  # a run puts its `Calendar` here, for telling times as dates

    @abstractmethod
    def __call__(self, done: float, total: float) -> None: ...


def relayed(progress: Progress | None, share: Callable[[float, float], float], total: float) -> Progress | None:
    """Give the `Progress` of one of several runs, which tells `progress` its `share` of their `total`."""

    class Relay(OccasionalProgress):
        def __call__(self, done: float, end: float) -> None:
            if progress:
                progress(share(done, end), total)

    if progress is None:
        return None
    return Relay() if isinstance(progress, OccasionalProgress) else Relay().__call__
