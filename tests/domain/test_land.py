"""The land's areas and shores, against shapely's and closed forms."""

import numpy as np
import pytest
import shapely
from place_support import FLAT, HALVES, case_on, case_with, checked, measure, write_geojson
from shapely import MultiPolygon, Polygon, box
from support import refusal, summarise

from parbact.domain.land import cell_edges
from parbact.domain.site import open_site
from parbact.parallel.runtime import MPI

QUARTERS = {"crs": False, "x": [-0.5, 3.5], "y": [-0.5, 2.5], "cells": [16, 6]}
ISLAND = shapely.Point(1.4, 0.9).buffer(0.85)
SHAPES = {
    "a lake with an island": ISLAND - shapely.Point(1.3, 1).buffer(0.5) | box(1.2, 0.9, 1.45, 1.2),
    "islets smaller than a cell": MultiPolygon([ISLAND, box(2.9, 0.1, 2.91, 0.13), box(0.1, 1.8, 0.12, 1.81)]),
    "a sliver": Polygon([(0, 0), (3, 1.9), (3, 1.9001)]),
    "clockwise": shapely.reverse(ISLAND),
    "edges on nodes": box(0.25, 0, 2.5, 1.5),
    "edges on faces": box(0.125, 0.25, 2.625, 1.75) - box(0.875, 0.75, 1.375, 1.25),
    "diagonals through corners": Polygon([(0.125, 0.25), (1.625, 0.25), (0.875, 1.75)]),
}


@pytest.mark.parametrize("grid", [FLAT, QUARTERS])
@pytest.mark.parametrize("name", SHAPES)
def test_each_cell_has_the_area_that_shapely_gives(name, grid):
    shape = SHAPES[name]
    case = case_on({"all": shape}, grid)
    x, y = (cell_edges(axis, np.arange(axis.nodes)) for axis in case.axes)
    cells = box(x[:-1], y[:-1, None], x[1:], y[1:, None])
    with open_site(case, MPI.COMM_WORLD) as site:
        assert site.land.own_area[:, 0] == pytest.approx(shapely.area(shapely.intersection(cells, shape)), abs=1e-10)
        assert site.land.area.sum() == pytest.approx(shape.area)
        assert site.land.shore.length.sum() == pytest.approx(shape.length, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "area", "shore"),
    [
        (Polygon([(0, 0), (2, 1.5), (2, 0), (0, 1.5)]), 1.5, 8),
        (Polygon([(0, 0), (2, 0), (3, 0), (2, 0), (2, 1), (2, 1), (0, 1)]), 2, 6),
        (MultiPolygon([box(0, 0, 2, 1), box(1, 0, 3, 1)]), 3, 8),
        (shapely.GeometryCollection([box(0, 0, 2, 1), box(1, 0, 3, 1), shapely.Point(0, 2)]), 3, 8),
        (Polygon(box(0, 0, 2, 1).exterior, [box(1, 0.25, 2.1, 0.75).exterior]), 1.5, 8),
        ({"type": "Polygon", "coordinates": [[(0, 0), (2, 0), (2, 1), (0, 1)]]}, 2, 6),
    ],
    ids=["bow tie", "spike", "parts that overlap", "collection", "lake across the coast", "open ring"],
)
def test_invalid_polygons_are_mended(shape, area, shore):
    found = measure(case_on({"all": shape}))
    assert (found["area"], found["shore"]) == pytest.approx((area, shore))


@pytest.mark.parametrize(("shape", "shore"), [(box(-0.5, -0.5, 1.1, 2.5), 3), (box(-9, -9, 1.1, 9), 3)])
def test_the_grids_walls_are_no_shore(shape, shore):
    found = measure(case_on({"all": shape}, QUARTERS))
    assert (found["area"], found["shore"]) == pytest.approx((4.8, shore))


@pytest.mark.parametrize("gap", [1e-12, 1e-6, 2e-3, -1e-6, -0.2])
def test_regions_that_do_not_quite_meet_have_no_shore_between_them(gap):
    found = measure(case_on({"west": box(0, 0, 1.3, 1.7), "east": box(1.3 + gap, 0, 3, 1.7)}))
    assert (found["area"], found["shore"]) == pytest.approx((5.1, 9.4), rel=2e-4)
    assert sum(found["regions"].values()) == pytest.approx(found["area"], rel=1e-13)


