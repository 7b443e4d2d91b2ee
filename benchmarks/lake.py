"""Error against time on a round lake, for parbact and for FiPy on a Gmsh mesh. Set-up and meshing are left out."""

from harness import NO_FRAMES, OUTPUT, markdown, publish, python  # isort: skip

import json
import logging
import time

import h5py
import numpy as np
from accuracy import PEERS, Point, time_to

import parbact

LAKE = OUTPUT.parent / "tests/cases/known/lake.toml"
ERRORS = (1e-3, 3e-4, 1e-4, 3e-5)
GOAL = 100

# Each ladder follows the solver's own best trade between grid and step, found by a search.
OURS = [
    {"cells": cells, "steps": steps, "order": order}
    for cells, steps, order in (
        *((16, 16, 2), (21, 16, 2), (30, 24, 2), (42, 32, 2), (42, 48, 2), (60, 80, 2)),
        *((30, 3, 4), (42, 5, 4), (60, 6, 4), (84, 10, 4), (105, 14, 4), (126, 18, 4)),
    )
]
THEIRS = [
    {"size": size, "steps": steps, "order": 4, "solver": solver}
    for size, steps, solver in (
        *((0.15, 1, "lu"), (0.13, 2, "lu"), (0.1, 2, "lu"), (0.07, 2, "cg"), (0.05, 2, "cg"), (0.042, 2, "cg")),
        *((0.035, 3, "cg"), (0.025, 3, "cg"), (0.021, 3, "cg")),
    )
]


def solve_with_parbact(cells, steps, order):
    overrides = {"grid.cells": [cells, round(cells * 80 / 84)], "time": {"step": 1 / steps, "order": order}}
    case, timings = parbact.load(LAKE, NO_FRAMES | overrides | {"time.start": "plain"}), []
    while len(timings) < 2 or sum(map(sum, timings)) < 0.5:
        started = time.perf_counter()
        with parbact.Simulation(case) as simulation:
            prepared = time.perf_counter()
            simulation.advance_to(1)
            w = simulation.gather("w")
            timings.append((time.perf_counter() - prepared, prepared - started))
    parbact.run(case, OUTPUT / "scratch.h5", overwrite=True)
    with h5py.File(OUTPUT / "scratch.h5") as result:
        x, y, area = (result[name][...] for name in ("x", "y", "area"))
    errors, on_land = w - (2 - x**2 - y[:, None] ** 2) / np.e, area > 0
    seconds, preparing = min(timings)
    error = np.sqrt(np.average(errors[on_land] ** 2, weights=area[on_land]))
    return {"seconds": seconds, "error": error, "preparing": preparing}


def measure():
    peer = python(PEERS / "lake_with_fipy.py", json.dumps(THEIRS), interpreter=OUTPUT.parent / ".venv-peers/bin/python")
    return {
        "parbact": [Point(**solve_with_parbact(**settings), settings=settings) for settings in OURS],
        "FiPy": [Point(**found, settings=settings) for found, settings in zip(json.loads(peer), THEIRS, strict=True)],
    }


def report(points):
    rows = []
    for solver, ladder in points.items():
        for point in ladder:
            settings = ", ".join(f"{key} {value}" for key, value in point.settings.items())
            rows.append([solver, settings, f"{point.error:.1e}", f"{point.seconds:.3g}", f"{point.preparing:.2g}"])
    ratios = []
    for error in ERRORS:
        mine, theirs = (time_to(error, ladder) for ladder in points.values())
        times = [f"{seconds:.3g}" if seconds else "not reached" for seconds in (mine, theirs)]
        ratio = f"{theirs / mine:.0f}{f', short of {GOAL}' * (theirs < GOAL * mine)}" if mine and theirs else ""
        ratios.append([f"{error:.0e}", *times, ratio])
    tables = (
        markdown(["solver", "settings", "error", "seconds", "preparing"], rows),
        markdown(["to an error of", "parbact's seconds", "FiPy's seconds", "ratio"], ratios),
    )
    return "## lake\n\nThe error is the root of the mean square, by area, at t = 1.\n\n" + "\n".join(tables)


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)  # the longest steps are warned of, as is to be expected
    publish("lake.md", report(measure()))
