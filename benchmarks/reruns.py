"""What the runs of a fit cost, over their stepping alone: plain runs, and passes of the filter."""

import time

from harness import OUTPUT, markdown, publish

# isort: split
import parbact
from parbact.inference.predictor import Predictor
from parbact.solver.solver import Solver

seconds = {}


def timed(owner, name):
    method = getattr(owner, name)

    def wrapper(*arguments, **keywords):
        before = time.perf_counter()
        try:
            return method(*arguments, **keywords)
        finally:
            seconds[name] += time.perf_counter() - before

    setattr(owner, name, wrapper)


def fits(name, count):
    seconds.update(try_all=0, step=0)
    runs = sum(parbact.fit(parbact.load(name), OUTPUT / "reruns.toml", overwrite=True)["runs"] for _ in range(count))
    return [
        name,
        runs // count,
        f"{1e3 * seconds['try_all'] / runs:.1f}",
        f"{seconds['try_all'] / seconds['step']:.2f}",
    ]


if __name__ == "__main__":
    timed(Predictor, "try_all")
    timed(Solver, "step")
    rows = [fits("island", 5), fits("island-drifting", 2)]
    publish("reruns.md", markdown(["the fit of", "runs", "ms each", "over their stepping"], rows))
