"""From a kernel's Python to machine code, through numba. Only a process that finds its cache cold imports this."""

import functools
import itertools
import re
import sys
from collections.abc import Callable
from enum import EnumType
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import intrinsics, lanes, machine_code
from .arguments import ArrayKind, TupleKind

# Kernels never allocate, so they do without numba's reference counts. Division follows IEEE, not Python.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_NUMBAS_HELPER = re.compile(r"^declare (.* @(?:numba|NRT)_\w+\(.*\)).*$", re.MULTILINE)


def translate(function: Callable[..., Any], arguments: TupleKind, name: str) -> bytes:
    body, unpack = _jitted(function), _unpacker(_numba_type(arguments))

    def giving_its_result(words: Any) -> int:
        return body(*unpack(words))

    def giving_zero(words: Any) -> int:
        body(*unpack(words))
        return 0

    entry = giving_zero if function.__annotations__["return"] is None else giving_its_result
    compiled = numba.cfunc(types.intp(types.CPointer(types.intp)), **_OPTIONS)(entry)
    # A kernel never raises, but the code for that may be left in, and would need numba's helpers to load.
    source = _NUMBAS_HELPER.sub(r"define \1 { unreachable }", compiled.inspect_llvm())
    return machine_code.assemble(source, compiled.native_name, name)


@functools.cache
def _jitted(function: Any) -> Any:
    """A copy of a function that calls the compiled forms of the functions that it names."""
    if function.__module__ == lanes.__name__:
        return getattr(intrinsics, function.__name__)
    names = dict(vars(sys.modules[function.__module__]))
    for name in _names_in(function.__code__):
        named = names.get(name)
        if isinstance(named, FunctionType):
            names[name] = _jitted(named)
        elif isinstance(named, EnumType):  # numba 0.59 cannot index an array with an enum's member
            names[name] = ModuleType(name)
            vars(names[name]).update({key: named[key].value for key in named.__members__})
    copy = FunctionType(function.__code__, names, closure=function.__closure__)
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(copy)


def _names_in(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, type(code))))


def _numba_type(kind: ArrayKind | TupleKind | type) -> Any:
    if isinstance(kind, ArrayKind):
        return types.Array(numba.typeof(kind.dtype()), kind.ndim, kind.layout)
    if isinstance(kind, TupleKind):
        return types.BaseTuple.from_types([*map(_numba_type, kind.parts)], kind.named)
    return types.float64 if kind is float else types.intp


def _unpacker(signature: Any) -> Any:
    """The reverse of `arguments.words`, inside compiled code."""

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
