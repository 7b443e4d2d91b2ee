"""Checkpoints: whole fields and a record of numbers, readable on any number of ranks, with checksums on both."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..case.migrations import FORMAT_VERSION
from ..errors import InputError, RunError
from ..hdf5 import open_file
from ..parallel.grid import Grid
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from .blocks import BlockWriter, portions, reserve
from .outputs import checkpoint_path, claim_space, draft_path, drafted, writing_to
from .stored import open_versioned

# Stacks of blocks, by name, each with its grid.
Arrays = Mapping[str, tuple[Grid, np.ndarray]]


def write_checkpoint(result: Path, comm: MPI.Comm, arrays: Arrays, record: Mapping[str, Any]) -> None:
    """Replace the result's checkpoint, atomically, and only by one that has been read back."""
    path = checkpoint_path(result)
    draft = draft_path(path)
    text = json.dumps({**record, "checksums": _checksums(comm, arrays)})

    def lay_out() -> None:
        with open_file(draft, "w") as file:
            file.attrs.update(format_version=FORMAT_VERSION, record_sha256=_digest(text.encode()))
            file["record"] = np.frombuffer(text.encode(), np.uint8)
            for name, (grid, blocks) in arrays.items():
                reserve(file, name, (len(blocks), *grid.by_axes(grid.global_shape)))
        claim_space(draft)

    def put_in_place() -> None:
        with drafted(path), open_file(draft) as file:
            if file["record"][:].tobytes() != text.encode():
                raise OSError("its record does not read back as it was written")

    try:
        with together(comm), writing_to(path):
            if comm.rank == 0:
                lay_out()
        with BlockWriter(draft, comm, path, always_check=True) as writer:
            for name, (grid, blocks) in arrays.items():
                writer.write_stack(name, grid, blocks)
            writer.flush()
        with together(comm), writing_to(path):
            if comm.rank == 0:
                put_in_place()
    except RunError as error:
        on_root(comm, lambda: draft.unlink(missing_ok=True))
        raise RunError(f"{error}. Any earlier checkpoint is still good") from error


def read_record(result: Path) -> dict[str, Any] | None:
    """On one rank: the numbers in a result's checkpoint, if it has one."""
    path = checkpoint_path(result)
    if not path.exists():
        return None
    with open_versioned(path, "parbact checkpoint", "record_sha256") as file:
        try:
            text = file["record"][:].tobytes()
            intact = _digest(text) == file.attrs["record_sha256"]
        except Exception:
            intact = False
    if not intact:
        raise _damaged(path)
    return json.loads(text)


def read_arrays(result: Path, comm: MPI.Comm, arrays: Arrays, record: Mapping[str, Any]) -> None:
    """Fill in each rank's own nodes from a result's checkpoint, and check them against its checksums."""
    path = checkpoint_path(result)
    with together(comm):
        try:
            with open_file(path) as file:
                for name, (grid, blocks) in arrays.items():
                    for portion in portions(grid, len(blocks)):
                        target = blocks[portion, *grid.owned]
                        target[...] = file[name][portion, *grid.by_axes(grid.box)].reshape(target.shape)
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError):
            raise _damaged(path) from None
    if any(sums != record["checksums"].get(name) for name, sums in _checksums(comm, arrays).items()):
        raise _damaged(path)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: the checkpoint is damaged. Restore it, or remove it to start again from t = 0")


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def _checksums(comm: MPI.Comm, arrays: Arrays) -> dict[str, list[int]]:
    return {name: _checksum(comm, grid, blocks) for name, (grid, blocks) in arrays.items()}


def _checksum(comm: MPI.Comm, grid: Grid, blocks: np.ndarray) -> list[int]:
    """Of each block, Σ (a node's 64 bits) × (2k + 1)(2j + 1)(2i + 1) mod 2⁶⁴, however the grid is split."""
    slow, middle, fast = (2 * np.arange(cut.start, cut.stop, dtype=np.uint64) + np.uint64(1) for cut in grid.box)
    return comm.allreduce(slow @ (blocks.view(np.uint64)[:, *grid.owned] @ fast) @ middle).tolist()
