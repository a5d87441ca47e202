"""ASTRA's own projectors, on the CPU and on the GPU."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry, from_astra
from ...runtime.cache import digest
from ...runtime.threads import parallel_ranges, thread_count
from ...runtime.vectors import Array, norm
from ..base import Projector
from ..native.joseph2d import Joseph2D
from . import astra_calls

_ENTRIES_PER_BLOCK = 4_000_000
# Lengths and areas add up over pixels.
_ADDITIVE_KERNELS = ("line", "strip", "line_fanflat")
_KERNELS_WITH_MATRIX = ("line", "linear", "strip", "line_fanflat", "strip_fanflat")


class AstraCpu(Projector):
    """A CPU kernel, given by name or else by the id of a projector.

    With a name, each thread gets a projector of its own for a share of the views.
    """

    geometry: Geometry

    def __init__(self, geometry: Geometry, dtype: np.dtype[Any], kernel: str | int) -> None:
        self.geometry, self.dtype, self.kernel = geometry, dtype, kernel
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.name = f"astra {kernel}" if isinstance(kernel, str) else "astra"
        self._work = 0
        if isinstance(kernel, str):
            self.key = digest(self.name, geometry.key, geometry.proj_geom["type"], dtype)
            self._work = int(np.prod(self.dimsd)) * max(self.dims)
            with self._projector(slice(1)):  # Refuse an unusable kernel now, not in mid-solve.
                pass

    @cached_property
    def _stand_in(self) -> Projector | None:
        """Some kernels have no matrix, or an empty one; Joseph's is then the model."""
        return None if self.kernel in _KERNELS_WITH_MATRIX else Joseph2D(self.geometry, self.dtype)

    @property
    def model(self) -> Projector:
        return self._stand_in or self

    def _projector(self, views: slice) -> AbstractContextManager[int]:
        if not isinstance(self.kernel, str):
            return nullcontext(self.kernel)
        proj_geom = self.geometry.view_subset(views)
        return astra_calls.temporary_projector(self.kernel, proj_geom, self.geometry.vol_geom)

    def _shares(self, batch: Array, back: bool) -> list[Array]:
        def project(first: int, stop: int) -> Array:
            views = slice(first, stop)
            scan = self.geometry.view_subset(views), self.geometry.vol_geom
            sources = np.moveaxis(batch[views] if back else batch, -1, 0)
            with self._projector(views) as projector:
                results = [astra_calls.project(one, back, *scan, projector) for one in sources]
            return np.stack(results, axis=-1, dtype=self.dtype)

        work = self._work * batch.shape[-1]
        return parallel_ranges(project, self.dimsd[0], work, parts=thread_count())

    def forward(self, images: Array) -> Array:
        return np.concatenate(self._shares(images, back=False))

    def back(self, data: Array) -> Array:
        shares = self._shares(data, back=True)
        return sum(shares[1:], shares[0])

    def binned(self, factor: int) -> Projector | None:
        if self.kernel not in _ADDITIVE_KERNELS:
            return None
        rows, columns = (size // factor for size in self.dims)
        vol_geom = {**self.geometry.vol_geom, "GridRowCount": rows, "GridColCount": columns}
        coarse = AstraCpu(from_astra(self.geometry.proj_geom, vol_geom), self.dtype, self.kernel)
        # Rays along the edge of a pixel may fall to either side of it, so make sure.
        image = np.random.default_rng(0).random((rows, columns, 1), np.float32)
        fine = self.forward(image.repeat(factor, axis=0).repeat(factor, axis=1))
        return coarse if norm(coarse.forward(image) - fine) <= 1e-4 * norm(fine) else None

    def rows(self) -> Iterator[csr_array]:
        views, detectors = self.dimsd
        block = max(1, _ENTRIES_PER_BLOCK // (2 * detectors * max(self.dims)))
        for first in range(0, views, block):
            with self._projector(slice(first, first + block)) as projector:
                matrix = astra_calls.matrix_of(projector)
            yield matrix


class AstraCuda(Projector):
    """A CUDA projector. It has no matrix, so coarse operators come from `joseph`."""

    name = "astra cuda"
    geometry: Geometry

    def __init__(
        self, joseph: Projector, projector_id: int | None, options: astra_calls.Config
    ) -> None:
        assert joseph.geometry is not None
        self.geometry, self.dtype = joseph.geometry, joseph.dtype
        self.dims, self.dimsd = joseph.dims, joseph.dimsd
        self._joseph, self._projector_id, self._options = joseph, projector_id, options

    @property
    def model(self) -> Projector:
        return self._joseph

    def on(self, joseph: Projector) -> "AstraCuda":
        """Return the CUDA projector, with these options, for the geometry of `joseph`."""
        return AstraCuda(joseph, None, self._options)

    def _project(self, batch: Array, back: bool) -> Array:
        unused = (
            ("DetectorSuperSampling",) if back else ("PixelSuperSampling", "VoxelSuperSampling")
        )
        options = {name: value for name, value in self._options.items() if name not in unused}
        scan = self.geometry.proj_geom, self.geometry.vol_geom
        results = [
            astra_calls.project(one, back, *scan, self._projector_id, options)
            for one in np.moveaxis(batch, -1, 0)
        ]
        return np.stack(results, axis=-1, dtype=self.dtype)

    @cached_property
    def _back_gain(self) -> float:
        """The factor that makes the voxel-driven back projection the transpose on average."""
        forward = self._project(np.ones((*self.dims, 1), np.float32), False).sum(dtype=float)
        back = self._project(np.ones((*self.dimsd, 1), np.float32), True).sum(dtype=float)
        return float(forward / back) if back > 0 else 1.0

    def forward(self, images: Array) -> Array:
        return self._project(images, back=False)

    def back(self, data: Array) -> Array:
        return self._back_gain * self._project(data, back=True)
