"""A starting guess for a linear solve, from the solutions of the last few steps."""

import numpy as np

from ..parallel.grid import Grid
from ..parallel.runtime import MPI, PETSc

_REMEMBERED = 4
_ROUNDING = 1e-14  # a difference this small is noise, and its image is another noise's


class Guess:
    """The combination of earlier solutions with the least residual, so never worse than starting from zero."""

    def __init__(self, grid: Grid, matrix: PETSc.Mat) -> None:
        self._comm, self._matrix = grid.comm, matrix
        self._image = grid.keep_petsc(matrix.createVecLeft())
        self._solutions, self._images = np.zeros((2, _REMEMBERED, self._image.getLocalSize()))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def make(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        known = min(self._count, _REMEMBERED)
        images = self._images[:known]
        products = np.vstack([images @ images.T, images @ right.array_r])
        self._comm.Allreduce(MPI.IN_PLACE, products)
        sizes = np.sqrt(products.diagonal()) + 1e-150
        sizes[sizes < _ROUNDING * sizes.max(initial=0)] = np.inf
        weights = np.linalg.lstsq(products[:-1] / np.outer(sizes, sizes), products[-1] / sizes, rcond=1e-13)[0] / sizes
        solution.array_w[...] = weights @ self._solutions[:known]

    def remember(self, solution: PETSc.Vec) -> None:
        """Keeps backward differences: the solutions themselves are too nearly parallel for the normal equations."""
        self._matrix.mult(solution, self._image)
        for history, newest in ((self._solutions, solution.array_r), (self._images, self._image.array_r)):
            for order in range(min(self._count + 1, _REMEMBERED)):
                history[order], newest = newest, newest - history[order]
        self._count += 1
