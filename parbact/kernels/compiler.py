"""Compiling with numba, through a cache that many ranks, jobs and kinds of CPU can share."""

import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

# Kernels never allocate, so they do without numba's reference counts. Division follows IEEE, not Python.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

# A part of a kernel.
inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


class Kernel:
    """A function compiled for one signature when first asked for."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self._function, self._signature = function, signature

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        """The compiled code itself. It skips numba's dispatch, so the arguments must have the signature's types."""
        self._dispatcher = _cached(lambda cache: numba.njit(self._signature, cache=cache, **OPTIONS)(self._function))
        return self._dispatcher.get_overload(self._signature)


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, arguments)


@functools.cache
def compile_generated(source: str, signature: Any) -> Any:
    """The C function for the `generated` that a module's source defines. numba can cache only what is in a file."""
    name = "parbact_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    try:
        path = _stored(source, cache_folder() / f"{name}.py")
    except OSError:
        # The cache is full, or holds someone else's file that we may neither read nor replace.
        path = _stored(source, _private_folder() / f"{name}.py")
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return _cached(lambda cache: numba.cfunc(signature, cache=cache, **OPTIONS)(module.generated))


def _stored(source: str, path: Path) -> Path:
    with suppress(OSError):
        if path.read_text(errors="replace") == source:
            return path
    # Not tempfile's, whose files only their owner can read.
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        draft.write_text(source)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def _cached(compile_it: Callable[[bool], Any]) -> Any:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        return compile_it(True)
    except Exception:
        # A damaged or full cache must cost only time. A real fault comes up again here.
        return compile_it(False)
    finally:
        numba.config.CACHE_DIR = users_folder


@functools.cache
def cache_folder() -> Path:
    """It follows the umask, so that a group can share it."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("PARBACT_CACHE") or os.path.join(numba.config.CACHE_DIR or home, "parbact")
    try:
        return _writable(Path(root, _version()))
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


def _version() -> str:
    """The name of a folder for this CPU and this version of the kernels.

    With one version of each function in a folder, jobs that race to fill it write the same files, each atomically.
    """
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    cpu = (llvm.get_host_cpu_name(), features, numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    digest = hashlib.sha256(repr((cpu, numba.__version__, sys.version)).encode())
    for module in ("compiler.py", "compact.py", "history.py", "lanes.py", "tridiagonal.py"):
        digest.update(Path(__file__).with_name(module).read_bytes())
    return digest.hexdigest()[:16]
