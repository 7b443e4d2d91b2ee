"""py-pde: its compiled right side and its adaptive Runge-Kutta stepper."""

import pde
from common import END, g, initial_u, main


def prepare(cells, tolerance, d1, a12):
    grid = pde.CartesianGrid([[0, 1], [0, 1]], cells)
    nodes = grid.axes_coords[0]
    u = initial_u(nodes[:, None], nodes)
    start = pde.FieldCollection([pde.ScalarField(grid, u), pde.ScalarField(grid, g(u))])
    rates = {"u": f"{d1} * laplace(u) - u + {a12} * v", "v": "1e-4 * laplace(v) - v + u**2 / (1 + u**2)"}
    solver = pde.RungeKuttaSolver(pde.PDE(rates, bc={"value": 0}), backend="numba", adaptive=True, tolerance=tolerance)
    stepper = solver.make_stepper(start, dt=1e-3)
    stepper(start.copy(), 0.0, 1e-3)  # compiles

    def solve():
        state = start.copy()
        stepper(state, 0.0, END)
        return state[0].data.T

    return nodes, solve


main(prepare)
