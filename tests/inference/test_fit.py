"""Fits and forecasts, on counts drawn from known parameters."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest
from outbreaks import DAYS, TRUTH, drawn, outbreak, true_counts, write_counts
from scipy import stats
from support import answer, from_text, load, refusal, summarise

import parbact


@pytest.fixture(scope="module")
def expected():
    return true_counts()


@pytest.fixture
def counts(expected):
    write_counts(counts := drawn(expected, 1))
    return counts


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def values(found):
    return {name: one["value"] for name, one in found["parameters"].items()}


@pytest.mark.slow
def test_a_fit_is_the_same_on_three_ranks_and_its_table_has_its_likelihood(counts):
    Path("case.toml").write_text(outbreak().to_toml())
    found, alone = answer("fit", "case.toml", "--until", 45, ranks=3), parbact.fit(outbreak(), "alone.toml", until=45)
    assert found["converged"]
    assert (found["parameters"], found["runs"]) == (alone["parameters"], alone["runs"])
    table, cases = pandas.read_csv("case-fitted.csv"), found["observations"]["cases"]
    densities = stats.nbinom.logpmf(
        table.counted, cases["dispersion"], table.dispersion / (table.dispersion + table.expected)
    )
    assert table.counted.tolist() == counts.tolist()
    assert (densities[:45].sum(), densities[45:].sum()) == pytest.approx(
        (found["log_likelihood"], cases["held_out"]["log_likelihood"])
    )
    assert found["aic"] == pytest.approx(8 - 2 * found["log_likelihood"])
    assert (cases["rows"], cases["held_out"]["rows"]) == (45, 15)
    assert cases["held_out"]["coverage"] > 0.8
    again = summarise(parbact.load("case-fitted.toml", {"time.end": 45}))
    assert again["log_likelihood"] == pytest.approx(found["log_likelihood"], abs=1e-3)
    assert Path("case-fitted.png").exists()
    assert "exists" in refusal(parbact.fit, outbreak(), "alone.toml")


@pytest.mark.usefixtures("no_pictures")
def test_intervals_hold_the_truth_and_are_no_wider_than_they_need_be(expected):
    misses = []
    for seed in range(4):
        write_counts(drawn(expected, seed))
        for name, one in parbact.fit(outbreak(TRUTH | {"time.tolerance": 1e-3}), overwrite=True)["parameters"].items():
            misses.append(np.log(one["value"] / TRUTH[name]) / np.log(one["high"] / one["value"]))
    assert np.count_nonzero(np.abs(misses) < 1) >= 10
    assert 0.2 < np.std(misses) < 0.9


GROWTH = """
grid.cells = [6]
parameters = { a = 0.5, b = 0.3, start = 1, wall = 0.5, unused = 1 }
species.u = { diffusion = 0, reaction = "a*b*u", initial = "start" }
species.v = { diffusion = 0.3, initial = 0, boundary = { value = "wall" } }
time.end = 10
observations.growth = { file = "readings.csv", time = "t", column = "u", value = "u", at = [0.3] }
observations.level = { file = "readings.csv", time = "t", column = "v", value = "v", at = [0], noise = "normal" }
"""


@pytest.fixture
def readings(no_pictures):
    t, noise = np.arange(1, 11), np.random.default_rng(3).normal(0, 0.02, (2, 10))
    table = pandas.DataFrame({"t": t, "u": 2 * np.exp(0.2 * t + noise[0]), "v": noise[1] - 1})
    table.to_csv("readings.csv", index=False)
    return table


@pytest.mark.parametrize("steps", [{}, {"time.step": 0.5, "time.order": 4}], ids=str)
def test_two_tables_give_the_answers_of_linear_regression(readings, steps):
    found = parbact.fit(from_text(GROWTH, steps | {"fit": {"a": [0.1, 5], "start": [0.1, 10], "wall": [-3, 3]}}))
    line = stats.linregress(readings.t, np.log(readings.u))
    assert values(found) == pytest.approx(
        {"a": line.slope / 0.3, "start": np.exp(line.intercept), "wall": readings.v.mean()}, rel=1e-3
    )
    assert found["parameters"]["a"]["high"] >= (line.slope + 1.95 * line.stderr * 0.8**0.5) / 0.3


def test_a_product_a_bound_and_an_idle_parameter_are_reported(readings, caplog):
    ranges = {"a": [0.1, 5], "b": [0.01, 1], "start": [0.1, 10], "wall": [0, 3], "unused": [0.5, 2]}
    found = parbact.fit(from_text(GROWTH, {"fit": ranges}))
    flags = {name: (one["identifiable"], one["at_bound"]) for name, one in found["parameters"].items()}
    assert [name for name in flags if not flags[name][0]] == ["a", "b", "unused"]
    assert (flags["start"], flags["wall"]) == ((True, False), (True, True))
    assert values(found)["a"] * values(found)["b"] == pytest.approx(0.2, rel=0.05)
    for words in ("a and b cannot be told apart", "wall sits at a bound", "next to nothing about unused"):
        assert words in caplog.text


def test_runs_that_fail_are_bad_points(readings, caplog):
    case = from_text(GROWTH, {"fit.a": [0.1, 5], "start": 2, "species.u.reaction": "a*b*u + 0*sqrt(0.68 - a)"})
    assert values(parbact.fit(case, starts=3))["a"] == pytest.approx(2 / 3, rel=0.02)
    with pytest.raises(parbact.RunError, match="cannot start"):
        parbact.fit(case.replace({"a": 3}), overwrite=True)
    assert not parbact.fit(case.replace({"start": 1}), overwrite=True)["converged"]
    assert "did not converge" in caplog.text


def test_several_starts_find_the_better_of_two_tops(readings, caplog):
    case = from_text(
        GROWTH,
        {
            "fit.a": [-3, 3],
            "a": -1.8,
            "start": 2,
            "species.u.reaction": "(0.15*exp(-(a + 2)^2) + 0.2*exp(-(a - 1)^2)) * u",
        },
    )
    assert values(parbact.fit(case, starts=4))["a"] == pytest.approx(1, abs=0.2)
    assert re.search(r"[123] of 4 starts reached the best point", caplog.text)


@pytest.mark.usefixtures("counts", "no_pictures")
def test_a_stopped_fit_keeps_its_best_point_and_goes_on():
    def interrupt(runs, log_likelihood):
        if runs > 8:
            signal.raise_signal(signal.SIGUSR1)

    with pytest.raises(parbact.Stopped) as stop:
        parbact.fit(outbreak(), "fitted.toml", progress=interrupt)
    kept = summarise(parbact.load("fitted.toml"))["log_likelihood"]
    assert kept > summarise(outbreak())["log_likelihood"] + 10
    assert "run parbact fit first" in refusal(parbact.forecast, parbact.load("fitted.toml"))
    found, unbroken = parbact.fit(outbreak(), "fitted.toml"), parbact.fit(outbreak(), "unbroken.toml")
    assert found["log_likelihood"] == pytest.approx(unbroken["log_likelihood"], abs=0.05)
    assert found["runs"] < stop.value.summary["runs"] + unbroken["runs"]
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.usefixtures("no_pictures")
def test_a_value_for_each_region():
    ranges = dict.fromkeys(("beta", "washout", "spread"), False) | {
        "reporting": {"range": [0.005, 0.5], "regions": "districts"}
    }
    case = load(
        "island",
        {"grid.spacing": 6, "time": {"end": 140, "step": 1}, "fit": ranges, "observations.cases.noise": "poisson"},
    )
    found, table = (
        parbact.fit(case, "fitted.toml"),
        pandas.read_csv("fitted.csv").groupby("region").sum(numeric_only=True),
    )
    assert {name.removeprefix("reporting.") for name in found["parameters"]} == set(table.index)
    inside = [name.removeprefix("reporting.") for name, one in found["parameters"].items() if not one["at_bound"]]
    np.testing.assert_allclose(table.expected[inside], table.counted[inside], rtol=0.05)
    assert summarise(parbact.load("fitted.toml"))["log_likelihood"] == pytest.approx(found["log_likelihood"])
    seeing = parbact.load("fitted.toml", {"data.rain.known_ahead": True})
    assert "repeat = true" in refusal(parbact.forecast, seeing, end="2027-01-01")


@pytest.mark.parametrize("track", [False, True])
def test_a_forecast_covers_the_future_and_counts_what_a_change_averts(counts, expected, track):
    write_counts(counts[:35], DAYS[:35])
    parbact.fit(outbreak({"time": {"end": 35, "tolerance": 1e-3}, "observations.cases.track": track}), "fitted.toml")
    change = {"definitions.infection": "beta * S * I * (t < 35)"}
    found = parbact.forecast(parbact.load("fitted.toml"), "ahead.csv", end=60, change=change, draws=16)
    table, cases = pandas.read_csv("ahead.csv"), found["observations"]["cases"]
    assert table.time.tolist() == DAYS.tolist()
    assert np.mean((table.low_95 <= counts) & (counts <= table.high_95)) > 0.85
    assert 0.3 < np.mean((table.low_50 <= counts) & (counts <= table.high_50)) < 0.8
    assert cases["total"]["low"] < counts.sum() < cases["total"]["high"]
    assert cases["averted"]["low"] < expected[35:].sum() < cases["averted"]["high"]
    np.testing.assert_allclose(table.averted_median[:34], 0, atol=1e-6)
    assert Path(found["picture"]).exists()


@pytest.mark.usefixtures("counts")
@pytest.mark.parametrize(
    ("overrides", "settings", "message"),
    [
        ({"fit.beta": [1, 2]}, {}, "leaves out the value"),
        ({"fit.betta": [1, 2]}, {}, 'did you mean "beta"'),
        ({"fit.beta": [2, 1]}, {}, "low less than high"),
        ({"observations.cases": False}, {}, "there are none"),
        ({}, {"until": 2}, "too few"),
        ({}, {"until": "2024-01-01"}, "needs time.origin"),
        ({}, {"output": "counts.toml", "overwrite": True}, "would replace this input"),
    ],
    ids=str,
)
def test_mistakes(overrides, settings, message):
    assert message in refusal(lambda: parbact.fit(outbreak(overrides), **settings))
    assert os.listdir() == ["counts.csv"]
