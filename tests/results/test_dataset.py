"""Results in xarray and in GDAL."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from support import ROOT, command, load, refusal, summarise

import parbact

SHORT = {"time.end": 7, "grid.spacing": 4, "current": 1}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("island", SHORT),
        (
            "island",
            SHORT | {"grid.domain": False, "data.people.counts": False, "data.people.fill": 1, "data.rain.fill": 0},
        ),
        ("periodic", {}),
        ("box", {}),
    ],
)
def test_area_gives_the_totals(name, changes):
    summary, result = summarise(load(name, changes)), parbact.open("result.h5")
    for species, found in summary["species"].items():
        assert (result.area * result[species][-1]).sum() == pytest.approx(found["total"], rel=1e-12, abs=1e-12)
        assert result[f"{species}_total"][-1] == found["total"]
    np.testing.assert_array_equal(parbact.open("result.h5").area[..., ::-2], result.area.values[..., ::-2])


def test_regions_and_the_projection_are_there_for_every_reader():
    summary, result = summarise(load("island", SHORT)), parbact.open("result.h5")
    lakeland = summary["species"]["I"]["regions"]["Lakeland"]
    assert result.I_by_region.sel(sample=7, region="Lakeland") == lakeland
    assert pyproj.CRS.from_cf(result[result.I.grid_mapping].attrs).axis_info[0].unit_name == "kilometre"
    for engine in ("netcdf4", "h5netcdf"):
        with xarray.open_dataset("result.h5", engine=engine) as plain:
            np.testing.assert_array_equal(plain.I, result.I)
        with xarray.open_dataset("result.h5", engine=engine, group="series") as curves:
            assert curves.I_by_region.sel(t=7, region="Lakeland") == lakeland


def test_an_unfinished_result_ends_at_its_last_frame_and_is_not_held_open():
    def stop(t, end):
        if t > 15:
            raise parbact.RunError("enough")

    with pytest.raises(parbact.RunError):
        parbact.run(load("island", SHORT | {"time.end": 70}), "result.h5", progress=stop)
    result = parbact.open("result.h5")
    assert result.t.values.tolist() == [0, 7, 14]
    assert (result.area * result.S[-1]).sum() == pytest.approx(result.S_by_region.sel(sample=14).sum())
    assert np.isfinite(result.S_total).all()
    summarise(load("island", SHORT))
    assert "replaced" in refusal(result.B.load)


def test_a_field_may_be_called_area():
    summary = summarise(load("periodic", {"output.fields.area": 2}))
    result, (name, found) = parbact.open("result.h5"), next(iter(summary["species"].items()))
    assert (result.area == 2).all()
    assert (result.area_ * result[name][-1]).sum() == pytest.approx(found["total"], abs=1e-12)


def test_format_1_opens_without_mpi():
    script = (
        "import sys, parbact; r = parbact.open(sys.argv[1]);"
        "print(float((r.area * r.u[-1]).sum() / r.u_total.sel(sample=r.t[-1])), 'mpi4py.MPI' in sys.modules)"
    )
    ratio, has_mpi = command(ROOT / "tests/format-1/adaptive.h5", program=("-c", script)).stdout.split()
    assert (float(ratio), has_mpi) == (pytest.approx(1), "False")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("crs", "spacing"),
    [(None, 4), ("EPSG:32744", 4000), ("+proj=utm +zone=44 +south +datum=WGS84 +units=us-ft +type=crs", 13000)],
)
def test_gdal_finds_a_longitude_and_latitude(crs, spacing):
    changes = {
        "time.end": 0.01,
        "current": 0,
        "grid.spacing": spacing,
        "output.fields": {"east": "lon", "north": "lat"},
    }
    summarise(load("island", changes | ({"grid.crs": crs} if crs else {})))
    with rasterio.open("result.h5") as whole:
        plainly = {name.rpartition("/")[2]: name for name in whole.subdatasets}
    for names in (plainly, {name: f'NETCDF:"result.h5":{name}' for name in plainly}):
        with rasterio.open(names["east"]) as east, rasterio.open(names["north"]) as north:
            to_map = pyproj.Transformer.from_crs("OGC:CRS84", east.crs.to_wkt(), always_xy=True)
            pixel = east.index(*to_map.transform(79.8, -14.93))
            found = east.read(1)[pixel], north.read(1)[pixel]
            assert found == pytest.approx((79.8, -14.93), abs=0.02)  # half a cell
            assert to_map.transform(*found) == pytest.approx(east.xy(*pixel), abs=1e-6 * spacing)
            assert np.isnan(east.read(1, masked=True).filled(np.nan)[0, 0])


def test_a_result_with_no_projection_leaves_none_for_gdal():
    summarise(load("island", SHORT))
    assert Path("result.h5.aux.xml").exists()
    summarise(load("periodic"))
    assert not Path("result.h5.aux.xml").exists()
