"""Carry a mask, a start and bounds over to a wider grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..projectors.base import Projector
from ..runtime.vectors import Array
from .batch import Batch
from .bounds import Bounds


def open_sides(mask: Array, ndim: int) -> Array:
    """Say, per axis and end, whether a volume mask runs on through that side of the grid.

    One that narrows toward the side, as a disc does, says that the object ends there.
    """
    sides = np.zeros((ndim, 2), bool)
    for axis, end in np.ndindex(sides.shape):
        layers = np.moveaxis(mask, axis, 0)[:: 1 - 2 * end]
        sides[axis, end] = (
            layers[0].any() and layers[0].sum() >= 0.9 * layers[len(layers) // 8].sum()
        )
    return sides


def _pad(values: Array, widths: tuple[int, ...], **how: Any) -> Array:
    rest = [(0, 0)] * (values.ndim - len(widths))
    return np.pad(values, [(width, width) for width in widths] + rest, **how)


def widened_mask(mask: Array, widths: tuple[int, ...]) -> Array:
    """Return a mask that goes on through its open sides, and is closed beyond the others."""
    sides, mask = open_sides(mask, len(widths)), _pad(mask, widths, mode="edge")
    for axis, end in zip(*np.nonzero(~sides), strict=True):
        np.moveaxis(mask, axis, 0)[:: 1 - 2 * end][: widths[axis]] = False
    return mask


def widen(batch: Batch, widths: tuple[int, ...], plane: Projector) -> Batch:
    """Return a batch with `widths` more pixels at both ends of each axis, as `plane` has."""

    def loosest(side: Array | None, extreme: Any) -> Array | None:
        if side is None or side.ndim == 0:
            return side
        return _pad(side, widths, constant_values=extreme(side))

    mask = None if batch.system.mask is None else widened_mask(batch.system.mask, widths)
    focus = tuple(slice(w, size + w) for w, size in zip(widths, batch.system.dims, strict=False))
    return Batch(
        replace(batch.system.projected_by(plane), mask=mask, focus=focus),
        batch.data,
        None if batch.start is None else _pad(batch.start, widths, mode="edge"),
        Bounds(loosest(batch.bounds.lower, np.min), loosest(batch.bounds.upper, np.max)),
        batch.offsets,
    )
