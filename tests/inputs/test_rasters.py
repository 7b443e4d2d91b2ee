"""Rasters on projected grids and domains, counts, averages, maps that vary in time, and arrays."""

import pickle
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray
from map_support import as_nc, as_tif
from rasterio.transform import from_bounds
from support import command, refusal, solve

import parbact
from parbact.domain.site import open_site
from parbact.parallel.runtime import MPI
from parbact.results.stored import StoredResult

CRS = "+proj=laea +lat_0=19 +lon_0=-73 +datum=WGS84 +units=km +type=crs"
PROJECTED = {"cells": [30, 16], "x": [-90, 90], "y": [-40, 40], "crs": CRS}
ISLAND = PROJECTED | {"domain": "1 - (x/70)^2 - (y/30)^2"}
RECTANGLE = {"cells": [12, 5], "x": [0, 6], "y": [0, 2]}
TO_DEGREES = pyproj.Transformer.from_crs(CRS, "OGC:CRS84", always_xy=True).transform
X, Y = np.meshgrid(np.linspace(-90, 90, 31), np.linspace(-40, 40, 17))


def case_of(source, grid, **species):
    species = {"diffusion": 0, "initial": "given"} if not species else {"diffusion": 0} | species
    return parbact.load({"grid": grid, "data": {"given": source}, "species": {"u": species}, "time": {"end": 2}})


def read(source, grid):
    """The map, with NaN at sea, and its total."""
    case = case_of(source, grid)
    with open_site(case, MPI.COMM_SELF) as site:
        values, mask = site.problem(case).maps["given"][site.grid.ghosted], site.land.mask
        total = (site.land.area * values)[site.grid.owned].sum()
        return site.grid.squeeze(np.where(True if mask is None else mask, values, np.nan)[site.grid.owned]), total


def slope(lon, lat):
    return 3 * (lon + 75) + 7 * (lat - 18)


def in_degrees(function, shape, box=(-74, 18.5, -72, 19.5), **placement):
    placed = from_bounds(*box, *shape[::-1])
    lon, lat = np.meshgrid(
        box[0] + placed.a * (np.arange(shape[1]) + 0.5), box[3] + placed.e * (np.arange(shape[0]) + 0.5)
    )
    return as_tif(function(lon, lat), transform=placed, **{"crs": "EPSG:4326"} | placement)


def radius(lon, lat):
    """One on the island's shore."""
    x, y = TO_DEGREES(lon, lat, direction="INVERSE")
    return np.hypot(x / 70, y / 30)


def stored_total():
    import rasterio

    with rasterio.open("map.tif") as image:
        return np.nansum(image.read(1))


@pytest.mark.parametrize("form", ["tif", "NETCDF4", "NETCDF3_CLASSIC", "csv", "array", "crs given"])
def test_degrees_are_reprojected(form):
    lon, lat = np.linspace(286, 288, 21), np.linspace(19.5, 18.5, 9)
    values = slope(lon - 360, lat[:, None])
    if form == "tif":
        source = in_degrees(slope, (9, 21))
    elif form == "crs given":
        source = in_degrees(slope, (9, 21), crs=None) | {"crs": 4326}
    elif form == "csv":
        rows = np.stack([*np.meshgrid(lon, lat), values], -1).reshape(-1, 3)
        np.savetxt("map.csv", rows, delimiter=",", header="lon,lat,v", comments="")
        source = {"file": "map.csv"}
    elif form == "array":
        source = xarray.DataArray(values.T, {"lon": lon, "lat": lat})
    else:
        source = as_nc({"lon": ("lon", lon), "lat": ("lat", lat), "v": ("lat lon", values)}, form)
    assert read(source, PROJECTED)[0] == pytest.approx(slope(*TO_DEGREES(X, Y)), abs=1e-10)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_grid_mapping_in_metres_places_coordinates_in_kilometres(form):
    x, y = np.linspace(600, 820, 12), np.linspace(2040, 2160, 7)
    arrays = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    arrays["v"] = "y x", x + 2 * y[:, None], {"grid_mapping": "utm"}
    arrays["utm"] = "", np.array(0, "i4"), pyproj.CRS(32618).to_cf()
    east, north = pyproj.Transformer.from_crs(CRS, 32618).transform(X, Y)
    assert read(as_nc(arrays, form), PROJECTED)[0] == pytest.approx((east + 2 * north) / 1000, abs=1e-7)


def test_degrees_are_not_taken_for_kilometres():
    source = in_degrees(slope, (9, 21), crs=None) | {"fill": 0}
    assert "degrees, which would be taken for kilometres" in refusal(read, source, ISLAND)
    source = in_degrees(lambda x, y: x + 2 * y, (10, 20), (-100, -50, 100, 50), crs=None)
    assert read(source, PROJECTED)[0] == pytest.approx(X + 2 * Y)
    assert "wholly outside" in refusal(read, in_degrees(slope, (9, 21), (10, 18, 12, 19)) | {"fill": 0}, ISLAND)


