# What pip cannot give parbact, without root. See docs/install.md.
name: parbact
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - mpich
  - mpi4py
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - h5py=*=mpi_mpich*
  - numpy
  - scipy
  - numba>=0.59,<0.69
