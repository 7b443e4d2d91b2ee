"""Kernels, calls of them with their arguments bound, and programs of such calls.

Every compiled function has one form: it takes the address of its arguments, laid out as 64-bit words, and gives a
whole number. So a call costs Python almost nothing, and compiled code can make it too.
"""

import ctypes
import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..diagnostics import LOGGER
from . import machine_code
from .language import IndexTable, Indices, TupleKind, call, kind_of, words
from .machine_code import cached, ingredients

_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p)

# A call gives nothing or 0 to go on, n > 0 to skip the next n calls, or STOP.
Call = Callable[[], int | None]
STOP = -1


class BoundCall:
    """A compiled function with its arguments. Their arrays must stay where they are, but their values may change."""

    def __init__(self, locate: Callable[[], int], words: Sequence[int], keep_alive: object) -> None:
        self.locate = locate
        self.keep_alive = keep_alive
        self.words = np.array(words, dtype=np.intp)
        self.arguments = self.words.ctypes.data

    def rebind(self, other: "BoundCall") -> None:
        """Take the arguments of another call of the same kernel, in every program that this is in."""
        self.words[:] = other.words
        self.keep_alive = other.keep_alive

    @functools.cached_property
    def _function(self) -> Callable[[int], int]:
        return _FUNCTION(self.locate())

    def __call__(self) -> int:
        return self._function(self.arguments)


class Kernel:
    """A function that numba compiles for the types in its annotations, with all that it calls, when first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._address = 0
        self._name = f"{function.__module__}.{function.__name__}"
        hints = [hint for key, hint in function.__annotations__.items() if key != "return"]
        self._kinds = TupleKind(tuple(map(kind_of, hints)))

    def bind(self, *arguments: Any) -> BoundCall:
        return BoundCall(self.locate, list(words(arguments, self._kinds)), arguments)

    def locate(self) -> int:
        """The address of the machine code, which is compiled or read from the cache at the first call."""
        if not self._address:
            used = repr([self._kinds, *ingredients(self._function)])
            name = f"{self._name}.{hashlib.sha256(used.encode()).hexdigest()[:16]}"
            self._address = machine_code.load(cached(name, lambda: self._compile(name)), name)
        return self._address

    def _compile(self, name: str) -> bytes:
        _announce()
        # Importing numba would be a quarter of a warm start, on every rank.
        from .translation import translate

        return translate(self._function, self._kinds, name)


@functools.cache
def _announce() -> None:
    LOGGER.info("compiling for this machine. That takes some seconds, and only once")


@Kernel
def _interpret(table: IndexTable, place: Indices) -> int:
    """Goes round the table's functions and arguments until one says STOP, or is Python's."""
    while table[place[0], 0]:
        skipped = call(table[place[0], 0], table[place[0], 1])
        if skipped == STOP:
            return STOP
        place[0] += 1 + skipped
        place[0] *= place[0] < len(table)
    return 0


class Program:
    """A list of calls that compiled code runs, coming back to Python only for those that are Python's.

    On a small grid Python's own time would exceed the kernels'. So a step is planned once, as a program, and everything
    that changes from step to step is in arrays that the calls share.
    """

    def __init__(self, calls: Iterable[Call], repeat: bool = False) -> None:
        """With `repeat` the first call follows the last, until one says STOP."""
        self._calls = [*calls, *([] if repeat else [lambda: STOP])]
        self._table = np.zeros((len(self._calls), 2), dtype=np.intp)
        self._place = np.zeros(1, dtype=np.intp)
        self._interpret = _interpret.bind(self._table, self._place)
        self._is_loaded = False

    def load(self) -> None:
        """Compile what has not been compiled."""
        self._interpret.locate()
        for row, entry in zip(self._table, self._calls, strict=True):
            if isinstance(entry, BoundCall):
                row[:] = entry.locate(), entry.arguments
        self._is_loaded = True

    def __call__(self, start: int = 0) -> None:
        if not self._is_loaded:
            self.load()
        calls = self._calls
        place = start
        while True:
            if isinstance(calls[place], BoundCall):
                self._place[0] = place
                if self._interpret() == STOP:
                    return
                place = self._place.item()
            skipped = calls[place]() or 0
            if skipped == STOP:
                return
            place = (place + 1 + skipped) % len(calls)
