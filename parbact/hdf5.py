"""h5py, in its parallel build where there is one."""

import os
from pathlib import Path

# Debian's h5py picks its serial build unless it sees mpiexec's variables, which srun does not set.
if any(int(os.environ.get(name, 1)) > 1 for name in ("SLURM_STEP_NUM_TASKS", "PMI_SIZE")) or "PMIX_RANK" in os.environ:
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")

import h5py

__all__ = ["h5py", "open_file", "open_unbuffered"]


def open_file(path: Path, mode: str = "r") -> h5py.File:
    """Open a file without HDF5's lock, which would set a running job against a notebook that reads its result."""
    try:
        return h5py.File(path, mode, locking=False)
    except OSError as error:
        # HDF5 insists on the same flags if this process has the file open already.
        if mode == "r" and "locking flag" in str(error):
            return h5py.File(path, mode)
        raise


def open_unbuffered(path: Path) -> h5py.File:
    """Open a file to write values with no buffer.

    HDF5 empties its buffer when a dataset is let go of, where h5py cannot raise an error.
    """
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, ignore_when_disabled=False)
    access.set_sieve_buf_size(0)
    return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, access))
