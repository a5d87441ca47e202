"""Single rays of Joseph's method, in 2D and 3D alike.

A ray advances one voxel a step along its major axis, the one with which it is most aligned,
and interpolates linearly along the two others. These are its outer and inner axis, in array
order; a 2D scan has the outer coordinate 0 throughout.

In 2D, a ray of length l a step that crosses a row at u gives its pixel j the weight
`l max(0, 1 - |u - j|)` (Joseph 1982, doi:10.1109/TMI.1982.4307572).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry
from ...runtime.jit import inline, kernel
from ...runtime.vectors import Array

_ENTRIES_PER_BLOCK = 4_000_000
# Keeps rounding from settling a tie between two axes differently in different kernels.
TIE_MARGIN = 1 + 1e-9
# Window addresses are followed in fixed point: taking them from the vector of positions would
# put every load at the end of a long dependency chain.
POINT = 42


@inline
def fixed(value: float) -> int:
    """Return a position in fixed point."""
    return int(value * 2.0**POINT)


@inline
def minor_axes(major: int) -> tuple[int, int]:
    """Return the outer and inner axis that go with a major axis."""
    return (1 if major == 0 else 0), (1 if major == 2 else 2)


@inline
def trace(
    vectors: Array, spacing: Array, divergent: bool, row: int, view: int, column: int
) -> tuple[int, float, float, float, float, float]:
    """Return major axis, outer start and slope, inner start and slope, and length of a step."""
    z, y, x, across = vectors[view, 1, 0], vectors[view, 1, 1], vectors[view, 1, 2], float(column)
    if vectors.shape[1] > 4:  # A curved detector; see `Geometry.traced`.
        step, middle = vectors[view, 5, 0], vectors[view, 5, 1]
        across, sag = (
            middle + math.sin((column - middle) * step) / step,
            1 - math.cos((column - middle) * step),
        )
        z, y, x = (
            z + sag * vectors[view, 4, 0],
            y + sag * vectors[view, 4, 1],
            x + sag * vectors[view, 4, 2],
        )
    z += across * vectors[view, 2, 0] + row * vectors[view, 3, 0]
    y += across * vectors[view, 2, 1] + row * vectors[view, 3, 1]
    x += across * vectors[view, 2, 2] + row * vectors[view, 3, 2]
    dz, dy, dx = vectors[view, 0, 0], vectors[view, 0, 1], vectors[view, 0, 2]
    if divergent:
        dz, dy, dx = z - dz, y - dy, x - dx
    length = math.sqrt((dz * spacing[0]) ** 2 + (dy * spacing[1]) ** 2 + (dx * spacing[2]) ** 2)
    if abs(dz) > TIE_MARGIN * max(abs(dy), abs(dx)):
        major, along, run, outer, outer_run, inner, inner_run = 0, z, dz, y, dy, x, dx
    elif abs(dx) > TIE_MARGIN * abs(dy):
        major, along, run, outer, outer_run, inner, inner_run = 2, x, dx, z, dz, y, dy
    else:
        major, along, run, outer, outer_run, inner, inner_run = 1, y, dy, z, dz, x, dx
    inverse = 1 / run
    outer_slope, inner_slope = outer_run * inverse, inner_run * inverse
    outer, inner = outer - along * outer_slope, inner - along * inner_slope
    return major, outer, outer_slope, inner, inner_slope, length * abs(inverse)


@inline
def clip_steps(start: float, slope: float, size: int, first: int, stop: int) -> tuple[int, int]:
    """Narrow `range(first, stop)` to the steps at which a coordinate lies in (-1, size)."""
    if abs(slope) < 1e-12:
        return (first, stop) if -1 < start < size else (first, first)
    inverse = 1 / slope
    enter, leave = (-1 - start) * inverse, (size - start) * inverse
    low = min(max(min(enter, leave), first - 1.0), stop - 1.0)
    high = max(min(max(enter, leave), float(stop)), float(first))
    return math.floor(low) + 1, math.ceil(high)


@kernel
def major_axes(vectors: Array, spacing: Array, divergent: bool, detector: Array) -> Array:
    """Return the major axis of every ray."""
    axes = np.empty((detector[0], detector[1], detector[2]), np.int8)
    for row in range(detector[0]):
        for view in range(detector[1]):
            for column in range(detector[2]):
                axes[row, view, column] = trace(vectors, spacing, divergent, row, view, column)[0]
    return axes


@kernel
def _fill_rows(
    vectors: Array,
    spacing: Array,
    divergent: bool,
    grid: Array,
    detector: Array,
    first_ray: int,
    pointers: Array,
    indices: Array,
    values: Array,
) -> None:
    strides = (grid[1] * grid[2], grid[2], np.int64(1))
    count = 0
    for offset in range(pointers.size - 1):
        line, column = divmod(first_ray + offset, detector[2])
        row, view = divmod(line, detector[1])
        major, outer, outer_slope, inner, inner_slope, length = trace(
            vectors, spacing, divergent, row, view, column
        )
        outer_axis, inner_axis = minor_axes(major)
        first, stop = clip_steps(outer, outer_slope, grid[outer_axis], np.int64(0), grid[major])
        first, stop = clip_steps(inner, inner_slope, grid[inner_axis], first, stop)
        for step in range(first, stop):
            p, q = outer + step * outer_slope, inner + step * inner_slope
            for i in range(max(math.floor(p), 0), min(math.floor(p) + 2, grid[outer_axis])):
                for j in range(max(math.floor(q), 0), min(math.floor(q) + 2, grid[inner_axis])):
                    values[count] = length * (1 - abs(p - i)) * (1 - abs(q - j))
                    indices[count] = (
                        step * strides[major] + i * strides[outer_axis] + j * strides[inner_axis]
                    )
                    count += 1
        pointers[offset + 1] = count


def row_blocks(
    geometry: Geometry, dtype: np.dtype[Any], taps: int, fill: Callable[..., None]
) -> Iterator[csr_array]:
    """Yield a matrix with at most `taps` entries a step, in blocks of rows that `fill` writes."""
    rays, voxels = math.prod(geometry.dimsd), math.prod(geometry.dims)
    per_ray = taps * max(geometry.dims)
    block = max(1, _ENTRIES_PER_BLOCK // per_ray)
    index_type = np.int32 if voxels < 2**31 else np.int64
    for first in range(0, rays, block):
        count = min(block, rays - first)
        pointers = np.zeros(count + 1, index_type)
        indices, values = np.empty(count * per_ray, index_type), np.empty(count * per_ray, dtype)
        fill(first, pointers, indices, values)
        used = slice(pointers[-1])
        yield csr_array((values[used], indices[used], pointers), shape=(count, voxels))


def joseph_rows(geometry: Geometry, dtype: np.dtype[Any]) -> Iterator[csr_array]:
    """Yield the Joseph matrix in consecutive blocks of rows."""
    scan = geometry.traced, geometry.spacing, geometry.divergent, geometry.grid, geometry.detector
    return row_blocks(geometry, dtype, 2 ** (geometry.ndim - 1), partial(_fill_rows, *scan))
