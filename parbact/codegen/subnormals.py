"""Treating numbers below 1e-308 as zero. A dying outbreak reaches them, and many CPUs are very slow there."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# Which 32-bit word of the C library's fenv_t holds the control register, and its bits for flushing.
_CONTROL = {"x86_64": (7, 0x8040), "aarch64": (0, 1 << 24)}
_MACHINE = platform.machine()
_Environment = ctypes.c_uint32 * 16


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

    Elsewhere the results are the same, and may come more slowly.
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
