"""The paper's lemmas and stability, on the matrices and kernels that the solver uses, for seeded random grids."""

import numpy as np
import pytest
from support import SCHEMES, from_text

import parbact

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
    from parbact.space.compact import LineOperators
    from parbact.space.matrices import CompactAssembler

    grid = Grid(case.axes, MPI.COMM_SELF)
    lines = [LineOperators.on(span, case.species[0]) for span in grid.spans]
    assembler = CompactAssembler(grid, lines)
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
