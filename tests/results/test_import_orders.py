"""What a run imports, and the order in which PETSc starts MPI, without threads. tests/cluster has all the orders."""

import pytest
from import_orders import check_order
from support import command


@pytest.mark.slow
def test_results_and_checkpoints_are_right_when_petsc_starts_mpi():
    check_order(["petsc4py", "mpi4py", "h5py", "parbact"])


def test_a_plain_run_does_not_wait_for_heavy_imports():
    code = "import sys, parbact; parbact.run(parbact.load('endemic', {'grid.cells': 8, 'time.end': 1}), 'plain.h5');"
    code += "print(sorted({'scipy.special', 'scipy.optimize', 'pandas', 'xarray', 'matplotlib'} & sys.modules.keys()))"
    code += "; print(sum(name.startswith('parbact') for name in sys.modules))"
    heavy, ours = command(program=("-c", code)).stdout.splitlines()
    assert heavy == "[]"
    assert int(ours) <= 110
