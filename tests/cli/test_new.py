"""The cases that `new` writes, for made-up counts."""

import json
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from place_support import write_layer
from support import ROOT, command, refusal

import parbact
from parbact.cli import main

ISLAND = ROOT / "parbact" / "cases" / "data"
PEOPLE = {'Saint "Jean"': 2_000, "N'Zérékoré": 50_000, "A.B #1": 300_000}
FIRST = dict(zip(PEOPLE, (14, 70, 0), strict=True))
MAP = "map.gpkg"


def write_counts(path="cases.csv", with_people=True):
    rows = ["week,district,cases" + (",population" if with_people else "")]
    for week, factor in enumerate((1, 3, 2, 4), start=1):
        for name, people in PEOPLE.items():
            cells = [f"2024-W{week:02}", '"{}"'.format(name.replace('"', '""')), FIRST[name] * factor + week - 1]
            rows.append(",".join(map(str, [*cells, people] if with_people else cells)))
    Path(path).write_text("\n".join(rows) + "\n", encoding="utf-8")
    return path


def write_map():
    """Three strips in metres, of which the first is far narrower than a cell."""
    edges = 500_000 + np.array([0, 1_000, 41_000, 100_000])
    strips = shapely.box(edges[:-1], 1_000_000, edges[1:], 1_060_000)
    return write_layer(dict(zip(PEOPLE, strips, strict=True)), MAP, "EPSG:32629")


def written(path):
    return tomllib.loads(Path(path).read_text("utf-8"))


def test_the_case_of_counts_alone_forecasts_as_its_table_does_wherever_both_are_moved():
    Path("work/data").mkdir(parents=True)
    Path("work/cases").mkdir()
    write_counts("work/data/cases.csv")
    assert main(["new", "work/data/cases.csv", "-o", "work/cases/mine.toml", "--set", 'title=The "first" one']) == 0
    Path("work").rename("moved")
    case = written("moved/cases/mine.toml")
    assert case["observations"]["cases"]["file"] == "../data/cases.csv"
    assert (case["title"], case["time"]["origin"]) == ('The "first" one', date(2024, 1, 1))
    assert case["parameters"]["people"] == PEOPLE
    ours, tables = (
        parbact.forecast(parbact.load(source), overwrite=True)["observations"]
        for source in ("moved/cases/mine.toml", "moved/data/cases.csv")
    )
    assert ours == tables


def test_one_series_has_no_regions_and_no_model():
    Path("town.csv").write_text("month,cases,population\n2024-01,5,900\n2024-02,9,900\n2024-03,2,900\n")
    assert parbact.new("town.csv")["regions"] == 0
    assert "regions" not in written("town.toml")
    assert parbact.load("town.toml").parameters["people"] == 900
    assert "by region" in refusal(parbact.new, "town.csv", "model.toml", regions=write_map())


def test_the_model_starts_from_each_regions_own_people_and_first_count():
    answer = parbact.new(write_counts(), regions=write_map(), overrides={"reporting": 0.1, "background": 0})
    assert answer["beside"] == ["cases-people.csv"]
    assert 100 < np.prod(answer["cells"]) < 600
    case = written("cases.toml")
    assert (case["events"]["campaign"]["at"], case["time"]["end"]) == (date(2024, 2, 12), date(2024, 7, 29))
    assert case["plan"]["doses"]["budget"] == 40_000
    assert case["parameters"]["first"] == {name: count / 7 for name, count in FIRST.items()}
    assert "# the share of infections that are counted" in Path("cases.toml").read_text("utf-8")
    with parbact.Simulation(parbact.load("cases.toml")) as simulation:
        susceptible, infected = (simulation.total(name, "regions") for name in "SI")
    assert {name: susceptible[name] + infected[name] for name in PEOPLE} == pytest.approx(PEOPLE)
    # These cells end on the borders, so that no regions are mixed. A tenth are counted, and each lasts five days.
    with parbact.Simulation(parbact.load("cases.toml", {"grid.spacing": 2_000})) as simulation:
        assert simulation.total("I", "regions") == pytest.approx({name: FIRST[name] / 7 * 10 * 5 for name in FIRST})


def test_a_region_that_is_smaller_than_a_cell_gets_all_its_doses():
    doses = dict.fromkeys(PEOPLE, 0) | {'Saint "Jean"': 1_000}
    overrides = {"parameters.first": dict.fromkeys(PEOPLE, 0), "background": 0, "waning": 1e-12, "doses": doses}
    parbact.new(write_counts(), regions=write_map(), overrides=overrides)
    with parbact.Simulation(parbact.load("cases.toml")) as simulation:
        simulation.advance_to(50)
        assert sum(PEOPLE.values()) - simulation.total("S") == pytest.approx(600)


def test_people_may_be_a_raster_with_empty_land():
    people = np.zeros((6, 10))
    people[:, :5] = 1_000
    place = {"crs": "EPSG:32629", "transform": rasterio.Affine(10_000, 0, 500_000, 0, -10_000, 1_060_000)}
    with rasterio.open("people.tif", "w", "GTiff", 10, 6, 1, dtype="float64", **place) as raster:
        raster.write(people, 1)
    parbact.new(write_counts(with_people=False), regions=write_map(), people="people.tif")
    with parbact.Simulation(parbact.load("cases.toml")) as simulation:
        assert simulation.total("S") + simulation.total("I") == pytest.approx(30_000)
        simulation.advance_to(7)
        assert 0 < simulation.total("I") < 30_000


