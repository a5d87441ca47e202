"""Fan-beam projection through the Fourier projector of a parallel beam.

Every ray of a fan is a line with a direction and a distance from the centre, and so lies between
the rays of a dense parallel scan, from which it is interpolated. That holds for any orbit.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..geometry import Geometry, from_index_space
from ..runtime.cache import digest
from ..runtime.jit import lean_kernel
from ..runtime.simd import load, store, total, zeros
from ..runtime.threads import parallel_ranges
from ..runtime.vectors import Array, as_batch, one_by_one
from .base import Projector
from .fourier import Fourier, Sampling
from .native.planar import Planar

# The parallel kernel that stands for each one of a fan beam.
FAN_KERNELS = {"linear": "linear", "strip_fanflat": "strip"}
# `Projector.deviation`. It was 0.04 to 0.05 for both kernels, on dense, sparse and wedge scans.
_DEVIATION = 0.05
# The parallel scan has so many views to a pixel of the diameter, so many rays to a pixel, and the
# waves up to so many cycles a pixel. A third more of each halves the deviation, in twice the time.
_VIEWS, _RAYS, HIGHEST = 1.5, 1.5, 0.75
# The interpolation takes so many views and rays, and suits waves up to _BAND cycles a sample.
_VIEW_TAPS, _COLUMN_TAPS, _BAND = 6, 8, 0.36
# Its weights are listed for this many places between two samples.
_PHASES = 1024


def _interpolation(taps: int, dtype: np.dtype[Any]) -> Array:
    """Return, for each phase, the weights that give the least error in the mean over all waves.

    Slow waves and the constant count most, since they hold nearly all of a projection.
    """

    def covariance(gaps: Array) -> Array:
        return np.sinc(2 * _BAND * gaps) + 1e3 * np.sinc(0.2 * _BAND * gaps) + 1e6

    samples, wanted = np.arange(taps), taps // 2 - 1 + (np.arange(_PHASES) + 0.5) / _PHASES
    known = covariance(samples - samples[:, None])
    return np.linalg.solve(known, covariance(wanted - samples[:, None])).T.astype(dtype, order="C")


@lean_kernel
def _sweep(dense: Array, places: Array, weights: Any, data: Array, back: bool) -> None:
    """Interpolate `data` from the parallel scan, or with `back` add the transpose to that."""
    like, length = zeros(dense, _COLUMN_TAPS), dense.shape[1]
    for ray in range(len(data)):
        view, column = np.int64(places[ray, 0]), np.int64(places[ray, 1])
        across = load(weights[1], column % _PHASES * _COLUMN_TAPS, like)
        at, sums = view // _PHASES * length + column // _PHASES, like
        for tap in range(_VIEW_TAPS):
            share, line = weights[0][view % _PHASES, tap], load(dense, at + tap * length, like)
            if back:
                store(dense, at + tap * length, line + across * (share * data[ray]))
            sums += line * share
        if not back:
            data[ray] = total(sums * across)


@lean_kernel
def _locate(vectors: Array, centre: Any, shape: Any, places: Array) -> None:
    """Write the first view and column of the parallel scan that each ray reads, in phases."""
    for view in range(len(vectors)):
        y, x = vectors[view, 0, 1], vectors[view, 0, 2]
        for column in range(places.shape[1]):
            dy = vectors[view, 1, 1] + column * vectors[view, 2, 1] - y
            dx = vectors[view, 1, 2] + column * vectors[view, 2, 2] - x
            sign = math.copysign(1.0, dy)
            dy, dx = sign * dy, sign * dx
            distance = ((y - centre[0]) * dx - (x - centre[1]) * dy) / math.sqrt(dy * dy + dx * dx)
            turn = math.atan2(dy, dx) / math.pi * (shape[0] - _VIEW_TAPS)
            first = _RAYS * distance + shape[1] // 2 + 1 - _COLUMN_TAPS // 2
            places[view, column, 0] = _PHASES * turn
            places[view, column, 1] = _PHASES * min(max(first, 0), shape[1] - _COLUMN_TAPS)


def parallel_scan(fan: Geometry) -> Geometry:
    """Return the dense parallel scan, with the further views and rays that interpolation needs."""
    points, rays = (each[..., 1:] for each in fan.corner_rays)
    points = points - (np.array(fan.dims) - 1) / 2
    reach = np.abs(points[..., 0] * rays[..., 1] - points[..., 1] * rays[..., 0]).max()
    radius = min(reach, math.hypot(*fan.dims) / 2 + fan.pitch + 2)
    count, half = math.ceil(_VIEWS * 2 * radius), math.ceil(_RAYS * radius) + _COLUMN_TAPS
    angles = (np.arange(count + _VIEW_TAPS) + 1 - _VIEW_TAPS // 2) * np.pi / count
    zero, sine, cosine = 0 * angles, np.sin(angles), np.cos(angles)
    across = np.column_stack([zero, cosine, -sine]) / _RAYS
    first = (fan.grid - 1) / 2 - half * across
    vectors = np.column_stack([zero, sine, cosine]), first, across, np.outer(zero + 1, [1, 0, 0])
    shape = len(angles), 2 * half + 1
    return from_index_space(fan.dims, shape, False, np.stack(vectors, axis=1), fan.spacing)


class Rebinned(Projector):
    """A projector that is close to a fan-beam kernel. Its back projection is its transpose."""

    name = "fourier"
    geometry: Geometry
    kernel: str

    def __init__(
        self,
        geometry: Geometry,
        dtype: np.dtype[Any],
        kernel: str = "linear",
        model: Projector | None = None,
    ) -> None:
        self._model = model or Planar(geometry, dtype)
        self.geometry, self.dtype, self.kernel = geometry, dtype, kernel
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.key = digest("rebinned", kernel, geometry.key, dtype)
        sampling = Sampling(HIGHEST, ray_width=_RAYS * geometry.pitch)
        self._parallel = Fourier(
            parallel_scan(geometry), dtype, FAN_KERNELS[kernel], None, sampling
        )
        self._weights = tuple(_interpolation(taps, dtype) for taps in (_VIEW_TAPS, _COLUMN_TAPS))
        self.deviation = max(_DEVIATION, self._parallel.deviation)

    @property
    def model(self) -> Projector:
        return self._model

    @cached_property
    def _places(self) -> Array:
        places, vectors = np.empty((*self.dimsd, 2), np.int32), self.geometry.vectors
        scan = tuple((size - 1) / 2 for size in self.dims), self._parallel.dimsd

        def locate(first: int, stop: int) -> None:
            _locate(vectors[first:stop], *scan, places[first:stop])

        parallel_ranges(locate, len(vectors), 50 * places.size)
        return places.reshape(-1, 2)

    def forward(self, images: Array) -> Array:
        return as_batch([self._forward_one(image) for image in one_by_one(images)])

    def back(self, data: Array) -> Array:
        return as_batch([self._back_one(one) for one in one_by_one(data)])

    def _forward_one(self, image: Array) -> Array:
        sweep = partial(_sweep, self._parallel.forward(image[..., None])[..., 0])
        places, data = self._places, np.empty(math.prod(self.dimsd), self.dtype)

        def interpolate(first: int, stop: int) -> None:
            sweep(places[first:stop], self._weights, data[first:stop], False)

        parallel_ranges(interpolate, len(data), 16 * len(data))
        return data.reshape(self.dimsd)

    def _back_one(self, data: Array) -> Array:
        dense = np.zeros(self._parallel.dimsd, self.dtype)
        _sweep(dense, self._places, self._weights, data.ravel(), True)
        return self._parallel.back(dense[..., None])[..., 0]


def fourier_form(
    geometry: Geometry, dtype: np.dtype[Any], kernel: str = "linear", model: Projector | None = None
) -> Projector:
    """Return the Fourier projector that stands for a kernel on a parallel or a fan beam."""
    return (Rebinned if geometry.divergent else Fourier)(geometry, dtype, kernel, model)
