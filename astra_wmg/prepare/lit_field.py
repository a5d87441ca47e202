"""The round field that a screen or an image intensifier lights on a camera, within dark corners."""

import numpy as np
import scipy

from ..runtime.vectors import Array
from . import levels

# The rim is where the light has fallen to this share of the way from the corners to the brightest.
_RIM = 0.3
# The rim is round if half of its points lie within this share of the radius from a circle.
_ROUND = 0.01
# Only this share of the radius is used, since the rim is soft.
_INNER = 0.94
# There it has this share of the light twice as far from the rim. A ball's shadow has 0.78.
_PLATEAU = 0.85
# Corners that read less than this share of the brightest are the zero of line integrals.
_ZERO = 0.02


def _circle(points: Array) -> tuple[Array, float]:
    """Return the centre and the radius of the circle that comes nearest to some points."""
    terms = np.column_stack([2 * points, np.ones(len(points))])
    *centre, rest = np.linalg.lstsq(terms, np.square(points).sum(axis=1))[0]
    return np.array(centre), float(np.sqrt(max(rest + np.dot(centre, centre), 1)))


def lit_pixels(sample: Array) -> Array | None:
    """Return which pixels of some views are lit, if the views are counts in a round field."""
    if min(sample.shape[1:]) < levels.FEWEST_LINES:
        return None
    factor = max(min(sample.shape[1:]) // levels.SMALL, 1)
    small = np.nan_to_num(sample[:, ::factor, ::factor], posinf=0, neginf=0)
    still = scipy.ndimage.median_filter(small.max(axis=0), 3)
    corners, top = np.sort(still[:: len(still) - 1, :: still.shape[1] - 1], None), still.max()
    is_raised = corners[0] > _ZERO * top
    if small.min() < 0 or corners[2] >= _RIM * top or ((small % 1).any() and not is_raised):
        return None
    light = (still - corners[1]) / (top - corners[1])
    bright = scipy.ndimage.binary_fill_holes(light > _RIM)
    rim = np.argwhere(bright & ~scipy.ndimage.binary_erosion(bright, border_value=1))
    near = np.ones(len(rim), bool)
    for _ in range(levels.ROUNDS):  # The outline of an object that crosses the rim lies inside it.
        if near.sum() < levels.FEWEST_LINES:
            return None
        centre, radius = _circle(rim[near])
        off = np.linalg.norm(rim - centre, axis=1) - radius
        near = off > -max(np.abs(off[near]).mean(), 1)
    rows, columns = (np.arange(size) / factor for size in sample.shape[1:])
    shares = np.hypot(rows[:, None] - centre[0], columns - centre[1]) / radius
    depths = (1 - shares[::factor, ::factor]) * radius
    outer, inner = (light[np.abs(depths - k * (1 - _INNER) * radius) < 1] for k in (1, 2))
    is_round = np.median(np.abs(off[near])) < max(_ROUND * radius, 0.5) and 4 * radius > len(still)
    if not (is_round and outer.size and inner.size):
        return None
    return shares < _INNER if is_raised or np.median(outer) > _PLATEAU * np.median(inner) else None
