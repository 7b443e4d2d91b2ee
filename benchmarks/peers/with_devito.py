"""Devito: an eighth-order stencil with exact weights, classical RK4, and odd reflection at the walls."""

import numpy as np
import sympy
from common import END, g, initial_u, main
from devito import Eq, Function, Grid, Operator, SubDimension, configuration

REACH = 4


def prepare(cells, steps, d1, a12):
    configuration["log-level"] = "ERROR"
    size, step = cells + 1 + 2 * REACH, END / steps
    grid = Grid(shape=(size, size), dtype=np.float64)
    x, y = grid.dimensions
    inside = {axis: SubDimension.middle(f"{axis}i", axis, REACH + 1, REACH + 1) for axis in (x, y)}
    weights = sympy.finite_diff_weights(2, range(-REACH, REACH + 1), 0)[2][-1]

    def pair(name):
        return [Function(name=f"{name}{species}", grid=grid, space_order=REACH) for species in "uv"]

    def diffusion(w, d):
        scaled = [sympy.Float(weight * cells**2 * sympy.Rational(str(d)), 17) for weight in weights[REACH:]]
        rings = (scaled[n] * (w[x + n, y] + w[x - n, y] + w[x, y + n] + w[x, y - n]) for n in range(1, REACH + 1))
        return 2 * scaled[0] * w[x, y] + sum(rings)

    def equation(left, right):
        return Eq(left, right, implicit_dims=(grid.time_dim, *left.indices))

    def reflect(fields):
        for axis in (x, y):
            low, high = SubDimension.left(f"{axis}l", axis, REACH), SubDimension.right(f"{axis}r", axis, REACH)
            for ghost, wall in ((low, REACH), (high, size - 1 - REACH)):
                for w in fields:
                    yield equation(w[x, y].subs(axis, ghost), -w[x, y].subs(axis, 2 * wall - ghost))

    state, total, first, second = pair("w"), pair("s"), pair("p"), pair("q")
    equations = []
    stages = (
        (state, first, 1 / 2, 1 / 6),
        (first, second, 1 / 2, 1 / 3),
        (second, first, 1, 1 / 3),
        (first, state, 0, 1 / 6),
    )
    for source, target, lead, share in stages:
        u, v = source
        rates = diffusion(u, d1) - u[x, y] + a12 * v[x, y], diffusion(v, 1e-4) - v[x, y] + g(u[x, y])
        equations += reflect(source)
        for w, so_far, out, rate in zip(state, total, target, rates, strict=True):
            summed = (w if source is state else so_far)[x, y] + sympy.Float(share * step, 17) * rate
            updates = (
                [(so_far, summed), (out, w[x, y] + sympy.Float(lead * step, 17) * rate)] if lead else [(w, summed)]
            )
            equations += [equation(left[x, y].subs(inside), right.subs(inside)) for left, right in updates]
    operator = Operator(equations)
    operator.cfunction  # noqa: B018 - compiles

    nodes, own = np.linspace(0, 1, cells + 1), slice(REACH, -REACH)
    start = initial_u(nodes[:, None], nodes)

    def solve():
        state[0].data[own, own], state[1].data[own, own] = start, g(start)
        operator.apply(time_m=0, time_M=steps - 1)
        return np.array(state[0].data[own, own]).T

    return nodes, solve


main(prepare)
