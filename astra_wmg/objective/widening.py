"""Carry a mask, a start and bounds over to a wider grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..projectors.base import Projector
from ..runtime.arrays import as_factor, on_axis, padded
from ..runtime.devices import HOST, namespace
from ..runtime.vectors import Array
from .batch import Batch
from .bounds import Bounds


def open_sides(mask: Array, ndim: int) -> Array:
    """Say, per axis and end, whether a volume mask runs on through that side of the grid.

    One that narrows toward the side, as a disc does, says that the object ends there.
    """
    xp, sides = namespace(mask), np.zeros((ndim, 2), bool)
    for axis, end in np.ndindex(sides.shape):
        others = tuple(each for each in range(mask.ndim) if each != axis)
        layers = HOST.put(xp.sum(as_factor(mask), axis=others))[:: 1 - 2 * end]
        sides[axis, end] = layers[0] > 0 and layers[0] >= 0.9 * layers[len(layers) // 8]
    return sides


def widened_mask(mask: Array, widths: tuple[int, ...]) -> Array:
    """Return a mask that goes on through its open sides, and is closed beyond the others."""
    sides, mask = open_sides(mask, len(widths)), padded(mask, widths)
    for axis, end in np.argwhere(~sides).tolist():
        size, width = mask.shape[axis], widths[axis]
        if width:
            mask[on_axis(axis, slice(size - width, size) if end else slice(width))] = False
    return mask


def widen(batch: Batch, widths: tuple[int, ...], plane: Projector) -> Batch:
    """Return a batch with `widths` more pixels at both ends of each axis, as `plane` has."""

    def loosest(side: Array | None, extreme: Any) -> Array | None:
        if side is None or side.ndim == 0:
            return side
        return padded(side, widths, float(extreme(side)))

    xp = batch.system.device.xp
    mask = None if batch.system.mask is None else widened_mask(batch.system.mask, widths)
    focus = tuple(slice(w, size + w) for w, size in zip(widths, batch.system.dims, strict=False))
    return Batch(
        replace(batch.system.projected_by(plane), mask=mask, focus=focus),
        batch.data,
        None if batch.start is None else padded(batch.start, widths),
        Bounds(loosest(batch.bounds.lower, xp.min), loosest(batch.bounds.upper, xp.max)),
        batch.offsets,
    )
