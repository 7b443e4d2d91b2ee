"""The numerical kernels: stencils, line solves and the decisions of the time loops. They know no model."""
