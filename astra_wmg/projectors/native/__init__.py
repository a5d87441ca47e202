"""Our own projectors, compiled by Numba."""
