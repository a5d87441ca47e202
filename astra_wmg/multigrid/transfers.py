"""Wavelet transfers between a grid and one of its bands, in any number of dimensions.

The interpolation P of a band is the Kronecker product of a low or high pass along each axis, such
as Haar's `(1, 1) / sqrt(2)` and `(1, -1) / sqrt(2)`. The restriction is its transpose.
See Cools et al., in CITATION.cff.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..objective.differences import gradient_matrix
from ..runtime.arrays import along, reshape
from ..runtime.vectors import Array

WAVELETS = ("haar", "db2")


def _filters(wavelet: str) -> tuple[Array, Array]:
    if wavelet == "haar":
        return np.array([1, 1]) / np.sqrt(2), np.array([1, -1]) / np.sqrt(2)
    try:
        import pywt
    except ImportError:
        raise ImportError(
            f"The wavelet {wavelet!a} needs PyWavelets. Install the extra 'wavelets'."
        ) from None
    return np.array(pywt.Wavelet(wavelet).rec_lo), np.array(pywt.Wavelet(wavelet).rec_hi)


def split_axis(size: int, wavelet: str) -> tuple[csr_array, csr_array]:
    """Return the low and high interpolation along one axis; side by side they are orthogonal.

    The filters wrap around the even part of the axis. An odd last sample joins the low band.
    """
    half = size // 2

    def band(taps: Array, columns: int) -> csr_array:
        column, tap = np.divmod(np.arange(half * len(taps)), len(taps))
        row = (2 * column + tap - (len(taps) // 2 - 1)) % max(2 * half, 1)
        values = taps[tap]
        if columns > half:
            values, row, column = (
                np.append(values, 1),
                np.append(row, size - 1),
                np.append(column, half),
            )
        return csr_array((values, (row, column)), shape=(size, columns))

    low, high = _filters(wavelet)
    return band(low, size - half), band(high, half)


def _kron(factors: list[Any]) -> csr_array:
    """Return the Kronecker product. SciPy's spends most of its time converting small factors."""
    places = [each.nonzero() for each in factors]
    shapes = np.array([each.shape for each in factors]).T
    rows, columns = (
        np.ravel_multi_index(np.ix_(*own), shape).ravel()
        for own, shape in zip(zip(*places, strict=True), shapes, strict=True)
    )
    entries: list[Array] = [each[own] for each, own in zip(factors, places, strict=True)]
    values = reduce(np.multiply.outer, entries)
    return csr_array((values.ravel(), (rows, columns)), shape=tuple(shapes.prod(axis=1)))


@dataclass(frozen=True, eq=False)
class Transfer:
    """An interpolation P that is a product of one matrix per axis.

    Band vectors are matrices with a row per coefficient. Axes of an image beyond those of the
    transfer, such as slices and the batch, become their columns.

    Attributes
    ----------
    blocks
        The sides of a block if P is constant on blocks of pixels, otherwise None.
    """

    axes: tuple[csr_array, ...]
    blocks: tuple[int, ...] | None = None

    @classmethod
    def identity(cls, dims: tuple[int, ...], dtype: np.dtype[Any]) -> "Transfer":
        """Return the transfer from a grid to itself."""
        return cls(tuple(scipy.sparse.eye_array(n, dtype=dtype, format="csr") for n in dims))

    @property
    def fine(self) -> tuple[int, ...]:
        """Shape of the grid."""
        return tuple(axis.shape[0] for axis in self.axes)

    @property
    def coarse(self) -> tuple[int, ...]:
        """Shape of the band."""
        return tuple(axis.shape[1] for axis in self.axes)

    @property
    def size(self) -> int:
        """Number of coefficients."""
        return math.prod(self.coarse)

    @cached_property
    def _transposes(self) -> tuple[csr_array, ...]:
        return tuple(csr_array(axis.T) for axis in self.axes)

    def restrict(self, images: Array) -> Array:
        """Apply P^T."""
        values = images.reshape(*self.fine, -1)
        for axis, matrix in enumerate(self._transposes):
            values = along(matrix, values, axis)
        return np.ascontiguousarray(values).reshape(self.size, -1)

    def prolong(self, coefficients: Array) -> Array:
        """Apply P."""
        values = reshape(coefficients, *self.coarse, -1)
        for axis in reversed(range(len(self.axes))):
            values = along(self.axes[axis], values, axis)
        return values

    def then(self, inner: "Transfer") -> "Transfer":
        """Return the transfer to a band of this band."""
        return Transfer(tuple(a @ b for a, b in zip(self.axes, inner.axes, strict=True)))

    def matrix(self, mask: Array | None) -> csr_array:
        """Return P, with zero rows outside the mask."""
        matrix = _kron(list(self.axes))
        if mask is not None:
            matrix.data *= np.repeat(mask.ravel(), np.diff(matrix.indptr))
            matrix.eliminate_zeros()
        return matrix

    def penalties(self, mask: Array | None) -> tuple[csr_array, csr_array]:
        """Return `P^T P` and `P^T grad^T grad P`."""
        if mask is not None:
            matrix = self.matrix(mask)
            steps = gradient_matrix(self.fine, mask) @ matrix
            return csr_array(matrix.T @ matrix), csr_array(steps.T @ steps)
        axes = [axis.toarray() for axis in self.axes]
        masses = [axis.T @ axis for axis in axes]
        terms = []
        for index, axis in enumerate(axes):
            steps = np.diff(axis.astype(float), axis=0)
            terms.append(_kron([*masses[:index], steps.T @ steps, *masses[index + 1 :]]))
        return _kron(masses), sum(terms[1:], terms[0])


def bands(dims: tuple[int, ...], wavelet: str, dtype: np.dtype[Any]) -> list[Transfer]:
    """Return one level's transfers in the order LL, LH, HL, HH, without empty bands."""
    halves = [[half.astype(dtype) for half in split_axis(size, wavelet)] for size in dims]
    transfers = map(Transfer, itertools.product(*halves))
    return [transfer for transfer in transfers if transfer.size]


def leaf_shape(
    dims: tuple[int, ...], levels: int, whole_axis: int | None = None
) -> tuple[int, ...]:
    """Return the shape of the low band on the last level. `whole_axis` is not coarsened."""
    block = 2 ** (levels - 1)
    return tuple(
        size if axis == whole_axis else -(-size // block) for axis, size in enumerate(dims)
    )


def low_band(
    dims: tuple[int, ...], levels: int, wavelet: str, dtype: np.dtype[Any], whole_axis: int | None
) -> Transfer:
    """Return the transfer down the LL branch to the last of `levels` levels."""
    depths = [0 if axis == whole_axis else levels - 1 for axis in range(len(dims))]

    def one_axis(size: int, depth: int) -> csr_array:
        # Haar's blocks are made directly, so that ragged ones at the edge are constant too.
        block = 2**depth if wavelet == "haar" else 1
        entries = np.full(size, block**-0.5), np.arange(size) // block, np.arange(size + 1)
        matrix = csr_array(entries, shape=(size, -(-size // block)))
        for _ in range(0 if wavelet == "haar" else depth):
            matrix = matrix @ split_axis(matrix.shape[1], wavelet)[0]
        return matrix.astype(dtype)

    blocks = tuple(2**depth for depth in depths) if wavelet == "haar" else None
    return Transfer(tuple(map(one_axis, dims, depths)), blocks)
