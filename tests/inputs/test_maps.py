"""Maps."""

import hashlib
import json
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from map_support import X, Y, plane
from support import from_text, load, refusal, solve, summarise

import parbact
from parbact.hdf5 import h5py

SHOW = """
grid = { cells = [9, 7], x = [1, 4], y = [-1, 1] }
species.u = { diffusion = 0, initial = "given" }
time = { end = 2, step = 0.5 }
"""


def shown(source, overrides=None):
    return solve(from_text(SHOW, {"data.given": source} | (overrides or {})), 0)["u"]


def lines(rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in rows) + "\n"


def as_npy(values):
    np.save("map.npy", values)
    return {"file": "map.npy"}


def as_csv(values):
    Path("map.csv").write_text("A title\n\n" + lines(values[::-1]))
    return {"file": "map.csv"}


def as_european_csv(values):
    Path("map.csv").write_text(lines(values[::-1], ";").replace(".", ",").replace("\n", "\r\n"), encoding="utf-16")
    return {"file": "map.csv"}


def as_csv_with_edges(values):
    Path("map.csv").write_text(lines([["", *X], *np.column_stack([Y, values])]))
    return {"file": "map.csv"}


def as_csv_of_points(values):
    points = [(values[j, i], x, y, "a note") for i, x in enumerate(X) for j, y in enumerate(Y)]
    Path("map.csv").write_text(lines([("People", "X", "Y", "note"), *points]))
    return {"file": "map.csv", "variable": "People"}


def as_hdf5(values):
    with h5py.File("map.h5", "w") as file:
        file["other"], file["people"], file["x"], file["y"] = np.zeros((2, 2)), values[::-1], X, Y[::-1]
    return {"file": "map.h5", "variable": "people"}


def as_netcdf(values, engine="h5netcdf"):
    import xarray

    array = xarray.DataArray(values.T[None, :, ::-1], {"lon": X, "lat": Y[::-1]}, ("time", "lon", "lat"), "people")
    array.to_netcdf("map.nc", engine=engine, encoding={"people": {"_FillValue": -999.0, "scale_factor": 0.5}})
    return {"file": "map.nc"}


def as_classic_netcdf(values):
    return as_netcdf(values, "scipy")


def as_geotiff(values):
    import rasterio

    placement = rasterio.Affine(0.5, 0, 0.75, 0, -0.5, 1.25)
    with rasterio.open("map.tif", "w", "GTiff", 7, 5, 1, dtype="float64", transform=placement, nodata=-9) as image:
        image.write(np.nan_to_num(values[::-1], nan=-9), 1)
    return {"file": "map.tif"}


def as_esri_ascii(values):
    header = "ncols 7\nnrows 5\nxllcorner 0.75\nyllcorner -1.25\ncellsize 0.5\nNODATA_value -9\n"
    Path("map.asc").write_text(header + lines(np.nan_to_num(values[::-1], nan=-9), " "))
    return {"file": "map.asc"}


PLACED = [as_csv_with_edges, as_csv_of_points, as_hdf5, as_netcdf, as_classic_netcdf, as_geotiff, as_esri_ascii]
STRETCHED = [as_npy, as_csv, as_european_csv]


@pytest.mark.parametrize("write", PLACED + STRETCHED)
def test_a_map_lands_the_right_way_round(write):
    np.testing.assert_allclose(
        shown(write(plane(X, Y))), plane(np.linspace(1, 4, 10), np.linspace(-1, 1, 8)), rtol=1e-13
    )


@pytest.mark.parametrize("write", PLACED)
def test_coordinates_place_a_map(write):
    source = write(plane(X, Y))
    part = shown(source, {"grid.x": [2, 3], "grid.y": [0, 0.7]})
    np.testing.assert_allclose(part, plane(np.linspace(2, 3, 10), np.linspace(0, 0.7, 8)), rtol=1e-13)
    assert "covers x = 1 to 4" in refusal(shown, source, {"grid.x": [1, 10]})
    beyond = shown(source | {"fill": -1}, {"grid.x": [1, 10]})
    np.testing.assert_allclose(beyond[:, :4], plane([1, 2, 3, 4], np.linspace(-1, 1, 8)), rtol=1e-13)
    assert (beyond[:, 4:] == -1).all()


@pytest.mark.parametrize("write", PLACED + STRETCHED)
def test_no_data_needs_a_fill(write):
    values = plane(X, Y)
    values[1, 2] = np.nan
    source, same_nodes = write(values), {"grid.cells": [6, 4]}
    assert "no data at x = 2, y = -0.5" in refusal(shown, source, same_nodes)
    np.testing.assert_allclose(shown(source | {"fill": 7}, same_nodes), np.nan_to_num(values, nan=7), rtol=1e-13)


