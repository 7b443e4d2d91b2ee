"""Writes that fail or fall short on some ranks, in a script that catches the error and goes on."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import command, load

import parbact
from parbact.results.checkpoint import read_record
from parbact.results.stored import StoredResult

SETTINGS = {"grid.cells": [14, 12], "time.end": 1, "output.every": 0.2, "output.checkpoint_every": "0.000001s"}

# Each fault begins after the fifth step. Past a limit on a file's size the system refuses writes, as on a full disk.
SCRIPT = f"""
import json, os, resource, sys
from unittest.mock import patch
from mpi4py import MPI
import parbact
from parbact.hdf5 import h5py
from parbact.results import blocks

world, write = MPI.COMM_WORLD, blocks.BlockWriter._write_piece
case, kept, steps = parbact.load("endemic", {SETTINGS}), [], []

def falls_short_in(prefix):
    def short(self, dataset, *piece):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        if len(steps) > 5 and os.path.basename(dataset.file.filename).startswith(prefix):
            resource.setrlimit(resource.RLIMIT_FSIZE, (dataset.id.get_offset() + 100, limits[1]))
        try:
            write(self, dataset, *piece)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return short

def is_lost(self, dataset, *piece):
    if not (len(steps) > 5 and dataset.file.filename.endswith(".draft") and world.rank == 2):
        write(self, dataset, *piece)

def fails_on(ranks):
    def failing(*arguments):
        write(*arguments)
        if len(steps) > 5 and world.rank in ranks:
            raise OSError(5, "")
    return failing

faults = dict(
    checkpoint=falls_short_in("."), frame=falls_short_in("frame"), all=fails_on([0, 1, 2]), one=fails_on([1]),
    serial=falls_short_in("serial"), silent=is_lost,
)
for name in sys.argv[1:]:
    steps.clear()
    message = None
    with patch.object(blocks.BlockWriter, "_write_piece", faults[name]):
        with patch.object(blocks, "is_parallel", bool if name == "serial" else blocks.is_parallel):
            try:
                parbact.run(case, name + ".h5", progress=lambda t, end: t and steps.append(t))
            except parbact.RunError as error:
                message = str(error)
                if world.rank == 0:
                    kept.append(error)  # and with it, whatever its traceback holds
    reports = world.gather([message, h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)])
    if world.rank == 0:
        with open(name + ".json", "w") as file:
            json.dump(reports, file)
"""
# The file that each error names.
FAULTS = {
    "checkpoint": "checkpoint.checkpoint.h5",
    "frame": "frame.h5",
    "all": "all.checkpoint.h5",
    "one": "one.checkpoint.h5",
    "serial": "serial.h5",
    "silent": "silent.checkpoint.h5",
}


def check_that_nothing_is_lost(fault):
    reports = json.loads(Path(f"{fault}.json").read_text())
    message = reports[0][0]
    assert reports == [[message, 0]] * 3
    assert f"cannot write {FAULTS[fault]}: " in str(message)
    assert read_record(Path(f"{fault}.h5"))["integrator"]["steps"] >= 5
    with StoredResult("unbroken.h5") as expected:
        with StoredResult(f"{fault}.h5") as result:
            frames = len(result.times)
            np.testing.assert_allclose(result.file["u"][:frames], expected.file["u"][:frames], rtol=0, atol=1e-13)
        parbact.resume(f"{fault}.h5")
        with StoredResult(f"{fault}.h5") as result:
            np.testing.assert_allclose(result.file["u"], expected.file["u"], rtol=0, atol=1e-13)


@pytest.mark.slow
def test_all_ranks_get_one_error_close_the_file_and_keep_what_was_good():
    command(*FAULTS, program=("-c", SCRIPT), ranks=3, timeout=60)
    assert not list(Path().glob(".*"))
    parbact.run(load("endemic", SETTINGS), "unbroken.h5")
    for fault in FAULTS:
        check_that_nothing_is_lost(fault)
