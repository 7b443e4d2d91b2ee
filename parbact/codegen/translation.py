"""From a kernel's Python to LLVM's assembly language, through numba. Only a process with a cold cache imports this.

Left to itself, numba would optimise each function that a kernel calls and make machine code of it, and then do so
again for each caller. Here it only infers types and writes instructions. `machine_code` does the rest, once.
That takes numba's private parts, which is why its version has an upper bound.
"""

import functools
import gc
import inspect
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import EnumType
from types import FunctionType, ModuleType
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, cpu
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ..errors import InputError, RunError
from . import intrinsics, language, machine_code
from .language import ArrayKind, TupleKind
from .machine_code import codes_in

# With others numba makes slow code or none, and the cache would keep that for runs that did not ask for it.
_SETTINGS = {"DISABLE_JIT": 0, "OPT": 3, "BOUNDSCHECK": 0}
_ENTRY = "entry"


def translate(function: Callable[..., Any], arguments: TupleKind, name: str) -> bytes:
    """A kernel's object code, in which its entry point is called `name`."""
    for setting, usual in _SETTINGS.items():
        if (getattr(numba.config, setting) or 0) != usual:
            raise InputError(f"kernels cannot be compiled with NUMBA_{setting} set. Run once without it to cache them")
    try:
        with global_compiler_lock, _collector_paused():
            body = _lowered(function, tuple(map(_numba_type, arguments.parts)))
            sources = [_entry_point(body), *body.library.sources]
    except (numba.core.errors.NumbaError, AttributeError, KeyError, NameError) as error:
        raise RunError(f"numba {numba.__version__} cannot compile {name}: {error}") from error
    return machine_code.link(sources, _ENTRY, name)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would search numba's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Listing(codegen.JITCodeLibrary):
    """A library that only keeps the text of a function and of all that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.sources: list[str] = []

    def add_ir_module(self, module: ir.Module) -> None:
        self.sources.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Listing):
            self.sources += library.sources
        else:  # one of numba's own, such as `max`, which this call completes
            super().add_linking_library(library)
            self.sources.append(library.get_llvm_str())


def _flags() -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.forceinline = True
    flags.nrt = False  # kernels never allocate, so they need no reference counts
    flags.error_model = "numpy"  # division follows IEEE, not Python
    flags.fastmath = cpu.FastMathOptions({"contract"})
    return flags


@functools.cache
def _lowered(function: Any, argument_types: tuple[Any, ...]) -> Any:
    """Numba's result for a function: its signature, its description and its `_Listing`."""
    copy = FunctionType(function.__code__, _globals(function), closure=function.__closure__)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, copy, argument_types, None, _flags(), {}, _Listing(function.__name__))


def _globals(function: Any) -> dict[str, Any]:
    """A function's global names, with the functions and enums that it uses in forms that numba takes."""
    names = dict(function.__globals__)
    for name in {name for code in codes_in(function.__code__) for name in code.co_names}:
        named = names.get(name)
        if isinstance(named, FunctionType):
            names[name] = _as_intrinsic(named)
        elif isinstance(named, EnumType):  # numba 0.59 cannot index an array with an enum's member
            names[name] = ModuleType(name)
            vars(names[name]).update({key: named[key].value for key in named.__members__})
    return names


@functools.cache
def _as_intrinsic(function: Any) -> Any:
    """What a kernel calls in a function's place. Unlike `numba.njit`, it makes no copy for each constant argument."""
    if function.__module__ == language.__name__:
        return getattr(intrinsics, function.__name__)
    declared = inspect.signature(function)

    def infer(typing: Any, /, *arguments: Any, **keywords: Any) -> Any:
        callee = _lowered(function, declared.bind(*arguments, **keywords).args)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([callee.library])
            return context.call_internal(builder, callee.fndesc, signature, values)

        return callee.signature, generate

    typing = inspect.signature(infer).parameters["typing"]
    vars(infer)["__signature__"] = inspect.Signature([typing, *declared.parameters.values()])
    infer.__name__ = function.__name__
    return intrinsic(infer)


def _numba_type(kind: ArrayKind | TupleKind | type) -> Any:
    if isinstance(kind, ArrayKind):
        return types.Array(numba.typeof(kind.dtype()), kind.ndim, kind.layout)
    if isinstance(kind, TupleKind):
        return types.BaseTuple.from_types([*map(_numba_type, kind.parts)], kind.named)
    return types.float64 if kind is float else types.intp


def _entry_point(body: Any) -> str:
    """The function that calls a kernel with the arguments in its words. It aborts if the kernel raises."""
    context, signature = body.target_context, body.signature
    module = context.create_module(_ENTRY)
    entry = ir.Function(module, ir.FunctionType(cgutils.intp_t, [cgutils.intp_t.as_pointer()]), _ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    words = (builder.load(builder.gep(entry.args[0], [cgutils.intp_t(n)])) for n in itertools.count())
    arguments = [_unpacked(context, builder, kind, words) for kind in signature.args]
    status, result = context.call_internal_no_propagate(builder, body.fndesc, signature, arguments)
    with builder.if_then(status.is_error, likely=False):
        builder.call(ir.Function(module, ir.FunctionType(ir.VoidType(), []), "abort"), [])
        builder.unreachable()
    if signature.return_type == types.none:
        builder.ret(cgutils.intp_t(0))
    else:
        builder.ret(context.cast(builder, result, signature.return_type, types.intp))
    return str(module)


def _unpacked(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """The reverse of `language.words`, inside compiled code."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_unpacked(context, builder, part, words) for part in kind])
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = list(itertools.islice(words, kind.ndim))
    strides = list(itertools.islice(words, kind.ndim))
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()  # noqa: SLF001 (numba has no public way)
