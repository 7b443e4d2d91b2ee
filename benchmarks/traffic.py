"""The bytes and messages that a rank sends in a step, as Open MPI counts them, and a projection to large machines.

No time is measured on more ranks than there are cores. The projection uses a formula that the counts must match.
"""

from harness import OUTPUT, markdown, parbact_json, publish, python  # isort: skip

import math

import numpy as np

from parbact.parallel.partition import process_grid

SPECIES = 2
LATENCY, BANDWIDTH = 2e-6, 1e9  # seconds a message, and bytes a second for each rank
STEPS = 20

_RUN = """
import sys, parbact
cells, steps, lines = [int(sys.argv[1]), int(sys.argv[2])], int(sys.argv[3]), sys.argv[4]
with parbact.Simulation(parbact.load("endemic", {"grid.cells": cells}), lines=lines) as simulation:
    simulation.advance_to(steps / 10)
"""


def counted(nodes, ranks, lines):
    """(bytes, messages) of the busiest rank, from the difference between a longer run and a shorter one."""
    totals = []
    for steps in (STEPS, 2 * STEPS):
        settings = {"enable": 1, "enable_output": 3, "filename": OUTPUT / "sent"}
        launcher = [word for key, value in settings.items() for word in ("--mca", f"pml_monitoring_{key}", value)]
        python("-c", _RUN, nodes[0] - 1, nodes[1] - 1, steps, lines, ranks=ranks, launcher=launcher)
        totals.append([])
        for rank in range(ranks):
            log = OUTPUT / f"sent.{rank}.prof"
            rows = [line.split() for line in log.read_text().splitlines() if line.startswith(("E\t", "I\t"))]
            totals[-1].append([sum(int(row[column]) for row in rows) for column in (3, 5)])
            log.unlink()
    return ((np.array(totals[1]) - totals[0]) / STEPS).max(axis=0)


def predicted(nodes, ranks, lines):
    split = process_grid(nodes, ranks)
    block = [count / parts for count, parts in zip(nodes, split, strict=True)]
    sent, messages = 0.0, math.ceil(math.log2(ranks))  # the ranks' vote after each step
    for parts, length, face in zip(split, block, block[::-1], strict=True):
        neighbours, rows = min(parts - 1, 2), 2 if lines == "reduced" else length
        sent += SPECIES * 8 * face * (neighbours + 2 * rows * (parts - 1) / parts)
        messages += SPECIES * (neighbours + 2 * (parts - 1))
    return sent, messages


def seconds_a_node(cells):
    words = "endemic", "--cells", cells, "--end", 2e4 / cells, "--set", "output.every=false"
    summary = parbact_json(*words)
    return summary["seconds"]["stepping"] / summary["node_steps"]


if __name__ == "__main__":
    rows = []
    for nodes, ranks in [*(((1024, 1024), ranks) for ranks in (2, 4, 8, 16, 32)), ((88, 88), 32)]:
        rows.append([f"{nodes[0]}²", ranks, " × ".join(map(str, process_grid(nodes, ranks)))])
        for lines in ("reduced", "transpose"):
            (sent, messages), formula = counted(nodes, ranks, lines), predicted(nodes, ranks, lines)
            rows[-1] += [f"{sent / 1000:,.1f} ({formula[0] / 1000:,.1f})", f"{messages:.0f} ({formula[1]})"]
    header = ["nodes", "ranks", "split", "reduced: kB", "messages", "transpose: kB", "messages"]
    text = "Counted for the busiest rank in one step, with the formula's value in brackets:\n\n" + markdown(
        header, rows
    )

    per_node, rows = seconds_a_node(1024), []
    for side, ranks in ((16384, 1024), (32768, 1024), (32768, 16384), (131072, 16384)):
        computing = per_node * side**2 / ranks
        rows.append([f"{side:,}²", f"{ranks:,}"])
        for lines in ("reduced", "transpose"):
            sent, messages = predicted((side, side), ranks, lines)
            # With x split as well, its lines take one more pass over the block, which costs about half a step.
            rows[-1].append(f"{computing / (1.5 * computing + messages * LATENCY + sent / BANDWIDTH):.0%}")
    text += (
        f"\nProjected efficiency, not measured, with {per_node * 1e9:.1f} ns a node, {LATENCY * 1e6:g} µs a message and"
        f" {BANDWIDTH / 1e9:g} GB/s a rank:\n\n" + markdown(["nodes", "ranks", "reduced", "transpose"], rows)
    )
    publish("traffic.md", text)
