"""Back projection by pixels, for filtered back projection.

Each pixel reads each view by linear interpolation, over its squared depth. Unlike the transpose
of Joseph's projection, that leaves no moire where rays are further apart than pixels.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np

from ...geometry import Geometry
from ...runtime.jit import inline, kernel
from ...runtime.simd import (
    REGISTER_BYTES,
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
from ...runtime.threads import parallel_ranges
from ...runtime.vectors import Array
from .kernels_leaning import HEAD, bilinear
from .kernels_upright import turn, windows_for

_LANES = REGISTER_BYTES // 4
# The shadow of a line along z may pass this many columns for each row.
_MOST_LEAN = 0.2


def view_maps(geometry: Geometry) -> Array:
    """Return, per view, the matrix from (z, y, x, 1) to (row, column, 1) times the depth.

    The depth is 0 at the source and 1 on the detector, and 1 throughout for parallel rays.
    """
    source, first, across, up = geometry.vectors.transpose(1, 0, 2)
    ray, origin = (first - source, source) if geometry.divergent else (source, first)
    inverse = np.linalg.inv(np.stack([up, across, ray], axis=2))
    maps = np.concatenate([inverse, -inverse @ origin[..., None]], axis=2)
    if not geometry.divergent:
        maps[:, 2] = 0, 0, 0, 1
    return maps


@kernel
def _smear_plane(lines: Array, maps: Array, image: Array, first: int, stop: int) -> None:
    """`lines` has one zero before each view, and two after it."""
    like = zeros(lines, 0)
    for row in range(first, stop):
        for view in range(len(maps)):
            m, columns = maps[view], lane_numbers(like)
            place, depth = m[1, 1] * row + m[1, 3], m[2, 1] * row + m[2, 3]
            rate, deepening, line = m[1, 2], m[2, 2], view * lines.shape[1]
            for at in range(row * image.shape[1], (row + 1) * image.shape[1], width(like)):
                inverse = 1 / maximum(columns * deepening + depth, 1e-6)
                places = maximum((columns * rate + place) * inverse + 1, 0)
                places = minimum(places, lines.shape[1] - 2)
                low, high = lookup(lines, line, places, 0), lookup(lines, line + 1, places, 0)
                value = low + (high - low) * (places - floor(places))
                store(image, at, load(image, at, like) + value * inverse * inverse)
                columns += width(like)


@inline
def _smear_column(
    views: Array, view: int, ends: Any, line: Any, out: Array, at: int, windows: int
) -> None:
    like = zeros(views, 0)
    (row, rise, depth, deepening), lanes = ends, width(like)
    for z in range(0, out.shape[2], lanes):
        levels = lane_numbers(like) + z
        inverse = 1 / (levels * deepening + depth)
        lowest = (row + z * rise) / (depth + z * deepening)
        value = bilinear(views, view, line, (levels * rise + row) * inverse, lowest, windows)
        store(out, at + z, load(out, at + z, like) + value * inverse * inverse)


@kernel
def _smear_volume(views: Array, maps: Array, out: Array, first: int, stop: int) -> None:
    """`views` is a strip as in kernels_leaning.py, and `out` is (y, x, z)."""
    like, height = zeros(views, 0), out.shape[2]
    lanes = width(like)
    for y in range(first, stop):
        for view in range(len(maps)):
            m = maps[view]
            rise, drift, deepening = m[0, 0], m[1, 0], m[2, 0]
            for x in range(out.shape[1]):
                row, column = (
                    m[0, 1] * y + m[0, 2] * x + m[0, 3],
                    m[1, 1] * y + m[1, 2] * x + m[1, 3],
                )
                depth = m[2, 1] * y + m[2, 2] * x + m[2, 3]
                nearest, climb = (
                    min(depth, depth + height * deepening),
                    rise * depth - row * deepening,
                )
                if nearest < 1e-3 or climb <= 0:
                    continue
                lean, step = (drift * depth - column * deepening) / climb, climb / nearest**2
                line = (column - lean * row) / depth + 1, lean, (lanes - 1) * step
                ends, at = (row, rise, depth, deepening), (y * out.shape[1] + x) * height
                windows = windows_for(step, lanes)
                if windows == 1:
                    _smear_column(views, view, ends, line, out, at, np.int64(1))
                elif windows == 2:
                    _smear_column(views, view, ends, line, out, at, np.int64(2))
                else:
                    _smear_column(views, view, ends, line, out, at, np.int64(0))


def can_smear(geometry: Geometry) -> bool:
    """Say whether the detector is flat, with columns about upright, and the source outside."""
    if geometry.ndim == 2 or geometry.cylinder:
        return not geometry.cylinder
    corners = np.array([*itertools.product(*zip((-1, -1, -1), geometry.grid, strict=True), [1])])
    maps = view_maps(geometry)
    places = maps @ corners.T
    depths = places[:, 2]
    climbs, drifts = (maps[:, k, :1] * depths - places[:, k] * maps[:, 2, :1] for k in (0, 1))
    climbs *= np.sign(geometry.vectors[0, 3, 0])
    return bool(depths.min() > 0.01 and (np.abs(drifts) < _MOST_LEAN * climbs).all())


def smear(data: Array, geometry: Geometry, out: Array) -> None:
    """Add the back projection of (rows, views, columns) to (slices, rows, columns).

    With a 2D geometry, each detector row has its own slice. The detector must be flat.
    """
    maps, (rows, views, columns), (slices, depth, breadth) = (
        view_maps(geometry),
        data.shape,
        out.shape,
    )
    if geometry.ndim == 2:
        for sinogram, target in zip(data, out, strict=True):
            image = np.zeros((depth, breadth + -breadth % _LANES), np.float32)
            work = partial(_smear_plane, np.pad(sinogram, ((0, 0), (1, 2))), maps, image)
            parallel_ranges(work, depth, views * image.size)
            target += image[:, :breadth]
        return
    if geometry.vectors[0, 3, 0] < 0:  # Rows must rise with z.
        data, maps[:, 0] = data[::-1], (rows - 1) * maps[:, 2] - maps[:, 0]
    strip = np.zeros((views, columns + 2, HEAD + rows), np.float32)
    turn(data, strip[:, 1:-1, HEAD:], False)
    volume = np.zeros((depth, breadth, slices + -slices % _LANES), np.float32)
    parallel_ranges(partial(_smear_volume, strip, maps, volume), depth, views * volume.size)
    turn(out, volume, True)
