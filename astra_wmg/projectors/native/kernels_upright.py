"""Joseph kernels for a detector whose columns are parallel to z, vectorised along z.

All rows of a detector column share one path within the plane. A step along it interpolates
between two columns of voxels, and then between heights, which is a permutation of a short window.
Each call handles a strip of planes, as (plane, 1 + position, z), with zeros at both sides.
A path is (start, slope, z0, z1, d0, d1): in plane k, detector row r is at the position
`start + k slope` and the height `z0 + k z1 + r (d0 + k d1)`, which grows with r.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.simd import (
    absolute,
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
from ...runtime.vectors import Array
from .rays import POINT, clip_steps, fixed

# Zeros before and after a line of values: two windows and the taps of a fine detector.
PAD = 64
MOST_TAPS = 24
# Zeros below each column of a strip.
HEAD = 0


@inline
def windows_for(step: float, lanes: int) -> int:
    """Return how many vectors' length the look-ups span, or 0 if that is more than two."""
    span = (lanes - 1) * step + 1.02
    return 1 if span < lanes else 2 if span < 2 * lanes else 0


@inline
def window(like: Any, ramp: Any, first: int, size: int, windows: int) -> Any:
    """Return where in a padded line to look up `first + ramp`, the offsets and their fractions.

    `first` is in fixed point, which keeps the address clear of slow conversions.
    """
    base = first >> POINT
    offsets = ramp + (like + (first & (2**POINT - 1))) * 2.0**-POINT
    fractions = offsets - floor(offsets)
    if windows:  # A window beyond the padding is moved into it, and reads the same zeros.
        return PAD + min(max(base, -PAD), size), offsets, fractions
    return np.int64(0), minimum(maximum(floor(offsets) + (base + PAD), 0), size + PAD), fractions


@inline
def _at_heights(lines: Array, size: int, heights: Any, planes: Any, row: int, windows: int) -> Any:
    sums = like = zeros(lines, 0)
    places, ramps = heights
    for plane in range(np.uint64(planes[0]), np.uint64(planes[1])):
        first = places[plane, 0] + row * places[plane, 1]
        ramp = load(ramps, np.int64(plane) * width(like), like)
        base, offsets, fractions = window(like, ramp, first, size, windows)
        base += np.int64(plane) * lines.shape[1]
        low = lookup(lines, base, offsets, windows)
        sums += low + (lookup(lines, base + 1, offsets, windows) - low) * fractions
    return sums


