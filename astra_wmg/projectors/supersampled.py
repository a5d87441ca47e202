"""Several rays to a detector pixel."""

from collections.abc import Callable

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array
from .base import Projector


class Supersampled(Projector):
    """The mean of `count` rays along each side of a pixel. `make` gives the projector of those."""

    def __init__(
        self, geometry: Geometry, count: int, make: Callable[[Geometry], Projector]
    ) -> None:
        counts = (count, 1, count)[-geometry.ndim :]
        vectors = geometry.vectors.copy()
        for axis in (2, 3)[: geometry.ndim - 1]:
            vectors[:, 1] += (1 / count - 1) / 2 * vectors[:, axis]
            vectors[:, axis] /= count
        dimsd = tuple(size * times for size, times in zip(geometry.dimsd, counts, strict=True))
        self._fine = make(geometry.with_rays(vectors, dimsd))
        self.name, self.dtype, self.geometry = self._fine.name, self._fine.dtype, geometry
        self.dims, self.dimsd, self._counts = geometry.dims, geometry.dimsd, counts

    def forward(self, images: Array) -> Array:
        shape = np.column_stack([self.dimsd, self._counts]).ravel()
        rays = self._fine.forward(images).reshape(*shape, -1)
        return rays.mean(axis=tuple(range(1, len(shape), 2)))

    def back(self, data: Array) -> Array:
        for axis, count in enumerate(self._counts):
            data = (data / count).repeat(count, axis)
        return self._fine.back(data)
