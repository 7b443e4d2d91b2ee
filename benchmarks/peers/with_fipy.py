"""FiPy: implicit diffusion and decay, one species after the other, solved by conjugate gradients."""

import fipy
import numpy as np
from common import END, g, initial_u, main


def prepare(cells, steps, d1, a12):
    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    u, v = (fipy.CellVariable(mesh=mesh, value=0.0) for _ in range(2))
    equations = []
    for w, d, source in ((u, d1, a12 * v), (v, 1e-4, g(u))):
        w.constrain(0.0, mesh.exteriorFaces)
        equations.append((w, fipy.TransientTerm() == fipy.DiffusionTerm(d) - fipy.ImplicitSourceTerm(1.0) + source))
    solver = fipy.LinearPCGSolver(tolerance=1e-8, precon=None)
    start = initial_u(*mesh.cellCenters.value)

    def solve():
        u.value, v.value = start, g(start)
        for _ in range(steps):
            for w, equation in equations:
                equation.solve(w, dt=END / steps, solver=solver)
        return np.reshape(u.value, (cells, cells))

    return (np.arange(cells) + 0.5) / cells, solve


main(prepare)
