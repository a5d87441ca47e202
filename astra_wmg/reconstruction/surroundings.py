"""Subtract from the data of a part what a coarse image shows to lie around it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..multigrid.binning import Binning, cubic
from ..objective.batch import Batch
from ..plan.surroundings import Surroundings
from ..projectors.base import Projector
from ..runtime import status
from ..runtime.vectors import Array


class CoarseImage(NamedTuple):
    """The image of a binned scan, or some of its slices. It may be on disk, or a Dask array.

    If it serves many slabs, `typical` is the root mean square of the whole. Each slab's distance
    from its minimiser is judged against that, so that slabs of air end soon.
    """

    image: Any
    typical: Any = 0.0

    @classmethod
    def of(cls, image: Any) -> "CoarseImage":
        """Measure a whole volume, without holding a copy."""
        return cls(image, (np.einsum("ijk,ijk->", image, image, dtype=float) / image.size) ** 0.5)


def _start(batch: Batch, image: Array, around: Surroundings) -> Array:
    """Return the coarse image interpolated onto the batch's grid."""
    levels, geometry, mask = [], batch.geometry, batch.system.mask
    for _ in around.binnings:
        binning = Binning(geometry, rays=False)
        geometry, mask = binning.coarse, None if mask is None else binning.restrict(mask)
        levels.append((binning, mask))
    start = image[tuple(map(slice, around.corner, np.add(around.corner, geometry.dims)))].copy()
    for binning, mask in levels[::-1]:
        start = binning.interpolate(start, mask)
    return start


def subtract(
    batch: Batch, around: Surroundings, coarse: CoarseImage, projector: Projector
) -> tuple[Batch, Array]:
    """Return a batch without the shadow of all that lies outside its grid, and a start for it."""
    status.stage("subtracting what lies around")
    system, fine, steps = batch.system, batch.geometry, len(around.binnings)
    image = np.array(coarse.image[...], np.float32)
    image = image[..., None] if image.ndim == fine.ndim else image
    start, corner, factor = _start(batch, image, around), list(around.corner), 2**steps
    # Binned slices would not meet the part's own at a cut, and leave a layer of error there.
    for _ in range(steps * (fine.ndim == 3)):
        split = cubic(2 * len(image), image.dtype) @ image.reshape(len(image), -1)
        image, corner[0] = split.reshape(-1, *image.shape[1:]), 2 * corner[0]
    inside = system.mask
    if inside is None:
        inside = np.ones((*fine.dims, *[1] * (image.ndim - fine.ndim)), bool)
    for axis in (fine.ndim - 2, fine.ndim - 1):
        firsts = range(0, fine.dims[axis], factor)
        inside = np.add.reduceat(inside, firsts, axis, np.float32) / factor
    image[tuple(map(slice, corner, np.add(corner, inside.shape[: fine.ndim])))] *= 1 - inside
    system.tally.scaled(1 / factor).add()
    data = batch.data - system.projected_by(projector).projector.forward(image)
    return replace(batch, data=data, typical=float(coarse.typical)), start
