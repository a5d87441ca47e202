"""Kernels for one 2D image, vectorised across neighbouring rays or pixels, for any footprint.

Both directions gather, so threads need no atomics. Neighbouring lanes read a short
contiguous window, which is loaded whole and permuted. Images have PADDING zeros on both
sides of each row; tables2d.py describes the other arguments.
"""

import math
from typing import Any

import numpy as np

from ...runtime.jit import inline, lean_kernel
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
from .footprints import (
    blur,
    cover,
    dimmed,
    falls_short,
    is_linear,
    is_wide,
    left_of,
    reach_of,
    right_share,
    shortfall,
    slant_of,
)
from .rays import POINT, fixed
from .single_rays import pixel_range, weight_of
from .tables2d import PADDING, Lines, Sweep

# Rows handled together, so that they stay in cache while all rays pass.
STRIP = 32
_MAX_TAPS = 15
# Covers the rounding of a vector of positions, against the same number in fixed point.
_SLACK = 0.02


@inline
def _integrate(
    footprint: Any, image: Array, lines: Lines, bundle: Any, source: Any, windows: int
) -> Any:
    """Return the sums along a bundle of rays over some rows."""
    head, first, stop, taps = bundle
    sums = like = zeros(image, 0)
    stride, last = image.shape[1], width(like) - 1
    start, slope = load(lines.start, head, like), load(lines.slope, head, like)
    slant, steep = absolute(slope), load(lines.steep, head, like)
    next_slant = absolute(load(lines.slope, head + 1, like))
    next_steep = load(lines.steep, head + 1, like)
    breadth, spread = load(lines.breadth, head, like), load(lines.spread, head, like)
    # Shifted so that a ray's first pixel is the floor of its position.
    lead = 0.0
    if is_wide(footprint):
        slants = lane(slant, 0), lane(slant, last), lane(next_slant, last)
        lead = 0.5 - 0.5 * blur(footprint, max(slants))
    one_step, other_step = fixed(lane(slope, 0)), fixed(lane(slope, last))
    one = fixed(lane(start, 0) + lead - _SLACK) + first * one_step
    other = fixed(lane(start, last) + lead - _SLACK) + first * other_step
    row = like + first
    for origin in range(first * stride + PADDING, stop * stride + PADDING, stride):
        position = start + row * slope
        if windows:
            base = min(one, other) >> POINT
        else:
            base = -taps - 1
            position = minimum(maximum(position, base + 1), stride - 2 * PADDING + 1)
        position -= base
        if is_wide(footprint):
            pixel = floor(position + lead)
            gap, wide, before = pixel - position + 0.5, breadth + row * spread, like
            down, along = row - source[0], pixel + (base - source[1])
            for tap in range(taps):
                upto = wide
                if tap < taps - 1:
                    upto = left_of(footprint, gap, slant, steep)
                    upto -= left_of(footprint, gap - wide, next_slant, next_steep)
                value = lookup(image, origin + base + tap, pixel, windows)
                weight = upto - before
                if falls_short(footprint) and lead < 0:
                    weight -= shortfall(0.5 - gap, slant, steep)
                    weight -= shortfall(gap - wide - 0.5, next_slant, next_steep)
                sums += dimmed(footprint, weight, down, along) * value
                gap, along, before = gap + 1, along + 1, upto
        else:
            low = lookup(image, origin + base, position, windows)
            high = lookup(image, origin + base + 1, position, windows)
            sums += low + right_share(footprint, position - floor(position), steep) * (high - low)
        row += 1
        one, other = one + one_step, other + other_step
    return sums


