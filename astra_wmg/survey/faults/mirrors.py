"""What tells a fault of one column from a real thing that is centred on the rotation axis.

Both stand still on the detector. But a real ring casts the same shadow on both sides of the axis,
and its shadow has a tail toward the axis, since the rays there cross it twice.
"""

import numpy as np
import scipy

from ...runtime.vectors import Array

# A thin ring's tail is about half its height or more, and a fault has none.
RING_TAIL = 0.25


def mirrored(values: Array, axes: Array, order: int = 1) -> Array:
    """Return (rows, columns) mirrored about each row's axis, with NaN beyond the detector."""
    columns = np.arange(values.shape[-1])
    places = 2 * axes[:, None] - columns
    mirror = [
        scipy.ndimage.map_coordinates(row, [own], order=order, mode="nearest")
        for row, own in zip(values, places, strict=True)
    ]
    return np.where((places >= 0) & (places <= columns[-1]), mirror, np.nan)


def toward_axis(axes: Array, columns: int) -> Array:
    """Return 1 for the (rows, columns) whose axis lies to the left, and -1 for the others."""
    return np.where(np.arange(columns) > axes[:, None], 1, -1)
