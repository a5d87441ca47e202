"""Tell rays that sample points, as simulated ones do, from pixels that average over their width."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..runtime.vectors import Array
from .views import SHARING, long_waves

# The share of an edge's power that aliases: about 1% if it is sampled, and half that at most if
# three rays stand for a pixel's mean.
_ALIASED = 0.007


def samples_points(images: Array, rests: Array, width: float) -> bool:
    """Judge views by what alternates about them. No signal does in a mean over `width` columns.

    A pixel's mean cancels exactly those waves that would alias to long ones. So only at sampled
    edges do long waves alternate.
    """
    coarse = long_waves(rests, width)[..., 1:-1] ** 2
    fine = gaussian_filter1d(np.diff(images, 2) ** 2 / 6, max(width, 1))
    edges = fine - fine.mean(axis=0)
    shared = np.einsum("vrc,vrc->v", edges, coarse, dtype=float)
    chance = shared.std() * (SHARING * len(shared)) ** 0.5
    return bool(shared.sum() > max(2 * chance, _ALIASED * np.sum(edges * fine, dtype=float)))
