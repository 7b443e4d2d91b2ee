"""The paper's discrete norms. Each function is collective, and takes this rank's own nodes."""

import math

import numpy as np

from .grid import Grid
from .reductions import magnitude, maximum


def max_norm(grid: Grid, values: np.ndarray) -> float:
    return abs(float(maximum(grid.comm, [magnitude(values)])[0]))


def norms(grid: Grid, values: np.ndarray, sobolev: bool = False, area: np.ndarray | None = None) -> dict[str, float]:
    """‖w‖² = hx hy Σ w² over the nodes that are not on a wall, and the maximum over all nodes.

    On a domain it is Σ area × w².

    With `sobolev` also H1² = ‖w‖² + ‖δx w‖² + ‖δy w‖², and H2² = H1² + ‖δx² w + δy² w‖².
    """
    cell = math.prod(axis.spacing for axis in grid.axes)

    def squared(terms: np.ndarray) -> float:
        return cell * grid.comm.allreduce(float(np.einsum("kji,kji->", terms, terms)))

    block = grid.zeros()
    block[grid.owned] = values
    inside = [slice(1, span.size - 1) if span.axis else slice(0, 1) for span in grid.spans]
    total = squared(block[tuple(inside)] if area is None else values * np.sqrt(area[grid.owned] / cell))
    result = {"l2": math.sqrt(total), "max": max_norm(grid, values)}
    if sobolev:
        grid.fill_ghosts(block)
        laplacian = np.zeros(block[tuple(inside)].shape)
        for axis, dimension in zip(grid.axes, grid.dimensions, strict=True):
            lines = block[(*inside[:dimension], grid.ghosted[dimension], *inside[dimension + 1 :])]
            slopes = np.diff(lines, axis=dimension) / axis.spacing
            # The cell below the first own node belongs to the neighbour.
            total += squared(np.delete(slopes, range(grid.spans[dimension].ghosts[0]), dimension))
            laplacian += np.diff(slopes, axis=dimension) / axis.spacing
        result |= {"h1": math.sqrt(total), "h2": math.sqrt(total + squared(laplacian))}
    return result
