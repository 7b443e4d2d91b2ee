"""The files that GDAL reads beside a map belong to a run's record."""

import hashlib
import json
from pathlib import Path

import pytest
import rasterio
from map_support import STILL, X, Y, as_tif, plane
from rasterio.crs import CRS
from support import from_text, refusal, summarise

import parbact
from parbact.analysis.sweeps import SweepTable
from parbact.hdf5 import h5py

pytestmark = pytest.mark.filterwarnings("ignore:Dataset has no geotransform")

GRID = {"cells": [6, 4], "x": [1, 4], "y": [-1, 1]}
SIDE_FILES = {
    "map.tfw": ("map.tif", "0.5\n0\n0\n-0.5\n1\n1\n"),
    "map.tif.aux.xml": ("map.tif", "<PAMDataset><GeoTransform>0.75,0.5,0,1.25,0,-0.5</GeoTransform></PAMDataset>"),
    "map.prj": ("map.asc", CRS.from_epsg(4326).to_wkt()),
}


def case_with(file):
    as_tif(plane(X, Y))
    Path("map.asc").write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner -2\ncellsize 2\n1 2\n3 4\n")
    return from_text(STILL, {"grid": GRID, "data.given.file": file})


def plain_record(file):
    return {
        "given": {"file": str(Path(file).absolute()), "sha256": hashlib.sha256(Path(file).read_bytes()).hexdigest()}
    }


@pytest.mark.parametrize("name", SIDE_FILES)
def test_resume_names_a_side_file_that_differs(name):
    file, text = SIDE_FILES[name]
    case, side = case_with(file), Path(name)
    summarise(case)
    parbact.resume("result.h5", 2)
    side.write_text(text)
    assert f"{name} has appeared" in refusal(parbact.resume, "result.h5", 3)

    summarise(case)
    parbact.resume("result.h5", 2)
    side.write_text(text + "\n")
    assert f"{name} has changed" in refusal(parbact.resume, "result.h5", 3)
    side.unlink()
    assert f"{name} has vanished" in refusal(parbact.resume, "result.h5", 3)


def test_what_a_gis_leaves_after_showing_a_map_is_not_recorded():
    summarise(case_with("map.tif"))
    with rasterio.open("map.tif") as image:
        image.stats()
    Path("map.tif.ovr").write_bytes(Path("map.tif").read_bytes())
    assert "STATISTICS_MEAN" in Path("map.tif.aux.xml").read_text()
    parbact.resume("result.h5", 2)
    summarise(parbact.load("case.toml", {"grid": GRID, "data.given.file": "map.tif"}))
    with h5py.File("result.h5") as file:
        assert json.loads(file.attrs["data"]) == plain_record("map.tif")


def test_a_sweep_goes_on_only_with_the_same_side_files():
    case, combinations = case_with("map.tif"), [{"time.end": 1}]

    def table():
        claim = SweepTable(case, combinations).claim(None, False)
        claim.close()
        return claim.path.name

    assert table() == table() == "case-sweep.csv"
    Path("map.tfw").write_text(SIDE_FILES["map.tfw"][1])
    assert table() == table() == "case-sweep-2.csv"
    older = repr((case.to_toml(), plain_record("map.tif"), combinations))
    Path(".case-sweep.csv.sweep").write_text(hashlib.sha256(older.encode()).hexdigest())
    assert table() == "case-sweep.csv"


def test_a_result_that_does_not_record_side_files_resumes():
    case = case_with("map.tif")
    Path("map.tfw").write_text(SIDE_FILES["map.tfw"][1])
    summarise(case)
    with h5py.File("result.h5", "r+") as file:
        file.attrs["data"] = json.dumps(plain_record("map.tif"))
        del file.attrs["records_side_files"]
    for end in (2, 3):
        parbact.resume("result.h5", end)
    with h5py.File("result.h5") as file:
        assert file["t"][-1] == 3
