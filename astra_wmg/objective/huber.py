"""The edge-preserving penalty `R(x) = sum delta^2 (sqrt(1 + |grad x|^2 / delta^2) - 1)`.

With the diffusivity `w = 1 / sqrt(1 + |grad x|^2 / delta^2)`, its gradient is `grad^T w grad x`.
The quadratic penalty with those weights touches R at x and lies above it elsewhere (Charbonnier
et al. 1997, doi:10.1109/83.551699).
"""

import numpy as np

from ..runtime.arrays import copy
from ..runtime.devices import namespace
from ..runtime.vectors import Array, add_scaled, dot
from .differences import gradient_transpose
from .penalty import Curvature, SmoothTerm
from .system import System


class Huber(SmoothTerm):
    """`regularization * R` for the batches of a system, with `edge_scale` as delta."""

    def __init__(self, system: System, regularization: float, edge_scale: float) -> None:
        self.regularization, self.edge_scale = float(regularization), float(edge_scale)
        self._system, self._steepness = system, min(1 / self.edge_scale, 1e37)

    def _sharpness(self, unit: float) -> float:
        return min(float(unit) / self.edge_scale, 1e15) ** 2

    @staticmethod
    def _weights(field: Array, sharpness: float) -> Array:
        return (1 + sharpness * namespace(field).sum(field * field, axis=0)) ** -0.5

    def diffusivity(self, images: Array) -> Array:
        """Return w: 1 where the images are flat, and near 0 on their edges."""
        return self._weights(self._steepness * self._system.gradient(images), 1.0)

    def add_diffusion(self, target: Array, sign: float, images: Array, diffusivity: Array) -> None:
        """Add `sign * regularization * grad^T w grad images` to `target`."""
        flow = diffusivity * self._system.gradient(images)
        target += sign * self.regularization * gradient_transpose(flow, self._system.slice_gain)

    def descend(self, residual: Array, images: Array) -> Curvature:
        diffusivity = self.diffusivity(images)
        self.add_diffusion(residual, -1, images, diffusivity)
        return Curvature(
            self.regularization,
            diffusivity,
            4 * len(self._system.dims),
            lambda laplacian: laplacian,
            lambda target, steps: self.add_diffusion(target, 1, steps, diffusivity),
        )

    def in_plane(self, images: Array, one: Array, other: Array, place: Array, unit: float) -> Array:
        point = copy(images)
        add_scaled(point, place[0], one)
        add_scaled(point, place[1], other)
        g, u, v = (self._system.gradient(each) / float(unit) for each in (point, one, other))
        weights = self._weights(g, self._sharpness(unit))
        pairs = (g, u), (g, v), (u, u), (u, v), (v, v)
        return self.regularization * unit**2 * np.array([dot(weights * a, b) for a, b in pairs])
