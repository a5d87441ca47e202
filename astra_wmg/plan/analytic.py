"""Make the plan of a filtered back projection."""

import math

from ..analytic.back_projection import Filtering, Taps
from ..geometry.extent import rays_through
from ..inputs.problem import ALL, Problem
from .plan import BackProject, Plan
from .slabs import cover

# A slab has at most this many voxels, which is 256 MB, unless it has only the fewest slices.
_SLAB, _FEWEST_SLICES = 2**26, 32
# This many readings are filtered at once. In 3D it is a quarter, since the slab is held too.
_READINGS = 2**24


def back_projection_plan(problem: Problem, taps: Taps, even: bool = False) -> Plan:
    """Return the plan. `taps` gives the filter for a number of columns.

    With `even`, every ray counts alike, as in ASTRA without ShortScan.
    """
    geometry, length = problem.geometry, problem.dims[0]
    filtering = Filtering.of(geometry, taps, even)
    if geometry.ndim == 2:
        thickness = max(1, _READINGS // math.prod(geometry.dimsd)) if problem.slices else length
    else:
        thickness = max(_SLAB // math.prod(geometry.dims[1:]) // _FEWEST_SLICES, 1) * _FEWEST_SLICES
    steps = []
    for slab in cover(length, thickness):
        rows, views = ALL, geometry.dimsd[-2]
        if geometry.ndim == 3:
            rows = rays_through(geometry, slab.solved, (0, 0, 0))[0]
            views = max(1, _READINGS // 4 // ((rows.stop - rows.start) * geometry.dimsd[2]))
        steps.append(BackProject(slab=slab, filtering=filtering, rows=rows, views_at_once=views))
    return Plan(tuple(steps))
