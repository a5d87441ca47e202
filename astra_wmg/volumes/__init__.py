"""Stacks of slices: slab by slab in one process, or lazily with Dask."""
