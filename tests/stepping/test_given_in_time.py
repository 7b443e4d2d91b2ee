"""Jumps, rows and pulses, each against its integral."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid
from support import from_text, refusal, solve, summarise

import parbact

TANK = """
grid.cells = [6, 4]
species.B = { diffusion = 0.1, initial = 1, boundary = { derivative = 0 } }
time.end = 100
"""
STEPS = [
    {},
    {"time.step": 7},
    {"time.step": 7, "time.order": 4},
    {"time.step": 7, "time.scheme": "cn", "time.start": "plain"},
]


def added(overrides):
    return summarise(from_text(TANK, overrides))["species"]["B"]["total"] - 1


@pytest.mark.parametrize("steps", STEPS, ids=str)
@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("where(50 <= t < 50.00001, 1e5, 0)", 1),
        ("abs(t - 33.3) < 0.01", 0.02),
        ("mod(t, 7) < 0.1", 1.5),
        ("floor(t / 30)", 120),
        ("sin(t) > 0.9999", 32 * np.arccos(0.9999)),
        ("max(0, 1 - 100 * abs(t - 12.3))", 0.01),
        ("t > 0 and not t >= 100", 100),
        ("t == 50", 0),
        ("t - t > 0", 0),
    ],
)
def test_no_step_crosses_a_jump(source, integral, steps):
    assert added(steps | {"species.B.reaction": source}) == pytest.approx(integral, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("order", [2, 4])
def test_even_rows_are_passed_in_one_call_and_uneven_ones_and_jumps_are_not(order):
    times = np.r_[0:41, 40.3, 41:101]
    rain = np.random.default_rng(0).random(len(times))
    np.savetxt("rain.csv", np.c_[times, rain], delimiter=",", header="t,mm", comments="")
    overrides = {
        "data.rain": {"file": "rain.csv", "time": "t", "column": "mm"},
        "species.B.reaction": "rain + (t < 70)",
    }
    overrides |= {"time.step": 0.5, "time.order": order, "time.start": "plain"}
    assert added(overrides) == pytest.approx(trapezoid(rain, times) + 70, rel=1e-12)
    with parbact.Simulation(from_text(TANK, overrides)) as simulation:
        integrator = simulation._all.solver.integrator
        integrator.advance(100, np.inf, 256)
        assert (integrator.t, integrator.steps) == (40, 80)


@pytest.mark.parametrize("steps", STEPS[:2], ids=str)
def test_a_spill_through_a_wall(steps):
    wall = {"derivative": 0, "ymax": {"derivative": "where(20 < t < 20.1, 50, 0)"}}
    assert added(steps | {"species.B.boundary": wall}) == pytest.approx(0.5, rel=1e-9)


PULSES = [
    ("exp(-((t - 61.7) / 0.01)^2)", 0.01 * np.pi**0.5),
    ("exp(-(t*t - 123.4*t + 61.7^2) / 0.01)", 0.1 * np.pi**0.5),
    ("1 / cosh(100 * (t - 40))", np.pi / 100),
    ("1 / (1 + (1e3 * (t - 5))^4)", np.pi / 2**0.5 / 1e3),
    ("0*B + tanh(200 * (t - 70)) - tanh(200 * (t - 70.1))", 0.2),
    ("t * exp(-t / 0.003) / 0.003^2", 1),
    ("sin(pi * t / 100)^20000", 100 * (2 / np.pi / 20000) ** 0.5),
    ("exp(-(t - 50 - x/20)^2 * 1e3)", (np.pi / 1e3) ** 0.5),
]


@pytest.mark.parametrize(("source", "integral"), PULSES)
def test_adaptive_steps_resolve_a_pulse_and_fixed_ones_warn(source, integral, caplog):
    assert added({"species.B.reaction": source, "time.tolerance": 1e-7}) == pytest.approx(integral, rel=1e-3)
    caplog.clear()
    added({"species.B.reaction": source, "time.step": 7})
    assert sum("time.step = 7 is too long" in message for message in caplog.messages) == 1


def test_a_pulse_into_nothing():
    overrides = {"species.B.reaction": PULSES[0][0], "species.B.initial": 0}
    assert added(overrides) + 1 == pytest.approx(PULSES[0][1], rel=1e-4)


def test_a_pulse_through_a_wall():
    wall = {"derivative": 0, "xmin": {"derivative": f"100 * {PULSES[0][0]}"}}
    assert added({"species.B.boundary": wall}) == pytest.approx(10 * PULSES[0][1], rel=1e-3)


def test_a_pulse_on_a_value_wall_is_that_of_short_steps():
    wall = {"derivative": 0, "xmin": {"value": "1 + 9 * exp(-((t - 4.5) / 0.05)^2)"}}
    case = from_text(TANK, {"species.B.boundary": wall, "time.end": 5})
    expected = solve(case.replace({"time.step": 0.01, "time.order": 4}))["B"]
    np.testing.assert_allclose(solve(case)["B"], expected, rtol=1e-4)


@pytest.mark.parametrize("steps", [{"time.tolerance": 1e-5}, {"time.step": 0.01, "time.order": 4}], ids=str)
def test_a_wall_that_is_switched_on(steps):
    wall = {"value": 0, "xmin": {"value": "t >= 1"}}
    case = from_text(TANK, steps | {"grid.cells": [40], "time.end": 1.5, "species.B": {"boundary": wall, "initial": 0}})
    n, x = np.arange(1, 200)[:, None], np.linspace(0, 1, 41)
    exact = 1 - x - (2 / np.pi / n * np.sin(n * np.pi * x) * np.exp(-0.05 * (n * np.pi) ** 2)).sum(axis=0)
    # A jump that reached only the wall's node would leave an error of second order, 3e-4.
    np.testing.assert_allclose(solve(case)["B"], exact, atol=1e-5)


def test_a_jump_that_moves_along_a_value_wall():
    wall = {"derivative": 0, "xmin": {"value": "1 + (y < t - 0.1)"}}
    case = from_text(TANK, {"species.B.boundary": wall, "time.end": 0.9, "grid.cells": [6, 7]})
    expected = solve(case.replace({"time.step": 0.02, "time.order": 4}))["B"]
    np.testing.assert_allclose(solve(case)["B"], expected, rtol=1e-4)
    np.testing.assert_allclose(expected[:, 0], 1 + (np.linspace(0, 1, 8) < 0.8))


@pytest.mark.parametrize("steps", STEPS, ids=str)
@pytest.mark.parametrize(("source", "integral"), [("rain", 10 * 0.45), ("rain > 1", 10 * 0.2)])
def test_no_step_crosses_a_row(steps, source, integral):
    Path("rain.csv").write_text("t,rain\n0,0\n3.1,0\n3.2,3\n3.4,0\n10,0\n")
    rain = {"file": "rain.csv", "time": "t", "column": "rain", "repeat": True}
    assert added(steps | {"data.rain": rain, "species.B.reaction": source}) == pytest.approx(integral, rel=1e-10)


@pytest.mark.parametrize("steps", STEPS[:2], ids=str)
def test_jumps_beyond_the_end_are_found_too(steps):
    with parbact.Simulation(from_text(TANK, steps | {"species.B.reaction": "700 < t < 700.5"})) as simulation:
        simulation.advance_to(1000)
        np.testing.assert_allclose(simulation.gather("B"), 1.5)


def test_too_many_jumps_are_refused():
    assert "put in its mean" in refusal(solve, from_text(TANK, {"species.B.reaction": "mod(1e9 * t, 1)"}))
