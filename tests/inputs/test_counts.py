"""Counts in every shape that they are published in."""

import datetime as dt
import tomllib
from pathlib import Path

import geopandas
import numpy as np
import pandas
import pytest
from scipy import stats
from shapely import box
from support import as_stored, refusal, summarise

import parbact
from parbact import limits
from parbact.analysis.check import check
from parbact.inputs.tables.counts import Counts
from parbact.inputs.tables.dates import Hints, read_spans

NAMES, CODES, AREAS = ["Côte-Ouest", "Mid", "East End"], ["HT07", "HT03", "HT11"], np.array([1, 2, 3])
REGIONS = geopandas.GeoDataFrame(
    {"name": NAMES, "pcode": CODES, "fid": [1, 2, 3]}, geometry=[box(0, 0, 1, 1), box(1, 0, 3, 1), box(3, 0, 6, 1)]
)


def case_with(file, origin="2024-01-01", end=28, overrides=None, **keys):
    """A region has its area times 1 + t/50 cases a day."""
    if isinstance(file, str) and "\n" in file:
        file = Path("table.csv").write_text(file, encoding="utf-8") and "table.csv"
    source = {"file": file, "regions": "land", "count": "w * (1 + t/50)", "dispersion": 5} | keys
    tables = {
        "regions": {"land": {"file": REGIONS, "aliases": {"Upper": "Mid", "Lower": "Mid", "Middle": "Mid"}}},
        "grid": {"crs": False, "domain": "land", "x": [-0.5, 6.5], "y": [-0.5, 1.5], "cells": [7, 4]},
        "species": {"w": {"diffusion": 0, "initial": 1}},
        "time": {"origin": origin, "end": end},
        "observations": {"cases": source},
    }
    return parbact.load(tables, overrides)


def week_start(year, number, weeks):
    return read_spans(np.array([f"{year}-W{number}"], object), Hints(weeks=weeks))[0][0].item().date()


def counted(case):
    return Counts(case).whole["cases"]


def likelihood(counts, starts, ends, areas=AREAS):
    expected = np.asarray(areas) * (np.asarray(ends) - starts) * (1 + (np.asarray(starts) + ends) / 100)
    return stats.nbinom(5, 5 / (5 + expected)).logpmf(counts).sum()


