"""Maps in netCDF and HDF5: what their numbers mean, and which way round they lie."""

import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from map_support import X, Y, as_nc, on_nodes, plane, read
from support import from_text, refusal

import parbact
from parbact.hdf5 import h5py

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
PLANE = plane(X, Y)
XY = {"x": ("x", X), "y": ("y", Y)}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
XX, YY = np.meshgrid(X, Y[::-1])
LISTED = {"coordinates": "a b"}


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_is_read_and_unwritten_cells_have_no_data(form):
    source = as_nc(XY, form)
    with netCDF4.Dataset("map.nc", "a") as file:
        for kind in ("f4", "f8", "i2", "i4"):
            file.createVariable(kind, kind, ("y", "x"))[:4] = 3
    for kind in ("f4", "f8", "i2", "i4"):
        assert on_nodes(source | {"variable": kind, "fill": 7})[:, 0].tolist() == [3, 3, 3, 3, 7]
    assert "no data at x = 1, y = 1" in refusal(on_nodes, source | {"variable": "f4"})


f4, i2, i1 = np.float32, np.int16, np.int8
UNSIGNED, N = {"_Unsigned": "true"}, -77


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (f4([-1, 0, 0.1, 6]), {"valid_range": [0, 0.1]}, [N, 0, float(f4(0.1)), N]),
        (f4([-1, 0, 5, 6]), {"valid_min": f4(0)}, [N, 0, 5, 6]),
        (f4([-1, 0, 5, 6]), {"valid_max": "5"}, [-1, 0, 5, N]),
        (i2([-1, 0, 10, 11]), {"valid_range": i2([0, 10]), "scale_factor": -0.5, "add_offset": 20.0}, [N, 20, 15, N]),
        (
            i2([-1, 0, 10, 11]),
            {"valid_range": f4([20, 25]), "scale_factor": f4(0.5), "add_offset": f4(20)},
            [N, 20, 25, N],
        ),
        (i1([0, 127, -128, -127]), UNSIGNED, [0, 127, 128, 129]),
        (i1([0, -56, -2, -1]), UNSIGNED | {"_FillValue": i1(-1), "missing_value": i1(-2)}, [0, 200, N, N]),
        (i1([0, 1, -56, -55]), UNSIGNED | {"valid_range": i1([1, -56]), "scale_factor": 0.5}, [N, 0.5, 100, N]),
        (i2([0, 1, -2, -1]), {"_Unsigned": "True", "valid_max": np.int32(65534)}, [0, 1, 65534, N]),
        (i1([0, 1, -56, -55]), {"valid_range": i2([0, 200])}, [0, 1, 200, N]),
        (i1([0, 1, -15, -127]), {"missing_value": i2(-9999)}, [0, 1, -15, -127]),
        (f4([1e20, 1, 2, 3]), {"missing_value": [1e20, 2]}, [N, 1, N, 3]),
        (
            i2([1, 3, 7, -32767]),
            {"scale_factor": f4(0.1), "_FillValue": i2(1)},
            [N, *np.array([3, 7, -32767]) * float(f4(0.1))],
        ),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_stored_numbers_are_decoded(form, stored, attributes, expected):
    source = as_nc({"people": ("x", stored, attributes)}, form)
    assert read(source | {"fill": N}, cells=[3], x=[0, 1]).tolist() == expected


def turned(first, second):
    """The plane with x first and north first, on dimensions whose names say nothing."""
    return {"people": ("i j", PLANE[::-1].T), "i": ("i", X, first), "j": ("j", Y[::-1], second)}


PLACED = {
    "axis": turned({"axis": "X"}, {"axis": "Y"}),
    "one axis": turned({}, {"axis": "Y"}),
    "standard name": turned({"standard_name": "projection_x_coordinate"}, {"standard_name": "projection_y_coordinate"}),
    "units": turned(EAST, NORTH),
    "packed": turned(EAST, NORTH) | {"i": ("i", i2(2 * X), {"scale_factor": 0.5})},
    "x to the north": {"people": ("y x", PLANE.T), "y": ("y", X, EAST), "x": ("x", Y, NORTH)},
    "auxiliary": {"people": ("y x", PLANE[::-1].T, LISTED), "a": ("y", X, EAST), "b": ("x", Y[::-1], NORTH)},
    "unlisted": {"people": ("j i", PLANE[::-1]), "lon": ("i", X), "lat": ("j", Y[::-1])},
    "2-D": {"people": ("i j", PLANE[::-1].T, LISTED), "a": ("i j", XX.T, EAST), "b": ("j i", YY, NORTH)},
    "counted": {"people": ("y x", PLANE[::-1], LISTED), "a": ("y x", XX, EAST), "b": ("y x", YY, NORTH)}
    | {"x": ("x", np.arange(7.0)), "y": ("y", np.arange(5.0))},
    "projected": XY | {"people": ("y x", PLANE, LISTED), "a": ("y x", XX + YY, EAST), "b": ("y x", YY - XX, NORTH)},
    "2-D namesakes": {"people": ("lat lon", PLANE[::-1]), "lon": ("lat lon", XX), "lat": ("lat lon", YY)},
    "called z": XY | {"z": ("y x", PLANE)},
    "bounds": {"people": ("y x", PLANE), "y": ("y", Y), "x": ("x", X, {"bounds": "b"}), "b": ("x two", np.c_[X, X])},
}