@lean_kernel
def forward(
    footprint: Any, image: Array, sweep: Sweep, lines: Lines, packed: Array, part: Any
) -> None:
    """Add the unscaled line integrals of the bundles in `range(*part)` to `packed`."""
    like, bundles = zeros(image, 0), sweep.bundles
    for top in range(0, image.shape[0], STRIP):
        for index in range(part[0], part[1]):
            first, stop = max(bundles[index, 1], top), min(bundles[index, 2], top + STRIP)
            if first >= stop:
                continue
            head, windows, run = bundles[index, 0], bundles[index, 3], bundles[index, 5]
            bundle = head, first, stop, bundles[index, 4]
            source = sweep.sources[run, 0], sweep.sources[run, 1]
            # Each call has a constant, for which it is compiled.
            if windows == 1:
                sums = _integrate(footprint, image, lines, bundle, source, np.int64(1))
            elif windows == 2:
                sums = _integrate(footprint, image, lines, bundle, source, np.int64(2))
            else:
                sums = _integrate(footprint, image, lines, bundle, source, np.int64(0))
            store(packed, head, load(packed, head, like) + sums)


@inline
def _columns_hit(image: Array, lines: Lines, first: int, last: int, row: int) -> tuple[int, int]:
    """Return the range of a row's pixels between two lines, from the start of a vector on."""
    one = lines.start[first] + row * lines.slope[first]
    other = lines.start[last] + row * lines.slope[last]
    low = max(min(one, other) - 1, 0.0)
    high = min(max(one, other) + 3, float(image.shape[1] - 2 * PADDING))
    lanes = width(zeros(image, 0))
    return int(low) // lanes * lanes, int(high) * (low < high)


@inline
def _gather_parallel(
    footprint: Any, image: Array, rows: Any, tables: Any, rays: Any, taps: int, windows: int
) -> None:
    """Back-project along some rows, for rays at even distances."""
    like = zeros(image, 0)
    packed, lines, offset, last = tables
    ray_at_zero, down, rate, reach, slant, steep = rays
    pitch, slants, steeps = like + 1 / abs(rate), like + slant, like + steep
    lead = min(0.0, rate * (width(like) - 1))
    ramp = maximum(lane_numbers(like) * rate - lead, 0)  # Rounding could leave it just below.
    step, shift = fixed(rate * width(like)), ray_at_zero + lead + 1 - reach
    nearest = pitch * (reach - (0.5 if is_wide(footprint) else 1))
    for row in range(rows[0], rows[1]):
        left, right = _columns_hit(image, lines, offset, last, row)
        origin, position = row * image.shape[1] + PADDING, fixed(shift + row * down + left * rate)
        for index in range(origin + left, origin + right, width(like)):
            base = offset + (position >> POINT)
            offsets = ramp + (like + (position & (2**POINT - 1))) * 2.0**-POINT
            gap, sums = (offsets - floor(offsets)) * pitch + nearest, load(image, index, like)
            before = like + 1  # The pixel lies wholly beyond the first ray's first line.
            for tap in range(taps):
                if is_wide(footprint):
                    gap -= pitch
                    after = cover(footprint, gap, slants, steeps) if tap < taps - 1 else like
                    weight, before = before - after, after
                else:
                    weight = cover(footprint, gap, slants, steeps)
                    gap -= pitch
                sums += weight * lookup(packed, base + tap, offsets, windows)
            store(image, index, sums)
            position += step


