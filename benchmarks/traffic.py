"""The bytes and messages that a rank sends in a step, as Open MPI counts them, and a projection to large machines.

No time is measured on more ranks than there are cores. The projection uses a formula that the counts must match.
"""

from harness import OUTPUT, markdown, parbact_json, publish, python  # isort: skip

import math
import timeit

import numpy as np
import ranks as two_ranks

from parbact.parallel.ranks import process_grid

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


def cut_axes(nodes, ranks):
    """The ranks along each axis that is split, and a block's nodes along it and across it."""
    split = process_grid(nodes, ranks)
    block = [count / parts for count, parts in zip(nodes, split, strict=True)]
    return [axis for axis in zip(split, block, block[::-1], strict=True) if axis[0] > 1]


def predicted(nodes, ranks, lines):
    """The same by formula. It leaves out the votes, which come every few dozen steps."""
    sent, messages = 0.0, 0
    for parts, length, face in cut_axes(nodes, ranks):
        neighbours = min(parts - 1, 2)
        count, rows = (min(parts + 1, 4), 2) if lines == "reduced" else (2 * (parts - 1), length / parts)
        sent += SPECIES * 8 * face * (neighbours + count * rows)
        messages += SPECIES * (neighbours + count)
    return sent, messages


def own_traffic(nodes, ranks, lines):
    sent, messages = predicted(nodes, ranks, lines)
    return messages * LATENCY + sent / BANDWIDTH


def waiting_for_the_tree(nodes, ranks):
    """Each level in turn takes two messages in, sends two out, and works on them. At the lowest, half are local."""
    seconds = 0.0
    for parts, _, face in cut_axes(nodes, ranks):
        levels, row = math.ceil(math.log2(parts)), 8 * face / BANDWIDTH
        seconds += (4 * levels - 2) * (LATENCY + 2 * row) + levels * seconds_a_join(int(face)) + 2 * (LATENCY + row)
    return SPECIES * seconds


def seconds_a_join(lines):
    """Its two products, which are most of its work."""
    weights, rows = np.ones((2, 6)), np.ones((6, lines))
    return 2 * min(timeit.repeat(lambda: weights @ rows, number=100)) / 100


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
            rows[-1] += [f"{sent / 1000:,.1f} ({formula[0] / 1000:,.1f})", f"{messages:.1f} ({formula[1]})"]
    header = ["nodes", "ranks", "split", "reduced: kB", "messages", "transpose: kB", "messages"]
    text = "Counted for the busiest rank in one step, with the formula's value in brackets:\n\n" + markdown(
        header, rows
    )

    per_node, with_x_split, rows = seconds_a_node(1024), two_ranks.endemic((2048, 1024), split=(2, 1)), []
    for side, ranks in ((16384, 1024), (32768, 1024), (32768, 16384), (131072, 16384)):
        computing, job = per_node * side**2 / ranks, ((side, side), ranks)
        delays = own_traffic(*job, "reduced"), waiting_for_the_tree(*job), own_traffic(*job, "transpose")
        shares = (computing / (computing / with_x_split + delay) for delay in delays)
        rows.append([f"{side:,}²", f"{ranks:,}", *(f"{share:.0%}" for share in shares)])
    text += (
        f"\nProjected efficiency, not measured, with {per_node * 1e9:.1f} ns a node, {with_x_split:.0%} for two ranks"
        f" along x, {LATENCY * 1e6:g} µs a message and {BANDWIDTH / 1e9:g} GB/s a rank:\n\n"
        + markdown(["nodes", "ranks", "reduced", "reduced, waiting for the whole tree", "transpose"], rows)
    )
    publish("traffic.md", text)
