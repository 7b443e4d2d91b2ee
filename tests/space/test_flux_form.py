"""The flux form and its shores, against exact solutions."""

import math

import numpy as np
import pytest
from scipy import optimize, special
from support import SCHEMES, from_text, load, refusal, solve, summarise

import parbact
from parbact.results.stored import StoredResult

STEPS = [{}, {"time.step": 0.02}, {"time.step": 0.05, "time.order": 4}]


def order(case, cells, norm="l2", doublings=2):
    rows = parbact.converge(case, [[count * 2**n for count in cells] for n in range(doublings + 1)])["rows"]
    first, last = (next(iter(row["species"].values()))[f"error_{norm}"] for row in (rows[0], rows[-1]))
    return math.log2(first / last) / doublings


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["flow", "periodic", "line", "box"])
def test_the_order_is_two_with_every_kind_of_wall(name, scheme):
    case = load(name, {"grid.order": 2, "time.scheme": scheme, "time.step": "h/8"})
    assert order(case, case.cells, "max", doublings=2 - (name == "box")) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_adaptive_steps_follow_a_flow_that_varies(scheme):
    case = load("flow", {"time.scheme": scheme})
    expected = solve(case.replace({"time.step": 0.01, "time.order": 4}))["u"]
    np.testing.assert_allclose(
        solve(case.replace({"time.step": False, "time.tolerance": 1e-5}))["u"], expected, rtol=2e-5
    )


DISC = """
grid = { cells = [21, 20], x = [-1.1, 1.2], y = [-1.05, 1.1], domain = "1 - x^2 - y^2" }
time = { end = 0.5, step = "h/5" }
[definitions]
w = "exp(-t + x/2) * (2 + sin(y))"
slope = "w*x/2 + y*exp(-t + x/2)*cos(y)"
[species.u]
diffusion = 0.3
velocity = [0.4, 0]
reaction = "-w + 0.2*w - 0.3*(w/4 - exp(-t + x/2)*sin(y))"
initial = "w"
exact = "w"
"""
SHORES = {
    "value": {"value": "w"},
    "derivative": {"derivative": "slope"},
    "robin": {"robin": 2, "rhs": "slope + 2*w"},
    "flux": {"flux": "0.3*slope - 0.4*x*w"},
}


@pytest.mark.parametrize("kind", SHORES)
def test_each_kind_of_shore_is_of_second_order(kind):
    case = from_text(
        DISC.replace('"w"\nexact', '"w"\nboundary.value = 0\nexact'), {"species.u.boundary": {"shore": SHORES[kind]}}
    )
    assert order(case, case.cells) > 1.8


@pytest.mark.parametrize(("shore", "alpha"), [({"value": 0}, 1e12), ({"robin": 2}, 2)], ids=str)
def test_a_disc_decays_at_its_bessel_rate(shore, alpha):
    root = optimize.brentq(lambda k: k * special.j1(k) / alpha - special.j0(k), 0.1, 3)
    case = load("known/lake", {"species.w": {"reaction": 0, "boundary": shore}, "grid.cells": [42, 40]})
    assert parbact.r0(case)["growth_rate"] == pytest.approx(-0.3 * root**2, rel=2e-3)


