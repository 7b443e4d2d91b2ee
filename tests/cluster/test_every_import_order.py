"""Every order of importing the four libraries. Run by `make test-imports`."""

import itertools

import pytest
from import_orders import IMPORTS, check_order


@pytest.mark.parametrize("srun", [False, True], ids=["mpiexec", "srun"])
@pytest.mark.parametrize("order", list(itertools.permutations(IMPORTS)), ids="-".join)
def test_results_and_checkpoints_are_right(order, srun):
    check_order(order, srun)
