"""The paper's lemmas and stability, on the matrices and kernels that the solver uses, for seeded random grids."""

import numpy as np
import pytest
from support import SCHEMES, from_text, load, summarise

import parbact
from parbact.parallel.partition import MIN_NODES, process_grid, usable_ranks

HEAT = """
grid.cells = [8, 8]
species.u = { diffusion = 1, initial = "mod(1e4 * sin(91*x + 173*y), 1) - 0.5", boundary = { value = 0 } }
time = { end = 1, step = 0.05, start = "plain" }
"""


def random_case(seed):
    generator = np.random.default_rng(seed)
    grid = {"cells": generator.integers(3, 30, 2), "x": [0, generator.uniform(0.2, 5)]}
    return from_text(HEAT, {"grid": grid}), generator


def operators(case):
    """H, Λ and δx²δy² on the interior nodes."""
    from parbact.parallel.grid import Grid
    from parbact.parallel.runtime import MPI
    from parbact.schemes.matrices import Assembler
    from parbact.schemes.operators import LineOperators

    grid = Grid(case.axes, MPI.COMM_SELF)
    lines = [LineOperators.on(span, case.species[0]) for span in grid.spans]
    assembler = Assembler(grid, lines)
    inside = np.flatnonzero(~assembler.fixed_rows).astype(np.int32)
    matrices = []
    for weights in ((1, 0), (0, 1)):
        assembler.fill(matrix := assembler.allocate(), assembler.entries(*weights))
        matrices.append(matrix.getValues(inside, inside))
    y, x = (
        line.stiffness * line.apply(line.difference, np.eye(len(line.fixed))[:, None], 0)[1:-1, 0, 1:-1]
        for line in lines[::2]
    )
    grid.close()
    return *matrices, np.kron(y, x)


@pytest.mark.parametrize("seed", range(8))
def test_the_lemmas(seed):
    case, generator = random_case(seed)
    compact, laplacian, mixed = operators(case)
    extremes = np.linalg.eigh(compact)[1].T[[0, -1]]
    for v in (*generator.normal(size=(10, len(compact))), *extremes):
        assert 4 / 9 * np.linalg.norm(v) <= np.linalg.norm(compact @ v) <= np.linalg.norm(v)
        assert (compact @ v) @ (laplacian @ v) < 0
        assert (mixed @ v) @ (compact @ v) > 0
        assert (mixed @ v) @ (laplacian @ v) < 0


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("stiffness", [1e-2, 1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_the_norm_never_grows_at_any_stiffness(seed, stiffness, scheme):
    case, _ = random_case(seed)
    diffusion = stiffness * min(axis.spacing for axis in case.axes) ** 2 / 0.05
    with parbact.Simulation(case.replace({"species.u.diffusion": diffusion, "time.scheme": scheme})) as simulation:
        norms = []
        for step in range(21):
            simulation.advance_to(0.05 * step)
            norms.append(np.linalg.norm(simulation.gather("u")))
    assert (np.diff(norms) < 0).all()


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


def test_few_axes_are_split():
    assert process_grid([161, 161], 16) == (1, 16)
    assert process_grid([161, 20], 13) == (13, 1)
    assert process_grid([21, 21], 16) == (4, 4)
    assert process_grid([33, 33, 33], 16) == (1, 4, 4)
    assert process_grid([16385, 16385], 1024) == (32, 32)
    assert process_grid([131073, 131073], 16384) == (128, 128)
    assert process_grid([11, 11], 7) is None
    assert usable_ranks([11, 11], 7) == 6
    assert usable_ranks([MIN_NODES] * 3, 1000) == 1
