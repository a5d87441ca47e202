"""Cut a scan whose rays cross slices: which rays a slab needs, and how thick it may be."""

import itertools
from collections.abc import Callable

import numpy as np

from ..geometry import Geometry
from ..survey.extent import Widths
from .slabs import Slab, cover

# Slices beyond each cut that are solved at full size too.
OVERLAP = 4
# Slabs are multiples of this thickness, which fills the kernels' vectors.
_STEP = 8


def rays_through(geometry: Geometry, slices: slice, near: Widths) -> tuple[slice, slice]:
    """Return the detector rows and the views with a ray through some slices and their margin."""
    rows, views, _ = geometry.dimsd
    ends = np.array([[slices.start, 0, 0], [slices.stop, *geometry.dims[1:]]])
    ends += np.array([np.subtract(-1, near), near])
    # On a curved detector, an edge's shadow may be highest between its corners.
    sides = [np.linspace(low, high, 5 if geometry.cylinder else 2) for low, high in ends.T[1:]]
    corners = np.array(list(itertools.product(ends[:, 0], *sides)))
    shadows = np.array([geometry.pixels_of(corner)[:, 0] for corner in corners])
    low, high = shadows.min(axis=0), shadows.max(axis=0)
    if geometry.divergent:  # What reaches past the source casts its shadow anywhere.
        source, _, across, up = geometry.vectors.transpose(1, 0, 2)
        depths = ((corners[:, None] - source) * np.cross(across, up)).sum(axis=2)
        around = depths.min(axis=0) * depths.max(axis=0) <= 0
        low, high = np.where(around, 0, low), np.where(around, rows, high)
    if not (seeing := np.flatnonzero((high >= 0) & (low <= rows - 1))).size:
        # Any few rays will do; none of them reaches these slices.
        return slice(0, min(2, rows)), slice(0, views)
    first = int(np.clip(np.floor(low[seeing].min()), 0, max(rows - 2, 0)))
    stop = int(np.clip(np.ceil(high[seeing].max()) + 1, min(first + 2, rows), rows))
    return slice(first, stop), slice(int(seeing[0]), int(seeing[-1]) + 1)


def heights_crossed(geometry: Geometry) -> tuple[float, float]:
    """Return the lowest and the highest slice that any ray may reach above the grid's ground."""
    rows, _, columns = geometry.detector - 1
    points = np.hstack([geometry.points(row, np.linspace(0, columns, 3)) for row in (0, rows)])
    rays = geometry.vectors[:, :1] - points * geometry.divergent
    rays = rays / np.linalg.norm(rays[..., 1:], axis=2, keepdims=True)
    half = (geometry.grid[1:] + 1) / 2
    middle = ((half - 1 - points[..., 1:]) * rays[..., 1:]).sum(axis=2)
    heights = points[..., 0] + middle * rays[..., 0]
    reach = np.abs(rays[..., 0]) * np.linalg.norm(half)
    return float((heights - reach).min()), float((heights + reach).max())


def plan_cuts(
    slices: int, needed: Callable[[slice], float], room: float
) -> tuple[tuple[Slab, ...], float]:
    """Return the fewest slabs that fit, or else the thinnest, and the bytes `needed` for one."""

    def most(steps: int) -> float:
        slabs = cover(slices, steps * _STEP, OVERLAP)
        probes = {
            0,
            min(1, len(slabs) - 1),
            len(slabs) // 2,
            max(len(slabs) - 2, 0),
            len(slabs) - 1,
        }
        return max(needed(slabs[index].solved) for index in probes)

    fits, fails = 2, max(-(-slices // _STEP), 2) + 1
    while fails - fits > 1:
        middle = (fits + fails) // 2
        fits, fails = (middle, fails) if most(middle) <= room else (fits, middle)
    count = len(cover(slices, fits * _STEP, OVERLAP))
    while fits > 2 and len(cover(slices, (fits - 1) * _STEP, OVERLAP)) == count:
        fits -= 1
    return cover(slices, fits * _STEP, OVERLAP), most(fits)
