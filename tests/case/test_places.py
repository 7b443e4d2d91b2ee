"""Files of regions, their projections and their names, and the grids around them."""

import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from place_support import FLAT, HALVES, at_start, case_on, case_with, checked, measure, write_geojson, write_layer
from shapely import box
from support import refusal

from parbact.geo.names import Names

IN_DEGREES = {"Côte-Ouest": box(-73, 18, -72.4, 18.7), "East End": box(-72.4, 18, -72, 18.7)}
RING = [[0, 0], [1, 0], [1, 1], [0, 0]]
GLOBE = pyproj.Geod(ellps="WGS84")


def on_globe(shape):
    """The area and the perimeter, in kilometres."""
    area, length = GLOBE.geometry_area_perimeter(shape.segmentize(0.01))
    return abs(area) / 1e6, length / 1e3


def zipped(folder):
    write_layer(IN_DEGREES, "land.shp", "EPSG:4326")
    with zipfile.ZipFile("land.zip", "w") as archive:
        for path in Path().glob("land.[!z]*"):
            archive.write(path, folder + path.name)
            archive.writestr(f"__MACOSX/{folder}._{path.name}", "")
    return "land.zip"


def without(ending, regions=IN_DEGREES, crs="EPSG:4326"):
    write_layer(regions, "land.shp", crs)
    Path("land" + ending).unlink()
    return "land.shp"


@pytest.mark.parametrize(
    "write",
    [
        lambda: write_geojson(IN_DEGREES),
        lambda: write_geojson({name: shapely.force_3d(shape, 40) for name, shape in IN_DEGREES.items()}),
        lambda: write_layer(IN_DEGREES, "land.shp", "EPSG:4326"),
        lambda: write_layer(IN_DEGREES, "land.gpkg", "EPSG:4326"),
        lambda: without(".cpg"),
        lambda: zipped(""),
        lambda: zipped("admin 1/shapes/"),
    ],
)
def test_degrees_become_kilometres_in_every_format(write):
    found = measure(case_on(write(), {"spacing": 7}))
    assert found["regions"] == pytest.approx({name: on_globe(one)[0] for name, one in IN_DEGREES.items()}, rel=2e-3)
    assert (found["area"], found["shore"]) == pytest.approx(on_globe(box(-73, 18, -72, 18.7)), rel=1e-5)


def test_a_projected_file_keeps_its_projection():
    shapes = {"all": box(700_000, 2_000_000, 730_000, 2_017_000)}
    case = case_on(write_layer(shapes, "land.gpkg", "EPSG:32618"), {"spacing": 2000})
    assert case.crs == "EPSG:32618"
    assert measure(case)["area"] == pytest.approx(5.1e8)
    assert measure(case_on(without(".prj", shapes, "EPSG:32618"), {"spacing": 2000}))["area"] == pytest.approx(5.1e8)


@pytest.mark.parametrize("crs", ["EPSG:32618", 32618])
def test_a_given_projection_is_used(crs):
    to_utm = pyproj.Transformer.from_crs(4326, 32618, always_xy=True).transform
    whole = shapely.transform(box(-73, 18, -72, 18.7).segmentize(0.01), to_utm, interleaved=False)
    assert measure(case_on(IN_DEGREES, {"spacing": 7000, "crs": crs}))["area"] == pytest.approx(whole.area, rel=1e-5)


@pytest.mark.parametrize(
    "regions",
    [
        {"cut": shapely.MultiPolygon([box(178, -18, 180, -17), box(-180, -18, -179, -17)])},
        {"short": shapely.MultiPolygon([box(178, -18, 180, -17), box(-179.9999, -18, -179, -17)])},
        {"west": box(178, -18, 180, -17), "east": box(-180, -18, -179, -17)},
        {"uncut": shapely.Polygon([(178, -18), (-179, -18), (-179, -17), (178, -17)])},
        {"beyond": box(178, -18, 181, -17)},
    ],
)
def test_the_date_line_is_no_shore(regions):
    found = measure(case_on(regions, {"spacing": 20}))
    assert (found["area"], found["shore"]) == pytest.approx(on_globe(box(178, -18, 181, -17)), rel=1e-4)


def test_a_file_of_several_layers_needs_one_named():
    write_layer(IN_DEGREES, "land.gpkg", "EPSG:4326", layer="districts")
    write_layer({"all": box(-73, 18, -72, 19)}, "land.gpkg", "EPSG:4326", layer="country")
    assert "say which layer" in refusal(case_on, "land.gpkg", {"spacing": 9})
    assert list(measure(case_on("land.gpkg", {"spacing": 9}, {"regions.land.layer": "country"}))["regions"]) == ["all"]


def test_polygons_of_one_name_are_one_region_and_other_features_are_left_out(caplog):
    features = [
        (7, box(0, 0, 1, 1)),
        (None, None),
        (8, box(1, 0, 2, 1)),
        (9, shapely.Point(1, 1)),
        (7, box(2, 0, 3, 1)),
    ]
    assert measure(case_on(features))["regions"] == pytest.approx({"7": 2, "8": 1}, rel=2e-2)
    assert '"9" has no area, and is left out' in caplog.text


def test_lon_lat_and_distance_say_where_a_node_is():
    def field(text, **others):
        return at_start(case_on(IN_DEGREES, {"spacing": 7}, {"species.w.initial": text} | others))

    lon, lat, distance = field("lon"), field("lat"), field("distance(-72.2, 18.5)")
    land = np.isfinite(lon) & (lon != 0)
    assert (lon[land].min(), lat[land].max()) == pytest.approx((-73, 18.7), abs=0.04)
    metres = GLOBE.inv(*np.broadcast_arrays(-72.2, 18.5, lon[land], lat[land]))[2]
    assert distance[land] == pytest.approx(metres / 1000, rel=1e-4)
    own = {"parameters.lat": 3, "definitions.lon": "2 * lat", "definitions.distance(a, b)": "a + b"}
    assert field("distance(lon, lat)", **own)[land] == pytest.approx(9)


