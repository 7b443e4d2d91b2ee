"""A fitted case after the fit: moved, with its files changed, and with its forecast stopped."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest
from faults import fault
from support import ROOT, load, refusal, summarise, warnings_in

import parbact
from parbact.inference.predictor import Predictor
from parbact.observe import model
from parbact.results.checkpoint import read_record

RELEASED = ROOT / "tests/release-cd563e9"


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


@pytest.fixture
def fitted():
    shutil.copytree(RELEASED / "data", "here/data")
    shutil.copy(RELEASED / "town-fitted.toml", "here/old.toml")
    Path("here/data/effort.csv").write_text("day,n\n0,1\n50,1\n100,1\n")
    np.save("here/data/wet.npy", np.ones((3, 3)))
    overrides = {
        "data.effort": {"file": "here/data/effort.csv", "time": "day", "column": "n"},
        "data.wet": {"file": "here/data/wet.npy"},
        "observations.cases.count": "reporting * risk * people * effort * wet",
        "time.end": 100,
    }
    edit("here/data/cases.csv", "\n35,", "\n#35,")
    return parbact.fit(parbact.load("here/old.toml", overrides), "here/fitted.toml")


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def forecast(path="here/fitted.toml", **settings):
    return parbact.forecast(parbact.load(path), "ahead.csv", **{"draws": 4, "overwrite": True} | settings)


def test_a_fitted_case_with_relative_paths_does_not_look_for_a_missing_file_elsewhere():
    shutil.copytree(RELEASED.with_name("release-7fe5948"), "sent")
    Path("sent/data/rain.csv").rename("sent/rain.csv")
    assert parbact.load("sent/plain-fitted.toml").data["rain"].path == Path("sent/data/rain.csv").absolute()


def test_a_released_fitted_case_and_its_run_go_on_in_another_folder(caplog):
    shutil.copytree(RELEASED, "sent")
    assert forecast("sent/town-fitted.toml")["observations"]["cases"]["total"]["median"] > 0
    assert "is not there, so" in caplog.text
    assert "parbact has changed" in caplog.text  # it divided shared cells by area
    before = parbact.open("sent/town.h5").load()
    # It keeps the tolerance that was then the default.
    found, fresh = (
        parbact.resume("sent/town.h5"),
        summarise(parbact.load("sent/town-fitted.toml", {"time.tolerance": 1e-4})),
    )
    assert "divided by area" in caplog.text
    np.testing.assert_array_equal(parbact.open("sent/town.h5").risk[: len(before.t)], before.risk)
    assert found["species"]["risk"]["total"] == pytest.approx(fresh["species"]["risk"]["total"], rel=1e-6)
    resumed, whole = (read_record(Path(path))["observed"]["cases"] for path in ("sent/town.h5", "result.h5"))
    np.testing.assert_allclose(resumed[4:], whole[4:], rtol=1e-6)
    assert 0 < resumed[3][0] < whole[3][0]  # the week in which it was stopped


def test_a_fit_finds_each_regions_own_rate_and_can_be_moved(fitted, caplog):
    rates = [one["value"] for name, one in fitted["parameters"].items() if name != "fall"]
    assert sorted(rates) == pytest.approx([0.3, 0.5, 0.8], rel=0.25)
    assert os.getcwd() not in Path("here/fitted.toml").read_text()
    expected = forecast()
    caplog.clear()
    os.rename("here", "there")
    assert forecast("there/fitted.toml") == expected
    assert not warnings_in(caplog)


def test_a_fitted_built_in_case_names_no_folder():
    parbact.fit(load("island", {"grid.spacing": 9, "time": {"end": 35, "step": 1}}))
    assert 'file = "parbact:data/island-rain.csv"' in Path("island-fitted.toml").read_text()
    assert parbact.load("island-fitted.toml").data == load("island").data


def test_a_forecast_warns_of_changed_values_and_not_of_new_rows(fitted, caplog):
    edit("here/data/cases.csv", "\n#35,", "\n35,")
    edit("here/data/cases.csv", "\n7,", "\n77,4,4,4\n7.0,")
    edit("here/data/effort.csv", "100,1\n", "100,1\r\n200,5\n")
    np.save("here/data/wet.npy", np.ones((3, 3), int))
    caplog.clear()
    forecast()
    assert not warnings_in(caplog)
    edit("here/data/people.csv", "500000", "1000000")
    edit("here/data/effort.csv", "50,1", "50,1.01")
    edit("here/data/cases.csv", "\n14,", "\n14,1")
    edit("here/data/districts.geojson", "100", "100.1")
    np.save("here/data/wet.npy", np.eye(3) + 1)
    forecast()
    for key in ("data.people", "data.effort", "data.wet", "observations.cases", "regions.districts"):
        assert f"{key}: values that the fit read" in caplog.text


def test_a_forecast_with_nothing_ahead_says_so(caplog):
    assert parbact.forecast(fault("short-forecast"), end=28, draws=4)["as_of"] == 28
    assert "give --ahead 4" in caplog.text
    assert not warnings_in(caplog)
    caplog.clear()
    parbact.forecast(fault("short-forecast"), ahead=1, draws=4, overwrite=True)
    assert not caplog.text


def test_an_end_that_is_too_far_is_refused():
    assert "too many" in refusal(parbact.forecast, fault("short-forecast"), end=1e9)
    assert not os.listdir()


def test_a_stopped_forecast_goes_on_and_so_does_one_that_died_before_its_picture(fitted, monkeypatch):
    settings = {"draws": 12, "change": {"fall": 0.1}}
    expected, table = forecast(**settings), Path("ahead.csv").read_text()
    os.remove("ahead.csv")
    with pytest.raises(parbact.Stopped):
        forecast(**settings, progress=lambda done, _: done == 5 and signal.raise_signal(signal.SIGTERM))
    with Path(".ahead.csv.checkpoint").open("ab") as file:
        file.write(b"\x93NUM")  # as a kill would leave it
    runs, call = [], Predictor.try_all
    monkeypatch.setattr(Predictor, "try_all", lambda self, some, *more: runs.extend(some) or call(self, some, *more))
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: exit())
        forecast(**settings, overwrite=False)
    assert forecast(**settings, overwrite=False) == expected
    assert Path("ahead.csv").read_text() == table
    assert len(runs) == 3 * 12 - 5 + 2 * (1 + 8)  # each draw thrice; and twice more, the fit and its latest dates
    assert "exists" in refusal(forecast, **settings, overwrite=False)


def test_regions_are_drawn_a_few_at_a_time(fitted, monkeypatch):
    expected, table = forecast(draws=20)["observations"]["cases"], pandas.read_csv("ahead.csv")
    monkeypatch.setattr(model, "_VALUES_AT_ONCE", 1)
    assert forecast(draws=20)["observations"]["cases"]["total"] == pytest.approx(expected["total"], rel=0.01)
    np.testing.assert_allclose(pandas.read_csv("ahead.csv")["median"], table["median"], rtol=0.03, atol=1)


def test_a_fitted_dispersion_has_an_interval():
    one = parbact.fit(fault("fitted-dispersion"))["parameters"]["k"]
    # From n counts with a large mean, the variance of log k is 1/(n k² (ψ′(k) − 1/k)).
    assert np.log(one["high"] / one["value"]) == pytest.approx(1.96 * 0.215, rel=0.1)


def test_names_stay_text_in_every_table(fitted, caplog):
    for file in ("cases.csv", "people.csv", "districts.geojson"):
        edit(f"here/data/{file}", "Capital", "=SUM(A1)")
        edit(f"here/data/{file}", "West", "@cmd \U00013000")
    case = parbact.load("here/fitted.toml", {"reporting": 0.5})
    parbact.fit(case, "named.toml")
    forecast("named.toml")
    summarise(case)
    parbact.sweep(case, {"fall": ["-0.01 + 0.02", -0.01]}, "sweep.csv")
    assert [line.split(",")[0] for line in Path("sweep.csv").read_text().split("\n")[1:3]] == ["'-0.01 + 0.02", "-0.01"]
    for table in ("named.csv", "ahead.csv", parbact.plot("result.h5", "totals.csv")):
        assert set(pandas.read_csv(table).region) == {"'=SUM(A1)", "'@cmd \U00013000", "East"}


def test_letters_that_no_font_has_are_warned_of(caplog):
    summarise(load("endemic", {"grid.cells": 4, "time.end": 1, "title": "Quận \U0001e900\U00016fe0"}))
    parbact.plot("result.h5", species=["u"], times=[0])
    assert 'no installed font has all the letters of "Quận' in caplog.text
