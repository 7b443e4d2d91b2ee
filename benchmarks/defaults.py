"""The steps that a user gets with no setting, against the best fixed steps for the same error."""

from harness import HAITI, NO_FRAMES, OUTPUT, markdown, publish  # isort: skip

import logging
import os
import time

import numpy as np
from accuracy import Point, in_rounds, time_to

import parbact

LOOKS = 13
WORKS = {name: (name, {}) for name in ("island", "coastal-town", "cholera")}
WORKS["the lake"] = OUTPUT.parent / "tests/cases/known/lake.toml", {}
if os.path.isfile(HAITI):
    WORKS |= {f"Haiti at {km} km": (HAITI, {"grid.spacing": km, "time.end": 182}) for km in (6, 1.5, 0.75)}


def solve(case):
    """The time, the steps, and the state as [look, species, node]."""
    with parbact.Simulation(case) as simulation:
        seconds, states = 0, []
        for t in np.linspace(0, case.time.end, LOOKS + 1)[1:]:
            started = time.perf_counter()
            simulation.advance_to(t)
            seconds += time.perf_counter() - started
            states.append([simulation.gather(name).ravel() for name in case.species_names])
        return seconds, simulation.steps, np.array(states)


def compare(source, overrides):
    """The error is the largest of any species over its peak: at all the looks, and at the last alone."""
    case = parbact.load(source, NO_FRAMES | overrides)
    case = case.replace({"time.step": False, "time.tolerance": False})
    _, steps, _ = solve(case)
    exact = solve(case.replace({"time.step": case.time.end / steps / 4, "time.order": 4}))[2]

    def point(_, settings):
        try:
            seconds, _, found = solve(case.replace(settings))
        except parbact.RunError:
            return Point(np.inf, [np.inf] * 2, None, settings)
        apart, size = np.nanmax(abs(found - exact), 2), np.nanmax(abs(exact), 2)
        return Point(seconds, [(apart / size.max(0)).max(), (apart[-1] / size[-1]).max()], None, settings)

    # Whole shares of a day, since series bend at midnight.
    usual = 2.0 ** np.round(np.log2(case.time.end / steps))
    ladder = [
        {"time.step": usual * share, "time.order": order}
        for order, shares in ((2, (4, 2, 1, 1 / 2, 1 / 4, 1 / 8)), (4, (16, 8, 4, 2, 1, 1 / 2)))
        for share in shares
    ]
    points = in_rounds(point, {"default": [{}], "fixed": ladder}, 3)
    (default,) = points["default"]
    best = [time_to(default.error[n], [one._replace(error=one.error[n]) for one in points["fixed"]]) for n in (0, 1)]
    ratios = [f"{default.seconds / one:.2f}" if one else "they do not reach it" for one in best]
    return [steps, f"{default.error[0]:.0e}", f"{1e3 * default.seconds:.3g}", *ratios]


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)
    rows = [[name, *compare(*work)] for name, work in WORKS.items()]
    publish(
        "defaults.md",
        markdown(
            ["case", "steps", "error", "ms", "over the best fixed steps", "the same by the error at the end"], rows
        ),
    )
