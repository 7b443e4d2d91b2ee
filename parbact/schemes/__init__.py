"""One step of the compact schemes: operators, compiled kernels, line solvers and the Krylov solver."""
