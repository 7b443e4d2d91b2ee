from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import answer, from_text, load, refusal, summarise

import parbact
from parbact.figures import bands, canvas

SPOT = """
title = "A $cost^$ of <b>[red]5%"
grid = { cells = [40, 20], x = [0, 2] }
species.u = { diffusion = 0, decay = 1, initial = "where(x > 1.5 and y > 0.75, 1, 0)" }
time = { end = 1, step = 0.1 }
output.every = 0.1
"""


def test_a_map_has_the_right_orientation_and_aspect():
    summarise(from_text(SPOT))
    pixels = np.asarray(Image.open(parbact.plot("result.h5", times=[0])).convert("RGB")).astype(int)

    def box(colour):
        """Of the largest patch of a colour, which leaves out the colour bar."""
        from scipy import ndimage

        labels, _ = ndimage.label(abs(pixels - colour).sum(axis=2) < 6)
        return ndimage.find_objects(labels)[np.bincount(labels.ravel())[1:].argmax()]

    (rows, columns), (spot_rows, spot_columns) = box((68, 1, 84)), box((253, 231, 37))
    assert (columns.stop - columns.start) / (rows.stop - rows.start) == pytest.approx(2, rel=0.03)
    assert (spot_rows.start, spot_columns.stop) == pytest.approx((rows.start, columns.stop), abs=2)


@pytest.fixture
def drawn(monkeypatch):
    figures, save = [], canvas.save
    monkeypatch.setattr(canvas, "save", lambda figure, *rest: figures.append(figure) or save(figure, *rest))
    return figures


def test_the_story_has_one_colour_scale_and_the_curves(drawn):
    summarise(from_text(SPOT))
    assert parbact.plot("result.h5") == Path("result.png")
    images = [image for axes in drawn[0].axes for image in axes.images]
    assert len(images) == 5
    assert {image.get_clim() for image in images} == {(0, 1)}
    assert {"x", "y", "t", "total of u"} <= {
        label for axes in drawn[0].axes for label in (axes.get_xlabel(), axes.get_ylabel())
    }
    assert parbact.plot("result.h5") == Path("result-2.png")


def test_a_large_result_is_thinned(drawn):
    summarise(from_text(SPOT, {"grid.cells": [3000, 1100], "output.every": False, "time.step": 1}))
    parbact.plot("result.h5")
    assert max(max(image.get_array().shape) for axes in drawn[0].axes for image in axes.images) <= 500


def test_movies():
    import imageio_ffmpeg

    summarise(from_text(SPOT, {"output.every": 0.25}))
    assert Image.open(parbact.plot("result.h5", "movie.gif")).n_frames == 5
    assert answer("plot", "result.h5", "-o", "movie.mp4", "--surface", "--times", "0,0.5,1") == {"output": "movie.mp4"}
    assert imageio_ffmpeg.count_frames_and_secs("movie.mp4")[0] == 3


def test_a_slice_of_a_box_is_the_plane_asked_for(drawn):
    summarise(load("box"))
    parbact.plot("result.h5", times=[0], plane=("x", 0.6))
    (image,) = (image for axes in drawn[0].axes for image in axes.images)
    y, z = np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 0.9, 8))
    np.testing.assert_allclose(image.get_array(), np.exp(0.3 - z) * np.cos(2 * y + 1))


def test_mistakes():
    summarise(from_text(SPOT))
    assert "nearest is at 0.3" in refusal(parbact.plot, "result.h5", times=[0.33])
    assert 'did you mean "u"' in refusal(parbact.plot, "result.h5", species=["U"])
    assert ".gif" in refusal(parbact.plot, "result.h5", "picture.bmp")
    assert "only a box" in refusal(parbact.plot, "result.h5", plane=("z", 0))
    assert "not a parbact result" in refusal(parbact.plot, "case.toml")
    assert "--overwrite" in refusal(parbact.plot, "result.h5", parbact.plot("result.h5"))


@pytest.mark.parametrize(("uncounted", "dots"), [(1, [[30, 30]]), (20, [])])
def test_the_sum_of_some_regions_counts_is_not_set_beside_the_line_of_all(uncounted, dots):
    counted, middle = np.array([[10, 20, np.nan]] * 2), np.array([[10, 20, uncounted, 30 + uncounted]] * 2)
    table = bands.CountCurves("cases", np.arange(2.0), "abc", np.ones((2, 3)), counted, middle, [], 2)
    with canvas.figure(3, 2, "") as figure:
        bands._panel(axes := figure.add_subplot(), table, -1)
        assert [list(line.get_ydata()) for line in axes.lines if line.get_label() == "counted"] == dots


@pytest.mark.parametrize(
    ("vary", "totals"),
    [
        ({"grid.x": np.array([[0, 1], [0, 2]]), "time.scheme": "adi"}, [1, 2]),
        ({"time.end": np.array(["2024-01-03", "2024-01-04"], "datetime64[ns]")}, [4, 6]),
    ],
)
def test_a_sweep_takes_lists_and_numpys_dates_and_draws_them(vary, totals):
    growing = {"species.u": {"decay": 0, "initial": 0, "reaction": 1}, "time.origin": "2024-01-01"}
    swept = parbact.sweep(from_text(SPOT, growing), vary)
    assert [run["species"]["u"]["total"] for run in swept["runs"]] == pytest.approx(totals)
    assert Path(swept["picture"]).is_file()


def test_a_plot_takes_one_time_and_paths_from_home(monkeypatch):
    summarise(from_text(SPOT))
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert parbact.plot("~/result.h5", "~/half.png", times=0.5) == Path.cwd() / "half.png"
