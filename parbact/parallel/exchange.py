"""Moving parts of arrays between ranks. Each exchange is planned once, for arrays that then stay where they are."""

from collections.abc import Sequence

import numpy as np

from .runtime import MPI

# A range of global indices along each dimension.
Box = tuple[slice, ...]


def datatype(view: np.ndarray) -> MPI.Datatype:
    """The MPI type of a strided view, at its absolute address, so that no offset has to fit in 32 bits."""
    dimensions = list(zip(view.shape, view.strides, strict=True))
    run = dimensions.pop()[0] if view.strides[-1] == view.itemsize else 1
    layers = [MPI.DOUBLE.Create_contiguous(run)]
    for count, stride in reversed(dimensions):
        layers.append(layers[-1].Create_hvector(count, 1, stride))
    placed = layers[-1].Create_hindexed([1], [view.ctypes.data]).Commit()
    for layer in layers:
        layer.Free()
    return placed


class Redistribution:
    """An all-to-all between two ways of sharing out one array. Each rank holds one box of it before and one after."""

    def __init__(self, comm: MPI.Comm, source: np.ndarray, source_box: Box, target: np.ndarray, target_box: Box):
        self._comm = comm
        self._arrays = (source, target)  # the datatypes hold their addresses, so they must stay alive
        source_boxes, target_boxes = zip(*comm.allgather((source_box, target_box)), strict=True)
        self._source = _message(source, source_box, target_boxes)
        self._target = _message(target, target_box, source_boxes)

    def forward(self) -> None:
        self._comm.Alltoallw(self._source, self._target)

    def backward(self) -> None:
        self._comm.Alltoallw(self._target, self._source)

    def free(self) -> None:
        for _, (counts, _), types in (self._source, self._target):
            for count, kind in zip(counts, types, strict=True):
                if count:
                    kind.Free()


def redistribute(comm: MPI.Comm, source: np.ndarray, source_box: Box, target: np.ndarray, target_box: Box) -> None:
    """Do a `Redistribution` once, and keep no plan of it."""
    if comm.size == 1:
        target[...] = source
        return
    plan = Redistribution(comm, source, source_box, target, target_box)
    plan.forward()
    plan.free()


def _message(array: np.ndarray, box: Box, others: Sequence[Box]) -> list:
    """Alltoallw's description of the parts of `array`, which holds `box`, that lie in each of the other boxes."""

    def within(other: Box) -> Box:
        return tuple(
            slice(max(theirs.start - mine.start, 0), max(theirs.stop - mine.start, 0))
            for mine, theirs in zip(box, other, strict=True)
        )

    parts = [array[within(other)] for other in others]
    counts = [int(part.size > 0) for part in parts]
    return [MPI.BOTTOM, (counts, [0] * len(parts)), [datatype(part) if part.size else MPI.DOUBLE for part in parts]]


class Halo:
    """Fills an array's ghost nodes. Dimensions go one after another, which fills the corners too."""

    def __init__(self, comm: MPI.Cartcomm, array: np.ndarray) -> None:
        self._comm = comm
        self._array = array  # the datatypes hold its address, so it must stay alive
        # For each dimension, and each neighbour along it: its rank, its side, and the layers to get and to give.
        self._rounds: list[list[tuple[int, int, list, list]]] = []
        for dimension in range(array.ndim):
            layers = np.moveaxis(array, dimension, 0)
            sides = zip(comm.Shift(dimension, 1), (0, 1), ((0, 1), (-1, -2)), strict=True)
            exchanges = [
                (rank, side, [MPI.BOTTOM, 1, datatype(layers[ghost])], [MPI.BOTTOM, 1, datatype(layers[edge])])
                for rank, side, (ghost, edge) in sides
                if rank != MPI.PROC_NULL
            ]
            if exchanges:
                self._rounds.append(exchanges)

    def update(self) -> None:
        for exchanges in self._rounds:
            requests: list[MPI.Request] = []
            for rank, side, ghost, edge in exchanges:
                requests += self._comm.Irecv(ghost, rank, tag=side), self._comm.Isend(edge, rank, tag=1 - side)
            MPI.Request.Waitall(requests)

    def free(self) -> None:
        for exchanges in self._rounds:
            for _, _, ghost, edge in exchanges:
                ghost[-1].Free()
                edge[-1].Free()
