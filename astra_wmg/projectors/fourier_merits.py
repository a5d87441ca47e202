"""When the Fourier projector is quicker than an exact one."""

import math

from ..geometry import Geometry
from .fourier import KERNELS, Sampling, sample_counts
from .rebinned import FAN_KERNELS, HIGHEST, parallel_scan

# A sample of the spectrum, and a pixel, each take as long as this many steps of our Joseph kernel.
_SAMPLE_COST, _PIXEL_COST = 110, 110
# A step of each kernel takes this long in the same unit, and that share as long in a stack.
_STEP_COST = {"linear": 1, "line": 1.1, "distance_driven": 1.4, "strip": 2.4, "strip_fanflat": 3.5}
_STACK_DISCOUNT = 0.5
# The steps of a fan take this much longer, and each of its rays costs as much as a sample.
_FAN_COST = 1.6
# Below this many steps, importing ducc0 and making a plan take longer than they save.
_FEWEST_STEPS = 5e7


def is_quicker(geometry: Geometry, kernel: str | None, stacked: bool = False) -> bool:
    """Say whether the Fourier projector takes under half the time of our exact `kernel`.

    Less of a gain is lost again where the solve has to end on the exact kernel.
    """
    served = FAN_KERNELS if geometry.divergent else KERNELS
    if geometry.ndim != 2 or kernel is None or kernel not in served:
        return False
    pixels = math.prod(geometry.dims)
    steps = math.prod(geometry.dimsd) * min(max(geometry.dims), pixels / geometry.dimsd[1])
    if steps < _FEWEST_STEPS:
        return False
    exact = steps * _STEP_COST[kernel] * (_STACK_DISCOUNT if stacked else 1)
    scan, sampling = geometry, Sampling()
    if geometry.divergent:
        scan, sampling, exact = parallel_scan(geometry), Sampling(HIGHEST), _FAN_COST * exact
    samples = scan.dimsd[0] * sample_counts(scan, sampling)[1]
    samples += math.prod(geometry.dimsd) * geometry.divergent
    return 2 * (_SAMPLE_COST * samples + _PIXEL_COST * pixels) < exact