@pytest.mark.parametrize("layout", PLACED)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_axes_are_identified(form, layout):
    part = read(as_nc(PLACED[layout], form), cells=[4, 3], x=[2, 4], y=[-1, 0.5])
    np.testing.assert_allclose(part, PLANE[:4, 2:], rtol=1e-13)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (PLACED["2-D"] | {"a": ("j i", XX + YY / 10, EAST)}, "curvilinear"),
        (PLACED["2-D"] | {"a": ("j i", XX + (1 - YY**2) / 10, EAST)}, "curvilinear"),
        (turned({"axis": "X"} | NORTH, {}), 'x by axis = "X", but y by units = "degrees_north"'),
        ({"people": ("lat x", PLANE), "lat": ("lat", Y, EAST)}, "y by its name"),
        (turned(EAST, {"axis": "X"}), '"i" and "j" both run along x'),
        (XY | {"people": ("y x", PLANE, LISTED), "a": ("x", X, NORTH)}, '"x" runs along x, but "a" says along y'),
        ({"people": ("town", X, LISTED), "a": ("town", X, EAST), "b": ("town", X, NORTH)}, "rectangular grid"),
        (turned(EAST, {"units": "days since 2024-01-01"}), "varies in time"),
        (turned(EAST, {"axis": "T", "units": "hours"}), 'their units are "hours"'),
        (XY | {"people": ("y x", PLANE, {"valid_range": "wide"})}, "valid_range = wide"),
    ],
)
def test_what_cannot_be_placed_is_refused(arrays, cause):
    assert cause in refusal(on_nodes, as_nc(arrays) | {"fill": 0})


def test_a_section_is_not_laid_flat_in_a_box():
    source = as_nc({"people": ("z x", PLANE), "z": ("z", Y), "x": ("x", X)})
    np.testing.assert_allclose(on_nodes(source), PLANE)
    assert "vertical section" in refusal(read, source, cells=[6, 4, 4], x=[1, 4], y=[-1, 1], z=[-1, 1])


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_that_is_cut_short_is_refused(form):
    source = as_nc(XY | {"people": ("y x", PLANE, {"units": "heads"})}, form)
    whole = Path("map.nc").read_bytes()
    for length in (len(whole) - 4, 40):
        Path("map.nc").write_bytes(whole[:length])
        assert "data.given" in refusal(on_nodes, source)


def test_only_a_window_of_a_classic_file_is_read():
    on_nodes(as_nc(XY | {"people": ("y x", PLANE)}, "NETCDF3_CLASSIC"))
    line = np.arange(1000.0)
    source = as_nc({"x": ("x", line), "y": ("y", line), "people": ("y x", plane(line, line))}, "NETCDF3_CLASSIC")
    tracemalloc.start()
    try:
        np.testing.assert_allclose(read(source, cells=[4, 4], x=[5, 9], y=[1, 5]), plane(line[5:10], line[1:6]))
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_group_uses_the_coordinates_above_it():
    source = as_nc({"x": ("x", X), "y": ("y", Y[::-1]), "other": ("y x", 0 * PLANE)})
    with netCDF4.Dataset("map.nc", "a") as file:
        file.createVariable("census/people", "f8", ("x", "y"))[:] = PLANE[::-1].T
    np.testing.assert_allclose(on_nodes(source | {"variable": "/census/people"}), PLANE)
    assert "census/people" in refusal(on_nodes, source)


@pytest.mark.parametrize(("opener", "mode"), [(netCDF4.Dataset, "r"), (h5py.File, "r"), (h5py.File, "r+")])
def test_a_file_that_is_open_is_read(opener, mode):
    source = as_nc(XY | {"people": ("y x", PLANE)})
    with opener("map.nc", mode) as file:
        for _ in range(2):
            np.testing.assert_allclose(on_nodes(source), PLANE)
        assert file["people"][0, 0] == PLANE[0, 0]


def test_what_only_h5netcdf_can_write_is_read():
    import xarray

    places = {"a": ("i", X, EAST), "b": ("j", Y[::-1], NORTH)}
    array = xarray.DataArray(PLANE[::-1].T.astype("f2"), places, ("i", "j"), "people")
    array.to_netcdf("map.nc", engine="h5netcdf", encoding={"people": {"compression": "lzf"}})
    with h5py.File("map.nc", "r+") as file:
        file["people"].attrs["matrix"] = np.eye(2)
    np.testing.assert_array_equal(on_nodes({"file": "map.nc"}), PLANE)