def test_a_domain_may_be_an_expression_of_degrees():
    case = case_on(IN_DEGREES, {"spacing": 3, "domain": "30 - distance(-72.5, 18.35)"})
    assert measure(case)["area"] == pytest.approx(np.pi * 900, rel=2e-3)
    north = case_on(IN_DEGREES, {"spacing": 3, "domain": "min(lat - 18.35, 30 - distance(-72.5, 18.35))"})
    assert measure(north)["area"] == pytest.approx(np.pi * 450, rel=4e-3)


def test_cells_and_spacing_override_each_other():
    square = case_on(HALVES, {"crs": False, "spacing": 0.25})
    assert [axis.spacing for axis in square.axes] == pytest.approx([0.25, 0.25])
    by_cells = case_on(HALVES, {"crs": False, "spacing": 0.25}, {"grid.cells": [9, 7]})
    assert by_cells.cells == (9, 7)
    assert measure(by_cells) | {"regions": 0} == pytest.approx({"area": 5.1, "shore": 9.4, "regions": 0})
    assert case_with({"cells": [4, 4], "x": [0, 2]}, {"grid.spacing": 0.1, "grid.y": [0, 1]}).cells == (20, 10)


def test_a_wall_moves_out_to_fit_the_spacing_only_through_the_sea():
    grid = {"crs": False, "x": [-1, 3.1], "y": [-1, 2], "spacing": 0.3}
    assert case_on(HALVES, grid).axes[0].high == pytest.approx(3.2)
    assert case_with(grid | {"domain": "1 - x^2 - y^2"}).axes[0].high == pytest.approx(3.2)
    assert "does not divide" in refusal(case_on, HALVES, grid | {"x": [-1, 2.5]})
    assert "does not divide" in refusal(case_with, grid | {"domain": "y"})
    assert "does not divide" in refusal(case_with, grid)


def cut_short():
    path = Path(write_layer(IN_DEGREES, "land.shp", "EPSG:4326"))
    path.write_bytes(path.read_bytes()[:-40])
    return str(path)


def garbled(path):
    Path(path).write_text("{ not this")
    return path


@pytest.mark.parametrize(
    ("write", "grid", "message"),
    [
        (lambda: IN_DEGREES, {"spacing": 6, "crs": False}, "degrees taken for kilometres"),
        (lambda: IN_DEGREES, {"spacing": 0.1, "x": [-74, -71], "y": [17, 19]}, "seems to be in degrees"),
        (lambda: IN_DEGREES, {"spacing": 0.1, "crs": "EPSG:4326"}, "degrees are no lengths"),
        (lambda: IN_DEGREES, {"spacing": 6, "crs": "UTM"}, "is no projection"),
        (lambda: without(".prj"), {"spacing": 6}, "names no projection"),
        (lambda: without(".shx"), {"spacing": 6}, "cannot be read"),
        (lambda: {"all": box(0, 0, 5000, 4000)}, {"spacing": 500}, "too large for that"),
        (lambda: HALVES, FLAT | {"x": [10, 12]}, "no node of the grid in it"),
        (lambda: HALVES, FLAT | {"domain": "lands"}, 'no regions "lands"'),
        (lambda: HALVES, FLAT | {"cells": [9]}, "no y axis"),
        (lambda: {"river": shapely.LineString([(0, 0), (1, 1)])}, FLAT, "has no polygons"),
        (lambda: {"flat": shapely.Polygon([(0, 0), (1, 1), (2, 2)])}, FLAT, "no polygon with an area"),
        (lambda: [("a", box(0, 0, 1, 1)), (None, box(1, 0, 2, 1))], FLAT, 'polygon 2 has no "name"'),
        (
            lambda: HALVES | {"typed": {"type": "Poligon", "coordinates": [RING]}},
            FLAT,
            "feature 3 has a geometry",
        ),
        (cut_short, {"spacing": 6}, "cut short"),
        (lambda: {"a": {"type": "Polygon", "coordinates": [RING, [[None, 0]]]}}, FLAT, "is not a number"),
        (lambda: "absent.shp", FLAT, "no such file"),
        *((lambda name=name: garbled(name), FLAT, "cannot be read") for name in ("a.geojson", "a.zip", "a.gpkg")),
    ],
)
def test_bad_places_are_refused(write, grid, message):
    assert message in refusal(lambda: checked(case_on(write(), grid)))


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("Grand'Anse", "GRAND_ANSE"),
        ("São Tomé", " sao-tome "),
        ("Łódź", "Lodz"),
        ("Tromsø", "tromso"),
        ("Hawaiʻi", "Hawai'i"),
        ("Diyarbakır", "DIYARBAKIR"),
        ("01001", "1001"),
        ("1", "1.0"),
    ],
)
def test_names_match_however_they_are_typed(name, spelling):
    assert Names(["10", name]).find(spelling) == 1


def test_names_that_differ_are_kept_apart():
    assert Names(["HTI.1.11", "HTI.11.1"]).match(["HTI.11.1", "hti111"]) == ({1: 0}, ["hti111"])
    assert Names(["बीड"]).find("बाड") is None
    assert Names(["-"]).find("") is None
    assert Names(["A", "B"], [("A", "B"), ("B", "A")]).match(["A", "B"]) == ({1: 0, 0: 1}, [])
