"""Our Joseph projector for circular, helical, offset and yawed cone beams.

The detector is flat or curved, and its columns are upright or lean a little.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...geometry import Geometry
from ...runtime.simd import REGISTER_BYTES
from ...runtime.threads import parallel_ranges, thread_count
from ...runtime.vectors import Array, aligned_zeros
from . import kernels_leaning, kernels_matched, kernels_upright
from .joseph3d import Joseph3D
from .rays import TIE_MARGIN

# A strip should stay in the last cache, and deeper ones gained nothing.
_STRIP_BYTES, _DEPTHS = 5e6, (4, 16)
_TILE = 8, 16
# A detector column that leans by this many voxels over its length counts as upright.
_UPRIGHT = 1e-5
# The kernels for matched rows bound the rise only if no column bends by more than this.
_BENT = 0.04
# Beyond this slope of a column, the general projector is as quick.
_STEEPEST_LEAN = 0.15


class _Columns(NamedTuple):
    """The detector columns whose rays step along one axis: their paths and their numbers."""

    axis: int
    paths: Array
    numbers: Array


class Kernels(NamedTuple):
    """A pair of kernels, with the zeros that they need below and beside the columns of a strip."""

    forward: Callable[..., None]
    back: Callable[..., None]
    head: int
    side: int = 1


def _sway(geometry: Geometry) -> float:
    return float(np.abs(geometry.vectors[:, 3, 1:]).max()) * geometry.dimsd[0]


def leans(geometry: Geometry) -> bool:
    """Say whether the detector's columns lean from z by more than rounding."""
    return _sway(geometry) > _UPRIGHT


def is_upright(geometry: Geometry) -> bool:
    """Say whether the kernels along z give Joseph's weights on a 3D scan."""
    source, first, across, up = geometry.vectors.transpose(1, 0, 2)
    rise, (rows, _, columns) = up[:, 0] * np.sign(up[0, 0]), geometry.dimsd
    if not (np.hypot(up[:, 1], up[:, 2]) < _STEEPEST_LEAN * rise).all():
        return False
    # Within a view, rays are flattest against their major axis where they run along a diagonal.
    points = np.hstack(
        [geometry.points(row, np.linspace(0, columns - 1, 9)) for row in (0, rows - 1)]
    )
    rays = np.abs(source[:, None] - points * geometry.divergent)
    level = np.hypot(rays[..., 1], rays[..., 2])
    if (rays[..., 0] > 0.65 * level).any():
        return False
    if geometry.divergent:  # Rows draw together toward the source, and cross there.
        normal = np.stack([across[:, 2], -across[:, 1]], axis=1)
        depth = ((first - source)[:, 1:] * normal).sum(axis=1)
        half = np.array(geometry.dims[1:]) / 2
        centre = ((half - 0.5 - source[:, 1:]) * normal).sum(axis=1) / depth
        rise = rise * (centre - np.abs(normal) @ (half + 1) / np.abs(depth))
        # The rays of a leaning column turn a little, and must not turn by much within the grid.
        reach = (
            rows
            + 32
            + (geometry.dims[0] + 32 + np.abs(source[:, 0] + first[:, 0]).max()) / rise.min()
        )
        if _sway(geometry) * abs(reach) / rows > 0.2 * level.min():
            return False
    return bool(rise.min() > 2 / kernels_upright.MOST_TAPS)


def _paths(points: Array, rays: Array, up: Array, turn: Array, axis: int) -> Array:
    """Return the paths of detector columns, from their first row and its change to the next."""
    (z, along, beside), (dz, run, sideways), step, change = (
        each[:, [0, axis, 3 - axis]].T for each in (points, rays, up, turn)
    )
    # The normal of the plane in which a column's rays lie.
    normal = np.cross(np.array([dz, run, sideways]), step, axis=0)
    lean, slope = -normal[:2] / normal[2]
    rise = step[0] * run + z * change[1] - step[1] * dz - along * change[0]
    heights = z - along * dz / run, dz / run, rise / run, change[0] / run
    return np.column_stack(
        [beside - along * slope - z * lean, slope, *heights, lean, change[1] / run]
    )


