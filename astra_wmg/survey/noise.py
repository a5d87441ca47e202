"""The noise of a sinogram, from the data alone."""

from typing import Any

import numpy as np

from ..runtime.vectors import Array

# The median of the absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745
# Enough lines of the detector for an estimate within a few percent.
_LINES = 48


def spread(values: Array, axis: Any = None) -> Any:
    """Return the standard deviation of normal values about zero, whatever a few others are."""
    return np.median(np.abs(values), axis) / _NORMAL_MEDIAN


def white_noise(data: Array) -> float:
    """Return the typical noise of a batch of one, or a bound on it where detail is fine.

    Fourth differences cancel all of an object but its fine detail. They are taken along the
    detector, and from view to view at its ends, which see air if anything does.
    """
    lines = data.reshape(-1, data.shape[-2])
    chosen = np.unique(np.linspace(0, len(lines) - 1, _LINES).astype(int))
    parts = (
        np.diff(lines[chosen].astype(float), 4, 1),
        np.diff(lines[:, [0, -1]].astype(float), 4, 0),
    )
    return min((float(spread(part)) / 70**0.5 for part in parts if part.size), default=0.0)
