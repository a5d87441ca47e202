"""What lies around a part of a volume, as the solution of a binned scan shows it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, from_astra
from ..geometry.dicts import volume_dict, window
from ..multigrid.binning import Binning, cubic
from ..objective.batch import Batch
from ..runtime.vectors import Array
from .stages import rough_projector


class Surroundings(NamedTuple):
    """The binned pixels that a part's rays cross.

    Attributes
    ----------
    corner, steps
        The pixel of `image` in which the part begins, and how often the image was binned.
    typical
        The root mean square of the whole solution, if the part is one of many.
    """

    image: Any
    corner: tuple[int, ...]
    steps: int = 1
    typical: Any = 0.0

    def _start(self, batch: Batch, image: Array) -> Array:
        levels, geometry, mask = [], batch.geometry, batch.system.mask
        for _ in range(self.steps):
            binning = Binning(geometry, rays=False)
            geometry, mask = binning.coarse, None if mask is None else binning.restrict(mask)
            levels.append((binning, mask))
        start = image[tuple(map(slice, self.corner, np.add(self.corner, geometry.dims)))].copy()
        for binning, mask in levels[::-1]:
            start = binning.interpolate(start, mask)
        return start

    def _scan(self, fine: Geometry, dims: tuple[int, ...]) -> Geometry:
        """Return the part's rays on the binned grid, whose slices are the part's."""
        factor = 2**self.steps
        sides = (fine.spacing * [1, factor, factor])[::-1]
        before = np.array((0, *self.corner)[-3:])[::-1] * [1, 1, factor]
        size, (low, high) = np.array((1, *dims)[-3:])[::-1], window(fine.vol_geom, fine.dims)
        low -= sides * before
        if fine.ndim == 2:  # Row 0 is the top.
            low[1] = high[1] + sides[1] * (before[1] - size[1])
        return from_astra(fine.proj_geom, volume_dict(dims, low, low + sides * size))

    def subtract(self, batch: Batch) -> tuple[Batch, Array]:
        """Return a batch without the shadow of all that lies outside its grid, and a start."""
        system, fine, factor = batch.system, batch.geometry, 2**self.steps
        image = np.array(self.image[...], np.float32)
        image = image[..., None] if image.ndim == fine.ndim else image
        start, corner = self._start(batch, image), list(self.corner)
        # Binned slices would not meet the part's own at a cut, and leave a layer of error there.
        for _ in range(self.steps * (fine.ndim == 3)):
            split = cubic(2 * len(image), image.dtype) @ image.reshape(len(image), -1)
            image, corner[0] = split.reshape(-1, *image.shape[1:]), 2 * corner[0]
        inside = system.mask
        if inside is None:
            inside = np.ones((*fine.dims, *[1] * (image.ndim - fine.ndim)), bool)
        for axis in (fine.ndim - 2, fine.ndim - 1):
            firsts = range(0, fine.dims[axis], factor)
            inside = np.add.reduceat(inside, firsts, axis, np.float32) / factor
        image[tuple(map(slice, corner, np.add(corner, inside.shape[: fine.ndim])))] *= 1 - inside
        plane = rough_projector(system.projector.plane, self._scan(fine, image.shape[: fine.ndim]))
        system.tally.scaled(1 / factor).add()
        data = batch.data - system.projected_by(plane).projector.forward(image)
        return replace(batch, data=data, typical=float(self.typical)), start
