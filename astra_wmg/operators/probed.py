"""What a preconditioner needs to know of cheap penalty blocks, found from a few products."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array

from ..objective.differences import apply_penalty
from ..runtime.vectors import Array
from .chains import agree, noise

# A penalty is taken to reach no further than this many pixels.
_REACH = 4
# Blocks of a leaf this many apart are probed together, since a penalty ties only neighbours.
_APART = 3
# A kernel is known to this share of its diagonal, in float32.
_ROUNDING = 1e-6


class Probed:
    """`R^T R` on images of shape `dims`, for the blocks R on the coefficients of a `synthesis`."""

    def __init__(self, blocks: Sequence[Any], synthesis: Any, dims: tuple[int, ...]) -> None:
        self._blocks, self._synthesis, self._dims = blocks, synthesis, dims

    def _product(self, image: Array) -> Array:
        frame, values = self._synthesis, image.ravel()
        values = values if frame is None else frame.rmatvec(values)
        total = sum(np.ravel(block.rmatvec(block.matvec(values))) for block in self._blocks)
        return np.real(total if frame is None else frame.matvec(total))

    def apply(self, images: Array) -> Array:
        """Apply it to a batch."""
        columns = np.ascontiguousarray(images.reshape(-1, images.shape[-1]).T)
        products = np.stack([self._product(each) for each in columns], axis=-1)
        return products.astype(images.dtype, copy=False).reshape(images.shape)

    @cached_property
    def kernel(self) -> Array:
        """The mean response around a pixel. Weights that vary count by their mean."""
        radii = [min(_REACH, (size - 1) // 2) for size in self._dims]
        places = tuple(slice(radius, -radius or None, 2 * radius + 1) for radius in radii)
        impulses = np.zeros(self._dims, np.float32)
        signs = np.random.default_rng(0).choice([-1, 1], impulses[places].shape)
        impulses[places] = signs  # They cancel any longer tails.
        echo = self._product(impulses).reshape(self._dims)
        windows = np.lib.stride_tricks.sliding_window_view(echo, [2 * r + 1 for r in radii])
        windows = windows[tuple(slice(0, None, 2 * radius + 1) for radius in radii)]
        return np.tensordot(signs, windows, signs.ndim) / signs.size

    @property
    def diagonal(self) -> float:
        """Its mean diagonal entry."""
        return float(self.kernel.flat[self.kernel.size // 2])

    def as_coefficients(self) -> tuple[float, float] | None:
        """Return its factors on `I` and on `grad^T grad`, if it is no more than their sum."""
        gradient = max(-float(self.kernel.flat[max(self.kernel.size // 2 - 1, 0)]), 0.0)
        identity = max(self.diagonal - 2 * len(self._dims) * gradient, 0.0)
        identity *= identity > _ROUNDING * self.diagonal
        probe = noise(math.prod(self._dims)).reshape(*self._dims, 1)
        is_sum = agree(apply_penalty(probe, identity, gradient, None), self.apply(probe))
        return (identity, gradient) if is_sum else None

    def symbol(self, frequencies: Sequence[Array]) -> Array:
        """Return its gain at the frequencies of a grid, in cycles per pixel along each axis."""
        return np.maximum(spectrum(self.kernel, frequencies), 0)

    def galerkin(self, transfer: Any) -> csr_array:
        """Return its matrix on a band."""
        shape = transfer.coarse
        numbers, entries = np.arange(transfer.size).reshape(shape), []
        for firsts in itertools.product(*(range(min(_APART, size)) for size in shape)):
            band = np.zeros(shape, np.float32)
            band[tuple(slice(first, None, _APART) for first in firsts)] = 1
            echo = transfer.restrict(self.apply(transfer.prolong(band.reshape(-1, 1))))
            nearest = scipy.ndimage.distance_transform_cdt(band == 0, "chessboard", False, True)
            entries.append((echo.ravel(), numbers.ravel(), numbers[tuple(nearest)].ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = csr_array((values, (rows, columns)), shape=(transfer.size,) * 2)
        return (matrix + matrix.T) / 2


def spectrum(kernel: Array, frequencies: Sequence[Array]) -> Array:
    """Return the real part of a centred kernel's Fourier transform, on a grid of frequencies."""
    values = kernel.astype(np.complex64)
    for axis in frequencies:
        offsets = np.arange(len(values)) - len(values) // 2
        waves = np.exp(-2j * np.pi * np.outer(offsets, axis)).astype(np.complex64)
        values = np.tensordot(values, waves, (0, 0))
    return values.real
