"""Moving parts of arrays between ranks. Each exchange is planned once, for arrays that then stay where they are."""

from collections.abc import Sequence

import numpy as np

from .runtime import MPI

# A range of global indices along each dimension.
Box = tuple[slice, ...]


def datatype(view: np.ndarray) -> MPI.Datatype:
    """The MPI type of a strided view, at its absolute address, so that no offset has to fit in 32 bits."""
    contiguous = view.strides[-1] == view.itemsize
    layers = [MPI.DOUBLE.Create_contiguous(view.shape[-1] if contiguous else 1)]
    for count, stride in list(zip(view.shape, view.strides, strict=True))[::-1][contiguous:]:
        layers.append(layers[-1].Create_hvector(count, 1, stride))
    placed = layers[-1].Create_hindexed([1], [view.ctypes.data]).Commit()
    for layer in layers:
        layer.Free()
    return placed


class Redistribution:
    """An all-to-all between two ways of sharing out one array. Each rank holds one box of it before and one after."""

    def __init__(self, comm: MPI.Comm, source: np.ndarray, source_box: Box, target: np.ndarray, target_box: Box):
        self._comm, self._arrays = comm, (source, target)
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


def _message(array: np.ndarray, box: Box, others: Sequence[Box]) -> list:
    """Alltoallw's description of the parts of `array`, which holds `box`, that lie in each of the other boxes."""
    parts = [
        array[
            tuple(
                slice(max(theirs.start - mine.start, 0), max(theirs.stop - mine.start, 0))
                for mine, theirs in zip(box, other, strict=True)
            )
        ]
        for other in others
    ]
    counts = [int(part.size > 0) for part in parts]
    return [MPI.BOTTOM, (counts, [0] * len(parts)), [datatype(part) if part.size else MPI.DOUBLE for part in parts]]


class Halo:
    """Fills an array's ghost nodes. Dimensions go one after another, which fills the corners too."""

    def __init__(self, comm: MPI.Cartcomm, array: np.ndarray) -> None:
        self._array = array
        self._types: list[MPI.Datatype] = []
        self._rounds: list[list[MPI.Prequest]] = []
        for dimension in range(array.ndim):
            requests = []
            for side, neighbour in enumerate(comm.Shift(dimension, 1)):
                if neighbour != MPI.PROC_NULL:
                    ghost, edge = ((0, 1), (-1, -2))[side]
                    requests.append(comm.Recv_init(self._layer(dimension, ghost), neighbour, tag=side))
                    requests.append(comm.Send_init(self._layer(dimension, edge), neighbour, tag=1 - side))
            if requests:
                self._rounds.append(requests)

    def _layer(self, dimension: int, index: int) -> list:
        self._types.append(datatype(np.moveaxis(self._array, dimension, 0)[index]))
        return [MPI.BOTTOM, 1, self._types[-1]]

    def update(self) -> None:
        for requests in self._rounds:
            MPI.Prequest.Startall(requests)
            MPI.Request.Waitall(requests)

    def free(self) -> None:
        for handle in (*(request for requests in self._rounds for request in requests), *self._types):
            handle.Free()
