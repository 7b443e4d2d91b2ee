"""What the runs of a fit cost, over their stepping alone."""

import time

from harness import OUTPUT, markdown, publish

# isort: split
import numpy as np

import parbact
from parbact.fitting.runs import Runs

perform, run, times, stepping = Runs._perform, Runs._run, [], []


def timed(runs, requests):
    before = time.perf_counter()
    outcomes = perform(runs, requests)
    times.append((len(requests), time.perf_counter() - before, stepping.pop()))
    return outcomes


def watched(runs, solver, request):
    outcomes = run(runs, solver, request)
    stepping.append(solver.stepping_seconds)
    return outcomes


if __name__ == "__main__":
    Runs._perform, Runs._run = timed, watched
    for _ in range(5):
        parbact.fit(parbact.load("island"), OUTPUT / "reruns.toml", overwrite=True)
    counts, whole, alone = np.transpose(times)
    rows = []
    for kind, some in {"all": counts > 0, "alone": counts == 1, "as members": counts > 1}.items():
        runs, seconds = counts[some].sum(), whole[some].sum()
        rows.append([kind, f"{runs / 5:.0f}", f"{1e3 * seconds / runs:.1f}", f"{seconds / alone[some].sum():.2f}"])
    publish("reruns.md", markdown(["runs of island's fit", "number", "ms each", "over their stepping"], rows))
