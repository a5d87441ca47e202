"""W P for Joseph's projector and blocks of pixels, straight from the geometry.

At each step a ray gives a block the share of its interpolation weights that falls inside it:
a trapezoid in the ray's position. Only blocks that the mask cuts need a look at single pixels.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...geometry import Geometry
from ...projectors.native.rays import minor_axes, trace
from ...runtime.jit import inline, lean_kernel
from ...runtime.simd import load, maximum, minimum, store, zeros
from ...runtime.vectors import Array, aligned_zeros
from .bundles import LANES, Bundles

_EMPTY, _CUT, _FULL = 0, 1, 2
_RAYS_PER_PIECE = 2**17
# A piece of fewer rays is multiplied sooner than it is handed to a thread.
_FEWEST_RAYS = 2**14


@lean_kernel
def _gather_rays(
    scan: tuple[Array, Array, bool], detector: Array, height: int, part: Any, out: Any
) -> int:
    """Bundle detector tiles, one bundle for each major axis that occurs in a tile. Count them."""
    (vectors, spacing, divergent), (rays, majors, lines, slots) = scan, out
    rows, views, columns = detector[0], detector[1], detector[2]
    breadth = LANES // height
    count = 0
    # With views innermost, consecutive bundles touch nearly the same coarse pixels.
    for top in range(0, rows, height):
        for left in range(0, columns, breadth):
            for view in range(part[0], part[1]):
                slots[0] = slots[1] = slots[2] = -1
                for index in range(LANES):
                    row, column = top + index // breadth, left + index % breadth
                    if row >= rows or column >= columns:
                        continue
                    major, p, dp, q, dq, length = trace(
                        vectors, spacing, divergent, row, view, column
                    )
                    first, stop = index, index + 1
                    if slots[major] < 0:  # Spare lanes repeat the first ray, with no length.
                        slots[major], majors[count], first, stop = count, major, 0, LANES
                        count += 1
                    slot = slots[major]
                    for each in range(first, stop):
                        lines[slot, 0, each], lines[slot, 1, each] = p, dp
                        lines[slot, 2, each], lines[slot, 3, each] = q, dq
                        lines[slot, 4, each], rays[slot, each] = 0, -1
                    lines[slot, 4, index] = length
                    rays[slot, index] = (row * views + view) * columns + column
    return count


@inline
def _reach(
    lines: Array, bundle: int, part: int, first: int, last: int, size: int
) -> tuple[int, int]:
    """Return the first and last pixel along a minor axis that some steps of a bundle touch."""
    low, high = math.inf, -math.inf
    for index in range(LANES):
        start, slope = lines[bundle, part, index], lines[bundle, part + 1, index]
        one, other = start + first * slope, start + last * slope
        low, high = min(low, min(one, other)), max(high, max(one, other))
    return math.floor(min(max(low, 0.0), size)), math.ceil(max(min(high, size - 1.0), -1.0))


@lean_kernel
def _touched_blocks(majors: Array, lines: Array, grid: Array, shifts: Array, ranges: Array) -> int:
    """Write, per bundle and layer of blocks, the ranges of blocks along the minor axes."""
    count = 0
    for bundle in range(len(majors)):
        outer, inner = minor_axes(majors[bundle])
        depth, shift = grid[majors[bundle]], shifts[majors[bundle]]
        for layer in range(((depth - 1) >> shift) + 1):
            first, last = layer << shift, min((layer + 1) << shift, depth) - 1
            q0, q1 = _reach(lines, bundle, 2, first, last, grid[inner])
            p0, p1 = (
                (0, 0) if grid[outer] == 1 else _reach(lines, bundle, 0, first, last, grid[outer])
            )
            if p0 <= p1 and q0 <= q1:
                p0, p1 = p0 >> shifts[outer], (p1 >> shifts[outer]) + 1
                q0, q1 = q0 >> shifts[inner], (q1 >> shifts[inner]) + 1
                ranges[bundle, layer, 0], ranges[bundle, layer, 1] = p0, p1
                ranges[bundle, layer, 2], ranges[bundle, layer, 3] = q0, q1
                count += (p1 - p0) * (q1 - q0)
    return count


@inline
def _share(position: Any, first: int, stop: int) -> Any:
    return minimum(maximum(minimum(position - (first - 1), stop - position), 0), 1)


@inline
def _cut_block(line: Array, box: Any, strides: Any, mask: Array, out: Array) -> None:
    for index in range(LANES):
        weight = 0.0
        for step in range(box[0], box[1]):
            p, q = line[0, index] + step * line[1, index], line[2, index] + step * line[3, index]
            for i in range(max(math.floor(p), box[2]), min(math.floor(p) + 2, box[3])):
                for j in range(max(math.floor(q), box[4]), min(math.floor(q) + 2, box[5])):
                    if mask[step * strides[0] + i * strides[1] + j * strides[2]]:
                        weight += (1 - abs(p - i)) * (1 - abs(q - j))
        out[index] = weight * line[4, index]


@lean_kernel
def _fill(
    bundles: Bundles,
    majors: Array,
    lines: Array,
    ranges: Array,
    grid: Array,
    blocks: Array,
    state_of: Array,
    mask: Array | None,
    planar: bool,
) -> None:
    _, pointers, columns, values = bundles
    like = zeros(values, LANES)
    fine = (grid[1] * grid[2], grid[2], np.int64(1))
    across = -(-grid[2] // blocks[2])
    coarse = (-(-grid[1] // blocks[1]) * across, across, np.int64(1))
    entry = 0
    for bundle in range(len(majors)):
        major = majors[bundle]
        outer, inner = minor_axes(major)
        at = bundle * 5 * LANES
        p, dp = load(lines, at, like), load(lines, at + LANES, like)
        q, dq = load(lines, at + 2 * LANES, like), load(lines, at + 3 * LANES, like)
        length = load(lines, at + 4 * LANES, like)
        for layer in range(ranges.shape[1]):
            first, stop = layer * blocks[major], min((layer + 1) * blocks[major], grid[major])
            for i in range(ranges[bundle, layer, 0], ranges[bundle, layer, 1]):
                p0, p1 = i * blocks[outer], min((i + 1) * blocks[outer], grid[outer])
                for j in range(ranges[bundle, layer, 2], ranges[bundle, layer, 3]):
                    q0, q1 = j * blocks[inner], min((j + 1) * blocks[inner], grid[inner])
                    column = layer * coarse[major] + i * coarse[outer] + j * coarse[inner]
                    columns[entry] = column
                    if state_of[column] == _FULL:
                        sums, step = like, like + first
                        if planar:
                            for _ in range(first, stop):
                                sums += _share(q + step * dq, q0, q1)
                                step += 1
                        else:
                            for _ in range(first, stop):
                                sums += _share(p + step * dp, p0, p1) * _share(
                                    q + step * dq, q0, q1
                                )
                                step += 1
                        store(values, entry * LANES, sums * length)
                    elif mask is not None and state_of[column] == _CUT:
                        strides = fine[major], fine[outer], fine[inner]
                        box = first, stop, p0, p1, q0, q1
                        _cut_block(lines[bundle], box, strides, mask, values[entry])
                    entry += 1
        pointers[bundle + 1] = entry


def _block_states(grid: Array, blocks: Array, mask: Array | None) -> Array:
    if mask is None:
        return np.full(-(-grid // blocks), _FULL, np.int8)
    some = every = mask.reshape(grid)
    for axis, (size, block) in enumerate(zip(grid, blocks, strict=True)):
        some = np.logical_or.reduceat(some, range(0, size, block), axis)
        every = np.logical_and.reduceat(every, range(0, size, block), axis)
    return np.where(every, _FULL, np.where(some, _CUT, _EMPTY)).astype(np.int8, order="C")


def _pattern(geometry: Geometry, blocks: Array, first_view: int, stop_view: int) -> tuple[Any, ...]:
    """Return rays, major axes, lines, touched blocks and their number, for some views."""
    scan = geometry.traced, geometry.spacing, geometry.divergent
    # Rays share more blocks in a square than in a line, unless the blocks are flat.
    height = 4 if geometry.detector[0] >= 4 and blocks[0] > 1 else 1
    rows, _, columns = geometry.detector
    most = 3 * (stop_view - first_view) * -(-rows // height) * -(-columns * height // LANES)
    rays, majors = np.empty((most, LANES), np.int64), np.empty(most, np.int64)
    out = rays, majors, (lines := np.empty((most, 5, LANES))), np.empty(3, np.int64)
    count = _gather_rays(scan, geometry.detector, height, (first_view, stop_view), out)
    rays, majors, lines = rays[:count].copy(), majors[:count], lines[:count]
    shifts = np.log2(blocks).astype(np.int64)
    ranges = np.zeros((count, ((geometry.grid - 1) >> shifts)[majors].max() + 1, 4), np.int32)
    return (
        rays,
        majors,
        lines,
        ranges,
        _touched_blocks(majors, lines, geometry.grid, shifts, ranges),
    )


def estimate_bytes(geometry: Geometry, sides: tuple[int, ...], itemsize: int) -> float:
    """Estimate the memory of W P from a few views."""
    views, blocks = int(geometry.detector[1]), np.array((1, *sides)[-3:])
    sample = range(views // 14, views, -(-views // 7))
    entries = np.mean([_pattern(geometry, blocks, view, view + 1)[-1] for view in sample])
    return float(views * entries * (LANES * itemsize + 4) + 8 * geometry.detector.prod())


def piece_builders(
    geometry: Geometry, sides: tuple[int, ...], mask: Array | None, dtype: np.dtype[Any]
) -> list[Callable[[], Bundles]]:
    """Return functions that each build the rows of W P for a range of views."""
    grid, blocks = geometry.grid, np.array((1, *sides)[-3:])
    states = _block_states(grid, blocks, mask).ravel()
    pixels = None if mask is None else mask.ravel()

    def build(first_view: int, stop_view: int) -> Bundles:
        rays, majors, lines, ranges, count = _pattern(geometry, blocks, first_view, stop_view)
        lines[:, 4] *= math.prod(sides) ** -0.5
        pointers, columns = np.zeros(len(rays) + 1, np.int64), np.empty(count, np.int32)
        bundles = Bundles(rays, pointers, columns, aligned_zeros((count, LANES), dtype))
        planar = geometry.ndim == 2
        _fill(bundles, majors, lines.astype(dtype), ranges, grid, blocks, states, pixels, planar)
        return bundles

    rays, views = int(geometry.detector.prod()), int(geometry.detector[1])
    pieces = min(views, max(min(4, rays // _FEWEST_RAYS + 1), rays // _RAYS_PER_PIECE))
    edges = [views * piece // pieces for piece in range(pieces + 1)]
    return [partial(build, *edges[piece : piece + 2]) for piece in range(pieces)]
