"""The schemes, with dense matrices straight from their equations. Shares no code with parbact."""

import numpy as np


def second_difference(cells, h):
    """From all nodes to the interior ones."""
    return (np.eye(cells - 1, cells + 1) - 2 * np.eye(cells - 1, cells + 1, 1) + np.eye(cells - 1, cells + 1, 2)) / h**2


def solve(scheme, damped, x, y, species, times, before=None):
    """Between zero walls. `species` holds (d, a, r(state, t), initial values [y, x]). Gives the last state.

    With `before`, the state at the first of `times`, the initial values are those at the second.
    """
    hx, hy = x[1] - x[0], y[1] - y[0]
    dx, dy = second_difference(len(x) - 1, hx), second_difference(len(y) - 1, hy)
    ix, iy = np.eye(len(x))[1:-1], np.eye(len(y))[1:-1]
    cx, cy = ix + hx**2 / 12 * dx, iy + hy**2 / 12 * dy
    compact, laplacian, inside = np.kron(cy, cx), np.kron(cy, dx) + np.kron(dy, cx), np.kron(iy, ix)

    def implicit(d, a, weight, right):
        if scheme == "cn":
            matrix = (1 + a * weight) * compact - d * weight * laplacian
        elif damped:
            mass = 1 + a * weight
            matrix = mass * np.kron(cy - d * weight / mass * dy, cx - d * weight / mass * dx)
        else:
            matrix = np.kron((1 + a * weight / 2) * cy - d * weight * dy, (1 + a * weight / 2) * cx - d * weight * dx)
        return (inside.T @ np.linalg.solve(matrix @ inside.T, right)).reshape(len(y), len(x))

    def advance(old, guess, start, end):
        state, step = list(guess), end - start
        for s, (d, a, r, _) in enumerate(species):
            mean = (r(old, start) + r(state, end)) / 2
            right = step * (d * laplacian @ old[s].ravel() + compact @ (mean - a * old[s]).ravel())
            state[s] = old[s] + implicit(d, a, step / 2, right)
        return state

    state = [initial for *_, initial in species]
    if before is None:
        if damped:
            times = [0, *(times[1] * np.array([1, 2, 3, 4, 6, 8, 12, 16, 24]) / 32), *times[1:]]
        before, state = state, advance(state, state, *times[:2])
        if damped:
            state = advance(before, state, *times[:2])
    for earlier, start, end in zip(times, times[1:], times[2:], strict=False):
        guess = [w + (end - start) / (start - earlier) * (w - old) for w, old in zip(state, before, strict=True)]
        before, state = state, advance(state, guess, start, end)
    return state


def mixed_walls(cells_x, cells_y, steps):
    """tests/cases/mixed-walls.toml at t = 1 by CN-CFD with the plain start."""
    d, a, alpha = 0.3, 0.5, 2
    x, y = np.meshgrid(np.linspace(0, 1.5, cells_x + 1), np.linspace(0, 1, cells_y + 1))
    hx, hy, step = 1.5 / cells_x, 1 / cells_y, 1 / steps

    def line(cells, h, alpha_high):
        difference = np.pad(second_difference(cells, h), ((1, 1), (0, 0)))
        compact = np.eye(cells + 1) + h**2 / 12 * difference
        compact[0, :3] = compact[-1, :-4:-1] = np.array([7, 6, -1]) / 12
        difference[0, :2], difference[-1, -2:] = np.array([[-2, 2], [2, -2 - 2 * h * alpha_high]]) / h**2
        return compact, difference

    def exact(t):
        return np.exp(x / 2 - t) * np.cos(2 * y + 1)

    def inflow(t):
        across_x, across_y, slope = 0 * x, 0 * x, -2 * np.exp(x / 2 - t) * np.sin(2 * y + 1)
        across_x[:, -1] = exact(t)[:, -1] / 2
        across_y[0], across_y[-1] = -slope[0], (slope + alpha * exact(t))[-1]
        return 2 * d * (cy @ across_x / hx + across_y @ cx.T / hy).ravel()

    def reaction(u, t):
        return ((3.75 * d - 0.5) * exact(t) + exact(t) ** 2).ravel() - u**2

    (cx, dx), (cy, dy) = line(cells_x, hx, 0), line(cells_y, hy, alpha)
    compact, on_wall = np.kron(cy, cx), (x == 0).ravel()
    operator = d * (np.kron(cy, dx) + np.kron(dy, cx)) - a * compact
    implicit = np.where(on_wall[:, None], np.eye(x.size), compact - step / 2 * operator)
    before = u = exact(0).ravel()
    for t in step * np.arange(steps):
        mean = (reaction(u, t) + reaction(2 * u - before, t + step)) / 2
        right = step * (operator @ u + compact @ mean + (inflow(t) + inflow(t + step)) / 2)
        before, u = u, u + np.linalg.solve(implicit, np.where(on_wall, exact(t + step).ravel() - u, right))
    return u.reshape(x.shape)
