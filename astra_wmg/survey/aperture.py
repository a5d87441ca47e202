"""Tell rays that sample points, as simulated ones do, from pixels that average over their width."""

import numpy as np
import scipy

from ..runtime.vectors import Array, ratio
from .noise import SHARING, long_waves

# The share of an edge's power that aliases if rays sample points. Next to none does in a mean.
_ALIASED = 0.007
# At least this share of point sampling is assumed, since no pixel is sensitive up to its rim.
_GAPS = 0.1
# With fewer means across the detector, an edge cannot be told from a thin shell.
_FEWEST_MEANS = 22


def aliasing(images: Array, residues: Array, width: float) -> Array:
    """Return the aliased power at edges, its variance by chance, and what points would give.

    `images` and `residues` are those of a `Noise`. No signal alternates in a mean over `width`
    columns, and a pixel's mean cancels exactly those waves that would alias to such long ones. So
    whatever still alternates there, and only at edges, shows that the rays sample points.
    """
    if images.shape[2] < _FEWEST_MEANS * width:
        return np.zeros(3)
    coarse = long_waves(residues, width)[..., 1:-1] ** 2
    fine = scipy.ndimage.gaussian_filter1d(np.diff(images, 2) ** 2 / 6, max(width, 1))
    edges = fine - fine.mean(axis=0)
    shared = np.einsum("vrc,vrc->v", edges, coarse, dtype=float)
    chance = SHARING * len(shared) * shared.var()
    return np.array([shared.sum(), chance, _ALIASED * np.sum(edges * fine, dtype=float)])


def point_sampling(evidence: Array) -> float:
    """Return 1 for points and about 0 for means, by what is beyond doubt in some `aliasing`."""
    aliased, chance, expected = evidence
    return float(np.clip(ratio(aliased - 2 * chance**0.5, expected), _GAPS, 1))
