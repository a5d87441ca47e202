"""Find metal in a first image, and the rays through it that break the model.

Hardening, scatter and starvation all make a ray read the further too low the more metal it crosses.
No image explains that, so it stays in the misfit. A second solve does without those rays, and lets
the penalty fill in what they hid. It cannot see the metal, which keeps its first values.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..geometry.extent import in_plane
from ..objective.batch import Batch
from ..runtime.devices import HOST
from ..runtime.vectors import Array

# Metal has at least this share of the highest value. Bone beside it has less.
_DENSE = 0.3
# The longest path through it must read this share too low. Without hardening, that was below 0.01.
_LEAST_BEND = 0.02
# The bend must also be this many of its standard errors, so that it is no chance.
_CERTAIN = 5
# What hides more than this share of the object's shadow is the object itself, or a shell around it.
_MOST_HIDDEN = 0.6
# That shadow is where the line integrals pass this share of their high ones.
_SHADOW = 0.05
# Metal stops the beam if less than this share of its rays has a reading.
_FEWEST_LEFT = 0.5
# A ray grazes the metal if it crosses less than this share of the longest path through it.
_GRAZING = 0.01


class Metal(NamedTuple):
    """The rays that cross metal, and its values, which are minus infinity elsewhere."""

    rays: Array
    values: Array

    def left_out_of(self, batch: Batch) -> Batch:
        """Return the problems without those rays."""
        return batch.weighed(batch.system.device.put((~self.rays).astype(np.float32)))


def _bends(paths: Array, misfit: Array) -> bool:
    """Say whether the misfit falls with the square of the path, beyond what a scale explains."""
    if not paths.size:
        return False
    paths, misfit = (each.astype(float) / paths.max() for each in (paths, misfit))
    curve = paths * (paths**2 @ paths / (paths @ paths) - paths)
    overlap, size = misfit @ curve, np.linalg.norm(curve)
    return bool(overlap > size * max(_LEAST_BEND * size, _CERTAIN * misfit.std()))


def _dense_parts(images: Array, plane: tuple[int, ...]) -> Array:
    """Return the pixels that may be metal. The axes in `plane` are those across the scan's own."""

    def neighbours(axes: tuple[int, ...]) -> Array:
        others = tuple(axis for axis in range(images.ndim) if axis not in axes)
        return np.expand_dims(scipy.ndimage.generate_binary_structure(len(axes), 1), others)

    spatial = tuple(range(images.ndim - 1))
    highest = images.max(axis=spatial)
    dense = images > _DENSE * np.where(highest > 0, highest, np.inf)
    # Matter outside the grid piles up at its sides, where it is no metal.
    sides = ~scipy.ndimage.binary_erosion(np.ones_like(dense), neighbours(plane))
    dense &= ~scipy.ndimage.binary_propagation(dense & sides, neighbours(spatial), dense)
    # Thick metal comes out hollow, and its rim is spread over a pixel.
    dense = scipy.ndimage.binary_fill_holes(dense, neighbours(plane))
    return scipy.ndimage.binary_dilation(dense, neighbours(spatial))


def find_metal(batch: Batch, images: Array, misfit: Array) -> Metal | None:
    """Return the metal in the images of a batch, unless none of them has any that draws streaks."""
    system, images, misfit, data = batch.system, *map(HOST.put, (images, misfit, batch.data))
    dense = _dense_parts(images, tuple(in_plane(batch.geometry)))
    paths = HOST.put(system.forward(system.device.put(dense * images.clip(0))))
    rays = paths > _GRAZING * paths.max(axis=tuple(range(paths.ndim - 1)))
    used = np.broadcast_to(
        True if system.weights is None else HOST.put(system.weights) > 0, rays.shape
    )
    for k in range(images.shape[-1]):
        own, readings = rays[..., k] & used[..., k], data[..., k]
        shadow = used[..., k] & (readings > _SHADOW * np.quantile(readings, 0.99))
        is_insert = own.sum() <= _MOST_HIDDEN * shadow.sum()
        # If most of its rays were lost in the dark, those that graze it are no better.
        is_opaque = own.sum() < _FEWEST_LEFT * used[..., k].mean() * rays[..., k].sum()
        if not (is_insert and (is_opaque or _bends(paths[..., k][own], misfit[..., k][own]))):
            rays[..., k] = dense[..., k] = False
    return Metal(rays, system.device.put(np.where(dense, images, -np.inf))) if rays.any() else None
