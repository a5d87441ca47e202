"""Our projectors for parallel and fan beam."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry
from ...runtime.cache import SETUP_CACHE, digest
from ...runtime.jit import kernel
from ...runtime.threads import parallel_ranges, thread_count
from ...runtime.vectors import Array, aligned_zeros
from ..base import Projector
from . import kernels2d
from .footprints import FOOTPRINTS
from .kernels_stack import GROUP, sweep_strip
from .rays import row_blocks
from .single_rays import fill_rows
from .tables2d import PADDING, RayTables, Sweep, build_tables

# With fewer images than this, a group padded with zeros is slower than one image at a time.
_MIN_GROUP = 16
_STACK_STRIP = 16
# This many rows are transposed at a time. More would evict each other from the cache.
_TRANSPOSED = 16


class Planar(Projector):
    """One of ASTRA's CPU kernels, by name. Projects images one by one, or in groups.

    On oblong pixels, ASTRA judges a ray's slope in lengths and not in pixels. So does this, if it
    gets the pixels' width over their height as `aspect`.
    """

    geometry: Geometry
    kernel: str

    def __init__(
        self, geometry: Geometry, dtype: np.dtype[Any], kernel: str = "linear", aspect: float = 1.0
    ) -> None:
        self.geometry, self.dtype, self.kernel = geometry, dtype, kernel
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.name = "joseph" if kernel == "linear" and aspect == 1 else kernel
        self.key, self._footprint = (
            digest(self.name, geometry.key, dtype, aspect),
            FOOTPRINTS[kernel],
        )
        self.aspect = aspect
        self._work = self.dimsd[0] * self.dimsd[1] * max(self.dims)

    @cached_property
    def tables(self) -> RayTables:
        """The rays, traced when they are first needed."""
        build = partial(build_tables, self.geometry, self._footprint, self.dtype, self.aspect)
        return SETUP_CACHE.get((self.key, "rays"), build)

    @cached_property
    def _even(self) -> bool:
        return all(sweep.even for sweep in self.tables.sweeps)

    def rows(self) -> Iterator[csr_array]:
        taps = 1 + max(int(sweep.bundles[:, 4].max(initial=2)) for sweep in self.tables.sweeps)
        fill = partial(fill_rows, self._footprint, self.tables, self.dims)
        yield from row_blocks(self.geometry, self.dtype, taps, fill)

    def forward(self, images: Array) -> Array:
        tables = self.tables
        data = np.empty((tables.position.size, images.shape[-1]), self.dtype)
        for group, packed in self._groups(images.shape[-1]):
            project = self._forward_one if packed.shape[1] == 1 else self._forward_group
            for sweep, part in self._sweeps(images[..., group]):
                project(sweep, part, packed)
            _transfer(tables, data, group, packed, to_packed=False)
        return data.reshape(*self.dimsd, -1)

    def back(self, data: Array) -> Array:
        images = np.zeros((*self.dims, data.shape[-1]), self.dtype)
        for group, packed in self._groups(data.shape[-1]):
            _transfer(self.tables, data.reshape(-1, data.shape[-1]), group, packed, to_packed=True)
            project = self._back_one if packed.shape[1] == 1 else self._back_group
            for sweep, part in self._sweeps(images[..., group]):
                project(sweep, packed, part)
        return images

    def _groups(self, batch: int) -> Iterator[tuple[slice, Array]]:
        """Yield the images that go together, and zeros for their packed rays."""
        first = 0
        while first < batch:
            count = min(GROUP, batch - first) if batch - first >= _MIN_GROUP else 1
            shape = self.tables.lines.start.size, 1 if count == 1 else GROUP
            yield slice(first, first + count), aligned_zeros(shape, self.dtype)
            first += count

    def _sweeps(self, images: Array) -> Iterator[tuple[Sweep, Array]]:
        """Yield each sweep with the images as it sees them. The transposed one comes first."""
        straight, across = self.tables.sweeps
        for sweep, part in ((across, images.swapaxes(0, 1)), (straight, images)):
            if len(sweep.runs):
                yield sweep, part

    def _forward_one(self, sweep: Sweep, image: Array, packed: Array) -> None:
        padded = np.zeros((image.shape[0], image.shape[1] + 2 * PADDING), self.dtype)
        pixels, is_across = padded[:, PADDING:-PADDING], sweep is self.tables.sweeps[1]
        step = _TRANSPOSED if is_across else image.shape[1]
        for left in range(0, image.shape[1], step):
            pixels[:, left : left + step] = image[:, left : left + step, 0]

        def project(first: int, stop: int) -> None:
            kernels2d.forward(
                self._footprint, padded, sweep, self.tables.lines, packed.ravel(), (first, stop)
            )

        parallel_ranges(project, len(sweep.bundles), self._work / 8)

    def _back_one(self, sweep: Sweep, packed: Array, image: Array) -> None:
        padded = aligned_zeros((image.shape[0], image.shape[1] + 2 * PADDING), self.dtype)

        def project(first: int, stop: int) -> None:
            rays = sweep, self.tables.lines, packed.ravel()
            scratch = aligned_zeros((self.dimsd[1] + 3 * PADDING,), self.dtype)
            firsts = None if self._even else aligned_zeros(padded.shape[1:], self.dtype)
            kernels2d.back(self._footprint, padded, *rays, (first, stop), scratch, firsts)
            if sweep is self.tables.sweeps[1]:  # NumPy adds to a transpose many times as slowly.
                image[first:stop, :, 0] = padded[first:stop, PADDING:-PADDING]
            else:
                image[first:stop, :, 0] += padded[first:stop, PADDING:-PADDING]

        parallel_ranges(project, len(padded), self._work / 8)

    def _strips(self, images: Array, first: int, stop: int) -> Iterator[tuple[int, Array, Array]]:
        """Yield the top row, a buffer, and the buffer's pixels, for each strip of some rows."""
        buffer = aligned_zeros((_STACK_STRIP, images.shape[1] + 3, GROUP), self.dtype)
        for top in range(first, stop, _STACK_STRIP):
            strip = buffer[: stop - top]
            yield top, strip, strip[:, 1:-2, : images.shape[2]]

    def _forward_group(self, sweep: Sweep, images: Array, packed: Array) -> None:
        def project(first: int, stop: int) -> None:
            for top, strip, pixels in self._strips(images, 0, len(images)):
                pixels[...] = images[top : top + len(strip)]
                sweep_strip(
                    self._footprint,
                    strip,
                    (top, first, stop),
                    sweep,
                    self.tables.lines,
                    packed,
                    False,
                )

        parallel_ranges(project, len(sweep.runs), self._work, parts=thread_count())

    def _back_group(self, sweep: Sweep, packed: Array, images: Array) -> None:
        def project(first: int, stop: int) -> None:
            rows = first * _STACK_STRIP, min(stop * _STACK_STRIP, len(images))
            for top, strip, pixels in self._strips(images, *rows):
                strip[...] = 0
                sweep_strip(
                    self._footprint,
                    strip,
                    (top, 0, len(sweep.runs)),
                    sweep,
                    self.tables.lines,
                    packed,
                    True,
                )
                images[top : top + len(strip)] += pixels

        parallel_ranges(project, -(-len(images) // _STACK_STRIP), self._work)


@kernel
def _move_rays(
    position: Array, gain: Array, data: Array, group: Any, packed: Array, to_packed: bool
) -> None:
    for ray in range(len(position)):
        for image in range(group[1] - group[0]):
            if to_packed:
                packed[position[ray], image] = gain[ray] * data[ray, group[0] + image]
            else:
                data[ray, group[0] + image] = gain[ray] * packed[position[ray], image]


def _transfer(tables: RayTables, data: Array, group: slice, packed: Array, to_packed: bool) -> None:
    """Copy some images' rays into their packed places or out of them, with their gains."""

    def move(first: int, stop: int) -> None:
        rays = tables.position[first:stop], tables.gain[first:stop], data[first:stop]
        _move_rays(*rays, (group.start, group.stop), packed, to_packed)

    parallel_ranges(move, len(data), packed.size)
