"""Writing every rank's block into an HDF5 file whose datasets already exist.

No write is collective: when one of those fails in Open MPI, it reports nothing or leaves the other ranks waiting for
ever. The ranks trade their blocks for whole rows, which lie together in the file, and each writes its own.
"""

import itertools
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ParbactError
from ..hdf5 import h5py, open_file, open_unbuffered
from ..parallel.grid import Grid
from ..parallel.ranks import block_bounds
from ..parallel.runtime import MPI
from ..parallel.together import Guard, together
from .outputs import make_durable, writing_to

# One MPI-IO write must stay under 2 GB, and each piece is copied a few times.
PIECE_BYTES = 2**24
# Open MPI adds an ending to a path in a buffer of 256 bytes, and does not look whether it fits.
_LONGEST_MPI_PATH = 200

# Some whole rows of a field, or planes in a box: which they are, and their values.
_Piece = tuple[slice, np.ndarray]
# Which block of a dataset, or which blocks. None if the dataset is one block.
_Index = int | slice | None


def is_parallel() -> bool:
    """Tell whether h5py is built with MPI."""
    return bool(h5py.get_config().mpi)


def obstacle_to_mpi_io(path: Path) -> str | None:
    """Say why the ranks cannot write this file at the same time, if they cannot."""
    if not is_parallel():
        return "h5py is a serial build"
    if ":" in str(path):
        return "MPI-IO takes a colon in a path for a file system's prefix"
    if len(os.fsencode(path)) > _LONGEST_MPI_PATH:
        return f"MPI-IO is not safe with a path of more than {_LONGEST_MPI_PATH} bytes"
    return None


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """A contiguous dataset that has its place in the file at once, so that writing to it changes no metadata."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return group.create_dataset(name, shape, "f8", dcpl=layout)


def portions(grid: Grid, count: int) -> list[slice]:
    """A stack of so many blocks, cut into parts that fit in a piece or have one block. The same on every rank."""
    size = max(1, PIECE_BYTES // (8 * math.prod(grid.global_shape)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class BlockWriter:
    """Writes the ranks' blocks into one file. It is collective, and so are its errors.

    Without MPI-IO only rank 0 has the file, and the others pass it pieces.
    MPI-IO may be silent about a write that falls short, so `flush` reads back what went through it, or with
    `always_check` every block. Errors call the file by its `name`.
    """

    def __init__(self, path: Path, comm: MPI.Comm, name: Path | None = None, always_check: bool = False) -> None:
        self._path = path
        self._name = name or path
        self._shared = comm.size > 1 and not comm.allreduce(bool(obstacle_to_mpi_io(path)), MPI.LOR)
        self._checks = self._shared or always_check
        self._unchecked: list[tuple[str, _Index, slice, int]] = []
        self.file: Any = None
        with ExitStack() as self._resources:
            # Open MPI's MPI-IO can corrupt data on a Cartesian communicator. Split drops a topology; Dup keeps it.
            self._comm = comm.Split(0, comm.rank)
            self._resources.callback(self._comm.Free)
            self._guard = Guard(self._comm)
            self._resources.callback(self._guard.free)
            with self._opening_or_closing():
                if self._shared:
                    # With a folder in front, because Open MPI cannot open a path of one letter.
                    self.file = h5py.File(os.path.join(".", path), "r+", driver="mpio", comm=self._comm)
                elif comm.rank == 0:
                    self.file = open_unbuffered(path)
            self._resources = self._resources.pop_all()

    @contextmanager
    def _opening_or_closing(self) -> Iterator[None]:
        with together(self._comm):
            try:
                with writing_to(self._name):
                    yield
            except Exception as error:
                if self._shared:
                    # A file that only some ranks have open can never be closed, so unless all failed the job must end.
                    self._guard.await_others(f"error: {error}")
                raise

    def write(self, name: str, index: int | None, grid: Grid, values: np.ndarray) -> None:
        """Set `dataset[index]`, or with no index the whole of it, from each rank's own nodes."""
        self._write(name, index, grid, grid.squeeze(values))

    def write_stack(self, name: str, grid: Grid, blocks: np.ndarray) -> None:
        """Set the whole dataset from a stack of blocks. Small ones go many at a time."""
        for portion in portions(grid, len(blocks)):
            values = blocks[portion, *grid.owned]
            stack = values.reshape(len(values), *grid.by_axes(values.shape[1:]))
            self._write(name, portion, grid, np.moveaxis(stack, 0, -1))

    def _write(self, name: str, index: _Index, grid: Grid, values: np.ndarray) -> None:
        """Under a slice, the values have the stack's axis last, and the pieces have it first as the file does."""
        comm = self._comm
        count = comm.allreduce(math.ceil(values.nbytes / PIECE_BYTES), MPI.MAX)
        abreast = comm.Split(grid.by_axes(grid.box)[0].start)
        try:
            for start, stop in itertools.pairwise(block_bounds(len(values), count)):
                rows, piece = _trade_for_whole_rows(abreast, grid, start, values[start:stop])
                piece = np.ascontiguousarray(np.moveaxis(piece, -1, 0) if isinstance(index, slice) else piece)
                with together(comm), writing_to(self._name):
                    if self._shared:
                        self._write_piece(self.file[name], index, rows, piece)
                    else:
                        self._write_in_turn(name, index, (rows, piece))
                if self._checks and piece.size:
                    self._unchecked.append((name, index, rows, zlib.crc32(piece.data)))
        finally:
            abreast.Free()

    def _write_in_turn(self, name: str, index: _Index, own_piece: _Piece) -> None:
        comm = self._comm
        if comm.rank:
            comm.recv(source=0)
            comm.ssend(own_piece, dest=0)
            return
        pieces = (
            comm.sendrecv("your turn", dest=rank, source=rank) if rank else own_piece for rank in range(comm.size)
        )
        try:
            for piece in pieces:
                self._write_piece(self.file[name], index, *piece)
        finally:
            for _ in pieces:  # after a failure, so that no rank is left waiting for its turn
                pass

    def _write_piece(self, dataset: h5py.Dataset, index: _Index, rows: slice, piece: np.ndarray) -> None:
        if piece.size:
            dataset[_place(index, rows)] = piece

    def write_small(self, where: int | slice, columns: Mapping[str, Any]) -> None:
        """Write rank 0's values to the same place in some datasets, in their order."""
        with together(self._comm), writing_to(self._name):
            if self.file is not None:
                for name, dataset in [(name, self.file[name]) for name in columns]:
                    if self._comm.rank == 0:
                        dataset[where] = columns[name]

    def flush(self) -> None:
        """When it returns on any rank, what every rank wrote is in the file."""
        with together(self._comm), writing_to(self._name):
            if self._shared:
                make_durable(self._path)  # what MPI_File_sync does, but a rank can fail in it alone
            elif self.file is not None:
                self.file.flush()
        pieces, self._unchecked = self._unchecked, []
        with together(self._comm), writing_to(self._name):
            if pieces:
                with open_file(self._path) as file:
                    if any(zlib.crc32(file[name][_place(index, rows)]) != crc for name, index, rows, crc in pieces):
                        raise OSError("it does not read back as it was written; the disk or the quota may be full")

    def close(self) -> None:
        with self._resources, self._opening_or_closing():
            if self.file is not None:
                self.file.close()

    def __enter__(self) -> "BlockWriter":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if error is None:
            self.close()
        elif isinstance(error, Exception):
            if not isinstance(error, ParbactError):
                self._guard.await_others(f"error: cannot write {self._name}: {error!r}")
            with suppress(ParbactError):  # the first error matters more
                self.close()


def _place(index: _Index, rows: slice) -> tuple[int | slice, ...]:
    return (rows,) if index is None else (index, rows)


def _trade_for_whole_rows(abreast: MPI.Comm, grid: Grid, start: int, values: np.ndarray) -> _Piece:
    """The ranks `abreast` have parts of the same rows, from their blocks' row `start`. Each gets some, whole."""
    own_rows, *across = grid.by_axes(grid.box)
    bounds = block_bounds(len(values), abreast.size)
    first, last = (own_rows.start + start + bound for bound in bounds[abreast.rank : abreast.rank + 2])
    if abreast.size == 1:
        return slice(first, last), values
    whole = np.empty((last - first, *grid.by_axes(grid.global_shape)[1:], *values.shape[1 + len(across) :]))
    for place, part in abreast.alltoall([(across, values[low:high]) for low, high in itertools.pairwise(bounds)]):
        whole[:, *place] = part
    return slice(first, last), whole
