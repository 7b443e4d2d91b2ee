"""How often a fit's 95% intervals hold the truth, over 100 sets of counts drawn from known parameters."""

from harness import OUTPUT, markdown, publish  # isort: skip

import logging
import os
import sys

sys.path.append(str(OUTPUT.parent / "tests"))
from outbreaks import TRUTH, drawn, outbreak, true_counts, write_counts

import parbact

SETS = 100

if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)
    os.chdir(OUTPUT)
    expected, held, converged = true_counts(), dict.fromkeys(TRUTH, 0), 0
    for seed in range(SETS):
        write_counts(drawn(expected, seed))
        answer = parbact.fit(outbreak(), "scratch.toml", overwrite=True)
        converged += answer["converged"]
        for name, found in answer["parameters"].items():
            held[name] += found["low"] <= TRUTH[name] <= found["high"]
    table = markdown(["parameter", f"intervals that hold the truth, of {SETS}"], held.items())
    publish("coverage.md", f"{table}\n{converged} fits converged.\n")
