"""Per-ray tables that the 2D kernels read.

Steep rays step through the rows of the image and flat rays through the rows of its
transpose, so the kernels know one case only: at row i, a line is at column
`start + i * slope`. Neighbouring rays of a view that step the same way form a run. Runs are
packed into one array with zeros between them, so that vector loads need no bounds checks.
A run of wide rays goes from left to right, and has one more line than rays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...geometry import Geometry
from ...runtime.jit import inline, lean_kernel
from ...runtime.simd import REGISTER_BYTES
from ...runtime.vectors import Array, aligned_zeros
from .footprints import DISTANCE_DRIVEN, FAN_STRIP, LINEAR, Footprint
from .rays import TIE_MARGIN, clip_steps

# Zeros around each run and each image row: enough for two windows and all taps.
PADDING = 64
# The widest ray, in columns, whose taps fit in the padding.
WIDEST = 26
# With so many rays to a column, 16 pixels still span fewer than 32 rays.
_DENSEST = 2.05
# Stands in for the inverse of a slope of zero.
_STEEPEST = 1e7


class Lines(NamedTuple):
    """Packed lines. `steep` is the inverse absolute slope.

    A wide ray has its left line here, and in row i it is `breadth + i * spread` wide.
    """

    start: Array
    slope: Array
    steep: Array
    breadth: Array
    spread: Array


class Sweep(NamedTuple):
    """The rays that step along one image axis.

    Attributes
    ----------
    runs
        Packed offset and number of rays of each run.
    maps
        Per run, (n0, n1, n2, d0, d1, d2). Pixel (i, j) lies on ray `n / d` of the run, where
        `n = n0 + i n1 + j n2`, likewise d.
    sources
        Per run, the row and column of the source.
    bundles
        Per vector of rays: packed offset, first and last + 1 row hit, windows spanned, pixels
        that a ray touches in a row, and run.
    even
        Whether the rays are parallel, and a vector of pixels meets at most two vectors of them.
    """

    runs: Array
    maps: Array
    sources: Array
    bundles: Array
    even: bool


class RayTables(NamedTuple):
    """All rays of a scan: by ray, its packed `position` and the `gain` on its weights."""

    position: Array
    gain: Array
    lines: Lines
    sweeps: tuple[Sweep, Sweep]

    @property
    def nbytes(self) -> int:
        """Memory held."""
        lines = {id(array): array for array in self.lines}.values()
        arrays = self.position, self.gain, *lines, *(a for sweep in self.sweeps for a in sweep[:4])
        return sum(array.nbytes for array in arrays)


@inline
def _ray(vectors: Array, divergent: bool, view: int, column: float) -> Any:
    """Return the detector point and the direction of a ray, both as (row, column)."""
    y = vectors[view, 1, 1] + column * vectors[view, 2, 1]
    x = vectors[view, 1, 2] + column * vectors[view, 2, 2]
    dy, dx = vectors[view, 0, 1], vectors[view, 0, 2]
    return (y, x, y - dy, x - dx) if divergent else (y, x, dy, dx)


@inline
def _line(vectors: Array, divergent: bool, view: int, column: float, flat: bool) -> Any:
    y, x, dy, dx = _ray(vectors, divergent, view, column)
    slope = dy / dx if flat else dx / dy
    return (y - x * slope if flat else x - y * slope), slope


@lean_kernel
def _directions(vectors: Array, divergent: bool, aspect: float, majors: Array) -> None:
    for view in range(len(vectors)):
        for column in range(majors.shape[1]):
            _, _, dy, dx = _ray(vectors, divergent, view, column)
            flat = aspect * abs(dx) > TIE_MARGIN * abs(dy)
            majors[view, column] = (1 + flat) * (1 if (dx if flat else dy) > 0 else -1)


@lean_kernel
def _pack(scan: Any, runs: Array, code: int, lines: Lines, out: Any) -> None:
    """Fill the tables. `order` gets, per run, its first column and the step to the next."""
    vectors, spacing, aspect, divergent, dims, columns, lanes = scan
    wide, (position, gain, order) = code >= DISTANCE_DRIVEN, out
    for run in range(len(runs)):
        offset, count, head, flat = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3] == 2
        view, first, step, middle = head // columns, head % columns, 1, dims[int(flat)] / 2
        stretch = 1 / aspect if flat else aspect
        start, slope = _line(vectors, divergent, view, first, flat)
        other, other_slope = _line(vectors, divergent, view, first + 1, flat)
        if wide and other + middle * other_slope < start + middle * slope:
            first, step = first + count - 1, -1
        order[run, 0], order[run, 1] = first, step
        for index in range(count + lanes):  # Spare lanes repeat the last line.
            column, at = first + step * min(index, count - 1 + wide), offset + index
            start, slope = _line(vectors, divergent, view, column - 0.5 * step * wide, flat)
            lines.start[at], lines.slope[at] = start, slope
            if code != LINEAR:
                lines.steep[at] = min(1 / abs(stretch * slope), _STEEPEST)
            if index >= count:
                continue
            _, _, dy, dx = _ray(vectors, divergent, view, column)
            length = math.sqrt((dy * spacing[1]) ** 2 + (dx * spacing[2]) ** 2)
            value = length / abs(dx if flat else dy)
            if wide:
                other, other_slope = _line(vectors, divergent, view, column + 0.5 * step, flat)
                lines.breadth[at], lines.spread[at] = other - start, other_slope - slope
                value /= other - start
            if code == FAN_STRIP:  # The pixel's side over the angle of the ray.
                value = (
                    length**2
                    / spacing[1]
                    / abs(dy * vectors[view, 2, 2] - dx * vectors[view, 2, 1])
                )
            position[view * columns + column], gain[view * columns + column] = at, value


@lean_kernel
def _bundle(runs: Array, lines: Lines, code: int, shape: Any, lanes: int, bundles: Array) -> int:
    """Write the bundles that touch the image, and count them."""
    start, slope, wide = lines.start, lines.slope, code >= DISTANCE_DRIVEN
    (rows, columns), count = shape, 0
    for run in range(len(runs)):
        for head in range(runs[run, 0], runs[run, 0] + runs[run, 1], lanes):
            tail, first, stop = head + lanes - 1, rows, np.int64(0)
            for ray in range(head, tail + 1 + wide):
                low, high = clip_steps(
                    start[ray] + 1.0 * wide,
                    np.float64(slope[ray]),
                    columns + 2 * wide,
                    np.int64(0),
                    rows,
                )
                if low < high:
                    first, stop = min(first, low), max(stop, high)
            broadest = 0.0
            for ray in range(head, (tail + 1) * wide):
                broadest = max(broadest, lines.breadth[ray] + max(rows * lines.spread[ray], 0))
            if broadest > columns:  # Both lines of a ray may pass the image by, one on each side.
                low, high = clip_steps(
                    start[head] + lanes * broadest,
                    np.float64(slope[head]),
                    2**40,
                    np.int64(0),
                    rows,
                )
                first, stop = min(first, low), max(stop, high)
            if first < stop:
                gap, spread = start[tail] - start[head], slope[tail] - slope[head]
                span = max(abs(gap + first * spread), abs(gap + (stop - 1) * spread))
                slant = max(abs(slope[head]), abs(slope[tail]), abs(slope[tail + 1]))
                bundle = bundles[count]
                bundle[0], bundle[1], bundle[2], bundle[5] = head, first, stop, run
                bundle[3] = 0 if broadest > min(columns, 4) else (span + 1.04) // lanes + 1
                bundle[4] = 2
                if wide:
                    bundle[4] = math.ceil(broadest + slant * (code > DISTANCE_DRIVEN) - 1e-6) + 1
                count += 1
    return count


def _maps(geometry: Geometry, major: int, views: Array, order: Array, counts: Array) -> Array:
    source, first, across = geometry.vectors[views][:, :3, [major, 3 - major]].transpose(1, 2, 0)
    first, across = first + order[:, 0] * across, order[:, 1] * across
    origin, direction = (source, first - source) if geometry.divergent else (first, source)

    def cross_with_offset(vector: Array) -> list[Array]:
        return [origin[0] * vector[1] - origin[1] * vector[0], -vector[1], vector[0]]

    zero, unit = np.zeros(len(views)), np.abs(direction[0])
    if geometry.divergent:
        depth = cross_with_offset(-across)
        unit = np.maximum(unit, np.abs(direction[0] + (counts - 1) * across[0]))
    else:
        depth = [across[1] * direction[0] - across[0] * direction[1], zero, zero]
    return np.stack([*cross_with_offset(direction), *depth], axis=1) / unit[:, None]


def _axes_by_view(geometry: Geometry) -> Array:
    """Return the axis along which `strip_fanflat` steps, by ASTRA's float32 rule for diagonals."""
    angles, pi = (
        np.array(geometry.proj_geom["ProjectionAngles"], np.float32).ravel(),
        np.float32(np.pi),
    )
    while (outside := (angles < 0) | (angles >= 2 * pi)).any():
        turns = np.maximum(np.abs(angles) // (2 * pi) - 4, 1)  # ASTRA takes them one at a time.
        angles -= outside * np.sign(angles) * turns * (2 * pi)
    angles[angles >= 7 * (pi / 4)] -= 2 * pi
    angles[angles >= 3 * (pi / 4)] -= pi
    return np.where(angles < pi / 4, 1, 2)


def directions(geometry: Geometry, aspect: float) -> Array:
    """Return the axis along which each ray steps, 1 or 2, with the sign of its direction."""
    majors = np.empty(geometry.dimsd, np.int8)
    _directions(geometry.vectors, geometry.divergent, aspect, majors)
    if aspect != 1 and not geometry.divergent:  # On a diagonal, ASTRA's rounding then matters.
        given = geometry.proj_geom
        angles = np.asarray(given.get("ProjectionAngles", 0), np.float32).astype(float).ravel()
        rays = given["Vectors"][:, :2].T if "Vectors" in given else (np.sin(angles), np.cos(angles))
        dx, dy = np.abs(np.array(rays, np.float32))
        majors[:] = np.where(dx < dy, 1, 2)[:, None]
    return majors


def build_tables(
    geometry: Geometry, footprint: Footprint, dtype: np.dtype[Any], aspect: float
) -> RayTables:
    """Trace every ray of a 2D scan and pack the results. `aspect` is as for `Planar`."""
    vectors, detectors, code = geometry.vectors, geometry.dimsd[1], footprint.code
    lanes, majors = REGISTER_BYTES // dtype.itemsize, directions(geometry, aspect)
    if code == FAN_STRIP:
        majors[:] = _axes_by_view(geometry)[:, None]
    opens_run = np.ones(majors.shape, bool)
    opens_run[:, 1:] = majors[:, 1:] != majors[:, :-1]
    heads = np.flatnonzero(opens_run)
    counts, axes = np.diff(heads, append=majors.size), np.abs(majors.ravel()[heads])
    edges = PADDING + np.cumsum(np.append(0, -(-counts // lanes) * lanes + PADDING))
    # What a footprint does not use is only a stand-in of the right size.
    arrays = list(aligned_zeros((5 if code >= DISTANCE_DRIVEN else 2 + code, edges[-1]), dtype))
    lines = Lines(*arrays, *arrays[-1:] * (5 - len(arrays)))
    position, gain = np.empty(majors.size, np.int64), np.empty(majors.size, dtype)
    runs = np.stack([edges[:-1], counts, heads, axes], axis=1)
    scan = vectors, geometry.spacing, aspect, geometry.divergent, geometry.dims, detectors, lanes
    order = np.empty((len(runs), 2), np.int64)
    _pack(scan, runs, code, lines, (position, gain, order))

    def sweep(major: int) -> Sweep:
        chosen = axes == major
        own, views = np.ascontiguousarray(runs[chosen, :2]), heads[chosen] // detectors
        shape = geometry.dims[major - 1], geometry.dims[2 - major]
        bundles = np.empty((int((-(-own[:, 1] // lanes)).sum()), 6), np.int64)
        maps = _maps(geometry, major, views, order[chosen], counts[chosen])
        return Sweep(
            own,
            maps,
            np.ascontiguousarray(vectors[views, 0][:, [major, 3 - major]]),
            bundles[: _bundle(own, lines, code, shape, lanes, bundles)].copy(),
            not geometry.divergent and bool((np.abs(maps[:, 2] / maps[:, 3]) <= _DENSEST).all()),
        )

    return RayTables(position, gain, lines, (sweep(1), sweep(2)))