def shapes(counts, first, weeks, random):
    starts = pandas.date_range(first, periods=len(counts), freq="7D")
    day, wide = pandas.Timedelta(days=1), pandas.DataFrame(counts, columns=NAMES)
    # A week belongs to the year of its fourth day.
    years, numbers = (starts + 3 * day).year, ((starts + 3 * day).dayofyear - 1) // 7 + 1
    long = wide.assign(start=starts, year=years, week=numbers).melt(["start", "year", "week"], None, "area", "n")
    long = long.sample(frac=1, random_state=random.integers(99))
    dated, by_week = {"time": "start", "dated": "start"}, {"weeks": weeks}
    yield wide.assign(end=starts + 7 * day), {"time": "end"}
    yield wide.assign(last=(starts + 6 * day).strftime("%d %b %Y")), {"time": "last", "dated": "last-day"}
    yield wide.assign(start=starts), dated | {"period": "between-rows"}
    yield wide.assign(w=[f"{y}-W{n:02}" for y, n in zip(years, numbers, strict=True)]), {"time": "w"} | by_week
    yield wide.set_axis(CODES, axis=1).assign(start=starts), dated
    yield long, dated | {"column": "n"}
    yield long, {"time": ["year", "week"], "column": "n"} | by_week
    yield long.replace(dict(zip(NAMES, CODES, strict=True))), dated | {"column": "n"}
    young = random.binomial(long.n, 0.3)
    ages = [long.assign(age="<5", n=young), long.assign(age="5+", n=long.n - young), long.assign(age="all", n="many")]
    yield pandas.concat(ages), dated | {"column": "n", "where": {"age": ["<5", "5+"]}}
    yield wide.assign(start=starts, Upper=wide.Mid // 2, Lower=wide.Mid - wide.Mid // 2).drop(columns="Mid"), dated
    yield wide.set_axis(starts.date).T.rename_axis("area").reset_index().assign(Total=1), {"dated": "start"}
    totals = pandas.DataFrame(np.cumsum([[9, 9, 9], *counts], axis=0), columns=NAMES)
    totals = totals.assign(asof=pandas.date_range(starts[0] - day, periods=len(totals), freq="7D")).melt("asof")
    totals.loc[(totals.variable == "Mid") & (totals["asof"] > starts[3]), "variable"] = "Middle"
    yield totals[::-1], {"time": "asof", "column": "value", "dated": "last-day", "cumulative": True}
    cases = long.loc[long.index.repeat(long.n)]
    onsets = cases.start + day * random.integers(7, size=len(cases))
    cases = pandas.DataFrame({"id": range(len(cases) + 1), "onset": [*onsets, starts[-1] + 8 * day]})
    yield cases.assign(area=[*long.area.repeat(long.n), "Mid"]), {"time": "onset", "line_list": True}


@pytest.mark.parametrize(
    ("seed", "year", "weeks"), [(0, 2020, "iso"), (1, 2014, "cdc"), (2, 2026, "iso"), (3, 2023, "cdc")]
)
def test_every_shape_gives_one_likelihood(seed, year, weeks):
    random, first = np.random.default_rng(seed), week_start(year, 48, weeks)
    counts, days = random.poisson(8 * AREAS, (9, 3)), 7.0 * np.arange(9)[:, None]
    for frame, keys in shapes(counts, first, weeks, random):
        saved = random.integers(4)
        if saved == 1:
            frame.to_excel("table.xlsx", index=False, startrow=2)
        elif saved:
            text = frame.to_csv(index=False, sep=";" if saved == 2 else "\t")
            Path("table.csv").write_text(f"Cholera\n\n{text}\n", encoding="cp1252" if saved == 2 else "utf-16")
        found = summarise(case_with([frame, "table.xlsx", "table.csv", "table.csv"][saved], first, 63, **keys))
        assert found["log_likelihood"] == pytest.approx(likelihood(counts, days, days + 7), rel=1e-9), keys


def test_weeks_are_those_of_the_calendars():
    assert week_start(2020, 53, "iso") == dt.date.fromisocalendar(2020, 53, 1)
    assert [week_start(*week, "cdc") for week in ((2014, 53), (2026, 1))] == [
        dt.date(2014, 12, 28),
        dt.date(2026, 1, 4),
    ]
    assert 'weeks = "cdc"' in refusal(summarise, case_with("w,Mid\n2025-W52,1\n2025-W53,1\n", time="w"))


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        ("2024-01 2024-02 2024-03", {}),
        ("Jan-2024 February-2024 Mar-2024", {}),
        ("2024-02-01 2024-03-01 2024-04-01", {}),
        ("2024-01-31 2024-02-29 2024-03-31", {"dated": "last-day"}),
        ("2024-01-01 2024-02-01 2024-03-01", {"dated": "start", "period": "month"}),
    ],
)
def test_months_have_their_own_lengths(times, keys):
    case = case_with("when,Mid\n" + "".join(f"{one},70\n" for one in times.split()), end=91, time="when", **keys)
    assert summarise(case)["log_likelihood"] == pytest.approx(likelihood(70, [0, 31, 60], [31, 60, 91], 2))


TOTALS = """day,area,total
1,Upper,10\n1,Lower,5\n1,East End,3\n4,Upper,16\n6,Lower,9\n6,East End,30\n11,East End,28\n15,East End,41\n15,Upper,20
"""


def test_running_totals_of_parts_on_uneven_dates():
    case = case_with(TOTALS, time="day", column="total", cumulative=True)
    mid, east = likelihood([6, 4, 4], [1, 4, 6], [4, 6, 15], 2), likelihood([25, 0, 13], [1, 6, 11], [6, 11, 15], 3)
    parbact.run(case.replace({"time.end": 5}), "part.h5")
    assert parbact.resume("part.h5", "2024-01-29")["log_likelihood"] == pytest.approx(mid + east)


