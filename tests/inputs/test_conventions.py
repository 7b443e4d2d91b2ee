"""Attributes, units and codes that would give a wrong answer if they were ignored."""

from pathlib import Path

import numpy as np
import pytest
from faults import FAULTS, assert_right, fault
from map_support import X, Y, as_nc, on_nodes, plane, read
from place_support import checked
from support import from_text, refusal, solve, summarise

import parbact
from parbact.geo.names import Names
from parbact.parallel.runtime import MPI

XY = {"x": ("x", X), "y": ("y", Y)}
GATHERING = """
grid = { cells = [6, 4], x = [1, 4], y = [-1, 1] }
species.u = { diffusion = 0, initial = 0, reaction = "rain" }
"""


@pytest.mark.parametrize("name", FAULTS)
def test_the_first_line_is_met(name, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)
    assert_right(name, MPI.COMM_WORLD, tmp_path, caplog)


@pytest.mark.parametrize(
    ("name", "setting", "total"),
    [
        ("crop-margin", {"data.people.outside": "drop"}, 100_000),
        ("crop-margin", {"data.people.outside": "move"}, 104_500),
        ("untagged-nodata", {"data.people.nodata": -9999}, 22_000),
        ("untagged-nodata", {"data.people.nodata": False}, -97_988),
    ],
    ids=str,
)
def test_the_key_that_a_message_names_settles_it(name, setting, total, caplog):
    assert checked(fault(name, setting))["maps"]["people"]["total"] == pytest.approx(total)
    assert not caplog.text


def slices(times, values, attributes, more=None, **of_values):
    values = np.array(values, float)[:, None, None] * np.ones((len(Y), len(X)))
    arrays = {"time": ("time", np.array(times, float), attributes), "rain": ("time y x", values, of_values)}
    return as_nc(XY | arrays | (more or {})) | {"origin": "2024-01-02"}


def gathered(source, end, overrides=None):
    return solve(from_text(GATHERING, {"data.rain": source, "time.end": end} | (overrides or {})))["u"].max()


@pytest.mark.parametrize(
    ("epoch", "hours"),
    [
        ("2024-1-1T6", 18),
        ("20240101 0630", 17.5),
        ("2024-01", 24),
        ("2024-01-01 00:00:0.0 -6:00", 18),
        ("2024-01-01T00:00:00+0530", 29.5),
        ("2024-01-01 UTC+3", 27),
        ("2024-01-01 00:00:00 0:00", 24),
        ("2024-01-01 03:00 EAT", 24),
    ],
)
def test_every_part_of_an_epoch_counts(epoch, hours):
    source = slices([0, 100], [0, 100], {"units": f"Hours since {epoch}"})
    assert gathered(source, 1) == pytest.approx(hours + 12)


@pytest.mark.parametrize(("epoch", "message"), [("2024-01-01 CST", 'zone "CST"'), ("New Year", "cannot be read")])
def test_an_epoch_that_is_unclear_is_refused(epoch, message):
    assert message in refusal(gathered, slices([0, 100], [0, 1], {"units": f"hours since {epoch}"}), 1)


@pytest.mark.parametrize(("calendar", "day"), [("noleap", 59), ("360_day", 60), ("all_leap", 60)])
def test_a_models_calendar_keeps_to_the_dates_of_a_table(calendar, day):
    """Rain sets in on 1 March 2025, which is t = 424."""
    year = {"noleap": 365, "360_day": 360, "all_leap": 366}[calendar]
    source = slices(
        [0, year + day, year + day + 1e-6, 800], [0, 0, 1, 1], {"units": "days since 2024-01-01", "calendar": calendar}
    )
    Path("dates.csv").write_text("date,n\n2024-01-01,0\n2026-01-01,0\n")
    table = {"data.other": {"file": "dates.csv", "time": "date", "column": "n", "origin": "2024-01-02"}}
    assert gathered(source, 430, table) == pytest.approx(6, abs=1e-4)
    assert gathered(source, 430) == pytest.approx(431 - year - day, abs=1e-4)


@pytest.mark.parametrize("steps", [{}, {"time.step": 0.7}], ids=str)
def test_means_hold_throughout_their_intervals(steps):
    bounds = {"bounds": ("time two", np.array([[0.0, 3], [3, 4], [4, 9]]))}
    time = {"units": "days since 2024-01-01", "bounds": "bounds"}
    assert gathered(slices([0, 3, 4], [2, 11, 5], time, bounds), 7, steps) == pytest.approx(2 * 2 + 11 + 4 * 5)
    at_points = slices([0, 3, 9], [0, 3, 9], time, bounds, cell_methods="time: point")
    assert gathered(at_points, 7, steps) == pytest.approx((8**2 - 1) / 2)


@pytest.mark.parametrize(("kind", "sums"), [("daily", [7, 1, 3, 8, 9]), (True, [7, 8, 10, 18, 19])])
def test_sums_are_taken_apart(kind, sums, caplog):
    source = slices([24, 36, 48, 60, 72], sums, {"units": "hours since 2024-01-01"}, GRIB_stepType="accum")
    assert gathered(source | {"accumulated": kind}, 2) == pytest.approx((1 + 2 + 8 + 1) / 2)
    assert not caplog.text


