"""Per-ray tables that the 2D Joseph kernels read.

Steep rays step through the rows of the image and flat rays through the rows of its
transpose, so the kernels know one case only: at row i, a ray is at column
`start + i * slope`. Neighbouring rays of a view that step the same way form a run. Runs are
packed into one array with zeros between them, so that vector loads need no bounds checks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...geometry import Geometry
from ...runtime.jit import kernel
from ...runtime.simd import REGISTER_BYTES
from ...runtime.vectors import Array, aligned_zeros
from .rays import clip_steps, trace

# Zeros around each run and each image row: enough for two windows and all taps.
PADDING = 64


@dataclass(frozen=True)
class Sweep:
    """The rays that step along one image axis.

    Attributes
    ----------
    runs
        Packed offset and number of rays of each run.
    maps
        Per run, (n0, n1, n2, d0, d1, d2, r0, r1). Ray k of the run passes pixel (i, j) at a
        distance of `|n - k d| / (r0 + k r1)` columns, where `n = n0 + i n1 + j n2`, likewise d.
    bundles
        Per vector of rays: packed offset, first and last + 1 row hit, and windows spanned.
    """

    runs: Array
    maps: Array
    bundles: Array


@dataclass(frozen=True)
class RayTables:
    """All rays of a scan: `position` and the gains by ray, `start` and `slope` packed."""

    position: Array
    length: Array
    back_gain: Array
    start: Array
    slope: Array
    sweeps: tuple[Sweep, Sweep]

    @property
    def nbytes(self) -> int:
        """Memory held."""
        arrays = self.position, self.length, self.back_gain, self.start, self.slope
        return sum(array.nbytes for array in arrays) + sum(s.bundles.nbytes for s in self.sweeps)


@kernel
def _trace_all(vectors: Array, spacing: Array, divergent: bool, columns: int) -> Any:
    shape = vectors.shape[0], columns
    majors, lines = np.empty(shape, np.int8), np.empty((4, shape[0], columns))
    for view in range(shape[0]):
        for column in range(columns):
            major, _, _, start, slope, length = trace(
                vectors, spacing, divergent, np.int64(0), view, column
            )
            advance = vectors[view, 0, major]
            if divergent:
                advance = vectors[view, 1, major] + column * vectors[view, 2, major] - advance
            majors[view, column] = major if advance > 0 else -major
            lines[0, view, column], lines[1, view, column] = start, slope
            lines[2, view, column], lines[3, view, column] = length, abs(advance)
    return majors, lines


@kernel
def _bundle(runs: Array, start: Array, slope: Array, rows: int, columns: int, lanes: int) -> Array:
    bundles = np.empty((start.size // lanes, 4), np.int64)
    count = 0
    for run in range(len(runs)):
        offset, end = runs[run, 0], runs[run, 0] + runs[run, 1]
        for tail in range(end, end + lanes):  # Spare lanes repeat the last ray.
            start[tail], slope[tail] = start[end - 1], slope[end - 1]
        for head in range(offset, end, lanes):
            first, stop = rows, np.int64(0)
            for ray in range(head, head + lanes):
                low, high = clip_steps(
                    np.float64(start[ray]), np.float64(slope[ray]), columns, np.int64(0), rows
                )
                if low < high:
                    first, stop = min(first, low), max(stop, high)
            if first < stop:
                gap = start[head + lanes - 1] - start[head]
                spread = slope[head + lanes - 1] - slope[head]
                span = max(abs(gap + first * spread), abs(gap + (stop - 1) * spread))
                bundles[count, 0], bundles[count, 1], bundles[count, 2] = head, first, stop
                bundles[count, 3] = (span + 1.04) // lanes + 1
                count += 1
    return bundles[:count].copy()


def _maps(geometry: Geometry, major: int, views: Array, columns: Array, unit: Array) -> Array:
    source, first, across = geometry.vectors[views][:, :3, [major, 3 - major]].transpose(1, 2, 0)
    first = first + columns * across
    origin, direction = (source, first - source) if geometry.divergent else (first, source)

    def cross_with_offset(vector: Array) -> list[Array]:
        return [origin[0] * vector[1] - origin[1] * vector[0], -vector[1], vector[0]]

    zero = np.zeros(len(views))
    if geometry.divergent:
        depth, growth = cross_with_offset(-across), np.sign(direction[0]) * across[0]
    else:
        depth, growth = [across[1] * direction[0] - across[0] * direction[1], zero, zero], zero
    maps = [*cross_with_offset(direction), *depth, np.abs(direction[0]), growth]
    return np.stack(maps, axis=1) / unit[:, None]


def build_tables(geometry: Geometry, dtype: np.dtype[Any]) -> RayTables:
    """Trace every ray of a 2D scan and pack the results."""
    detectors, lanes = geometry.dimsd[1], REGISTER_BYTES // dtype.itemsize
    majors, lines = _trace_all(geometry.vectors, geometry.spacing, geometry.divergent, detectors)
    starts, slopes, lengths, advances = lines.reshape(4, -1)
    opens_run = np.ones(majors.shape, bool)
    opens_run[:, 1:] = majors[:, 1:] != majors[:, :-1]
    heads = np.flatnonzero(opens_run)
    counts = np.diff(heads, append=majors.size)
    edges = PADDING + np.cumsum(np.append(0, -(-counts // lanes) * lanes + PADDING))
    position = np.arange(majors.size) + np.repeat(edges[:-1] - heads, counts)
    start, slope = aligned_zeros((2, edges[-1]), dtype)
    start[position], slope[position] = starts, slopes
    unit = np.maximum.reduceat(advances, heads)

    def sweep(major: int) -> Sweep:
        chosen = np.abs(majors.ravel()[heads]) == major
        runs = np.stack([edges[:-1][chosen], counts[chosen]], axis=1)
        views, first_rays = np.divmod(heads[chosen], detectors)
        maps = _maps(geometry, major, views, first_rays, unit[chosen])
        rows, columns = geometry.dims[major - 1], geometry.dims[2 - major]
        return Sweep(runs, maps, _bundle(runs, start, slope, rows, columns, lanes))

    back_gain = (lengths * np.repeat(unit, counts) / advances).astype(dtype)
    return RayTables(position, lengths.astype(dtype), back_gain, start, slope, (sweep(1), sweep(2)))
