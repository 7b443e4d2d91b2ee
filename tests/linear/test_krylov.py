"""The Krylov solver and its preconditioners."""

import pytest
from support import load, summarise


@pytest.mark.parametrize("stiffness", [0.6, 4, 100, 1e3, 1e6])
@pytest.mark.parametrize(
    ("name", "cells"),
    [("point-release", [97, 31]), ("mixed-walls", [53, 38]), ("periodic", [41, 27]), ("box", [13, 10, 15])],
)
def test_cn_takes_few_iterations_at_any_stiffness(name, cells, stiffness):
    case = load(name, {"grid.cells": cells, "time": {"scheme": "cn", "step": 0.01, "end": 0.03}})
    diffusion = stiffness * min(axis.spacing for axis in case.axes) ** 2 / 0.01
    rough = {"diffusion": diffusion, "initial": "mod(1e4 * sin(91*x + 173*y), 1) - 0.5"}
    assert summarise(case.replace({"species.u": rough}))["ksp_iterations_max"] <= 25
