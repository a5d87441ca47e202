"""The paper's cycles on the full wavelet tree, and the classical V-cycle that it compares with.

On each level a cycle is a sequence of stages. A stage adds independent corrections, computed in
parallel, and the residual is renewed between stages. Reversing the stages gives the transpose.

The correction in a band with the interpolation P is `P (P^T A P)^-1 P^T r`, where the inverse is
the next level's cycle. See Cools et al., in CITATION.cff.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...objective.system import System
from ...runtime import memory
from ...runtime.notes import warn
from ...runtime.threads import limit_blas, parallel_map, thread_count
from ...runtime.vectors import Array, ratio
from ..galerkin.band_projector import (
    BandProjector,
    BundledBand,
    ComposedBand,
    estimate_bytes,
    stored_projector,
)
from ..galerkin.leaf import Leaf
from ..transfers import Transfer, bands, leaf_shape, low_band
from .base import Cycle, cached

_LARGEST_LEAF = 1700
# This share of the diagonal of W^T W keeps singular leaves from amplifying the rounding.
_DAMPING = 0.1
_SMOOTH = -1  # In a stage, the place of a SIRT step among the numbers of bands.


@dataclass
class _Band:
    """A node of the tree: a leaf, or else children and the means to compute residuals."""

    transfer: Transfer | None = None
    leaf: Leaf | None = None
    projector: BandProjector | None = None
    penalties: tuple[csr_array, csr_array] | None = None
    children: list["_Band"] = field(default_factory=list)
    sirt_diagonal: Array | None = None

    def walk(self) -> Iterator["_Band"]:
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def nbytes(self) -> int:
        return sum(
            part.nbytes for band in self.walk() for part in (band.leaf, band.projector) if part
        )


def _stages(kind: str, count: int) -> list[list[int]]:
    return {
        "hybrid": [[0], list(range(1, count))] if count > 1 else [[0]],
        "multiplicative": [[index] for index in range(count)],
        "additive": [list(range(count))],
        "classical": [[_SMOOTH], [0], [_SMOOTH]],
    }[kind]


def _sirt_diagonal(projector: BandProjector, weights: Array | None, dtype: Any) -> Array:
    """Return the inverse of SIRT's step size per pixel.

    SIRT's step is `C W^T R (b - W x)`. A preconditioner is given only `W^T (b - W x)`, so R is
    replaced by its mean over the rays through each pixel.
    """
    row_sums = projector.forward(np.ones((projector.shape[1], 1), dtype))
    weights = np.ones_like(row_sums) if weights is None else weights.reshape(-1, 1)
    inverse_rows = ratio(weights, np.maximum(np.abs(row_sums), 1e-4 * np.abs(row_sums).max()))
    return np.abs(ratio(projector.back(weights) ** 2, projector.back(inverse_rows)))


def _serial_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


class Tree(Cycle):
    """`kind` is hybrid, multiplicative, additive or classical."""

    def __init__(
        self, system: System, kind: str, levels: int | None, wavelet: str, allowed: float
    ) -> None:
        super().__init__(system)
        self._plane = plane = system.planar()
        if levels is None:
            levels = 3
            while math.prod(leaf_shape(plane.dims, levels)) > _LARGEST_LEAF:
                levels += 1
        self.shapes = [leaf_shape(plane.dims, level + 1) for level in range(levels)]
        self._kind, self._wavelet, self.name = kind, wavelet, f"{kind} cycle"
        self.converges_alone = kind in ("multiplicative", "classical")
        # Other people's operators need not be safe to call from two threads.
        self._has_rows = plane.projector.rows() is not None
        self._map = parallel_map if self._has_rows else _serial_map
        memory.require(
            self._estimate_bytes(),
            allowed,
            f"The {kind} cycle with {levels} levels",
            "Use the cycle 'pruned', which needs far less",
        )
        shape = "tree", kind == "classical", kind == "additive", levels, wavelet
        self._root = cached(plane.key, *shape, build=self._build)
        self.nbytes = self._root.nbytes

    def _estimate_bytes(self) -> float:
        plane, levels = self._plane, len(self.shapes)
        branching = 1 if self._kind == "classical" else 2 ** len(plane.dims)
        entries = math.prod(self.shapes[-1]) ** 2
        size = entries * (2 * plane.dtype.itemsize * branching ** (levels - 1) + 8 * thread_count())
        if not self._has_rows:
            return size
        size += plane.shape[0] * max(plane.dims) * 2 ** (len(plane.dims) - 1) * 12
        inner = range(2, levels)
        return size + sum(
            branching ** (level - 1)
            * estimate_bytes(
                plane.projector, low_band(plane.dims, level, self._wavelet, plane.dtype, None)
            )
            for level in inner
        )

    def _build(self) -> _Band:
        plane, classical = self._plane, self._kind == "classical"
        blocks = plane.projector.rows()
        rows = None if blocks is None else list(blocks)

        def grow(band: _Band, path: Transfer, parent: BandProjector | None, level: int) -> _Band:
            is_leaf = level == len(self.shapes)
            projector: BandProjector
            if isinstance(parent, BundledBand) and band.transfer:
                projector = parent.coarsened(band.transfer, keep=not is_leaf)
            elif level > 1 and rows is not None and not is_leaf:
                projector = stored_projector(plane, path, rows)
            else:
                projector = ComposedBand(plane, path, rows if is_leaf else None)
            if is_leaf:
                band.leaf = Leaf(projector.gram(plane.weights), path.penalties(plane.mask))
                return band
            if level > 1 and self._kind != "additive":
                band.projector, band.penalties = projector, path.penalties(plane.mask)
            if classical:
                band.sirt_diagonal = _sirt_diagonal(projector, plane.weights, plane.dtype)
            transfers = bands(path.coarse, self._wavelet, plane.dtype)[: 1 if classical else None]
            band.children = self._map(
                lambda transfer: grow(_Band(transfer), path.then(transfer), projector, level + 1),
                transfers,
            )
            return band

        return grow(_Band(), Transfer.identity(plane.dims, plane.dtype), None, 1)

    def _tune(self) -> None:
        plane, penalty = self._plane, self.system.plane_penalty
        rays = plane.shape[0] if plane.weights is None else np.count_nonzero(plane.weights)
        pixels = plane.shape[1] if plane.mask is None else np.count_nonzero(plane.mask)
        if rays < pixels and not any(penalty) and self._kind != "classical":
            warn(
                f"With {rays} rays for {pixels} pixels and lambda 0, the {self._kind} cycle fills "
                "the null space with artefacts. Set a regularization, or use the cycle 'pruned'.",
            )
            penalty = _DAMPING * self.data_diagonal(), 0.0
        leaves = [band.leaf for band in self._root.walk() if band.leaf]
        factors = parallel_map(lambda leaf: leaf.factor(*penalty), leaves)
        self._factors = dict(zip(leaves, factors, strict=True))

    def apply(self, residual: Array, transpose: bool = False) -> Array:
        with limit_blas(1):  # The bands already use all threads.
            return self._cycle(self._root, residual, transpose)

    def _from_leaves(self, band: _Band, pieces: Iterator[Array]) -> Array:
        if band.leaf:
            return self._factors[band.leaf].half(next(pieces), transpose=True)
        parts = (
            child.transfer.prolong(self._from_leaves(child, pieces))
            for child in band.children
            if child.transfer
        )
        return sum(parts, next(parts))

    def _to_leaves(self, band: _Band, residual: Array) -> Iterator[Array]:
        if band.leaf:
            yield self._factors[band.leaf].half(residual.reshape(band.leaf.size, -1))
        for child in band.children:
            assert child.transfer is not None
            yield from self._to_leaves(child, child.transfer.restrict(residual))

    def root(self, columns: Array) -> Array:
        """Apply the root of the additive cycle, which has `P C^-T` for each leaf. No other has."""
        ends = np.cumsum([leaf.size for leaf in self._factors])
        pieces = iter(np.split(columns.reshape(ends[-1], -1), ends[:-1]))
        return self._from_leaves(self._root, pieces).reshape(*self.system.dims, -1)

    def root_transpose(self, residual: Array) -> Array:
        return np.concatenate([*self._to_leaves(self._root, residual)]).reshape(self.width, -1)

    def _normal(self, band: _Band, vector: Array) -> Array:
        if band.projector is None or band.penalties is None:
            return self.system.normal(vector)
        data = band.projector.forward(vector)
        if self._plane.weights is not None:
            data *= self._plane.weights.reshape(-1, 1)
        product = band.projector.back(data)
        for coefficient, matrix in zip(self.system.plane_penalty, band.penalties, strict=True):
            if coefficient:
                product += coefficient * (matrix @ vector)
        return product

    def _correction(self, band: _Band, residual: Array, transpose: bool, index: int) -> Array:
        if index == _SMOOTH:
            assert band.sirt_diagonal is not None
            identity, gradient = self.system.plane_penalty
            diagonal = band.sirt_diagonal + (identity + 4 * len(self._plane.dims) * gradient)
            return ratio(residual.reshape(len(diagonal), -1), diagonal).reshape(residual.shape)
        child = band.children[index]
        assert child.transfer is not None
        coarse = self._cycle(child, child.transfer.restrict(residual), transpose)
        return child.transfer.prolong(coarse).reshape(residual.shape)

    def _cycle(self, band: _Band, residual: Array, transpose: bool) -> Array:
        confine = self.system.confine if band is self._root else lambda vector: vector
        if band.leaf:
            columns = residual.reshape(self._plane.shape[1], -1) if band is self._root else residual
            return confine(self._factors[band.leaf].solve(columns).reshape(residual.shape))
        solution = np.zeros_like(residual)
        stages = _stages(self._kind, len(band.children))
        for number, stage in enumerate(stages[::-1] if transpose else stages):
            rest = residual - self._normal(band, solution) if number else residual
            for correction in self._map(partial(self._correction, band, rest, transpose), stage):
                solution += correction
            confine(solution)
        return solution