def test_frames_are_fitted_and_a_forecast_counts_every_day_once(caplog):
    frame = pandas.read_csv(pandas.io.common.StringIO(TOTALS))
    fitting = {"parameters.k": 2, "species.w.initial": "k", "fit.k": [0.1, 10]}
    case = case_with(frame, overrides=fitting, time="day", column="total", cumulative=True, track=True)
    parbact.fit(case, "fitted.toml")
    parbact.forecast(parbact.load("fitted.toml"), "ahead.csv", draws=4, end="2024-01-22")
    assert "the periods of cases are uneven" in caplog.text
    days = pandas.read_csv("ahead.csv").groupby("region").agg({"period": "sum", "time": "max"})
    assert (days.period == days.time - 1).all()
    Path("fitted.arrays").unlink()
    assert ".arrays" in refusal(parbact.load, "fitted.toml")


def weekly(heading="date", values=(5, 9, 4, 7), days=(8, 15, 22, 29)):
    return f"{heading},Côte-Ouest,Mid,East End\n" + "".join(
        f"{dt.date(2023, 12, 31) + dt.timedelta(day)},{n},{n},{n}\n" for day, n in zip(days, values, strict=True)
    )


def across(headings):
    return f"area,{headings}\n" + "".join(f"{name},4,5,3\n" for name in NAMES)


def by_year(heading):
    return f"year,{heading},Côte-Ouest,Mid,East End\n2024,2,1,2,3\n2024,3,4,5,6\n"


ACROSS, LISTED = {"time": []}, {"time": "date", "line_list": True}
SLOWER = "date,area,n\n" + "".join(
    f"{day},{name},4\n" for name in NAMES for day in range(14, 43, 14 if name == "Mid" else 7)
)
ONSETS = "date,area\n" + "".join(f"2024-01-{day:02},{name}\n" for day in (3, 9, 16, 28) for name in NAMES)
TWO_NAMES = "date,home,clinic\n2024-01-02,Mid,Mid\n2024-01-03,East End,East End\n2024-01-04,Abroad,Côte-Ouest\n"


def long(*rows):
    return "date,area,n\n" + "".join(f"{row}\n" for row in rows)


def mid(*rows):
    return "date,Mid\n" + "".join(f"{row}\n" for row in rows)


PORT = weekly().replace("End\n", "End,Port\n").replace(",4\n", ",4,1175\n")
SPARSE = mid("2024W1,1", "2024W2,2", "2024W4,1")
SEXES = "date,area,sex,n\n2024W1,Mid,f,1\n2024W1,Mid,m,2\n2024W2,Mid,f,3\n"


