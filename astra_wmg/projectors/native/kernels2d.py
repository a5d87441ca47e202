"""Joseph kernels for one 2D image, vectorised across neighbouring rays or pixels.

Both directions gather, so threads need no atomics. Neighbouring lanes read a short
contiguous window, which is loaded whole and permuted. Images have PADDING zeros on both
sides of each row; tables2d.py describes the other arguments.
"""

import math
from typing import Any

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
from .tables2d import PADDING

# Rows handled together, so that they stay in cache while all rays pass.
STRIP = 32
_MAX_TAPS = 15
# Window addresses are followed in fixed point: taking them from the vector of positions would
# put every load at the end of a long dependency chain. The slack covers the vector's rounding.
_POINT = 42
_SLACK = 0.02


@inline
def _fixed(value: float) -> int:
    return int(value * 2.0**_POINT)


def _ray_integrator(windows: int) -> Any:
    @inline
    def integrate(image: Array, start: Any, slope: Any, first: int, stop: int) -> Any:
        stride, last = image.shape[1], width(start) - 1
        sums = zeros(image, 0)
        row = sums + first
        one_step, other_step = _fixed(lane(slope, 0)), _fixed(lane(slope, last))
        one = _fixed(lane(start, 0) - _SLACK) + first * one_step
        other = _fixed(lane(start, last) - _SLACK) + first * other_step
        for origin in range(first * stride + PADDING, stop * stride + PADDING, stride):
            position = start + row * slope
            if windows:
                base = min(one, other) >> _POINT
            else:
                base = -1
                position = minimum(maximum(position, -1), stride - 2 * PADDING)
            position -= base
            low = lookup(image, origin + base, position, windows)
            high = lookup(image, origin + base + 1, position, windows)
            sums += low + (position - floor(position)) * (high - low)
            row += 1
            one, other = one + one_step, other + other_step
        return sums

    return integrate


_integrate_any, _integrate_narrow, _integrate_wide = map(_ray_integrator, range(3))


@kernel
def forward(image: Array, bundles: Array, starts: Array, slopes: Array, packed: Array) -> None:
    """Add the unscaled line integrals of some bundles of rays to `packed`."""
    like = zeros(image, 0)
    for top in range(0, image.shape[0], STRIP):
        for index in range(len(bundles)):
            first, stop = max(bundles[index, 1], top), min(bundles[index, 2], top + STRIP)
            if first >= stop:
                continue
            head, windows = bundles[index, 0], bundles[index, 3]
            start, slope = load(starts, head, like), load(slopes, head, like)
            if windows == 1:
                sums = _integrate_narrow(image, start, slope, first, stop)
            elif windows == 2:
                sums = _integrate_wide(image, start, slope, first, stop)
            else:
                sums = _integrate_any(image, start, slope, first, stop)
            store(packed, head, load(packed, head, like) + sums)


@inline
def _gather_parallel(
    image: Array, row: int, columns: Any, packed: Array, offset: int, line: Any, reach: float
) -> None:
    """Back-project along one row, for parallel rays that need two taps and one window."""
    like = zeros(image, 0)
    n0, n2, d0 = line[0], line[1], line[2]
    rate, pitch = n2 / d0, abs(d0)
    lead = min(0.0, rate * (width(like) - 1))
    ramp = lane_numbers(like) * rate - lead
    position = _fixed(n0 / d0 + columns[0] * rate + lead + 1 - reach)
    step = _fixed(rate * width(like))
    origin = row * image.shape[1] + PADDING
    for index in range(origin + columns[0], origin + columns[1], width(like)):
        base = offset + (position >> _POINT)
        offsets = ramp + (like + (position & (2**_POINT - 1))) * 2.0**-_POINT
        distance = (offsets - floor(offsets)) * pitch + (reach - 1) * pitch
        sums = load(image, index, like)
        sums += maximum(1 - absolute(distance), 0) * lookup(packed, base, offsets, 1)
        sums += maximum(1 - absolute(distance - pitch), 0) * lookup(packed, base + 1, offsets, 1)
        store(image, index, sums)
        position += step


