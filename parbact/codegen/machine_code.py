"""From LLVM's assembly language to machine code for this CPU, and from that to a function's address."""

import ctypes
import functools
import os
from typing import Any

import llvmlite.binding as llvm

from ..errors import RunError

_PROCESS = ctypes.CDLL(None)
# A kernel never raises, but numba may leave the code for that in. A warm run has no numba, so these become abort().
_FOR_RAISING = "gil_ensure", "gil_release", "unpickle", "runtime_build_excinfo_struct", "do_raise"
_STAND_INS = {f"numba_{name}": f"parbact.{name}" for name in _FOR_RAISING}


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
    for name in _STAND_INS.values():
        llvm.add_symbol(name, ctypes.cast(_PROCESS.abort, ctypes.c_void_p).value)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def assemble(source: str, function: str, name: str) -> bytes:
    """Object code in which `function` is called `name`, and nothing else is visible."""
    module = llvm.parse_assembly(source)
    module.triple = _assembler().triple
    module.data_layout = str(_assembler().target_data)
    for value in (*module.functions, *module.global_variables):
        if value.name == function:
            value.name = name
        elif not value.is_declaration:
            value.linkage = "internal"
        elif value.name in _STAND_INS:
            value.name = _STAND_INS[value.name]
        elif not (value.name.startswith("llvm.") or hasattr(_PROCESS, value.name)):
            raise RunError(f"{name} needs {value.name}, but a kernel may call only other kernels' functions and libm")
    module.verify()
    return _assembler().emit_object(module)


def load(code: bytes, name: str) -> int:
    """The address of a function, which stays loaded for good."""
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(name)
