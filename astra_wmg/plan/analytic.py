"""Make the plan of a filtered back projection."""

import math

import numpy as np

from ..analytic.back_projection import Filtering, Taps
from ..geometry.extent import rays_through
from ..inputs.problem import ALL, Problem
from ..runtime.vectors import Array
from .plan import BackProject, Plan
from .slabs import cover

# A slab has at most this many voxels, which is 256 MB, unless it has only the fewest slices.
_SLAB, _FEWEST_SLICES = 2**26, 32
# This many readings are filtered at once. In 3D it is a quarter, since the slab is held too.
_READINGS = 2**24
# With their copies, a voxel and a reading take this many bytes of the budget, half of it for each.
_VOXEL, _READING = 16, 64


def back_projection_plan(
    problem: Problem,
    taps: Taps,
    used: Array,
    budget: float = math.inf,
    repairs_slices: bool = False,
) -> Plan:
    """Return the plan. `taps` gives the filter for a number of columns.

    Only the `used` views count. Slabs are thinner if the `budget` in bytes needs that. The
    slices of a stack may be repaired as they are read.
    """
    geometry, length = problem.geometry, problem.dims[0]
    filtering = Filtering.of(geometry, taps, used)
    voxels, readings = (
        int(min(most, budget / size)) for most, size in ((_SLAB, _VOXEL), (_READINGS, _READING))
    )
    if geometry.ndim == 2:
        fitting = min(readings // math.prod(geometry.dimsd), voxels // math.prod(geometry.dims))
        thickness = max(1, fitting) if problem.slices else length
    else:
        fewest = int(np.clip(budget / _VOXEL / math.prod(geometry.dims[1:]), 1, _FEWEST_SLICES))
        thickness = max(voxels // math.prod(geometry.dims[1:]) // fewest, 1) * fewest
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
    return Plan(tuple(steps))
