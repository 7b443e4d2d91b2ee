"""What the time loop serves beside stepping. Each hook says when it wants a look, and may end the run there.

This needs no MPI, so that a command can listen for signals from its very start.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

from ..limits import STEPS_A_BATCH

# What a rank can ask for after some steps. One rank's word is enough.
BROKE_DOWN = 1
CHECKPOINT = 2
SIGNALLED = 4
OUT_OF_TIME = 8
STOPPED = SIGNALLED | OUT_OF_TIME
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

# The signals that have reached this rank while it listened.
_received: list[int] = []
_listeners = 0


class Hook:
    """A hook looks at the run before the first step and after each batch of steps, at least as often as it asks."""

    def stop(self) -> float:
        """A time at which a step must end."""
        return math.inf

    def pause(self) -> float:
        """A time after which no further step may start."""
        return math.inf

    def most_steps(self) -> int:
        return STEPS_A_BATCH

    def vote(self) -> int:
        """Vote from what this rank alone can know, such as its clock."""
        return 0

    def look_before_events(self) -> None:
        """Collective."""

    def look(self, votes: int) -> bool | None:
        """Collective. True ends the run."""
        return None


class Signals(Hook):
    """A hook that ends the run when any rank has had a signal."""

    def vote(self) -> int:
        return SIGNALLED if is_signalled() else 0

    def look(self, votes: int) -> bool:
        return bool(votes & STOPPED)


class Interrupts(Hook):
    """Inside a `with` block, this hook holds Ctrl-C back until the state and its time agree again.

    Python would raise just as compiled code comes back with a batch of steps that have not been counted yet.
    """

    def __enter__(self) -> Self:
        self._is_pending = False
        self._handler: Any = signal.getsignal(signal.SIGINT)
        self._is_holding = callable(self._handler) and threading.current_thread() is threading.main_thread()
        if self._is_holding:
            signal.signal(signal.SIGINT, self._hold)
        return self

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self._is_pending = True

    def vote(self) -> int:
        return SIGNALLED if self._is_pending else 0

    def look(self, votes: int) -> None:
        if votes & SIGNALLED and self._is_holding:
            self._is_pending = False
            self._handler(signal.SIGINT, None)

    def __exit__(self, *exception: object) -> None:
        if self._is_holding:
            signal.signal(signal.SIGINT, self._handler)
            self.look(self.vote())


class Checkpoints(Hook):
    """Calls `save` every so many seconds, and when the run is stopped. `seconds` is a guess at how long that takes."""

    def __init__(self, save: Callable[[], None], every: float, deadline: float = math.inf, seconds: float = 0) -> None:
        self._save = save
        self._every = every
        self._deadline = deadline
        self._seconds = seconds
        self._last_saved = self._last_vote = time.monotonic()

    def vote(self) -> int:
        now = time.monotonic()
        margin = 2 * (now - self._last_vote) + 3 * self._seconds
        self._last_vote = now
        if now + margin >= self._deadline:
            return OUT_OF_TIME
        return CHECKPOINT if now - self._last_saved >= self._every else 0

    def look(self, votes: int) -> bool:
        if votes & (CHECKPOINT | STOPPED):
            before = time.monotonic()
            self._save()
            self._last_saved = time.monotonic()
            self._seconds = self._last_saved - before
        return bool(votes & STOPPED)


def is_signalled() -> bool:
    """Tell whether this rank has been asked to checkpoint and stop."""
    return bool(_received)


def _note(number: int, frame: FrameType | None) -> None:
    if number == signal.SIGINT and number in _received:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)


@contextmanager
def listening() -> Iterator[None]:
    """Note the signals instead of dying of them. This replaces PETSc's handler. A second Ctrl-C kills at once."""
    global _listeners
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, _note) for number in SIGNALS if main}
    _listeners += 1
    try:
        yield
    finally:
        _listeners -= 1
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not _listeners:
            _received.clear()
