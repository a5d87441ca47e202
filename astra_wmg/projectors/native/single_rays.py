"""The weights of single rays in 2D, for any footprint."""

import math
from typing import Any

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.vectors import Array
from .footprints import blur, cover, dimmed, falls_short, is_wide, shortfall, slant_of
from .tables2d import Lines, RayTables


@inline
def pixel_range(footprint: Any, lines: Lines, ray: int, row: int, size: int) -> tuple[int, int]:
    """Return the first column of a row that a packed ray touches, and the one after the last."""
    low = high = lines.start[ray] + row * float(lines.slope[ray])
    if is_wide(footprint):
        high += lines.breadth[ray] + row * lines.spread[ray]
    slant = max(
        slant_of(footprint, lines, ray), slant_of(footprint, lines, ray + is_wide(footprint))
    )
    extent = 0.5 + 0.5 * blur(footprint, slant)
    low, high = min(max(low - extent, -1.0), size), max(min(high + extent, size), -1.0)
    return math.floor(low) + 1, math.ceil(high)


@inline
def shortfalls(lines: Lines, ray: int, gap: float, wide: float) -> float:
    """Return `shortfall` at both lines of a packed ray."""
    left = shortfall(-gap, abs(lines.slope[ray]), lines.steep[ray])
    return left + shortfall(gap - wide, abs(lines.slope[ray + 1]), lines.steep[ray + 1])


@inline
def weight_of(footprint: Any, lines: Lines, ray: int, row: int, column: int) -> float:
    """Return the weight of a pixel in a packed ray, before the ray's gain and any dimming."""
    gap = column - (lines.start[ray] + row * float(lines.slope[ray]))
    weight = cover(footprint, gap, abs(lines.slope[ray]), lines.steep[ray])
    if is_wide(footprint):
        wide = lines.breadth[ray] + row * lines.spread[ray]
        weight -= cover(footprint, gap - wide, abs(lines.slope[ray + 1]), lines.steep[ray + 1])
        if falls_short(footprint):
            weight -= shortfalls(lines, ray, gap, wide)
    return weight


@kernel
def fill_rows(
    footprint: Any,
    tables: RayTables,
    dims: Any,
    first_ray: int,
    pointers: Array,
    indices: Array,
    values: Array,
) -> None:
    """Write consecutive rows of W as the pointers, indices and values of a CSR matrix."""
    lines, count = tables.lines, 0
    for offset in range(pointers.size - 1):
        ray, gain = tables.position[first_ray + offset], tables.gain[first_ray + offset]
        for axis in range(2):
            sweep = tables.sweeps[axis]
            run = np.searchsorted(sweep.runs[:, 0], ray, "right") - 1
            if run < 0 or ray >= sweep.runs[run, 0] + sweep.runs[run, 1]:
                continue
            down, along = (1, dims[1]) if axis else (dims[1], 1)
            for row in range(dims[axis]):
                first, stop = pixel_range(footprint, lines, ray, row, dims[1 - axis])
                for column in range(first, stop):
                    weight = gain * weight_of(footprint, lines, ray, row, column)
                    place = row - sweep.sources[run, 0], column - sweep.sources[run, 1]
                    values[count] = dimmed(footprint, weight, place[0], place[1])
                    indices[count] = row * down + column * along
                    count += 1
        pointers[offset + 1] = count
