"""Joseph kernels for detector rows that are about one slice apart, vectorised along z.

That is the usual grid of a cone beam. Each ray of a vector then reads within a few slices of its
own lane, so three or four shifted loads serve them all, and no permutation is needed. With eight
lanes, permutations are the slowest part of the other kernels.

Paths are those of kernels_leaning.py, and the columns may lean or not. A strip has `side` columns
of zeros at both sides and HEAD zeros below each column, so that no address needs a check.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.simd import (
    absolute,
    class_code,
    lane_numbers,
    load,
    maximum,
    minimum,
    store,
    width,
    zeros,
)
from ...runtime.vectors import Array
from .kernels_upright import PAD
from .rays import POINT, clip_steps, fixed

# A vector of rays may be out of step with the slices by this many, and cross one column of voxels.
MOST_SPREAD = 3
# A vector of rays that touches a strip stays within this many slices of it.
HEAD = 48
# Covers the rounding of a vector, against the same number in fixed point.
_SLACK = 0.01


class UprightColumns(NamedTuple):
    """Detector columns that are parallel to z. As a type, it selects what is compiled."""

    code: int = 0


class LeaningColumns(NamedTuple):
    """Detector columns that lean a little."""

    code: int = 1


def side_for(lean: float, slices: int) -> int:
    """Return the columns of zeros that a strip needs, for paths that lean by at most so much."""
    if lean == 0:
        return 2  # Loads run over the top of a column into the next, so the last is never read.
    return 2 * math.ceil(lean * (slices + 2 * HEAD)) + 4


@inline
def _planes(path: Any, top: int, depth: int, breadth: int, size: int) -> tuple[int, int]:
    """Return the planes of a strip that a path may touch."""
    sway = math.ceil(abs(path[6]) * (size + 1))
    start = path[0] + top * path[1] + sway
    return clip_steps(start, path[1], breadth + 2 * sway, np.int64(0), depth)


@inline
def _steps(path: Any, near: int, far: int, rows: int) -> tuple[float, float]:
    """Return the least and the greatest rise from row to row, between two planes."""
    one = path[4] + near * path[5] - (path[2] + near * path[3]) * path[7]
    other = path[4] + far * path[5] - (path[2] + far * path[3]) * path[7]
    bent = 1 + 2.2 * abs(path[7]) * (rows + PAD)
    return min(one, other) / bent, max(one, other) * bent


@inline
def _at_heights(strip: Array, at: int, above: Any, taps: int) -> Any:
    """Interpolate a column at heights that lie `above` those of the vector at `at + 1`."""
    low, middle, high = (
        load(strip, at, above),
        load(strip, at + 1, above),
        load(strip, at + 2, above),
    )
    values = middle + minimum(above, 0) * (middle - low) + maximum(above, 0) * (high - middle)
    for tap in range(3, taps):
        low, middle, high = middle, high, load(strip, at + tap, above)
        values += maximum(above - (tap - 2), 0) * (low + high - middle * 2)
    return values


@inline
def _along_rays(
    kind: Any, strip: Array, planes: Any, rise: Any, drift: Any, tables: Any, taps: int
) -> Any:
    """Return the sums of a vector of rays over some planes.

    `rise` and `drift` follow the rays along z and across the planes. Each is a vector and its step,
    and the same in fixed point for the lowest or leftmost ray.
    """
    sums = other = zeros(strip, 0)
    (heights, climb, lowest, lift), (positions, slope, leftmost, sideways, span) = rise, drift
    (numbers, origin, columns, shares), length = tables, strip.shape[2]
    for plane in range(np.uint64(planes[0]), np.uint64(planes[1])):
        base = lowest >> POINT
        above = heights - numbers[np.uint64(PAD + base + 1)]
        if class_code(kind):
            left = leftmost >> POINT
            at, share = origin + left * length + base, positions - numbers[np.uint64(PAD + left)]
            one, two = (
                _at_heights(strip, at, above, taps),
                _at_heights(strip, at + length, above, taps),
            )
            sums, other = sums + one, other + (two - one) * share
            if (leftmost + span) >> POINT != left:  # Interpolation has a kink at the next column.
                three = _at_heights(strip, at + 2 * length, above, taps)
                sums += maximum(share - 1, 0) * (one + three - two * 2)
            positions, leftmost = positions + slope, leftmost + sideways
            origin += strip.shape[1] * length
        else:
            at = origin + columns[plane] + base
            sums += _at_heights(strip, at, above, taps) * shares[0, plane]
            other += _at_heights(strip, at + length, above, taps) * shares[1, plane]
        heights, lowest = heights + climb, lowest + lift
    return sums + other


@kernel
def forward(
    kind: Any,
    side: int,
    strip: Array,
    top: int,
    paths: Array,
    numbers: Array,
    packed: Array,
    rows: int,
) -> None:
    """Add a strip's projection along some paths to their lines `numbers` of `packed`."""
    like, (depth, breadth, length) = zeros(strip, 0), strip.shape
    lanes, size, counting = width(like), length - HEAD, np.empty(2 * PAD, strip.dtype)
    columns, shares = np.empty(depth, np.int64), np.empty((2, depth), strip.dtype)
    for number in range(2 * PAD):
        counting[number] = number - PAD
    for index in range(len(paths)):
        path = paths[index]
        planes = first, stop = _planes(path, top, depth, breadth - 2 * side, size)
        if first >= stop:
            continue
        near, far, lean, bend = top + first, top + stop - 1, path[6], path[7]
        start = path[0] + near * path[1] + side
        if not class_code(kind):
            for plane in range(first, stop):
                position = start + (plane - first) * path[1]
                left = min(int(position), breadth - 2)
                columns[plane] = (plane * breadth + left) * length
                shares[0, plane], shares[1, plane] = 1 - (position - left), position - left
        least, most = _steps(path, near, far, rows)
        least, most = min(least, 1.0), max(most, 1.0)
        taps = math.ceil((lanes - 1) * (most - least) + 2 * _SLACK) + 2
        lead, sway = (lanes - 1) * (least - 1) - _SLACK, (lanes - 1) * most * lean
        lowest, rise = path[2] + near * path[3], path[4] + near * path[5]
        other, other_rise = path[2] + far * path[3], path[4] + far * path[5]
        low = min(-(1 + lowest) / (rise + bend), -(1 + other) / (other_rise + bend))
        high = max(
            (size - lowest) / (rise - size * bend), (size - other) / (other_rise - size * bend)
        )
        out = numbers[index] * packed.shape[1]
        for row in range(
            int(max(low, path[8])) // lanes * lanes, int(min(high + 1, path[9])), lanes
        ):
            # Heights and positions count from those of the first ray, to keep float32 exact.
            inverse = 1 / (1 + row * bend) if class_code(kind) else 1.0
            height, lift = (lowest + row * rise) * inverse, (path[3] + row * path[5]) * inverse
            floor, each = math.floor(height), lane_numbers(like)
            scale = each / (each * bend + (1 + row * bend)) if class_code(kind) else each
            above, climb = scale * (rise - height * bend), scale * (path[5] - lift * bend) + lift
            up = above - each + (height - floor), climb, fixed(height - floor + lead), fixed(lift)
            position, slope = start + lean * height, path[1] + lean * lift
            left = math.floor(position)
            across = (
                above * lean + (position - left),
                climb * lean + path[1],
                fixed(position - left + min(sway, 0) - _SLACK),
                fixed(slope),
                fixed(abs(sway) + 2 * _SLACK + depth * lanes * abs(lean * path[5])),
            )
            origin = HEAD + floor + class_code(kind) * (first * breadth + left) * length
            tables = counting, origin, columns, shares
            # Each call has a constant, for which it is compiled.
            if taps == 3:
                sums = _along_rays(kind, strip, planes, up, across, tables, np.int64(3))
            elif taps == 4:
                sums = _along_rays(kind, strip, planes, up, across, tables, np.int64(4))
            else:
                sums = _along_rays(kind, strip, planes, up, across, tables, taps)
            if class_code(kind):  # The other rows of this column step along the other axis.
                inside = minimum(each + (row + 1 - path[8]), path[9] - row - each)
                sums *= minimum(maximum(inside, 0), 1)
            store(packed, out + row, load(packed, out + row, like) + sums)


