"""A scan that turns on a circle, described by what it takes to pair opposite rays."""

from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array

# Views may differ from a rigid turn by this share of their distances and pitches.
_RIGID = 0.01
# Angles in radians, and shares of a whole, that differ by less than this count as equal.
ROUNDING = 1e-6
# An axis that is turned by more radians than this does not stand upright in the images.
LARGEST_ROLL = 0.26


class Orbit(NamedTuple):
    """A rigid turn about one axis. Its lengths are in detector columns.

    Attributes
    ----------
    angles
        The angles of the views, counted from the first one after the widest gap.
    axis, middle
        Per view, the column of the rotation axis in the detector's middle row, and the row that
        sees the plane of the source, from the middle one.
    spread, yaw
        A ray `t` from the axis, on a detector that faces the source, leaves the central one at the
        angle `atan(spread * t)`. On the true detector it lies `t / (1 - yaw * t)` from the axis.
    roll, aspect
        The turn of the axis in the images, and the pitch of rows over that of columns.
    bend
        The angle between the columns of a curved detector, seen from its axis.
    """

    angles: Array
    axis: Array
    middle: Array
    spread: float
    yaw: float
    roll: float
    aspect: float
    bend: float = 0.0

    @property
    def span(self) -> float:
        """The angle from the first view to the last."""
        return float(self.angles.max())

    @property
    def step(self) -> float:
        """The mean angle between views that differ."""
        return self.span / max(len(np.unique(self.angles.round(5))) - 1, 1)

    @property
    def closed(self) -> bool:
        """Whether this is a full turn."""
        return self.span + 3 * self.step > 2 * np.pi

    def shares(self) -> Array:
        """Return the share of a full turn that each view stands for."""
        order = np.argsort(self.angles)
        gaps = np.diff(self.angles[order], append=2 * np.pi)
        shares = np.empty(len(order), np.float32)
        shares[order] = (gaps + np.roll(gaps, 1)) / (4 * np.pi)
        return shares

    def opposite(self, places: Array) -> Array:
        """Return the turn after which the rays at `places` are measured again, at `-places`."""
        sideways = self.spread * places * np.sinc(self.bend * places / np.pi)
        sag = abs(self.spread) * places * np.sinc(self.bend * places / (2 * np.pi))
        return np.pi + 2 * np.arctan2(sideways, 1 - sag * np.sin(self.bend * places / 2))


def find_orbit(geometry: Geometry) -> Orbit | None:
    """Return the orbit, if the scan turns about the z axis, which stands upright in the images."""
    source, _, across, up = (geometry.vectors * geometry.spacing).transpose(1, 0, 2)
    origin = geometry.origin
    rays = origin * geometry.spacing - source if geometry.divergent else source
    radii, pitches = (np.linalg.norm(each[:, 1:], axis=1) for each in (rays, across))
    level = np.ptp(rays[:, 0]) if geometry.divergent else np.abs(rays[:, 0]).max()
    if not (
        level < _RIGID / 10 * radii.min()
        and (np.abs(across[:, 0]) < LARGEST_ROLL * pitches).all()
        and np.ptp(pitches) < _RIGID * pitches[0]
        and (not geometry.divergent or np.ptp(radii) < _RIGID * radii[0])
    ):
        return None
    origin = origin - [rays[0, 0] / geometry.spacing[0], 0, 0]
    low, high = geometry.pixels_of(origin), geometry.pixels_of(origin + np.array([1, 0, 0]))
    if not np.isfinite([low, high]).all():
        return None
    slopes = (high - low)[:, 1] / (high - low)[:, 0]
    axis = low[:, 1] + slopes * ((geometry.detector[0] - 1) / 2 - low[:, 0])
    aspect = float(np.linalg.norm(up[0]) / np.linalg.norm(across[0]))
    spread = yaw = 0.0
    if geometry.divergent:
        _, first, across, _ = (geometry.touching(low[0, 1]) * geometry.spacing).transpose(1, 0, 2)
        ray = (first[0] + low[0, 0] * up[0] + low[0, 1] * across[0] - source[0])[1:]
        spread = (ray[0] * across[0, 2] - ray[1] * across[0, 1]) / (ray @ ray)
        yaw = ray @ across[0, 1:] / (ray @ ray)
    angles = np.arctan2(rays[:, 2], rays[:, 1])
    ordered = np.sort(angles)
    gaps = np.diff(ordered, prepend=ordered[-1] - 2 * np.pi)
    angles = (angles - ordered[gaps.argmax()]) % (2 * np.pi)
    roll = -float(np.arctan(np.median(slopes) / aspect))
    middle = low[:, 0] - (geometry.detector[0] - 1) / 2
    bend = float(curve.step[0, 0]) if (curve := geometry.cylinder) else 0.0
    return Orbit(angles, axis, middle, float(spread), float(yaw), roll, aspect, bend)
