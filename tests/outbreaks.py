"""Counts drawn from known parameters, for tests of fits."""

from pathlib import Path

import numpy as np
from support import CASES

import parbact

TRUTH = {"beta": 0.6, "spread": 0.1, "reporting": 3000}
DAYS = np.arange(1, 61)


def write_counts(values, days=DAYS):
    Path("counts.csv").write_text(
        "day,cases\n" + "".join(f"{day},{value}\n" for day, value in zip(days, values, strict=True))
    )


def outbreak(overrides=None):
    return parbact.load(CASES / "outbreak.toml", {"observations.cases.file": "counts.csv"} | (overrides or {}))


def true_counts():
    """From the fall in S, and not from parbact's own counting."""
    from mpi4py import MPI

    weights, totals = 0.5 * np.r_[3 / 8, 7 / 6, 23 / 24, np.ones(5), 23 / 24, 7 / 6, 3 / 8], []
    with parbact.Simulation(outbreak(TRUTH | {"time.tolerance": 1e-7}), MPI.COMM_SELF) as simulation:
        for day in (0, *DAYS):
            simulation.advance_to(day)
            totals.append(weights @ simulation.gather("S"))
    return -TRUTH["reporting"] * np.diff(totals)


def drawn(expected, seed, dispersion=20):
    return np.random.default_rng(seed).negative_binomial(dispersion, dispersion / (dispersion + expected))
