"""The built-in cases that go past the paper."""

import numpy as np
import pytest
import xarray
from scipy import optimize
from support import load, solve, summarise

import parbact
from parbact.files import built_in_cases


@pytest.mark.parametrize(
    "name", ["front", "coastal-town", "cholera", "reservoir", "island", "distant", "roads", "swimming"]
)
@pytest.mark.slow
def test_runs_without_a_warning_and_is_drawn(name, caplog):
    summary = summarise(load(name))
    assert all(-1e-6 * values["max"] <= values["min"] < values["max"] for values in summary["species"].values())
    assert not caplog.messages
    assert parbact.plot("result.h5").stat().st_size > 20_000


@pytest.mark.parametrize("name", built_in_cases())
@pytest.mark.slow
def test_cn_takes_at_most_ten_iterations(name):
    case = load(name, {"time.scheme": "cn"})
    assert summarise(case.replace({"time.end": 30 * (case.time.step or 1)}))["ksp_iterations_max"] <= 10


@pytest.mark.parametrize(("d2", "speed"), [(0, 1.5370), (1, 2)])
def test_front_speeds(d2, speed):
    with parbact.Simulation(
        load("front", {"d2": d2, "grid": {"cells": [2400], "x": [0, 600]}, "time.end": 250})
    ) as simulation:
        places = []
        for t in (200, 250):
            simulation.advance_to(t)
            places.append(simulation.gather("u").sum() * 0.25 / 3)  # u is 3 behind the front
    assert (places[1] - places[0]) / 50 == pytest.approx(speed, rel=0.01)


def test_cholera_keeps_its_people_and_peaks_after_the_rain():
    summarise(load("cholera"))
    with xarray.open_dataset("result.h5") as result:
        people = result.S + result.I + result.R
        np.testing.assert_allclose(people[-1], people[0], rtol=5e-3)
        last_year = result.I.sum(["x", "y"]).sel(t=slice(730, None))
        assert 150 < last_year.idxmax() - 730 < 300


def test_sanitation_and_the_tide_protect_the_coastal_town():
    usual, clean, still = (
        solve(load("coastal-town", change), 300)["B"] for change in ({}, {"sanitation": 0.95}, {"flushing": 0})
    )
    assert clean.max() < 0.01 * usual.max()
    assert usual[0].max() < 0.7 * still[0].max()


@pytest.mark.parametrize("name", ["distant", "delayed"])
def test_capassos_fronts_have_their_speeds(name):
    case = load(name, {"time.end": 100, "grid.x": [0, 400], "grid.cells": [600]})
    lag, slopes, places = case.parameters["lag"], np.linspace(0.05, 0.49, 200), []
    rates = [
        optimize.brentq(lambda r, s=s: (r - s * s + 1) * (r + 1) * (1 - 4 * s * s) - 4 * np.exp(-r * lag), 0, 30)
        for s in slopes
    ]
    with parbact.Simulation(case) as simulation:
        for t in (50, 70):
            simulation.advance_to(t)
            places.append(simulation.total("u") / 3)  # u is 3 behind the front
    slowest = np.argmin(rates / slopes)
    behind = 1.5 / slopes[slowest] * np.log(70 / 50)  # Bramson's correction for a front that is pulled
    assert (places[1] - places[0] + behind) / 20 == pytest.approx(rates[slowest] / slopes[slowest], rel=0.01)


def test_the_towns_r0_is_their_matrixs():
    trips = np.array([[0, 4, 0, 0], [5, 0, 2, 0.5], [0, 3, 0, 0], [0, 1, 0, 0]]) / 1000
    generation = np.diag([0.6, 0.45, 0.5, 0.3]) @ np.linalg.inv(np.diag(0.2 + trips.sum(axis=1)) - trips.T)
    assert parbact.r0(load("roads", {"grid.spacing": 2}))["r0"] == pytest.approx(
        np.linalg.eigvals(generation).max(), rel=1e-7
    )


def test_swimmers_come_to_rest_by_boltzmanns_law():
    found = solve(load("swimming", {"grid.cells": [30, 20], "time.end": 2000, "output.every": False}))
    ratio = found["bacteria"] / np.exp(5 * found["food"])
    assert ratio.min() == pytest.approx(ratio.max(), rel=1e-3)
