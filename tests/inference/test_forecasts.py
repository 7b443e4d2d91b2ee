"""Forecasts from what was known at a time, and their backtests."""

import functools
import re
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from drifts import ORIGIN, WARDS, epidemics, wards, write_cases, write_wards
from support import command, refusal, warnings_in

import parbact
from parbact.commands.report import describe_model
from parbact.inference.paths import LEVELS
from parbact.inference.scores import baseline, interval_score

counts = functools.cache(lambda: epidemics(1, 30)[0][0])
KINDS = {"drift": {"observations.cases.tails": 8}, "track": {"drift.beta": False, "observations.cases.track": True}}
TOTALS = {"observations.cases.cumulative": True}


@pytest.fixture(autouse=True)
def files(in_scratch_folder, monkeypatch):
    write_wards()
    write_cases(counts())
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def fitted(overrides, until=None, weeks=30):
    return parbact.load(
        parbact.fit(wards({"fit.beta": [0.01, 1]} | overrides, weeks), "fitted.toml", until=until, overwrite=True)[
            "output"
        ]
    )


def forecast(case, **settings):
    answer = parbact.forecast(case, "ahead.csv", hub="hub.csv", overwrite=True, **{"draws": 40} | settings)
    return answer, Path("ahead.csv").read_text(), Path("hub.csv").read_text()


