"""The compact operators as PETSc matrices over the DMDA's vectors, assembled a whole block at a time."""

from collections.abc import Sequence

import numpy as np

from ..parallel.grid import Grid, along
from ..parallel.runtime import PETSc
from .operators import LineOperators


class Assembler:
    """Each row has 3, 9 or 27 entries, the products of one weight from each axis."""

    def __init__(self, grid: Grid, operators: Sequence[LineOperators]) -> None:
        self._grid, self._operators = grid, operators
        fixed = np.zeros(grid.shape, dtype=bool)
        for dimension, line in enumerate(operators):
            fixed |= along(dimension, line.fixed)
        self._fixed = fixed
        self.fixed_rows = fixed[grid.owned].ravel()
        # Halving a derivative wall's rows makes Λ symmetric, which multigrid's restriction needs.
        self.row_weights: np.ndarray = np.ones((1, 1, 1))
        for dimension, (line, owned) in enumerate(zip(operators, grid.owned, strict=True)):
            if (on_wall := line.difference[owned].max(axis=1) == 2).any():
                self.row_weights = self.row_weights * along(dimension, np.where(on_wall, 0.5, 1.0))
        if self.row_weights.size > 1:
            self.row_weights = np.where(fixed[grid.owned], 1.0, self.row_weights)

    def _spread(self, dimension: int, per_node: np.ndarray) -> np.ndarray:
        """One axis's (node, neighbour) table, shaped to broadcast over (k, j, i, and a neighbour along each)."""
        span = self._grid.spans[dimension]
        table = per_node[span.owned] if span.axis else per_node[:, 1:2]
        return np.expand_dims(table, [other for other in range(6) if other % 3 != dimension])

    def _at_neighbours(self, block: np.ndarray) -> np.ndarray:
        index = tuple(self._spread(dimension, line.neighbours) for dimension, line in enumerate(self._operators))
        return block[index].reshape(len(self.fixed_rows), -1)

    def entries(self, mass: float, diffusion: float) -> np.ndarray:
        """mass × H + diffusion × dΛ, row by row, each times its weight. The rows of value walls are zero."""
        total, compact = np.array(mass), np.array(1.0)
        for dimension, line in enumerate(self._operators):
            average, difference = self._spread(dimension, line.compact), self._spread(dimension, line.difference)
            total = total * average + compact * (diffusion * line.stiffness * difference)
            compact = compact * average
        return (total * self.row_weights[..., None, None, None]).reshape(len(self.fixed_rows), -1)

    def _columns(self, on_walls: bool) -> np.ndarray:
        """The global column of each entry among the unknowns, or else among the value walls; −1 for the others.

        A value wall's row keeps only its diagonal, so that the matrix is symmetric where the operator is.
        """
        numbers = self._grid.dmda.getLGMap().getIndices().reshape(self._grid.shape)
        columns = self._at_neighbours(np.where(self._fixed == on_walls, numbers, -1))
        columns[self.fixed_rows] = -1
        if not on_walls:
            columns[self.fixed_rows, columns.shape[1] // 2] = numbers[self._grid.owned].ravel()[self.fixed_rows]
        return columns

    def allocate(self, on_walls: bool = False) -> PETSc.Mat:
        """An empty matrix for the unknowns' columns, or else for the value walls'.

        The DMDA's own preallocation would miss the third entry of a derivative wall's row.
        """
        columns, comm = self._columns(on_walls), self._grid.comm
        rows = len(columns)
        first = comm.scan(rows) - rows
        local = ((columns >= first) & (columns < first + rows)).sum(axis=1, dtype=PETSc.IntType)
        remote = (columns >= 0).sum(axis=1, dtype=PETSc.IntType) - local
        matrix = PETSc.Mat().createAIJ(((rows, None), (rows, None)), nnz=(local, remote), comm=comm)
        return self._grid.keep_petsc(matrix)

    def fill(
        self, matrix: PETSc.Mat, entries: np.ndarray, on_walls: bool = False, diagonal_on_walls: float = 0.0
    ) -> None:
        columns = self._columns(on_walls)
        entries[self.fixed_rows] = diagonal_on_walls
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=PETSc.IntType)
        matrix.setValuesCSR(starts, columns.ravel(), entries.ravel())
        matrix.assemble()
