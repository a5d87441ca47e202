"""Back projection by pixels, for filtered back projection.

Each pixel reads each view by linear interpolation, over its squared depth. Unlike the transpose
of Joseph's projection, that leaves no moire where rays are further apart than pixels.
"""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np

from ...geometry import Geometry
from ...runtime.jit import inline, kernel
from ...runtime.simd import (
    REGISTER_BYTES,
    floor,
    lane_numbers,
    load,
    lookup,
    maximum,
    minimum,
    store,
    width,
    zeros,
)
from ...runtime.threads import parallel_ranges
from ...runtime.vectors import Array
from .kernels_leaning import HEAD, between, bilinear
from .kernels_upright import turn, windows_for

_LANES = REGISTER_BYTES // 4
# Covers the rounding of a vector, against the same number as a scalar.
_SLACK = 0.01
# The shadow of a line along z may pass this many columns for each row.
_MOST_LEAN = 0.2


@kernel
def _smear_plane(lines: Array, maps: Array, image: Array, first: int, stop: int) -> None:
    """`lines` has one zero before each view, and two after it."""
    like = zeros(lines, 0)
    for row in range(first, stop):
        for view in range(len(maps)):
            m, columns = maps[view], lane_numbers(like)
            place, depth = m[1, 1] * row + m[1, 3], m[2, 1] * row + m[2, 3]
            rate, deepening, line = m[1, 2], m[2, 2], view * lines.shape[1]
            for at in range(row * image.shape[1], (row + 1) * image.shape[1], width(like)):
                inverse = 1 / maximum(columns * deepening + depth, 1e-6)
                places = maximum((columns * rate + place) * inverse + 1, 0)
                places = minimum(places, lines.shape[1] - 2)
                low, high = lookup(lines, line, places, 0), lookup(lines, line + 1, places, 0)
                value = low + (high - low) * (places - floor(places))
                store(image, at, load(image, at, like) + value * inverse * inverse)
                columns += width(like)


@inline
def _smear_column(
    views: Array, view: int, ends: Any, line: Any, out: Array, at: int, windows: int
) -> None:
    like = zeros(views, 0)
    (row, rise, depth, deepening), lanes = ends, width(like)
    for z in range(0, out.shape[2], lanes):
        levels = lane_numbers(like) + z
        inverse = 1 / (levels * deepening + depth)
        lowest = (row + z * rise) / (depth + z * deepening)
        value = bilinear(views, view, line, (levels * rise + row) * inverse, lowest, windows)
        store(out, at + z, load(out, at + z, like) + value * inverse * inverse)


@kernel
def _smear_volume(views: Array, maps: Array, out: Array, first: int, stop: int) -> None:
    """`views` is a strip as in kernels_leaning.py, and `out` is (y, x, z)."""
    like, height = zeros(views, 0), out.shape[2]
    lanes = width(like)
    for y in range(first, stop):
        for view in range(len(maps)):
            m = maps[view]
            rise, drift, deepening = m[0, 0], m[1, 0], m[2, 0]
            for x in range(out.shape[1]):
                row, column = (
                    m[0, 1] * y + m[0, 2] * x + m[0, 3],
                    m[1, 1] * y + m[1, 2] * x + m[1, 3],
                )
                depth = m[2, 1] * y + m[2, 2] * x + m[2, 3]
                nearest, climb = (
                    min(depth, depth + height * deepening),
                    rise * depth - row * deepening,
                )
                if nearest < 1e-3 or climb <= 0:
                    continue
                lean, step = (drift * depth - column * deepening) / climb, climb / nearest**2
                line = (column - lean * row) / depth + 1, lean, (lanes - 1) * step
                ends, at = (row, rise, depth, deepening), (y * out.shape[1] + x) * height
                windows = windows_for(step, lanes)
                if windows == 1:
                    _smear_column(views, view, ends, line, out, at, np.int64(1))
                elif windows == 2:
                    _smear_column(views, view, ends, line, out, at, np.int64(2))
                else:
                    _smear_column(views, view, ends, line, out, at, np.int64(0))


