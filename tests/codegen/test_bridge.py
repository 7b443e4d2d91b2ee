"""The bridge to numba: what it refuses, and what its cache depends on."""

import gc
import math
import signal
import sys

import numpy as np
import pytest
from support import command

import parbact
from parbact.codegen import machine_code
from parbact.codegen.compiler import Kernel
from parbact.codegen.language import Vector

FACTOR = 2.0


def scaled(value):
    return FACTOR * value


def scale(values: Vector) -> None:
    values[0] = scaled(values[0])


def needs_a_helper(values: Vector) -> None:
    values[0] = math.gamma(values[0])


def allocates(values: Vector) -> None:
    values[0] = np.ones(3).sum()


def stretched(value, by):
    return value * by


def stretch(values: Vector) -> None:
    values[0] = stretched(values[0], 2) + stretched(values[0], 3) + stretched(by=len(values), value=values[0])


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PARBACT_CACHE", str(tmp_path))
    monkeypatch.setattr(machine_code, "cache_folder", machine_code.cache_folder.__wrapped__)


def test_a_kernel_follows_a_constant_of_a_function_that_it_calls(monkeypatch):
    from parbact.codegen import translation

    values = np.ones(1)
    Kernel(scale).bind(values)()
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 5.0)
    translation._lowered.cache_clear()
    translation._as_intrinsic.cache_clear()
    Kernel(scale).bind(values)()
    assert values[0] == 10


def test_a_function_is_translated_once_whatever_constants_it_is_given():
    from parbact.codegen import translation

    translation._lowered.cache_clear()
    values = np.ones(1)
    Kernel(stretch).bind(values)()
    assert values[0] == 6
    assert translation._lowered.cache_info().currsize == 2


def test_compiling_leaves_numba_and_the_garbage_collector_as_they_were():
    import numba

    Kernel(scale).locate()
    assert gc.isenabled()
    assert numba.njit(lambda count: np.ones(count).sum())(3) == 3


def test_a_kernel_that_raises_aborts():
    script = "from parbact.codegen.compiler import Kernel\ndef f(n: int) -> None: assert n\nKernel(f).bind(0)()"
    command(program=("-c", script), status=-signal.SIGABRT)


@pytest.mark.parametrize(
    ("function", "message"), [(needs_a_helper, "needs numba_gamma"), (allocates, "cannot compile")]
)
def test_a_kernel_that_needs_numba_to_run_is_refused(function, message):
    with pytest.raises(parbact.RunError, match=message):
        Kernel(function).locate()


@pytest.mark.parametrize("setting", ["NUMBA_OPT=0", "NUMBA_DISABLE_JIT=1"])
def test_settings_that_spoil_the_code_are_refused_and_leave_none(tmp_path, setting):
    name, value = setting.split("=")
    done = command("endemic", "--cells", 8, env={name: value, "PARBACT_CACHE": str(tmp_path / "cold")}, status=2)
    assert name in done.stderr
    assert not [path for path in tmp_path.glob("cold/*/*") if "formula." not in path.name]
