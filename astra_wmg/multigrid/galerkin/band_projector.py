"""The matrices W P, through which all products with coarse operators go."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...objective.system import System
from ...projectors.base import Projector
from ...projectors.native.turned import Turned
from ...projectors.native.upright import Upright
from ...runtime.threads import parallel_map, parallel_ranges, thread_count
from ...runtime.vectors import Array, aligned_zeros
from ..transfers import Transfer
from . import bundles, haar_blocks
from .bundles import GROUP, Bundles

# Fewer right-hand sides than this are multiplied one by one.
_MIN_GROUP = 6
_COLUMNS_AT_ONCE = 32


Builder = Callable[[], Bundles]


class BundledBand:
    """W P in pieces, each stored or else built anew for every product.

    Data and band vectors are matrices with a column per problem.
    """

    def __init__(
        self, pieces: Sequence[Bundles | Builder], shape: tuple[int, int], dtype: Any
    ) -> None:
        self._pieces, self.shape, self._dtype = pieces, shape, dtype
        stored = (piece for piece in pieces if isinstance(piece, Bundles))
        self.nbytes = sum(array.nbytes for piece in stored for array in piece)

    def coarsened(self, transfer: Transfer, keep: bool) -> "BundledBand":
        """Return the matrix of a band of this band. It is stored only with `keep`."""
        matrix = transfer.matrix(None)
        builders = [partial(bundles.coarsen, _built(piece), matrix) for piece in self._pieces]
        pieces = parallel_map(_built, builders) if keep else builders
        return BundledBand(pieces, (self.shape[0], transfer.size), self._dtype)

    def _each(self, function: Callable[[Bundles], Any]) -> list[Any]:
        return parallel_map(lambda piece: function(_built(piece)), self._pieces)

    def forward(self, band: Array) -> Array:
        """Apply W P."""
        batch = band.shape[1]
        if batch >= _MIN_GROUP:
            band = _widen(band)
            data = np.empty((self.shape[0], band.shape[1]), band.dtype)
            self._each(lambda piece: bundles.multiply_group(piece, band, data, False))
            return np.ascontiguousarray(data[:, :batch])
        data = np.empty((batch, self.shape[0]), band.dtype)
        for vector, out in zip(np.ascontiguousarray(band.T), data, strict=True):
            self._each(partial(bundles.multiply, vector=vector, out=out))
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

            return np.sum(self._each(share), axis=0)[:, :batch].copy()
        columns = [
            sum(self._each(partial(bundles.multiply_transpose, data=one, size=size)))
            for one in np.ascontiguousarray(data.T)
        ]
        return np.stack(columns, axis=1).astype(data.dtype)

    def gram(self, weights: Array | None) -> Array:
        """Return `(W P)^T diag(weights) W P`, of which only the upper triangle is valid."""
        return _gram(_in_turns(self._pieces), self.shape, weights, self._dtype)


class ComposedBand:
    """W P applied through the full-resolution projector."""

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


BandProjector = BundledBand | ComposedBand


def _built(piece: Bundles | Builder) -> Bundles:
    return piece if isinstance(piece, Bundles) else piece()


def _in_turns(pieces: Sequence[Bundles | Builder]) -> Iterator[Bundles]:
    """Build in parallel, but never hold more than a few pieces."""
    turn = 2 * thread_count()
    for first in range(0, len(pieces), turn):
        yield from parallel_map(_built, pieces[first : first + turn])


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
    gram = np.zeros((size, size), dtype)
    parallel_ranges(
        partial(bundles.add_transpose, half, gram), -(-size // bundles.LANES), half.size
    )
    return gram


def _builders(system: System, transfer: Transfer) -> list[Builder] | None:
    projector = system.projector
    if not (projector.name == "joseph" and projector.geometry and transfer.blocks):
        return None
    return haar_blocks.piece_builders(
        projector.geometry, transfer.blocks, system.mask, system.dtype
    )


def _pieces(
    system: System, transfer: Transfer, rows: Iterable[csr_array] | None = None
) -> Iterator[Bundles] | None:
    if builders := _builders(system, transfer):
        return _in_turns(builders)
    # Reading ASTRA's matrix is slow, so read that of a coarser grid where it is the same.
    factor = math.gcd(*transfer.fine, *(transfer.blocks or (1,)))
    if factor > 1 and system.mask is None and (binned := system.projector.binned(factor)):
        system.tally.add()
        rows, transfer = binned.rows(), Transfer(tuple(axis[::factor] for axis in transfer.axes))
    blocks = rows or system.projector.rows()
    if blocks is None:
        return None

    def compress() -> Iterator[Bundles]:
        matrix, first_ray = transfer.matrix(system.mask), 0
        for block in blocks:
            yield bundles.from_rows(block, first_ray, matrix)
            first_ray += block.shape[0]

    return compress()


def stored_projector(
    system: System, transfer: Transfer, rows: Iterable[csr_array] | None = None
) -> BundledBand:
    """Build W P from the rows of a projector. Pass `rows` if they have been made already."""
    pieces = _pieces(system, transfer, rows)
    assert pieces is not None
    return BundledBand(list(pieces), (system.shape[0], transfer.size), system.dtype)


def unstored_projector(system: System, transfer: Transfer) -> BandProjector:
    """Return a W P that takes no memory: through the projector, or rebuilt for each product.

    Rebuilding is the quicker of the two only against the general 3D kernel.
    """
    general = len(system.dims) == 3 and not isinstance(system.projector, Upright | Turned)
    if general and (builders := _builders(system, transfer)):
        return BundledBand(builders, (system.shape[0], transfer.size), system.dtype)
    return ComposedBand(system, transfer)


def estimate_bytes(projector: Projector, transfer: Transfer) -> float:
    """Estimate the memory of a stored matrix."""
    if projector.geometry and transfer.blocks:
        return haar_blocks.estimate_bytes(
            projector.geometry, transfer.blocks, projector.dtype.itemsize
        )
    # A line of LANES rays crosses the longest side; each pixel there feeds `support` coefficients.
    *shorter, (entries, _, _) = sorted(
        (axis.shape[1], axis.shape[0] / axis.shape[1], axis.nnz / axis.shape[0])
        for axis in transfer.axes
    )
    for (side, block, support), rays in zip(shorter[::-1], (bundles.LANES, 1), strict=False):
        entries *= min(side, support + 0.4 + 1.1 * rays / block)
    return math.prod(projector.dimsd) * (0.9 * entries * (projector.dtype.itemsize + 0.25) + 8)
