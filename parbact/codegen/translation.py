"""From a kernel's Python to machine code, through numba. Only a process that finds its cache cold imports this."""

import functools
import itertools
import sys
from collections.abc import Callable
from enum import EnumType
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..errors import InputError, RunError
from . import intrinsics, lanes, machine_code
from .arguments import ArrayKind, TupleKind
from .cache import codes_in

# Kernels never allocate, so they do without numba's reference counts. That option is private to numba, which is
# one reason for the upper bound on its version. Division follows IEEE, not Python.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
# With others numba makes slow code or none, and the cache would keep that for runs that did not ask for it.
_SETTINGS = {"DISABLE_JIT": 0, "OPT": 3, "BOUNDSCHECK": 0}


def translate(function: Callable[..., Any], arguments: TupleKind, name: str) -> bytes:
    """A kernel's object code, in which its entry point is called `name`."""
    for setting, usual in _SETTINGS.items():
        if (getattr(numba.config, setting) or 0) != usual:
            raise InputError(f"kernels cannot be compiled with NUMBA_{setting} set. Run once without it to cache them")
    try:
        compiled = _with_words(function, arguments)
    except (numba.core.errors.NumbaError, AttributeError, KeyError, NameError) as error:
        raise RunError(f"numba {numba.__version__} cannot compile {name}: {error}") from error
    return machine_code.assemble(compiled.inspect_llvm(), compiled.native_name, name)


def _with_words(function: Callable[..., Any], arguments: TupleKind) -> Any:
    body = _jitted(function)
    unpack = _unpacker(_numba_type(arguments))

    def giving_its_result(words: Any) -> int:
        return body(*unpack(words))

    def giving_zero(words: Any) -> int:
        body(*unpack(words))
        return 0

    entry = giving_zero if function.__annotations__["return"] is None else giving_its_result
    return numba.cfunc(types.intp(types.CPointer(types.intp)), **_OPTIONS)(entry)


@functools.cache
def _jitted(function: Any) -> Any:
    """A copy of a function that calls the compiled forms of the functions that it names."""
    if function.__module__ == lanes.__name__:
        return getattr(intrinsics, function.__name__)
    names = dict(vars(sys.modules[function.__module__]))
    for name in {name for code in codes_in(function.__code__) for name in code.co_names}:
        named = names.get(name)
        if isinstance(named, FunctionType):
            names[name] = _jitted(named)
        elif isinstance(named, EnumType):  # numba 0.59 cannot index an array with an enum's member
            names[name] = ModuleType(name)
            vars(names[name]).update({key: named[key].value for key in named.__members__})
    copy = FunctionType(function.__code__, names, closure=function.__closure__)
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(copy)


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
            return array._getvalue()  # noqa: SLF001 (numba has no public way)

        return take(signature)

    return intrinsic(lambda typing, words: (signature(words), generate))
