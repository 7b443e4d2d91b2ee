"""The state of the process: MPI and PETSc, started in the right order, their log, and the floating-point mode.

The rest of the package takes MPI and PETSc from here.
"""

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

# mpi4py goes first, so that it owns MPI and ends it only after PETSc has ended.

# Here, not where it is used: starting SLEPc is collective on all ranks, and a job hangs at its end if some never do.
try:
    from slepc4py import SLEPc
except ImportError:
    SLEPc = None

__all__ = ["MPI", "PETSc", "SLEPc"]


T = TypeVar("T")

# Entering an event costs as much as stepping a few hundred nodes, so there are none unless PETSc is logging.
_LOGGING = PETSc.Log.isActive() if hasattr(PETSc.Log, "isActive") else PETSc.Options().hasName("log_view")
# Which 32-bit word of the C library's fenv_t holds the control register, and its bits for flushing.
_CONTROL = {"x86_64": (7, 0x8040), "aarch64": (0, 1 << 24)}
_MACHINE = platform.machine()
_Environment = ctypes.c_uint32 * 16


def _event(name: str) -> AbstractContextManager[object]:
    return PETSc.Log.Event(name) if _LOGGING else nullcontext()


STENCIL, LINES, EXCHANGE, OUTPUT = map(_event, ("Stencil", "Lines", "Exchange", "Output"))
SET_UP, STEPPING = (PETSc.Log.Stage(name) if _LOGGING else nullcontext() for name in ("Set-up", "Stepping"))


def logged(event: AbstractContextManager[object], call: Callable[[], T]) -> Callable[[], T]:
    """The call wrapped in an event, or the call itself unless PETSc is logging."""

    def within_event() -> T:
        with event:
            return call()

    return within_event if _LOGGING else call


def _math_library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libm.so.6") if _MACHINE in _CONTROL else None
    except OSError:
        return None


_LIBM = _math_library()
# NumPy works these out once, and warns if it is first asked while they are flushed.
np.finfo(np.float32), np.finfo(np.float64)


@contextmanager
def flush_subnormals() -> Iterator[None]:
    """Flush subnormal numbers to zero in this thread, on Linux with glibc.

    A dying outbreak reaches numbers below 1e-308, and many CPUs are very slow there. On other systems the results are
    the same, and may come more slowly.
    """
    if _LIBM is None:
        yield
        return
    before = _Environment()
    _LIBM.fegetenv(before)
    flushing = _Environment.from_buffer_copy(before)
    word, bits = _CONTROL[_MACHINE]
    flushing[word] |= bits
    _LIBM.fesetenv(flushing)
    try:
        yield
    finally:
        _LIBM.fesetenv(before)
