"""The noise of a sinogram, from the data alone."""

import numpy as np

from ..runtime.vectors import Array

# The median of the absolute value of a standard normal variable.
NORMAL_MEDIAN = 0.6745
# Enough lines of the detector for an estimate within a few percent.
_LINES = 48


def white_noise(data: Array, weights: Array | None = None) -> float:
    """Return the typical weighted noise of a batch of one, or a bound on it where detail is fine.

    Fourth differences cancel all of an object but its fine detail. They are taken along the
    detector, and from view to view at its ends, which see air if anything does.
    """
    lines = data.reshape(-1, data.shape[-2])
    chosen = np.unique(np.linspace(0, len(lines) - 1, _LINES).astype(int))
    estimates = []
    for part, axis in ((np.s_[chosen], 1), (np.s_[:, [0, -1]], 0)):
        rough = np.abs(np.diff(lines[part].astype(float), 4, axis)) / 70**0.5
        if weights is not None:
            middle = np.sqrt(
                weights.reshape(lines.shape)[part][(slice(None),) * axis + (slice(2, -2),)]
            )
            rough = (rough * middle)[middle > 0]
        if rough.size:
            estimates.append(float(np.median(rough)) / NORMAL_MEDIAN)
    return min(estimates, default=0.0)