@inline
def _smear_upright_column(
    views: Array, sides: Any, ends: Any, out: Array, at: int, windows: int
) -> None:
    """Do the same where the shadow is one detector column, and the depth does not change."""
    like, size = zeros(views, 0), views.shape[2] - HEAD
    (left, share), (row, rise, weight), lanes = sides, ends, width(like)
    first, stop = int(-(1 + row) / rise), int((size - row) / rise) + 1
    for z in range(max(first, 0) // lanes * lanes, min(stop, out.shape[2]), lanes):
        base = math.floor(row + z * rise - _SLACK)
        heights = lane_numbers(like) * rise + (row + z * rise - base)
        fractions, start = heights - floor(heights), left + HEAD + base
        one = between(views, start, heights, fractions, windows)
        two = between(views, start + views.shape[2], heights, fractions, windows)
        store(out, at + z, load(out, at + z, like) + (one + (two - one) * share) * weight)


@kernel
def _smear_upright(views: Array, maps: Array, out: Array, first: int, stop: int) -> None:
    """Do as `_smear_volume` does, for shadows that rise by less than two rows a slice."""
    lanes, (_, columns, length) = width(zeros(views, 0)), views.shape
    for y in range(first, stop):
        for view in range(len(maps)):
            m = maps[view]
            for x in range(out.shape[1]):
                inverse = 1 / (m[2, 1] * y + m[2, 2] * x + m[2, 3])
                column = (m[1, 1] * y + m[1, 2] * x + m[1, 3]) * inverse + 1
                if not 0 <= column < columns - 1:
                    continue
                sides = (view * columns + int(column)) * length, column - int(column)
                rise, at = m[0, 0] * inverse, (y * out.shape[1] + x) * out.shape[2]
                ends = (m[0, 1] * y + m[0, 2] * x + m[0, 3]) * inverse, rise, inverse * inverse
                if windows_for(rise, lanes) == 1:
                    _smear_upright_column(views, sides, ends, out, at, np.int64(1))
                else:
                    _smear_upright_column(views, sides, ends, out, at, np.int64(2))


def _corners(geometry: Geometry) -> Array:
    """Return points just outside the grid's corners, as columns of (z, y, x, 1)."""
    return np.array([*itertools.product(*zip((-1, -1, -1), geometry.grid, strict=True), [1])]).T


def _is_upright(maps: Array, geometry: Geometry) -> bool:
    nearest, height = (maps[:, 2] @ _corners(geometry)).min(axis=1), geometry.dims[0]
    if nearest.min() < 1e-3 or maps[:, 0, 0].min() <= 0:
        return False
    strays = np.abs(maps[:, 1:, 0]).max() * height * max(geometry.dimsd[::2])
    return bool(strays < 1e-4 and (maps[:, 0, 0] < 2 * nearest).all())


def can_smear(geometry: Geometry) -> bool:
    """Say whether the detector is flat, with columns about upright, and the source outside."""
    if geometry.ndim == 2 or geometry.cylinder:
        return not geometry.cylinder
    maps = geometry.view_maps
    places = maps @ _corners(geometry)
    depths = places[:, 2]
    climbs, drifts = (maps[:, k, :1] * depths - places[:, k] * maps[:, 2, :1] for k in (0, 1))
    climbs *= np.sign(geometry.vectors[0, 3, 0])
    return bool(depths.min() > 0.01 and (np.abs(drifts) < _MOST_LEAN * climbs).all())


def _turned(by_z: Array, along_z: Array, add_back: bool) -> None:
    def part(first: int, stop: int) -> None:
        turn(by_z[:, first:stop], along_z[first:stop], add_back)

    parallel_ranges(part, len(along_z), 8 * by_z.size)


def smear(data: Array, geometry: Geometry, out: Array) -> None:
    """Add the back projection of (rows, views, columns) to (slices, rows, columns).

    With a 2D geometry, each detector row has its own slice. The detector must be flat.
    """
    maps, (rows, views, columns), (slices, depth, breadth) = (
        geometry.view_maps,
        data.shape,
        out.shape,
    )
    if geometry.ndim == 2:
        for sinogram, target in zip(data, out, strict=True):
            image = np.zeros((depth, breadth + -breadth % _LANES), np.float32)
            work = partial(_smear_plane, np.pad(sinogram, ((0, 0), (1, 2))), maps, image)
            parallel_ranges(work, depth, views * image.size)
            target += image[:, :breadth]
        return
    if geometry.vectors[0, 3, 0] < 0:  # Rows must rise with z.
        data, maps[:, 0] = data[::-1], (rows - 1) * maps[:, 2] - maps[:, 0]
    # The last view is padding, into which the last windows reach.
    strip = np.zeros((views + 1, columns + 2, HEAD + rows), np.float32)
    _turned(data, strip[:-1, 1:-1, HEAD:], False)
    volume = np.zeros((depth, breadth, slices + -slices % _LANES), np.float32)
    loop = _smear_upright if _is_upright(maps, geometry) else _smear_volume
    parallel_ranges(partial(loop, strip, maps, volume), depth, views * volume.size)
    _turned(out, volume, True)