def test_the_lake_converges_at_order_two():
    assert order(load("known/lake"), [21, 20]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_closed_population_with_a_flow_is_kept(scheme):
    summary = summarise(load("atoll", {"time.scheme": scheme}))
    with StoredResult("result.h5") as result:
        area, people = result.file["area"][:], result.file["S"][-1] + result.file["I"][-1]
    assert area.sum() == pytest.approx(0.9 * np.pi, rel=2e-3)
    assert np.array_equal(np.isnan(people), area == 0)
    assert np.nansum(area * people) == pytest.approx(area.sum(), rel=1e-12)
    assert sum(one["total"] for one in summary["species"].values()) == pytest.approx(area.sum(), rel=1e-12)


@pytest.mark.parametrize("steps", STEPS[:2], ids=str)
def test_a_sharp_plume_stays_non_negative_and_is_warned_of(steps, caplog):
    plume = {"diffusion": 1e-4, "initial": "abs(x - 0.6) + abs(y) < 0.15", "reaction": 0}
    found = summarise(load("atoll", steps | {"species.S": plume, "species.I": {"initial": 0}}))["species"]["S"]
    assert found["min"] > -1e-6 * found["max"]
    assert sum("smeared" in message for message in caplog.messages) == 1


def test_fixed_steps_warn_of_a_fast_flow(caplog):
    solve(load("atoll", {"time.step": 2}), 0)
    assert "cells in a step" in caplog.text


@pytest.mark.parametrize("steps", STEPS, ids=str)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_follows_a_population_rests_in_proportion_to_it(steps, scheme):
    people = "max(0, x + 0.5) * (2 + y)"
    resting = {"follows": people, "initial": people, "reaction": 0, "decay": 300}
    case = load("atoll", steps | {"species.I": resting | {"reaction": f"300 * {people}"}, "species.S.reaction": 0})
    case = case.replace({"time.scheme": scheme, "time.end": 0.2})
    np.testing.assert_allclose(solve(case)["I"], solve(case, 0)["I"], atol=1e-12)


def test_slivers_do_not_break_a_long_factored_step():
    case = load("known/lake", {"grid.cells": [42, 40], "time.step": 0.04})  # dτ/h² = 4
    factored, whole = (summarise(case.replace({"time.scheme": scheme}))["species"]["w"] for scheme in SCHEMES)
    assert factored["error_max"] < 3 * whole["error_max"] < 0.005


@pytest.mark.parametrize("diffusion", [1, 1e3])
def test_cn_takes_few_iterations_on_a_coast(diffusion):
    case = load("atoll", {"grid.cells": [46, 74], "time": {"scheme": "cn", "step": 0.05, "end": 0.1}})
    assert summarise(case.replace({"species.S.diffusion": diffusion}))["ksp_iterations_max"] < 50


SIS = {"species.S": {"diffusion": 0.05, "velocity": False}, "species.I.follows": False, "parameters.beta": 3}
SIS |= {"species.S.reaction": "I - beta*S*I", "species.I.reaction": "beta*S*I - I", "grid.cells": [12, 19]}
SIS |= {"epidemic": {"new_infections": {"I": "beta*S*I"}, "disease_free": {"S": 1}}, "time.end": 400}


@pytest.mark.slow
def test_the_analyses_work_on_a_domain():
    case = load("atoll", SIS)
    assert [*parbact.r0(case, "mode.h5").values()][:2] == pytest.approx([3, 2], rel=1e-6)
    infected = parbact.steady(case)["species"]["I"]
    assert (infected["min"], infected["max"]) == pytest.approx((2 / 3, 2 / 3), rel=1e-6)
    assert parbact.threshold(case, "beta", 0.5, 2, tolerance=0.1)["value"] == pytest.approx(1, abs=0.05)
    runs = parbact.sweep(case, {"beta": [0.5, 3]}, "table.csv")["runs"]
    assert [run["outcome"] for run in runs] == ["extinct", "persists"]


def test_the_steady_river_is_its_two_exponentials():
    assert parbact.steady(load("known/river"))["species"]["B"]["total"] == pytest.approx(1.704129, rel=1e-4)


def test_an_accuracy_is_met_on_a_domain():
    summary = parbact.run(load("known/lake"), "result.h5", accuracy=3e-3)["species"]["w"]
    assert summary["error_max"] < summary["error_estimate"] < 3e-3 * 2


@pytest.mark.parametrize("steps", STEPS, ids=str)
def test_a_run_that_is_extended_equals_an_unbroken_one(steps):
    case = load("atoll", steps | {"output.times": [1]})
    parbact.run(case.replace({"time.end": 1}), "part.h5")
    assert parbact.resume("part.h5", 2)["species"] == summarise(case)["species"]


def test_a_flux_wall_keeps_the_compact_scheme():
    case = load("line", {"species.u": {"boundary": {"flux": 2}, "reaction": 0, "decay": 0, "initial": 0}})
    assert case.space_order == 4
    assert summarise(case)["species"]["u"]["total"] == pytest.approx(4 * case.time.end)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"species.S.diffusion": "x"}, "cannot be negative, but is -"),
        ({"species.S.diffusion": "I(t - 1)"}, "do not work here"),
        ({"species.I.follows": "y"}, "cannot be negative, but is -"),
        ({"species.S.velocity": ["log(x)", 0]}, "is not a finite number near"),
        ({"species.S.velocity": [1]}, "for each of the grid's axes"),
        ({"grid.order": 4}, "only the flux form"),
        ({"grid.periodic": ["x"]}, "periodic"),
        ({"species.S.boundary": {"xmin": {"value": 0}}}, "no condition for the shore"),
    ],
    ids=str,
)
def test_mistakes(overrides, message):
    assert message in refusal(lambda: solve(load("atoll", overrides)))
