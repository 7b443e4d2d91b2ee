"""Barenblatt's front and Keller and Segel's model on a square, in FiPy or in py-pde."""

import numpy as np
from common import FRONTS, main


def with_fipy(model, cells, steps):
    import fipy

    side, end, starts = FRONTS[model]
    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=side / cells, dy=side / cells)
    u, v = (fipy.CellVariable(mesh=mesh, value=0.0) for _ in range(2))
    equations = [(u, fipy.TransientTerm() == fipy.DiffusionTerm(2 * u.arithmeticFaceValue))]
    if model == "chemotaxis":
        equations = [
            (v, fipy.TransientTerm() == fipy.DiffusionTerm(1.0) - fipy.ImplicitSourceTerm(1.0) + u),
            (u, fipy.TransientTerm() == fipy.DiffusionTerm(1.0) - (3 * u.faceValue * v.faceGrad).divergence),
        ]
    solver = fipy.LinearPCGSolver(tolerance=1e-8, precon=None)

    def solve():
        u.value, v.value = starts(*mesh.cellCenters.value), 1.0
        for _ in range(steps):
            for w, equation in equations:
                equation.solve(w, dt=end / steps, solver=solver)
        return np.reshape(u.value, (cells, cells))

    return (np.arange(cells) + 0.5) * side / cells, solve


def with_pypde(model, cells, tolerance):
    import pde

    side, end, starts = FRONTS[model]
    grid = pde.CartesianGrid([[0, side]] * 2, cells)
    nodes = grid.axes_coords[0]
    fields, rates = [pde.ScalarField(grid, starts(nodes[:, None], nodes))], {"u": "laplace(u**2)"}
    if model == "chemotaxis":
        fields.append(pde.ScalarField(grid, 1.0))
        rates = {"u": "laplace(u) - 3 * (u * laplace(v) + dot(gradient(u), gradient(v)))", "v": "laplace(v) + u - v"}
    start = pde.FieldCollection(fields)
    solver = pde.EulerSolver(pde.PDE(rates, bc={"derivative": 0}), backend="numba", adaptive=True, tolerance=tolerance)
    stepper = solver.make_stepper(start, dt=1e-5)
    stepper(start.copy(), 0.0, 1e-5)  # compiles

    def solve():
        state = start.copy()
        stepper(state, 0.0, end)
        return state[0].data.T

    return nodes, solve


main(lambda peer, **settings: {"FiPy": with_fipy, "py-pde": with_pypde}[peer](**settings))
