"""What the reactions see of a species that turns negative."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import CASES, from_text, refusal, solve, summarise

import parbact

STEPS = [{}, {"time.step": 0.02}]
ROUGH = """
grid = { cells = [30], x = [0, 30] }
species.I = { diffusion = 0.001, initial = "x == 15", boundary = { derivative = 0 } }
time.end = 20
"""


@pytest.mark.parametrize("steps", STEPS, ids=str)
def test_fitzhugh_nagumo_crosses_zero(steps):
    closed = {"diffusion": 0.1, "boundary": {"derivative": 0}}
    species = {
        "v": closed | {"reaction": "v - v^3/3 - w + 0.5", "initial": 1},
        "w": closed | {"reaction": "0.08 * (v + 0.7 - 0.8*w)", "initial": 1},
    }

    def rates(t, state):
        v, w = state
        return v - v**3 / 3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w)

    expected = solve_ivp(rates, (0, 25), [1, 1], rtol=1e-10, atol=1e-12).y[:, -1]
    actual = solve(from_text("grid.cells = [5, 4]\ntime.end = 25", steps | {"species": species}))
    assert expected.max() < 0
    np.testing.assert_allclose([actual["v"].min(), actual["w"].max()], expected, atol=1e-3)


@pytest.mark.parametrize("steps", STEPS, ids=str)
def test_an_undershoot_dies_off_with_its_species(steps):
    summary = summarise(from_text(ROUGH, steps | {"species.I.reaction": "-I - 1e-9*I^2"}))
    assert summary["species"]["I"]["total"] == pytest.approx(np.exp(-20), rel=5e-3)


@pytest.mark.parametrize("steps", STEPS, ids=str)
@pytest.mark.parametrize("reaction", ["I * (1 - I)", "I^1.3 * (1 - I)", "sqrt(I) * (1 - I)"])
def test_an_undershoot_feeds_nothing(steps, reaction):
    found = summarise(from_text(ROUGH, steps | {"species.I.reaction": reaction}))["species"]["I"]
    assert found["min"] > -0.1
    assert found["max"] == pytest.approx(1, abs=0.02)


def test_a_root_takes_off_from_nearly_nothing():
    case = from_text(
        ROUGH,
        {
            "species.I": {"diffusion": 0, "reaction": "sqrt(I)", "initial": "exp(-x^2/2)"},
            "time": {"end": 2, "tolerance": 1e-8},
        },
    )
    np.testing.assert_allclose(solve(case)["I"], (np.exp(-(np.arange(31) ** 2) / 4) + 1) ** 2, rtol=0, atol=1e-3)


def test_the_key_overrides_the_proof():
    case = parbact.load(CASES / "known/fractional-power.toml")
    with pytest.raises(parbact.RunError, match="nonnegative = true"):
        solve(case.replace({"species.I.nonnegative": False}))
    below = {"diffusion": 0, "initial": -1, "reaction": "-I", "nonnegative": True}
    assert solve(from_text(ROUGH, {"species.I": below}))["I"].max() == -1
    assert "true or false" in refusal(case.replace, {"species.I.nonnegative": "yes"})


@pytest.mark.parametrize(
    "cause",
    [{"initial": "-1"}, {"reaction": "-1 - I"}, {"reaction": "cos(t) - I"}, {"boundary": {"value": -1}}],
    ids=str,
)
def test_what_may_turn_negative_is_left_alone(cause):
    case = from_text(
        ROUGH, {"species.I": cause, "species.J": {"diffusion": 0, "initial": 0, "reaction": "I^3"}, "time.end": 4}
    )
    free = case.replace({"species.I.nonnegative": False, "species.J.nonnegative": False})
    assert np.array_equal(solve(case)["J"], solve(free)["J"])
    assert solve(case)["J"].min() < 0
