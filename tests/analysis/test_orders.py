"""Observed orders of convergence."""

import math

import numpy as np
import pytest
from support import SCHEMES, load, refusal, solve, summarise

import parbact
from parbact.limits import METHODS

SMOOTH = {"grid.cells": [20, 14], "definitions.noise": 0, "d1": 0.01, "d2": 0.005, "time.end": 8, "output.times": []}
CHOICES = [(key, value) for key, values in METHODS.items() for value in values if key != "time.scheme"]


def last_orders(study, norm="max"):
    return [values[f"order_{norm}"] for values in study["rows"][-1]["species"].values()]


@pytest.mark.parametrize("scheme", METHODS["time.scheme"])
@pytest.mark.parametrize(("key", "value"), CHOICES)
def test_every_method_has_the_orders_that_it_declares(scheme, key, value):
    choice = {"time.scheme": scheme, key: value}
    in_time = parbact.converge(load("endemic", SMOOTH | choice), steps=[0.05, 0.025, 0.0125])
    assert last_orders(in_time) == pytest.approx([choice.get("time.order", 2)] * 2, abs=0.15)
    case = load("manufactured", choice | {"time.end": 0.02, "time.step": 0.001})
    in_space = parbact.converge(case, [[6, 4], [12, 8], [24, 16]], refined=True)
    assert last_orders(in_space) == pytest.approx([choice.get("grid.order", 4)] * 2, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_adaptive_errors_follow_the_tolerance(scheme):
    case = load("endemic", SMOOTH | {"time.scheme": scheme, "time.end": 10, "time.step": False})
    exact = solve(case.replace({"time.order": 4, "time.step": 0.02}))["u"]
    loose, tight = (
        abs(solve(case.replace({"time.tolerance": tolerance}))["u"] - exact).max() for tolerance in (1e-3, 1e-6)
    )
    assert math.log(loose / tight, 1000) == pytest.approx(4 / 3, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["mixed-walls", "periodic", "line", "box"])
def test_every_kind_of_wall_is_of_fourth_order(name, scheme):
    case = load(name, {"time.scheme": scheme})
    first = [12, 8] if name == "mixed-walls" else case.cells
    study = parbact.converge(case, [[factor * count for count in first] for factor in (1, 2, 4)])
    assert last_orders(study) == pytest.approx([4] * len(case.species), abs=0.25)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_moving_wall_values_are_of_second_order_in_time(scheme):
    case = load("mixed-walls", {"time.scheme": scheme, "species.u.boundary": {"value": "w"}, "grid.cells": [48, 32]})
    assert last_orders(parbact.converge(case, steps=[0.04, 0.02, 0.01])) == pytest.approx([2], abs=0.1)


def test_cauchy_errors_of_example_2():
    study = parbact.converge(load("extinction", {"time.end": 1, "time.step": "h^2"}), [20, 40, 80])
    errors = [
        [row["species"][name][f"error_{norm}"] for name in "uv" for norm in ("l2", "max")] for row in study["rows"]
    ]
    expected = [[4.013e-3, 1.684e-2, 2.081e-3, 1.011e-2], [1.749e-4, 7.408e-4, 1.414e-4, 6.188e-4]]
    assert study["against"] == "refined"
    np.testing.assert_allclose(errors, expected, rtol=5e-4)


def test_sobolev_norms_of_a_sine_mode():
    """The error of u is nearly one mode, on which δ² is a number."""
    row = parbact.converge(load("manufactured"), [[10, 8], [20, 16]], sobolev=True)["rows"][1]["species"]["u"]
    eigenvalue = sum((2 * cells * math.sin(math.pi / 2 / cells)) ** 2 for cells in (20, 16))
    assert row["error_h1"] / row["error_l2"] == pytest.approx(math.sqrt(1 + eigenvalue), rel=1e-5)
    assert row["error_h2"] / row["error_l2"] == pytest.approx(math.sqrt(1 + eigenvalue + eigenvalue**2), rel=1e-5)


def test_refined_runs_subdivide_the_steps():
    rows = parbact.converge(load("everyday-names"), steps=[0.03, 0.015])["rows"]
    assert [row["step"] for row in rows] == pytest.approx([0.25 / 9, 0.25 / 18])


def test_studies_that_cannot_be_made_are_refused():
    assert "two or more" in refusal(parbact.converge, load("endemic"), [10])
    assert "finer" in refusal(parbact.converge, load("endemic"), [20, 10])
    assert "multiple" in refusal(parbact.converge, load("endemic"), [20, 30])


def test_order_4_beats_the_papers_best_error_with_a_fiftieth_of_its_work():
    summary = summarise(load("manufactured", {"grid.cells": 220, "time.order": 4, "time.step": 0.004}))
    assert summary["species"]["u"]["error_max"] < 1.5e-10
    assert 50 * summary["node_steps"] < 281**2 * 280**2
