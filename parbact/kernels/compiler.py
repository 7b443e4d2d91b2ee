"""Kernels, and calls of them with their arguments bound.

Every compiled function has one form: it takes the address of its arguments, laid out as 64-bit words, and gives a
whole number. So a call costs Python almost nothing, and compiled code can make it too.
"""

import ctypes
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import machine_code
from .cache import cached

# Kernels never allocate, so they do without numba's reference counts. Division follows IEEE, not Python.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

# A part of a kernel.
inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)

VECTOR, MATRIX, BLOCK = types.float64[::1], types.float64[:, ::1], types.float64[:, :, ::1]
STRIDED_BLOCK = types.float64[:, :, :]  # whose rows are still contiguous
INDICES = types.intp[::1]

_NUMBAS_HELPER = re.compile(r"^declare (.* @(?:numba|NRT)_\w+\(.*\)).*$", re.MULTILINE)
_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p)


class BoundCall:
    """The arrays among the arguments must stay where they are. Their values may change."""

    def __init__(self, locate: Callable[[], int], words: Sequence[int], keep_alive: object) -> None:
        self.locate, self._keep_alive = locate, keep_alive
        self._words = np.array(words, dtype=np.intp)
        self.arguments = self._words.ctypes.data

    @functools.cached_property
    def _function(self) -> Callable[[int], int]:
        return _FUNCTION(self.locate())

    def __call__(self) -> int:
        return self._function(self.arguments)


class Kernel:
    """A function that numba compiles for one signature, when it is first needed."""

    def __init__(self, function: Callable[..., Any], signature: Sequence[Any]) -> None:
        self._function, self._signature = function, types.Tuple(signature)
        self._address = 0

    def bind(self, *arguments: Any) -> BoundCall:
        return BoundCall(self.locate, list(_words(arguments, self._signature)), arguments)

    def locate(self) -> int:
        if not self._address:
            name = f"{self._function.__module__}.{self._function.__name__}"
            self._address = machine_code.load(cached(name, lambda: self._compile(name)), name)
        return self._address

    def _compile(self, name: str) -> bytes:
        function, unpack = inlined(self._function), _unpacker(self._signature)

        def giving_its_result(words: Any) -> int:
            return function(*unpack(words))

        def giving_zero(words: Any) -> int:
            function(*unpack(words))
            return 0

        entry = giving_zero if self._function.__annotations__["return"] is None else giving_its_result
        compiled = numba.cfunc(types.intp(types.CPointer(types.intp)), **_OPTIONS)(entry)
        # A kernel never raises, but the code for that may be left in, and would need numba's helpers to load.
        source = _NUMBAS_HELPER.sub(r"define \1 { unreachable }", compiled.inspect_llvm())
        return machine_code.assemble(source, compiled.native_name, name)


def kernel(*signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, signature)


def _words(value: Any, kind: Any) -> Iterator[int]:
    if isinstance(kind, types.BaseTuple):
        for part in zip(value, kind, strict=True):
            yield from _words(*part)
    elif isinstance(kind, types.Array):
        assert (value.ndim, value.dtype.kind, value.itemsize) == (kind.ndim, kind.dtype.name[0], 8)
        assert kind.layout != "C" or value.flags.c_contiguous
        yield from (value.ctypes.data, *value.shape, *value.strides)
    else:
        yield int(np.float64(value).view(np.int64) if kind == types.float64 else value)


def _unpacker(signature: Any) -> Any:
    """The reverse of `_words`, inside compiled code."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        words = (builder.load(builder.gep(arguments[0], [cgutils.intp_t(n)])) for n in itertools.count())

        def take(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [take(part) for part in kind])
            if not isinstance(kind, types.Array):
                return builder.bitcast(next(words), context.get_value_type(kind))
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(words), array.data.type)
            shape, strides = (list(itertools.islice(words, kind.ndim)) for _ in range(2))
            context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
            return array._getvalue()

        return take(signature)

    return intrinsic(lambda typing, words: (signature(words), generate))