@kernel
def forward(strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int) -> None:
    """Add a strip's projection along some paths to their lines `numbers` of `packed`."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    lanes = width(like)
    lines, heights = np.zeros((depth, size + 2 * PAD), strip.dtype), np.empty((depth, 2))
    tables = places, ramps = np.empty((depth, 2), np.int64), np.empty((depth, lanes), strip.dtype)
    for index in range(len(paths)):
        start, slope = paths[index, 0] + top * paths[index, 1], paths[index, 1]
        planes = first, stop = clip_steps(start, slope, breadth - 2, np.int64(0), depth)
        if first >= stop:
            continue
        for plane in range(first, stop):
            lowest = heights[plane, 0] = paths[index, 2] + (top + plane) * paths[index, 3]
            step = heights[plane, 1] = paths[index, 4] + (top + plane) * paths[index, 5]
            places[plane, 0], places[plane, 1] = fixed(lowest), fixed(step)
            store(ramps, plane * lanes, lane_numbers(like) * step)
            position = start + plane * slope + 1
            left = min(int(position), breadth - 2)
            at, share = (plane * breadth + left) * size, like + (position - left)
            line = plane * lines.shape[1] + PAD
            for z in range(
                max(int(lowest), 0) // lanes * lanes,
                min(int(lowest + rows * step) + 2, size),
                lanes,
            ):
                near = load(strip, at + z, like)
                store(lines, line + z, near + (load(strip, at + size + z, like) - near) * share)
        one, other = heights[first, 1], heights[stop - 1, 1]
        low = min((-1 - heights[first, 0]) / one, (-1 - heights[stop - 1, 0]) / other)
        high = max((size - heights[first, 0]) / one, (size - heights[stop - 1, 0]) / other)
        windows, out = windows_for(max(one, other), lanes), numbers[index] * packed.shape[1]
        for row in range(max(int(low), 0) // lanes * lanes, min(int(high) + 1, rows), lanes):
            # Each call has a constant, for which it is compiled.
            if windows == 1:
                sums = _at_heights(lines, size, tables, planes, row, np.int64(1))
            elif windows == 2:
                sums = _at_heights(lines, size, tables, planes, row, np.int64(2))
            else:
                sums = _at_heights(lines, size, tables, planes, row, np.int64(0))
            store(packed, out + row, load(packed, out + row, like) + sums)


@inline
def _spread(strip: Array, place: Any, line: Array, rays: Any, taps: int, windows: int) -> None:
    """Back-project one detector column into two neighbouring columns of voxels."""
    like, size = zeros(strip, 0), strip.shape[2]
    at, share = place[0], like + place[1]
    lowest, step, rows = rays
    rate, steps, lanes = 1 / step, like + step, width(like)
    bottom, ramp = max(int(lowest), 0) // lanes * lanes, lane_numbers(like) * rate
    first, advance = fixed((bottom - 1 - lowest) * rate + 1), fixed(lanes * rate)
    for z in range(bottom, min(int(lowest + rows * step) + 2, size), lanes):
        base, offsets, fractions = window(like, ramp, first, rows, windows)
        gap, sums, first = fractions * steps + (1 - step), like, first + advance
        for tap in range(taps):
            sums += maximum(1 - absolute(gap), 0) * lookup(line, base + tap, offsets, windows)
            gap -= steps
        right = sums * share
        store(strip, at + z, load(strip, at + z, like) + (sums - right))
        store(strip, at + size + z, load(strip, at + size + z, like) + right)


@kernel
def back(strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int) -> None:
    """Add the transpose of `forward` to a strip."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    line = np.zeros(packed.shape[1] + 2 * PAD, strip.dtype)
    for index in range(len(paths)):
        start, slope = paths[index, 0] + top * paths[index, 1], paths[index, 1]
        first, stop = clip_steps(start, slope, breadth - 2, np.int64(0), depth)
        if first >= stop:
            continue
        for row in range(0, rows, width(like)):
            store(line, PAD + row, load(packed, numbers[index] * packed.shape[1] + row, like))
        for plane in range(first, stop):
            step = paths[index, 4] + (top + plane) * paths[index, 5]
            rays = paths[index, 2] + (top + plane) * paths[index, 3], step, rows
            position = start + plane * slope + 1
            left = min(int(position), breadth - 2)
            place = (plane * breadth + left) * size, position - left
            taps = math.ceil(2 / step)
            windows = windows_for(1 / step, width(like))
            if windows == 1:
                _spread(strip, place, line, rays, np.int64(2), np.int64(1))
            elif windows and taps <= 3:
                _spread(strip, place, line, rays, np.int64(3), np.int64(2))
            elif windows:
                _spread(strip, place, line, rays, taps, np.int64(2))
            else:
                _spread(strip, place, line, rays, taps, np.int64(0))


@kernel
def scale(packed: Array, rows: int, rays: Array, spacing: Array) -> None:
    """Multiply by the length of a step. In row r the ray is `rays[:, :3] + r rays[:, 3:]`."""
    number = packed.dtype.type
    tall, deep, wide = number(spacing[0]), number(spacing[1]), number(spacing[2])
    for index in range(len(packed)):
        ray, line = rays[index], packed[index]
        z0, y0, x0, z1, y1, x1 = ray[0], ray[1], ray[2], ray[3], ray[4], ray[5]
        for row in range(rows):
            z, y, x = z0 + number(row) * z1, y0 + number(row) * y1, x0 + number(row) * x1
            line[row] *= np.sqrt((z * tall) ** 2 + (y * deep) ** 2 + (x * wide) ** 2) / max(
                abs(y), abs(x)
            )


@kernel
def _turn(by_z: Array, along_z: Array, add_back: bool) -> None:
    # Unsigned indices spare a test for negative ones, which would take most of the time.
    for i in range(np.uint64(by_z.shape[1])):
        for bottom in range(0, len(by_z), 8):  # More lines at once would evict each other.
            low, high = np.uint64(bottom), np.uint64(min(bottom + 8, len(by_z)))
            if add_back:
                for z in range(low, high):
                    for j in range(np.uint64(by_z.shape[2])):
                        by_z[z, i, j] += along_z[i, j, z]
            else:
                for j in range(np.uint64(by_z.shape[2])):
                    for z in range(low, high):
                        along_z[i, j, z] = by_z[z, i, j]


@cache
def _turn_for(*dtypes: np.dtype[Any]) -> Callable[..., None]:
    """Return `_turn` for arrays with any strides.

    Numba would compile it again for an array that happens to be contiguous at some size.
    """
    strided = (numba.from_dtype(dtype)[:, :, :] for dtype in dtypes)
    return _turn.compile((*strided, numba.boolean))  # type: ignore[attr-defined]


def turn(by_z: Array, along_z: Array, add_back: bool) -> None:
    """Copy `by_z[z, i, j]` to `along_z[i, j, z]`, or add it the other way round."""
    _turn_for(by_z.dtype, along_z.dtype)(by_z, along_z, add_back)
