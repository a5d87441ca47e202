"""The pruned cycle: an exact solve in the LL band, and one cheap solve for all details.

With the LL interpolation P, `Q = P (P^T A P)^-1 P^T` and the detail solve S,

    M = Q + (I - Q A) S (I - A Q).

Both products with A go through the matrix W P. After an opening coarse correction the
right-hand factor drops out, and the projection of a direction is carried along through W P,
so that an iteration costs one forward and one back projection.

It is the tree of Cools et al. (CITATION.cff), cut back to its LL branch.
"""

import math
from functools import partial

import numpy as np

from ...objective.system import System, same_in_all_slices
from ...runtime import memory
from ...runtime.cache import digest
from ...runtime.vectors import Array, add_scaled
from ..galerkin.band_projector import (
    BandProjector,
    estimate_bytes,
    stored_projector,
    unstored_projector,
)
from ..galerkin.leaf import Leaf
from ..transfers import leaf_shape, low_band
from .base import Cycle, cached
from .detail import DetailSolve, wants_filter

# An automatic leaf may always have this many unknowns, and never has more than that many.
_CHEAP_LEAF, _LARGEST_LEAF = 1700, 4096
# For a solve of a few iterations, only one of this many is cheap.
_BRIEF_LEAF = 450
# A step along a ray takes about this much longer in 3D than in 2D.
_COST_OF_3D = 16
# A larger W P than this is not stored, even if the budget allows it.
_LARGEST_STORED = 1.5e9
# A lambda below this share of the diagonal of W^T W is lost in float32's rounding.
_NO_PENALTY = 5e-5
# In 2D, the diagonal for blocks of side f is about f times this times that for pixels.
_BLOCK_GAIN = 1.4
# Slices whose weights differ from the mean by less than this share one leaf.
_SIMILAR_WEIGHTS = 0.02


def _leaf_bytes(size: int, itemsize: int) -> int:
    return size**2 * (8 + 2 * itemsize)


def _choose_leaf(plane: System, allowed: float, cheap: int) -> tuple[int, int | None]:
    """Return the number of levels, and an axis that is not to be coarsened."""
    steps = plane.shape[0] * max(plane.dims) * (1 if len(plane.dims) == 2 else _COST_OF_3D)
    # A larger leaf saves iterations, as long as its factorisation costs only a few pairs.
    largest = min(max(cheap, (12 * steps) ** (1 / 3)), _LARGEST_LEAF)
    largest = max(
        1, min(largest, (max(allowed, 0) / 2 / _leaf_bytes(1, plane.dtype.itemsize)) ** 0.5)
    )
    # Planes across the rotation axis are barely coupled, so smooth patterns that alternate between
    # them hold both the largest eigenvalues and the missing cone. They must be in the leaf.
    # So must the layers along a blind axis, of which only the rims are seen.
    axis = None
    if geometry := plane.projector.geometry:
        axis = geometry.rotation_axis if geometry.blind_axis is None else geometry.blind_axis
    if axis is not None and 4 * plane.dims[axis] > largest:
        axis = None
    levels = 2 if max(plane.dims) > 1 else 1
    while math.prod(leaf_shape(plane.dims, levels, axis)) > largest:
        levels += 1
    return levels, axis


