"""A stack as a lazy Dask array: one task a slab, on whatever scheduler is active."""

import multiprocessing
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..projectors.choice import Preference
from ..runtime import status
from ..runtime.threads import limit_threads
from ..runtime.vectors import Array
from .job import Job
from .plan import Plan
from .problem import Arrays, Problem
from .sampling import sample_slices
from .settings import WARN, Settings


def is_dask_array(value: object) -> bool:
    """Say so without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def _in_worker_process() -> bool:
    if multiprocessing.parent_process() is not None:
        return True
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


class _SlabTask:
    """What a worker needs besides the arrays. Its hierarchy comes from the worker's own cache."""

    def __init__(
        self, part: Problem, settings: Settings, iterations: int, inner: slice, plan: Plan
    ) -> None:
        self._part, self._settings = replace(part, arrays=Arrays(None)), settings
        self._iterations, self._inner = iterations, inner
        self._misfit, self._noise_model = plan.expected_misfit, plan.noise_model

    def __call__(self, **arrays: Any) -> Array:
        part, settings = replace(self._part, arrays=Arrays(**arrays)), self._settings
        if settings.threads is None and _in_worker_process():
            # A worker runs one task on each of its threads, so one thread is a task's share.
            settings = replace(settings, threads=1)
        images = np.empty(part.dims, np.float32)
        job = Job(part, settings, Preference())
        job.plan = replace(job.plan, expected_misfit=self._misfit, noise_model=self._noise_model)
        job.run(self._iterations, images)
        return images[self._inner]


def lazy_image(job: Job, iterations: int) -> Any:
    """Survey the data now, and return the rest of the work as a Dask array."""
    import dask
    import dask.array

    problem = job.problem
    if problem.slices is None:
        reason = (
            "the rays of this geometry cross slices"
            if problem.geometry.ndim == 3
            else "it is one slice"
        )
        raise ValueError(
            f"Dask input must separate into slices, but {reason}. Pass sinogram.compute() to "
            "solve it in this process."
        )
    settings = job.settings
    if (
        settings.chooses
        or settings.noise_weights
        or isinstance(settings.margin, str)
        or settings.rings == WARN
    ):
        with limit_threads(settings.threads), status.showing(settings.progress):
            job.survey(sample_slices(problem, job.plan.slabs, thorough=False))
    settings = replace(
        job.settings,
        regularization=job.plan.regularization,
        edge_scale=job.plan.edge_scale,
        margin=job.plan.margin,
        rings=job.settings.rings is True,
        nested=bool(job.plan.binned),
        uncut=True,
        progress=False,
    )
    # Arrays that are not lazy yet, such as HDF5 datasets, are read slab by slab too.
    lazy = {
        name: value
        if is_dask_array(value) or len(value.shape) < 3
        else dask.array.from_array(value, chunks=(1, -1, -1), name=False)
        for name, value in problem.arrays.given().items()
    }
    problem = replace(problem, arrays=Arrays(**lazy))
    blocks = []
    for slab in job.plan.slabs:
        part = problem.part(slab.solved)
        task = dask.delayed(_SlabTask(part, settings, iterations, slab.inner, job.plan), pure=False)
        shape = (slab.kept.stop - slab.kept.start, *problem.geometry.dims)
        blocks.append(dask.array.from_delayed(task(**part.arrays.given()), shape, np.float32))
    return dask.array.concatenate(blocks)
