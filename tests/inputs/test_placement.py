"""Where a map lies on the grid: overlap, longitudes and control points."""

from pathlib import Path

import numpy as np
import pytest
from map_support import STILL, X, Y, as_nc, as_tif, on_nodes, plane, read
from rasterio import Affine
from rasterio.control import GroundControlPoint
from support import command, refusal

from parbact.hdf5 import h5py

GLOBE = np.arange(0.0, 360, 10)


def wave(longitudes):
    return 2 + np.sin(np.radians(longitudes) + 1) + Y[:, None]


def globe(longitudes, name="lon", attributes=(), **settings):
    arrays = {name: (name, longitudes, dict(attributes)), "lat": ("lat", Y), "wave": (f"lat {name}", wave(longitudes))}
    return as_nc(arrays, **settings)


def between_samples(nodes):
    return np.array([np.interp(nodes, GLOBE, row, period=360) for row in wave(GLOBE)])


@pytest.mark.parametrize(("x", "y"), [([10, 20], [-1, 1]), ([1, 4], [-9, -2]), ([4.25, 8], [-1, 1])])
def test_a_map_outside_the_grid_is_refused_even_with_a_fill(x, y):
    source = as_nc({"x": ("x", X), "y": ("y", Y), "people": ("y x", plane(X, Y))})
    assert "wholly outside" in refusal(read, source | {"fill": 0}, cells=[4, 4], x=x, y=y)


def test_a_map_between_two_nodes_is_not_outside():
    source = as_nc({"x": ("x", X), "people": ("x", X)})
    assert read(source | {"fill": 3}, cells=[4], x=[-10, 90]).tolist() == [3] * 5


@pytest.mark.parametrize("x", [[-80, -64], [280, 296], [-12, 12], [170, 194], [-180, 180], [0, 360]])
@pytest.mark.parametrize(
    "longitudes",
    [GLOBE, GLOBE - 180, GLOBE[::-1], np.r_[GLOBE, 360], np.roll(GLOBE, 18)],
    ids=["from 0", "from -180", "westward", "closed", "with a jump"],
)
def test_a_global_map_is_wrapped(longitudes, x):
    found = read(globe(longitudes), cells=[16, 4], x=x, y=[-1, 1])
    np.testing.assert_allclose(found, between_samples(np.linspace(*x, 17)), rtol=1e-13)


def test_a_global_map_is_wrapped_round_a_periodic_grid():
    found = read(globe(GLOBE), cells=[72, 4], x=[-180, 180], y=[-1, 1], periodic=["x"])
    np.testing.assert_allclose(found, between_samples(np.arange(-180, 180, 5)), rtol=1e-13)


@pytest.mark.parametrize(
    ("longitudes", "west"), [([270, 280, 290, 300], -90), ([-90, -80, -70, -60], 270), ([0, 10, 340, 350], -20)]
)
def test_a_region_is_wrapped_and_still_ends(longitudes, west):
    source, grid = globe(np.array(longitudes, float)), {"cells": [5, 4], "x": [west - 10, west + 40], "y": [-1, 1]}
    found = read(source | {"fill": -1}, **grid)
    np.testing.assert_allclose(found[:, 1:5], wave(west + GLOBE[:4]), rtol=1e-13)
    assert (found[:, [0, 5]] == -1).all()
    assert "give fill" in refusal(read, source, **grid)
    assert "wholly outside" in refusal(read, source | {"fill": -1}, **grid | {"x": [100, 120]})


def test_a_column_of_longitudes_is_wrapped():
    points = np.c_[np.tile(GLOBE, len(Y)), np.repeat(Y, len(GLOBE)), wave(GLOBE).ravel()]
    np.savetxt("map.csv", points, delimiter=",", header="Longitude,Latitude,wave", comments="")
    found = read({"file": "map.csv", "fill": 0}, cells=[16, 4], x=[-12, 12], y=[-1, 1])
    np.testing.assert_allclose(found, between_samples(np.linspace(-12, 12, 17)), rtol=1e-13)


