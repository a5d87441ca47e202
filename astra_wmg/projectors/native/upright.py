"""Our Joseph projector for circular, helical, offset and yawed cone beams: an upright detector."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...geometry import Geometry
from ...runtime.simd import REGISTER_BYTES
from ...runtime.threads import parallel_map, parallel_ranges, thread_count
from ...runtime.vectors import Array, aligned_zeros
from . import kernels_upright
from .joseph3d import Joseph3D
from .rays import TIE_MARGIN

# A strip should stay in the last cache, and deeper ones gained nothing.
_STRIP_BYTES, _DEPTHS = 5e6, (4, 16)
_TILE = 8, 16
# A detector column may lean by this many voxels over its length.
_LEAN = 1e-5


class _Columns(NamedTuple):
    """The detector columns whose rays step along one axis: their paths and their numbers."""

    axis: int
    paths: Array
    numbers: Array


def is_upright(geometry: Geometry) -> bool:
    """Say whether the upright kernels give Joseph's weights on a 3D scan."""
    source, first, across, up = geometry.vectors.transpose(1, 0, 2)
    rise = up[:, 0] * np.sign(up[0, 0])
    if np.abs(up[:, 1:]).max() * geometry.dimsd[0] > _LEAN or rise.min() <= 0:
        return False
    # Within a view, rays are flattest against their major axis where they run along a diagonal.
    rays = np.abs(geometry.corner_rays[1])
    if (rays[..., 0] > 0.65 * np.hypot(rays[..., 1], rays[..., 2])).any():
        return False
    if geometry.divergent:  # Rows draw together toward the source, and cross there.
        normal = np.stack([across[:, 2], -across[:, 1]], axis=1)
        depth = ((first - source)[:, 1:] * normal).sum(axis=1)
        half = np.array(geometry.dims[1:]) / 2
        centre = ((half - 0.5 - source[:, 1:]) * normal).sum(axis=1) / depth
        rise = rise * (centre - np.abs(normal) @ (half + 1) / np.abs(depth))
    return bool(rise.min() > 2 / kernels_upright.MOST_TAPS)


