"""ASTRA's CUDA projectors. No code here has run on a GPU; the tests use a stand-in."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage

from ...geometry import Geometry, from_index_space
from ...runtime.vectors import Array, as_batch, one_by_one
from ..base import Projector
from . import astra_calls

# ASTRA keeps the geometry in the GPU's constant memory, without a lock.
_gpu_lock = threading.Lock()
# The square of the factor by which Joseph's footprint narrows on diagonal rays, about. Its mean
# over all rays, 0.82, blurred the image more.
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
        self._as_volume = as_volume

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

    def _project(self, batch: Array, back: bool) -> Array:
        def call(source: Array, scan: Geometry) -> Array:
            with self._settings(scan, back) as settings, _gpu_lock:
                result = astra_calls.project(source, back, scan.proj_geom, scan.vol_geom, *settings)
            return result.astype(self.dtype, copy=False)

        sources = one_by_one(batch)
        if self._as_volume:
            return as_batch(list(call(sources, self._slab(len(sources)))))
        return as_batch([call(source, self.geometry) for source in sources])

    @cached_property
    def _back_gain(self) -> float:
        """The factor that makes the voxel-driven back projection the transpose on average."""
        forward = self._project(np.ones((*self.dims, 1), np.float32), False).sum(dtype=float)
        back = self._project(np.ones((*self.dimsd, 1), np.float32), True).sum(dtype=float)
        return float(forward / back) if back > 0 else 1.0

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
            data = scipy.ndimage.correlate1d(data, taps, axis, mode="constant")
        images = self._project(data, back=True)
        images *= self._back_gain
        return images
