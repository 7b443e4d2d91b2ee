"""A run on three ranks, in a script that imports its libraries in a given order."""

import numpy as np
from support import command, load

import parbact
from parbact.results.stored import StoredResult

IMPORTS = {
    "petsc4py": "import petsc4py; petsc4py.init()",
    "mpi4py": "from mpi4py import MPI",
    "h5py": "import h5py",
    "parbact": "from parbact import run, load",
}
# Debian's h5py is parallel if it sees this variable, which srun does not set.
AS_UNDER_SRUN = "import os; os.environ.pop('OMPI_COMM_WORLD_SIZE', None)"
SETTINGS = {"grid.cells": 8, "output.every": 1, "output.checkpoint_every": "0.000001s", "time.end": 3}
WORK = f"""
case = load("endemic", {SETTINGS})
run(case, "world.h5")
run(case, "cartesian.h5", MPI.COMM_WORLD.Create_cart([3, 1]).Dup())
"""


def check_order(order, srun=False):
    script = "\n".join([AS_UNDER_SRUN * srun, *map(IMPORTS.get, order), WORK])
    command(program=("-c", script), ranks=3)
    parbact.run(load("endemic", SETTINGS), "alone.h5")
    for name in ("alone.h5", "world.h5", "cartesian.h5"):
        parbact.resume(name, 3.5)  # from the checkpoint
        with StoredResult(name) as result, StoredResult("alone.h5") as expected:
            for species in "uv":
                np.testing.assert_allclose(result.file[species], expected.file[species], rtol=0, atol=1e-12)
