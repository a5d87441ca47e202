"""The data as a sequence of images, which is how the survey looks at them."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from ..geometry import Geometry
from ..runtime.vectors import Array, ratio

# The median of the absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745
# Differences of this order cancel waves that advance by less than a quarter turn a view.
_ORDER = 10
# About this many neighbouring differences share their noise.
SHARING = 4
# Readings that fix the noise to about a percent, and views that stand for an object.
_READINGS, FEWEST_VIEWS = 5e5, 16


def spread(values: Array, axis: Any = None) -> Any:
    """Return the standard deviation of normal values about zero, whatever a few others are."""
    return np.median(np.abs(values), axis) / _NORMAL_MEDIAN


def as_rows(values: Array, geometry: Geometry) -> Array:
    """Return a view of a batch as (detector rows or slices, views, columns)."""
    if geometry.ndim == 3:
        return values[..., 0]
    return np.moveaxis(values.reshape(*geometry.dimsd, -1), -1, 0)


def from_rows(rows: Array, geometry: Geometry, like: Array) -> Array:
    """Undo `as_rows` for an array that broadcasts against the rows of `like`."""
    if geometry.ndim == 3:
        return rows[..., None]
    return np.moveaxis(rows, 0, -1).reshape(*rows.shape[1:], *like.shape[2:])


def bridged(rows: Array, used: Array) -> Array:
    """Return a copy in which unused readings lie on the line between their neighbours."""
    rows, columns = rows.copy(), np.arange(rows.shape[2])
    for place in zip(*np.nonzero(used.any(axis=2) & ~used.all(axis=2)), strict=True):
        rows[place] = np.interp(columns, columns[used[place]], rows[place][used[place]])
    return rows


def long_waves(values: Array, width: float) -> Array:
    """Return means over about `width` columns, scaled so that white noise keeps its power."""
    width = max(width, 1.0)
    return gaussian_filter1d(values, width) * (2 * np.pi**0.5 * width) ** 0.5


def alternating(angles: Array, readings: int) -> csr_array:
    """Return divided differences over distinct angles, enough for views of so many `readings`.

    They cancel what changes smoothly from view to view, and pass independent noise unchanged.
    """
    order, most = min(_ORDER, len(angles) // 2), max(FEWEST_VIEWS, int(_READINGS / readings))
    firsts = np.unique(np.linspace(0, len(angles) - order - 1, most).astype(int))
    views = firsts[:, None] + np.arange(order + 1)
    near = ratio(angles[views] - angles[firsts, None], np.ptp(angles[views], 1, keepdims=True))
    taps = 1 / (near[:, :, None] - near[:, None] + np.eye(order + 1)).prod(axis=2)
    taps /= np.linalg.norm(taps, axis=1, keepdims=True)
    entries = taps.ravel().astype(np.float32), views.ravel(), np.arange(0, taps.size + 1, order + 1)
    return csr_array(entries, shape=(len(firsts), len(angles)))