@pytest.mark.parametrize("shape", [(20, 40), (200, 400)])
def test_only_land_needs_data_and_the_coast_takes_the_nearest(shape):
    values, _ = read(in_degrees(lambda *place: np.where(radius(*place) < 0.9, 5.0, np.nan), shape), ISLAND)
    assert values[np.isfinite(values)] == pytest.approx(5)
    source = in_degrees(lambda lon, lat: np.where(lon < -73, 5.0, np.nan), shape)
    assert "no data at" in refusal(read, source, ISLAND)
    assert read(source | {"fill": 1}, ISLAND)[0][8, [16, 24]] == pytest.approx([5, 1])


def test_a_result_with_a_sea_is_a_map_in_another_projection():
    parbact.run(case_of(in_degrees(slope, (9, 21)), ISLAND), "first.h5")
    source = {"file": "first.h5", "variable": "u"}
    same = read(source, ISLAND)[0]
    assert same == pytest.approx(np.where(np.isnan(same), np.nan, slope(*TO_DEGREES(X, Y))), abs=1e-9, nan_ok=True)
    utm = {"cells": [6, 4], "x": [680e3, 740e3], "y": [2090e3, 2110e3], "crs": 32618}
    places = np.meshgrid(np.linspace(*utm["x"], 7), np.linspace(*utm["y"], 5))
    degrees = pyproj.Transformer.from_crs(32618, "OGC:CRS84").transform(*places)
    assert read(source, utm)[0] == pytest.approx(slope(*degrees), abs=1e-4)
    assert read(parbact.open("first.h5")["u"].isel(t=-1), utm)[0] == pytest.approx(read(source, utm)[0])


@pytest.mark.parametrize("shape", [(6, 9), (35, 61), (300, 700)])
def test_counts_on_an_island_keep_their_total(shape, caplog):
    source = in_degrees(lambda *place: np.where(radius(*place) < 1.2, slope(*place), np.nan), shape)
    values, total = read(source | {"counts": True}, ISLAND)
    assert total == pytest.approx(stored_total(), rel=1e-13)
    assert np.nanmin(values) >= 0
    assert "moved to the nearest land" in caplog.text


@pytest.mark.parametrize("shape", [(6, 9), (150, 300)])
def test_counts_that_cover_a_neighbour_stay_where_they_are(shape, caplog):
    def areas(lon, lat):
        return 110.69 * 105.29 * np.cos(np.radians(lat)) / np.cos(np.radians(19)) * 24 / lon.size

    values, total = read(in_degrees(areas, shape, (-76, 17, -70, 21)) | {"counts": True}, ISLAND)
    assert values[np.isfinite(values)] == pytest.approx(1, rel=0.01)
    assert total == pytest.approx(np.pi * 70 * 30, rel=0.01)
    assert f"{stored_total() - total:.6g} of its total" in caplog.text


@pytest.mark.parametrize("more", [{}, {"order": 2}, {"periodic": ["x"]}])
@pytest.mark.parametrize("shape", [(2, 3), (37, 50)])
def test_even_counts_on_a_rectangle_are_an_even_density(shape, more, caplog):
    values, total = read(
        as_tif(np.ones(shape), transform=from_bounds(0, 0, 6, 2, *shape[::-1])) | {"counts": True}, RECTANGLE | more
    )
    assert values == pytest.approx(np.prod(shape) / 12, rel=1e-12)
    assert total == pytest.approx(np.prod(shape), rel=1e-13)
    assert not caplog.text


def test_counts_on_a_line_come_in_from_beyond_the_walls():
    amounts = np.zeros(40)
    amounts[[9, 15, 39]] = 10, 189, 1  # just outside, inside, and far away
    source = {"file": xarray.DataArray(amounts, {"x": np.arange(40) - 9.5}), "counts": True}
    values, _ = read(source, {"cells": [10], "x": [0, 10], "order": 2})
    assert values == pytest.approx([20, 0, 0, 0, 0, 94.5, 94.5, 0, 0, 0, 2])


def test_counts_in_a_box_and_with_no_coordinates():
    amounts, box = np.arange(60.0).reshape(3, 4, 5), {"cells": [7, 5, 4]}
    assert read({"file": amounts, "counts": True}, box)[1] == pytest.approx(amounts.sum(), rel=1e-13)
    assert "all three axes" in refusal(read, {"file": amounts[0], "counts": True}, box)


def test_a_fine_map_is_averaged_and_skips_no_data():
    stripes = np.tile([0.0, 8, np.nan, 1], (40, 24))
    source = as_tif(stripes, transform=from_bounds(0, 0, 6, 2, 96, 40))
    assert read(source, RECTANGLE)[0] == pytest.approx(3)
    assert read(source | {"fill": 7}, RECTANGLE | {"periodic": ["x"]})[0] == pytest.approx(4)
    averaged = read(in_degrees(slope, (200, 400)), PROJECTED)[0]
    assert averaged[1:-1, 1:-1] == pytest.approx(slope(*TO_DEGREES(X, Y))[1:-1, 1:-1], abs=2e-3)


