"""The benchmark's model, and how a peer is called: `python PEER.py SETTINGS-AS-JSON OUTPUT.npz`."""

import json
import sys
import time

import numpy as np

END = 20.0
# The side of the square, the end, and u at first.
FRONTS = {
    "crowding": (8.0, 7.0, lambda x, y: np.maximum(1 - (x**2 + y**2) / 16, 0)),
    "chemotaxis": (np.pi, 1.0, lambda x, y: 1 + 0.5 * np.cos(x) * np.cos(y) + 0.3 * np.cos(x)),
}


def g(s):
    return s**2 / (1 + s**2)


def initial_u(x, y):
    def ripple(i, j):
        return (np.sin(i * np.pi * x) * np.sin(j * np.pi * y)) ** 2

    return 0.5 * np.sin(np.pi * x) * np.sin(np.pi * y) + ripple(5, 4) / 4 + ripple(3, 7) / 4 + ripple(9, 11) / 10


def main(prepare):
    """`prepare(**settings)` compiles, and gives the nodes and a function that solves and gives u[y, x]."""
    started = time.perf_counter()
    nodes, solve = prepare(**json.loads(sys.argv[1]))
    preparing, timings = time.perf_counter() - started, []
    while sum(timings) < 3:
        started = time.perf_counter()
        u = solve()
        timings.append(time.perf_counter() - started)
    np.savez(sys.argv[2], nodes=nodes, u=u, seconds=min(timings), preparing=preparing)
