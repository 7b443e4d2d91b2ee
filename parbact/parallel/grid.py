"""The grid as a PETSc DMDA, and this rank's block of it.

Arrays always have three dimensions, (slow, middle, fast): (z, y, x) in a box, (y, 1, x) in a rectangle and
(1, 1, x) on a line. So one kernel serves all three. A block has a ghost layer on each side that is not a wall,
as a DMDA's local vector has, and its rows are padded to whole vectors. A `WideGrid` is (y, x, member).
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..case.grid import Axis
from ..case.members import LANES
from ..errors import InputError
from .exchange import Box, Halo, redistribute
from .ranks import MIN_NODES, Profile, balanced_bounds, block_bounds, process_grid, usable_ranks
from .runtime import MPI, PETSc

SLOW, MIDDLE, FAST = range(3)

# The array dimension of each axis, for one, two and three axes.
_DIMENSIONS = ((FAST,), (FAST, SLOW), (FAST, MIDDLE, SLOW))
# The values and the box of a rank that has no part of a grid.
_NOTHING = np.empty((0, 0, 0)), (slice(0, 0),) * 3


class _Plan(Protocol):
    def free(self) -> None: ...


Plan = TypeVar("Plan", bound=_Plan)


def padded(length: int) -> int:
    """A row's length, rounded up to whole SIMD vectors."""
    return -(-length // LANES) * LANES


def aligned_zeros(shape: Sequence[int]) -> np.ndarray:
    """Zeros whose rows are padded to whole vectors and start on a cache line. A layer of zeros lies on either side."""
    shape = (*shape[:-1], padded(shape[-1]))
    size = math.prod(shape)
    margin = LANES + (math.prod(shape[-2:]) if len(shape) > 2 and max(shape[-3:-1]) > 1 else 0)
    # Not np.zeros: NumPy asks for huge pages only for np.empty, and a sweep through small pages is much slower.
    memory = np.empty(size + 2 * margin + LANES)
    memory.fill(0)
    offset = margin + -memory.ctypes.data // memory.itemsize % LANES
    return memory[offset : offset + size].reshape(shape)


def aligned(rows: np.ndarray) -> np.ndarray:
    """A copy of rows of whole vectors that starts on a cache line. Loads that straddle two lines cost double."""
    copy = aligned_zeros(rows.shape)
    copy[...] = rows
    return copy


def shifted(block: np.ndarray, dimension: int, step: int) -> np.ndarray:
    """Each node's neighbour, for a block from `aligned_zeros`. Past an edge lies whatever is next in memory."""
    memory: Any = block.base
    offset = block.ctypes.data - memory.ctypes.data + step * block.strides[dimension]
    return np.ndarray(block.shape, float, memory, offset, block.strides)


def neighbours(values: np.ndarray, dimension: int, step: int) -> np.ndarray:
    """A copy with each node's neighbour, and zero past an edge. The far edge may be a ghost, so it must not wrap."""
    rolled = np.roll(values, -step, dimension)
    if step:
        np.moveaxis(rolled, dimension, 0)[-1 if step > 0 else 0] = 0
    return rolled


@dataclass(frozen=True)
class Span:
    """This rank's share of one array dimension."""

    axis: Axis | None  # None where the grid has no axis
    number: int  # of the axis: x is 0
    start: int
    stop: int
    ghosts: tuple[int, int]
    comm: MPI.Comm  # the ranks that share this rank's lines along the axis

    @property
    def count(self) -> int:
        return self.stop - self.start

    @property
    def size(self) -> int:
        """The number of nodes, ghosts included."""
        return self.count + sum(self.ghosts)

    @property
    def owned(self) -> slice:
        return slice(self.ghosts[0], self.ghosts[0] + self.count)

    @property
    def indices(self) -> np.ndarray:
        """The global number of each node, ghosts included. Round a periodic axis these are −1 and `nodes`."""
        return np.arange(self.start - self.ghosts[0], self.stop + self.ghosts[1])


def along(dimension: int, values: np.ndarray) -> np.ndarray:
    """Values on one dimension, shaped to broadcast over a block."""
    return values.reshape([-1 if other == dimension else 1 for other in range(3)])


class Grid:
    """A grid split among ranks, and this rank's block of it. Making and closing it are collective.

    Closing frees every MPI and PETSc object given to `keep` or `keep_petsc`.
    """

    width = 1  # how many members a block holds

    def __init__(self, axes: Sequence[Axis], comm: MPI.Comm, work: Sequence[Profile] | None = None) -> None:
        """`work` says how the work lies along each axis, if not evenly."""
        self.axes = tuple(axes)
        self.dimensions: tuple[int, ...] = _DIMENSIONS[len(axes) - 1]
        self.start_keeping()
        nodes = [axis.nodes for axis in axes]
        split = process_grid(nodes, comm.size)
        if split is None:
            raise InputError(
                f"{comm.size} ranks do not fit a grid of {' × '.join(map(str, nodes))} nodes, since each needs"
                f" {MIN_NODES} nodes along each axis; use {usable_ranks(nodes, comm.size)} ranks or more cells"
            )
        self.split = split
        # Both the DMDA and a Cartesian communicator number their ranks with x running fastest.
        periods = self._arrange([axis.periodic for axis in axes], False)
        self.comm = comm.Create_cart(self._arrange(split, 1), periods)
        self._resources.callback(self.comm.Free)
        bounds = [
            balanced_bounds(axis, parts, work[n]) if work else block_bounds(axis.nodes, parts)
            for n, (axis, parts) in enumerate(zip(axes, split, strict=True))
        ]
        self.dmda = self.keep_petsc(
            PETSc.DMDA().create(
                dim=len(axes),
                sizes=nodes,
                proc_sizes=split,
                ownership_ranges=[np.diff(cuts).tolist() for cuts in bounds],
                boundary_type=["periodic" if axis.periodic else "none" for axis in axes],
                stencil_type="box",
                stencil_width=1,
                comm=self.comm,
            )
        )
        self.spans = tuple(self._span(dimension) for dimension in range(3))
        self._measure(tuple(self._arrange(nodes, 1)))

    def start_keeping(self) -> None:
        """Begin an empty list of what `close` frees. A new grid or a new copy of one does so once."""
        self._resources = ExitStack()
        self._halos: dict[int, Halo] = {}

    def _measure(self, global_shape: tuple[int, ...]) -> None:
        self.global_shape = global_shape
        self.box: Box = tuple(slice(span.start, span.stop) for span in self.spans)
        self.shape = tuple(span.size for span in self.spans)
        self.padded_shape = (*self.shape[:FAST], padded(self.shape[FAST]))
        self.ghosted: Box = tuple(slice(0, size) for size in self.shape)
        self.owned: Box = tuple(span.owned for span in self.spans)

    def _arrange(self, by_axis: Sequence[Any], missing: Any) -> list[Any]:
        by_dimension = dict(zip(self.dimensions, by_axis, strict=True))
        return [by_dimension.get(dimension, missing) for dimension in range(3)]

    def _span(self, dimension: int) -> Span:
        if dimension not in self.dimensions:
            return Span(None, -1, 0, 1, (0, 0), MPI.COMM_SELF)
        number = self.dimensions.index(dimension)
        start, stop = self.dmda.getRanges()[number]
        first, last = self.dmda.getGhostRanges()[number]
        line = self.comm.Sub([other == dimension for other in range(3)])
        self._resources.callback(line.Free)
        return Span(self.axes[number], number, start, stop, (start - first, last - stop), line)

    @property
    def on_walls(self) -> np.ndarray:
        """Which of the block's nodes lie on a wall."""
        is_on_wall = np.zeros(self.shape, dtype=bool)
        for axis, dimension in zip(self.axes, self.dimensions, strict=True):
            is_on_wall |= along(dimension, (self.spans[dimension].indices % axis.cells == 0) & (not axis.periodic))
        return is_on_wall

    def zeros(self, *leading: int) -> np.ndarray:
        """One block, or an array of blocks."""
        return aligned_zeros((*leading, *self.shape))

    def halo(self, block: np.ndarray) -> Halo:
        """The exchange that fills a block's ghosts. It is planned once, and kept until the grid closes."""
        if block.ctypes.data not in self._halos:
            self._halos[block.ctypes.data] = self.keep(Halo(self.comm, block[self.ghosted]))
        return self._halos[block.ctypes.data]

    def fill_ghosts(self, block: np.ndarray) -> None:
        """Fill the ghosts of a block that is exchanged too seldom to keep a `halo` for."""
        if self.has_ghosts:
            halo = Halo(self.comm, block[self.ghosted])
            halo.update()
            halo.free()

    @functools.cached_property
    def has_ghosts(self) -> bool:
        return self.shape != tuple(span.count for span in self.spans)

    def by_axes(self, triple: Sequence[Any]) -> tuple[Any, ...]:
        """A shape or a box without the dimensions that the grid lacks: in the order z, y, x of users' arrays."""
        return tuple(triple[dimension] for dimension in reversed(self.dimensions))

    def squeeze(self, array: np.ndarray) -> np.ndarray:
        """The array without the dimensions that the grid lacks, as users index it."""
        return array.reshape(self.by_axes(array.shape))

    def unsqueeze(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self._arrange(array.shape[::-1], 1))

    @property
    def plain(self) -> Grid:
        """The grid of a single run, on which maps are read."""
        return self

    def widened(self, block: np.ndarray) -> np.ndarray:
        """A view of a block of the `plain` grid, which broadcasts over one of this."""
        return block

    def places(self, nodes: np.ndarray) -> np.ndarray:
        """From places in a flat block of the `plain` grid to rows of one of this, seen as [node, member]."""
        return nodes

    def by_member(self, values: Sequence[Any]) -> np.ndarray:
        """A number for each member, shaped to broadcast over a row. More indices may follow the member's."""
        return np.array(values[0], float)

    def describe(self, node: Sequence[Any]) -> str:
        """The position of a node of the block, for a message."""
        return ", ".join(
            f"{axis.name} = {axis.positions(self.spans[dimension].indices[node[dimension]]):.6g}"
            for axis, dimension in zip(self.axes, self.dimensions, strict=True)
        )

    def gather(self, values: np.ndarray) -> np.ndarray | None:
        """The whole field on rank 0, from each rank's own nodes."""
        shape = self.global_shape if self.comm.rank == 0 else (0, 0, 0)
        whole = np.empty(shape)
        redistribute(self.comm, values, self.box, whole, tuple(slice(0, size) for size in shape))
        return self.squeeze(whole) if self.comm.rank == 0 else None

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        """The reverse of `gather`."""
        shape = self.global_shape if self.comm.rank == 0 else (0, 0, 0)
        values = np.empty([s.count for s in self.spans])
        whole = np.ascontiguousarray(self.unsqueeze(whole)) if self.comm.rank == 0 else np.empty(shape)
        redistribute(self.comm, whole, tuple(slice(0, size) for size in shape), values, self.box)
        return values

    def keep(self, plan: Plan) -> Plan:
        self._resources.callback(plan.free)
        return plan

    def keep_petsc(self, thing: Any) -> Any:
        self._resources.callback(thing.destroy)
        return thing

    def borrowed(self) -> Grid:
        """A copy of the grid. Closing it frees only what the copy has been given to keep."""
        other = copy.copy(self)
        other.start_keeping()
        return other

    def close(self) -> None:
        self._resources.close()


class WideGrid(Grid):
    """A line or a rectangle with a whole vector of members, or several, at each node. Its blocks have no padding."""

    def __init__(self, plain: Grid, width: int) -> None:
        self._plain = plain
        self.width = width
        self.axes = plain.axes
        self.dimensions = (MIDDLE, SLOW)[: len(self.axes)]
        self.start_keeping()
        periods = self._arrange([axis.periodic for axis in self.axes], False)
        self.comm = plain.comm.Create_cart(self._arrange(plain.split, 1), periods)
        self._resources.callback(self.comm.Free)
        self.spans = plain.spans[SLOW], plain.spans[FAST], Span(None, -1, 0, width, (0, 0), MPI.COMM_SELF)
        self._measure((*plain.global_shape[::2], width))

    def squeeze(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, FAST, 0).reshape(-1, *self.by_axes(array.shape))

    def unsqueeze(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array.reshape(len(array), -1, array.shape[-1]), 0, FAST)

    @property
    def plain(self) -> Grid:
        return self._plain

    def widened(self, block: np.ndarray) -> np.ndarray:
        return block[..., : self.shape[MIDDLE]].swapaxes(-1, -2)

    def places(self, nodes: np.ndarray) -> np.ndarray:
        rows, columns = np.divmod(nodes, self._plain.padded_shape[FAST])
        return rows * self.shape[MIDDLE] + columns

    def by_member(self, values: Sequence[Any]) -> np.ndarray:
        return aligned(np.transpose(values)[..., None, :])


def inject(
    comm: MPI.Comm,
    ratios: Sequence[int],
    fine: tuple[Grid, np.ndarray] | None,
    coarse: tuple[Grid, np.ndarray] | None,
) -> None:
    """Copy the nodes that two grids share from `fine` to `coarse`, each a grid and this rank's own nodes of it.

    `ratios` are the fine cells in a coarse one, x first. A rank that has no part of a grid passes None.
    """
    source: tuple[np.ndarray, Box] = _NOTHING
    if fine:
        grid, values = fine
        strides = [ratios[span.number] if span.axis else 1 for span in grid.spans]
        pairs = list(zip(grid.spans, strides, strict=True))
        source = (
            values[tuple(slice(-span.start % stride, None, stride) for span, stride in pairs)],
            tuple(slice(-(-span.start // stride), -(-span.stop // stride)) for span, stride in pairs),
        )
    target = (coarse[1], coarse[0].box) if coarse else _NOTHING
    redistribute(comm, *source, *target)
