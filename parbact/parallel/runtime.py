"""MPI and PETSc, started in the right order. The rest of the package takes them from here."""

# mpi4py goes first, so that it owns MPI and ends it only after PETSc has ended.
from mpi4py import MPI
from petsc4py import PETSc

__all__ = ["MPI", "PETSc"]
