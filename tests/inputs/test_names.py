"""Regions that are merged, named in several parts or not at all, and tables of links between them."""

from pathlib import Path

import geopandas
import numpy as np
import pytest
from shapely import box
from support import as_stored, refusal

import parbact
from parbact.case.case import regions_of
from parbact.case.sources import LinksFile
from parbact.geo.names import Names, likeliest
from parbact.inputs.tables.counts import Counts
from parbact.inputs.tables.matrices import read_pairs

COUNTS = "week,province,district,n\n2024W1,East,Alder,1\n2024W1,East,Birch,2\n2024W1,West,Alder,4\n"


def case_with(attributes, text, overrides=None, **keys):
    shapes = [box(0, 0, 1, 1), box(1, 0, 3, 1), box(3, 0, 6, 1)]
    geopandas.GeoDataFrame(attributes, geometry=shapes, crs=32618).to_file("land.gpkg")
    Path("cases.csv").write_text(text)
    tables = {
        "regions": {"land": {"file": "land.gpkg"} | keys},
        "grid": {"domain": "land", "cells": [7, 4]},
        "species": {"w": {"diffusion": 0, "initial": 1}},
        "time": {"origin": "2024-01-01", "end": 7},
        "observations": {
            "cases": {"file": "cases.csv", "regions": "land", "time": "week", "column": "n", "count": "w"}
        },
    }
    return parbact.load(tables, overrides)


def counted(case):
    table = Counts(case).whole["cases"]
    return dict(zip(table.columns, table.values[0], strict=True))


def test_namesakes_are_told_apart_by_their_province():
    case = case_with({"name": ["Alder", "Birch", "Alder"], "adm1": ["East", "East", "West"]}, COUNTS)
    assert 'regions.land.name = ["adm1", "name"]' in refusal(counted, case)
    apart = case.replace({"regions.land.name": ["adm1", "name"]})
    assert counted(apart) == {"East / Alder": 1, "East / Birch": 2, "West / Alder": 4}


@pytest.mark.parametrize("rows", ["2024W1,A,1\n2024W1,BC,6", "2024W1,A,1\n2024W1,B,2\n2024W1,C,4"])
def test_merged_polygons_are_one_region(rows):
    case = case_with({"name": ["A", "B", "C"]}, f"week,area,n\n{rows}", merge={"BC": ["B", "c"]})
    assert counted(case) == {"A": 1, "BC": 6}
    assert [shape.area for shape in regions_of(case, "land").shapes] == [1, 5]
    assert 'no polygon is named "D"' in refusal(case.replace, {"regions.land.merge.BC": ["B", "D"]})


def test_polygons_are_numbered_only_on_purpose():
    case = case_with({"ADM2": ["A", "B", "C"]}, "week,area,n\n2024W1,A,1\n2024W1,B,2\n2024W1,C,4")
    assert 'regions.land.name, which may be "ADM2"' in refusal(counted, case)
    assert counted(case.replace({"regions.land.name": "ADM2"})) == {"A": 1, "B": 2, "C": 4}
    assert counted(case.replace({"regions.land.name": False})) == counted(as_stored(case)) == {"1": 1, "2": 2, "3": 4}


def test_a_like_code_is_unmatched_and_no_alias():
    codes = {"name": ["QRS.2.13_1", "QRS.2.14_1", "QRS.2.15_1"]}
    case = case_with(codes, "week,area,n\n2024W1,QRS.21.3_1,9\n2024W1,QRS.2.14_1,2\n2024W1,QRS.2.15_1,4")
    said = refusal(counted, case)
    assert 'of no region: "QRS.21.3_1"' in said
    assert '"QRS.21.3_1" =' not in said
    skipping = case.replace({"observations.cases.unmatched": "skip"})
    np.testing.assert_array_equal(list(counted(skipping).values()), [np.nan, 2, 4])


def test_mere_names_serve_a_table_but_no_grid():
    named = {"regions.land.file": False, "regions.land.names": ["A", "B"]}
    arguments = {"name": ["A", "B", "C"]}, "week,area,n\n2024W1,A,1\n2024W1,B,2"
    assert "needs their polygons" in refusal(case_with, *arguments, named)
    assert counted(
        case_with(*arguments, named | {"grid.domain": False, "grid.crs": False, "grid.x": [0, 1], "grid.y": [0, 1]})
    ) == {"A": 1, "B": 2}


@pytest.mark.parametrize(("name", "other"), [("QRS.21.3_1", "QRS.2.13_1"), ("Nord-Est", "Nord Ouest"), ("Bo", "Bari")])
def test_a_neighbour_is_not_suggested_as_an_alias(name, other):
    assert likeliest(name, [other], 0.75) is None


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("from,to,n\nHill,Vale,3", {}),
        ("dest_ward,OriginWard,n\nVale,Hill,3", {}),
        ("n,a,b\n3,Hill,Vale", {}),
        ("id,km,destination,mode,origin,trips\n1,12.5,Vale,bus,Hill,3", {}),
        ("from,to,work,school\nHill,Vale,1,3", {"column": "school"}),
        (",Hill,Vale\nHill,0,3\nVale,0,0", {}),
        ("from / to,Vale,Hill,Total,population\nHill,3,,3,90\nVale,0,0,0,80\nTotal,3,0,3,170", {}),
        ("to\\from,Hill,Vale\nHill,0,0\nVale,3,0", {}),
        ("code,destination,Hill,Vale\nH1,Hill,0,0\nV1,Vale,3,0", {}),
        ("destination,Hill,Vale\nHill,0,3\nVale,0,0", {"rows": "origins"}),
    ],
    ids=lambda value: str(value)[:20],
)
def test_links_run_as_their_table_says(text, keys):
    Path("links.csv").write_text(text)
    pairs = read_pairs(LinksFile(path=Path("links.csv"), **keys), Names(["Hill", "Vale"]), "wards")
    np.testing.assert_array_equal(pairs, [[0], [1], [3]])
