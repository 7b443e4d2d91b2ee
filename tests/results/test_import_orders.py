"""The orders of import that differ in effect from parbact's own. tests/cluster has them all."""

import pytest
from import_orders import check_order


@pytest.mark.parametrize(
    ("order", "srun"),
    [("petsc4py mpi4py h5py parbact", False), ("h5py petsc4py parbact mpi4py", True)],
    ids=["PETSc starts MPI", "h5py chooses its serial build"],
)
def test_results_and_checkpoints_are_right(order, srun):
    check_order(order.split(), srun)
