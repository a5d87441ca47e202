"""The Fourier projector as a stand-in for an exact one, for as long as it is accurate enough."""

import math

from ..geometry import Geometry
from ..runtime.vectors import Array
from .base import Projector
from .fourier import KERNELS, Fourier, sample_counts

# The distance between the minimisers for a kernel and for its Fourier form was at most this times
# the image's roughness. Measured on dense, sparse and wedge scans, lambda 0.1 to 3 diagonals.
_DEVIATION = {"linear": 0.025, "strip": 0.016, "distance_driven": 0.025, "line": 0.08}
# With this many rays a pixel and no missing wedge, it was at most that share of the above.
_DENSE, _DENSE_SHARE = 0.7, 0.6
# The time of a sample of the spectrum, and of a pixel, in steps of our Joseph kernel.
_SAMPLE_COST, _PIXEL_COST = 110, 110
# A step of each kernel, in the same unit; on a stack, steps cost less.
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


class Accelerated(Projector):
    """Projects in Fourier space until `make_exact` is called. Each solve needs its own."""

    def __init__(self, exact: Projector) -> None:
        assert exact.geometry is not None and exact.kernel is not None
        self._exact, self.kernel, self.geometry = exact, exact.kernel, exact.geometry
        self.dims, self.dimsd, self.dtype = exact.dims, exact.dimsd, exact.dtype
        self._current: Projector = Fourier(exact.geometry, exact.dtype, exact.kernel)
        self.name, self.key = self._current.name, self._current.key
        # ASTRA's kernels are not all right on oblong pixels, and their Fourier forms are.
        oblong = not math.isclose(*exact.geometry.spacing[1:], rel_tol=1e-5)
        self.deviation = math.inf if oblong else _DEVIATION[exact.kernel]
        if (
            math.prod(self.dimsd) >= _DENSE * math.prod(self.dims)
            and not self.geometry.limited_angle
        ):
            self.deviation *= _DENSE_SHARE

    def make_exact(self) -> None:
        self._current, self.deviation = self._exact, 0.0

    @property
    def model(self) -> Projector:
        return self._exact.model

    def forward(self, images: Array) -> Array:
        return self._current.forward(images)

    def back(self, data: Array) -> Array:
        return self._current.back(data)
