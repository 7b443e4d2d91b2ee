"""MPI and PETSc, started in the right order. The rest of the package takes them from here."""

# mpi4py goes first, so that it owns MPI and ends it only after PETSc has ended.
from mpi4py import MPI
from petsc4py import PETSc

# Here, not where it is used: starting SLEPc is collective on all ranks, and a job hangs at its end if some never do.
try:
    from slepc4py import SLEPc
except ImportError:
    SLEPc = None

__all__ = ["MPI", "PETSc", "SLEPc"]
