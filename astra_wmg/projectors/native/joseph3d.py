"""Our Joseph projector for any 3D scan, such as a rolled detector or laminography.

Rays are grouped by major axis and pass through a few planes at a time. The planes are copied
with every pair of neighbouring lines interleaved, which makes the four voxels of a bilinear
step one vector. The back projection is the same loop run in reverse; each thread owns its
planes, so it needs no atomics.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry
from ...runtime.cache import digest
from ...runtime.jit import inline, kernel
from ...runtime.simd import floor, lane_numbers, load, store, total, zeros
from ...runtime.threads import parallel_map, parallel_ranges, thread_count
from ...runtime.vectors import Array, as_batch, one_by_one
from ..base import Projector
from .rays import clip_steps, joseph_rows, major_axes, trace

_MAX_PLANES, _ROWS_TOGETHER = 64, 8


@inline
def _steps(start: float, slope: float, size: int, first: int, stop: int) -> tuple[int, int]:
    """`clip_steps`, without its division for the many rays that stay inside."""
    one, other = start + first * slope, start + stop * slope
    if min(one, other) > -1 and max(one, other) < size:
        return first, stop
    return clip_steps(start, slope, size, first, stop)


@inline
def _locate(line: Any, planes: Array, first: int, places: Array, shares: Array) -> None:
    """Write where each step's four voxels lie, and its two fractions. This loop is vectorised."""
    number, (_, lines, points, _) = planes.dtype.type, planes.shape
    outer, outer_slope, inner, inner_slope = (
        number(line[0]),
        number(line[1]),
        number(line[2]),
        number(line[3]),
    )
    for step in range(_MAX_PLANES):  # A fixed count leaves no remainder to do one by one.
        # The absolute value keeps rounding from stepping out of the padding.
        p, q = (
            abs(outer + number(np.int32(step)) * outer_slope),
            abs(inner + number(np.int32(step)) * inner_slope),
        )
        i, j = np.int32(p), np.int32(q)
        places[step] = ((first + np.int64(step)) * lines + i) * points + j
        shares[0, step], shares[1, step] = p - number(i), q - number(j)


@inline
def _corners(shares: Array, step: int, signs: Any) -> Any:
    outer_sign, outer_base, inner_sign, inner_base = signs
    return (outer_sign * shares[0, step] + outer_base) * (inner_sign * shares[1, step] + inner_base)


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
    signs = outer_corner * 2 - 1, 1 - outer_corner, inner_corner * 2 - 1, 1 - inner_corner
    places, shares = np.zeros(_MAX_PLANES, np.uint32), np.zeros((2, _MAX_PLANES), planes.dtype)
    # Views of a few rows at a time cross the same voxels, which then stay in cache.
    for rows in range(first_row, stop_row, _ROWS_TOGETHER):
        for view in range(data.shape[1]):
            for row in range(rows, min(rows + _ROWS_TOGETHER, stop_row)):
                for column in range(data.shape[2]):
                    if axes[row, view, column] != axis:
                        continue
                    _, p, dp, q, dq, length = trace(vectors, spacing, divergent, row, view, column)
                    first, stop = _steps(p + top * dp, dp, lines - 2, np.int64(0), depth)
                    first, stop = _steps(q + top * dq, dq, points - 3, first, stop)
                    if first >= stop:
                        continue
                    line = p + (top + first) * dp + 1, dp, q + (top + first) * dq + 1, dq
                    count = stop - first
                    _locate(line, planes, first, places, shares)
                    if back:
                        value = like + length * data[row, view, column]
                        for step in range(np.uint64(count)):
                            at, weights = 2 * np.int64(places[step]), _corners(shares, step, signs)
                            store(planes, at, load(planes, at, like) + weights * value)
                        continue
                    sums = other = like  # Two sums, so that no step waits for the last.
                    for step in range(np.uint64(count)):
                        voxels = load(planes, 2 * np.int64(places[step]), like)
                        sums, other = other, sums + _corners(shares, step, signs) * voxels
                    data[row, view, column] += length * total(sums + other)


class Joseph3D(Projector):
    """Projects volumes one by one."""

    name = "joseph"
    geometry: Geometry

    def __init__(self, geometry: Geometry, dtype: np.dtype[Any]) -> None:
        self.geometry, self.dtype = geometry, dtype
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.key = digest(self.name, geometry.key, dtype)

    @cached_property
    def _scan(self) -> tuple[Array, Array, bool, Array]:
        rays = self.geometry.traced, self.geometry.spacing, self.geometry.divergent
        return *rays, major_axes(*rays, self.geometry.detector)

    @cached_property
    def _axes(self) -> list[int]:
        return [axis for axis in range(3) if (self._scan[-1] == axis).any()]

    def rows(self) -> Iterator[csr_array]:
        return joseph_rows(self.geometry, self.dtype)

    def forward(self, images: Array) -> Array:
        data = [np.zeros(self.dimsd, self.dtype) for _ in range(images.shape[-1])]
        for volume, sums in zip(one_by_one(images), data, strict=True):
            self._forward_one(volume, sums)
        return as_batch(data)

    def back(self, data: Array) -> Array:
        images = [np.zeros(self.dims, self.dtype) for _ in range(data.shape[-1])]
        for values, volume in zip(one_by_one(data), images, strict=True):
            self._back_one(values, volume)
        return as_batch(images)

    def _forward_one(self, volume: Array, data: Array) -> None:
        for axis in self._axes:
            for top, voxels in _slabs(volume, axis, _MAX_PLANES):
                planes = self._planes_for(voxels)
                planes[:, 1:-1, 1:-2, 0] = planes[:, :-2, 1:-2, 1] = voxels
                sweep = partial(_sweep, planes, top, axis, self._scan, data, False)
                parallel_ranges(sweep, len(data), data.size * len(voxels))

    def _back_one(self, data: Array, volume: Array) -> None:
        threads = thread_count()
        for axis in self._axes:
            count = threads * math.ceil(self.dims[axis] / (threads * _MAX_PLANES))
            slabs = _slabs(volume, axis, math.ceil(self.dims[axis] / count))
            parallel_map(partial(self._back_into, data, axis), slabs)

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
