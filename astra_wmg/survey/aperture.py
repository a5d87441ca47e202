"""Tell rays that sample points, as simulated ones do, from pixels that average over their width."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..runtime.vectors import Array

# The share of its width over which a pixel averages, as lambda should allow for it.
_AVERAGING, _SAMPLING = 0.95, 0.5
# Averaged data stayed below this ratio of coarse to fine alternation at their edges.
_ALIASED = 0.04
_ENOUGH = 60_000


def find_aperture(rests: Array, reach: float) -> float:
    """Judge by what alternates between views. Waves longer than `reach` columns are not signal.

    A pixel's mean cancels exactly those waves that would alias to long ones. So only sampled edges
    make long waves alternate where the short ones do.
    """
    if not 0 < reach < rests.shape[2] / 8:
        return _AVERAGING
    # Four neighbours share their noise, so on a large scan one of them will do.
    step = min(4, 1 + rests.size // _ENOUGH)
    rests, width = rests[::step], max(2, reach / 2)
    coarse = gaussian_filter1d(rests, width)[..., 1:-1] ** 2 * (2 * np.pi**0.5 * width)
    fine = gaussian_filter1d(np.diff(rests, 2) ** 2 / 6, width)
    edges = fine - gaussian_filter1d(fine, 4 * width)  # Noise varies too, but slowly.
    shared = np.einsum("vrc,vrc->v", edges, coarse, dtype=float)
    least = shared.sum() - 3 * shared.std() * (4 / step * len(shared)) ** 0.5
    return _SAMPLING if least > _ALIASED * np.sum(edges * fine, dtype=float) else _AVERAGING
