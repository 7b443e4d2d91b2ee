"""What the runs of a fit cost, over their stepping alone."""

import time

from harness import OUTPUT, markdown, publish

# isort: split
import numpy as np

import parbact
from parbact.fitting.runs import Runs

perform, times = Runs._perform, []


def timed(runs, request):
    before = time.perf_counter()
    outcome = perform(runs, request)
    whole, stepping = time.perf_counter() - before, runs._pool.bench._solver.stepping_seconds
    times.append((whole, stepping, "time.tolerance" in request.overrides))
    return outcome


if __name__ == "__main__":
    Runs._perform = timed
    for _ in range(5):
        parbact.fit(parbact.load("island"), OUTPUT / "reruns.toml", overwrite=True)
    whole, stepping, is_rough = np.transpose(times)
    kinds = {"all": is_rough >= 0, "far from the top": is_rough == 1, "near it": is_rough == 0}
    rows = [
        [kind, some.sum() // 5, f"{1e3 * whole[some].mean():.0f}", f"{whole[some].sum() / stepping[some].sum():.2f}"]
        for kind, some in kinds.items()
    ]
    publish("reruns.md", markdown(["runs of island's fit", "number", "ms each", "over their stepping"], rows))
