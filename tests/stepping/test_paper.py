"""The values of Xu, Xie and Fu (arXiv:2402.03674), and those of an independent solver that works in sine space."""

import numpy as np
import pytest
from support import load, summarise

import parbact

# L2 and maximum errors of u, then of v. CN's are the paper's Table 1; ADI's are the independent solver's.
ERRORS = {
    ("cn", 10): (5.60e-6, 1.12e-5, 1.47e-4, 2.93e-4),
    ("cn", 20): (3.49e-7, 6.98e-7, 9.13e-6, 1.83e-5),
    ("cn", 40): (2.18e-8, 4.36e-8, 5.70e-7, 1.14e-6),
    ("adi", 10): (5.5770e-5, 1.1154e-4, 6.4226e-4, 1.2847e-3),
    ("adi", 20): (3.4845e-6, 6.9691e-6, 4.0110e-5, 8.0230e-5),
    ("adi", 40): (2.1777e-7, 4.3554e-7, 2.5065e-6, 5.0135e-6),
    ("adi", 80): (1.3610e-8, 2.7221e-8, 1.5665e-7, 3.1333e-7),
}

MAXIMA = {
    ("extinction", 0.3): {1: 0.64368, 5: 0.36295, 10: 0.050589, 20: 9.587e-6},
    ("endemic", 0.5): {1: 0.89638, 5: 1.0597, 10: 1.5466, 20: 1.9202, 250: 1.9999},
    ("monod", 0.3): {1: 0.82167, 5: 1.2268, 10: 1.4471, 20: 1.4984, 250: 1.4999},
    ("monod", 0.5): {1: 0.98204, 5: 1.3132, 10: 1.4650, 20: 1.4989, 250: 1.4999},
    ("fast-bacteria", 0.3): {1: 0.39362, 5: 0.089872, 10: 0.0017441},
    ("fast-bacteria", 0.5): {1: 0.64515, 5: 0.37566, 10: 0.026957},
    ("mobile-people", 0.3): {1: 0.57035, 5: 0.26717, 10: 0.021722},
    ("mobile-people", 0.5): {1: 0.82778, 5: 0.9618, 10: 1.3129, 20: 1.6732, 250: 1.9984},
    ("low-shedding", 0.3): {1: 0.35617, 5: 0.023641, 10: 3.3337e-4},
    ("low-shedding", 0.5): {1: 0.48966, 5: 0.048276, 10: 8.4721e-4},
}


@pytest.mark.parametrize(("scheme", "cells"), ERRORS)
def test_errors_of_example_1(scheme, cells):
    species = summarise(load("manufactured", {"time.scheme": scheme, "grid.cells": cells}))["species"]
    errors = [species[name][norm] for name in "uv" for norm in ("error_l2", "error_max")]
    assert errors == pytest.approx(ERRORS[scheme, cells], rel=5e-3 if scheme == "cn" else 1e-4)


@pytest.mark.parametrize(("name", "amplitude"), MAXIMA)
def test_maxima_of_examples_2_to_4(name, amplitude, caplog):
    with parbact.Simulation(load(name, {"amplitude": amplitude})) as simulation:
        for t, expected in MAXIMA[name, amplitude].items():
            simulation.advance_to(t)
            assert simulation.gather("u").max() == pytest.approx(expected, rel=6e-5)
    assert not caplog.messages


@pytest.mark.parametrize("scheme", ["adi", "cn"])
def test_auxiliary_fields_obey_the_papers_equations(scheme):
    """H P = d1 ΛU − a11 HU and H Q = d2 ΛV − a22 HV + H g(U); under CN their means are δtU − a12 V* and δtV."""
    overrides = {
        "grid.cells": [24, 17],
        "time.scheme": scheme,
        "output.fields": {"p": "rate(u) - a12*v", "q": "rate(v)"},
    }
    with parbact.Simulation(load("endemic", overrides)) as simulation:
        frames = []
        for t in (0.3, 0.4, 0.5):
            simulation.advance_to(t)
            frames.append({name: simulation.gather(name) for name in "uvpq"})
    before, old, new = frames

    def compact(w, axis):
        return np.diff(w, 2, axis) / 12 + np.delete(w, [0, -1], axis)

    def both(w):
        return compact(compact(w, 0), 1)

    def laplacian(w):
        return compact(np.diff(w, 2, 1), 0) * 24**2 + compact(np.diff(w, 2, 0), 1) * 17**2

    u, v = new["u"], new["v"]
    np.testing.assert_allclose(both(new["p"]), 1e-3 * laplacian(u) - both(u), atol=1e-13)
    np.testing.assert_allclose(both(new["q"]), 1e-4 * laplacian(v) + both(u**2 / (1 + u**2) - v), atol=1e-13)
    if scheme == "cn":
        extrapolated = (3 * old["v"] - before["v"]) / 2
        np.testing.assert_allclose((old["p"] + new["p"]) / 2, (u - old["u"]) / 0.1 - 2.5 * extrapolated, atol=1e-9)
        np.testing.assert_allclose((old["q"] + new["q"]) / 2, (v - old["v"]) / 0.1, atol=1e-9)
