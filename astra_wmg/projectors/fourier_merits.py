"""When the Fourier projector is quicker than an exact one."""

import math

from ..geometry import Geometry
from .fourier import KERNELS, sample_counts

# A sample of the spectrum, and a pixel, each take as long as this many steps of our Joseph kernel.
_SAMPLE_COST, _PIXEL_COST = 110, 110
# A step of each kernel takes this long in the same unit, and that share as long in a stack.
_STEP_COST = {"linear": 1, "line": 1.1, "distance_driven": 1.4, "strip": 2.4}
_STACK_DISCOUNT = 0.5
# Below this many steps, importing ducc0 and making a plan take longer than they save.
_FEWEST_STEPS = 5e7


def is_quicker(geometry: Geometry, kernel: str | None, stacked: bool = False) -> bool:
    """Say whether the Fourier projector takes under half the time of our exact `kernel`.

    Less of a gain is lost again where the solve has to end on the exact kernel.
    """
    if geometry.ndim != 2 or geometry.divergent or kernel not in KERNELS:
        return False
    views, pixels = geometry.dimsd[0], math.prod(geometry.dims)
    steps = math.prod(geometry.dimsd) * min(max(geometry.dims), pixels / geometry.dimsd[1])
    fourier = _SAMPLE_COST * views * sample_counts(geometry)[1] + _PIXEL_COST * pixels
    exact = steps * _STEP_COST[kernel] * (_STACK_DISCOUNT if stacked else 1)
    return steps >= _FEWEST_STEPS and 2 * fourier < exact