def _own_rows(rays: Array, turn: Array, rows: int, axis: int) -> Array:
    """Return, for each detector column, the range of rows that step along an axis."""
    low, high = (
        np.abs(each[:, 2]) - TIE_MARGIN * np.abs(each[:, 1])
        for each in (rays, rays + (rows - 1) * turn)
    )
    opens, closes = (low > 0) == (axis == 2), (high > 0) == (axis == 2)
    change = np.ceil((rows - 1) * low / np.where(opens == closes, 1, low - high))
    return np.column_stack(
        [np.where(closes & ~opens, change, 0), np.where(closes, rows, opens * change)]
    )


def _row_steps(sweep: _Columns, dims: tuple[int, ...]) -> Array:
    """Return the rise from row to row where the paths of a sweep enter and leave the grid."""
    start, slope, lowest, lift, rise, growth, lean, bend = sweep.paths[:, :8].T
    sway, last = np.abs(lean) * (dims[0] + 16) + 2, dims[sweep.axis] - 1
    sides = np.array([-sway - start, dims[3 - sweep.axis] + sway - start])
    ends = np.sort(sides / np.where(slope == 0, 1e-12, slope), axis=0)
    planes = np.clip(ends, 0, last)
    steps = rise + planes * growth - (lowest + planes * lift) * bend
    return steps[:, (ends[0] <= last) & (ends[1] >= 0)].ravel()


