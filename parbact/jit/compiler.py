"""Kernels, and calls of them with their arguments bound.

Every compiled function has one form: it takes the address of its arguments, laid out as 64-bit words, and gives a
whole number. So a call costs Python almost nothing, and compiled code can make it too.
"""

import ctypes
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..notices import LOGGER
from . import machine_code
from .arguments import TupleKind, kind_of, words
from .cache import cached
from .ingredients import ingredients

_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p)


class BoundCall:
    """The arrays among the arguments must stay where they are. Their values may change."""

    def __init__(self, locate: Callable[[], int], words: Sequence[int], keep_alive: object) -> None:
        self.locate, self._keep_alive = locate, keep_alive
        self._words = np.array(words, dtype=np.intp)
        self.arguments = self._words.ctypes.data

    def rebind(self, other: "BoundCall") -> None:
        """Take the arguments of another call of the same kernel, in every program that this is in."""
        self._words[:], self._keep_alive = other._words, other._keep_alive

    @functools.cached_property
    def _function(self) -> Callable[[int], int]:
        return _FUNCTION(self.locate())

    def __call__(self) -> int:
        return self._function(self.arguments)


class Kernel:
    """A function that numba compiles for the types in its annotations, with all that it calls, when first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._address = function, 0
        self._name = f"{function.__module__}.{function.__name__}"
        self._kinds = TupleKind(tuple(kind_of(one) for key, one in function.__annotations__.items() if key != "return"))

    def bind(self, *arguments: Any) -> BoundCall:
        return BoundCall(self.locate, list(words(arguments, self._kinds)), arguments)

    def locate(self) -> int:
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
