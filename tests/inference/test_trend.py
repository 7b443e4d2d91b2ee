"""Forecasts from counts alone, and what is read from a forecast. All counts are made up."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy import stats
from support import ENVIRONMENT, answer, refusal

import parbact

NAMES = ["Ash", "Birch", "=Cedar"]
FIRST = np.datetime64("2024-01-01")  # a Monday


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def write(counts, days=7, names=NAMES):
    counts = np.reshape(counts, (len(counts), -1))
    frame = pandas.DataFrame(counts, columns=names[: counts.shape[1]])
    frame.insert(0, "week_starting" if days == 7 else "date", FIRST + days * np.arange(len(counts)))
    frame.to_csv("cases.csv", index=False)


def table(counts, days=7, **keys):
    write(counts, days)
    return parbact.load(
        "cases.csv", {f"observations.cases.{key}": value for key, value in {"cumulative": False, **keys}.items()}
    )


def forecast(case, **settings):
    return parbact.forecast(case, "ahead.csv", overwrite=True, **settings)["observations"]["cases"]


def noisy(means, seed=0):
    return np.random.default_rng(seed).poisson(means)


def test_steady_counts_have_poissons_band():
    found = forecast(table(noisy(np.full((150, 3), 400))), ahead=1, above=420)
    for region in found["regions"].values():
        assert [*region["ahead"].values()] == pytest.approx(stats.poisson(400).ppf([0.5, 0.025, 0.975]), rel=0.04)
        assert region["above"] == pytest.approx(stats.poisson(400).sf(420), abs=0.12)
    assert found["model_share"] == {"1": 0}
    assert found["total"]["median"] == found["counted"] + found["ahead"]["median"]


def test_a_backtest_beats_the_baseline_by_what_theory_allows():
    """The baseline's error is a difference of two counts, which is √2 times that of their mean."""
    found = parbact.backtest(table(noisy(np.full((120, 3), 400))), start=7 * 60, ahead=2)
    scores = found["observations"]["cases"]["1"]
    assert scores["log_score"] / scores["baseline_log_score"] == pytest.approx(2**-0.5, abs=0.08)
    assert (scores["coverage_50"], scores["coverage_95"], scores["bias"]) == pytest.approx((0.5, 0.95, 0), abs=0.1)
    assert found["methods"] == {"trend": found["observations"]["cases"]}
    assert found["rising"]["1"]["counts"] + found["falling"]["1"]["counts"] == scores["counts"] == 3 * 60
    assert "The trend is better than the baseline 1 and 2 weeks ahead" in found["verdicts"]["cases"]


def test_months_follow_their_season_and_samples_are_chaps():
    months = np.arange("2016-01", "2023-07", dtype="datetime64[M]")
    means = 300 * np.exp(np.sin(2 * np.pi * np.arange(len(months) + 4) / 12))
    rows = [
        (str(month), name, count, 50_000)
        for name in NAMES
        for month, count in zip(months, noisy(means, len(name)), strict=False)
    ]
    pandas.DataFrame(rows, columns=["time_period", "location", "disease_cases", "population"]).to_csv(
        "cases.csv", index=False
    )
    found = forecast(parbact.load("cases.csv"), samples="samples.csv", draws=50, above="400/100000")
    samples = pandas.read_csv("samples.csv")
    assert list(samples) == ["time_period", "location", *(f"sample_{n}" for n in range(50))]
    ash = samples[samples.location == "Ash"]
    assert ash.time_period.tolist() == ["2023-07", "2023-08", "2023-09", "2023-10"]
    np.testing.assert_allclose(ash.iloc[:, 2:].median(axis=1), means[-4:], rtol=0.2)
    assert found["regions"]["Ash"]["above"] > 0.95
    assert found["regions"]["Ash"]["people"] == 50_000


def test_growth_and_rt_are_those_of_exact_exponentials():
    counts = np.rint(1e4 * np.exp(np.outer(7 * np.arange(10), [0.03, -0.02, 0])))
    found = forecast(table(counts, generation_time={"mean": 5, "sd": 8}), ahead=2)["regions"]
    for name, rate in zip(NAMES, (0.03, -0.02, 0), strict=True):
        assert found[name]["growth"]["median"] == pytest.approx(rate, abs=1e-5)
        assert found[name]["rt"]["median"] == pytest.approx((1 + rate * 64 / 5) ** (25 / 64), abs=1e-4)
    assert found["Ash"]["growth"]["low"] > 0 > found["Birch"]["growth"]["high"]
    assert (found["Ash"]["last"], found["Ash"]["counted"]) == (counts[-1, 0], counts[:, 0].sum())
    assert found["Ash"]["peak"]["date"]["median"] == "2024-03-18"  # the second week ahead, as the table dates it
    assert pandas.read_csv("ahead.csv").iloc[-1][["date", "label"]].tolist() == ["2024-03-25", "2024-03-18"]


def test_a_zero_after_many_cases_is_a_missed_report_and_a_second_is_believed(caplog):
    counts = noisy(np.full(40, 230))
    found = forecast(table(np.r_[counts, 0]))
    assert found["ahead"]["median"] == pytest.approx(4 * 230, rel=0.1)
    assert [(odd["date"], odd["count"]) for odd in found["odd"]] == [("2024-10-07", 0)]
    assert "taken for a missed report" in caplog.text
    assert forecast(table(np.r_[counts, 0, 0]), ahead=1)["ahead"]["median"] < 100


