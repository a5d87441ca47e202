"""Find the columns that pad a sinogram, which would pass for air without noise.

A padded column has no noise of its own. It is constant, or it is a multiple of a column nearer to
the axis, as when an end is repeated, reflected or faded out. The air of data without noise is
constant too. But an object rises from that air, whereas padding ends abruptly, at noise or where
the object was cut off.
"""

import numpy as np

from ..runtime.vectors import Array, ratio
from .views import FEWEST_VIEWS

# Columns whose residues correlate by more than this are copies. No detector's blur comes close.
_COPY = 0.99999
# From its first reading to the next three, the shadow of an object rises by at least this factor.
_RISE = 1.25
# Padding ends more abruptly than that in over this share of the views. Noise does so in half.
_ABRUPT = 0.25
# So many readings of a column are enough to judge by.
_READINGS = 256
# With fewer groups of views, the columns of a symmetric object may be multiples of each other.
_FEWEST_GROUPS = FEWEST_VIEWS // 2


def _width(images: Array, residues: Array) -> int:
    """Return how many columns are padding, of some that run from an end toward the axis."""
    if images.shape[2] < 2:
        return 0
    still = (images == images[0]).all(axis=(0, 1))
    lines = residues.reshape(-1, len(still)).astype(float)
    # All lines count alike, or one dark frame would make every column a copy of the next.
    lines = ratio(lines, np.linalg.norm(lines, axis=1, keepdims=True))
    lines = ratio(lines, np.linalg.norm(lines, axis=0))
    for first in range(len(still) - 1):
        if not still[first] and (lines[:, first] @ lines[:, first + 1 :]).max() < _COPY:
            break
    else:
        return 0
    if still[:first].any():
        above = images[..., first:] - images[..., np.flatnonzero(still[:first])[-1], None]
        above *= np.sign(above.sum())
        own, beside = above[..., 0], above[..., 1:4].mean(axis=2)
        if np.mean((own < 0) | (_RISE * own > beside)) <= _ABRUPT:
            return 0
    # The innermost of some equal columns copies no other, and may yet be padding.
    return first + bool(first)


def measured_columns(images: Array, residues: Array, axis: float) -> slice:
    """Return the columns between the padding, from the arrays of a `Noise` and the axis."""
    groups, rows, columns = images.shape
    if groups < _FEWEST_GROUPS:
        return slice(0, columns)
    some = np.s_[:, :: max(1, groups * rows // _READINGS)]
    images, residues, middle = images[some], residues[some], int(np.clip(axis, 1, columns - 1))
    left, right = np.s_[..., :middle], np.s_[..., :middle:-1]
    return slice(
        _width(images[left], residues[left]), columns - _width(images[right], residues[right])
    )
