"""Error against time on a round lake, for parbact and for FiPy on a Gmsh mesh. Set-up and meshing are left out."""

from harness import NO_FRAMES, OUTPUT, publish, python  # isort: skip

import json
import logging
import time

import h5py
import numpy as np
from accuracy import PEERS, Point, report

import parbact

LAKE = OUTPUT.parent / "tests/cases/known/lake.toml"
ERRORS = (1e-3, 3e-4, 1e-4, 3e-5)

# Each ladder follows the solver's own best trade between grid and step, found by a search.
OURS = [
    *({"cells": cells, "tolerance": 1e-2} for cells in (19, 31, 39)),
    *({"cells": cells, "step": 1 / steps, "start": "plain"} for cells, steps in ((21, 16), (39, 48))),
    *(
        {"cells": cells, "step": 1 / steps, "start": "plain", "order": 4}
        for cells, steps in ((47, 4), (55, 5), (60, 6), (84, 10), (95, 10), (103, 10), (111, 12))
    ),
]
THEIRS = [
    {"size": size, "steps": steps, "order": 4, "solver": solver}
    for size, steps, solver in (
        *((0.15, 1, "lu"), (0.13, 2, "lu"), (0.1, 2, "lu"), (0.07, 2, "cg"), (0.05, 2, "cg"), (0.042, 2, "cg")),
        *((0.035, 3, "cg"), (0.025, 3, "cg"), (0.021, 3, "cg")),
    )
]


def solve_with_parbact(cells, **steps):
    overrides = {"grid.cells": [cells, round(cells * 80 / 84)], "time": steps}
    case, timings = parbact.load(LAKE, NO_FRAMES | overrides), []
    while len(timings) < 2 or sum(map(sum, timings)) < 3:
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


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)  # the longest steps are warned of, as is to be expected
    publish("lake.md", f"The error is the root of the mean square, by area, at t = 1.\n\n{report(measure(), ERRORS)}")
