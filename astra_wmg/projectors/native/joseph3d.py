"""Our Joseph projector for cone beam and tilted parallel beam.

Rays are grouped by major axis and pass through a few planes at a time. The planes are copied
with every pair of neighbouring lines interleaved, which makes the four voxels of a bilinear
step one vector. The back projection is the same loop run in reverse; each thread owns its
planes, so it needs no atomics.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry
from ...runtime.cache import digest
from ...runtime.jit import kernel
from ...runtime.simd import absolute, floor, lane, lane_numbers, load, store, total, zeros
from ...runtime.threads import parallel_map, parallel_ranges, thread_count
from ...runtime.vectors import Array
from ..base import Projector
from .rays import clip_steps, joseph_rows, major_axes, trace

_MAX_PLANES = 64


@kernel
def _sweep(
    planes: Array,
    top: int,
    axis: int,
    scan: tuple[Array, Array, bool, Array],
    data: Array,
    back: bool,
    first_row: int,
    stop_row: int,
) -> None:
    """Add the projection of interleaved planes to `data`, or with `back` the reverse."""
    vectors, spacing, divergent, axes = scan
    like = zeros(planes, 4)
    depth, lines, points = planes.shape[0], planes.shape[1], planes.shape[2]
    inner_corner = floor(lane_numbers(like) * 0.5)
    outer_corner = lane_numbers(like) - inner_corner * 2
    for row in range(first_row, stop_row):
        for view in range(data.shape[1]):
            for column in range(data.shape[2]):
                if axes[row, view, column] != axis:
                    continue
                _, outer, outer_slope, inner, inner_slope, length = trace(
                    vectors, spacing, divergent, row, view, column
                )
                outer, inner = outer + top * outer_slope, inner + top * inner_slope
                first, stop = clip_steps(outer, outer_slope, lines - 2, np.int64(0), depth)
                first, stop = clip_steps(inner, inner_slope, points - 3, first, stop)
                value = like + length * data[row, view, column]
                sums, step = like, like + first
                for plane in range(first, stop):
                    # The absolute value keeps rounding from stepping out of the padding.
                    p = absolute(step * outer_slope + (outer + 1))
                    q = absolute(step * inner_slope + (inner + 1))
                    index = 2 * ((plane * lines + int(lane(p, 0))) * points + int(lane(q, 0)))
                    weights = absolute(
                        (p - floor(p) + (outer_corner - 1)) * (q - floor(q) + (inner_corner - 1))
                    )
                    if back:
                        store(planes, index, load(planes, index, like) + weights * value)
                    else:
                        sums += weights * load(planes, index, like)
                    step += 1
                if not back:
                    data[row, view, column] += length * total(sums)


class Joseph3D(Projector):
    """Projects volumes one by one."""

    name = "joseph"
    geometry: Geometry

    def __init__(self, geometry: Geometry, dtype: np.dtype[Any]) -> None:
        self.geometry, self.dtype = geometry, dtype
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.key = digest(self.name, geometry.key, dtype)
        rays = geometry.vectors, geometry.spacing, geometry.divergent
        axes = major_axes(*rays, geometry.detector)
        self._scan = (*rays, axes)
        self._axes = [axis for axis in range(3) if (axes == axis).any()]

    def rows(self) -> Iterator[csr_array]:
        return joseph_rows(self.geometry, self.dtype)

    def forward(self, images: Array) -> Array:
        data = np.zeros((images.shape[-1], *self.dimsd), self.dtype)
        for volume, sums in zip(np.moveaxis(images, -1, 0), data, strict=True):
            for axis in self._axes:
                for top, voxels in _slabs(volume, axis, _MAX_PLANES):
                    planes = self._planes_for(voxels)
                    planes[:, 1:-1, 1:-2, 0] = planes[:, :-2, 1:-2, 1] = voxels
                    sweep = partial(_sweep, planes, top, axis, self._scan, sums, False)
                    parallel_ranges(sweep, len(sums), sums.size * len(voxels))
        return np.ascontiguousarray(np.moveaxis(data, 0, -1))

    def back(self, data: Array) -> Array:
        images = np.zeros((*self.dims, data.shape[-1]), self.dtype)
        for index in range(data.shape[-1]):
            values = np.ascontiguousarray(data[..., index])
            for axis in self._axes:
                threads = thread_count()
                count = threads * math.ceil(self.dims[axis] / (threads * _MAX_PLANES))
                slabs = _slabs(images[..., index], axis, math.ceil(self.dims[axis] / count))
                parallel_map(partial(self._back_into, values, axis), slabs)
        return images

    def _back_into(self, values: Array, axis: int, slab: tuple[int, Array]) -> None:
        top, voxels = slab
        planes = self._planes_for(voxels)
        _sweep(planes, top, axis, self._scan, values, True, 0, len(values))
        voxels += planes[:, 1:-1, 1:-2, 0] + planes[:, :-2, 1:-2, 1]

    def _planes_for(self, voxels: Array) -> Array:
        depth, lines, points = voxels.shape
        return np.zeros((depth, lines + 2, points + 3, 2), self.dtype)


def _slabs(volume: Array, axis: int, depth: int) -> list[tuple[int, Array]]:
    planes = np.moveaxis(volume, axis, 0)
    return [(top, planes[top : top + depth]) for top in range(0, len(planes), depth)]
