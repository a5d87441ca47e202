"""The tall matrices W P, through which all products with coarse operators go."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..projectors.base import Projector
from ..runtime.threads import parallel_map, thread_count
from ..runtime.vectors import Array, aligned_zeros
from . import bundles, haar_blocks
from .bundles import GROUP, Bundles
from .system import System
from .transfers import Transfer, leaf_shape

# Fewer right-hand sides than this are multiplied one by one.
_MIN_GROUP = 6
_COLUMNS_AT_ONCE = 32


class StoredTall:
    """W P in memory. Data and band vectors are matrices with a column per problem."""

    def __init__(self, pieces: list[Bundles], shape: tuple[int, int]) -> None:
        self.pieces, self.shape = pieces, shape
        self.nbytes = sum(array.nbytes for piece in pieces for array in piece)

    def forward(self, band: Array) -> Array:
        """Apply W P."""
        batch = band.shape[1]
        if batch >= _MIN_GROUP:
            band = _widen(band)
            data = np.empty((self.shape[0], band.shape[1]), band.dtype)
            parallel_map(lambda piece: bundles.multiply_group(piece, band, data, False), self.pieces)
            return np.ascontiguousarray(data[:, :batch])
        data = np.empty((batch, self.shape[0]), band.dtype)
        for vector, out in zip(np.ascontiguousarray(band.T), data, strict=True):
            parallel_map(partial(bundles.multiply, vector=vector, out=out), self.pieces)
        return np.ascontiguousarray(data.T)

    def back(self, data: Array) -> Array:
        """Apply the transpose of W P."""
        batch, size = data.shape[1], self.shape[1]
        if batch >= _MIN_GROUP:
            data = _widen(data)

            def share(piece: Bundles) -> Array:
                band = aligned_zeros((size, data.shape[1]), data.dtype)
                bundles.multiply_group(piece, band, data, True)
                return band

            return np.sum(parallel_map(share, self.pieces), axis=0)[:, :batch].copy()
        columns = [
            sum(parallel_map(partial(bundles.multiply_transpose, data=one, size=size), self.pieces))
            for one in np.ascontiguousarray(data.T)
        ]
        return np.stack(columns, axis=1).astype(data.dtype)

    def gram(self, weights: Array | None) -> Array:
        """Return `(W P)^T diag(weights) W P`."""
        return _gram(self.pieces, self.shape, weights, self.pieces[0].values.dtype)


class ComposedTall:
    """W P applied on the fly, through the full-resolution projector."""

    nbytes = 0

    def __init__(
        self, system: System, transfer: Transfer, rows: list[csr_array] | None = None
    ) -> None:
        self._rows = rows
        self._system = System(system.projector, mask=system.mask, tally=system.tally)
        self._transfer = transfer
        self.shape = system.shape[0], transfer.size

    def forward(self, band: Array) -> Array:
        """Apply W P."""
        images = self._system.confine(self._transfer.prolong(band))
        return self._system.forward(images).reshape(self.shape[0], -1)

    def back(self, data: Array) -> Array:
        """Apply the transpose of W P."""
        data = data.reshape(*self._system.projector.dimsd, -1)
        return self._transfer.restrict(self._system.back(data))

    def gram(self, weights: Array | None) -> Array:
        """Return `(W P)^T diag(weights) W P`: by rows if possible, else at one pair a column."""
        size, dtype = self.shape[1], self._system.dtype
        if (pieces := _pieces(self._system, self._transfer, self._rows)) is not None:
            return _gram(pieces, self.shape, weights, dtype)
        gram = np.empty((size, size), dtype)
        for first in range(0, size, _COLUMNS_AT_ONCE):
            count = min(_COLUMNS_AT_ONCE, size - first)
            data = self.forward(np.eye(size, count, -first, dtype))
            if weights is not None:
                data *= weights.reshape(-1, 1)
            gram[:, first : first + count] = self.back(data)
        return (gram + gram.T) / 2


Tall = StoredTall | ComposedTall


def _widen(matrix: Array) -> Array:
    spare = -matrix.shape[1] % GROUP
    return np.pad(matrix, ((0, 0), (0, spare))) if spare else matrix


def _gram(
    pieces: Iterable[Bundles], shape: tuple[int, int], weights: Array | None, dtype: Any
) -> Array:
    rays, size = shape
    weights = np.ones(rays, dtype) if weights is None else weights.ravel()
    half, owners = np.zeros((size, size)), thread_count()
    for piece in pieces:
        add = partial(bundles.add_half_gram, piece, weights, half, owners=owners)
        parallel_map(add, range(owners))
    gram = np.empty((size, size), dtype)
    bundles.add_transpose(half, gram)
    return gram


def _pieces(
    system: System, transfer: Transfer, rows: Iterable[csr_array] | None = None
) -> Iterator[Bundles] | None:
    projector = system.projector
    if projector.name == "joseph" and projector.geometry and transfer.block:
        builders = haar_blocks.piece_builders(
            projector.geometry, transfer.block, system.mask, system.dtype
        )
        turn = 2 * thread_count()
        return (
            piece
            for first in range(0, len(builders), turn)
            for piece in parallel_map(lambda build: build(), builders[first : first + turn])
        )
    blocks = rows or projector.rows()
    if blocks is None:
        return None

    def compress() -> Iterator[Bundles]:
        matrix, first_ray = transfer.matrix(system.mask), 0
        for block in blocks:
            yield bundles.from_rows(block, first_ray, matrix)
            first_ray += block.shape[0]

    return compress()


def store_tall(
    system: System, transfer: Transfer, rows: Iterable[csr_array] | None = None
) -> StoredTall:
    """Build W P for a projector that has rows; `rows` saves making them again."""
    pieces = _pieces(system, transfer, rows)
    assert pieces is not None
    return StoredTall(list(pieces), (system.shape[0], transfer.size))


def estimate_bytes(projector: Projector, levels: int, wavelet: str) -> float:
    """Estimate the memory of one stored tall matrix on the last of `levels` levels."""
    block, sides = 2 ** (levels - 1), sorted(leaf_shape(projector.dims, levels))
    support = 1 if wavelet == "haar" else 3
    # Tiles of rays come from the geometry; rows of a matrix come in a line.
    tiled = len(sides) == 3 and wavelet == "haar" and projector.name == "joseph"
    widths = (4, 4) if tiled else (bundles.LANES, 1)
    blocks = float(sides[-1])
    for side, rays, drift in zip(sides[-2::-1], widths, (0.4, 0.1), strict=False):
        blocks *= min(side, support + drift + 1.1 * rays / block)
    return math.prod(projector.dimsd) * (0.9 * blocks * (projector.dtype.itemsize + 0.25) + 8)
