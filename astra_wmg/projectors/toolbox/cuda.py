"""ASTRA's CUDA projectors. No code here has run on a GPU; the tests use a stand-in."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ...geometry import Geometry, from_index_space
from ...runtime.arrays import contiguous, correlated
from ...runtime.devices import HOST, device_of
from ...runtime.vectors import Array, as_batch, one_by_one
from ..base import Projector
from . import astra_calls

# ASTRA keeps the geometry in the GPU's constant memory, without a lock.
_gpu_lock = threading.Lock()
# On diagonal rays Joseph's footprint narrows by about the root of this factor. Taking the mean over
# all rays instead, which is 0.82, blurred the image more.
_NARROWING = 0.55


class AstraCuda(Projector):
    """A CUDA projector. It has no matrix, so coarse operators come from `joseph`.

    With `as_volume`, a batch of 2D slices goes to the 3D kernels in one call.
    """

    name = "astra cuda"
    on_gpu = True
    geometry: Geometry

    def __init__(
        self,
        joseph: Projector,
        projector_id: int | None,
        options: astra_calls.Config,
        as_volume: bool = False,
    ) -> None:
        assert joseph.geometry is not None
        self.geometry, self.dtype = joseph.geometry, joseph.dtype
        self.dims, self.dimsd = joseph.dims, joseph.dimsd
        self._joseph, self._projector_id, self._options = joseph, projector_id, options
        self._as_volume, self._gains = as_volume, dict[int, float]()

    @property
    def model(self) -> Projector:
        return self._joseph

    def on(self, joseph: Projector) -> "AstraCuda":
        """Return the same projector for the geometry of `joseph`.

        The CUDA algorithms take their geometry from the data, and only settings from a projector.
        """
        return AstraCuda(joseph, self._projector_id, self._options, self._as_volume)

    def _slab(self, slices: int) -> Geometry:
        """Return the 3D scan in which detector row k sees slice k of a batch."""
        plane = self.geometry
        spacing = np.array([plane.spacing[1:].min(), *plane.spacing[1:]])
        return from_index_space(
            (slices, *self.dims), (slices, *self.dimsd), False, plane.vectors, spacing
        )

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

    def _project(self, batch: Array, back: bool) -> Array:
        device, count = device_of(batch), batch.shape[-1]

        def call(source: Array, scan: Geometry) -> Array:
            with self._settings(scan, back) as (projector_id, options), _gpu_lock:
                if device is not HOST and device.index is not None:  # ASTRA does not ask the array.
                    options["GPUindex"] = device.index
                geometries = scan.proj_geom, scan.vol_geom
                result = astra_calls.project(source, back, *geometries, projector_id, options)
            return result.astype(self.dtype, copy=False) if device is HOST else result

        sources = one_by_one(contiguous(batch))
        if self._as_volume:
            results = call(sources, self._slab(count))
            return as_batch([results[index, ...] for index in range(count)])
        scan, unit = self._plane
        result = as_batch([call(sources[index, ...], scan) for index in range(count)])
        return result if unit == 1 else result * unit

    def _back_gain(self, like: Array) -> float:
        """Return the factor that makes the voxel-driven back projection the transpose on average.

        Sub-rays pass by the ends of a slab, so there it depends on the number of slices.
        """
        device, count = device_of(like), like.shape[-1] if self._as_volume else 1
        if count not in self._gains:
            forward, back = (
                float(
                    device.xp.sum(
                        self._project(device.zeros((*shape, count)) + 1, way),
                        dtype=device.xp.float64,
                    )
                )
                for shape, way in ((self.dims, False), (self.dimsd, True))
            )
            self._gains[count] = forward / back if back > 0 else 1.0
        return self._gains[count]

    @cached_property
    def _smoothing(self) -> dict[int, Array]:
        """By axis of the data, the filter that widens a voxel's footprint to that of the transpose.

        A voxel-driven back projection reads two detector pixels along each axis. Where a voxel's
        shadow is wider than one, it would skip the others and take in that much more noise.
        """
        geometry, filters = self.geometry, {}
        centre = (geometry.grid - 1) / 2
        moves = [
            geometry.pixels_of(centre + step) - geometry.pixels_of(centre) for step in np.eye(3)
        ]
        shadows = np.median(np.linalg.norm(moves, axis=0), axis=0)
        for axis, shadow in ((0, shadows[0]), (geometry.ndim - 1, shadows[1]))[3 - geometry.ndim :]:
            narrowing = _NARROWING if axis else 1
            if (variance := (narrowing * shadow**2 - 1) / 6) > 0.02:
                # The sampled triangle with that variance, near enough.
                reach = (6 * variance + 1) ** 0.5
                taps = np.maximum(1 - np.abs(np.arange(-int(reach), int(reach) + 1)) / reach, 0)
                filters[axis] = taps / taps.sum()
        return filters

    def forward(self, images: Array) -> Array:
        return self._project(images, back=False)

    def back(self, data: Array) -> Array:
        for axis, taps in self._smoothing.items():
            data = correlated(data, taps, axis)
        images = self._project(data, back=True)
        images *= self._back_gain(data)
        return images