class Upright(Joseph3D):
    """The same matrix as the general projector's, many times as fast."""

    @cached_property
    def _rays(self) -> tuple[list[_Columns], Array, int]:
        """The sweeps, the terms of the step lengths, and the direction in which rows go up."""
        geometry, (rows, _, columns) = self.geometry, self.dimsd
        source, first, across, up = geometry.vectors.transpose(1, 0, 2)[:, :, None]
        order = 1 if up[0, 0, 0] > 0 else -1
        points = first + np.arange(columns)[:, None] * across + (order < 0) * (rows - 1) * up
        rays = (points - source if geometry.divergent else source + 0 * points).reshape(-1, 3)
        points, rise = points.reshape(-1, 3), np.abs(up[:, 0, 0]).repeat(columns)
        flat = np.abs(rays[:, 2]) > TIE_MARGIN * np.abs(rays[:, 1])
        major, minor = (np.where(flat, v[:, 2:0:-1].T, v[:, 1:].T) for v in (points, rays))
        (along, beside), (run, sideways) = major, minor
        # From one row to the next the direction rises, if rays diverge, and the point always does.
        slopes = np.array([sideways, rays[:, 0], rise * geometry.divergent]) / run
        starts = np.array([beside, points[:, 0], rise]) - along * slopes
        paths = np.stack([starts, slopes], axis=2).transpose(1, 0, 2).reshape(-1, 6)
        level = np.square(rays[:, 1:] * geometry.spacing[1:]).sum(axis=1) / run**2
        lengths = np.column_stack([level, *slopes[1:] * geometry.spacing[0]])
        # Neighbouring views cross the same voxels, so tiles of the sinogram keep them in cache.
        view, column = np.divmod(np.arange(len(paths)), columns)
        tiled = np.lexsort((column // _TILE[1], view // _TILE[0]))
        numbers = [tiled[flat[tiled] == (axis == 2)] for axis in (1, 2)]
        sweeps = [_Columns(k, paths[own], own) for k, own in enumerate(numbers, 1) if own.size]
        return sweeps, lengths, order

    def _whole_vectors(self, count: int) -> int:
        return count + -count % (REGISTER_BYTES // self.dtype.itemsize)

    def _packed(self) -> Array:
        rows, views, columns = self.dimsd
        return aligned_zeros((views * columns, self._whole_vectors(rows)), self.dtype)

    def _strip_shape(self, axis: int) -> tuple[int, int, int]:
        plane = self.dims[3 - axis] + 2, self._whole_vectors(self.dims[0])
        depth = int(np.clip(_STRIP_BYTES / (plane[0] * plane[1] * self.dtype.itemsize), *_DEPTHS))
        return min(depth, -(-self.dims[axis] // thread_count())), *plane

    @staticmethod
    def _facing(volume: Array, strip: Array, axis: int, top: int) -> tuple[Array, Array]:
        """Return a strip's voxels as (z, y, x), and their places in the strip as (y, x, z)."""
        planes = slice(top, top + len(strip))
        if axis == 1:
            return volume[:, planes], strip[:, 1:-1]
        return volume[:, :, planes], strip[:, 1:-1].swapaxes(0, 1)

    def _move_data(self, data: Array, packed: Array, unpack: bool) -> None:
        """Copy the data into packed lines, or add those to the data, times the step lengths."""
        (rows, views, columns), (_, lengths, order) = self.dimsd, self._rays

        def move(first: int, stop: int) -> None:
            part = slice(first * columns, stop * columns)
            lines = packed[part].reshape(-1, columns, packed.shape[1])
            if unpack:
                kernels_upright.scale(packed[part], rows, lengths[part])
            kernels_upright.turn(data[::order, first:stop], lines, unpack)
            if not unpack:
                kernels_upright.scale(packed[part], rows, lengths[part])

        parallel_ranges(move, views, 4 * data.size)

    def _forward_one(self, volume: Array, data: Array) -> None:
        packed, rows = self._packed(), self.dimsd[0]

        def fill(voxels: Array, places: Array, first: int, stop: int) -> None:
            kernels_upright.turn(voxels[:, first:stop], places[first:stop], False)

        def project(strip: Array, top: int, sweep: _Columns, first: int, stop: int) -> None:
            paths, numbers = sweep.paths[first:stop], sweep.numbers[first:stop]
            kernels_upright.forward(strip, top, paths, numbers, packed, rows)

        for sweep in self._rays[0]:
            buffer = aligned_zeros(self._strip_shape(sweep.axis), self.dtype)
            for top in range(0, self.dims[sweep.axis], len(buffer)):
                strip, count = buffer[: self.dims[sweep.axis] - top], len(sweep.paths)
                voxels, places = self._facing(volume, strip, sweep.axis, top)
                parallel_ranges(partial(fill, voxels, places), len(places), 4 * strip.size)
                parallel_ranges(
                    partial(project, strip, top, sweep), count, count * rows * len(strip) / 4
                )
        self._move_data(data, packed, unpack=True)

    def _back_one(self, data: Array, volume: Array) -> None:
        packed = self._packed()
        self._move_data(data, packed, unpack=False)

        def project(sweep: _Columns, shape: tuple[int, int, int], top: int) -> None:
            strip = aligned_zeros(shape, self.dtype)[: self.dims[sweep.axis] - top]
            kernels_upright.back(strip, top, sweep.paths, sweep.numbers, packed, self.dimsd[0])
            kernels_upright.turn(*self._facing(volume, strip, sweep.axis, top), True)

        for sweep in self._rays[0]:  # Each thread owns its planes, so it needs no atomics.
            shape = self._strip_shape(sweep.axis)
            parallel_map(partial(project, sweep, shape), range(0, self.dims[sweep.axis], shape[0]))
