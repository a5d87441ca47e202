"""Carry out a plan, in this process or on Dask. `run.Reconstruction.run` shows a whole run."""