@inline
def _add(strip: Array, at: int, values: Any) -> None:
    store(strip, at, load(strip, at, values) + values)


@inline
def _spread_upright(
    strip: Array, origin: int, line: Any, voxels: Any, tables: Any, taps: int
) -> None:
    """Back-project an upright detector column into two neighbouring columns of voxels."""
    like, length = zeros(strip, 0), strip.shape[2]
    (position, lowest, rise, _, _, lead), (values, counting, _, _), lanes = (
        line,
        tables,
        width(like),
    )
    left, rate = min(int(position), strip.shape[1] - 2), 1 / rise
    at, share, steps = origin + left * length, like + (position - left), like + rise
    first, advance = fixed((voxels[0] - 1 - lowest) * rate + lead + PAD), fixed(lanes * rate)
    gaps = lane_numbers(like) * (rise - 1) + (lowest - voxels[0])
    for z in range(at + voxels[0], at + voxels[1], lanes):
        base = first >> POINT
        gap, sums = steps * counting[np.uint64(base)] + gaps, like
        for tap in range(taps):
            sums += maximum(1 - absolute(gap), 0) * load(values, base + tap, like)
            gap += steps
        _add(strip, z, sums * (1 - share))
        _add(strip, z + length, sums * share)
        first, gaps = first + advance, gaps - lanes


