"""Our Joseph projector for parallel and fan beam."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...geometry import Geometry
from ...runtime.cache import SETUP_CACHE
from ...runtime.threads import parallel_ranges, thread_count
from ...runtime.vectors import Array, aligned_zeros
from . import kernels2d
from .joseph import Joseph
from .kernels_stack import GROUP, sweep_strip
from .tables2d import PADDING, Sweep, build_tables

# With fewer images than this, a group padded with zeros is slower than one image at a time.
_MIN_GROUP = 16
_STACK_STRIP = 16


class Joseph2D(Joseph):
    """Projects images one by one, or in groups where there are enough."""

    def __init__(self, geometry: Geometry, dtype: np.dtype[Any]) -> None:
        super().__init__(geometry, dtype)
        self._tables = SETUP_CACHE.get((self.key, "rays"), partial(build_tables, geometry, dtype))
        self._work = self._tables.position.size * max(self.dims)

    def forward(self, images: Array) -> Array:
        tables = self._tables
        data = np.empty((tables.position.size, images.shape[-1]), self.dtype)
        for group in _groups(images.shape[-1]):
            count = group.stop - group.start
            packed = aligned_zeros((tables.start.size, 1 if count == 1 else GROUP), self.dtype)
            project = self._forward_one if count == 1 else self._forward_group
            for sweep, part in self._sweeps(images[..., group]):
                project(sweep, part, packed)
            sums = packed.take(tables.position, axis=0)[:, :count]
            np.multiply(sums, tables.length[:, None], out=data[:, group])
        return data.reshape(*self.dimsd, -1)

    def back(self, data: Array) -> Array:
        tables = self._tables
        images = np.zeros((*self.dims, data.shape[-1]), self.dtype)
        data = data.reshape(-1, data.shape[-1])
        for group in _groups(data.shape[-1]):
            count = group.stop - group.start
            packed = aligned_zeros((tables.start.size, 1 if count == 1 else GROUP), self.dtype)
            if count == 1:
                packed[:, 0][tables.position] = data[:, group.start] * tables.back_gain
            else:
                packed[tables.position, :count] = data[:, group] * tables.length[:, None]
            project = self._back_one if count == 1 else self._back_group
            for sweep, part in self._sweeps(images[..., group]):
                project(sweep, packed, part)
        return images

    def _sweeps(self, images: Array) -> Iterator[tuple[Sweep, Array]]:
        for sweep, part in zip(self._tables.sweeps, (images, images.swapaxes(0, 1)), strict=True):
            if len(sweep.runs):
                yield sweep, part

    def _forward_one(self, sweep: Sweep, image: Array, packed: Array) -> None:
        tables = self._tables
        padded = np.zeros((image.shape[0], image.shape[1] + 2 * PADDING), self.dtype)
        padded[:, PADDING:-PADDING] = image[..., 0]

        def project(first: int, stop: int) -> None:
            kernels2d.forward(padded, sweep.bundles[first:stop], tables.start, tables.slope, packed)

        parallel_ranges(project, len(sweep.bundles), self._work / 8)

    def _back_one(self, sweep: Sweep, packed: Array, image: Array) -> None:
        tables = self._tables
        padded = aligned_zeros((image.shape[0], image.shape[1] + 2 * PADDING), self.dtype)
        rays = packed.ravel(), sweep.runs, sweep.maps, tables.start, tables.slope

        def project(first: int, stop: int) -> None:
            kernels2d.back(*rays, padded, first, stop)
            image[first:stop, :, 0] += padded[first:stop, PADDING:-PADDING]

        parallel_ranges(project, len(padded), self._work / 8)

    def _strips(self, images: Array, first: int, stop: int) -> Iterator[tuple[int, Array, Array]]:
        """Yield the top row, a buffer, and the buffer's pixels, for each strip of some rows."""
        buffer = aligned_zeros((_STACK_STRIP, images.shape[1] + 3, GROUP), self.dtype)
        for top in range(first, stop, _STACK_STRIP):
            strip = buffer[: stop - top]
            yield top, strip, strip[:, 1:-2, : images.shape[2]]

    def _forward_group(self, sweep: Sweep, images: Array, packed: Array) -> None:
        lines = self._tables.start, self._tables.slope

        def project(first: int, stop: int) -> None:
            for top, strip, pixels in self._strips(images, 0, len(images)):
                pixels[...] = images[top : top + len(strip)]
                sweep_strip(strip, top, sweep.runs[first:stop], *lines, packed, False)

        parallel_ranges(project, len(sweep.runs), self._work, parts=thread_count())

    def _back_group(self, sweep: Sweep, packed: Array, images: Array) -> None:
        lines = self._tables.start, self._tables.slope

        def project(first: int, stop: int) -> None:
            rows = first * _STACK_STRIP, min(stop * _STACK_STRIP, len(images))
            for top, strip, pixels in self._strips(images, *rows):
                strip[...] = 0
                sweep_strip(strip, top, sweep.runs, *lines, packed, True)
                images[top : top + len(strip)] += pixels

        parallel_ranges(project, -(-len(images) // _STACK_STRIP), self._work)


def _groups(batch: int) -> Iterator[slice]:
    first = 0
    while first < batch:
        count = min(GROUP, batch - first) if batch - first >= _MIN_GROUP else 1
        yield slice(first, first + count)
        first += count
