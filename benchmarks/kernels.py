"""The cost of a step, of memory and of starting, each as a ratio to something timed in the same run."""

from harness import NO_FRAMES, OUTPUT, markdown, parbact_json, publish, python  # isort: skip

import json
import statistics
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
from numpy_step import NumpyStep

import parbact

STEP = 0.1
ROUNDS = 15


def in_turns(*tasks):
    """Each task's least time. Taking turns makes a drift in the machine's speed fall on all alike."""
    timings = [[] for _ in tasks]
    for _ in range(ROUNDS + 1):
        for task, times in zip(tasks, timings, strict=True):
            started = time.perf_counter()
            task()
            times.append(time.perf_counter() - started)
    return [min(times[1:]) for times in timings]


def simulation(stack, name, cells, step=STEP, order=4):
    overrides = NO_FRAMES | {"grid.cells": cells, "grid.order": order, "time.step": step, "time.end": 1e5 * step}
    return stack.enter_context(parbact.Simulation(parbact.load(name, overrides)))


def stepping(running, count):
    return lambda: running.advance_to(running.t + count * running.case.time.step)


def repeated(function, count):
    return lambda: [function() for _ in range(count)]


def against_numpy(cells, count):
    with ExitStack() as stack:
        ours = simulation(stack, "endemic", cells)
        theirs = NumpyStep(ours.gather("u"), ours.gather("v"), STEP)
        compiled, plain = in_turns(stepping(ours, count), repeated(theirs, count))
        assert abs(ours.gather("u") - theirs.u).max() < 1e-9, "the two must compute the same"
    each = 1e9 / count / (cells + 1) ** 2
    return f"{plain / compiled:.1f} times as fast ({compiled * each:.1f} ns a node against {plain * each:.0f})"


def against_memory(cells=4096, count=20):
    with ExitStack() as stack:
        a, b = np.ones((2, cells + 1, cells + 1))
        adding = repeated(lambda: np.add(a, b, out=a), count)
        step, add = in_turns(stepping(simulation(stack, "endemic", cells), count), adding)
    each = 1e9 / count / a.size
    return f"{step / add:.1f} times as long ({step * each:.1f} ns a node against {add * each:.2f})"


def source_terms():
    with ExitStack() as stack:
        runs = simulation(stack, "manufactured", 160, 1 / 160**2), simulation(stack, "endemic", 160)
        manufactured, endemic = in_turns(*(stepping(running, 250) for running in runs))
    return f"{manufactured / endemic:.2f} times as long"


def dying_outbreak():
    """The worst of the stretches on the way to t = 2000, each against early steps timed beside it."""
    with ExitStack() as stack:
        late, ratios = simulation(stack, "extinction", 160), []
        while late.t < 1999:
            early_seconds, late_seconds = in_turns(
                stepping(simulation(stack, "extinction", 160), 100), stepping(late, 100)
            )
            ratios.append(late_seconds / early_seconds)
    return f"{max(ratios):.2f} times as long at worst, {statistics.median(ratios):.2f} typically"


def flux_form(cells, count):
    with ExitStack() as stack:
        flux, compact = in_turns(*(stepping(simulation(stack, "endemic", cells, order=n), count) for n in (2, 4)))
    return f"{flux / compact:.2f} times as long"


_PEAK_MEMORY = """
import json, sys, parbact
from mpi4py import MPI
cells, end, more = map(json.loads, sys.argv[1:])
overrides = {"grid.cells": cells, "time.end": end, "time.start": "damped", "output": {"every": False, "times": []}}
parbact.run(parbact.load("endemic", overrides | more), "scratch.h5", overwrite=True)
peak = MPI.COMM_WORLD.reduce(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024)
print(peak or "")
"""


def peak_memory(cells, end, overrides=None):
    return int(python("-c", _PEAK_MEMORY, cells, end, json.dumps(overrides or {}), ranks=2))


def bytes_a_node(cells, overrides):
    return f"{(peak_memory(cells, 1, overrides) - peak_memory(16, 1, overrides)) / (cells + 1) ** 2:.0f} bytes a node"


def start_up():
    imports = "import numpy, llvmlite.binding, h5py; from mpi4py import MPI; from petsc4py import PETSc"
    tiny, bare = in_turns(lambda: parbact_json("endemic", "--cells", 10, "--end", 1), lambda: python("-c", imports))
    return f"{tiny / bare:.2f} times as long ({tiny:.2f} s against {bare:.2f})"


def steady_state():
    """The run is already within 1e-8 of the steady state at its end, t = 250."""
    case, scratch = parbact.load("endemic"), OUTPUT / "scratch.h5"
    steady, run = in_turns(*(partial(solve, case, scratch, overwrite=True) for solve in (parbact.steady, parbact.run)))
    return f"{steady / run:.2f} times as long ({steady:.2f} s against {run:.2f})"


def iterations():
    from parbact.files import built_in_cases

    counts = {name: parbact_json(name, "--scheme", "cn")["ksp_iterations_max"] for name in built_in_cases()}
    return f"{min(counts.values())} to {max(counts.values())}"


if __name__ == "__main__":
    rows = [
        ("ADI step at 160², against NumPy + LAPACK", against_numpy(160, 200)),
        ("ADI step at 2048², against NumPy + LAPACK", against_numpy(2048, 10)),
        ("ADI step at 4096², against `a += b`", against_memory()),
        ("a step of `manufactured`, against one of `endemic`", source_terms()),
        ("late steps of `extinction` to t = 2000, against early ones", dying_outbreak()),
        ("a step in flux form at 160², against a compact one", flux_form(160, 200)),
        ("a step in flux form at 2048², against a compact one", flux_form(2048, 10)),
        ("peak memory on two ranks, the paper's step", bytes_a_node(4096, {})),
        ("the same with `time.order = 4`", bytes_a_node(2048, {"time.order": 4})),
        ("the same with adaptive steps", bytes_a_node(2048, {"time.tolerance": 1e-2})),
        ("the same in flux form, fixed steps", bytes_a_node(2048, {"grid.order": 2})),
        (
            "peak memory after 100,000 steps, against 1,000",
            f"{peak_memory(32, 10_000) / peak_memory(32, 100):.3f} times as much",
        ),
        ("a warm run on 10², against the bare imports", start_up()),
        ("`steady endemic`, against the run", steady_state()),
        ("most CN iterations in a solve, over the built-in cases", iterations()),
    ]
    publish("kernels.md", markdown(["what", "measured"], rows))