def rain(levels=(9, 0, 2, 1, 5, np.nan)):
    """At t = −1, 0, 0.5, 2, 3 and 4 since 2024-01-02. Its integral to t = 2 is 2.75 times the slope."""
    lon, lat = np.linspace(-74, -72, 5), np.linspace(18.5, 19.5, 4)
    hours = "time", np.array([0.0, 24, 36, 72, 96, 120]), {"units": "hours since 2024-01-01"}
    values = np.multiply.outer(levels, slope(lon, lat[:, None]))
    arrays = {"time": hours, "lon": ("lon", lon), "lat": ("lat", lat), "rain": ("time lat lon", values)}
    return as_nc(arrays) | {"variable": "rain", "origin": "2024-01-02"}


def test_a_map_varies_in_time_and_only_needed_slices_must_have_data():
    case = case_of(rain(), PROJECTED, initial=0, reaction="given")
    assert solve(case)["u"] == pytest.approx(2.75 * slope(*TO_DEGREES(X, Y)), rel=1e-6)
    assert "at t = 4, it has no data" in refusal(solve, case.replace({"time.end": 3.5}))
    assert "covers t = -1 to 4" in refusal(solve, case.replace({"time.end": 5}))
    assert "cannot hold counts" in refusal(case.replace, {"data.given.counts": True})
    assert "give origin" in refusal(read, {"file": "map.nc"}, PROJECTED)


def test_times_may_be_numbers_and_repeat():
    values = xarray.DataArray([[0.0, 0], [1, 3]], {"t": [0, 0.25], "x": [0, 1]})
    values.to_netcdf("line.nc")
    for source in {"file": values, "repeat": 0.5}, {"file": "line.nc", "time": "t", "repeat": 0.5}:
        case = case_of(source, {"cells": [4]}, initial=0, reaction="given")
        assert solve(case)["u"] == pytest.approx(np.linspace(1, 3, 5), rel=1e-6)


def test_arrays_are_kept_in_the_result():
    with xarray.open_dataset(rain()["file"]) as file:
        slices = file["rain"].load()
    Path("map.nc").unlink()
    start, level = X + 2 * Y, xarray.DataArray([0.0, 6], {"time": [0, 3]})
    tables = {
        "grid": PROJECTED,
        "data": {"rain": {"file": slices, "origin": "2024-01-02"}, "start": np.ones((2, 2)), "level": level},
        "species": {"u": {"diffusion": 0, "initial": "start", "reaction": "rain + level"}},
        "time": {"end": 2},
    }
    case = parbact.load(tables, {"data.start": start})
    assert pickle.loads(pickle.dumps(case)) == case != parbact.load(tables)
    parbact.run(case, "result.h5")
    parbact.resume("result.h5", 3)
    with StoredResult("result.h5") as stored:
        assert stored.case().arrays == case.arrays
        assert stored.file["u"][-1] == pytest.approx(start + 5.75 * slope(*TO_DEGREES(X, Y)) + 9, abs=1e-4)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (np.array(["a"]), "not real numbers"),
        (None, "cannot hold None"),
        ({"file": "array:0123"}, "was an array in Python"),
        ({"file": np.ones((3, 3)), "origin": "2024-01-01"}, "time dimension"),
        (xarray.DataArray([1.0, 2], {"time": np.array(["2024-01-01", "2024-01-05"], "M8[ns]")}), "origin"),
    ],
)
def test_bad_arrays_are_refused(source, cause):
    assert cause in refusal(case_of, source, RECTANGLE)


SCRIPT = """
import pickle, numpy, parbact
case = pickle.load(open("case.pickle", "rb"))
with parbact.Simulation(case) as simulation:
    u = simulation.gather("u")
if u is not None:
    numpy.save("u.npy", u)
try:
    parbact.Simulation(case.replace({"time.end": 4}))
except parbact.InputError as error:
    print(error)
"""


def test_three_ranks_read_and_refuse_alike():
    lon, lat = np.linspace(-74.2, -71.8, 161), np.linspace(18.4, 19.6, 121)
    values = np.where(radius(*np.meshgrid(lon, lat)) < 1.1, slope(lon, lat[:, None]), np.nan)
    fine = xarray.DataArray(values, {"lat": lat, "lon": lon})
    data = {"a": {"file": fine, "counts": True}, "b": fine.where(fine.lon < -72.4), "c": fine[::9, ::7], "d": rain()}
    # The grid cuts the island, and its far end is all sea.
    grid = ISLAND | {"cells": [150, 12], "x": [-66, 900], "y": [-40, 40]}
    tables = {"grid": grid, "data": data, "species": {"u": {"diffusion": 0, "initial": "a + b + c + d"}}}
    case = parbact.load(tables, {"time.end": 2})
    Path("case.pickle").write_bytes(pickle.dumps(case))
    assert command(program=("-c", SCRIPT), ranks=3).stdout.count("at t = 4, it has no data") == 3
    assert np.load("u.npy") == pytest.approx(solve(case, 0)["u"], rel=1e-12, nan_ok=True)
