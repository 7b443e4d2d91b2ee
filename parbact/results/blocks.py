"""Writing every rank's block into an HDF5 file whose datasets already exist."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..parallel.grid import Grid
from ..parallel.hdf5 import h5py, open_file
from ..parallel.partition import block_bounds
from ..parallel.runtime import MPI

# One MPI-IO write must stay under 2 GB, and each piece is copied once.
PIECE_BYTES = 2**26


def is_parallel() -> bool:
    return bool(h5py.get_config().mpi)


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """A contiguous dataset that has its place in the file at once, so that writing to it changes no metadata."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return group.create_dataset(name, shape, "f8", dcpl=layout)


class BlockWriter:
    """Collective. With a serial h5py, only rank 0 has the file, and the others pass it their pieces in turn."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._comm = comm
        self._collective = comm.size > 1 and is_parallel()
        self.file: Any = None
        if self._collective:
            self.file = h5py.File(path, "r+", driver="mpio", comm=comm)
            self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
            self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        elif comm.rank == 0:
            self.file, self._transfer = open_file(path, "r+"), None

    def write(self, name: str, index: int, grid: Grid, values: np.ndarray) -> None:
        """Set `dataset[index]` from each rank's own nodes."""
        comm, values = self._comm, grid.squeeze(values)
        first, *others = (cut.start for cut in grid.by_axes(grid.box))
        count = comm.allreduce(math.ceil(values.nbytes / PIECE_BYTES), MPI.MAX)
        bounds = block_bounds(len(values), count)
        pieces = (((index, first + bounds[n], *others), values[bounds[n] : bounds[n + 1]]) for n in range(count))
        if self.file is None:
            comm.recv(source=0)
            for piece in pieces:
                comm.ssend(piece, dest=0)
            return
        dataset = self.file[name]
        for piece in pieces:
            self._write_piece(dataset, *piece)
        for rank in range(1, 1 if self._collective else comm.size):
            comm.send("your turn", dest=rank)
            for _ in range(count):
                self._write_piece(dataset, *comm.recv(source=rank))

    def _write_piece(self, dataset: h5py.Dataset, corner: tuple[int, ...], piece: np.ndarray) -> None:
        # h5py's own assignment returns early when there is nothing to write, and would miss the collective.
        values = np.ascontiguousarray(piece) if piece.size else np.zeros(1)
        in_memory, in_file = h5py.h5s.create_simple(values.shape), dataset.id.get_space()
        if piece.size:
            in_file.select_hyperslab(corner, (1, *piece.shape))
        else:
            in_memory.select_none()
            in_file.select_none()
        dataset.id.write(in_memory, in_file, values, dxpl=self._transfer)

    def write_small(self, name: str, where: int | slice, values: Any) -> None:
        """Write rank 0's values."""
        if self.file is not None:
            dataset = self.file[name]
            if self._comm.rank == 0:
                dataset[where] = values

    def flush(self) -> None:
        """When it returns on any rank, what every rank wrote is in the file."""
        if self.file is not None:
            self.file.flush()
        self._comm.Barrier()

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
        self._comm.Barrier()
