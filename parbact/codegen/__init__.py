"""The bridge to numba and LLVM: kernels, their cache, and programs of calls."""
