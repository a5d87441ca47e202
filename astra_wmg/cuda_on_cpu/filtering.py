"""Filtered back projection with ASTRA's own weights.

They are simpler than those of `fbp`: every view counts alike, and one view gives the distances for
all. Scripts rely on that, for instance when they add up the images of chunks of views.
"""

from typing import NamedTuple

import numpy as np
from astra.log import AstraError

from ..analytic.back_projection import Taps
from ..analytic.filters import convolved
from ..geometry import Geometry
from ..geometry.dicts import window, world_vectors
from ..projectors.native.voxel_driven import VoxelDriven
from ..runtime.notes import warn
from ..runtime.vectors import Array
from .projecting import CudaSampling, Pair
from .refusals import require_flat_cone

# This many detector rows are filtered at once.
_ROWS = 16
# ASTRA takes two directions for perpendicular while their cosine is at most this.
_PERPENDICULAR = 1e-4


class _Circle(NamedTuple):
    """The circular orbit for which ASTRA takes a scan, about the middle of its volume.

    Attributes
    ----------
    radius, length
        The distances from the source to that middle, and to the detector.
    across, up
        The places of the columns and of the rows, from the ray through the middle.
    """

    radius: float
    length: float
    pitch: float
    across: Array
    up: Array
    angles: Array


def require_finite(data: Array) -> None:
    """Refuse data that would fill the image with NaN."""
    if bad := np.count_nonzero(~np.isfinite(data)):
        raise ValueError(f"The sinogram holds {bad} NaN or infinite values. Replace them.")


def _about_the_volume(geometry: Geometry) -> Array:
    """Return the source, the detector's middle and its two steps, each as (views, xyz)."""
    vectors, middle = world_vectors(geometry.proj_geom, geometry.ndim), np.zeros(3)
    middle[: geometry.ndim] = np.mean(window(geometry.vol_geom, geometry.dims), 0)[: geometry.ndim]
    vectors[:, :2] -= middle
    return vectors.transpose(1, 0, 2)


def _check_fan(geometry: Geometry, points: int) -> None:
    """Refuse a fan beam that stops a run of ASTRA's `FBP_CUDA`."""
    source, _, across, _ = _about_the_volume(geometry)
    lengths = np.linalg.norm(source, axis=1) * np.linalg.norm(across, axis=1)
    if (np.abs((source * across).sum(axis=1)) > _PERPENDICULAR * lengths).any():
        raise AstraError(
            "As in ASTRA, FBP_CUDA needs a fan beam whose detector is perpendicular to the line "
            "from the source to the middle of the grid. Centre the grid, or use astra_wmg.fbp."
        )
    if points > 1:
        raise AstraError(
            "As in ASTRA, FBP_CUDA takes no VoxelSuperSampling in a fan beam. Leave it out of the "
            "projector."
        )


def _circle(geometry: Geometry) -> _Circle:
    source, middle, across, up = _about_the_volume(geometry)
    rows, _, columns = (np.arange(size) - (size - 1) / 2 for size in geometry.detector)
    if geometry.ndim == 2:  # The last view counts there, and the first in 3D.
        radius, pitch = np.hypot(*source[-1, :2]), np.hypot(*across[-1, :2])
        length = radius + abs(np.cross(middle[-1], across[-1])[2]) / pitch
        angles = np.arctan2(across[:, 1], across[:, 0])
        return _Circle(radius, length, pitch, columns * pitch, np.zeros(1), angles)
    radius, pitch = np.hypot(*source[0, :2]), np.hypot(*across[0, :2])
    # ASTRA leaves the rise of the rows, and the lean of the columns, out of the detector's middle.
    centre = middle[0] - [*(len(rows) / 2 * up[0, :2]), len(columns) / 2 * across[0, 2]]
    heights = rows * abs(up[0, 2]) + centre[2] - source[0, 2]
    angles = np.pi - np.arctan2(source[:, 0], source[:, 1])
    return _Circle(radius, radius + np.hypot(*centre[:2]), pitch, columns * pitch, heights, angles)


def _parker_weights(circle: _Circle) -> Array:
    """Return the weights of a short scan by view and column (Parker 1982, doi:10.1118/1.595078)."""
    angles, count = circle.angles, len(circle.angles)
    rising = (angles[1] - angles[0] + np.pi) % (2 * np.pi) >= np.pi
    turned = ((angles - angles[0 if rising else -1]) % (2 * np.pi))[:, None]
    arc = abs(float(turned[-1, 0] - turned[0, 0])) * count / (count - 1)
    fans = np.arctan(circle.across / circle.length)
    half = np.arctan(len(fans) * circle.pitch / 2 / circle.length)
    if arc + 1e-3 < np.pi + 2 * half:
        warn(
            f"ShortScan needs {np.degrees(np.pi + 2 * half):.0f} degrees, but the views span "
            f"{np.degrees(arc):.0f}. Some lines are missing from the image."
        )
    ramps = np.minimum(turned / (half + fans), (np.pi + 2 * half - turned) / (half - fans))
    return arc / np.pi * np.sin(np.pi / 4 * np.clip(ramps, 0, 2)) ** 2


def _divergent(data: Array, geometry: Geometry, taps: Array, short: bool) -> Array:
    circle, views = _circle(geometry), geometry.dimsd[-2]
    gain = circle.length**2 / (circle.pitch * circle.radius) * np.pi / (2 * views)
    gains = gain / np.sqrt(circle.length**2 + circle.across**2 + circle.up[:, None, None] ** 2)
    data = data.reshape(geometry.detector) * gains.astype(np.float32)
    if short and views > 1:
        data *= _parker_weights(circle)
    for first in range(0, len(data), _ROWS):
        data[first : first + _ROWS] = convolved(data[first : first + _ROWS], taps)
    source, middle, across, up = _about_the_volume(geometry)
    normal = np.cross(across, up)
    depths = (normal * source).sum(axis=1) / (normal * (source - middle)).sum(axis=1)
    return VoxelDriven(geometry, 2).back(data, depths**2)


def filtered(
    data: Array, geometry: Geometry, taps: Taps, short: bool = False, points: int = 1
) -> Array:
    """Return the image of `FBP_CUDA` or `FDK_CUDA`.

    Only a divergent beam can be a `short` scan, and only a parallel one uses several `points` along
    each side of a pixel.
    """
    if geometry.ndim == 3:
        require_flat_cone(geometry)
    elif geometry.divergent:
        _check_fan(geometry, points)
    require_finite(data)
    views, columns = geometry.dimsd[-2:]
    if geometry.divergent:
        return _divergent(data, geometry, taps(columns), short)
    gain = np.pi / (2 * views * float(geometry.spacing[1:].prod()))
    lines = convolved(gain * data[None], taps(columns))[0]
    return Pair(geometry, CudaSampling(points=points)).back_by_voxels(lines)
