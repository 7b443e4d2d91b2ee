"""From LLVM's assembly language to machine code for this CPU, and from that to a function's address.

The code is kept on disk, in a cache that many ranks, jobs and kinds of CPU can share. A kernel's entry is named after
its `ingredients`, which are found without numba.
"""

import ctypes
import functools
import hashlib
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import EnumType
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ..errors import RunError

_PROCESS = ctypes.CDLL(None)
# The modules that decide what machine code a kernel or a formula becomes.
_BRIDGE = "intrinsics", "language", "machine_code", "translation"

_compilations: list[tuple[float, float]] = []  # when each began and ended


def _cpu() -> tuple[str, str]:
    """The name and the features, with numba's settings for choosing another CPU."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    return name, os.environ.get("NUMBA_CPU_FEATURES", "" if name.lower() == "generic" else features)


CPU = _cpu()
# Doubles at a time in generated code. With more than its registers hold, a long formula is mostly spills.
WIDTH = 8 if "+avx512f" in CPU[1] else 4


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*CPU, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


_assembler = functools.cache(_machine)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _parsed(source: str) -> Any:
    module = llvm.parse_assembly(source)
    module.triple = _assembler().triple
    module.data_layout = str(_assembler().target_data)
    return module


def assemble(source: str, function: str, name: str) -> bytes:
    """Object code for a function that needs no optimising, in which it is called `name`."""
    module = _parsed(source)
    _export(module, function, name)
    return _emit(module, name)


def link(sources: Iterable[str], function: str, name: str) -> bytes:
    """Optimised object code for a function of several modules, in which it is called `name`."""
    module = _parsed("")
    for source in dict.fromkeys(sources):
        module.link_in(_parsed(source))
    _export(module, function, name)
    _optimise(module)
    return _emit(module, name)


def _export(module: Any, function: str, name: str) -> None:
    """Rename a function, and hide all else."""
    for value in (*module.functions, *module.global_variables):
        if value.name == function:
            value.name = name
        elif not value.is_declaration:
            value.linkage = "internal"
    module.verify()


def _optimise(module: Any) -> None:
    """LLVM's -O3. As in numba, loops are vectorised and straight code is not."""
    if hasattr(llvm, "create_pass_builder"):
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        options.slp_vectorization = False
        builder = llvm.create_pass_builder(_assembler(), options)
        builder.getModulePassManager().run(module, builder)
    else:  # llvmlite before 0.44
        builder = llvm.create_pass_manager_builder()
        builder.opt_level = 3
        builder.loop_vectorize = True
        builder.inlining_threshold = 275
        passes = llvm.create_module_pass_manager()
        _assembler().add_analysis_passes(passes)
        builder.populate(passes)
        passes.run(module)


def _emit(module: Any, name: str) -> bytes:
    for value in (*module.functions, *module.global_variables):
        if value.is_declaration and not (value.name.startswith("llvm.") or hasattr(_PROCESS, value.name)):
            raise RunError(f"{name} needs {value.name}, but a kernel may call only other kernels' functions and libm")
    return _assembler().emit_object(module)


def load(code: bytes, name: str) -> int:
    """The address of a function, which stays loaded for good."""
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(name)


def codes_in(code: CodeType) -> list[CodeType]:
    """A function's code object, and those of the functions within it."""
    return [code, *(nested for inner in code.co_consts if isinstance(inner, CodeType) for nested in codes_in(inner))]


def ingredients(function: Any) -> Iterator[object]:
    """All that a function's machine code depends on: its bytecode, and the numbers and the functions that it names."""
    named = [cell.cell_contents for cell in function.__closure__ or ()] + list(function.__defaults__ or ())
    for code in codes_in(function.__code__):
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        yield code.co_code, code.co_names, constants
        named += map(function.__globals__.get, code.co_names)
    for value in named:
        if isinstance(value, FunctionType):
            yield from ingredients(value)
        elif isinstance(value, int | float | tuple | EnumType):
            yield list(value) if isinstance(value, EnumType) else value


def seconds_compiling(since: float) -> float:
    """What this process has spent on code that was not in the cache."""
    return sum(end - start for start, end in _compilations if start >= since)


def cached(name: str, make: Callable[[], bytes], keep: bool = True) -> bytes:
    """The code of that name from the cache, or else from `make`. It is then stored, if `keep`.

    A cache that is damaged, full or someone else's costs only time.
    """
    for folder in (_shared_folder, cache_folder):
        with suppress(OSError):
            stored = (folder() / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    before = time.monotonic()
    code = make()
    path = cache_folder() / name
    _compilations.append((before, time.monotonic()))
    if not keep:
        return code
    # Not tempfile's, whose files only their owner can read.
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    with suppress(OSError):
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    return code


def _shared_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("PARBACT_CACHE") or os.path.join(os.environ.get("NUMBA_CACHE_DIR") or home, "parbact")
    return Path(root, _version())


@functools.cache
def cache_folder() -> Path:
    """Where new code goes. It follows the umask, so that a group can share it."""
    try:
        return _writable(_shared_folder())
    except OSError:
        return _private_folder()


@functools.cache
def _private_folder() -> Path:
    root = Path(tempfile.gettempdir(), f"parbact-{os.getuid()}")
    with suppress(OSError):
        root.mkdir(mode=0o700, exist_ok=True)
        # Code is loaded from here, so a folder in /tmp that someone else made will not do.
        if root.lstat().st_uid == os.getuid():
            return _writable(root / _version())
    return Path(tempfile.mkdtemp(prefix="parbact-"))


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder.absolute()


@functools.cache
def _version() -> str:
    """The name of a folder for this CPU and this version of the bridge."""
    digest = hashlib.sha256(repr((CPU, llvmlite.__version__, sys.version)).encode())
    for name in _BRIDGE:
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    return digest.hexdigest()[:16]
