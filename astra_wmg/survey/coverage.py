"""How the views of a scan cover the image's spectrum.

By the Fourier slice theorem each view holds a plane through that spectrum; in 2D, a line. A fan or
a cone is taken for the parallel beam that it is at the grid's centre.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array

# Angles that differ by fewer radians than this are the same, up to the rounding of float32.
SAME_ANGLE = 1e-5
# The heights of a helix follow the numbers of its views with at least this correlation.
_STEADILY = 0.9


def in_order(geometry: Geometry, views: Array) -> tuple[Array, Array]:
    """Return some views so that neighbours see nearly the same, and their angles from the first.

    The order follows from the geometry, and not from the order in which the views were taken. A
    helix goes by height. Other scans go by angle, and views at one angle by their place.
    """
    places = geometry.corner_rays[0][views].mean(axis=1)
    angles, heights = geometry.view_angles[views], places[:, geometry.rotation_axis or 0]
    if np.ptp(heights) > 1:
        # The heights of a measured helix may waver by more than it rises from view to view.
        taken = np.arange(len(views))[:: 1 if heights[0] < heights[-1] else -1]
        for order in (taken, np.argsort(heights, kind="stable")):
            steps = np.diff(turned := np.unwrap(angles[order]))
            rises = abs(np.corrcoef(np.arange(len(views)), heights[order])[0, 1]) > _STEADILY
            if rises and ((steps >= 0).all() or (steps <= 0).all()):
                return views[order], np.abs(turned - turned[0])
    order = np.lexsort(
        (places[:, np.ptp(places, axis=0).argmax()].round(), np.round(angles / SAME_ANGLE))
    )
    gaps = np.diff(angles[order], append=angles.min() + 2 * np.pi)
    # In an even turn, rounding alone would choose the gap after which the scan begins.
    first = np.flatnonzero(gaps > gaps.max() - 3 * SAME_ANGLE)[-1] + 1
    order = np.roll(order, -first)
    return views[order], np.maximum.accumulate(
        (angles[order] - angles[order[0]] + SAME_ANGLE) % (2 * np.pi) - SAME_ANGLE
    )


def directions(geometry: Geometry, angles: Array) -> Array:
    """Number the angles so that views with the same rays get the same number."""
    steps = 100_000  # To half a turn: finer than any scan, and coarser than float32.
    return np.round(angles / np.pi * steps).astype(int) % (steps * (1 + geometry.divergent))


class Coverage(NamedTuple):
    """A summary of the views.

    A pair of values is for the detector's rows and columns. Frequencies are in cycles per detector
    pixel.

    Attributes
    ----------
    rates
        The detector rows and columns per pixel of the image.
    speeds
        How fast a frequency of 1 moves through the image's spectrum, per radian of the scan.
    span
        The radians that the views stand for, with no direction counted twice.
    repeats
        How many views there are to a direction.
    depth
        The pixels along a typical ray.
    density
        The diagonal of `W^T W` for one view, were pixels not blurred.
    solid
        Whether rays interpolate between slices too, unlike in a stack.
    wedge
        Whether a wedge of directions is missing.
    """

    rates: Array
    speeds: Array
    span: float
    views: int
    repeats: float
    depth: float
    density: float
    solid: bool
    wedge: bool

    @property
    def diagonal(self) -> float:
        """The diagonal of `W^T W`. Each linear interpolation keeps 2/3 of a pixel's power."""
        return self.density * self.views * (2 / 3) ** (1 + self.solid)

    def binned(self, factors: Array) -> "Coverage":
        """Return the same for a detector that is binned so much along its rows and columns."""
        density = self.density / float(factors.prod())
        return self._replace(
            rates=self.rates / factors, speeds=self.speeds / factors, density=density
        )

    def speed(self, up: Array, across: Array) -> Array:
        """Return the cycles per pixel and radian by which frequencies move."""
        return np.hypot(self.speeds[0] * up, self.speeds[1] * across)

    def waves(self, up: Array, across: Array) -> Array:
        """Return how many waves of the image a frequency passes during the scan."""
        return np.maximum(self.span * self.depth * self.speed(up, across), 1)

    def sightings(self, up: Array, across: Array) -> Array:
        """Return how many views see each wave of the image that is seen at all."""
        return np.maximum(self.views / self.waves(up, across), self.repeats)


def coverage(geometry: Geometry, views: Array, angles: Array, extent: float = 1.0) -> Coverage:
    """Describe views that are in order. A mask leaves `extent` of the grid's side."""
    centre = (geometry.grid - 1) / 2
    shadows = np.array([geometry.pixels_of(centre + step)[views] for step in np.eye(4, 3)])
    # Of a helix, only those views count that see the centre.
    if (
        seeing := np.abs(2 * shadows[3, :, 0] + 1 - geometry.detector[0]) <= geometry.detector[0]
    ).any():
        shadows, views, angles = shadows[:, seeing], views[seeing], angles[seeing]
    up, across = np.nan_to_num(shadows[:3] - shadows[3]).transpose(2, 1, 0)
    if geometry.ndim == 2:
        up = np.broadcast_to([1.0, 0, 0], up.shape)
    # Rows that are finer than a slice are no more than the detector has, and one slice gets a whole
    # ray however high its row is.
    rows, rate = geometry.detector[0], np.linalg.norm(up, axis=1, keepdims=True).clip(1e-30)
    slices = geometry.grid[np.abs(up).mean(axis=0).argmax()]
    up = up / rate * np.clip(rate * slices, 1, rows) / np.clip(rows / rate, 1, slices)
    rays = np.cross(up, across)
    density = np.maximum(np.linalg.norm(rays, axis=1), 1e-30)
    rays, steps = rays / density[:, None], np.diff(angles)
    moved = np.array([np.abs((each[1:] * rays[:-1]).sum(axis=1)).sum() for each in (up, across)])
    return Coverage(
        rates=np.median(np.linalg.norm([up, across], axis=2), axis=1),
        speeds=moved / (np.abs(np.sin(steps)).sum() or 1),
        span=min(np.pi, steps.sum() * len(views) / max(len(steps), 1)),
        solid=bool(rows > 1),
        wedge=geometry.limited_angle,
        views=len(views),
        repeats=len(views) / len(np.unique(directions(geometry, angles))),
        depth=extent / float(np.mean(np.abs(rays) @ (1 / geometry.grid))),
        density=float(np.median(density * np.square(rays * geometry.spacing).sum(axis=1))),
    )


@lru_cache(maxsize=4)
def data_diagonal(geometry: Geometry) -> float:
    """Return the diagonal of `W^T W`, without a projection."""
    return coverage(geometry, *in_order(geometry, np.arange(geometry.dimsd[-2]))).diagonal
