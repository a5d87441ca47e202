"""Binned images, resampled for a detector that has no offsets, and the scan that goes with them."""

from typing import NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry, from_index_space
from ..runtime.vectors import Array
from .offsets import Shifts

# The coarsest level has this many columns, so that 5% of the width is about a pixel there.
_COARSEST = 16
# Rows are binned no further than to this many.
FEWEST_ROWS = 8


class Images(NamedTuple):
    """Binned data as (row, view, column).

    Attributes
    ----------
    bins, detector
        The size of a binned pixel and of the whole detector, in its own (rows, columns).
    aspect
        The pitch of rows over that of columns.
    """

    data: Array
    bins: Array
    detector: Array
    aspect: float

    def pyramid(self) -> list["Images"]:
        """Return the levels from the coarsest to this one."""
        if self.data.shape[2] < 2 * _COARSEST:
            return [self]
        data, factors = self.data, np.array([1 + (len(self.data) >= 2 * FEWEST_ROWS), 2])
        for axis, factor in zip((0, 2), factors.tolist(), strict=True):
            starts = np.arange(0, data.shape[axis] - factor + 1, factor)
            data = sum(data.take(starts + k, axis) for k in range(factor)) / factor
        return [*self._replace(data=data, bins=self.bins * factors).pyramid(), self]

    def smoothed(self, rows: bool) -> "Images":
        """Return the level without the detail that a grid of its own size cannot explain."""
        data = scipy.ndimage.gaussian_filter(self.data, (int(rows), 0, 1), mode="nearest")
        return self._replace(data=data)

    def places(self, rows: Array) -> tuple[Array, Array]:
        """Return the detector's rows and columns from its middle, for some binned rows."""
        (tall, wide), middle = self.bins, (self.detector - self.bins) / 2
        return rows[:, None, None] * tall - middle[0], np.arange(
            self.data.shape[2]
        ) * wide - middle[1]

    def moved(self, offsets: Shifts, rows: Array, rises: bool) -> tuple[Array, Array | None, Array]:
        """Return some rows without the offsets, their slope along the axis, and which were seen."""
        height, views, columns = self.data.shape
        (tall, wide), middle = self.bins, (self.detector - self.bins) / 2
        y, x = self.places(rows)
        cos, sin = np.cos(offsets.roll), np.sin(offsets.roll)
        along, across = (np.reshape(each, (-1, 1)) for each in (offsets.along, offsets.across))
        row = (cos * y + sin * x / self.aspect + along + middle[0]) / tall
        column = (cos * x - sin * y * self.aspect + across + middle[1]) / wide
        where = np.array(np.broadcast_arrays(row, np.arange(views)[:, None], column))

        def sample(values: Array) -> Array:
            return scipy.ndimage.map_coordinates(values, where, order=1, mode="nearest")

        seen = np.abs(where[0] - (height - 1) / 2) <= height / 2
        seen &= np.abs(where[2] - (columns - 1) / 2) <= columns / 2
        rise = sample(np.gradient(self.data, float(tall), axis=0)) if rises else None
        return sample(self.data), rise, seen

    def geometry(self, whole: Geometry) -> Geometry:
        """Return the scan of this level. Unlike in the solver's hierarchy, all views stay apart."""
        tall, wide = self.bins if whole.ndim == 3 else (1, self.bins[1])
        sides = np.array([tall, wide, wide])
        source, first, across, up = whole.touching((wide * self.data.shape[2] - 1) / 2).transpose(
            1, 0, 2
        )
        grid = -(-whole.grid // sides)
        origin = (whole.grid - 1) / 2 - (grid - 1) / 2 * sides
        first = first + (wide - 1) / 2 * across + (tall - 1) / 2 * up
        vectors = source - origin * whole.divergent, first - origin, wide * across, tall * up
        return from_index_space(
            tuple(map(int, grid[-whole.ndim :])),
            self.data.shape[-whole.ndim :],
            whole.divergent,
            np.stack(vectors, axis=1) / sides,
            whole.spacing * sides,
            whole.radii,
        )
