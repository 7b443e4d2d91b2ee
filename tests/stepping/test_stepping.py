"""Damped starts, extrapolation and the clock."""

import numpy as np
import pytest
from support import SCHEMES, load, refusal, solve, summarise

import parbact

TO_20 = {"time.end": 20, "output.times": [], "output.every": False}


@pytest.fixture(scope="module")
def converged():
    return solve(load("endemic", TO_20 | {"time.order": 4, "time.step": 0.025}))["u"]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("times", [[], [1e-5]])
def test_a_damped_start_tames_rough_data(scheme, times, caplog):
    u = summarise(load("point-release", {"time.scheme": scheme, "output.times": times}))["species"]["u"]
    assert u["max"] == pytest.approx(0.0496, rel=0.01)
    assert u["min"] >= 0
    assert times or not caplog.messages


@pytest.mark.parametrize(("scheme", "low", "high"), [("adi", -0.30, 0.36), ("cn", -0.39, 0.50)])
def test_a_plain_start_warns_once_and_clips_nothing(scheme, low, high, caplog):
    u = summarise(load("point-release", {"time.scheme": scheme, "time.start": "plain"}))["species"]["u"]
    assert (u["min"], u["max"]) == pytest.approx((low, high), abs=0.005)
    (warning,) = caplog.messages
    assert 'time.start = "damped"' in warning


@pytest.mark.parametrize(
    ("step", "plain", "combined"), [(0.4, 2.1e-2, 1.0e-5), (0.2, 5.4e-3, 6.8e-7), (0.1, 1.4e-3, 4.3e-8)]
)
def test_time_errors_of_endemic(converged, step, plain, combined):
    for order, expected in ((2, plain), (4, combined)):
        u = solve(load("endemic", TO_20 | {"time.step": step, "time.order": order}))["u"]
        assert abs(u - converged).max() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("endemic", 1),
        ("endemic", 0.2),
        ("manufactured", 0.2),
        ("manufactured", 0.02),
        ("mixed-walls", 0.1),
        ("point-release", 0.05),
    ],
)
def test_the_estimate_does_not_understate_the_time_error(name, step, scheme):
    case = load(name, {"grid.cells": [24, 16], "time": {"order": 4, "step": step, "scheme": scheme}})
    case = case.replace({"time.end": min(case.time.end, 10)})
    rough, fine, summary = solve(case), solve(case.replace({"time.step": step / 8})), summarise(case)
    for species, values in summary["species"].items():
        assert abs(rough[species] - fine[species]).max() <= values["error_estimate"]


def test_the_space_estimate_is_the_error_without_extrapolation():
    case = load("manufactured", {"grid.cells": [12, 10], "time.order": 4, "time.step": 0.005})
    fourth, sixth = (summarise(case.replace({"grid.order": order}))["species"]["u"] for order in (4, 6))
    assert sixth["space_error_estimate"] == pytest.approx(fourth["error_max"], rel=0.02)
    assert sixth["error_max"] < fourth["error_max"] / 100


def test_adaptive_steps_keep_the_matrix_for_long_stretches(monkeypatch):
    from parbact.linear.krylov import Preconditioner

    rebuilt, prepare = [], Preconditioner.prepare
    monkeypatch.setattr(Preconditioner, "prepare", lambda *arguments: rebuilt.append(prepare(*arguments)))
    summary = summarise(load("endemic", TO_20 | {"grid.cells": [30, 24], "time.scheme": "cn", "time.tolerance": 1e-6}))
    assert len(rebuilt) / 2 < summary["steps"] / 8


def test_everyday_names_has_exact_frames_and_small_errors():
    from parbact.results.stored import StoredResult

    summary = summarise(load("everyday-names"))
    with StoredResult("result.h5") as result:
        assert result.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert summary["steps"] == 36
    assert max(values["error_max"] for values in summary["species"].values()) < 1e-3


def test_advancing_in_stages_takes_the_same_steps():
    case = load("endemic", {"grid.cells": [14, 11], "time.end": 3})
    with parbact.Simulation(case) as simulation:
        for tenths in range(1, 31):
            simulation.advance_to(tenths * 0.1)
        assert simulation.steps == 30
        np.testing.assert_allclose(simulation.gather("u"), solve(case)["u"], rtol=0, atol=1e-14)
        simulation.advance_to(3.25)
        assert (simulation.t, simulation.steps) == (3.25, 33)
        assert "cannot advance" in refusal(simulation.advance_to, 1)
        assert 'did you mean "u"' in refusal(simulation.gather, "U")
    assert "closed" in refusal(simulation.gather, "u")
