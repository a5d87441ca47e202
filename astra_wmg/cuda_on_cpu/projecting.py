"""The forward and the back projection of ASTRA's CUDA projectors, on arrays in its layout."""

import itertools
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from astra.log import AstraError

from ..geometry import Geometry
from ..projectors.base import Projector
from ..projectors.native.choice import joseph
from ..projectors.native.voxel_driven import VoxelDriven, ray_densities
from ..projectors.stack import Stack
from ..projectors.supersampled import Supersampled
from ..runtime.notes import warn
from ..runtime.vectors import Array, as_batch, one_by_one
from .refusals import require_square_pixels

_FLOAT = np.dtype(np.float32)
# Rays that lie more than this many pixels apart pass some pixels by.
_WIDE_PITCH = 1.05


class CudaSampling(NamedTuple):
    """The rays along each side of a detector pixel, the points along each of a voxel, the kernel.

    Only the forward projection uses the rays, and only the back projection the points.
    """

    rays: int = 1
    points: int = 1
    kernel: str = "default"


def _joseph(geometry: Geometry) -> Projector:
    plane = geometry.slice_geometry()
    return Stack(joseph(plane, _FLOAT), geometry.dims[0]) if plane else joseph(geometry, _FLOAT)


def _applied(projector: Projector, array: Array, back: bool) -> Array:
    apply, array = projector.back if back else projector.forward, np.array(array, _FLOAT, order="C")
    if isinstance(projector, Stack):
        return one_by_one(apply(as_batch(list(array))[..., None])[..., 0])
    return apply(array[..., None])[..., 0]


def _for_points(geometry: Geometry, count: int) -> list[Geometry]:
    """Return the scan as each of `count` points along every side of a voxel sees it."""
    if count == 1:
        return [geometry]
    offsets, scans = (np.arange(count) + 0.5) / count - 0.5, []
    for point in itertools.product(*[[0.0]] * (3 - geometry.ndim), *[offsets] * geometry.ndim):
        vectors = geometry.vectors.copy()
        vectors[:, 0 if geometry.divergent else 1 : 2] -= point
        scans.append(geometry.with_rays(vectors, geometry.dimsd))
    return scans


class Pair:
    """Projects forward by Joseph's kernel, and back by voxels.

    Each direction refuses what ASTRA has no kernel for, but only when it is used, as there.
    """

    def __init__(self, geometry: Geometry, sampling: CudaSampling) -> None:
        self.geometry, self._sampling = geometry, sampling

    def _check_either_direction(self) -> None:
        require_square_pixels(self.geometry)
        if self.geometry.cylinder and self._sampling.kernel == "2d_weighting":
            raise AstraError(
                "ASTRA has no ProjectionKernel '2d_weighting' for a curved detector. Leave it out."
            )

    @cached_property
    def _plain(self) -> Projector:
        return _joseph(self.geometry)

    @cached_property
    def _forward(self) -> Projector:
        self._check_either_direction()
        if (rays := self._sampling.rays) == 1:
            return self._plain
        if self.geometry.cylinder:
            warn("As in ASTRA, DetectorSuperSampling has no effect on a curved detector.")
            return self._plain
        return Supersampled(self.geometry, rays, partial(joseph, dtype=_FLOAT))

    @cached_property
    def _transposes(self) -> bool:
        """Whether the back projection is the exact transpose."""
        self._check_either_direction()
        geometry, (_, points, kernel) = self.geometry, self._sampling
        if kernel == "matched_bp":
            if not geometry.cylinder:
                raise AstraError(
                    "ASTRA has the ProjectionKernel 'matched_bp' only for a curved detector. "
                    "Leave it out, or use astra_wmg.Projection for an exact transpose."
                )
            if points > 1:
                warn("As in ASTRA, VoxelSuperSampling has no effect on the kernel 'matched_bp'.")
            return True
        if geometry.cylinder and points > 1:
            raise AstraError("ASTRA has no VoxelSuperSampling for a curved detector. Leave it out.")
        return geometry.ndim == 2 and points == 1 and geometry.pitch <= _WIDE_PITCH

    @cached_property
    def _by_voxels(self) -> tuple[list[VoxelDriven], Array]:
        """A back projector for each point of a voxel, and the density of each view's rays."""
        geometry, (_, points, kernel) = self.geometry, self._sampling
        flat = geometry.ndim == 2 or kernel == "2d_weighting"
        if kernel == "2d_weighting" and geometry.divergent and geometry.ndim == 3:
            points = 1
        scans = _for_points(geometry, points)
        gains = ray_densities(geometry, flat) / len(scans)
        return [VoxelDriven(each, 2 - flat) for each in scans], gains

    def forward(self, volume: Array) -> Array:
        """Return the projections of a volume."""
        return _applied(self._forward, volume, back=False)

    def back(self, data: Array) -> Array:
        """Return the back projection of some data.

        In 2D, the exact transpose stands in wherever it reaches every pixel. It differs from
        ASTRA's kernel only in the width of its interpolation.
        """
        if self._transposes:
            return _applied(self._plain, data, back=True)
        return self.back_by_voxels(data)

    def back_by_voxels(self, data: Array) -> Array:
        """Return the back projection by ASTRA's own rule, in 2D too."""
        (first, *others), gains = self._by_voxels
        return sum((each.back(data, gains) for each in others), first.back(data, gains))
