"""Joseph kernels for one 2D image, vectorised across neighbouring rays or pixels.

Both directions gather, so threads need no atomics. Neighbouring lanes read a short
contiguous window, which is loaded whole and permuted. Images have PADDING zeros on both
sides of each row; tables2d.py describes the other arguments.
"""

import math
from typing import Any

from ..runtime.jit import inline, kernel
from ..runtime.simd import (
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
from ..runtime.vectors import Array
from .tables2d import PADDING

# Rows handled together, so that they stay in cache while all rays pass.
STRIP = 32
_MAX_TAPS = 16


def _ray_integrator(windows: int) -> Any:
    @inline
    def integrate(image: Array, start: Any, slope: Any, first: int, stop: int) -> Any:
        stride = image.shape[1]
        sums = zeros(image, 0)
        row = sums + first
        for origin in range(first * stride + PADDING, stop * stride + PADDING, stride):
            position = minimum(maximum(start + row * slope, -1), stride - 2 * PADDING)
            left = floor(position)
            base = min(int(lane(left, 0)), int(lane(left, width(left) - 1)))
            # Rounding can break the lanes' order only at a source inside the image.
            offsets = maximum(left - base, 0)
            fraction = position - base - offsets
            low = lookup(image, origin + base, offsets, windows)
            high = lookup(image, origin + base + 1, offsets, windows)
            sums += low + fraction * (high - low)
            row += 1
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


def _row_gatherer(windows: int, plain: bool) -> Any:
    """Make the loop along one image row. A `plain` one has parallel rays and two taps."""

    @inline
    def gather(
        image: Array,
        row: int,
        columns: tuple[int, int],
        packed: Array,
        run: tuple[int, int],
        line: tuple[float, float, float, float, float, float],
        reach: float,
        taps: int,
    ) -> None:
        like = zeros(image, 0)
        offset, count = run
        n0, n2, d0, d2, r0, r1 = line
        inverse = like + 1 / d0
        origin = row * image.shape[1] + PADDING
        column = lane_numbers(like) + columns[0]
        for index in range(origin + columns[0], origin + columns[1], width(like)):
            numerator = column * n2 + n0
            depth = like + d0 if plain else column * d2 + d0
            centre = numerator * inverse if plain else numerator / depth
            ray = minimum(maximum(floor(centre + (1 - reach)), -taps), count)
            base = min(int(lane(ray, 0)), int(lane(ray, width(like) - 1)))
            offsets = maximum(ray - base, 0)
            distance = numerator - ray * depth
            radius = like + r0 if plain else ray * r1 + r0
            sums = load(image, index, like)
            for tap in range(2 if plain else taps):
                value = lookup(packed, offset + base + tap, offsets, windows)
                sums += maximum(radius - absolute(distance), 0) * value
                distance -= depth
                if not plain:
                    radius += r1
            store(image, index, sums)
            column += width(like)

    return gather


_gather_plain = _row_gatherer(1, True)
_gather_any, _gather_narrow, _gather_wide = (_row_gatherer(count, False) for count in range(3))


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
                one, other = starts[offset] + row * slopes[offset], starts[last] + row * slopes[last]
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
                taps = math.ceil(2 * reach - 1e-7)
                span = (lanes - 1) * abs(n2 * d0 - n0 * d2) * reach * reach + 1.01
                line = n0, n2, d0, d2, r0, r1
                if span >= 2 * lanes:
                    _gather_any(image, row, columns, packed, run, line, reach, taps)
                elif span >= lanes:
                    _gather_wide(image, row, columns, packed, run, line, reach, taps)
                elif d2 == 0 and r1 == 0 and taps <= 2:
                    _gather_plain(image, row, columns, packed, run, line, reach, taps)
                else:
                    _gather_narrow(image, row, columns, packed, run, line, reach, taps)
