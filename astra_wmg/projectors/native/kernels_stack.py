"""Kernels for GROUP images at once, vectorised across the images.

The weights of a step serve all images. Each call handles a strip of rows, copied to a
buffer that fits in cache and has one zero column at its left and two at its right.
"""

from typing import Any

import numpy as np

from ...runtime.jit import inline, lean_kernel
from ...runtime.simd import load, store, zeros
from ...runtime.vectors import Array
from .footprints import dimmed, falls_short, is_wide, left_of, right_share
from .rays import clip_steps
from .single_rays import pixel_range, shortfalls
from .tables2d import Lines, Sweep

GROUP = 32


@inline
def _thin_ray(
    footprint: Any, strip: Array, top: int, lines: Lines, ray: int, value: Any, back: bool
) -> Any:
    rows, stride, size = strip.shape[0], strip.shape[1], strip.shape[1] - 3
    slope, steep, one = lines.slope[ray], lines.steep[ray], strip.dtype.type(1)
    start = strip.dtype.type(lines.start[ray] + top * slope + 1)
    first, stop = np.int64(0), rows
    end = start + rows * slope
    if min(start, end) < 0 or max(start, end) > size:
        first, stop = clip_steps(start - 1.0, np.float64(slope), size, first, stop)
    step = strip.dtype.type(first)
    for row in range(first, stop):
        position = start + step * slope
        index = (row * stride + int(position)) * GROUP
        share = right_share(footprint, position - np.trunc(position), steep)
        if back:
            part = value * share
            store(strip, index, load(strip, index, value) + (value - part))
            store(strip, index + GROUP, load(strip, index + GROUP, value) + part)
        else:
            low, high = load(strip, index, value), load(strip, index + GROUP, value)
            value += low + (high - low) * share
        step += one
    return value


@inline
def _wide_ray(
    footprint: Any, strip: Array, place: Any, lines: Lines, ray: int, value: Any, back: bool
) -> Any:
    top, source_row, source_column = place
    slant, steep = abs(lines.slope[ray]), lines.steep[ray]
    next_slant, next_steep = abs(lines.slope[ray + 1]), lines.steep[ray + 1]
    for row in range(top, top + len(strip)):
        first, stop = pixel_range(footprint, lines, ray, row, strip.shape[1] - 3)
        gap = first - 0.5 - (lines.start[ray] + row * float(lines.slope[ray]))
        wide, before = lines.breadth[ray] + row * lines.spread[ray], 0.0
        for column in range(first - 1 if first == 0 else first, stop):
            edge = gap + (column + 1 - first)
            upto = left_of(footprint, edge, slant, steep)
            upto -= left_of(footprint, edge - wide, next_slant, next_steep)
            weight = upto - before
            if falls_short(footprint) and max(slant, next_slant) > 1:
                weight -= shortfalls(lines, ray, edge - 0.5, wide)
            weight = dimmed(footprint, weight, row - source_row, column - source_column)
            index, before = ((row - top) * strip.shape[1] + column + 1) * GROUP, upto
            if back:
                store(strip, index, load(strip, index, value) + value * weight)
            else:
                value += load(strip, index, value) * weight
    return value


@inline
def _sweep(
    footprint: Any, strip: Array, place: Any, sweep: Sweep, lines: Lines, packed: Any, back: bool
) -> None:
    top, first_run, stop_run = place
    like = zeros(strip, GROUP)
    for run in range(first_run, stop_run):
        origin = top, sweep.sources[run, 0], sweep.sources[run, 1]
        for ray in range(sweep.runs[run, 0], sweep.runs[run, 0] + sweep.runs[run, 1]):
            value = load(packed, ray * GROUP, like)
            if is_wide(footprint):
                value = _wide_ray(footprint, strip, origin, lines, ray, value, back)
            else:
                value = _thin_ray(footprint, strip, top, lines, ray, value, back)
            if not back:
                store(packed, ray * GROUP, value)


@lean_kernel
def sweep_strip(
    footprint: Any, strip: Array, place: Any, sweep: Sweep, lines: Lines, packed: Any, back: bool
) -> None:
    """Add the projection of a strip to `packed`, or with `back` the reverse.

    `place` is the strip's first row, and the first run and the one after the last.
    """
    if back:  # Each direction gets a loop of its own.
        _sweep(footprint, strip, place, sweep, lines, packed, np.bool_(True))
    else:
        _sweep(footprint, strip, place, sweep, lines, packed, np.bool_(False))
