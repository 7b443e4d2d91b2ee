"""Compiling with numba, through a cache that many ranks, jobs and kinds of CPU can share."""

import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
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
    path = cache_folder() / f"{name}.py"
    if not path.exists() or path.read_text(errors="replace") != source:
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            draft.write(source)
        os.replace(draft.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return _cached(lambda cache: numba.cfunc(signature, cache=cache, **OPTIONS)(module.generated))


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
    """A folder for this CPU and this version of the kernels.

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

    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    preferred = os.environ.get("PARBACT_CACHE") or os.path.join(numba.config.CACHE_DIR or home, "parbact")
    for root in (Path(preferred), Path(tempfile.gettempdir(), f"parbact-{os.getuid()}")):
        folder = root / digest.hexdigest()[:16]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so a folder in /tmp that someone else made will not do.
            if root == Path(preferred) or root.lstat().st_uid == os.getuid():
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder.absolute()
        except OSError:
            continue
    return Path(tempfile.mkdtemp(prefix="parbact-"))
