"""Kernels for a detector that is rolled by a few degrees, which nearly give Joseph's weights.

Joseph's interpolate across at the height of the ray. These do so at the height of each voxel, once
for all rays of a column, and then between heights as the upright kernels do. A weight changes by at
most a quarter of the lean. Paths are those of kernels_leaning.py. A strip has `side` columns of
zeros at both sides, and a vector of voxels leans across at most one column.
"""

import math
from typing import Any

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.simd import (
    absolute,
    floor,
    lane,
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
from .kernels_leaning import between, planes_touched, terms_in_plane
from .kernels_upright import PAD, window, windows_for
from .rays import POINT, fixed

# Covers the rounding of a vector, against the same number in fixed point.
_SLACK = 0.01


@inline
def _leaning(like: Any, lean: float) -> Any:
    """Return how a path's position changes within a vector of voxels, and beyond.

    That is from the first lane to the lowest, from there to each lane, and to the next vector. The
    last is how far into a column the lowest may lie before the highest leaves it.
    """
    lead, span = min(lean * (width(like) - 1), 0.0), abs(lean) * (width(like) - 1)
    return lead, lane_numbers(like) * lean - lead, fixed(lean * width(like)), fixed(1 - span)


@inline
def _voxels_seen(lowest: float, rise: float, bend: float, rows: int, size: int, lanes: int) -> Any:
    highest = (lowest + rows * rise) * (1 / (1 + rows * bend))
    return max(int(lowest), 0) // lanes * lanes, min(int(highest) + 2, size)


@inline
def _at_heights(lines: Array, heights: Any, lifts: Any, planes: Any, windows: int) -> Any:
    """Return the sums over some planes. The heights are those in plane 0."""
    sums = like = zeros(lines, 0)
    size, plane, step = lines.shape[1] - 2 * PAD, like + planes[0], fixed(lane(lifts, 0))
    lowest = fixed(lane(heights, 0) - _SLACK) + planes[0] * step
    for origin in range(planes[0] * lines.shape[1], planes[1] * lines.shape[1], lines.shape[1]):
        base = lowest >> POINT
        offsets = heights + plane * lifts - base
        at = origin + PAD + min(max(base, -PAD), size)
        sums += between(lines, at, offsets, offsets - floor(offsets), windows)
        lowest, plane = lowest + step, plane + 1
    return sums


@kernel
def forward(
    side: int, strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int
) -> None:
    """Add a strip's projection along some paths to their lines `numbers` of `packed`."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    lanes, lines = width(like), np.zeros((depth, size + 2 * PAD), strip.dtype)
    for index in range(len(paths)):
        path = paths[index]
        planes = first, stop = planes_touched(path, top, (depth, breadth - 2 * side + 2, size))
        if first >= stop:
            continue
        lean, bend, step = path[6], path[7], 0.0
        lead, ramp, advance, room = _leaning(like, lean)
        for plane in range(first, stop):
            position, lowest, rise = terms_in_plane(path, top + plane)
            bottom, end = _voxels_seen(lowest, rise, bend, rows, size, lanes)
            place = fixed(position + (side - 1 + lead) + lean * bottom)
            step = max(step, rise - lowest * bend)
            for z in range(bottom, end, lanes):
                at, part = (plane * breadth + (place >> POINT)) * size + z, place & (2**POINT - 1)
                one, two = load(strip, at, like), load(strip, at + size, like)
                shares = ramp + (like + part) * 2.0**-POINT
                values = one + (two - one) * shares
                if part > room:
                    kink = one + load(strip, at + 2 * size, like) - two * 2
                    values += maximum(shares - 1, 0) * kink
                store(lines, plane * lines.shape[1] + PAD + z, values)
                place += advance
        windows = windows_for(step / min(1, 1 + packed.shape[1] * bend) ** 2, lanes)
        (_, lowest, rise), out = terms_in_plane(path, top), numbers[index] * packed.shape[1]
        for row in range(int(path[8]) // lanes * lanes, int(path[9]), lanes):
            each = lane_numbers(like) + row
            inverse = 1 / (each * bend + 1)
            heights, lifts = (each * rise + lowest) * inverse, (each * path[5] + path[3]) * inverse
            if windows == 1:  # Each call has a constant, for which it is compiled.
                sums = _at_heights(lines, heights, lifts, planes, np.int64(1))
            else:
                sums = _at_heights(lines, heights, lifts, planes, np.int64(2))
            own = minimum(maximum(minimum(each + (1 - path[8]), path[9] - each), 0), 1)
            store(packed, out + row, load(packed, out + row, like) + sums * own)


@inline
def _spread(strip: Array, place: Any, line: Array, rays: Any, taps: int, windows: int) -> None:
    """Back-project one detector column into a plane.

    At the first vector's lowest height, `rays` has the first row that reaches it, and the rate and
    half the curvature of the rows against the height.
    """
    like, size = zeros(strip, 0), strip.shape[2]
    (origin, across, leaning, bottom, end), (row, rate, curve, rows) = place, rays
    (_, sideways, advance, room), lanes, each = leaning, width(like), lane_numbers(like)
    first, rise, step = fixed(row), fixed(lanes * (rate + lanes * curve)), 1 / rate
    growth, shrinkage = 2 * lanes * curve, like + 2 * curve * step * step
    ramp, steps = each * (each * curve + rate), step - each * shrinkage
    for z in range(bottom, end, lanes):
        base, offsets, fractions = window(like, ramp, first, rows, windows)
        gap, sums = (fractions - 1) * steps + 1, like
        for tap in range(taps):
            sums += maximum(1 - absolute(gap), 0) * lookup(line, base + tap, offsets, windows)
            gap -= steps
        at, part = origin + (across >> POINT) * size + z, across & (2**POINT - 1)
        right = sums * (sideways + (like + part) * 2.0**-POINT)
        left = sums - right
        if part > room:
            beyond = sums * maximum(sideways + (like + part) * 2.0**-POINT - 1, 0)
            store(strip, at + 2 * size, load(strip, at + 2 * size, like) + beyond)
            left, right = left + beyond, right - beyond * 2
        store(strip, at, load(strip, at, like) + left)
        store(strip, at + size, load(strip, at + size, like) + right)
        first, rise, across = first + rise, rise + fixed(lanes * growth), across + advance
        ramp, steps = ramp + each * growth, steps - shrinkage * lanes


@kernel
def back(
    side: int, strip: Array, top: int, paths: Array, numbers: Array, packed: Array, rows: int
) -> None:
    """Add the transpose of `forward` to a strip, with the rows as a parabola in the height."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    lanes, line = width(like), np.zeros(packed.shape[1] + 2 * PAD, strip.dtype)
    for index in range(len(paths)):
        path = paths[index]
        first, stop = planes_touched(path, top, (depth, breadth - 2 * side + 2, size))
        if first >= stop:
            continue
        for row in range(0, rows, lanes):
            each = lane_numbers(like) + row
            own = minimum(maximum(minimum(each + (1 - path[8]), path[9] - each), 0), 1)
            store(line, PAD + row, load(packed, numbers[index] * packed.shape[1] + row, like) * own)
        leaning = _leaning(like, path[6])
        for plane in range(first, stop):
            (position, lowest, rise), bend = terms_in_plane(path, top + plane), path[7]
            bottom, end = _voxels_seen(lowest, rise, bend, rows, size, lanes)
            half = (end - bottom) / 2
            inverse = 1 / (rise - (bottom - 1 + half) * bend)
            rate = (rise - lowest * bend) * inverse * inverse
            curve = rate * bend * inverse
            row = (bottom - 1 + half - lowest) * inverse + 1 - half * (rate - half * curve)
            rays = row, rate - 2 * half * curve, curve, rows
            across = fixed(position + (side - 1 + leaning[0]) + path[6] * bottom)
            place = plane * breadth * size, across, leaning, bottom, end
            rate += 2 * abs(curve) * (half + lanes)
            if windows_for(rate, lanes) == 1:
                _spread(strip, place, line, rays, np.int64(2), np.int64(1))
            elif rate <= 1.5:
                _spread(strip, place, line, rays, np.int64(3), np.int64(2))
            else:
                _spread(strip, place, line, rays, math.ceil(2 * rate), np.int64(2))