class Upright(Joseph3D):
    """The same matrix as the general projector's, many times as fast."""

    # With 16 lanes a permutation is as cheap as a load, and a vector spans too many slices.
    shifts_loads = REGISTER_BYTES == 32

    def _extremes(self) -> tuple[Array, float, float]:
        """Return the rises from row to row, and the largest lean and bend of any column."""
        sweeps = self._rays[0]
        lean, bend = np.concatenate([np.abs(each.paths[:, 6:8]) for each in sweeps]).max(axis=0)
        return np.concatenate([_row_steps(each, self.dims) for each in sweeps]), lean, bend

    @cached_property
    def _kernels(self) -> Kernels:
        lanes, (steps, lean, bend) = REGISTER_BYTES // self.dtype.itemsize, self._extremes()
        spread = (lanes - 1) * np.abs(steps - 1).max(initial=0)
        straight = (
            2 * lanes * lean < 1
            and bend * (max(self.dimsd[0], self.dims[0]) + kernels_upright.PAD) < _BENT
        )
        if self.shifts_loads and straight and spread <= kernels_matched.MOST_SPREAD:
            kind = (
                kernels_matched.LeaningColumns()
                if leans(self.geometry)
                else kernels_matched.UprightColumns()
            )
            side = kernels_matched.side_for(lean, self.dims[0])
            pair = (
                partial(each, kind, side)
                for each in (kernels_matched.forward, kernels_matched.back)
            )
            return Kernels(next(pair), next(pair), kernels_matched.HEAD, side)
        own = kernels_leaning if leans(self.geometry) else kernels_upright
        return Kernels(own.forward, own.back, own.HEAD)

    @cached_property
    def _rays(self) -> tuple[list[_Columns], Array, int]:
        """The sweeps, each column's first ray and its change, and the order of rising rows."""
        geometry, (rows, _, columns) = self.geometry, self.dimsd
        source, _, _, up = geometry.vectors.transpose(1, 0, 2)
        order = 1 if up[0, 0] > 0 else -1
        source, up = source.repeat(columns, axis=0), order * up.repeat(columns, axis=0)
        if not leans(self.geometry):
            up[:, 1:] = 0
        points = geometry.points((order < 0) * (rows - 1), np.arange(columns)).reshape(-1, 3)
        rays, turn = (points - source, up) if geometry.divergent else (source, 0 * up)
        # Neighbouring views cross the same voxels, so tiles of the sinogram keep them in cache.
        view, column = np.divmod(np.arange(len(points)), columns)
        tiled, sweeps = np.lexsort((column // _TILE[1], view // _TILE[0])), []
        for axis in (1, 2):
            ranges = _own_rows(rays, turn, rows, axis)
            if (own := tiled[ranges[tiled, 0] < ranges[tiled, 1]]).size:
                paths = _paths(points[own], rays[own], up[own], turn[own], axis)
                sweeps.append(_Columns(axis, np.column_stack([paths, ranges[own]]).copy("C"), own))
        directions = np.hstack([rays, turn]) / np.abs(rays).max(axis=1, keepdims=True)
        return sweeps, directions.astype(self.dtype), order

    def _whole_vectors(self, count: int) -> int:
        return count + -count % (REGISTER_BYTES // self.dtype.itemsize)

    def _packed(self) -> Array:
        rows, views, columns = self.dimsd
        return aligned_zeros((views * columns, self._whole_vectors(rows)), self.dtype)

    def _strip_shape(self, axis: int, head: int = 0) -> tuple[int, int, int]:
        plane = self.dims[3 - axis] + 2 * self._kernels.side, self._whole_vectors(self.dims[0])
        depth = int(np.clip(_STRIP_BYTES / (plane[0] * plane[1] * self.dtype.itemsize), *_DEPTHS))
        return min(depth, -(-self.dims[axis] // thread_count())), plane[0], head + plane[1]

    def _facing(self, volume: Array, strip: Array, axis: int, top: int) -> tuple[Array, Array]:
        """Return a strip's voxels as (z, y, x), and their places in the strip as (y, x, z)."""
        planes, side = slice(top, top + len(strip)), self._kernels.side
        if axis == 1:
            return volume[:, planes], strip[:, side:-side]
        return volume[:, :, planes], strip[:, side:-side].swapaxes(0, 1)

    def _move_data(self, data: Array, packed: Array, unpack: bool) -> None:
        """Copy the data into packed lines, or add those to the data, times the step lengths."""
        (rows, views, columns), (_, rays, order) = self.dimsd, self._rays

        def move(first: int, stop: int) -> None:
            part = slice(first * columns, stop * columns)
            lines = packed[part].reshape(-1, columns, packed.shape[1])
            scale = partial(
                kernels_upright.scale, packed[part], rows, rays[part], self.geometry.spacing
            )
            if unpack:
                scale()
            kernels_upright.turn(data[::order, first:stop], lines, unpack)
            if not unpack:
                scale()

        parallel_ranges(move, views, 4 * data.size)

    def _forward_one(self, volume: Array, data: Array) -> None:
        packed, rows = self._packed(), self.dimsd[0]
        head = self._kernels.head

        def fill(voxels: Array, places: Array, first: int, stop: int) -> None:
            kernels_upright.turn(voxels[:, first:stop], places[first:stop], False)

        def project(strip: Array, top: int, sweep: _Columns, first: int, stop: int) -> None:
            paths, numbers = sweep.paths[first:stop], sweep.numbers[first:stop]
            self._kernels.forward(strip, top, paths, numbers, packed, rows)

        for sweep in self._rays[0]:
            buffer = aligned_zeros(self._strip_shape(sweep.axis, head), self.dtype)
            for top in range(0, self.dims[sweep.axis], len(buffer)):
                strip, count = buffer[: self.dims[sweep.axis] - top], len(sweep.paths)
                voxels, places = self._facing(volume, strip[..., head:], sweep.axis, top)
                parallel_ranges(partial(fill, voxels, places), len(places), 4 * strip.size)
                parallel_ranges(
                    partial(project, strip, top, sweep), count, count * rows * len(strip) / 4
                )
        self._move_data(data, packed, unpack=True)

    def _back_one(self, data: Array, volume: Array) -> None:
        packed = self._packed()
        self._move_data(data, packed, unpack=False)

        def project(sweep: _Columns, shape: tuple[int, int, int], first: int, stop: int) -> None:
            for top in range(first * shape[0], stop * shape[0], shape[0]):
                strip = aligned_zeros(shape, self.dtype)[: self.dims[sweep.axis] - top]
                self._kernels.back(strip, top, sweep.paths, sweep.numbers, packed, self.dimsd[0])
                kernels_upright.turn(*self._facing(volume, strip, sweep.axis, top), True)

        for sweep in self._rays[0]:  # Each thread owns its planes, so it needs no atomics.
            shape, planes = self._strip_shape(sweep.axis), self.dims[sweep.axis]
            work = len(sweep.paths) * self.dimsd[0] * planes
            parallel_ranges(partial(project, sweep, shape), -(-planes // shape[0]), work)
