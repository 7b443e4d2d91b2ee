"""Results as maps, and their totals by region as a table."""

import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from PIL import Image
from support import ROOT, command, from_text, load, refusal, summarise

import parbact
from parbact.figures import canvas
from parbact.figures.atlas import Chart, colour_scale
from parbact.figures.panels import views
from parbact.results.stored import StoredResult

SHORT = {"time.end": 14, "grid.spacing": 4, "current": 1}
RING = """
grid = { cells = [16, 16], x = [-1, 1], y = [-1, 1], domain = "0.16 < x^2 + y^2 < 1.21" }
species.u = { diffusion = 0, initial = "2 + x" }
time.end = 1
"""


def test_colour_ends_at_the_shore_and_not_at_a_cell():
    summarise(from_text(RING))
    with StoredResult("result.h5") as result, canvas.figure(4, 4, "") as figure:
        axes, (view,) = figure.subplots(), views(result, "u", None)
        Chart(result).draw(axes, view, view.read(0), colour_scale([view.read(0)]), 4)
        figure.canvas.draw()
        pixels, to_pixels = np.asarray(figure.canvas.buffer_rgba())[::-1], axes.transData.transform
    angles = np.linspace(0, 2 * np.pi, 400)
    for radius, is_sea in ((0.37, True), (0.43, False), (1.07, False), (1.13, True)):
        points = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        columns, rows = to_pixels(points[abs(points).max(axis=1) < 0.97]).astype(int).T
        assert set((pixels[rows, columns] == 255).all(axis=1)) == {is_sea}


def test_a_map_needs_neither_its_files_nor_shapely():
    shutil.copytree(ROOT / "parbact/cases/data", "data")
    summarise(from_text((ROOT / "parbact/cases/island.toml").read_text("utf-8"), SHORT))
    shutil.rmtree("data")
    script = (
        "import sys; sys.modules.update(shapely=None, pyogrio=None); import parbact;"
        "parbact.plot('result.h5', 'map.svg', species='I', times=[14])"
    )
    command(program=("-c", script))
    drawn = Path("map.svg").read_text("utf-8")
    assert all(f"<!-- {text} -->" in drawn for text in ("Riverside", "  20 km", "2024-01-15", "total of I"))


def test_movies_and_surfaces():
    summarise(load("island", SHORT))
    with Image.open(parbact.plot("result.h5", "maps.gif", species="I")) as movie:
        assert movie.n_frames == 3
    assert parbact.plot("result.h5", species="S", times=[7], surface=True).stat().st_size > 20_000


def test_totals_by_region_as_a_table():
    summary = summarise(load("island", SHORT))
    table = pandas.read_csv(parbact.plot("result.h5", "totals.csv"))
    assert list(table) == ["t", "region", "S", "I", "B"]
    assert table[table.t == 14].set_index("region").I.to_dict() == pytest.approx(summary["species"]["I"]["regions"])
    table = pandas.read_csv(parbact.plot("result.h5", "week.csv", species="S", times=[7]))
    assert table.t.tolist() == [7] * 6


def test_a_table_needs_regions():
    summarise(from_text(RING))
    assert "no totals by region" in refusal(parbact.plot, "result.h5", "totals.csv")
    assert not list(Path().glob("*.csv"))