class Pruned(Cycle):
    """The cycle, which is symmetric positive definite. It may take `allowed` bytes.

    If it `is_brief`, it will serve only a few iterations, which repay little set-up.
    """

    name = "pruned cycle"

    def __init__(
        self,
        system: System,
        levels: int | None,
        wavelet: str,
        allowed: float,
        is_brief: bool = False,
    ) -> None:
        super().__init__(system)
        self._plane = plane = system.planar()
        cheap = _BRIEF_LEAF if is_brief else _CHEAP_LEAF
        levels, axis = (levels, None) if levels else _choose_leaf(plane, allowed, cheap)
        self.shapes = [leaf_shape(plane.dims, level + 1, axis) for level in range(levels)]
        self._transfer = low_band(plane.dims, levels, wavelet, plane.dtype, axis)
        self._band_key = levels, axis, wavelet
        shared, own = _split_by_weights(system, plane)
        room = self._reserve_leaves(len(own), allowed)
        # Without the projector's own matrix, or with masks that vary by slice, W P is a mere model.
        self._carries_projection = plane.projector is system.projector.plane and (
            same_in_all_slices(system.mask, plane.shape[1])
        )
        self._band = self._band_projector(min(room, _LARGEST_STORED))
        self._leaves = self._build_leaves(shared, own)
        self.nbytes = self._band.nbytes + sum(leaf.nbytes for _, leaf in self._leaves)

    def _reserve_leaves(self, extra_leaves: int, allowed: float) -> float:
        """Refuse leaves that do not fit, and return the memory that they leave."""
        size, itemsize = self._transfer.size, self._plane.dtype.itemsize
        needed = _leaf_bytes(size, itemsize) + 2 * extra_leaves * size**2 * itemsize
        work = f"A leaf of {' x '.join(map(str, self._transfer.coarse))}"
        memory.require(needed, allowed, work, "Use more levels")
        return allowed - needed

    def _band_projector(self, room: float) -> BandProjector:
        """Return W P: stored if the iterations use it and it fits."""
        plane, transfer = self._plane, self._transfer
        storable = self._carries_projection and plane.projector.rows() is not None
        if not storable or estimate_bytes(plane.projector, transfer) > room:
            return unstored_projector(plane, transfer)
        scan = plane.projector.key and digest(plane.projector.key, plane.mask)
        build = partial(stored_projector, plane, transfer)
        return cached(scan, "band", *self._band_key, build=build)

    def _build_leaves(
        self, shared: Array | None, own: dict[int, Array]
    ) -> list[tuple[Array | slice, Leaf]]:
        """Return each leaf with the slices that it serves."""
        plane = self._plane

        def leaf(weights: Array | None) -> Leaf:
            return Leaf(self._band.gram(weights), self._transfer.penalties(plane.mask))

        leaves: list[tuple[Array | slice, Leaf]]
        leaves = [(np.array([column]), leaf(weights)) for column, weights in own.items()]
        if shared is None or shared.size:
            build = partial(leaf, plane.weights)
            common = cached(self._cache_key(plane), "leaf", *self._band_key, build=build)
            leaves.append((slice(None) if shared is None else shared, common))
        return leaves

    def _tune(self) -> None:
        plane, blocks, response = self._plane, self._transfer.blocks, None
        plain = blocks and len(blocks) == 2 and plane.projector.geometry and plane.weights is None
        if blocks and plain and not wants_filter(self.system, plane.shape[1] / plane.shape[0]):
            # A scalar needs only the scale of W^T W, which the leaf tells without a projection.
            diagonal = self._leaves[0][1].typical_diagonal() / (_BLOCK_GAIN * blocks[0])
        else:
            response = self.response()
            diagonal = response.diagonal
        identity, gradient = self.system.plane_penalty
        # With next to no penalty, an exact solve would fill the null space of a sparse scan.
        further = self.system.further
        if identity + gradient + (further.diagonal if further else 0) < _NO_PENALTY * diagonal:
            identity += diagonal
        terms = identity, gradient, further.galerkin(self._transfer) if further else None
        self._factors = [(part, leaf.factor(*terms)) for part, leaf in self._leaves]
        self._detail = DetailSolve(self.system, diagonal, response)

    def _restricted(self, misfit: Array | None, penalty_residual: Array) -> Array:
        """Apply `P^T` to `W^T diag(weights) misfit + penalty_residual`."""
        if misfit is not None and not self._carries_projection:
            penalty_residual, misfit = penalty_residual + self.system.back(misfit), None
        band = self._transfer.restrict(penalty_residual)
        if misfit is not None:
            band += self._band.back(self.system.weigh(misfit).reshape(self._band.shape[0], -1))
        return band

    def _prolonged(self, band: Array, shape: tuple[int, ...]) -> Array:
        return self.system.confine(self._transfer.prolong(band).reshape(shape))

    def _coarse_step(self, misfit: Array | None, penalty_residual: Array) -> tuple[Array, Array]:
        """Apply Q to the same: an image and its band."""
        band = self._restricted(misfit, penalty_residual)
        for columns, factor in self._factors:
            band[:, columns] = factor.solve(band[:, columns])
        return self._prolonged(band, penalty_residual.shape), band

    def _project(self, step: Array, band: Array) -> Array:
        if not self._carries_projection:
            return self.system.forward(step)
        return self._band.forward(band).reshape(*self.system.projector.dimsd, -1)

    def _times_coarse(self, step: Array, band: Array) -> Array:
        """Apply A to an image in the leaf's band."""
        return self.system.back(self._project(step, band)) + self.system.penalty(step)

    def _correct(self, residual: Array, step: Array) -> tuple[Array, Array, Array]:
        """Add `Q (residual - A step)` to `step`; return the old projection and the addition."""
        projection = self.system.forward(step)
        penalty_residual = self.system.penalty(step)
        add_scaled(penalty_residual, -1, residual)
        excess, band = self._coarse_step(projection, penalty_residual)
        add_scaled(step, -1, excess)
        return projection, excess, band

    def apply(self, residual: Array, transpose: bool = False) -> Array:
        coarse, band = self._coarse_step(None, residual)
        step = self._detail.apply(residual - self._times_coarse(coarse, band))
        self._correct(residual, step)
        return step

    @property
    def width(self) -> int:
        return self._leaf_width + self._detail.width

    @property
    def _leaf_width(self) -> int:
        return self._transfer.size * math.prod(self.system.dims[len(self._transfer.fine) :])

    def _half(self, band: Array, transpose: bool = False) -> Array:
        """Solve with the leaf's Cholesky factor C, or with its transpose."""
        by_slice = band.reshape(len(band), self._leaf_width // len(band), -1).copy()
        for columns, factor in self._factors:
            own = by_slice[:, columns]
            by_slice[:, columns] = factor.half(own.reshape(len(band), -1), transpose).reshape(
                own.shape
            )
        return by_slice.reshape(band.shape)

    def root(self, columns: Array) -> Array:
        """Apply `F = [P C^-T, (I - Q A) S^(1/2)]`."""
        own, rest = np.split(columns, [self._leaf_width])
        step = self._detail.root(rest)
        pull = self._restricted(self.system.forward(step), self.system.penalty(step))
        band = self._half(own.reshape(pull.shape) - self._half(pull), transpose=True)
        return step + self._prolonged(band, step.shape)

    def root_transpose(self, residual: Array) -> Array:
        own = self._half(self._transfer.restrict(residual))
        band = self._half(own, transpose=True)
        rest = residual - self._times_coarse(self._prolonged(band, residual.shape), band)
        return np.concatenate(
            [own.reshape(self._leaf_width, -1), self._detail.root_transpose(rest)]
        )

    def direction(self, residual: Array) -> tuple[Array, Array]:
        step = self._detail.apply(residual)
        projection, excess, band = self._correct(residual, step)
        add_scaled(projection, -1, self._project(excess, band))
        return step, projection

    def opening(self, misfit: Array, penalty_residual: Array) -> tuple[Array, Array]:
        step, band = self._coarse_step(misfit, penalty_residual)
        return step, self._project(step, band)


def _split_by_weights(system: System, plane: System) -> tuple[Array | None, dict[int, Array]]:
    """Return the slices that share the mean's leaf (None for all), and the others' weights."""
    if system.weights is None or plane.weights is None or system.weights.size == plane.shape[0]:
        return None, {}
    columns, mean = system.weights.reshape(plane.shape[0], -1), plane.weights.reshape(-1, 1)
    similar = np.abs(columns - mean).sum(axis=0) <= _SIMILAR_WEIGHTS * mean.sum()
    if similar.all():
        return None, {}
    return np.flatnonzero(similar), {int(k): columns[:, k] for k in np.flatnonzero(~similar)}
