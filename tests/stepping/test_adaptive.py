"""The W-method, and the choice of its steps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import SCHEMES, from_text, load, refusal, solve, summarise

import parbact
from parbact.stepping import adaptive, tableau

NO_FRAMES = {"output.times": [], "output.every": False}

SMOOTH = """
grid = { cells = [13, 9], x = [0, 2] }
time = { end = 2, tolerance = 0.1 }
definitions.bump = "sin(pi*x/2) * sin(pi*y)"
[species]
a = { diffusion = 0.01, decay = 0.7, reaction = "b*c - a^2 + bump*t/4", initial = "bump", boundary = { value = 0 } }
b = { diffusion = [0.02, 0.004], reaction = "a/(1 + c^2) - b*y", initial = "1 + x/3", boundary = { derivative = 0.1 } }
c = { diffusion = 0, reaction = "exp(-a) + b - c^2", initial = "x/2 + y^2" }
"""


def ode(reactions, initial, end, overrides=None):
    species = {name: {"diffusion": 0, "reaction": reactions[name], "initial": initial[name]} for name in reactions}
    return from_text("grid.cells = [4]", {"species": species, "time.end": end} | (overrides or {}))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "changes", [{}, {"grid.cells": [5, 4, 6], "species.b.diffusion": 0.02}, {"grid.order": 6}], ids=str
)
def test_the_order_is_four(scheme, changes):
    case = from_text(SMOOTH, changes | {"time.scheme": scheme})
    coarse, middle, fine = (solve(case.replace({"time.step": 2 / steps})) for steps in (64, 128, 256))
    for name in "abc":
        assert np.log2(abs(coarse[name] - middle[name]).max() / abs(middle[name] - fine[name]).max()) > 3.8


@pytest.mark.parametrize("one", [tableau.KUTTA, tableau.HALVES], ids=["kutta", "halves"])
def test_the_error_constant_is_the_tableaus(one):
    z = 0.01
    slopes = np.linalg.solve((1 - one.theta * z) * np.eye(4) - z * one.a - one.couplings, np.full(4, z))
    assert abs(1 + one.b @ slopes - np.exp(z)) / z ** (one.order + 1) == pytest.approx(one.error_constant, rel=0.06)


@pytest.mark.parametrize(
    "wall", [{"derivative": 0.1}, {"derivative": "sin(2*t)"}, {"value": "1 + x/3 + sin(t)"}], ids=str
)
def test_the_order_of_half_steps_is_three(monkeypatch, wall):
    monkeypatch.setattr(adaptive, "KUTTA_IS_STABLE_TO", 0)
    case = from_text(SMOOTH, {"grid.order": 2, "species.b.boundary": wall})
    coarse, middle, fine = (solve(case.replace({"time.step": 2 / steps})) for steps in (64, 128, 256))
    for name in "abc":
        assert 2.8 < np.log2(abs(coarse[name] - middle[name]).max() / abs(middle[name] - fine[name]).max()) < 3.4


CHANNEL = """
grid = { cells = [23, 19], x = [0, 23], y = [0, 19], domain = "max(0.8 - abs(x - y - 2.5), 5 - x)" }
time = { end = 200, tolerance = 3e-3 }
species.w = { diffusion = 100, initial = "1 + x/20", boundary = { derivative = 0 } }
"""


@pytest.mark.parametrize("diffusion", [100, "min(0.1 + t^2, 100)", "min(0.1 + t^2, 100) * w"])
def test_a_narrow_slanting_channel_comes_to_rest_in_long_steps(diffusion):
    case = from_text(CHANNEL, NO_FRAMES | {"species.w.diffusion": diffusion, "time.step": 1})
    summary = summarise(case)
    assert np.nanmax(final := solve(case)["w"]) - np.nanmin(final) < 1e-6
    assert 0.8 * summary["steps"] < summary["halved_steps"] < summary["steps"] < 250


def test_endemic_takes_few_steps_and_meets_its_tolerance():
    case = load("endemic", {"grid.cells": [80, 72], "time.step": False})
    converged = solve(case.replace({"time": {"order": 4, "step": 0.05}}), 20)
    with parbact.Simulation(case) as simulation:
        simulation.advance_to(20)
        for name, expected in converged.items():
            assert abs(simulation.gather(name) - expected).max() < 1e-4 * expected.max()
        simulation.advance_to(250)
        assert simulation.steps <= 400


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["mixed-walls", "periodic", "line", "box"])
def test_every_kind_of_wall_meets_the_tolerance(name, scheme):
    case = load(name, {"time.scheme": scheme, "time.end": 0.1})
    expected = solve(case.replace({"time.order": 4, "time.step": 0.004}))["u"]
    actual = solve(case.replace({"time.step": False, "time.tolerance": 1e-5}))["u"]
    assert abs(actual - expected).max() < 1e-5 * abs(expected).max()


CLOSED = """
grid = { cells = [17, 11], x = [0, 2] }
time.end = 30
[species]
S = { diffusion = 0.05, reaction = "0.1*R - (2 + sin(t))*S*I^0.8", initial = "1 - I", boundary = { derivative = 0 } }
I = { diffusion = 0.002, reaction = "(2 + sin(t))*S*I^0.8 - I", initial = "(x<0.3)/9", boundary = { derivative = 0 } }
R = { diffusion = 0, reaction = "I - 0.1*R", initial = 0 }
"""


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_closed_population_is_kept_to_rounding(scheme):
    species = summarise(from_text(CLOSED, {"time.scheme": scheme, "time.tolerance": 1e-3}))["species"]
    assert sum(one["total"] for one in species.values()) == pytest.approx(2, rel=1e-12)


def test_a_step_caps_adaptive_steps():
    assert summarise(ode({"u": 0}, {"u": 1}, 10, {"time": {"tolerance": 1e-3, "step": 0.25}}))["steps"] == 40


def test_a_case_with_no_step_has_the_default_tolerance():
    assert ode({"u": 0}, {"u": 1}, 1).time.tolerance == 1e-4
    assert "fourth order without it" in refusal(ode, {"u": 0}, {"u": 1}, 1, {"time.order": 4})


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rough_data_are_damped(scheme):
    u = summarise(load("point-release", {"time.scheme": scheme, "time.step": False}))["species"]["u"]
    assert u["max"] == pytest.approx(0.0496, rel=0.01)


def test_a_wave_that_dies_long_before_the_first_frame_is_gone():
    heat = {"diffusion": 1, "initial": "1 + cos(5*pi*x) * cos(4*pi*y)", "boundary": {"derivative": 0}}
    u = solve(from_text("grid.cells = [20, 16]\ntime.end = 1e6", {"species.u": heat}))["u"]
    assert np.ptp(u) < 1e-4


@pytest.mark.parametrize(("diffusion", "decay", "scheme"), [(100, 1, "adi"), (10, 1e5, "adi"), (100, 1e5, "cn")])
def test_a_fast_species_does_not_lag_behind_a_slow_source(diffusion, decay, scheme):
    fast = {"diffusion": diffusion, "decay": decay, "initial": 0, "boundary": {"value": 0}}
    fast["reaction"] = "(1 + t/20) * sin(pi*x) * sin(pi*y)"
    case = from_text(
        "grid.cells = [12, 10]\ntime = { end = 40, tolerance = 1e-3 }", {"species.B": fast, "time.scheme": scheme}
    )
    assert solve(case)["B"].max() == pytest.approx(3 / (decay + 2 * np.pi**2 * diffusion), rel=5e-3)


def test_a_disturbance_far_below_the_tolerance_still_grows():
    u = solve(ode({"u": "(u - 1) * (2 - u)"}, {"u": 1 + 1e-9}, 21))["u"]
    np.testing.assert_allclose(u, 1 + 1 / (1 + 1e9 * np.exp(-21)), rtol=2e-3)


def test_a_negligible_size_is_not_chased():
    chased, spared = (summarise(ode({"u": "-u"}, {"u": 1}, 100, {"species.u.negligible": size})) for size in (0, 1e-3))
    assert chased["species"]["u"]["max"] == pytest.approx(np.exp(-100), rel=0.01)
    assert spared["steps"] < chased["steps"] / 5
    assert abs(spared["species"]["u"]["max"]) < 1e-7


def test_a_species_that_is_only_rounding_does_not_stall_the_steps():
    reactions = {"a": "b - a", "b": "a - b + 0.3*(1 - a - b)", "gap": "1 - a - b"}
    assert summarise(ode(reactions, {"a": 0.9, "b": 0.1, "gap": 0}, 30))["steps"] < 200


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("where(t > 0.7, (t - 0.7)^2, 0)", 1.3**3 / 3),
        ("t^6", 2**7 / 7),
        ("sqrt(t)", 2**1.5 / 1.5),
        ("1 + u^2/16", 4 * np.tan(0.5)),
    ],
)
def test_a_species_that_starts_from_zero(reaction, expected):
    np.testing.assert_allclose(solve(ode({"u": reaction}, {"u": 0}, 2))["u"], expected, rtol=1e-4)


def test_stiff_oscillations_follow_an_independent_solver():
    reactions = {"u": "v", "v": "100 * (1 - u^2) * v - u"}
    actual = solve(ode(reactions, {"u": 2, "v": 0}, 120, {"time.tolerance": 1e-6}))["u"]
    expected = solve_ivp(
        lambda t, w: [w[1], 100 * (1 - w[0] ** 2) * w[1] - w[0]], (0, 120), [2, 0], "LSODA", rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(actual, expected.y[0, -1], rtol=1e-5)


def test_ever_smaller_steps_end_with_a_message():
    with pytest.raises(parbact.RunError, match=r"at t = (0\.99|1\.00).*step has shrunk"):
        solve(ode({"u": "u^2"}, {"u": 1}, 2))


def test_a_reaction_that_is_not_finite_is_named():
    with pytest.raises(parbact.RunError, match=r"v or its reaction .* t = 0, first at x = 0\.5"):
        solve(ode({"u": "v", "v": "1 / (x - 0.5)"}, {"u": 1, "v": 1}, 2))


def test_steps_stay_inside_compiled_code(monkeypatch):
    from parbact.codegen.compiler import BoundCall

    with parbact.Simulation(from_text(SMOOTH, {"time.step": 0.001})) as simulation:
        calls, call = [], BoundCall.__call__
        monkeypatch.setattr(BoundCall, "__call__", lambda self: calls.append(self) or call(self))
        simulation.advance_to(2)
        assert len(calls) < simulation.steps / 100


def test_a_map_takes_looser_steps_with_movement_first_and_stays_within_them():
    case = load("island", NO_FRAMES | {"grid.spacing": 3, "time.end": 120})
    summary, exact = summarise(case), solve(case.replace({"time.step": 0.125, "time.order": 4}))
    assert summary["movement_first_steps"] > 0.9 * summary["steps"]
    assert summary["steps"] < summarise(case.replace({"time.tolerance": 1e-4}))["steps"]
    for name, found in solve(case).items():
        assert np.nanmax(abs(found - exact[name])) < 3e-3 * np.nanmax(exact[name])


@pytest.mark.parametrize(("spacing", "spread"), [(1, 60), (1.6, 30), (1.6, 300)])
def test_the_default_on_a_map_holds_however_stiff_its_grid(spacing, spread):
    case = load("island", NO_FRAMES | {"grid.spacing": spacing, "spread": spread, "time.end": 20})
    with (
        parbact.Simulation(case) as usual,
        parbact.Simulation(case.replace({"time.step": 0.125, "time.order": 4})) as fine,
    ):
        errors, peaks = [], []
        for t in (5, 10, 15, 20):
            usual.advance_to(t)
            fine.advance_to(t)
            errors.append(np.nanmax(abs(usual.gather("B") - fine.gather("B"))))
            peaks.append(np.nanmax(fine.gather("B")))
    assert max(errors) < 3e-3 * max(peaks)


def test_fast_reactions_come_before_movement():
    summary = summarise(from_text(SMOOTH, {"species.c.reaction": "1e5 * (b - c)", "species.c.initial": "1 + x/3"}))
    assert summary["movement_first_steps"] < 0.5 * summary["steps"]


def test_fetching_ahead_changes_nothing(monkeypatch):
    case = load("island", NO_FRAMES | {"grid.spacing": 3, "time.end": 10})
    plain = solve(case)
    monkeypatch.setattr("parbact.codegen.nodes._MANY_NODES", 0)
    for name, found in solve(case).items():
        np.testing.assert_allclose(found, plain[name], rtol=1e-12)
