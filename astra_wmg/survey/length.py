"""Whether an object goes on beyond the ends of the grid along the rotation axis.

The outer rows of a cone beam run for a part of their way above or below the grid. If the object
ends with the grid, those rows hold less mass by just that part. If they hold more, it goes on.
"""

import numpy as np
import scipy

from ..geometry import Geometry
from ..geometry.extent import in_plane
from ..runtime.vectors import Array

# A row is inside the grid if this share of its way through the object is.
_INSIDE = 0.97
# More mass than this share of the last row inside does not come from the object's shape alone.
_SHAPE = 0.1
# An excess below this share of the fullest row does no harm.
_HARMLESS = 0.02
# The excess must show in this share of the views that look past an end.
_VIEWS = 0.25
# A mean over a disc is a weighted one over this many places along its diameter (Gauss-Chebyshev).
_DEPTHS = 8


def _shares_inside(geometry: Geometry, radius: float) -> Array:
    """Return, by (row, view), how much of a cylinder of that radius the rays cross in the grid."""
    along, across = geometry.rotation_axis, in_plane(geometry)
    source, first, sideways, up = geometry.vectors.transpose(1, 0, 2)
    rows = np.arange(geometry.dimsd[0])[:, None, None]
    points = first + (geometry.dimsd[2] - 1) / 2 * sideways + rows * up
    rays = source - points * geometry.divergent
    rays = rays / np.linalg.norm(rays[..., across], axis=-1, keepdims=True)
    nearest = (((geometry.grid - 1) / 2 - points) * rays)[..., across].sum(axis=-1, keepdims=True)
    depths, areas = scipy.special.roots_chebyu(_DEPTHS)
    heights = points[..., along, None] + (nearest + radius * depths) * rays[..., along, None]
    inside = np.clip(np.minimum(heights + 1, geometry.grid[along] - heights), 0, 1)
    return np.average(inside, axis=-1, weights=areas)


def goes_on(geometry: Geometry, data: Array) -> bool:
    """Judge by the (rows, views, columns) of a scan, in which air reads zero."""
    data, columns = data * np.sign(data.sum()), np.arange(data.shape[2])
    masses, profile = data.sum(axis=2), np.maximum(data.mean(axis=(0, 1)), 0)
    if geometry.rotation_axis is None or not profile.any():
        return False
    # The shadow of a disc has a standard deviation of half its radius.
    radius = 2 * geometry.pitch * float(np.cov(columns, aweights=profile, bias=True)) ** 0.5
    shares, verdicts = _shares_inside(geometry, radius), []
    for mass, share in zip(masses.T, shares.T, strict=True):
        inside, outside = np.flatnonzero(share >= _INSIDE), np.flatnonzero(share < _INSIDE)
        if outside.size:
            last = mass[np.clip(outside, inside[0], inside[-1])] if inside.size else 0.0
            expected = last * (share[outside] + np.minimum((1 - share[outside]) / 2, _SHAPE))
            verdicts.append((mass[outside] > expected + _HARMLESS * masses.max()).any())
    return bool(verdicts) and bool(np.mean(verdicts) > _VIEWS)