def test_counts_that_are_not_all_in_are_named_or_allowed_for(caplog):
    counts = noisy(np.r_[np.ones(38), 0.8, 0.4][:, None] * [230, 500, 90])
    assert len(forecast(table(counts))["odd"]) == 3
    assert "2024-09-30, fall short of their forecast. If reports are still coming in, give obs" in caplog.text
    caplog.clear()
    found = forecast(table(counts, completeness=[0.4, 0.8]))
    assert found["ahead"]["median"] == pytest.approx(4 * 820, rel=0.08)
    assert found["growth"]["low"] < 0 < found["growth"]["high"]
    assert "warning" not in caplog.text


def test_days_have_their_weekdays_share():
    week = np.array([3, 1, 1, 1, 1, 0, 0])
    forecast(table(noisy(100 * np.tile(week, 10)), days=1), ahead=7)
    np.testing.assert_allclose(pandas.read_csv("ahead.csv")["median"][-7:], 100 * week, rtol=0.1, atol=2)


def test_no_path_passes_the_people():
    write(np.rint(2.0 ** np.arange(12))[:, None] * [1, 1])
    Path("people.csv").write_text("district,people\nAsh,5000\nBirch,9000000\n")
    case = parbact.load("cases.csv", {"observations.cases.cumulative": False}, people="people.csv")
    found = forecast(case, ahead=8)["regions"]
    assert found["Ash"]["ahead"]["high"] <= 5000 < found["Birch"]["ahead"]["median"]


def test_readings_do_not_add_up_to_the_people():
    write(np.random.default_rng(0).lognormal(np.log(4000), 0.01, 30))
    np.save("people.npy", np.full((2, 2), 2500.0))
    well = {"file": "cases.csv", "time": "week_starting", "column": "Ash", "value": "u", "at": [0.5, 0.5]}
    tables = {
        "grid": {"x": [0, 1], "y": [0, 1], "cells": [4, 6]},
        "time": {"origin": "2024-01-01", "end": 210},
        "data": {"people": {"file": "people.npy", "counts": True}},
        "species": {"u": {"diffusion": 0, "initial": "0.4 * people"}},
        "observations": {"cases": well},
    }
    forecast(parbact.load(tables), ahead=4, method="trend")
    np.testing.assert_allclose(pandas.read_csv("ahead.csv")["median"][-4:], 4000, rtol=0.05)


def test_no_people_are_unknown_and_too_few_are_refused():
    write(noisy(np.full((12, 2), 200)))
    Path("people.csv").write_text("district,population\nAsh,0\nBirch,90000\nElm,5\n")
    found = forecast(parbact.load("cases.csv", people="people.csv"))["regions"]
    assert (found["Ash"]["people"], found["Ash"]["ahead"]["median"]) == (None, pytest.approx(800, rel=0.1))
    Path("people.csv").write_text("district,population\nAsh,50\nBirch,90\n")
    assert "Are they in thousands?" in refusal(forecast, parbact.load("cases.csv", people="people.csv"))
    Path("people.csv").write_text("population\n5000\n9000\n")
    assert 'names none of the regions of the counts, such as "Ash"' in refusal(
        lambda: parbact.load("cases.csv", people="people.csv")
    )


def test_nothing_later_changes_the_trend():
    counts = noisy(200 + 150 * np.sin(np.arange(60)[:, None] / [5, 7, 9]))
    before = forecast(table(counts), as_of=7 * 40), Path("ahead.csv").read_text()
    counts[40:] = 1
    assert (forecast(table(counts[:45]), as_of=7 * 40), Path("ahead.csv").read_text()) == before


def test_a_hub_has_a_file_for_each_round_with_the_last_day_of_each_week():
    write(noisy(np.full((12, 2), 50)))
    Path("cases.csv").rename("my-cases.csv")
    parbact.backtest(parbact.load("my-cases.csv"), "hub", start="2024-03-11", ahead=2)
    assert sorted(path.name for path in Path("hub").iterdir()) == [
        f"2024-03-{day}-parbact-my_cases.csv" for day in (10, 17)
    ]
    hub = pandas.read_csv("hub/2024-03-10-parbact-my_cases.csv", parse_dates=["reference_date", "target_end_date"])
    assert ((hub.target_end_date - hub.reference_date).dt.days == 7 * hub.horizon).all()
    assert "exists" in refusal(parbact.backtest, parbact.load("my-cases.csv"), "hub", start="2024-03-11")


WITHOUT_MPI = """
import sys
for name in ("mpi4py", "petsc4py", "h5py", "numba", "shapely", "pyproj"):
    sys.modules[name] = None
from parbact.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("words", [["forecast"], ["backtest", "--from", "2024-04-01"]])
def test_a_table_needs_no_mpi_and_is_the_same_on_two_ranks(words):
    write(noisy(np.full((20, 3), 50)))
    words = [words[0], "cases.csv", *words[1:], "--overwrite"]
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_MPI, *words, "--json"], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == answer(*words, ranks=2)


def test_what_needs_a_model_is_refused():
    case = table(noisy(np.full(12, 50)))
    for command in (parbact.run, parbact.fit, parbact.plan, parbact.r0, parbact.steady, parbact.Simulation):
        assert "parbact new writes a model" in refusal(command, case)
    assert "needs a model" in refusal(forecast, case, method="blend")
    assert "need a model" in refusal(forecast, case, scenarios={"late": {"time.end": 9}})
    assert "--people" in refusal(forecast, case, above="1/1000")
    assert "a count such as 50" in refusal(forecast, case, above="many")