@pytest.mark.parametrize(
    ("text", "keys", "advice", "total", "end"),
    [
        (weekly(values=range(9), days=range(8, 65, 7)), {}, "cumulative = true", 24, 63),
        (weekly(values=range(9), days=range(8, 65, 7)), {}, "cumulative = false", 108, 63),
        (weekly(days=(8, 15, 23, 29)), {}, "period = 7", 75, 29),
        (SLOWER, {"column": "n"}, 'period = "between-rows"', 52, 42),
        (weekly().replace("East End", "Orient"), {}, 'unmatched = "skip"', 50, 28),
        (weekly().replace("End", "Endd"), {}, 'regions.land.aliases = { "East Endd" = "East End" }', 75, 28),
        (PORT, {}, 'unmatched = "skip"', 75, 28),
        ("week,Mid\n1,4\n2,5\n", {"time": "week"}, "year = 2024", 9, 14),
        ("week,Mid\n1,4\n2,5\n", {"time": "week"}, "origin = false", 9, 2),
        (across("2024-0l-08,2024-01-15,2024-01-22"), ACROSS, 'trust = ["times"]', 24, 21),
        (across("2024-W01,2024-W02,2024-W03*"), ACROSS, 'trust = ["times"]', 27, 14),
        (across("1,2,3"), ACROSS, 'year = 2024 and weeks = "iso"', 36, 21),
        (across("1,2,3"), ACROSS, 'year = 2024 and period = "month"', 36, 91),
        (across("Week 1,Week 2,Week 3"), ACROSS, "year = 2024", 36, 21),
        (across("Jan,Feb,Mar").replace("Mar\n", "Mar\nCountry,12,15,9\n"), ACROSS, "year = 2024", 36, 91),
        (by_year("x"), {"time": ["year", "x"]}, 'weeks = "iso"', 21, 21),
        (by_year("x"), {"time": ["year", "x"]}, 'period = "month"', 21, 91),
        (by_year("epi_week"), {"time": ["year", "epi_week"]}, 'weeks = "cdc"', 21, 20),
        (weekly(values=(50, 90, 4, 30)), {"cumulative": True}, 'trust = ["totals"]', 78, 28),
        (weekly(values=(500, 900, 1300, 170)), {"cumulative": True}, 'trust = ["totals"]', 0, 28),
        (TWO_NAMES + "2024-01-15,Mid,East End\n" * 9, LISTED, 'region = "clinic"', 3, 14),
        (ONSETS + "2025-01-09,Mid\n", LISTED, 'trust = ["times"]', 12, 371),
        (mid("2024-01-08,2", "2024-01-15,4", "2024-01-22,2", "2025-01-27,3"), {}, 'trust = ["times"]', 11, 392),
        (SPARSE, {}, 'absent = "zero"', 4, 28),
        (SPARSE, {}, 'absent = "unknown"', 4, 28),
        (SEXES, {"column": "n"}, "sum = true", 6, 14),
        (SEXES, {"column": "n"}, 'where = { "sex" = "f" }', 4, 14),
        (mid("01/02/2024,4", "01/03/2024,5", "01/04/2024,6"), {}, 'date_format = "%d/%m/%Y"', 15, 91),
        (mid("1/2/24 0:00,4", "1/3/24 0:00,5"), {}, 'date_format = "%m/%d/%y %H:%M"', 9, 3),
        (mid("2024-01-08,1.204", "2024-01-15,1.530"), {}, 'decimal = ","', 2734, 14),
        ("date,Mid,,East End,\n,cases,deaths,cases,deaths\n2024W1,1,0,2,0\n", {}, 'column = "cases"', 3, 7),
        (long("2024W1,Mid,4", "2024W2,Mid,5"), {}, 'column = "n"', 9, 14),
        (ONSETS, {}, "line_list = true", 12, 28),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusals_advice_works(text, keys, advice, total, end):
    case = case_with(text, **{"time": "date"} | keys)
    assert advice in refusal(counted, case)
    settings = tomllib.loads(advice.replace(" and ", "\n"))
    overrides = {f"observations.cases.{key}": value for key, value in settings.items()}
    if "regions" in settings:
        overrides = {"regions.land.aliases": settings["regions"]["land"]["aliases"]}
    table = counted(case.replace(overrides))
    assert np.nansum(table.values) == total
    assert table.times[-1] == end


@pytest.mark.parametrize(
    ("text", "keys", "counts", "ends"),
    [
        (weekly("week_starting", days=(1, 8, 15, 22)), {"time": "week_starting"}, [5, 9, 4, 7], [7, 14, 21, 28]),
        (weekly(days=(7, 14, 21, 28)), {}, [5, 9, 4, 7], [7, 14, 21, 28]),
        (by_year("MMWR_week"), {"time": ["year", "MMWR_week"]}, [2, 5], [13, 20]),
        (by_year("quarter"), {"time": ["year", "quarter"]}, [2, 5], [182, 274]),
        (mid("1/8/24,1", "1/15/24,2"), {}, [1, 2], [7, 14]),
        (mid("45299,1", "45306,2"), {}, [1, 2], [7, 14]),
        (mid("2024-01-31,3", "2024-02-29,1", "2024-03-31,2"), {}, [3, 1, 2], [31, 60, 91]),
        (mid("2024-01-15,3", "2024-02-15,1", "2024-03-15,2"), {}, [3, 1, 2], [31, 60, 91]),
        (SPARSE, {"absent": "zero"}, [1, 2, 0, 1], [7, 14, 21, 28]),
        ("date,Upper,Lower\n2024W1,2,3\n2024W2,4,\n", {}, [5, np.nan], [7, 14]),
        ("date,Upper,Lower\n2024W1,2,3\n2024W2,4,\n", {"absent": "zero"}, [5, 4], [7, 14]),
        ("date,Upper,Lower\n2024W1,2,3\n2024W2,4,NR\n", {"absent": "zero"}, [5, np.nan], [7, 14]),
        ("date,Upper,Lower\n2024W1,2,3\n2024W2,4,-3\n", {"absent": "zero"}, [5, np.nan], [7, 14]),
        ("date,Mid,Upper,Lower\n2024W1,9,,\n2024W2,,4,2\n", {}, [9, 6], [7, 14]),
        ("date,Mid,Upper,Lower\n0,,0,0\n7,,4,2\n14,9,,\n", {"cumulative": True}, [6, 3], [7, 14]),
        (
            mid(*(f"2024-01-{day:02},2" for day in range(1, 25) if day != 9)),
            {"period": 7},
            [14, np.nan, 14],
            [7, 14, 21],
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_table_is_read_as_it_states(text, keys, counts, ends):
    table = counted(case_with(text, **{"time": "date"} | keys))
    np.testing.assert_array_equal(table.values[:, 1], counts)
    assert table.times.tolist() == ends


def test_a_hidden_count_is_its_range():
    case = case_with("date,Upper,Lower\n2024W1,<5,3\n2024W2,1-4,<=2\n2024W3,0,7\n", time="date")
    table = counted(case)
    assert (table.values - table.margins)[:, 1].tolist() == [3, 1, 7]
    assert (table.values + table.margins)[:, 1].tolist() == [7, 6, 7]
    assert "may be a range" in refusal(counted, case.replace({"observations.cases.noise": "normal"}))


@pytest.mark.parametrize(
    ("text", "keys", "counts", "ends"),
    [
        (weekly("week_starting"), {"time": "week_starting"}, [5, 9, 4, 7], [7, 14, 21, 28]),
        (weekly(days=(7, 14, 21, 28)), {}, [9, 4, 7], [13, 20, 27]),
        (weekly(days=(8, 15, 23, 29)), {}, [5, 9, 4, 7], [7, 14, 22, 28]),
        (weekly(values=range(9), days=range(8, 65, 7)), {}, range(9), [*range(7, 64, 7)]),
        (weekly(values=(50, 90, 100, 0)), {"cumulative": True}, [0, 0, 0], [14, 21, 28]),
        (by_year("MMWR_week"), {"time": ["year", "MMWR_week"]}, [2, 5], [14, 21]),
        (by_year("epiweek"), {"time": ["year", "epiweek"]}, [2, 5], [14, 21]),
        (mid("2024S1,3", "2024S2,1"), {}, [3, 1], [7, 14]),
        ("quarter,Mid\n2024-1,3\n2024-2,1\n", {"time": "quarter"}, [3, 1], [31, 60]),
        (by_year("semester"), {"time": ["year", "semester"]}, [2, 5], [14, 21]),
        (mid("202401,3", "202402,1"), {}, [3, 1], [202401, 202402]),
        (PORT, {}, [5, 9, 4, 7], [7, 14, 21, 28]),
        (SPARSE, {}, [1, 2, 1], [7, 14, 28]),
        (mid("2024W1,812", "2024W2,1.204"), {}, [812, 1.204], [7, 14]),
        ("date,Upper,Lower\n2024W1,2,3\n2024W2,4,\n", {}, [5, 4], [7, 14]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_stored_case_keeps_its_former_reading(text, keys, counts, ends):
    Path("table.csv").write_text(text, encoding="utf-8")
    REGIONS.set_crs(32618).to_file("land.gpkg")
    case = case_with("table.csv", overrides={"regions.land.file": "land.gpkg"}, **{"time": "date"} | keys)
    table = counted(as_stored(case))
    np.testing.assert_array_equal(table.values[:, 1], counts)
    assert table.times.tolist() == ends


@pytest.mark.parametrize(
    ("text", "keys", "said", "silencer"),
    [
        (
            weekly(days=(1, 8, 15, 22)),
            {},
            "1 row from before 2024-01-01 left out, with a sum of 15",
            {"dated": "start"},
        ),
        (weekly(values=(5, -2, 4.5, 1)), {}, "3 negative counts", None),
        (weekly().replace("East End", "Orient"), {"unmatched": "skip"}, 'not observed: "East End"', None),
        (weekly(values=(50, 90, 70, 95)), {"cumulative": True}, "falls from 90 to 70 in line 4", {"trust": ["totals"]}),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_was_probably_not_meant_is_warned_of(text, keys, said, silencer, caplog):
    summarise(case_with(text, **{"time": "date"} | keys))
    assert any(said in line and line.startswith("warning") for line in caplog.messages)
    if silencer:
        caplog.clear()
        summarise(case_with(text, **{"time": "date"} | keys | silencer))
        assert "warning" not in caplog.text


LONG = "date,area,sex,cases\n2024-01-08,Mid,f,1\n2024-01-08,Mid,m,2\n2024-01-15,Mid,f,3\n"


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        (LONG, {"time": "date"}, 'regions = "land", time = "date", column = "cases"'),
        (LONG, {}, 'time = "date", column = "cases"'),
        (weekly(), {}, 'regions = "land", time = "date"'),
        (weekly(), {"time": "date", "column": "cases"}, "with no column"),
        ("area,2024-01-08,2024-01-15\nMid,1,2\n", {"time": "date"}, 'regions = "land", with no time'),
        ("area,onset\nMid,2024-01-02\nMid,2024-01-02\n", {"time": "onset"}, "line_list = true"),
        ("area,2024-01-08,2024-0l-15,2024-01-22\nMid,1,2,3\n", {}, 'line 1: cannot read "2024-0l-15"'),
        (
            LONG,
            {"time": "date", "column": "cases"},
            'lines 2 and 3 are both the region "Mid" at the same time. They differ under "sex"',
        ),
        (LONG, {"time": "date", "column": "cases", "where": {"sex": "male"}}, 'no row that is left has "male"'),
        ("date,rank,n\n2024-01-08,2,1\n2024-01-15,1,1\n", {"time": "date", "column": "n"}, "has no data"),
        (across("one,two,three"), {}, "no row of headings"),
        (TWO_NAMES.replace("Abroad", "Côte-Ouest") + "2024-01-15,Mid,East End\n", LISTED, 'both "home" and "clinic"'),
        ("area,date,n\nMid,2024-01-08,1\n,2024-01-15,2\n", {"time": "date", "column": "n"}, "Line 3 has no name"),
        ("date,area,age\n2024-01-02,Mid,34\n2024-01-03,Mid,7\n", {"time": "date"}, "line_list = true"),
        (
            LONG.replace(",f,", ",<5,").replace(",m,", ",>5,"),
            {"time": "date", "column": "cases"},
            'where = { "sex" = "<5" }',
        ),
        (
            "date,Mid,,East End,\n,cases,deaths,cases,deaths\n2024-01-08,1,0,2,0\n",
            {"time": "date"},
            "seem to take two rows",
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_says_what_would_read_the_file(text, keys, said):
    assert said in refusal(summarise, case_with(text, **keys))


def test_a_table_that_is_too_large_is_refused_unread(monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 2**20)
    Path("large.csv").write_bytes(bytes(2**21))
    assert "the limit for a table is 1 MB" in refusal(summarise, case_with("large.csv", time="date"))


def test_check_says_how_it_read_each_table():
    from mpi4py import MPI

    people = {"file": "table.csv", "regions": "land", "row": "2024-01-15", "counts": True}
    found = check(case_with(weekly(), end=21, time="date", overrides={"data.people": people}), MPI.COMM_SELF)
    assert found["maps"]["people"]["total"] == pytest.approx(27)
    assert found["tables"]["observations.cases"] == {
        "shape": "a row for each time and a column for each region",
        "rows": 3,
        "first": ["2024-01-01", "2024-01-08"],
        "last": ["2024-01-15", "2024-01-22"],
        "sum": 54,
    }


@pytest.mark.parametrize(
    ("text", "keys", "total"),
    [
        (
            "day,area,mm\n0,Mid,1\n14,Mid,3\n0,East End,0\n7,East End,2\n14,East End,0\n7,Mid,2\n",
            {"time": "day", "column": "mm"},
            28 * 2 + 14 * 3,
        ),
        ("area,2024-W01,2024-W02\nMid,1,3\nEast End,0,2\n", {}, 28 * 2 + 14 * 3),
        ("area,0,7,14\nMid,1,2,5\nEast End,0,0,2\n", {"cumulative": True}, 28 * 2 + 14 * 3),
    ],
)
def test_series_have_the_same_shapes(text, keys, total):
    Path("rain.csv").write_text(text)
    wet = {
        "data.rain": {"file": "rain.csv", "regions": "land", "fill": 0} | keys,
        "species.w": {"initial": 0, "reaction": "rain"},
    }
    assert summarise(case_with(weekly(), end=14, time="date", overrides=wet))["species"]["w"]["total"] == pytest.approx(
        total
    )


@pytest.mark.parametrize(
    ("text", "keys", "unsaid"),
    [
        (
            "date,area,n\n2024-01-08,Mid,<5\n2024-01-15,Mid,<5\n",
            {"time": "date", "column": "n", "noise": "normal"},
            "line_list",
        ),
        ("date,area,n\n2024-01-08,Mid,1,5\n", {"time": "date"}, "?."),
        ("date,area,n,deaths\n2024W1,Mid,4,0\n2024W1,Mid,4,1\n", {"time": "date", "column": "n"}, "where"),
    ],
)
def test_a_refusal_does_not_mislead(text, keys, unsaid):
    assert unsaid not in refusal(summarise, case_with(text, **keys))


def test_a_missing_alias_brings_no_other_keys():
    Path("people.csv").write_text("year,area,people\n2024,Côte-Ouest,5\n2024,Mid,6\n2024,Orient,7\n", encoding="utf-8")
    people = {"file": "people.csv", "regions": "land", "column": "people", "counts": True}
    said = refusal(summarise, case_with(weekly(), time="date", overrides={"data.people": people}))
    assert "aliases" in said
    assert "time =" not in said


def test_a_blank_name_is_no_alias():
    said = refusal(summarise, case_with(ONSETS + "2024-01-09,\n", **LISTED))
    assert "Line 14 has no name" in said
    assert "aliases" not in said


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (across("population,2024-01-08,2024-01-15"), {}),
        (across("7,14,21"), {}),
        (ONSETS, LISTED),
        (weekly(values=(50, 900, 880, 930)), {"time": "date", "cumulative": True}),
        ("date,week,Côte-Ouest,Mid,East End,Country\n2024-01-08,1,1,2,3,6\n2024-01-15,2,1,2,4,7\n", {"time": "date"}),
    ],
    ids=lambda value: str(value)[:20],
)
def test_ordinary_tables_are_not_warned_of(text, keys, caplog):
    summarise(case_with(text, **keys))
    assert "warning" not in caplog.text


@pytest.mark.parametrize(
    ("heading", "keys", "starts", "ends"),
    [
        ("mes_notif", {}, [31, 60], [60, 91]),
        ("mon", {}, [31, 60], [60, 91]),
        ("SE_notif", {}, [7, 14], [14, 21]),
        ("doy", {"dated": "start"}, [1, 2], [2, 3]),
    ],
)
def test_the_heading_beside_a_year_says_what_it_numbers(heading, keys, starts, ends):
    found = summarise(case_with(by_year(heading), end=91, time=["year", heading], **keys))["log_likelihood"]
    assert found == pytest.approx(likelihood([[1, 2, 3], [4, 5, 6]], np.c_[starts], np.c_[ends]))


def test_uneven_running_totals_as_data_keep_their_amount(caplog):
    Path("doses.csv").write_text("day,n\n0,0\n7,70\n14,140\n28,420\n")
    doses = {"file": "doses.csv", "time": "day", "column": "n", "cumulative": True}
    given = {"data.doses": doses, "species.w": {"initial": 0, "reaction": "doses / 7"}}
    case = case_with(weekly(), time="date", overrides=given)
    assert summarise(case.replace({"data.doses.period": 7}))["species"]["w"]["max"] == pytest.approx(420)
    assert "warning" not in caplog.text
    assert "say period = 7" in refusal(summarise, case)