@inline
def _spread_leaning(
    strip: Array, origin: int, line: Any, voxels: Any, tables: Any, taps: int
) -> None:
    """Back-project a leaning column into a plane. Gaps and weights are times `1 + r bend`."""
    like, length = zeros(strip, 0), strip.shape[2]
    (position, lowest, rise, lean, bend, lead), lanes = line, width(like)
    values, counting, radii, leans = tables
    leftmost = fixed(position + lean * voxels[0] + min(-lean, lean * lanes))
    sideways, span = fixed(lean * lanes), fixed(abs(lean) * (lanes + 1))
    # The first ray that touches a vector of voxels follows a parabola, nearly.
    inverse = 1 / (rise - (voxels[0] - 1) * bend)
    slope = lanes * (rise - lowest * bend) * inverse * inverse
    ray, growth = (
        fixed((voxels[0] - 1 - lowest) * inverse + lead + PAD),
        fixed(2 * slope * lanes * bend * inverse),
    )
    advance, left = fixed(slope) + growth // 2, leftmost >> POINT
    heights = lane_numbers(like) + voxels[0]
    shares = heights * lean + (position - left)
    for z in range(origin + voxels[0], origin + voxels[1], lanes):
        base, rate = ray >> POINT, rise - heights * bend
        gap = first = load(counting, base, like) * rate + (lowest - heights)
        whole = moment = like
        for tap in range(taps):
            value = maximum(load(radii, base + tap, like) - absolute(gap), 0)
            value *= load(values, base + tap, like)
            whole, moment, gap = whole + value, moment + value * gap, gap + rate
        at, tilt = z + left * length, load(leans, base + 1, like)
        right = whole * shares + moment * tilt
        if (leftmost + span) >> POINT != left:  # Interpolation has a kink at the next column.
            beyond, gap = like, first
            for tap in range(taps):
                value = maximum(load(radii, base + tap, like) - absolute(gap), 0)
                beyond += (
                    value * load(values, base + tap, like) * maximum(gap * tilt + (shares - 1), 0)
                )
                gap += rate
            _add(strip, at + 2 * length, beyond)
            whole, right = whole - beyond, right - beyond * 2
        _add(strip, at, whole - right)
        _add(strip, at + length, right)
        heights, leftmost, ray, advance = (
            heights + lanes,
            leftmost + sideways,
            ray + advance,
            advance + growth,
        )
        shares += (like + lean * lanes) - counting[np.uint64(PAD + (leftmost >> POINT) - left)]
        left = leftmost >> POINT


@inline
def _spread(
    kind: Any, strip: Array, origin: int, line: Any, voxels: Any, tables: Any, taps: int
) -> None:
    if class_code(kind):
        _spread_leaning(strip, origin, line, voxels, tables, taps)
    else:
        _spread_upright(strip, origin, line, voxels, tables, taps)


@kernel
def back(
    kind: Any,
    side: int,
    strip: Array,
    top: int,
    paths: Array,
    numbers: Array,
    packed: Array,
    rows: int,
) -> None:
    """Add the transpose of `forward` to a strip, which has no HEAD."""
    like, (depth, breadth, size) = zeros(strip, 0), strip.shape
    lanes, lines = width(like), np.zeros((4, packed.shape[1] + 2 * PAD), strip.dtype)
    tables = values, counting, radii, leans = lines[0], lines[1], lines[2], lines[3]
    for number in range(len(counting)):
        counting[number] = number - PAD
    for index in range(len(paths)):
        path = paths[index]
        first, stop = _planes(path, top, depth, breadth - 2 * side, size)
        if first >= stop:
            continue
        lean, bend, own = path[6], path[7], numbers[index] * packed.shape[1]
        for row in range(0, rows, lanes):
            value = load(packed, own + row, like)
            if class_code(kind):  # The other rows of this column step along the other axis.
                each = lane_numbers(like) + row
                inside = minimum(each + (1 - path[8]), path[9] - each)
                radius = each * bend + 1
                inverse = 1 / radius
                value *= minimum(maximum(inside, 0), 1) * inverse
                store(radii, PAD + row, radius)
                store(leans, PAD + row, inverse * lean)
            store(values, PAD + row, value)
        if class_code(kind):  # A lane's middle tap may lie beside the detector.
            store(leans, PAD - lanes, like + lean)
            store(leans, PAD + packed.shape[1], like + lean / (1 + rows * bend))
        least, most = _steps(path, top + first, top + stop - 1, rows)
        lead = (lanes - 1) * min(1 / most - 1, 0) - _SLACK
        off_parabola = 1.2 * (size / least) ** 3 * bend * bend
        taps = math.ceil(
            2 / least + (lanes - 1) * max(1 / least - 1, 0) - lead + off_parabola + _SLACK
        )
        for plane in range(first, stop):
            lowest, rise = path[2] + (top + plane) * path[3], path[4] + (top + plane) * path[5]
            highest = (
                (lowest + rows * rise) / (1 + rows * bend)
                if class_code(kind)
                else lowest + rows * rise
            )
            voxels = max(int(lowest), 0) // lanes * lanes, min(int(highest) + 2, size)
            line = path[0] + (top + plane) * path[1] + side, lowest, rise, lean, bend, lead + 1
            if taps == 3:
                _spread(kind, strip, plane * breadth * size, line, voxels, tables, np.int64(3))
            elif taps == 4:
                _spread(kind, strip, plane * breadth * size, line, voxels, tables, np.int64(4))
            else:
                _spread(kind, strip, plane * breadth * size, line, voxels, tables, taps)
