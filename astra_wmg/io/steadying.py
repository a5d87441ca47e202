"""Undo in the images what the geometry of independent slices cannot hold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..runtime.vectors import Array

# Rows beyond those sampled that a cubic spline still feels.
_SPLINE_REACH = 8


class Steadying(NamedTuple):
    """Each view is turned by `roll` radians about its column `axis`, and moved by `along` rows."""

    axis: Array
    along: Array
    roll: float

    def apply(
        self, read: Callable[[slice], Array], rows: slice, shape: tuple[int, int, int]
    ) -> Array:
        """Return (rows, views, columns), as `read` does for the images of `shape` that moved."""
        views, count, columns = shape
        middle, cos, sin = (count - 1) / 2, np.cos(self.roll), np.sin(self.roll)
        y, x = np.arange(count)[rows, None] - middle, np.arange(columns)
        reach = abs(sin) * (columns + abs(self.axis).max()) + _SPLINE_REACH
        ends = (cos * y.min() + self.along.min() - reach, cos * y.max() + self.along.max() + reach)
        first, last = np.clip(np.add(ends, middle).astype(int), 0, count - 1)
        data, steady = read(slice(first, last + 1)), np.empty((len(y), views, columns), np.float32)
        for view, (axis, along) in enumerate(zip(self.axis, self.along, strict=True)):
            row = cos * y + sin * (x - axis) + along
            column = x + (cos - 1) * (x - axis) - sin * y
            seen = (abs(row) <= count / 2) & (abs(column - (columns - 1) / 2) <= columns / 2)
            where, image = (row + middle - first, column), data[:, view]
            if (lost := np.isnan(image)).any():
                image, spoilt = np.where(lost, 0, image), lost.astype(np.float32)
                seen &= scipy.ndimage.map_coordinates(spoilt, where, order=1, mode="nearest") < 1e-3
            # Splines keep the image sharp, but would ring around a lost reading.
            order = 1 if lost.any() else 3
            values = scipy.ndimage.map_coordinates(image, where, order=order, mode="nearest")
            steady[:, view] = np.where(seen, values, np.nan)
        return steady