def test_the_polygons_are_named_by_the_attribute_that_has_the_tables_names():
    features = [
        {
            "type": "Feature",
            "properties": {"country": "Made-up", "code": f"X{number}", "ADM1": name.replace("A.B #1", "Other")},
            "geometry": shapely.box(number, 0, number + 1, 1).__geo_interface__,
        }
        for number, name in enumerate(PEOPLE)
    ]
    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert "aliases" in refusal(parbact.new, write_counts(), regions="map.geojson")
    assert not list(Path().glob("cases*.toml")) + list(Path().glob("*people*"))
    parbact.new("cases.csv", regions="map.geojson", overrides={'regions.regions.aliases."A.B #1"': "Other"})
    assert written("cases.toml")["regions"]["regions"]["name"] == "ADM1"


@pytest.mark.parametrize(("in_counts", "in_people"), [(" District", ""), ("", " District")])
def test_files_may_differ_by_a_word_and_a_refusals_key_is_set_by_its_name(in_counts, in_people):
    people = {"Hill": 2000, "Vale": 5000}
    Path("cases.csv").write_text("area,wk1,wk2,wk3\n" + "".join(f"{name}{in_counts},3,9,4\n" for name in people))
    Path("people.csv").write_text("area,people\n" + "".join(f"{name}{in_people},{n}\n" for name, n in people.items()))
    assert "year = 2024" in refusal(parbact.load, "cases.csv")
    case = parbact.load("cases.csv", {"year": 2024}, people="people.csv")
    assert parbact.forecast(case)["observations"]["cases"]["regions"][f"Vale{in_counts}"]["people"] == 5000

    shapes = shapely.box([30, 31], 0, [31, 32], 1)
    features = [
        {"type": "Feature", "properties": {"ADM2_EN": name}, "geometry": shape.__geo_interface__}
        for name, shape in zip(people, shapes, strict=True)
    ]
    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert main(["new", "cases.csv", "--regions", "map.geojson", "--people", "people.csv", "--set", "year=2024"]) == 0
    assert written("cases.toml")["regions"]["regions"]["name"] == "ADM2_EN"


def test_nothing_is_replaced_unasked():
    write_counts()
    for name in ("cases.toml", "cases-people.csv"):
        Path(name).write_text("mine")
        assert "--overwrite" in refusal(parbact.new, "cases.csv", regions=write_map())
        assert Path(name).read_text() == "mine"
        Path(name).unlink()
    Path("cases.toml").write_text("mine")
    assert "no parameter" in refusal(parbact.new, "cases.csv", regions=MAP, overrides={"Q": 1}, overwrite=True)
    assert Path("cases.toml").read_text() == "mine"
    assert parbact.new("cases.csv", regions=MAP, overwrite=True)["has_model"]


def test_a_model_needs_people_and_days():
    assert "--people" in refusal(parbact.new, write_counts(with_people=False), regions=write_map())
    Path("cases.csv").write_text(Path(write_counts()).read_text("utf-8").replace("2024-W0", ""), encoding="utf-8")
    assert "observations.cases.year" in refusal(parbact.new, "cases.csv", regions=MAP)
    parbact.new("cases.csv", regions=MAP, overrides={"observations.cases.year": 2024})
    assert written("cases.toml")["time"]["origin"] == date(2024, 1, 1)


def test_it_needs_no_mpi():
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "h5py", "numba"]))
from parbact.cli import main
sys.exit(main(["new", "{write_counts()}", "--regions", "{write_map()}"]))
"""
    assert "parbact fit cases.toml" in command(program=("-c", script)).stdout


@pytest.mark.slow
def test_fit_forecast_plan_and_report_take_the_model():
    rows = (ISLAND / "island-drifting-cases.csv").read_text().splitlines()
    Path("cases.csv").write_text("\n".join(rows[:14]) + "\n")
    files = {"regions": ISLAND / "island-districts.geojson", "people": ISLAND / "island-people.csv"}
    parbact.new("cases.csv", **files, overrides={"grid.spacing": 12, "ensemble.members": 8, "time.end": "2024-05-06"})
    assert parbact.fit(parbact.load("cases.toml"))["converged"]
    fitted = parbact.load("cases-fitted.toml")

    came = sum(int(count) for row in rows[14:16] for count in row.split(",")[1:])
    ahead = parbact.forecast(fitted, ahead=2, draws=32)["observations"]["cases"]["ahead"]
    assert ahead["low"] < came < ahead["high"] < 10 * came

    plan = parbact.plan(fitted)
    budget = written("cases.toml")["plan"]["doses"]["budget"]
    assert sum(plan["allocation"]["doses"].values()) == pytest.approx(budget, rel=0.01)
    assert plan["averted"]["mean"] > 0
    assert parbact.report(fitted)["plan"]
