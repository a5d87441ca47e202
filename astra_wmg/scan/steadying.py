"""Undo in the images what the geometry of independent slices cannot hold."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..runtime.vectors import Array
from .base import Block, Correction

# A cubic spline feels a reading this many pixels away by less than float32 can show.
_SPLINE_REACH = 12


@dataclass(frozen=True, eq=False)
class Steadying(Correction):
    """Turns each view by `roll` radians about its column `axis`, and moves it by `along` rows.

    `detector` is the number of rows and columns. What comes from beyond it cannot be used, unless
    the first and the last row are `extended` to stand for it.
    """

    axis: Array
    along: Array
    roll: float
    detector: tuple[int, int]
    extended: bool = False

    topic = "steadying"
    leaves_out = True

    @property
    def reach(self) -> int:
        rows, columns = self.detector
        turn = abs(math.sin(self.roll)) * (columns + np.abs(self.axis).max())
        shrinkage = (1 - math.cos(self.roll)) * rows / 2
        return math.ceil(turn + shrinkage + np.abs(self.along).max()) + _SPLINE_REACH + 1

    def of_views(self, views: Array) -> "Steadying":
        return replace(self, axis=self.axis[views], along=self.along[views])

    def apply(self, block: Block) -> Block:
        (count, columns), first, stop = self.detector, block.rows.start, block.rows.stop
        rows = range(first + self.reach * (first > 0), stop - self.reach * (stop < count))
        middle, cos, sin = (count - 1) / 2, math.cos(self.roll), math.sin(self.roll)
        y, x = np.array(rows)[:, None] - middle, np.arange(columns)
        steady = np.empty((len(rows), len(block.views), columns), np.float32)
        for index, view in enumerate(block.views):
            row = cos * y + sin * (x - self.axis[view]) + self.along[view]
            column = x + (cos - 1) * (x - self.axis[view]) - sin * y
            seen = (abs(row) <= count / 2) & (abs(column - (columns - 1) / 2) <= columns / 2)
            seen |= self.extended
            values = _interpolated(block.values[:, index], (row + middle - first, column))
            steady[:, index] = np.where(seen, values, np.nan)
        return Block(steady, rows, block.views)


def _interpolated(image: Array, places: tuple[Array, Array]) -> Array:
    """Return an image at some places, and NaN where that would need a lost reading."""

    def sampled(values: Array, order: int) -> Array:
        return scipy.ndimage.map_coordinates(values, places, order=order, mode="nearest")

    if not (lost := np.isnan(image)).any():
        return sampled(image, 3)
    # Splines keep the image sharp, but would ring around a lost reading.
    image, near = np.where(lost, 0, image), scipy.ndimage.maximum_filter(lost, 2 * _SPLINE_REACH)
    values = np.where(sampled(near, 0), sampled(image, 1), sampled(image, 3))
    return np.where(sampled(lost.astype(np.float32), 1) < 1e-3, values, np.nan)
