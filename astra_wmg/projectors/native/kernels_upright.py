"""Joseph kernels for a detector whose columns are parallel to z, vectorised along z.

All rows of a detector column share one path within the plane. A step along it interpolates
between two columns of voxels, and then between heights, which is a permutation of a short window.
Each call handles a strip of planes, as (plane, 1 + position, z), with zeros at both sides.
A path is (start, slope, z0, z1, d0, d1): in plane k, detector row r is at the position
`start + k slope` and the height `z0 + k z1 + r (d0 + k d1)`, which grows with r.
"""

import math
from typing import Any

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
from .rays import clip_steps

# Zeros before and after a line of values: two windows and the taps of a fine detector.
_PAD = 64
MOST_TAPS = 24


@inline
def _windows(step: float, taps: int, lanes: int) -> int:
    """Return how many vectors' length the look-ups span, or 0 if that is more than two."""
    span = (lanes - 1) * step + taps + 0.001
    return 1 if span < lanes else 2 if span < 2 * lanes else 0


@inline
def _window(like: Any, first: float, step: float, size: int, windows: int) -> Any:
    """Return where in a padded line to look up `first + lane * step`, the offsets and fractions."""
    base = math.floor(first)
    offsets = lane_numbers(like) * step + (first - base)
    fractions = offsets - floor(offsets)
    offsets = floor(offsets)
    if windows:  # A window beyond the padding is moved into it, and reads the same zeros.
        return _PAD + min(max(base, -_PAD), size), offsets, fractions
    return np.int64(0), minimum(maximum(offsets + (base + _PAD), 0), size + _PAD), fractions


@inline
def _at_heights(
    lines: Array, size: int, heights: Array, planes: Any, row: int, windows: int
) -> Any:
    sums = like = zeros(lines, 0)
    for plane in range(planes[0], planes[1]):
        step = heights[plane, 1]
        base, offsets, fractions = _window(
            like, heights[plane, 0] + row * step, step, size, windows
        )
        low = lookup(lines, plane * lines.shape[1] + base, offsets, windows)
        high = lookup(lines, plane * lines.shape[1] + base, offsets + 1, windows)
        sums += low + (high - low) * fractions
    return sums


@kernel
def forward(strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int) -> None:
    """Add a strip's projection along some paths to their lines `numbers` of `packed`."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    lanes = width(like)
    lines, heights = np.zeros((depth, size + 2 * _PAD), strip.dtype), np.empty((depth, 2))
    for index in range(len(paths)):
        start, slope = paths[index, 0] + top * paths[index, 1], paths[index, 1]
        planes = first, stop = clip_steps(start, slope, breadth - 2, np.int64(0), depth)
        if first >= stop:
            continue
        for plane in range(first, stop):
            lowest = heights[plane, 0] = paths[index, 2] + (top + plane) * paths[index, 3]
            step = heights[plane, 1] = paths[index, 4] + (top + plane) * paths[index, 5]
            position = start + plane * slope + 1
            left = min(int(position), breadth - 2)
            at, share = (plane * breadth + left) * size, like + (position - left)
            line = plane * lines.shape[1] + _PAD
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
        windows, out = _windows(max(one, other), 2, lanes), numbers[index] * packed.shape[1]
        for row in range(max(int(low), 0) // lanes * lanes, min(int(high) + 1, rows), lanes):
            # Each call has a constant, for which it is compiled.
            if windows == 1:
                sums = _at_heights(lines, size, heights, planes, row, np.int64(1))
            elif windows == 2:
                sums = _at_heights(lines, size, heights, planes, row, np.int64(2))
            else:
                sums = _at_heights(lines, size, heights, planes, row, np.int64(0))
            store(packed, out + row, load(packed, out + row, like) + sums)


@inline
def _spread(strip: Array, place: Any, line: Array, rays: Any, taps: int, windows: int) -> None:
    """Back-project one detector column into two neighbouring columns of voxels."""
    like, size = zeros(strip, 0), strip.shape[2]
    at, share = place[0], like + place[1]
    lowest, step, rows = rays
    rate, steps, lanes = 1 / step, like + step, width(like)
    for z in range(
        max(int(lowest), 0) // lanes * lanes, min(int(lowest + rows * step) + 2, size), lanes
    ):
        base, offsets, fractions = _window(like, (z - 1 - lowest) * rate + 1, rate, rows, windows)
        gap, sums = fractions * steps + (1 - step), like
        for _ in range(taps):
            sums += maximum(1 - absolute(gap), 0) * lookup(line, base, offsets, windows)
            gap, offsets = gap - steps, offsets + 1
        right = sums * share
        store(strip, at + z, load(strip, at + z, like) + (sums - right))
        store(strip, at + size + z, load(strip, at + size + z, like) + right)


@kernel
def back(strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int) -> None:
    """Add the transpose of `forward` to a strip."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    line = np.zeros(packed.shape[1] + 2 * _PAD, strip.dtype)
    for index in range(len(paths)):
        start, slope = paths[index, 0] + top * paths[index, 1], paths[index, 1]
        first, stop = clip_steps(start, slope, breadth - 2, np.int64(0), depth)
        if first >= stop:
            continue
        for row in range(0, rows, width(like)):
            store(line, _PAD + row, load(packed, numbers[index] * packed.shape[1] + row, like))
        for plane in range(first, stop):
            step = paths[index, 4] + (top + plane) * paths[index, 5]
            rays = paths[index, 2] + (top + plane) * paths[index, 3], step, rows
            position = start + plane * slope + 1
            left = min(int(position), breadth - 2)
            place = (plane * breadth + left) * size, position - left
            taps = math.ceil(2 / step)
            windows = _windows(1 / step, taps, width(like))
            if windows and taps <= 2 and _windows(1 / step, 2, width(like)) == 1:
                _spread(strip, place, line, rays, np.int64(2), np.int64(1))
            elif windows and taps <= 2:
                _spread(strip, place, line, rays, np.int64(2), np.int64(2))
            elif windows and taps == 3:
                _spread(strip, place, line, rays, np.int64(3), np.int64(2))
            elif windows:
                _spread(strip, place, line, rays, taps, np.int64(2))
            else:
                _spread(strip, place, line, rays, taps, np.int64(0))


@kernel
def scale(packed: Array, rows: int, lengths: Array) -> None:
    """Multiply by the length of a step, which in row r is `sqrt(l0 + (l1 + r l2)^2)`."""
    number = packed.dtype.type
    for index in range(len(packed)):
        level, rise, rate = (
            number(lengths[index, 0]),
            number(lengths[index, 1]),
            number(lengths[index, 2]),
        )
        line = packed[index]
        for row in range(rows):
            line[row] *= np.sqrt(level + (rise + number(row) * rate) ** 2)


@kernel
def turn(by_z: Array, along_z: Array, add_back: bool) -> None:
    """Copy `by_z[z, i, j]` to `along_z[i, j, z]`, or add it the other way round."""
    for i in range(by_z.shape[1]):
        for bottom in range(0, len(by_z), 8):  # More lines at once would evict each other.
            stop = min(bottom + 8, len(by_z))
            for j in range(by_z.shape[2]):
                for z in range(bottom, stop):
                    if add_back:
                        by_z[z, i, j] += along_z[i, j, z]
                    else:
                        along_z[i, j, z] = by_z[z, i, j]
