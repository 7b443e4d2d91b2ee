"""Two ranks on one grid, against two independent runs of half its size at the same time.

That leaves out what the two cores lose by sharing memory, and shows what the exchanges and the balance cost.
"""

from harness import HAITI, NO_FRAMES, markdown, publish, python  # isort: skip

import json
import logging
import os
import sys
from contextlib import ExitStack
from unittest import mock

ENDEMIC = {"time.step": 0.1, "time.end": 1e4}
DAILY = {"time": {"step": 1, "end": 3000}}


def efficiency(name, whole, half, lines="reduced", split=None):
    return float(python(__file__, json.dumps([name, whole, half, lines, split]), ranks=2))


def endemic(nodes, lines="reduced", split=(1, 2)):
    whole, half = (
        ENDEMIC | {"grid.cells": [n // k - 1 for n, k in zip(nodes, parts, strict=True)]} for parts in ((1, 1), split)
    )
    return efficiency("endemic", whole, half, lines, split)


def on_each_rank(name, whole, half, lines, split):
    from kernels import in_turns, stepping
    from mpi4py import MPI

    import parbact

    def on_ranks(overrides, comm):
        running = stack.enter_context(parbact.Simulation(parbact.load(name, NO_FRAMES | overrides), comm, lines=lines))

        def task():
            stepping(running, 50)()
            MPI.COMM_WORLD.Barrier()

        return task

    logging.getLogger("parbact").setLevel(logging.ERROR)
    with ExitStack() as stack:
        apart = on_ranks(half, MPI.COMM_SELF)
        if split:
            stack.enter_context(mock.patch("parbact.parallel.grid.process_grid", return_value=tuple(split)))
        halves, together = in_turns(apart, on_ranks(whole, MPI.COMM_WORLD))
    if MPI.COMM_WORLD.rank == 0:
        print(halves / together)


def main():
    rows = [
        ("`endemic` at 2048²", endemic((2048, 2048))),
        ("the same with `--lines transpose`", endemic((2048, 2048), lines="transpose")),
        ("`endemic` at 2048 × 1024, split along x", endemic((2048, 1024), split=(2, 1))),
    ]
    if os.path.isfile(HAITI):
        whole, half = (DAILY | {"grid.spacing": spacing} for spacing in (0.25, 0.25 * 2**0.5))
        rows.append(("Haiti at 0.25 km", efficiency(HAITI, whole, half)))
    publish("ranks.md", markdown(["two ranks", "efficiency"], [(what, f"{share:.0%}") for what, share in rows]))


if __name__ == "__main__":
    on_each_rank(*json.loads(sys.argv[1])) if sys.argv[1:] else main()
