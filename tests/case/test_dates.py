"""Dates in the place of times, and series as they were earlier."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from support import command, from_text, load, refusal, solve, summarise

import parbact
from parbact.case.calendar import MONTH_DAYS, Period

TANK = """
grid.cells = [5, 4]
time = { origin = 2024-02-20, end = "2024-03-01" }
output.times = [2024-02-22, "2024-02-29 12:00"]
parameters = { opening = 2024-02-24, lag = 3 }
data.rain = { file = "rain.csv", time = "date", column = "mm" }
species.w = { diffusion = 0, initial = 0, reaction = "(t > opening) + (t > 2024-02-28)" }
"""


@pytest.fixture(autouse=True)
def rain(tmp_path):
    """It is t + 10, from t = −10 to 20."""
    (tmp_path / "rain.csv").write_text("date,mm\n2024-02-10,0\n2024-02-25,15\n2024-03-11,30\n")


def test_a_date_stands_wherever_a_time_does():
    case = from_text(TANK)
    assert (case.frame_times, case.parameters["opening"]) == ((0, 2, 9.5, 10), 4)
    summary = summarise(case.replace({"opening": np.datetime64("2024-02-25T00:00:00.000000000")}))
    assert (summary["date"], summary["species"]["w"]["max"]) == ("2024-03-01", pytest.approx(5 + 2))
    assert parbact.resume("result.h5", dt.date(2024, 3, 3))["t"] == 12
    assert parbact.open("result.h5").date[1] == np.datetime64("2024-02-22")
    picture = parbact.plot("result.h5", times=["2024-02-22"])
    assert picture._repr_png_().startswith(b"\x89PNG")
    assert "no frame at 2024-02-23; the nearest is at 2024-02-22" in refusal(parbact.plot, "result.h5", times=[3])
    assert "needs time.origin" in refusal(from_text, TANK, {"time.origin": False})


def test_commands_speak_in_dates():
    from_text(TANK)
    assert "covers 2024-02-10 to 2024-03-11" in command("case.toml", "--end", "2024-04-01", status=2).stderr
    command("sweep", "case.toml", "--vary", "opening=2024-02-21,2024-02-23", "--json", "-o", "table.csv")
    table = pandas.read_csv("table.csv")
    assert (table.w_total.tolist(), table.w_peak_date[0]) == (pytest.approx([11, 9]), "2024-03-01")


@pytest.mark.parametrize("steps", [{}, {"time.step": 0.5}, {"grid.order": 2}], ids=str)
@pytest.mark.parametrize("kind", ["csv", "series", "netcdf"])
def test_a_series_is_read_as_it_was_earlier(steps, kind):
    dates, source = pandas.date_range("2024-02-10", periods=31), {}
    if kind == "series":
        source = {"data.rain": pandas.Series(np.arange(31.0), dates)}
    elif kind == "netcdf":
        values = np.arange(31.0)[:, None, None] * np.ones((2, 2))
        xarray.DataArray(values, {"time": dates, "y": [0, 1], "x": [0, 1]}, name="mm").to_netcdf("rain.nc")
        source = {"data.rain": {"file": "rain.nc"}}
    case = from_text(TANK, {"definitions.f(s)": "rain(s - lag)", "species.w.reaction": "f(t)"} | steps | source)
    assert solve(case)["w"] == pytest.approx(50 + 70)
    with parbact.Simulation(case, members=4) as simulation:
        simulation.set("lag", [0, 1, 1, 10])
        simulation.advance_to("2024-03-01")
        assert simulation.total("w") == pytest.approx([150, 140, 140, 50])
    assert solve(case.replace({"time.end": 23}))["w"] == pytest.approx(23**2 / 2 + 7 * 23)
    assert "the run needs 2024-02-09" in refusal(solve, case.replace({"lag": 11}))


@pytest.mark.parametrize("reaction", ["rain(t + 1)", "rain(2 * t)", "rain(t - x)", "rain(3)", "rain(max(t, 1))"])
def test_only_a_constant_lag_is_taken(reaction):
    assert "species.w.reaction" in refusal(from_text, TANK, {"species.w.reaction": reaction})


def test_a_series_by_region_is_counted_with_its_lag():
    short = {"time.origin": "2024-01-01", "time.end": 14, "grid.spacing": 4}
    found = [
        summarise(load("island", short | {"observations.cases.count": count} | more))["observations"]["cases"][
            "expected"
        ]
        for count, more in (("rain(t - 2) * people", {"data.rain.origin": "2024-01-03"}), ("rain * people", {}))
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-12)
    parbact.plot("result.h5", "totals.csv")
    assert Path("totals.csv").read_text().startswith("t,date,region,S,I,B\n0.0,2024-01-01")


def test_a_notebook_shows_text_as_text():
    case = from_text(TANK, {"title": "<b>Tank</b>"})
    assert "&lt;b&gt;Tank" in case._repr_html_()
    assert "<th>date</th><td>2024-03-01</td>" in summarise(case)._repr_html_()


@pytest.mark.parametrize("text", ["2024-3-1", "2024/03/01", "2024/3/1", "2024-03-1 00:00"])
def test_a_date_that_begins_with_its_year_is_no_arithmetic(text):
    case = from_text(TANK, {"time.end": text, "opening": f"{text} - 1"})
    assert (case.time.end, case.parameters["opening"], case.calendar.time_of(text, "it")) == (10, 9, 10)


@pytest.mark.parametrize("text", ["2024-03", "2024-11", "01/02/2024", "1-3-2024", "01/03/24", "03/2024", "2024/13/01"])
def test_any_other_is_refused(text):
    for key, value in {"time.end": text, "opening": text, "species.w.reaction": f"t > {text}"}.items():
        assert "2024-03-31" in refusal(from_text, TANK, {key: value})


def test_a_month_later_is_never_in_the_month_after():
    months = Period(MONTH_DAYS, np.datetime64("2023-01-01T00:00:00"))
    assert months.after(np.array([14.0, 29, 30, 58])).tolist() == [45, 58, 58, 89]


def test_arithmetic_stays_arithmetic():
    for text, value in {
        "2000/10/2": 100,
        "1/2/10": 0.05,
        "2024 - 3": 2021,
        "2*2024/4/2": 506,
        "1e-01/10/20": 5e-4,
    }.items():
        assert from_text(TANK, {"opening": text}).parameters["opening"] == pytest.approx(value)
    assert "write 2024-03-01" in refusal(from_text, TANK, {"time.end": 20240301})


def test_check_gives_dates_back_as_dates():
    from_text(TANK)
    assert "opening = 2024-02-24, lag = 3" in command("check", "case.toml").stdout
    assert "needs 2024-02-20 to 9999-01-01" in refusal(solve, from_text(TANK, {"time.end": "9999-01-01"}))


def test_a_result_opens_without_the_dated_map_that_it_read_with_a_lag():
    places = {"time": pandas.date_range("2024-02-15", periods=20), "y": [0, 0.5, 1], "x": [0, 0.5, 1]}
    xarray.DataArray(np.ones((20, 3, 3)), places, name="mm").to_netcdf("rain.nc")
    overrides = {"data.rain": {"file": "rain.nc"}, "species.w.reaction": "rain(t - lag)"}
    summarise(from_text(TANK, overrides))
    Path("rain.nc").unlink()
    assert parbact.open("result.h5").w[-1].mean() == pytest.approx(10)
    assert "rain.nc: No such file" in refusal(solve, from_text(TANK, overrides))
