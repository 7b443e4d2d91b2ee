"""The order of import in which PETSc starts MPI, without threads. tests/cluster has all the orders."""

import pytest
from import_orders import check_order


@pytest.mark.slow
def test_results_and_checkpoints_are_right_when_petsc_starts_mpi():
    check_order(["petsc4py", "mpi4py", "h5py", "parbact"])
