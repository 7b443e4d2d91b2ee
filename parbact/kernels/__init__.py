"""What numba compiles: vector lanes, stencils, line solves and generated reactions, and their cache."""
