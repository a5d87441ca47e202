"""A stack or a volume as a lazy Dask array: one task a slab, on whatever scheduler is active."""

import multiprocessing
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..projectors.choice import Preference
from ..runtime import status
from ..runtime.threads import limit_threads
from ..runtime.vectors import Array
from .cutting import BinnedSolution, slab_settings, surrounded_slab
from .job import Job
from .plan import Plan
from .problem import Arrays, Problem, is_dask_array
from .sampling import sample_slices
from .settings import WARN
from .start import BINNED_ITERATIONS

# Slices of an array on disk that one task reads.
_CHUNK = 8
# A key of Dask's configuration, for a caller that computes a few slabs at a time. The binned
# solution is then kept, and not solved again for each.
PERSIST = "astra_wmg.persist"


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

    def __init__(self, part: Problem, plan: Plan, iterations: int, inner: slice) -> None:
        around = part.surroundings and part.surroundings._replace(image=None, typical=None)
        self._part = replace(part, arrays=Arrays(None), surroundings=around)
        self._settings, self._iterations, self._inner = slab_settings(plan), iterations, inner
        self._misfit, self._noise_model = plan.expected_misfit, plan.noise_model

    def __call__(self, image: Array | None, typical: float, /, **arrays: Any) -> Array:
        around = self._part.surroundings
        around = around and around._replace(image=image, typical=typical)
        part = replace(self._part, arrays=Arrays(**arrays), surroundings=around)
        settings = self._settings
        if settings.threads is None and _in_worker_process():
            # A worker runs one task on each of its threads, so one thread is a task's share.
            settings = replace(settings, threads=1)
        images = np.empty(part.dims, np.float32)
        job = Job(part, settings, Preference())
        job.plan = replace(job.plan, expected_misfit=self._misfit, noise_model=self._noise_model)
        job.run(self._iterations, images)
        return images[self._inner]


class _OnDisk:
    """Hides a NumPy array from Dask, which would copy it whole, even from a memory map."""

    def __init__(self, array: Array) -> None:
        self._array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> Array:
        return np.array(self._array[index])


def with_lazy_arrays(problem: Problem) -> Problem:
    """Return a problem all of whose large arrays are read slab by slab, by the tasks."""
    import dask.array

    if problem.geometry.ndim == 2 and problem.slices is None:
        raise ValueError(
            "Dask input must be a stack or a 3D scan, but it is one slice. Pass "
            "sinogram.compute() to solve it in this process."
        )

    def lazy(value: Any) -> Any:
        if is_dask_array(value) or len(value.shape) < 3:
            return value
        value = _OnDisk(value) if isinstance(value, np.ndarray) else value
        meta = np.empty((0, 0, 0), value.dtype)
        return dask.array.from_array(value, (_CHUNK, -1, -1), name=False, fancy=False, meta=meta)

    arrays = {name: lazy(value) for name, value in problem.arrays.given().items()}
    return replace(problem, arrays=Arrays(**arrays))


def _slab_tasks(job: Job, iterations: int) -> Any:
    import dask
    import dask.array

    problem, plan, blocks = job.problem, job.plan, []
    binned = None
    if plan.cut:
        image = _slab_tasks(job.binned_job(), BINNED_ITERATIONS)
        binned = BinnedSolution.of(image.persist() if dask.config.get(PERSIST, False) else image)
    for slab in plan.slabs:
        part = surrounded_slab(problem, plan, slab, binned) if binned else problem.part(slab.solved)
        around = (seen.image, seen.typical) if (seen := part.surroundings) else (None, 0.0)
        task = dask.delayed(_SlabTask(part, plan, iterations, slab.inner), pure=False)
        shape = (slab.kept.stop - slab.kept.start, *problem.dims[1:])
        images = task(*around, **part.arrays.given())
        blocks.append(dask.array.from_delayed(images, shape, np.float32))
    return dask.array.concatenate(blocks)


def lazy_image(job: Job, iterations: int) -> Any:
    """Survey the data now, and return the rest of the work as a Dask array."""
    problem, settings = job.problem, job.settings
    if (
        settings.chooses
        or settings.noise_weights
        or isinstance(settings.margin, str)
        or settings.rings == WARN
    ):
        with limit_threads(settings.threads), status.showing(settings.progress):
            stack = problem.slices is not None
            job.survey(sample_slices(problem, job.plan.slabs, thorough=False) if stack else [0])
    return _slab_tasks(job, iterations)