@inline
def _first_rays(rays: Any, left: int, right: int, out: Array) -> None:
    """Write the first ray that may touch each pixel of a row.

    In the loop that uses them, every load would wait for this division.
    """
    like = zeros(out, 0)
    count, n0, n2, d0, d2, reach = rays
    column = lane_numbers(like) + left
    for index in range(left, right, width(like)):
        ray = floor((column * n2 + n0) / (column * d2 + d0) + (1 - reach))
        store(out, index, minimum(maximum(ray, -PADDING // 2), count))
        column += width(like)


@inline
def _gather(
    footprint: Any, image: Array, place: Any, tables: Any, rays: Any, taps: int, windows: int
) -> None:
    """Back-project along one row, for any rays. `tables` has what `_prepare` made of them.

    Joseph's need no positions: ray r passes a pixel at `(n - r d) / (n2 - r d2)` columns, in the
    terms of `Sweep.maps`.
    """
    like = zeros(image, 0)
    origin, left, right = place
    packed, prepared, firsts, lines, offset, slanted, source = tables
    _, n0, n2, d0, d2, _ = rays
    column, growth = lane_numbers(like) + left, -d2 if n2 > 0 else d2
    lowest = (0 if n2 * d0 > n0 * d2 else width(like) - 1) - origin
    for index in range(origin + left, origin + right, width(like)):
        ray = load(firsts, index - origin, like)
        base = int(firsts[np.uint64(index + lowest)]) if windows else -PADDING // 2
        depth, radius = column * d2 + d0, ray * growth + abs(n2)
        gap, sums, before = column * n2 + n0 - ray * depth, like, like + 1
        ray, own, at = ray - base, PADDING + base, offset + base
        for tap in range(taps):
            if is_linear(footprint):
                value = lookup(prepared, own + tap, ray, windows)
                sums += maximum(radius - absolute(gap), 0) * value
                gap, radius = gap - depth, radius + growth
                continue
            if not is_wide(footprint):
                gap = column - lookup(prepared, own + tap, ray, windows)
                weight = maximum(1 - absolute(gap), 0)
            elif tap == taps - 1:  # The pixel lies wholly between the first line and the last.
                weight = before
            else:
                gap = column - lookup(prepared, own + tap + 1, ray, windows)
                slant = absolute(lookup(lines.slope, at + tap + 1, ray, windows))
                steep = lookup(lines.steep, at + tap + 1, ray, windows)
                after = cover(footprint, gap, slant, steep)
                weight, before = before - after, after
                if falls_short(footprint) and slanted:
                    weight -= shortfall(gap, slant, steep)
                    before -= shortfall(0 - gap, slant, steep)
            sums += weight * lookup(packed, at + tap, ray, windows)
        sums = dimmed(footprint, sums, like + source[0], column - source[1])
        store(image, index, load(image, index, like) + sums)
        column += width(like)


@inline
def _prepare(footprint: Any, lines: Lines, offset: int, count: int, row: int, out: Array) -> None:
    """Write where a run's lines cross a row.

    A thin line is put where Joseph's kernel would give the same weights.
    """
    like = zeros(out, 0)
    for ray in range(offset, offset + count + is_wide(footprint), width(like)):
        position = load(lines.start, ray, like) + (like + row) * load(lines.slope, ray, like)
        if not is_wide(footprint):
            pixel, steep = floor(position), load(lines.steep, ray, like)
            position = pixel + right_share(footprint, position - pixel, steep)
        store(out, PADDING + ray - offset, position)


@inline
def _scale(packed: Array, offset: int, count: int, n2: float, d2: float, scaled: Array) -> None:
    """Copy a run and the zeros after it, over the divisor that `_gather` leaves out."""
    like = zeros(packed, 0)
    for first in range(0, count + PADDING, width(like)):
        ray = minimum(lane_numbers(like) + first, count - 1)
        store(scaled, PADDING + first, load(packed, offset + first, like) / absolute(ray * d2 - n2))


@inline
def _gather_any(
    footprint: Any, image: Array, place: Any, tables: Any, rays: Any, taps: int, span: float
) -> None:
    """Call `_gather` with the constants that suit a vector of pixels which meets `span` rays."""
    lanes, wide = width(zeros(image, 0)), is_wide(footprint)
    if span >= 2 * lanes:
        _gather(footprint, image, place, tables, rays, taps, np.int64(0))
    elif taps == 2 + wide and span < lanes:
        _gather(footprint, image, place, tables, rays, 2 + wide, np.int64(1))
    elif taps == 2 + wide:
        _gather(footprint, image, place, tables, rays, 2 + wide, np.int64(2))
    elif taps == 3 + wide:
        _gather(footprint, image, place, tables, rays, 3 + wide, np.int64(2))
    else:
        _gather(footprint, image, place, tables, rays, taps, np.int64(2))


@inline
def _scatter(
    footprint: Any, image: Array, row: int, lines: Lines, packed: Array, run: Any, source: Any
) -> None:
    """Back-project along one row ray by ray, close to the source or for a very fine detector."""
    for ray in range(run[0], run[0] + run[1]):
        first, stop = pixel_range(footprint, lines, ray, row, image.shape[1] - 2 * PADDING)
        for column in range(first, stop):
            share = weight_of(footprint, lines, ray, row, column)
            share = dimmed(footprint, share, source[0], column - source[1])
            image[row, PADDING + column] += share * packed[ray]


@lean_kernel
def back(
    footprint: Any,
    image: Array,
    sweep: Sweep,
    lines: Lines,
    packed: Array,
    part: Any,
    scratch: Array,
    firsts: Array | None,
) -> None:
    """Add the back projection of `packed` to the rows in `range(*part)`.

    `scratch` starts as zeros, and holds PADDING, the longest run, and twice PADDING more.
    `firsts` is as long as a row. It is None for even rays, so that only their loops are compiled.
    """
    like, runs, maps = zeros(image, 0), sweep.runs, sweep.maps
    lanes, wide = width(like), is_wide(footprint)
    for top in range(part[0], part[1], STRIP):
        rows = top, min(top + STRIP, part[1])
        for index in range(len(runs)):
            offset, count = runs[index, 0], runs[index, 1]
            last, n2, d2 = offset + count - 1 + wide, maps[index, 2], maps[index, 5]
            slant = max(slant_of(footprint, lines, offset), slant_of(footprint, lines, last))
            extent = 0.5 + 0.5 * blur(footprint, slant)  # Of a line, in columns.
            if firsts is None:
                d0, run = maps[index, 3], (packed, lines, offset, last)
                reach = reach_of(footprint, extent * abs(n2 / d0))
                taps = math.ceil(min(2 * reach, PADDING) - 1e-7)
                first, down = maps[index, 0] / d0, maps[index, 1] / d0
                even = first, down, n2 / d0, reach, slant, lines.steep[offset]
                if (lanes - 1) * abs(n2 / d0) > lanes - 1.0001:
                    _gather_parallel(footprint, image, rows, run, even, taps, np.int64(2))
                elif taps == 2 + wide:
                    _gather_parallel(footprint, image, rows, run, even, 2 + wide, np.int64(1))
                else:
                    _gather_parallel(footprint, image, rows, run, even, taps, np.int64(1))
            else:
                if is_linear(footprint):
                    _scale(packed, offset, count, n2, d2, scratch)
                for row in range(rows[0], rows[1]):
                    left, right = _columns_hit(image, lines, offset, last, row)
                    if left >= right:
                        continue
                    place = row * image.shape[1] + PADDING, left, right
                    source = row - sweep.sources[index, 0], sweep.sources[index, 1]
                    n0 = maps[index, 0] + row * maps[index, 1]
                    d0 = maps[index, 3] + row * maps[index, 4]
                    near, far = d0 + (left - extent) * d2, d0 + (right + lanes + extent) * d2
                    # At most this many rays a column.
                    density = abs(n2 * d0 - n0 * d2) / min(near * near, far * far)
                    reach = reach_of(footprint, extent * density)
                    if near * far <= 0 or not 2 * reach <= _MAX_TAPS:
                        _scatter(footprint, image, row, lines, packed, (offset, count), source)
                        continue
                    if not is_linear(footprint):
                        _prepare(footprint, lines, offset, count, row, scratch)
                    tables = packed, scratch, firsts, lines, offset, slant > 1, source
                    rays = count, n0, n2, d0, d2, reach
                    _first_rays(rays, left, right, firsts)
                    taps, span = math.ceil(2 * reach - 1e-7), (lanes - 1) * density + 1 + _SLACK
                    _gather_any(footprint, image, place, tables, rays, taps, span)
