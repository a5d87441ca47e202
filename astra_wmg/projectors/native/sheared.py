"""A quicker stand-in for Joseph's projector, where the detector is rolled by a few degrees."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...geometry import Geometry
from ...runtime.cache import digest
from ...runtime.simd import REGISTER_BYTES
from ..base import Projector
from . import kernels_leaning, kernels_sheared
from .upright import Kernels, Upright, is_upright, leans

# Minimisers lay up to this many leans apart, relative to the norm of the image's Laplacian.
_DEVIATION = 0.2
# Beyond this lean a solve would have to end on the exact kernels anyway.
_STEEPEST = 0.055
# The kernels read windows of two vectors, so rows and slices must be within this factor in pitch.
_WIDEST = 1.9


def _lean(geometry: Geometry) -> float:
    up = geometry.vectors[:, 3]
    return float((np.hypot(up[:, 1], up[:, 2]) / np.abs(up[:, 0])).max())


def is_slightly_rolled(geometry: Geometry) -> bool:
    """Say whether `Sheared` can stand for the exact projector of a scan, and is quicker."""
    is_rolled = geometry.ndim == 3 and leans(geometry) and is_upright(geometry)
    return is_rolled and _lean(geometry) < _STEEPEST


class Sheared(Upright):
    """It has Joseph's weights to within a quarter of the lean of the detector's columns.

    Where its own kernels do not apply or gain nothing, it uses the exact ones.
    """

    name = "sheared"

    def __init__(self, geometry: Geometry, dtype: np.dtype[Any]) -> None:
        super().__init__(geometry, dtype)
        self.key, self.deviation = digest(self.name, self.key), _DEVIATION * _lean(geometry)

    @cached_property
    def model(self) -> Projector:
        return Upright(self.geometry, self.dtype)

    @cached_property
    def _kernels(self) -> Kernels:
        exact, (steps, lean, bend) = super()._kernels, self._extremes()
        height = max(self.dims[0], self.dimsd[0])
        if (
            exact.forward is not kernels_leaning.forward
            or lean * (REGISTER_BYTES // self.dtype.itemsize - 1) >= 1
            or np.abs(np.log(steps)).max(initial=0) + 2 * bend * height > np.log(_WIDEST)
            or bend**2 * height**3 > 4 * lean  # The rows would be too far from a parabola.
        ):
            return exact
        side = 2 * math.ceil(lean * (self._whole_vectors(self.dims[0]) + 1)) + 4
        pair = (partial(each, side) for each in (kernels_sheared.forward, kernels_sheared.back))
        return Kernels(next(pair), next(pair), 0, side)
