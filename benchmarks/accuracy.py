"""Error against time on one core, for parbact and its peers. Compiling and set-up are left out for all."""

from harness import NO_FRAMES, OUTPUT, markdown, publish, python  # isort: skip

import json
import logging
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline

import parbact
from parbact.pictures import canvas

PEERS = Path(__file__).parent / "peers"
MODELS = {"endemic": {"d1": 1e-3, "a12": 2.5}, "stiff": {"d1": 0.1, "a12": 10}}
TARGETS = {"endemic": 1.3e-6, "stiff": 1e-5}


def ours(cells, steps, order=2, grid_order=4):
    return {"cells": cells, "steps": steps, "order": order, "grid_order": grid_order}


def devito(cells, d1, least_steps=0):
    """At RK4's limit of stability, |λ|τ = 2.785, where |λ| is 13.003 d/h² and a little more for the reactions."""
    return {"cells": cells, "steps": max(least_steps, int(20 * (13.003 * d1 * cells**2 + 3) / 2.78))}


# Each ladder follows the solver's own best trade between grid and step, found by a search.
LADDERS = {
    "endemic": {
        "parbact": [
            *(ours(39, steps) for steps in (40, 80, 125)),
            *(ours(cells, steps, 4) for cells, steps in ((31, 14), (39, 20), (55, 25), (63, 32))),
            *(
                ours(*size, 4, 6)
                for size in ((39, 50), (47, 80), (55, 100), (55, 150), (63, 110), (63, 125), (71, 200), (95, 320))
            ),
        ],
        "Devito": [devito(cells, 1e-3) for cells in (24, 32, 40, 48, 56, 64, 68, 72, 80, 96, 128)],
        "py-pde": [{"cells": cells, "tolerance": 1e-4} for cells in (256,)],
        "FiPy": [{"cells": 128, "steps": 400}],
    },
    "stiff": {
        "parbact": [
            *(ours(*size) for size in ((31, 30), (47, 40), (55, 50), (71, 64), (71, 80), (79, 100))),
            *(ours(*size, 4, 6) for size in ((47, 40), (55, 80), (71, 125))),
        ],
        "Devito": [devito(cells, 0.1) for cells in (24, 32, 48, 64, 72, 80)],
    },
}


class Point(NamedTuple):
    seconds: float
    error: float
    preparing: float
    settings: dict


def solve_with_parbact(model, cells, steps, order, grid_order):
    overrides = NO_FRAMES | MODELS[model] | {"grid": {"cells": [cells, cells], "order": grid_order}}
    overrides["time"] = {
        "end": 20,
        "step": 20 / steps,
        "order": order,
        "start": "damped" if model == "stiff" else "plain",
    }
    timings = []
    while sum(sum(pair) for pair in timings) < 1:
        started = time.perf_counter()
        with parbact.Simulation(parbact.load("endemic", overrides)) as simulation:
            prepared = time.perf_counter()
            simulation.advance_to(20)
            u = simulation.gather("u")
            timings.append((time.perf_counter() - prepared, prepared - started))
    return dict(zip(("seconds", "preparing"), min(timings), strict=True), nodes=np.linspace(0, 1, cells + 1), u=u)


def solve(solver, model, settings):
    if solver == "parbact":
        return solve_with_parbact(model, **settings)
    script = PEERS / f"with_{solver.lower().replace('-', '')}.py"
    python(
        script, json.dumps(settings | MODELS[model]), "peer.npz", interpreter=OUTPUT.parent / ".venv-peers/bin/python"
    )
    return dict(np.load(OUTPUT / "peer.npz"))


def measure(model):
    def spline(cells, steps):
        fine = solve_with_parbact(model, cells, steps, 4, 6)
        return RectBivariateSpline(fine["nodes"], fine["nodes"], fine["u"], kx=5, ky=5)

    reference, nodes = spline(480, 1000), np.linspace(0, 1, 101)
    doubt = abs(reference(nodes, nodes) - spline(320, 600)(nodes, nodes)).max()
    points = {}
    for solver, ladder in LADDERS[model].items():
        for settings in ladder:
            done = solve(solver, model, settings)
            error = abs(done["u"] - reference(done["nodes"], done["nodes"])).max()
            points.setdefault(solver, []).append(
                Point(float(done["seconds"]), error, float(done["preparing"]), settings)
            )
    return points, doubt


def time_to(error, points):
    """Interpolated between the solver's best points, in logarithms; None beyond its most accurate one."""
    best = []
    for point in sorted(points, key=lambda point: point.seconds):
        if not best or point.error < best[-1].error:
            best.append(point)
    errors, seconds = np.log([(point.error, point.seconds) for point in reversed(best)]).T
    return float(np.exp(np.interp(np.log(error), errors, seconds))) if error >= best[-1].error else None


def report(model, points, doubt):
    rows = []
    for solver, ladder in points.items():
        for point in ladder:
            rival = None if solver == "parbact" else time_to(point.error, points["parbact"])
            settings = ", ".join(f"{key} {value}" for key, value in point.settings.items())
            verdict = f"{point.seconds / rival:.3g}{', the peer wins' * (rival > point.seconds)}" if rival else ""
            rows.append(
                [solver, settings, f"{point.error:.1e}", f"{point.seconds:.3g}", f"{point.preparing:.2g}", verdict]
            )
    table = markdown(["solver", "settings", "error", "seconds", "preparing", "over parbact's time"], rows)
    mine, theirs = (time_to(TARGETS[model], points[solver]) for solver in ("parbact", "Devito"))
    headline = f"To {TARGETS[model]:g}: parbact {mine:.3g} s, Devito {theirs:.3g} s, a ratio of {mine / theirs:.2g}."
    return f"## {model}\n\n{table}\n{headline} The reference is good to {doubt:.0e}.\n\n"


def draw(results):
    with canvas.figure(10, 4, "Maximum error of u at t = 20 against time on one core") as figure:
        for axes, (model, (points, _)) in zip(figure.subplots(1, 2), results.items(), strict=True):
            for solver, ladder in points.items():
                axes.plot(*np.transpose(sorted(point[:2] for point in ladder)), "o-", label=solver, markersize=4)
            canvas.logarithmic(axes)
            axes.set(title=model, xlabel="seconds", ylabel="error")
            axes.legend()
        canvas.save(figure, OUTPUT / "accuracy.png")


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)  # the coarsest grids undershoot, as is to be expected
    results = {model: measure(model) for model in MODELS}
    publish("accuracy.md", "".join(report(model, *result) for model, result in results.items()))
    draw(results)
