"""What a forecast may read, and from when a change acts, on a model whose counts are known in closed form."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from support import command, refusal

import parbact
from parbact.inputs.series import TimeSeries, bootstrapped_ahead

WEEKS = 60


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def rain_at(days):
    return 1 + 0.9 * np.sin(2 * np.pi * days / 365.25)


def town(overrides=None, day=1.0, later_rain=None):
    """Each day counts rate × rain cases, and the rate is 100. `day` is a day's length in the case's unit."""
    days = np.arange(7 * WEEKS + 400)
    rain = np.where((days > 7 * WEEKS) & bool(later_rain), later_rain or 0, rain_at(days))
    pandas.DataFrame({"t": day * days, "mm": rain}).to_csv("rain.csv", index=False)
    counts = np.random.default_rng(0).poisson(100 * rain_at(days[: 7 * WEEKS] + 0.5).reshape(-1, 7).sum(axis=1))
    pandas.DataFrame({"t": 7 * day * np.arange(1, WEEKS + 1), "n": counts}).to_csv("cases.csv", index=False)
    cases = {"file": "cases.csv", "time": "t", "column": "n", "count": f"rate * u * rain / {day}", "noise": "poisson"}
    tables = {
        "grid": {"cells": [4]},
        "time": {"end": 7 * WEEKS * day},
        "data": {"rain": {"file": "rain.csv", "time": "t", "column": "mm"}},
        "parameters": {"rate": 70},
        "species": {"u": {"diffusion": 0, "initial": 1}},
        "observations": {"cases": cases},
        "fit": {"rate": [1, 1000]},
    }
    return parbact.load(tables, overrides)


def fitted(*arguments, **keywords):
    return parbact.load(parbact.fit(town(*arguments, **keywords), "fitted.toml", overwrite=True)["output"])


def forecast(case, **settings):
    return parbact.forecast(case, "ahead.csv", overwrite=True, **{"draws": 12} | settings)["observations"]["cases"]


def to_come(weeks):
    return 100 * rain_at(7 * WEEKS + 0.5 + np.arange(7 * weeks)).sum()


@pytest.mark.parametrize("day", [1, 1 / 365.25])
def test_a_series_goes_on_as_in_its_season_however_the_end_is_given(day):
    case = fitted({"time.year": 365.25 * day}, day, later_rain=50)
    found = forecast(case, ahead=26)
    assert found["ahead"]["median"] == pytest.approx(to_come(26), rel=0.06)
    assert forecast(case, end=7 * (WEEKS + 26) * day)["ahead"] == pytest.approx(found["ahead"], rel=1e-3)
    seeing = forecast(case.replace({"data.rain.known_ahead": True}), ahead=26)
    assert seeing["ahead"]["median"] == pytest.approx(100 * 50 * 7 * 26, rel=0.02)


def test_a_series_cannot_go_on_without_the_length_of_a_year():
    case = fitted()
    assert "time.year" in refusal(forecast, case, ahead=2)
    Path("old.toml").write_text(case.to_toml().replace("format = 3\n", ""))
    assert parbact.load("old.toml").time.year == 364


@pytest.mark.parametrize("is_stepped", [False, True])
@pytest.mark.parametrize("as_of", [100, 400, 1200])
def test_each_draw_has_its_own_weather_from_the_nearest_season(is_stepped, as_of):
    """The series is its own time, so a value says where it was copied from."""
    series, later = TimeSeries(days := np.arange(2000.0), days, None, None, is_stepped), as_of + np.arange(1.0, 57)
    draws = [bootstrapped_ahead(series, as_of, as_of + 56, 365.25, (0, draw))[0] for draw in range(16)]
    sources = np.array([draw.at(later) for draw in draws])
    assert len(np.unique(sources, axis=0)) == 16
    assert sources.max() <= as_of
    np.testing.assert_array_equal(draws[0].at(days[:as_of]), days[:as_of])
    if as_of > 365:
        assert abs((later - sources + 182) % 365.25 - 182).max() < 23
        assert len(np.unique(np.rint((later - sources) / 365.25))) >= as_of // 365
    else:
        assert sources.min() >= as_of - 50


def test_a_forecasts_draws_do_not_share_their_weather():
    """Blocks from three weeks to either side of the steepest season differ by far more than the counting noise."""
    case = fitted({"time.year": 365.25})
    parbact.forecast(case, "ahead.csv", ahead=20, draws=8)
    last = pandas.read_csv("ahead.csv").iloc[-1]
    assert last.high_50 - last.low_50 > 3 * 1.35 * last["median"] ** 0.5


def test_a_total_is_what_was_counted_and_what_lies_ahead():
    found = forecast(fitted({"data.rain.known_ahead": True}), ahead=2)
    counted = pandas.read_csv("cases.csv").n.sum()
    assert found["total"] == pytest.approx({key: counted + value for key, value in found["ahead"].items()})


@pytest.mark.parametrize("as_of", [None, 7 * WEEKS - 70, 0])
def test_a_change_acts_from_the_as_of_time_and_scales_each_draw(as_of):
    case = fitted({"data.rain.known_ahead": True})
    found = forecast(case, as_of=as_of, end=7 * WEEKS + 28, change={"rate": case.parameters["rate"] / 4})
    days = np.arange(7 * WEEKS if as_of is None else as_of, 7 * WEEKS + 28)
    averted = found["averted"]
    assert averted["median"] == pytest.approx(75 * rain_at(days + 0.5).sum(), rel=0.02)
    # With no change at all, every draw must avert nothing.
    assert forecast(case, ahead=4, change={"rate": case.parameters["rate"]})["averted"] == pytest.approx(
        {"median": 0, "low": 0, "high": 0}, abs=1e-6
    )


def test_a_key_is_not_changed_twice():
    case = fitted({"data.rain.known_ahead": True})
    assert "changed twice" in refusal(forecast, case, change={"rate": 1, "parameters.rate": 2})
    said = command("forecast", "fitted.toml", "--change", "rate=1", "--change", "rate=2", status=2).stderr
    assert "parameters.rate is changed twice" in said


def test_a_backtest_of_a_fitted_case_owes_nothing_to_its_fit():
    settings = {"start": 7 * (WEEKS - 3), "ahead": 1}
    case = fitted({"data.rain.known_ahead": True})
    refitted = parbact.load(parbact.fit(case, "again.toml")["output"])
    assert refitted.fitted["first"] == {"rate": 70}
    parbact.backtest(refitted, "fitted-test.csv", **settings)
    parbact.backtest(town({"data.rain.known_ahead": True}), "fresh-test.csv", **settings)
    assert Path("fitted-test.csv").read_text() == Path("fresh-test.csv").read_text()


def test_a_search_that_cannot_leave_its_start_scatters():
    """Below 5 the counts do not depend on the rate at all."""
    case = town({"observations.cases.count": "max(rate, 5) * rain", "rate": 2, "data.rain.known_ahead": True})
    found = parbact.fit(case)
    assert found["converged"]
    assert found["parameters"]["rate"]["value"] == pytest.approx(100, rel=0.02)
    assert parbact.backtest(case, start=7 * (WEEKS - 2), ahead=1)["observations"]["cases"]["1"]["score"] < 50
