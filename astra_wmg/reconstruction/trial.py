"""Tell data that were simulated on the grid's own pixels from those of a real object.

Both can have the same spectra. But pixels fit data that they made better than pixels half a step
aside do, and a real object favours neither.
"""

import math
from dataclasses import replace

import numpy as np

from ..geometry import from_astra
from ..geometry.dicts import volume_dict, window
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..runtime import status
from ..runtime.notes import Decision
from ..runtime.vectors import Array
from .assembly import build_hierarchy, make_solver
from .plan import Plan
from .stages import binned_scans
from .start import best_start

# Lambda, relative to the diagonal, and the iterations of the two solves.
_LAMBDA, _ITERATIONS = 0.003, 6
# The ratio of their misfits stayed below this on real objects, unless too few views fit anything.
_FAVOURED = 1.17
# The share of the rays beyond the number of pixels with which an image can be found exactly.
_SPARE = 0.2


def _misfits(plan: Plan, batch: Batch, projector: Projector, diagonal: float) -> Array:
    """Return the mean squared misfit of each view after a quick solve."""
    settings = replace(
        plan.settings,
        penalty="gradient",
        solver="cg",
        cycle="pruned",
        levels=None,
        names_cycle=False,
        tolerance=0,
    )
    plan = replace(
        plan,
        settings=settings,
        projector=projector,
        fourier=None,
        regularization=diagonal,
        binned=binned_scans(projector, settings, stacked=False),
    )
    system = replace(batch.system, projector=projector, mask=None)
    hierarchy = build_hierarchy(plan, Batch(system, batch.data, None, Bounds()))
    solver = make_solver(hierarchy.levels[0], settings, _LAMBDA * diagonal, 0)
    solver.setup(batch.data, *(best_start(plan, hierarchy, 0) or ()))
    for _ in solver.turns(_ITERATIONS):
        solver.step()
    squares = system.weigh(np.square(solver.misfit, dtype=float))
    return np.moveaxis(squares, -3, 0).reshape(squares.shape[-3], -1).mean(axis=1)


def pixel_noise(plan: Plan, batch: Batch, diagonal: float, quiet: float) -> Decision[float | None]:
    """Bound the variance of the noise in a batch of one, if it was made of the grid's pixels.

    `quiet` is another bound on it.
    """
    status.stage("trying whether the data were made of these pixels")
    geometry = plan.projector.geometry
    assert geometry is not None
    low, high = window(geometry.vol_geom, geometry.dims)
    # Along the axis, every view would favour slices that line up with the detector's rows.
    moved = [axis != geometry.rotation_axis for axis in range(geometry.ndim)]
    half, dims = (geometry.spacing * [0, *moved][-3:])[::-1] / 2, np.add(geometry.dims, moved)
    aside = from_astra(geometry.proj_geom, volume_dict(tuple(dims), low - half, high + half))
    projectors = plan.projector, regridded(plan.projector, aside)
    own, other = (_misfits(plan, batch, each, diagonal) for each in projectors)
    gain = float(np.median(other[own > 0] / own[own > 0])) if own.any() else math.inf
    reason = f"pixels half a step aside leave {gain:.2f} times the squared misfit"
    if gain < _FAVOURED:
        return Decision(None, f"a real object, as {reason}")
    freedom = 1 - math.prod(geometry.dims) / math.prod(geometry.dimsd)
    bound = float(np.median(own)) / freedom if freedom > 0 else math.inf
    # With few rays to spare, a solve for no noise at all would only amplify rounding.
    bound = min(bound, quiet) if freedom > _SPARE else bound
    return Decision(bound, f"data made of these pixels, as {reason}")