def test_a_dimension_too_many_is_named_and_can_be_selected_from():
    levels = {
        "level": ("level", np.array([1000.0, 850])),
        "heat": ("y level x", np.stack([0 * plane(X, Y), plane(X, Y)], 1)),
    }
    source = as_nc(XY | levels)
    assert "select = { level =" in refusal(on_nodes, source)
    np.testing.assert_allclose(on_nodes(source | {"select": {"level": 850}}), plane(X, Y))
    assert "no level of 500" in refusal(on_nodes, source | {"select": {"level": 500}})


def test_a_files_only_level_is_not_taken_for_another():
    source = as_nc(XY | {"level": ("level", np.array([850])), "heat": ("level y x", plane(X, Y)[None])})
    np.testing.assert_allclose(on_nodes(source | {"select": {"level": 850}}), plane(X, Y))
    assert "no level of 500" in refusal(on_nodes, source | {"select": {"level": 500}})
    unlabelled = as_nc(XY | {"heat": ("level y x", plane(X, Y)[None])})
    np.testing.assert_allclose(on_nodes(unlabelled | {"select": {"level": 500}}), plane(X, Y))


def test_cells_that_are_labelled_by_an_edge_lie_at_their_middles():
    edges = {"x": ("x", X - 0.25, {"bounds": "edges"}), "edges": ("x two", X[:, None] + [-0.25, 0.25])}
    np.testing.assert_allclose(on_nodes(as_nc(XY | edges | {"heat": ("y x", plane(X, Y))})), plane(X, Y))


@pytest.mark.parametrize(
    ("unit", "metres"), [("US survey foot", 1200 / 3937), ("100 km", 1e5), ("Miles", 1609.344), ("rad", None)]
)
def test_coordinates_are_in_their_own_units(unit, metres):
    x, y = ("x", 1000 * X / (metres or 1), {"units": unit}), ("y", 1000 * Y, {"units": "m"})
    source = as_nc({"x": x, "y": y, "rain": ("y x", plane(X, Y))})
    crs = {"grid.crs": "+proj=laea +lat_0=0 +lon_0=0 +units=km"}
    if metres:
        assert gathered(source, 1, crs) == pytest.approx(plane(X, Y).max())
    else:
        assert '"rad", which is no length' in refusal(gathered, source, 1, crs)


@pytest.mark.parametrize("word", ["NA", "*", "nan", "-"])
def test_a_word_for_no_data_in_an_ascii_grid(word):
    header = f"ncols 2\nnrows 2\nxllcorner -0.5\nyllcorner -3\ncellsize 3\nNODATA_value {word}\n"
    Path("map.asc").write_text(f"{header}{word} 0\n3.5 -1e-1\n")
    corners = read({"file": "map.asc", "fill": 7}, cells=[2, 2], x=[1, 4], y=[-1.5, 1.5])[::2, ::2]
    np.testing.assert_allclose(corners, [[3.5, -0.1], [7, 0]])


def test_a_word_in_an_ascii_grid_is_refused_with_its_line():
    Path("map.asc").write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner -3\ncellsize 3\n1 2\n3 many\n")
    assert 'line 7: "many" is not a number' in refusal(on_nodes, {"file": "map.asc"})


def test_codes_match_only_where_their_digits_are_parted_alike():
    names = Names(["XYZ.1.11_1", "01-02", "304"])
    spellings = "xyz 1 11 1", "XYZ.11.1_1", "0102", "1.2", "010-2", "3-04", "304.0"
    assert list(map(names.find, spellings)) == [0, None, 1, 1, None, 2, 2]


def test_the_layer_of_a_topojson_is_asked_for():
    source = {"file": str(fault("topojson-layers").regions["districts"].path)}
    assert "say which layer" in refusal(fault, "topojson-layers", {"regions.districts": source})


def test_a_distance_from_a_place_with_its_latitude_first_is_refused():
    assert "longitude comes first" in refusal(fault, "point-swapped", {"species.B.initial": "distance(19.1, -71.6)"})


@pytest.mark.parametrize("steps", [{"time.step": 3}, {}], ids=str)
def test_a_campaign_on_the_dates_of_a_map(steps):
    dates = {"data.start": np.array([[10.0, 23], [47, 81]]), "grid": {"domain": False, "cells": [4, 2]}}
    dose = solve(fault("regional-pulse", steps | dates))["dose"]
    np.testing.assert_allclose(dose, 1, rtol=1e-9)


@pytest.mark.parametrize(
    "overrides",
    [
        {"species.B.boundary": {"robin": 1e-12}},
        {"species.B.velocity": ["-0.1 * x * (2 + sin(t))", "-0.1 * y"]},
        {"grid.x": [-6, 6]},
        {"grid.domain": False},
        {"grid.domain": False, "species.B.boundary": {"robin": 1e-12}},
    ],
    ids=str,
)
def test_nothing_comes_in_from_the_sea(overrides):
    with parbact.Simulation(fault("inflow-shore", overrides)) as simulation:
        before = simulation.total("B")
        simulation.advance_to(10)
        assert simulation.total("B") == pytest.approx(before, rel=1e-9)


def test_a_flow_along_the_shore_loses_nothing(caplog):
    found = summarise(fault("inflow-shore", {"species.B.velocity": ["-0.1 * y", "0.1 * x"]}))["species"]["B"]
    assert (found["min"], found["max"]) == pytest.approx((1, 1), abs=1e-9)
    assert not caplog.text