@pytest.mark.parametrize("per_degree", [10, 60, 100, 120, 240, 360, 1000])
@pytest.mark.parametrize("west", [0, -180])
def test_longitudes_in_single_precision_close_round_the_globe(west, per_degree):
    centres = np.float32(west + (np.arange(360 * per_degree) + 0.5) / per_degree)
    source = as_nc({"lon": ("lon", centres), "side": ("lon", np.float32(centres > west + 180))})
    found = read(source | {"fill": -1}, cells=[4], x=[west - 2, west + 2])
    np.testing.assert_allclose(found, [1, 1, 0.5, 0, 0], atol=0.02)


def test_only_longitudes_are_wrapped():
    grid = {"cells": [4, 4], "x": [-90, -50], "y": [-1, 1]}
    placement = Affine(10, 0, -5, 0, 0.5, -1.25)
    np.testing.assert_allclose(read(globe(GLOBE, "x", {"units": "degrees_east"}), **grid), wave(GLOBE[27:32]))
    np.testing.assert_allclose(
        read(as_tif(wave(GLOBE), transform=placement, crs="EPSG:4326"), **grid), wave(GLOBE[27:32])
    )
    for crs in (None, "EPSG:32618"):
        assert "wholly outside" in refusal(
            read, as_tif(wave(GLOBE), transform=placement, crs=crs) | {"fill": 0}, **grid
        )
    for name, attributes in [("x", {}), ("lon", {"units": "km"})]:
        assert "wholly outside" in refusal(read, globe(GLOBE, name, attributes) | {"fill": 0}, **grid)
    assert "wholly outside" in refusal(read, globe(GLOBE) | {"fill": 0}, **grid | {"x": [7e5, 7e5 + 100]})


@pytest.mark.both_cores
def test_three_ranks_read_across_the_seam_and_refuse_alike():
    globe(GLOBE, form="NETCDF3_64BIT_DATA", path="classic.nc")
    globe(GLOBE - 180)
    case = STILL.replace('"given"', '"old + 10 * new"') + "grid = { cells = [24, 4], x = [-30, 30], y = [-1, 1] }\n"
    Path("case.toml").write_text(case + 'data = { old.file = "classic.nc", new = { file = "map.nc", fill = 0 } }')
    command("run", "case.toml", "--output", "result.h5", ranks=3)
    with h5py.File("result.h5") as file:
        assert file.attrs["ranks"] == 3
        np.testing.assert_allclose(file["u"][0], 11 * between_samples(np.linspace(-30, 30, 25)), rtol=1e-13)
    globe(GLOBE[10:15])
    assert command("run", "case.toml", ranks=3, status=2).stderr.count("wholly outside") == 1


def controlled(pixels, place):
    points = [GroundControlPoint(row, column, *place(row, column)) for row, column in pixels]
    return as_tif(plane(X, Y), gcps=points, crs="EPSG:4326")


def south_first(row, column):
    return 0.75 + column / 2, -1.25 + row / 2


CORNERS = [(0, 0), (0, 7), (5, 0), (5, 7)]


@pytest.mark.parametrize("pixels", [CORNERS, [(0, 0), (5, 7)], [(0.5, 0.5), (1, 3), (4, 2)]])
@pytest.mark.parametrize("turn", [0, 360])
def test_control_points_place_a_map(pixels, turn):
    part = read(controlled(pixels, south_first), cells=[4, 3], x=[2 - turn, 4 - turn], y=[-1, 0.5])
    np.testing.assert_allclose(part, plane(X[2:], Y[:4]), rtol=1e-12)


@pytest.mark.parametrize(
    ("pixels", "place", "cause"),
    [
        (CORNERS, lambda row, column: (column + row / 2, row - column / 2), "rotated or bent"),
        (CORNERS, lambda row, column: (row, column), "rotated or bent"),
        ([(0, 0), (0, 1), (1, 0)], lambda row, column: (column + row / 5, row), "rotated or bent"),
        ([*CORNERS, (2, 3)], lambda row, column: (column + (row == 2), row), "rotated or bent"),
        (CORNERS[:2], south_first, "too few"),
    ],
)
def test_control_points_that_fit_no_upright_grid_are_refused(pixels, place, cause):
    assert cause in refusal(on_nodes, controlled(pixels, place))