def test_an_earlier_result_gives_its_last_frame():
    summarise(from_text(SHOW, {"species.u": {"initial": "x + 3*y", "reaction": 1}}))
    expected = 2 + np.linspace(1, 4, 10) + 3 * np.linspace(-1, 1, 8)[:, None]
    np.testing.assert_allclose(shown({"file": "result.h5", "variable": "u"}), expected, atol=1e-13)
    case = from_text(SHOW, {"data.given": {"file": "result.h5", "variable": "u"}})
    assert "replace this input" in refusal(summarise, case)


def test_maps_on_a_line_in_a_box_and_round_a_period():
    in_box = shown(as_npy(plane(X, Y)), {"grid.cells": [6, 4, 2]})
    np.testing.assert_allclose(in_box, [plane(X, Y)] * 3)
    line = SHOW.replace("[9, 7]", "[6]").replace(", y = [-1, 1]", ', periodic = ["x"]')
    assert solve(from_text(line, {"data.given": as_npy([0, 2, 6])}), 0)["u"].tolist() == [0, 1, 2, 4, 6, 3]


def test_a_map_drives_a_reaction_and_a_wall_as_its_formula_does():
    species = {
        "diffusion": 0.1,
        "reaction": "-given * u / 20",
        "boundary": {"robin": 1, "rhs": "given", "ymax": {"value": "given"}},
    }
    by_map = solve(from_text(SHOW, {"species.u": species, "data.given": as_npy(plane(X, Y))}))
    by_formula = solve(from_text(SHOW, {"species.u": species, "definitions.given": "10 + x + 3*y + x*y/2"}))
    np.testing.assert_allclose(by_map["u"], by_formula["u"], rtol=1e-12)


def test_files_are_found_beside_their_case_and_recorded():
    Path("a folder").mkdir()
    np.save("a folder/map.npy", plane(X, Y))
    Path("a folder/case.toml").write_text(SHOW + 'data.given.file = "map.npy"')
    summarise(parbact.load("a folder/case.toml"))
    path = Path("a folder/map.npy").absolute()
    with h5py.File("result.h5") as file:
        assert json.loads(file.attrs["data"]) == {
            "given": {"file": str(path), "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
        }
        assert str(path) in file.attrs["case"]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent.npy", None, "No such file"),
        ("map.npy", b"\x93NUMPY junk", "map.npy"),
        ("map.png", b"\x89PNG", "it is not a .npy"),
        ("map.csv", b"1,2\n3,x\n", 'line 2: "x" is not a number'),
        ("map.csv", b"1,x\n3,4\n5,6\n", 'line 1: "x" is not a number'),
        ("map.csv", b"#DIV/0!,2\n3,4\n5,6\n", 'line 1: "#DIV/0!" is not a number'),
        ("map.csv", b",,\n1,2,\n3,4,5\n", "may or may not be part of the map"),
        ("map.csv", b"x,y,people\n1,0,5\n,1,6\n", "line 3: a coordinate is missing"),
        ("map.csv", b"x,y,people,town\n1,0,5,A\n", "choose from people, town"),
        ("map.csv", b"1,2,3\n", "2 axes"),
    ],
)
def test_bad_maps_are_refused_by_name(name, content, cause):
    if content:
        Path(name).write_bytes(content)
    message = refusal(shown, {"file": name})
    assert "data.given" in message
    assert cause in message


@pytest.mark.parametrize("write", [as_npy, as_csv_of_points, as_hdf5, as_netcdf, as_classic_netcdf, as_geotiff])
def test_a_maps_digest_is_of_its_coordinates_and_values_in_the_files_order(write):
    """Fitted cases keep these digests, so they may never change."""
    from parbact.inference.fingerprints import _digest, _pixels
    from parbact.inputs.gridded import open_raster

    parts = {as_npy: [plane(X, Y)], as_csv_of_points: [Y, X, plane(X, Y)]}.get(write, [Y[::-1], X, plane(X, Y[::-1])])
    expected = hashlib.sha256(b"".join(np.float32(part).tobytes() for part in parts)).hexdigest()[:16]
    source = from_text(SHOW, {"data.given": write(plane(X, Y))}).data["given"]
    with ExitStack() as files:
        assert _digest(_pixels(open_raster(source, files))) == expected


def test_a_heading_that_starts_as_a_tiff_does_is_a_heading():
    Path("rain.csv").write_text("MM,x,y\n3,0,0\n3,1,0\n3,0,1\n3,1,1\n")
    case = load("endemic", {"grid.cells": 4, "data.rain": {"file": "rain.csv"}, "species.u.initial": "rain"})
    assert solve(case, 0)["u"][2, 2] == pytest.approx(3)
