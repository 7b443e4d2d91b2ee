"""How the implicit operator is inverted: line solvers, ADI, Krylov methods and multigrid."""
