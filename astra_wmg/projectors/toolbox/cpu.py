"""ASTRA's own CPU projectors."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry, from_astra
from ...runtime.cache import digest
from ...runtime.threads import parallel_map, thread_count
from ...runtime.vectors import Array, as_batch, norm, one_by_one
from ..base import Projector
from ..native.planar import Planar
from . import astra_calls

_ENTRIES_PER_BLOCK = 4_000_000
# A call does this many steps of rays, which take the slowest kernel about a quarter of a second.
# A further thread pays from that many.
_STEPS_PER_CALL, _STEPS_PER_THREAD = 10_000_000, 1_000_000
_CHECKED_VIEWS = 5
# Lengths and areas add up over pixels.
_ADDITIVE_KERNELS = ("line", "strip", "line_fanflat")
_KERNELS_WITH_MATRIX = ("line", "linear", "strip", "line_fanflat", "strip_fanflat")


class AstraCpu(Projector):
    """A CPU kernel, given by name or else by the id of a projector.

    With a name, each thread gets a projector of its own for a share of the views.
    """

    geometry: Geometry

    def __init__(
        self,
        geometry: Geometry,
        dtype: np.dtype[Any],
        kernel: str | None,
        projector_id: int | None = None,
    ) -> None:
        self.geometry, self.dtype, self.kernel = geometry, dtype, kernel
        self.dims, self.dimsd, self._projector_id = geometry.dims, geometry.dimsd, projector_id
        self.name = f"astra {kernel}" if kernel else "astra"
        self._work = 0
        if kernel:
            self.key = digest(self.name, geometry.key, geometry.proj_geom["type"], dtype)
            self._work = int(np.prod(self.dimsd)) * max(self.dims)
            with self._projector(slice(1)):  # Refuse an unusable kernel now, not in mid-solve.
                pass

    def _matrix_is_right(self) -> bool:
        """Compare ASTRA's matrix with its projection. It can be empty, or cut rows short."""
        # Rows are longest where rays are oblique, so try views of all slants.
        by_slant = np.argsort(self.geometry.view_angles % (np.pi / 2))
        views = by_slant[np.linspace(0, len(by_slant) - 1, _CHECKED_VIEWS).astype(int)]
        image = np.random.default_rng(0).random(self.dims, np.float32)
        scan = self.geometry.view_subset(views), self.geometry.vol_geom
        with self._projector(views) as projector:
            data = astra_calls.project(image, False, *scan, projector).ravel()
            matrix = astra_calls.matrix_of(projector)
        return bool(np.abs(matrix @ image.ravel() - data).max() <= 1e-4 * np.abs(data).max())

    @cached_property
    def _stand_in(self) -> Projector | None:
        """Joseph's kernel is the model for those whose matrix cannot be trusted."""
        trusted = self.kernel in _KERNELS_WITH_MATRIX and self._matrix_is_right()
        return None if trusted else Planar(self.geometry, self.dtype)

    @property
    def model(self) -> Projector:
        return self._stand_in or self

    def _projector(self, views: slice | Array) -> AbstractContextManager[int]:
        if self.kernel is None:
            assert self._projector_id is not None
            return nullcontext(self._projector_id)
        proj_geom = self.geometry.view_subset(views)
        return astra_calls.temporary_projector(self.kernel, proj_geom, self.geometry.vol_geom)

    def _in_parts(self, function: Callable[[slice, int], None], batch: int) -> None:
        """Call `function(views, image)` for short ranges of views, so that Ctrl-C is heard soon."""
        views = self.dimsd[0]
        parts = min(views, max(thread_count(), self._work // _STEPS_PER_CALL))
        edges = np.linspace(
            0, views, 1 + (parts if self._work > _STEPS_PER_THREAD else 1), dtype=int
        )
        for part in itertools.pairwise(edges) if batch > 1 else ():
            parallel_map(partial(function, slice(*part)), range(batch))
        if batch == 1:
            parallel_map(lambda part: function(slice(*part), 0), list(itertools.pairwise(edges)))

    def _project(self, source: Array, views: slice, back: bool) -> Array:
        scan = self.geometry.view_subset(views), self.geometry.vol_geom
        with self._projector(views) as projector:
            return astra_calls.project(source, back, *scan, projector)

    def forward(self, images: Array) -> Array:
        data, sources = np.empty((*self.dimsd, images.shape[-1]), self.dtype), one_by_one(images)

        def project(views: slice, image: int) -> None:
            data[views, :, image] = self._project(sources[image], views, back=False)

        self._in_parts(project, len(sources))
        return data

    def back(self, data: Array) -> Array:
        # Summed in float64, so that the order in which threads finish does not show.
        images, lock = np.zeros((data.shape[-1], *self.dims)), threading.Lock()

        def project(views: slice, image: int) -> None:
            share = self._project(data[views, :, image], views, back=True)
            with lock:
                images[image] += share

        self._in_parts(project, len(images))
        return as_batch(list(images.astype(self.dtype)))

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
