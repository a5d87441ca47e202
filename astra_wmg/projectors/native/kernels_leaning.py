"""Joseph kernels for a detector whose columns lean a little from z, vectorised along z.

The rays of a detector column still lie in one plane, which meets each plane of voxels in a line.
A vector of them nearly always stays between the same two columns of voxels. For each further
column that it passes, linear interpolation has a kink: a second difference times a ramp.
Strips are those of kernels_upright.py, with HEAD zeros below each column for `forward`. A path
gains (lean, bend, first, stop): the height is divided by `1 + r bend`, the position grows by
`lean` times the height, and only the rows in `range(first, stop)` step along this axis.
"""

import math
from typing import Any

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.simd import (
    REGISTER_BYTES,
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
from .kernels_upright import PAD, windows_for
from .rays import clip_steps

# More than two windows, and a whole number of vectors.
HEAD = 3 * REGISTER_BYTES // 4
# Covers the rounding of a vector, against the same number as a scalar.
_SLACK = 0.01


@inline
def planes_touched(path: Any, top: int, shape: Any) -> tuple[int, int]:
    """Return the planes of a strip that a path may touch."""
    depth, breadth, size = shape
    sway = math.ceil(abs(path[6]) * (size + 1))
    return clip_steps(
        path[0] + top * path[1] + sway, path[1], breadth - 2 + 2 * sway, np.int64(0), depth
    )


@inline
def terms_in_plane(path: Any, plane: int) -> Any:
    """Return a path's position at the height 0 in a padded plane, and the terms of its heights."""
    return path[0] + plane * path[1] + 1, path[2] + plane * path[3], path[4] + plane * path[5]


@inline
def _column(strip: Array, plane: int, column: int) -> int:
    """Return where a column starts. The first, which is padding, stands for all outside."""
    breadth = strip.shape[1]
    return (
        plane * breadth + (column if np.uint64(column) < np.uint64(breadth - 1) else 0)
    ) * strip.shape[2]


@inline
def between(strip: Array, at: int, offsets: Any, fractions: Any, windows: int) -> Any:
    """Return the values at some offsets from a place, interpolated toward the next ones."""
    low = lookup(strip, at, offsets, windows)
    return low + (lookup(strip, at + 1, offsets, windows) - low) * fractions


@inline
def bilinear(strip: Array, plane: int, line: Any, heights: Any, lowest: float, windows: int) -> Any:
    """Return a plane's values at rising heights, of which `lowest` is the first, along a line.

    The line is its position at the height 0, its lean, and the most that the heights span.
    """
    (position, lean, span), size = line, strip.shape[2] - HEAD
    base = math.floor(lowest - _SLACK) if windows else np.int64(-2)
    offsets = floor(heights)
    fractions, offsets = heights - offsets, offsets - base
    if not windows:
        offsets = minimum(maximum(offsets, 0), size + 2)
    base = HEAD + min(max(base, -HEAD), size)
    place = position + min(lean * span, 0) - _SLACK + lean * lowest
    left = math.floor(place)
    shares = heights * lean + (position - left)
    one = between(strip, _column(strip, plane, left) + base, offsets, fractions, windows)
    two = between(strip, _column(strip, plane, left + 1) + base, offsets, fractions, windows)
    values = one + (two - one) * shares
    for kink in range(1, int(place - left + abs(lean) * span + 2 * _SLACK) + 1):
        at = _column(strip, plane, left + kink + 1) + base
        three = between(strip, at, offsets, fractions, windows)
        values += maximum(shares - kink, 0) * (one + three - two * 2)
        one, two = two, three
    return values


@inline
def _sample(strip: Array, plane: int, line: Any, rows: Any, tables: Array, windows: int) -> None:
    """Add one plane to the sums in `tables`, which also has the rows' heights and their rise."""
    like, length = zeros(strip, 0), tables.shape[1]
    for row in range(rows[0], rows[1], width(like)):
        heights = load(tables, row, like) + (like + plane) * load(tables, length + row, like)
        lowest = tables[0, np.uint64(row)] + plane * tables[1, np.uint64(row)]
        values = bilinear(strip, plane, line, heights, lowest, windows)
        store(tables, 2 * length + row, load(tables, 2 * length + row, like) + values)


@kernel
def forward(strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int) -> None:
    """Add a strip's projection along some paths to their lines `numbers` of `packed`."""
    like, size, length = zeros(strip, 0), strip.shape[2] - HEAD, packed.shape[1]
    lanes, tables = width(like), np.empty((3, length), strip.dtype)
    for index in range(len(paths)):
        path = paths[index]
        first, stop = planes_touched(path, top, (*strip.shape[:2], size))
        if first >= stop:
            continue
        (_, lowest, rise), bend = terms_in_plane(path, top), path[7]
        for row in range(0, rows, lanes):
            each = lane_numbers(like) + row
            inverse = 1 / (each * bend + 1)
            store(tables, row, (each * rise + lowest) * inverse)
            store(tables, length + row, (each * path[5] + path[3]) * inverse)
            store(tables, 2 * length + row, like)
        for plane in range(first, stop):
            position, lowest, rise = terms_in_plane(path, top + plane)
            low, high = -(1 + lowest) / (rise + bend), (size - lowest) / (rise - size * bend)
            seen = max(int(low), 0) // lanes * lanes, min(int(high) + 1, rows)
            step = (rise - lowest * bend) / min(1, 1 + length * bend) ** 2
            line, windows = (position, path[6], (lanes - 1) * step), windows_for(step, lanes)
            if windows == 1:
                _sample(strip, plane, line, seen, tables, np.int64(1))
            elif windows == 2:
                _sample(strip, plane, line, seen, tables, np.int64(2))
            else:
                _sample(strip, plane, line, seen, tables, np.int64(0))
        sums, out = tables[2, int(path[8]) : int(path[9])], packed[numbers[index], int(path[8]) :]
        for row in range(len(sums)):
            out[row] += sums[row]


@inline
def _spread(
    strip: Array, plane: int, line: Any, voxels: Any, tables: Any, taps: int, windows: int
) -> None:
    """Back-project one detector column into a plane. Gaps and weights are times `1 + r bend`."""
    like = zeros(strip, 0)
    (position, lowest, rise, lean, bend), (values, firsts), lanes = line, tables, width(like)
    nearest, sway = position + min(-lean, lean * lanes), abs(lean) * (lanes + 1)
    for z in range(voxels[0], voxels[1], lanes):
        heights, rays = lane_numbers(like) + z, load(firsts, z, like)
        base = int(firsts[np.uint64(z)]) if windows else np.int64(-PAD)
        offsets, rate = rays - base, rise - heights * bend
        gaps, radii = rays * rate + (lowest - heights), rays * bend + 1
        place = nearest + lean * z
        left = math.floor(place)
        shares = heights * lean + (position - left)
        for kink in range(int(place - left + sway) + 1):
            gap, radius, whole, ramp = gaps, radii, like, like
            for tap in range(taps):
                value = lookup(values, PAD + base + tap, offsets, windows)
                value *= maximum(radius - absolute(gap), 0)
                whole += value * radius
                ramp += value * maximum(shares * radius + gap * lean, 0)
                gap, radius = gap + rate, radius + bend
            if kink:
                at = _column(strip, plane, left + kink - 1) + z
                store(strip, at, load(strip, at, like) + ramp)
                whole = like - ramp
            at = _column(strip, plane, left + kink) + z
            store(strip, at, load(strip, at, like) + (whole - ramp))
            at = _column(strip, plane, left + kink + 1) + z
            store(strip, at, load(strip, at, like) + ramp)
            shares -= 1


@kernel
def back(strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int) -> None:
    """Add the transpose of `forward` to a strip."""
    like, size = zeros(strip, 0), strip.shape[2]
    values, firsts = np.zeros(rows + 2 * PAD, strip.dtype), np.empty(size, strip.dtype)
    lanes, tables, number = width(like), (values, firsts), strip.dtype.type
    for index in range(len(paths)):
        path = paths[index]
        first, stop = planes_touched(path, top, strip.shape)
        if first >= stop:
            continue
        own, out, bend = packed[numbers[index]], values[PAD:], path[7]
        for row in range(rows):
            radius = number(1) + number(row) * number(bend)
            out[row] = own[row] / (radius * radius)
        out[: int(path[8])], out[int(path[9]) : rows] = 0, 0
        for plane in range(first, stop):
            position, lowest, rise = terms_in_plane(path, top + plane)
            highest = (lowest + rows * rise) / (1 + rows * bend)
            voxels = max(int(lowest), 0) // lanes * lanes, min(int(highest) + 2, size)
            for z in range(voxels[0], voxels[1], lanes):
                below = lane_numbers(like) + (z - 1)
                rays = floor((below - lowest) / (rise - below * bend)) + 1
                store(firsts, z, minimum(maximum(rays, -PAD), rows))
            least = min(rise + bend, rise - size * bend)
            rate = (rise - lowest * bend) / (least * least)
            line, taps = (position, lowest, rise, path[6], bend), math.ceil(2 * rate)
            windows = windows_for(rate, lanes)
            if windows == 1:
                _spread(strip, plane, line, voxels, tables, np.int64(2), np.int64(1))
            elif windows and taps <= 3:
                _spread(strip, plane, line, voxels, tables, np.int64(3), np.int64(2))
            elif windows:
                _spread(strip, plane, line, voxels, tables, taps, np.int64(2))
            else:
                _spread(strip, plane, line, voxels, tables, taps, np.int64(0))
