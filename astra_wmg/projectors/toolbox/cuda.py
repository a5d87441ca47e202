"""ASTRA's CUDA projectors, with a back projection that is as near the transpose as it can be."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from ...geometry import Geometry, from_index_space
from ...runtime.arrays import contiguous, correlated
from ...runtime.devices import HOST, device_of
from ...runtime.vectors import Array, as_batch, one_by_one, sums
from ..base import Projector
from ..native.choice import joseph
from . import astra_calls
from .cuda_views import few_views, in_safe_views, safe_detector

# ASTRA keeps the geometry in the GPU's constant memory, without a lock.
_gpu_lock = threading.Lock()


def _triangle(width: float) -> Array | None:
    """Return the taps that widen a linear interpolation to a triangle of this half width.

    That is exact for a whole width. Others get a mix of the two nearest, with the same variance.
    """
    if width < 1.05:  # That would change next to nothing.
        return None
    whole = int(width)
    places, share = np.abs(np.arange(-whole, whole + 1)), (width**2 - whole**2) / (2 * whole + 1)
    narrow, wide = (np.maximum(each - places, 0) / each**2 for each in (whole, whole + 1))
    return (1 - share) * narrow + share * wide


def slab_of(plane: Geometry, slices: int) -> Geometry:
    """Return the 3D scan in which detector row k sees slice k of a batch."""
    spacing = np.array([plane.spacing[1:].min(), *plane.spacing[1:]])
    dims, dimsd = (slices, *plane.dims), (slices, *plane.dimsd)
    return from_index_space(dims, dimsd, False, plane.vectors, spacing)


class AstraCuda(Projector):
    """A CUDA projector. It has no matrix, so coarse operators come from its `model`.

    With `as_volume`, a batch of 2D slices goes to the 3D kernels in one call.
    """

    name = "astra cuda"
    on_gpu = True
    geometry: Geometry

    def __init__(
        self,
        model: Projector,
        projector_id: int | None,
        options: astra_calls.Config,
        as_volume: bool = False,
    ) -> None:
        assert model.geometry is not None
        self.geometry, self.dtype = model.geometry, model.dtype
        self.dims, self.dimsd = model.dims, model.dimsd
        self._model, self._projector_id, self._options = model, projector_id, options
        self._as_volume, self._gains = as_volume, dict[int, float]()
        self._slabs: dict[int, Geometry] = {}

    @property
    def model(self) -> Projector:
        return self._model

    def on(self, geometry: Geometry) -> "AstraCuda":
        """Return the same projector for another scan.

        The CUDA algorithms take their geometry from the data, and only settings from a projector.
        """
        model = joseph(geometry, self.dtype)
        return AstraCuda(model, self._projector_id, self._options, self._as_volume)

    @contextmanager
    def _settings(self, scan: Geometry, back: bool) -> Iterator[tuple[int | None, dict[str, Any]]]:
        """Yield the projector and the options for one call."""
        options = dict(self._options)
        if scan.ndim == 2:
            options.pop("DetectorSuperSampling" if back else "PixelSuperSampling", None)
            options.pop("VoxelSuperSampling", None)
            if isinstance(options.get("GPUindex"), list):  # Only 3D work is split between GPUs.
                options["GPUindex"] = options["GPUindex"][0]
            yield self._projector_id, options
            return
        # In 3D only a projector can carry the supersampling.
        options.pop("PixelSuperSampling", None)
        sampling = {name: options.pop(name) for name in list(options) if "Sampling" in name}
        if not sampling:
            yield self._projector_id, options
            return
        with astra_calls.temporary_projector(
            "cuda3d", scan.proj_geom, scan.vol_geom, sampling
        ) as made:
            yield made, options

    @cached_property
    def _plane(self) -> tuple[Geometry, float]:
        """The scan as ASTRA gets it, and its unit of length.

        Its 2D kernels want pixels square to 1e-5 in float32, whatever the unit; pixels of 1 are.
        """
        scan, (_, deep, wide) = self.geometry, self.geometry.spacing.tolist()
        if scan.ndim == 3 or not math.isclose(deep, wide, rel_tol=1e-4):
            return scan, 1.0
        return from_index_space(
            scan.dims, scan.dimsd, scan.divergent, scan.vectors, np.ones(3)
        ), wide

    def _call(self, source: Array, scan: Geometry, back: bool) -> Array:
        device = device_of(source)
        with self._settings(scan, back) as (projector_id, options), _gpu_lock, device.current():
            if device is not HOST and device.index is not None:  # ASTRA does not ask the array.
                options["GPUindex"] = device.index
            geometries = safe_detector(scan) if device is HOST else scan.proj_geom, scan.vol_geom
            result = astra_calls.project(source, back, *geometries, projector_id, options)
        return result.astype(self.dtype, copy=False) if device is HOST else result

    def _one(self, source: Array, scan: Geometry, back: bool) -> Array:
        if not back:
            return self._call(source, scan, back)
        return reduce(iadd, (self._call(*each, back) for each in in_safe_views(source, scan)))

    def plainly(self, batch: Array, back: bool) -> Array:
        """Project a batch forward or back just as ASTRA does."""
        sources, count = one_by_one(contiguous(batch)), batch.shape[-1]
        if self._as_volume:
            if count not in self._slabs:
                self._slabs[count] = slab_of(self.geometry, count)
            return as_batch(self._one(sources, self._slabs[count], back))
        scan, unit = self._plane
        result = as_batch([self._one(sources[index, ...], scan, back) for index in range(count)])
        return result if unit == 1 else result * unit

    def _back_gain(self, like: Array) -> float:
        """Return the factor that makes the voxel-driven back projection the transpose on average.

        Sub-rays pass by the ends of a slab, so there it depends on the number of slices.
        """
        device, count = device_of(like), like.shape[-1] if self._as_volume else 1
        if count not in self._gains:
            scan = self.geometry
            few = self.on(scan.of_views(few_views(scan)))
            forward, back = (
                sums(few.plainly(device.zeros((*shape, count)) + 1, way)).sum()
                for shape, way in ((few.dims, False), (few.dimsd, True))
            )
            self._gains[count] = float(forward / back) if back > 0 else 1.0
        return self._gains[count]

    @cached_property
    def _shadows(self) -> tuple[float, float, Array]:
        """The rows and columns that a voxel's shadow spans, and how diagonal each view is.

        That is 0 for rays along an axis of the grid, and 1 for those at 45 degrees.
        """
        rows, columns = self.geometry.shadow
        squares = np.square(self.geometry.corner_rays[1].mean(axis=1))
        slant = 2 - 2 * squares.max(axis=1) / squares.sum(axis=1)
        return rows, columns, np.minimum(slant, 1).astype(np.float32)[:, None, None]

    def _widened(self, data: Array) -> Array:
        """Filter the data so that a voxel's footprint becomes about that of the transpose.

        A voxel-driven back projection reads two detector pixels along each axis. Where a voxel's
        shadow is wider than one, it would skip the others and take in that much more noise.
        Joseph's footprint is as wide as that shadow along an axis, and 0.71 of it on a diagonal.
        """
        (rows, columns, slant), axis = self._shadows, self.geometry.ndim - 1
        if axis == 2 and (taps := _triangle(rows)) is not None:
            data = correlated(data, taps, 0)
        if (wide := _triangle(columns)) is None:
            return data
        narrow, widest = _triangle(columns / 2**0.5), correlated(data, wide, axis)
        change = (data if narrow is None else correlated(data, narrow, axis)) - widest
        change *= device_of(data).put(slant)
        widest += change
        return widest

    def forward(self, images: Array) -> Array:
        return self.plainly(images, back=False)

    def back(self, data: Array) -> Array:
        images = self.plainly(self._widened(data), back=True)
        images *= self._back_gain(data)
        return images
