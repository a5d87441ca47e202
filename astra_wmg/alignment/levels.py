"""Binned images, resampled for a detector that has no offsets, and the scan that goes with them."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry, from_astra, from_index_space
from ..geometry.dicts import volume_dict
from ..geometry.extent import field_radius, with_length
from ..inputs.arrays import Arrays
from ..inputs.problem import Problem
from ..objective.system import Tally
from ..runtime.vectors import Array
from ..scan.lazy import ALL, LazyScan
from ..survey.margin import find_margin
from ..survey.noise import measure_noise
from ..survey.pyramid import Pyramid
from ..survey.views import views_in_use
from .bands import binned_views, count_rows, scaled
from .changes import magnification, vectors_of
from .offsets import Shifts

# The coarsest level has this many columns, so that 5% of the width is about a pixel there.
COARSEST = 16
# It takes this many rows to show a roll or a shift along the axis, so they are binned no further.
FEWEST_ROWS = 8
# A grid around the field of view has this many more binned pixels, for what the detector cuts off.
_BORDER = 4
# It reaches this share of its radius beyond the detector's rows, for the rays of a wide cone.
_BEYOND = 0.3
# Errors that are broader than this many binned pixels come from the flat field and from hardening.
_BROADEST = 5
# Rows count down to this share of the fullest one's detail, since the object's ends show the most.
_FAINTEST = 0.02


def detail(data: Array) -> Array:
    """Return the part of a batch of data by which geometries are judged."""
    # The grid cannot fit what is finer than a pixel.
    smooth = scipy.ndimage.gaussian_filter(data, (1, 0, 1, 0)[-data.ndim :], mode="nearest")
    return smooth - scipy.ndimage.gaussian_filter1d(smooth, _BROADEST, -2, mode="nearest")


def to_batch(values: Array, geometry: Geometry) -> Array:
    """Return (row, view, column) as the batch of a 3D scan or of some slices."""
    batch = values[..., None] if geometry.ndim == 3 else np.moveaxis(values, 0, -1)
    return np.ascontiguousarray(batch)


class Binned(NamedTuple):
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

    @classmethod
    def of(cls, sinogram: Any, geometry: Geometry, most: int, views: slice = ALL) -> "Binned":
        """Bin some views to at most so many columns, and in 3D to twice as many rows."""
        rows, columns = count_rows(sinogram), geometry.dimsd[-1]
        wide = math.ceil(columns / most)
        tall, aspect = max(1, min(wide, rows // FEWEST_ROWS)), 1.0
        if geometry.ndim == 3:
            across, up = np.linalg.norm(geometry.vectors[0, 2:] * geometry.spacing, axis=1)
            tall, aspect = max(tall, math.ceil(rows / (2 * most))), up / across
        data = scaled(binned_views(sinogram, views, tall, wide))
        return cls(data, np.array([tall, wide]), np.array([rows, columns]), aspect)

    def pyramid(self) -> list["Binned"]:
        """Return the levels from the coarsest to this one."""
        if self.data.shape[2] < 2 * COARSEST:
            return [self]
        tall = 1 + (len(self.data) >= 2 * FEWEST_ROWS)
        data = binned_views(self.data, ALL, tall, 2)
        return [*self._replace(data=data, bins=self.bins * [tall, 2]).pyramid(), self]

    def rows_to_solve(self, geometry: Geometry, most: int) -> Array:
        """Return all rows of a 3D scan, and of a stack up to `most` that hold the object."""
        if geometry.ndim == 3:
            return np.arange(len(self.data))
        energies = np.square(np.diff(self.data)).sum(axis=(1, 2))
        rows = np.flatnonzero(energies >= _FAINTEST * energies.max())
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]

    def smoothed(self, rows: bool) -> "Binned":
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
        """Return some rows without the offsets, their change from row to row, and a mask."""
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
        rise = sample(np.gradient(self.data, axis=0)) if rises else None
        return sample(self.data), rise, seen

    def geometry(self, whole: Geometry) -> Geometry:
        """Return the scan of this level, given that of the whole detector."""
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

    def around_the_field(self, whole: Geometry) -> Geometry:
        """Return a circular scan on a grid that depends only on what its detector sees."""
        vectors, detector, divergent = vectors_of(whole.proj_geom)
        gain = float(magnification(vectors, divergent).mean())
        side, height = np.linalg.norm(vectors[0, 2:], axis=1) / gain
        plane = vectors[0, 0, 2] * divergent
        middle = np.array([0, 0, plane + (vectors[0, 1, 2] - plane) / gain])

        def on_grid(slices: int, width: int) -> Geometry:
            half = np.array([width * side, width * side, slices * height]) / 2
            dims = (slices, width, width)[-whole.ndim :]
            return from_astra(whole.proj_geom, volume_dict(dims, middle - half, middle + half))

        tall, wide = self.bins.tolist()
        radius = math.ceil(field_radius(on_grid(2, 2))) + _BORDER * wide
        beyond = math.ceil(_BEYOND * min(radius * side / height, detector[0]) / tall)
        return on_grid((len(self.data) + 2 * beyond) * tall, 2 * radius)

    def holding_all(self, whole: Geometry) -> Geometry:
        """Return any scan with its own grid, widened for all that shows in the data."""
        data = self.data if whole.ndim == 3 else self.data.mean(axis=0)
        scan = Problem(self.geometry(whole), Arrays(LazyScan.of(data))).in_memory()
        noise = measure_noise(scan, views_in_use(scan))
        widths = np.array(find_margin(Pyramid(scan, math.inf), noise, None, Tally()).value)
        # Smoothing spreads the object a little.
        widths = (widths + 2) * self.bins[[0, 1, 1]][-whole.ndim :]
        return whole.widened(with_length(whole, tuple(map(int, widths))))
