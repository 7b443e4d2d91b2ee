"""What a run of a fit costs, over its stepping alone."""

import time

from harness import markdown, publish

# isort: split
import numpy as np

import parbact
from parbact.fitting.runs import Request, Runs
from parbact.parallel.runtime import MPI
from parbact.running.pool import Pool

RUNS = 40


def measure(settings: dict[str, float]) -> list[str]:
    case, times = parbact.load("island"), []
    with Pool(MPI.COMM_SELF, 1, counting=True) as pool:
        runs = Runs(case, pool)

        def work() -> None:
            for factor in np.linspace(1, 1.2, RUNS):
                values = {name: factor * case.parameters[name] for name in case.unknowns}
                before = time.perf_counter()
                runs.one(Request(settings | values, runs.tables))
                whole = time.perf_counter() - before
                times.append((whole, pool.bench(case, lambda solver: solver.stepping_seconds, reset=False)))

        runs.lead(work)
    whole, stepping = np.transpose(times)
    return [f"{1e3 * np.median(whole):.1f}", f"{1e3 * np.median(stepping):.1f}", f"{np.median(whole / stepping):.2f}"]


if __name__ == "__main__":
    rows = [["at the top", *measure({})], ["far from it", *measure({"time.tolerance": 1e-2})]]
    publish("reruns.md", markdown(["a run of island's fit", "ms", "of that, stepping", "ratio"], rows))
