"""32 members of Haiti with no setting: against single runs, and against JAX to the same error."""

from harness import OUTPUT, markdown, publish, python, require_haiti  # isort: skip

import json
import logging
import os
import sys
import time

import numpy as np
from accuracy import PEERS, Point, time_to
from haiti import END, SparseModel, load

import parbact

MEMBERS = 32


def timed(case, betas):
    with parbact.Simulation(case, members=len(betas) if len(betas) > 1 else None) as simulation:
        simulation.set("beta", betas if len(betas) > 1 else betas[0])
        started = time.perf_counter()
        simulation.advance_to(END)
        return time.perf_counter() - started, simulation.gather("I")


def compare(spacing):
    case, model = load({"grid.spacing": spacing}), SparseModel(spacing)
    betas, land = case.parameters["beta"] * np.linspace(0.8, 1.25, MEMBERS), model.land[:, 0]
    exact = timed(case.replace({"time.step": 1 / 16, "time.order": 4}), betas)[1][:, land]
    rounds = []
    while len(rounds) < 5 or sum(many[0] for many, _ in rounds) < 2:  # the peer's best is of two seconds' runs too
        rounds.append((timed(case, betas), timed(case, betas[MEMBERS // 2 :][:1])[0]))
    seconds, single = min(many[0] for many, _ in rounds), min(one for _, one in rounds)
    error = abs(rounds[0][0][1][:, land] - exact).max() / exact.max()
    given = {name: getattr(model, name) for name in ("start", "people", "shed", "recovery")} | model.parameters
    np.savez(OUTPUT / "peer.npz", **given, betas=betas, operator=model.operator.toarray(), land=land, exact=exact)
    peer = json.loads(
        python(PEERS / "haiti_with_jax.py", "peer.npz", interpreter=OUTPUT.parent / ".venv-peers/bin/python")
    )
    points = [Point(**one, preparing=None) for one in peer]
    best = min((one for one in points if one.error <= error), key=lambda one: one.seconds)
    theirs = time_to(error, points)
    return [
        spacing,
        f"{error:.0e}",
        f"{1e3 * seconds:.0f}",
        f"{seconds / single:.1f}",
        f"{theirs / seconds:.2f}",
        best.settings,
    ]


if __name__ == "__main__":
    require_haiti()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # XLA has threads of its own
    logging.getLogger("parbact").setLevel(logging.ERROR)
    spacings = [int(word) for word in sys.argv[1:]] or [30, 6]
    header = ["km", "error", "ms", "in single runs", "JAX's time over that", "its best settings"]
    publish("members.md", markdown(header, [compare(spacing) for spacing in spacings]))