def _row_gatherer(windows: int) -> Any:
    @inline
    def gather(
        image: Array, row: int, columns: Any, packed: Array, run: Any, line: Any, reach: float
    ) -> None:
        like = zeros(image, 0)
        offset, count = run
        n0, n2, d0, d2, r0, r1 = line
        taps = math.ceil(2 * reach - 1e-7)
        origin = row * image.shape[1] + PADDING
        # Three taps a pass, written out: in a loop LLVM no longer sees the permutes.
        for tap in range(0, taps, 3):
            shift = 1 - reach + tap
            column = lane_numbers(like) + columns[0]
            lowest = float(columns[0] + (0 if n2 * d0 > n0 * d2 else width(like) - 1))
            for index in range(origin + columns[0], origin + columns[1], width(like)):
                numerator, depth = column * n2 + n0, column * d2 + d0
                ray = floor(numerator / depth + (1 - reach)) + tap
                if windows:
                    base = math.floor((n0 + lowest * n2) / (d0 + lowest * d2) + (shift - _SLACK))
                else:
                    base = -3
                    ray = minimum(maximum(ray, base), count)
                offsets, distance, radius = ray - base, numerator - ray * depth, ray * r1 + r0
                first = maximum(radius - absolute(distance), 0)
                second = maximum(radius + r1 - absolute(distance - depth), 0)
                third = maximum(radius + 2 * r1 - absolute(distance - depth * 2), 0)
                sums = load(image, index, like)
                sums += first * lookup(packed, offset + base, offsets, windows)
                sums += second * lookup(packed, offset + base + 1, offsets, windows)
                sums += third * lookup(packed, offset + base + 2, offsets, windows)
                store(image, index, sums)
                column += width(like)
                lowest += width(like)

    return gather


_gather_any, _gather_narrow, _gather_wide = map(_row_gatherer, range(3))


@kernel
def back(
    packed: Array,
    runs: Array,
    maps: Array,
    starts: Array,
    slopes: Array,
    image: Array,
    first_row: int,
    stop_row: int,
) -> None:
    """Add the back projection of `packed`, already times `back_gain`, to some rows."""
    lanes = width(zeros(image, 0))
    size = image.shape[1] - 2 * PADDING
    for top in range(first_row, stop_row, STRIP):
        for index in range(len(runs)):
            run = offset, count = runs[index, 0], runs[index, 1]
            last = offset + count - 1
            n2, d2, r0, r1 = maps[index, 2], maps[index, 5], maps[index, 6], maps[index, 7]
            for row in range(top, min(top + STRIP, stop_row)):
                one, other = (
                    starts[offset] + row * slopes[offset],
                    starts[last] + row * slopes[last],
                )
                low, high = max(min(one, other), 0.0), min(max(one, other) + 2, float(size))
                if low >= high:
                    continue
                columns = int(low) // lanes * lanes, int(high)
                n0 = maps[index, 0] + row * maps[index, 1]
                d0 = maps[index, 3] + row * maps[index, 4]
                near, far = d0 + columns[0] * d2, d0 + (columns[1] + lanes) * d2
                reach = 1 / min(abs(near), abs(far))  # In rays; r is at most 1.
                if near * far <= 0 or not 2 * reach <= _MAX_TAPS:
                    # Close to the source, or very fine detectors: scatter ray by ray.
                    for ray in range(count):
                        position = starts[offset + ray] + row * slopes[offset + ray]
                        if -1 < position < size:
                            left = math.floor(position)
                            value = packed[offset + ray] * (r0 + ray * r1)
                            image[row, PADDING + left] += (1 - (position - left)) * value
                            image[row, PADDING + left + 1] += (position - left) * value
                    continue
                span = (lanes - 1) * abs(n2 * d0 - n0 * d2) * reach * reach
                line = n0, n2, d0, d2, r0, r1
                if d2 == 0 and r1 == 0 and reach <= 1 and span <= lanes - 1 - 1e-4:
                    _gather_parallel(image, row, columns, packed, offset, line, reach)
                elif span + 1 + 2 * _SLACK < lanes:
                    _gather_narrow(image, row, columns, packed, run, line, reach)
                elif span + 1 + 2 * _SLACK < 2 * lanes:
                    _gather_wide(image, row, columns, packed, run, line, reach)
                else:
                    _gather_any(image, row, columns, packed, run, line, reach)
