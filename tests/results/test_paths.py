"""Names that MPI-IO or the file system cannot take, or that an output must not."""

import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from support import command, load, refusal, solve

import parbact
from parbact.hdf5 import h5py

SETTINGS = {"grid.cells": [8, 6], "time.end": 1}
SCRIPT = f"""
import sys, parbact
for path in sys.argv[1:]:
    parbact.run(parbact.load("endemic", {SETTINGS}), path)
    parbact.resume(path, 2)
"""


def test_long_short_and_punctuated_paths_work_on_several_ranks():
    paths = [
        Path(*["d" * 100] * 4, "deep.h5"),
        Path("n" * 220 + ".h5"),
        Path("12:30/a.h5"),
        Path("ufs:b.h5"),
        Path("c"),
    ]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    command(*paths, program=("-c", SCRIPT), ranks=2)
    expected = solve(load("endemic", SETTINGS | {"time.end": 2}))["u"]
    for path in paths:
        # Through the name in the XDMF, cut as its readers cut it.
        name = ElementTree.parse(path.with_suffix(".xdmf")).find(".//Geometry/DataItem").text.split(":")[0]
        with h5py.File(path.with_name(name)) as result:
            np.testing.assert_allclose(result["u"][-1], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("letters", [240, 300])
def test_a_name_that_leaves_no_room_for_the_checkpoint_is_refused_at_once(letters):
    assert "too long" in refusal(parbact.run, load("endemic", SETTINGS), "n" * letters + ".h5")
    assert not os.listdir()


def test_a_sweep_spares_its_input():
    Path("rain.csv").write_text(text := "t,rain\n0,1\n2,1\n")
    case = load("endemic", SETTINGS | {"data.rain": {"file": "rain.csv", "time": "t", "column": "rain"}})
    assert "would replace this input" in refusal(parbact.sweep, case, {"a12": [1, 2]}, "rain.csv", overwrite=True)
    assert Path("rain.csv").read_text() == text
