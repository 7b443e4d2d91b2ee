"""The order of import in which PETSc starts MPI, without threads. tests/cluster has all the orders."""

from import_orders import check_order


def test_results_and_checkpoints_are_right_when_petsc_starts_mpi():
    check_order(["petsc4py", "mpi4py", "h5py", "parbact"])
