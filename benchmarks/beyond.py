"""What terms that reach beyond a node cost; and movement that depends on the species, beside FiPy and py-pde."""

from harness import NO_FRAMES, OUTPUT, markdown, publish, python  # isort: skip

import json
import logging
import time
from pathlib import Path

import numpy as np
from peers.common import FRONTS
from scipy.interpolate import RectBivariateSpline

import parbact

PEERS, CELLS = Path(__file__).parent / "peers", 128
CLOSED = {"boundary": {"derivative": 0}}
SPECIES = {
    "crowding": {"u": {"diffusion": "2 * u", "initial": "max(1 - (x^2 + y^2) / 16, 0)", **CLOSED}},
    "chemotaxis": {
        "u": {"diffusion": 1, "follows": "exp(3 * v)", "initial": "1 + cos(x) * (0.5 * cos(y) + 0.3)", **CLOSED},
        "v": {"diffusion": 1, "reaction": "u - v", "initial": 1, **CLOSED},
    },
}
ERROR = 1e-3  # the mean error over the mean of u. Every solver's error in space is below it
LADDERS = {
    "parbact": [{"tolerance": one} for one in (0.1, 0.03, 0.01, 3e-3, 1e-3)]
    + [{"step": 1 / n} for n in (4, 8, 16, 32, 64)],
    "py-pde": [{"tolerance": one} for one in (1e-2, 1e-3, 1e-4)],
    "FiPy": [{"steps": one} for one in (50, 100, 200, 400, 800)],
}


def timed(cases, repeats):
    """Each one's least time and its steps, and the last one's u. They take turns."""
    simulations, least = [parbact.Simulation(case) for case in cases], np.full(len(cases), np.inf)
    for n in list(range(len(cases))) * repeats:
        simulations[n].reset()
        began = time.perf_counter()
        simulations[n].advance_to(cases[n].time.end)
        least[n] = min(least[n], time.perf_counter() - began)
    found = least, np.array([one.steps for one in simulations]), simulations[-1].gather(cases[-1].species_names[0])
    for one in simulations:
        one.close()
    return found


def cost_of_terms():
    rows, more = [], "infection + 0.01 * roads(I) / total(1, districts) + 1e-6 * total(I)"
    for spacing in (1.6, 0.4):
        for name, steps in (("adaptive", {}), ("fixed", {"time.step": 0.25})):
            plain = parbact.load("island", NO_FRAMES | steps | {"grid.spacing": spacing, "time.end": 100})
            links = {"links.roads": {"regions": "districts", "weight": "100 / distance^2"}, "species.I.reaction": more}
            seconds, counts, _ = timed([plain, plain.replace(links)], 7)
            rows.append(
                (f"island at {spacing} km, {name} steps", f"{seconds[1] / counts[1] / seconds[0] * counts[0]:.2f}")
            )
    return markdown(["a step with a total and links", "over a plain one"], rows)


def solve(solver, model, cells, **settings):
    side, end, _ = FRONTS[model]
    if solver == "parbact":
        tables = {"grid": {"cells": [cells] * 2, "x": [0, side], "y": [0, side]}, "species": SPECIES[model]}
        seconds, _, u = timed([parbact.load(tables | {"time": {"end": end, **settings}})], 5 if cells == CELLS else 1)
        return np.linspace(0, side, cells + 1), u, seconds[0]
    words = json.dumps({"peer": solver, "model": model, "cells": cells, **settings})
    python(PEERS / "fronts.py", words, "peer.npz", interpreter=PEERS.parents[1] / ".venv-peers/bin/python")
    with np.load(OUTPUT / "peer.npz") as found:
        return found["nodes"], found["u"], float(found["seconds"])


def beside_peers(model):
    if model == "chemotaxis":
        fine, u, _ = solve("parbact", model, 3 * CELLS, tolerance=1e-5)
        exact = RectBivariateSpline(fine, fine, u)
    else:

        def exact(y, x):
            return np.maximum(1 - (x**2 + y[:, None] ** 2) / 16 / 8**0.5, 0) / 8**0.5

    def least_seconds(solver):
        found = []
        for settings in LADDERS[solver]:
            try:
                nodes, u, seconds = solve(solver, model, CELLS, **settings)
            except parbact.RunError:  # fixed steps that are too long
                continue
            if abs(u - exact(nodes, nodes)).mean() < ERROR * u.mean():
                found.append((seconds, str(settings)))
                if solver != "parbact":
                    break
        return min(found, default=(np.nan, "none is accurate enough"))

    best = {solver: least_seconds(solver) for solver in LADDERS}
    best["parbact with no setting"] = solve("parbact", model, CELLS)[2], ""
    return [
        (model, name, how, f"{seconds:.3g} s", f"{seconds / best['parbact'][0]:.3g}")
        for name, (seconds, how) in best.items()
    ]


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)
    publish("terms.md", cost_of_terms())
    rows = [row for model in FRONTS for row in beside_peers(model)]
    publish("fronts.md", markdown(["model", "solver", "setting", "time", "over parbact's"], rows))