def test_a_robin_shore_takes_nothing_through_a_gap():
    def total(regions):
        leaky = {"species.w": {"diffusion": 0.1, "boundary": {"robin": 2}}, "time.step": 0.1}
        return summarise(case_on(regions, FLAT, leaky))["species"]["w"]["total"]

    ragged = Polygon([(1.3, 0), (3, 0), (3, 1.7), (1.301, 1.7), (1.299, 1.1), (1.302, 0.5)])
    assert total(HALVES | {"East End": ragged}) == pytest.approx(total({"all": box(0, 0, 3, 1.7)}), rel=1e-4)


def test_straits_and_a_regions_own_creeks_stay_open():
    creek = box(0, 0, 1.3, 1.7) - box(0.5, 1, 0.501, 2)
    assert measure(case_on({"west": creek, "east": box(1.32, 0, 3, 1.7)}))["shore"] == pytest.approx(14.16)
    far = {"west": box(0, 0, 1, 1), "east": box(1.1, 0, 2.1, 1), "overseas": box(900, 0, 901, 1)}
    assert measure(case_on(far))["shore"] == pytest.approx(8)


@pytest.mark.parametrize(
    ("text", "area", "shore", "within"),
    [
        ("0.64 - (x - 1.5)^2 - (y - 1)^2", 0.64 * np.pi, 1.6 * np.pi, 3e-3),
        ("(x - 1.5)^2 + (y - 1)^2 < 0.64", 0.64 * np.pi, 1.6 * np.pi, 3e-3),
        ("sqrt(1 - x)", 4.5, 3, 1e-12),
        ("x > 1.125", 7.125, 3, 1e-12),
        ("y - x", 4.5, 3 * 2**0.5, 1e-12),
        ("1", 12, 0, 1e-12),
    ],
)
def test_a_domain_may_be_an_expression(text, area, shore, within):
    found = measure(case_with(QUARTERS | {"cells": [32, 18], "domain": text}))
    assert (found["area"], found["shore"]) == pytest.approx((area, shore), rel=within)


@pytest.mark.parametrize("periodic", [[], ["x", "y"]])
def test_totals_by_region_on_a_rectangle(periodic):
    grid = {"crs": False, "cells": [30, 24], "periodic": periodic}
    others = {"regions.parts": {"file": write_geojson(HALVES)}, "output.regions": "parts"}
    case = case_with(grid, others | {"species.w.initial": "2 + cos(2 * pi * x / 3)"})
    found, wave = summarise(case)["species"]["w"], 1.7 * 3 / (2 * np.pi) * np.sin(2 * np.pi * 1.3 / 3)
    assert case.space_order == 4
    assert found["regions"] == pytest.approx({"Côte-Ouest": 4.42 + wave, "East End": 5.78 - wave}, rel=1e-3)
    assert sum(found["regions"].values()) == pytest.approx(found["total"], rel=1e-12)


def test_other_regions_count_only_their_land():
    zones = {"north": box(-1, 1, 4, 3), "abroad": box(3, 0, 4, 1)}
    others = {"regions.zones": {"file": write_geojson(zones, "zones.geojson")}, "output.regions": "zones"}
    assert measure(case_on(HALVES, FLAT, others))["regions"] == pytest.approx({"north": 2.1, "abroad": 0}, rel=2e-3)
    write_geojson({"abroad": box(5, 0, 6, 1)}, "zones.geojson")
    assert "none of them has any land" in refusal(checked, case_on(HALVES, FLAT, others))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"grid.domain": "-1 - x^2"}, "no node of the grid in it"),
        ({"grid.domain": "t - x"}, 'cannot depend on "t"'),
        ({"grid.domain": "noise(1) - 0.5"}, "noise"),
        ({"species.w": {"diffusion": "x - 1", "boundary": {"flux": 0}}}, "negative"),
        ({"species.w.diffusion": "total(w)"}, "do not work here"),
    ],
)
def test_bad_land_is_refused(overrides, message):
    assert message in refusal(lambda: checked(case_on(HALVES, FLAT, overrides)))
