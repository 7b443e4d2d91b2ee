"""From LLVM's assembly language to machine code for this CPU, and from that to a function's address."""

import ctypes
import functools
import os
from collections.abc import Iterable
from typing import Any

import llvmlite.binding as llvm

from ..errors import RunError

_PROCESS = ctypes.CDLL(None)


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