def spoil_the_rain_after(day):
    rain = pandas.read_csv("rain.csv")
    rain.loc[7 * rain.index > day, "mm"] = 5
    rain[: day // 7 + 2].to_csv("rain.csv", index=False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("totals", [False, True])
def test_nothing_later_changes_a_forecast(kind, totals, caplog):
    table = counts().cumsum(axis=0) if totals else counts()
    write_cases(table)
    case = fitted(KINDS[kind] | (TOTALS if totals else {}), until=143)
    before = forecast(case, ahead=3)
    write_cases(np.where(np.arange(30)[:, None] < 20, table, table[19] * 2 // 3)[:24])
    spoil_the_rain_after(143)
    caplog.clear()
    assert forecast(case, ahead=3) == before
    assert before[0]["as_of"] == "2024-05-23"
    warnings = warnings_in(caplog)
    assert ["falls from 9,491 to 6,327" in one for one in warnings] == [True] * totals  # which is true of the file


@pytest.mark.slow
def test_a_map_that_varies_is_not_read_ahead():
    def write(later):
        days = np.arange(0, 260, 10)
        values = np.where(days > 140, later, 1 + np.sin(days / 20))[:, None, None] * np.ones((2, 2))
        places = {"time": (ORIGIN + days).astype("datetime64[ns]"), "y": [-1, 4], "x": [-1, 8]}
        xarray.DataArray(values, places, name="mm").to_netcdf("rain.nc")

    write(1)
    case = fitted(KINDS["drift"] | {"data.rain": {"file": "rain.nc"}}, until=140)
    before, seeing = forecast(case), forecast(case.replace({"data.rain.known_ahead": True}), method="model")
    write(3)
    assert forecast(case) == before
    wetter = forecast(case.replace({"data.rain.known_ahead": True}), method="model")
    assert (
        wetter[0]["observations"]["cases"]["ahead"]["median"]
        > 1.5 * seeing[0]["observations"]["cases"]["ahead"]["median"]
    )


def test_one_more_row_is_taken_in_and_a_change_acts_from_then(caplog):
    write_cases(counts()[:20])
    case = fitted(KINDS["drift"], weeks=20)
    write_cases(counts()[:21])
    caplog.clear()
    answer = forecast(case)[0]
    assert answer["as_of"] == "2024-05-27"
    assert not warnings_in(caplog)
    hub = pandas.read_csv("hub.csv")
    assert " ".join(hub) == "reference_date target horizon location target_end_date output_type output_type_id value"
    assert set(hub.location) == {"Hill", "'=Port", "Vale", "total"}
    assert len(hub) == 4 * 4 * 23
    assert hub.target_end_date.iloc[-1] == "2024-06-24"

    entry = forecast(case, change={"scale": 0})[0]["observations"]["cases"]
    table = pandas.read_csv("ahead.csv")
    assert not table.averted_median[table.time <= 147].any()
    assert entry["averted"]["median"] == pytest.approx(entry["ahead"]["median"], rel=0.1)
    assert set(entry["regions"]) == set(WARDS)
    assert forecast(case, change={"scale": 1})[0]["observations"]["cases"]["averted"]["high"] == 0
    assert "the change alters no count" in caplog.text
    entry = forecast(case, change={"scale": {"Hill": 0, "=Port": 1, "Vale": 1}})[0]["observations"]["cases"]["regions"]
    assert entry["Hill"]["averted"]["median"] == pytest.approx(entry["Hill"]["ahead"]["median"], rel=0.15)
    assert entry["Vale"]["averted"]["median"] < 0.05 * entry["Vale"]["ahead"]["median"]
    forecast(case, as_of=70)
    assert "fitted to counts up to 2024-05-20" in caplog.text
    assert "not both" in refusal(forecast, case, ahead=2, end=300)


def test_the_score_of_a_worked_example():
    """The numbers are those of the tests of the R package scoringutils."""
    quantiles = np.array([[-1, 0, 1, 2, 3], [-2, 1, 2, 2, 4], [-2, 0, 3, 3, 4]]).T
    found = interval_score(np.array([0.1, 0.25, 0.5, 0.75, 0.9]), quantiles, np.array([1, -15, 22]))
    assert found == pytest.approx([0.36, 15.34, 19.14])


def test_the_baseline_is_flat_and_as_wide_as_past_changes():
    found = baseline(np.array([0, 0.5, 1]), np.array([[0], [1], [3], [7.0]]), 2)[..., 0]
    assert found.ravel() == pytest.approx([3, 1, 7, 7, 15, 31])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_backtest_is_its_forecasts_and_goes_on_after_a_stop(kind):
    case, settings = (
        wards({"fit.beta": [0.01, 1]} | KINDS[kind], 24),
        {"start": 133, "refit": 21, "ahead": 2, "method": "model"},
    )
    answer = parbact.backtest(case, "test.csv", **settings)
    assert (answer["forecasts"], answer["fits"]) == (5, 2)
    hub = pandas.read_csv("test.csv")
    own = hub[(hub.horizon == 2) & (hub.location != "total")].value.to_numpy().reshape(5, 3, 23).transpose(2, 0, 1)
    scores = answer["observations"]["cases"]["2"]
    assert scores["score"] == pytest.approx(interval_score(LEVELS, own, counts()[20:25]).mean(), rel=1e-5)
    if kind == "drift":  # which goes on from a bookmark
        forecast(fitted(KINDS[kind], until=133), as_of=147, ahead=2, draws=256, method="model")
        alone = pandas.read_csv("hub.csv").value
        np.testing.assert_allclose(hub[hub.reference_date == "2024-05-27"].value, alone, rtol=0.02, atol=2)

    with pytest.raises(parbact.Stopped):
        parbact.backtest(
            case, "again.csv", **settings, progress=lambda done, _: done == 1 and signal.raise_signal(signal.SIGTERM)
        )
    parbact.backtest(case, "again.csv", **settings)
    assert Path("again.csv").read_text() == Path("test.csv").read_text()

    write_cases(np.where(np.arange(30)[:, None] < 21, counts(), 9))
    parbact.backtest(case, "spoilt.csv", **settings)
    spoilt = pandas.read_csv("spoilt.csv")
    assert spoilt[spoilt.reference_date <= "2024-05-27"].equals(hub[hub.reference_date <= "2024-05-27"])
    assert "needs counts before it and after it" in refusal(parbact.backtest, case, start=168)


def test_another_tables_dates_do_not_judge_a_count_twice():
    pandas.DataFrame({"date": ORIGIN + 3 + 7 * np.arange(1, 12), "u": 0.1}).to_csv("well.csv", index=False)
    well = {"file": "well.csv", "time": "date", "column": "u", "value": "u", "at": [1, 1], "dispersion": 1}
    case = wards({"fit.beta": [0.01, 1], "drift.beta": False, "observations.well": well}, 12)
    assert parbact.backtest(case, start=63, ahead=1)["observations"]["cases"]["1"]["counts"] == 3 * len(WARDS)


def test_no_region_may_take_the_name_of_the_hubs_sum():
    for path in map(Path, ("wards.geojson", "cases.csv")):
        path.write_text(path.read_text().replace("Vale", "total"))
    assert "no region may be named so" in refusal(lambda: parbact.backtest(wards({"fit.beta": [0.01, 1]}), start=63))


def test_the_rows_held_out_have_no_say_in_the_remarks_that_forecasts_repeat():
    settings = KINDS["drift"] | {"ensemble.members": 8}
    before = fitted(settings, until=140).fitted["remarks"]
    write_cases(np.where(np.arange(30)[:, None] < 20, 1, 30) * counts())
    assert fitted(settings, until=140).fitted["remarks"] == before


@pytest.mark.parametrize("kind", KINDS)
def test_blank_rows_that_wait_for_their_counts_were_not_fitted(kind, caplog):
    write_cases(np.where(np.arange(30)[:, None] < 20, counts(), np.nan))
    case = fitted(KINDS[kind] | {"ensemble.members": 8})
    for weeks, as_of in ((20, "2024-05-20"), (21, "2024-05-27")):
        write_cases(np.where(np.arange(30)[:, None] < weeks, counts(), np.nan))
        caplog.clear()
        assert forecast(case, ahead=1, draws=8)[0]["as_of"] == as_of
        assert not warnings_in(caplog)


def test_a_hub_file_has_only_what_lies_after_its_reference_date():
    write_cases(counts()[:20])
    case = fitted({"drift.beta": False}, until=168)
    forecast(case)
    hub = pandas.read_csv("hub.csv")
    assert hub.iloc[0][["reference_date", "horizon", "target_end_date"]].tolist() == ["2024-06-17", 1, "2024-06-24"]
    assert "nothing lies after 2024-06-17" in refusal(forecast, case, end=168)
    for asked in ({"also": "u"}, {"hub": "hub.csv"}, {"samples": "paths.csv"}, {"method": "trend"}):
        assert "no whole period lies after 2024-06-17" in refusal(
            parbact.forecast, case, end=170, overwrite=True, **asked
        )


def test_a_change_keeps_the_time():
    case = fitted(KINDS["drift"] | {"ensemble.members": 8}, until=70, weeks=12)
    for change in ({"time.end": 75}, {"time.origin": "2024-01-08"}, {"time.step": 1}, {"time.scheme": "cn"}):
        assert "must keep" in refusal(forecast, case, change=change)


@pytest.mark.parametrize("regions", [{}, {"regions": "wards"}], ids=str)
def test_a_fitted_date_is_shown_as_a_date(regions):
    """Fifty a day are counted in each unit of area from noon on 10 February."""
    areas = 3 * np.diff([*WARDS.values()]).T
    write_cases(50 * areas * np.diff((7 * np.arange(11) - 40.5).clip(0))[:, None] + 7 * areas)
    dated = {"parameters.start": "2024/02/08", "fit.start": {"range": [36, 41.9], **regions}, "drift.beta": False}
    dated["observations.cases"] = {"count": "1 + 25 * (1 + tanh((t - start) / 0.2))", "dispersion": 1e4}
    Path("town.toml").write_text(wards(dated, 10).to_toml())
    assert re.search(r"start\S* +2024-02-10 1[12]:\d\d +2024-02-10", command("fit", "town.toml").stdout)
    case = parbact.load("town-fitted.toml")
    assert re.search(r"(start|Hill) = 2024-02-10 1[12]:", Path("town-fitted.toml").read_text())
    assert any(value.startswith("2024-02-10 1") for _, value, _ in describe_model(case)["parameters"])


@pytest.mark.parametrize("noise", [{"dispersion": 20}, {"noise": "poisson"}], ids=str)
def test_a_scenario_can_bring_cases_where_none_were_expected(noise):
    times = 7 * np.arange(1, 31)
    pandas.DataFrame({"t": times, "n": np.rint(686 * np.exp(-0.06 * (times - 7)))}).to_csv("waning.csv")
    tables = {
        "grid": {"cells": [4], "order": 2},
        "time": {"end": 238},
        "parameters": {"k": 0.05, "flood": 0},
        "species": {"u": {"diffusion": 0, "reaction": "flood - k * u", "initial": 1}},
        "observations": {"n": {"file": "waning.csv", "time": "t", "column": "n", "count": "120 * u", **noise}},
        "fit": {"k": [0.01, 1]},
    }
    case = parbact.load(parbact.fit(parbact.load(tables), "fitted.toml")["output"])
    entry = forecast(case, scenarios={"flood": {"flood": 0.01}})[0]["observations"]["n"]
    assert entry["ahead"]["median"] == 0
    weekly = np.diff(20 * (7 * np.arange(5) + np.exp(-0.06 * 7 * np.arange(5)) / 0.06))
    deviation = np.sqrt((weekly + weekly**2 / noise.get("dispersion", np.inf)).sum())
    ahead = entry["scenarios"]["flood"]["ahead"]
    assert ahead["median"] == pytest.approx(weekly.sum(), rel=0.03)
    assert ahead["high"] - ahead["low"] == pytest.approx(3.92 * deviation, rel=0.1)


def test_a_backtest_that_never_refits_still_fits_once():
    case = wards({"fit.beta": [0.01, 1], "drift.beta": False}, 12)
    never, late = (parbact.backtest(case, start=70, refit=refit, overwrite=True) for refit in (np.inf, 1000))
    assert never["fits"] == 1
    assert never == late


def test_a_stopped_forecast_gives_no_right_to_replace_other_files():
    case = fitted({"drift.beta": False}, until=70, weeks=12)
    with pytest.raises(parbact.Stopped):
        parbact.forecast(case, draws=80, progress=lambda *_: signal.raise_signal(signal.SIGTERM))
    Path("mine.csv").write_text("precious")
    assert "--overwrite" in refusal(parbact.forecast, case, draws=80, hub="mine.csv")
    assert Path("mine.csv").read_text() == "precious"


def test_a_refusal_names_the_number_that_is_wrong():
    for above in ("10/1.000.000", "10/0"):
        assert f'"{above}" must be a count' in refusal(forecast, parbact.load("cases.csv"), above=above)
    by_ward = {"beta": {"Hill": 0.2, "=Port": 0.001, "Vale": 0.3}, "fit.beta": {"range": [0.01, 1], "regions": "wards"}}
    assert refusal(parbact.fit, wards(by_ward | {"drift.beta": False})).endswith("starts from, 0.001")
