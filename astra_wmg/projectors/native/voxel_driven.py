"""Back projection by voxels for any scan, as ASTRA's CUDA kernels do it.

Each voxel reads each view by bilinear interpolation, and divides by a power of its depth, which is
0 at the source and 1 on the detector. Upright scans take the quicker kernels of smearing.py.
"""

import math
from functools import partial

import numpy as np

from ...geometry import Geometry
from ...runtime.jit import inline, kernel
from ...runtime.threads import parallel_ranges
from ...runtime.vectors import Array
from .smearing import can_smear, smear


@inline
def _on_cylinder(up: float, across: float, out: float, source: Array) -> tuple[float, float, float]:
    """Return the row, the column and the inverse depth of a point on a curved detector.

    The point is given from the source, in rows and in radii. `source` holds the same three from the
    cylinder's axis, the angle between columns, and the middle column.
    """
    square, along = across * across + out * out, across * source[1] + out * source[2]
    room = along * along - square * (source[1] ** 2 + source[2] ** 2 - 1)
    if room < 0 or square == 0:
        return -2.0, -2.0, 0.0
    reach = (math.sqrt(room) - along) / square
    angle = math.atan2(source[1] + reach * across, source[2] + reach * out)
    return source[0] + reach * up, angle / source[3] + source[4], reach


@kernel
def _gather(
    views: Array, maps: Array, curves: Array, power: int, volume: Array, first: int, stop: int
) -> None:
    """`views` is (views, rows, columns) with a border. Lines along x are shared out."""
    _, rows, columns = views.shape
    for view in range(len(maps)):
        m, image = maps[view], views[view]
        for line in range(first, stop):
            z, y = divmod(line, volume.shape[1])
            a, b = m[0, 0] * z + m[0, 1] * y + m[0, 3], m[1, 0] * z + m[1, 1] * y + m[1, 3]
            c = m[2, 0] * z + m[2, 1] * y + m[2, 3]
            for x in range(volume.shape[2]):
                row, column, depth = a + m[0, 2] * x, b + m[1, 2] * x, c + m[2, 2] * x
                if len(curves):
                    row, column, inverse = _on_cylinder(row, column, depth, curves[view])
                else:
                    inverse = 1 / depth
                    row, column = row * inverse, column * inverse
                if -1 <= row < rows - 2 and -1 <= column < columns - 2:
                    i, j = int(row + 1), int(column + 1)
                    right = column + 1 - j
                    lower = image[i, j] + right * (image[i, j + 1] - image[i, j])
                    upper = image[i + 1, j] + right * (image[i + 1, j + 1] - image[i + 1, j])
                    weight = inverse * inverse if power == 2 else inverse
                    volume[z, y, x] += weight * (lower + (row + 1 - i) * (upper - lower))


def _curved_maps(geometry: Geometry) -> tuple[Array, Array]:
    """Return the maps and the sources that `_on_cylinder` needs."""
    curve = geometry.cylinder
    assert curve is not None
    source = geometry.vectors[:, 0] * geometry.spacing
    duals = np.linalg.inv(np.stack([curve.up, curve.across / curve.step, -curve.inward], axis=2))
    maps = np.concatenate([duals * geometry.spacing, -duals @ source[..., None]], axis=2)
    from_axis = np.einsum("vij,vj->vi", duals, source - curve.middle - curve.inward)
    middles = np.full_like(curve.step, (geometry.dimsd[2] - 1) / 2)
    return maps, np.hstack([from_axis, curve.step, middles])


def ray_densities(geometry: Geometry, flat: bool = False) -> Array:
    """Return each view's gain as ASTRA has it. If `flat`, a detector row is as high as a slice."""
    ray, _, across, up = (geometry.vectors * geometry.spacing).transpose(1, 0, 2)
    up = geometry.spacing * [1, 0, 0] if flat or geometry.ndim == 2 else up
    areas = np.linalg.norm(np.cross(across, up), axis=1)
    if geometry.ndim == 2 and not geometry.divergent:  # Only there does a slant count.
        areas = np.abs(np.cross(across, ray)[:, 0]) / np.linalg.norm(ray, axis=1)
    return geometry.spacing.prod() / areas


class VoxelDriven:
    """Back-projects with the `power` 1 or 2 of the inverse depth."""

    def __init__(self, geometry: Geometry, power: int) -> None:
        self._geometry, self._power = geometry, power
        self._smears = (power == 2 or not geometry.divergent) and can_smear(geometry)
        self._maps, self._curves = geometry.view_maps, np.empty((0, 5))
        if geometry.cylinder:
            self._maps, self._curves = _curved_maps(geometry)

    def back(self, data: Array, gains: Array) -> Array:
        """Return the sum over the views of some data, each times its gain."""
        geometry, volume = self._geometry, np.zeros(self._geometry.grid, np.float32)
        data = data.reshape(geometry.detector) * gains.astype(np.float32)[:, None]
        if self._smears:
            smear(data, geometry, volume)
        else:
            views = np.ascontiguousarray(np.pad(data.swapaxes(0, 1), ((0, 0), (1, 1), (1, 1))))
            work = partial(_gather, views, self._maps, self._curves, self._power, volume)
            parallel_ranges(work, math.prod(volume.shape[:2]), 4 * len(views) * volume.size)
        return volume.reshape(geometry.dims)
