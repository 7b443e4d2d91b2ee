"""The schemes for zero walls, with dense matrices straight from their equations. Shares no code with parbact."""

import numpy as np


def second_difference(cells, h):
    """From all nodes to the interior ones."""
    return (np.eye(cells - 1, cells + 1) - 2 * np.eye(cells - 1, cells + 1, 1) + np.eye(cells - 1, cells + 1, 2)) / h**2


def solve(scheme, damped, x, y, species, times):
    """`species` holds (d, a, r(state, t), initial values [y, x]). Gives the state at the last of `times`."""
    hx, hy = x[1] - x[0], y[1] - y[0]
    dx, dy = second_difference(len(x) - 1, hx), second_difference(len(y) - 1, hy)
    ix, iy = np.eye(len(x))[1:-1], np.eye(len(y))[1:-1]
    cx, cy = ix + hx**2 / 12 * dx, iy + hy**2 / 12 * dy
    compact, laplacian, inside = np.kron(cy, cx), np.kron(cy, dx) + np.kron(dy, cx), np.kron(iy, ix)

    def implicit(d, a, weight, right):
        if scheme == "cn":
            matrix = (1 + a * weight) * compact - d * weight * laplacian
        else:
            matrix = np.kron((1 + a * weight / 2) * cy - d * weight * dy, (1 + a * weight / 2) * cx - d * weight * dx)
        return (inside.T @ np.linalg.solve(matrix @ inside.T, right)).reshape(len(y), len(x))

    state = [initial for *_, initial in species]
    before = state
    for n in range(1, len(times)):
        start, step, old = times[n - 1], times[n] - times[n - 1], state
        if damped and n == 1:
            for t in start + step / 4 * np.arange(4):
                state = [
                    implicit(d, a, step / 4, compact @ (w + step / 4 * r(state, t)).ravel())
                    for (d, a, r, _), w in zip(species, state, strict=True)
                ]
        else:
            lead = step / (start - times[n - 2]) if n > 1 else 0
            state = [w + lead * (w - earlier) for w, earlier in zip(old, before, strict=True)]
            for s, (d, a, r, _) in enumerate(species):
                mean = (r(old, start) + r(state, times[n])) / 2
                right = step * (d * laplacian @ old[s].ravel() + compact @ (mean - a * old[s]).ravel())
                state[s] = old[s] + implicit(d, a, step / 2, right)
        before = old
    return state