def test_dates_that_h5netcdf_wrote_make_a_map_vary():
    import xarray

    dates = np.array(["2024-01-01", "2024-01-03"], "M8[ns]")
    rain = xarray.DataArray([0 * PLANE, 0 * PLANE + 4], {"time": dates, "y": Y, "x": X}, name="rain").astype("f2")
    rain.to_netcdf("rain.nc", engine="h5netcdf", encoding={"rain": {"compression": "lzf"}})
    tables = {
        "grid": {"x": [X[0], X[-1]], "y": [Y[0], Y[-1]], "cells": [4, 6]},
        "time": {"origin": "2024-01-01", "end": 2},
        "data": {"rain": {"file": "rain.nc"}},
        "species": {"u": {"diffusion": 0, "initial": 0, "reaction": "rain"}},
    }
    with h5py.File("rain.nc", "r+") as file:
        file["rain"].attrs["matrix"] = np.eye(2)
        case = parbact.load(tables)
    assert parbact.run(case)["species"]["u"]["max"] == pytest.approx(4)


def test_scipys_file_with_a_record_and_a_scalar_is_read_once_it_is_saved_again():
    import xarray

    people = ("time", "x", "y"), PLANE.T[None], {"grid_mapping": "crs"}
    dataset = xarray.Dataset({"people": people, "crs": 0}, {"x": X, "y": Y})
    dataset.to_netcdf("map.nc", engine="scipy", unlimited_dims=["time"])
    assert "engine = 'netcdf4'" in refusal(on_nodes, {"file": "map.nc"})
    xarray.load_dataset("map.nc", engine="scipy").to_netcdf("again.nc", engine="netcdf4")
    np.testing.assert_allclose(on_nodes({"file": "again.nc"}), PLANE)


def test_coordinates_and_attributes_may_be_strings():
    source = as_nc({"people": ("i j", PLANE[::-1].T), "i": ("i", X)})
    with netCDF4.Dataset("map.nc", "a") as file:
        file.createVariable("j", str, "j")[:] = Y[::-1].astype(str)
        file["j"].setncattr_string("axis", "Y")
    np.testing.assert_allclose(on_nodes(source), PLANE)


def test_a_variable_that_ends_before_its_dimension_is_not_stretched():
    with netCDF4.Dataset("map.nc", "w") as file:
        file.createDimension("x", None)
        file.createVariable("people", "f8", "x")[:4] = X[:4]
        file.createVariable("x", "f8", "x")[:] = X
    assert "not written in full" in refusal(read, {"file": "map.nc"}, cells=[6], x=[1, 4])


def test_plain_hdf5_keeps_its_own_rules():
    """Square, so that netCDF would take one dimension for both."""
    stored = np.arange(25, dtype="u2").reshape(5, 5)
    stored[0, 0] = 65535
    with h5py.File("map.h5", "w") as file:
        file["a/people"], file["a/x"], file["a/y"] = stored, X[:5], Y[::-1]
        file["a/people"].attrs.update(scale_factor=0.5, missing_value=3, valid_max=4)
    found = read({"file": "map.h5", "fill": -1}, cells=[4, 4], x=[1, 3], y=[-1, 1])
    np.testing.assert_array_equal(found[::-1], np.where(stored == 3, -1, stored / 2))


def test_an_open_result_gives_its_last_finished_frame():
    import parbact

    text = "grid = { cells = [6, 4], x = [1, 4], y = [-1, 1] }\ntime = { end = 2, step = 0.5 }\noutput.every = 1"
    parbact.run(from_text(text, {"species.u": {"diffusion": 0, "initial": "x + 3*y", "reaction": 1}}), "early.h5")
    with h5py.File("early.h5", "r+") as file:
        file["t"][-1] = np.nan
        np.testing.assert_allclose(on_nodes({"file": "early.h5", "variable": "u"}), 1 + XX + 3 * YY[::-1], atol=1e-13)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_variable_that_has_one_dimension_twice_is_no_obstacle(form):
    source = as_nc(XY | {"people": ("y x", PLANE), "covariance": ("x x", np.eye(7))}, form)
    np.testing.assert_allclose(on_nodes(source | {"variable": "people"}), PLANE)
    assert "both run along x" in refusal(on_nodes, source | {"variable": "covariance"})


def test_coordinates_of_another_length_are_refused():
    with h5py.File("map.h5", "w") as file:
        file.update(people=PLANE, x=X[:-1], y=Y)
    assert "x coordinates must be two or more, one for each value" in refusal(on_nodes, {"file": "map.h5"})


def test_a_lazy_map_is_indexed_as_its_values_are():
    from parbact.case.sources import MapFile
    from parbact.inputs.gridded import open_raster

    source = as_nc(XY | {"people": ("x level y", PLANE.T[:, None])})
    with ExitStack() as files:
        raster = open_raster(MapFile(path=Path(source["file"])), files)
        for index in np.s_[:, :], np.s_[-1, 1::2], np.s_[::-2, 3], np.s_[2, 4], np.s_[[3, 0], 2:99], np.s_[2:2]:
            np.testing.assert_array_equal(raster[index].values, PLANE[index])
