"""Make the steps of a filtered back projection."""

import math
from functools import cache, partial

import numpy as np

from ..analytic.back_projection import Filtering
from ..analytic.filters import taps_for_voxels
from ..geometry.extent import rays_through
from ..inputs.problem import ALL, Problem
from ..runtime import memory
from ..runtime.vectors import Array
from .plan import BackProject
from .slabs import cover

# A slab has at most this many voxels, which is 256 MB.
_SLAB = 2**26
# If the budget allows, it has this many slices even so, since thin slabs filter the same rows
# again.
_FEWEST_SLICES = 32
# This many readings are filtered at once. In 3D it is a quarter, since the slab is held too.
_READINGS = 2**24
# A voxel takes 8 bytes with its copy, and the voxels get half of the budget.
_VOXEL = 16
# A reading takes 32 bytes with its copies, and the readings get the other half.
_READING = 64


def _readings_at_once(budget: float) -> int:
    return int(min(_READINGS, budget / _READING))


def slices_at_once(problem: Problem, budget: float) -> int:
    """Return the thickness of a slab, or raise MemoryError if the budget holds not one slice."""
    geometry, voxels = problem.geometry, int(min(_SLAB, budget / _VOXEL))
    pixels = math.prod(geometry.dims[-2:])
    cure = "Bin the data or use a smaller volume"
    memory.require(_VOXEL / 2 * pixels, budget, "One slice of this back projection", cure)
    if geometry.ndim == 2:
        return max(1, min(_readings_at_once(budget) // math.prod(geometry.dimsd), voxels // pixels))
    fewest = int(np.clip(budget / _VOXEL / pixels, 1, _FEWEST_SLICES))
    return max(voxels // pixels // fewest, 1) * fewest


def back_projections(
    problem: Problem, name: str, used: Array, budget: float, repairs_slices: bool
) -> list[BackProject]:
    """Return a step for each slab, with the filter of that name.

    Only the `used` views count. Slabs are thinner if the `budget` in bytes needs that. The
    slices of a stack may be repaired as they are read.
    """
    geometry, length, readings = problem.geometry, problem.dims[0], _readings_at_once(budget)
    taps = cache(partial(taps_for_voxels, name, geometry.shadow[1]))
    filtering = Filtering.of(geometry, taps, used)
    thickness = slices_at_once(problem, budget) if len(problem.dims) == 3 else length
    steps = []
    for slab in cover(length, thickness):
        rows, views = ALL, geometry.dimsd[-2]
        if geometry.ndim == 3:
            rows = rays_through(geometry, slab.solved, (0, 0, 0))[0]
            halo = filtering.halo + 1  # A dead row is filled from its neighbours.
            rows = slice(max(rows.start - halo, 0), min(rows.stop + halo, geometry.dimsd[0]))
            views = max(1, readings // 4 // ((rows.stop - rows.start) * geometry.dimsd[2]))
        steps.append(
            BackProject(
                slab=slab,
                filtering=filtering,
                rows=rows,
                views_at_once=views,
                repairs_slices=repairs_slices,
            )
        )
    return steps
