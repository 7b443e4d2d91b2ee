"""The operators as PETSc matrices over the DMDA's vectors, assembled a whole block at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ..parallel.grid import Grid, along
from ..parallel.runtime import PETSc
from . import Movement
from .compact import CompactMovement, LineOperators

if TYPE_CHECKING:
    from .flux import FluxMovement


class Assembler(ABC):
    """An assembler allocates and fills the matrix of one species' movement."""

    row_weights: np.ndarray
    is_symmetric = False

    def __init__(self, grid: Grid, fixed: np.ndarray) -> None:
        """The `fixed` nodes of the block are no unknowns."""
        self._grid = grid
        self._fixed = fixed
        self.fixed_rows = fixed[grid.owned].ravel()

    @abstractmethod
    def _at_neighbours(self, numbers: np.ndarray) -> np.ndarray:
        """For each own node, the numbers of the nodes in its row, with its own in the middle. −1 stands for none."""

    @abstractmethod
    def entries(self, mass: float, diffusion: float) -> np.ndarray:
        """mass × H + diffusion × H A, row by row, each times its weight."""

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
        columns = self._columns(on_walls)
        comm = self._grid.comm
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


class CompactAssembler(Assembler):
    """Each row has 3, 9 or 27 entries, the products of one weight from each axis."""

    def __init__(self, grid: Grid, operators: Sequence[LineOperators], is_symmetric: bool = False) -> None:
        self._operators = operators
        self.is_symmetric = is_symmetric
        fixed = np.zeros(grid.shape, dtype=bool)
        for dimension, line in enumerate(operators):
            fixed |= along(dimension, line.fixed)
        super().__init__(grid, fixed)
        # Halving a derivative wall's rows makes Λ symmetric, which multigrid's restriction needs.
        self.row_weights = np.ones((1, 1, 1))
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

    def _at_neighbours(self, numbers: np.ndarray) -> np.ndarray:
        index = tuple(self._spread(dimension, line.neighbours) for dimension, line in enumerate(self._operators))
        return numbers[index].reshape(len(self.fixed_rows), -1)

    def entries(self, mass: float, diffusion: float) -> np.ndarray:
        total = np.array(mass)
        compact = np.array(1.0)
        for dimension, line in enumerate(self._operators):
            average = self._spread(dimension, line.compact)
            difference = self._spread(dimension, line.difference)
            total = total * average + compact * (diffusion * line.stiffness * difference)
            compact = compact * average
        return (total * self.row_weights[..., None, None, None]).reshape(len(self.fixed_rows), -1)


class FluxAssembler(Assembler):
    """H is the identity. Weighing each row by its node's area makes diffusion symmetric."""

    def __init__(self, grid: Grid, movement: "FluxMovement") -> None:
        per_area = movement.per_area()
        super().__init__(grid, per_area == 0)
        self._bands = movement.bands
        owned = per_area[grid.owned]
        cell = np.prod([axis.spacing for axis in grid.axes])
        self.row_weights = np.divide(1 / cell, owned, out=np.ones(owned.shape), where=owned > 0)

    def _at_neighbours(self, numbers: np.ndarray) -> np.ndarray:
        around = np.pad(numbers, 1, constant_values=-1)

        def beside(dimension: int, step: int) -> np.ndarray:
            return np.roll(around, -step, dimension)[1:-1, 1:-1, 1:-1][self._grid.owned].ravel()

        below = [beside(dimension, -1) for dimension in self._bands]
        above = [beside(dimension, 1) for dimension in self._bands]
        return np.column_stack([*below, beside(0, 0), *above])

    def entries(self, mass: float, diffusion: float) -> np.ndarray:
        owned = self._grid.owned
        lower = [bands.lower[owned] for bands in self._bands.values()]
        upper = [bands.upper[owned] for bands in self._bands.values()]
        net = [bands.net[owned] for bands in self._bands.values() if bands.net is not None]
        rows = diffusion * np.stack([*lower, -sum(lower + upper + net), *upper], axis=-1)
        rows[..., len(lower)] += mass
        return (rows * self.row_weights[..., None]).reshape(len(self.fixed_rows), -1)


def assembler_for(grid: Grid, movement: Movement) -> Assembler:
    if isinstance(movement, CompactMovement):
        is_symmetric = all(wall.kind == "value" for wall in movement.species.all_walls)
        return CompactAssembler(grid, movement.operators, is_symmetric)
    return FluxAssembler(grid, cast("FluxMovement", movement))
