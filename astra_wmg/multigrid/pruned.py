"""The pruned cycle: an exact solve in the LL band, and one cheap solve for all details.

With the LL interpolation P, `Q = P (P^T A P)^-1 P^T` and the detail solve S,

    M = Q + (I - Q A) S (I - A Q).

Both products with A go through the tall matrix W P. After an opening coarse correction the
right-hand factor drops out, and the projection of a direction is carried along through W P,
so that an iteration costs one forward and one back projection.
"""

import math
from functools import partial

import numpy as np

from ..runtime import memory
from ..runtime.cache import digest
from ..runtime.vectors import Array, add_scaled
from .cycle import Cycle, cached
from .detail import DetailSolve, measure_response
from .leaf import Leaf
from .system import System
from .tall import ComposedTall, Tall, estimate_bytes, store_tall
from .transfers import leaf_shape, low_band

# Sizes of the leaf that 'auto' allows: always, at most, and at one pair a column.
_CHEAP_LEAF, _LARGEST_LEAF, _OPERATOR_LEAF = 1700, 4096, 256
# 'auto' takes a smaller leaf rather than store a larger W P than this.
_LARGEST_TALL = 1.5e9
# Slices whose weights differ from the mean by less than this share one leaf.
_SIMILAR_WEIGHTS = 0.02


def _leaf_bytes(size: int, itemsize: int) -> int:
    return size**2 * (8 + 2 * itemsize)


def _choose_levels(plane: System, wavelet: str, allowed: float) -> int:
    projector = plane.projector
    steps = plane.shape[0] * max(plane.dims)
    # A larger leaf saves iterations, as long as its factorisation costs only a few pairs.
    largest = min(max(_CHEAP_LEAF, (12 * steps) ** (1 / 3)), _LARGEST_LEAF)
    if projector.rows() is None:
        largest = _OPERATOR_LEAF
    levels = 2 if max(plane.dims) > 1 else 1
    while (size := math.prod(leaf_shape(plane.dims, levels))) > 1:
        tall = estimate_bytes(projector, levels, wavelet)
        fits = _leaf_bytes(size, plane.dtype.itemsize) <= allowed / 2
        if size <= largest and fits and (tall <= _LARGEST_TALL or size <= _CHEAP_LEAF):
            break
        levels += 1
    return levels


class Pruned(Cycle):
    """Symmetric positive definite. `allowed` is the memory that the hierarchy may take."""

    def __init__(self, system: System, levels: int | None, wavelet: str, allowed: float) -> None:
        super().__init__(system)
        plane = system.planar()
        levels = levels or _choose_levels(plane, wavelet, allowed)
        self.shapes = [leaf_shape(plane.dims, level + 1) for level in range(levels)]
        self._transfer = transfer = low_band(plane.dims, levels, wavelet, plane.dtype)
        shared, own = _split_by_weights(system, plane)
        needed = _leaf_bytes(transfer.size, plane.dtype.itemsize)
        needed += 2 * len(own) * transfer.size**2 * plane.dtype.itemsize
        work = f"A leaf of {' x '.join(map(str, transfer.coarse))}"
        memory.require(needed, allowed, work, "Use more levels")

        # A GPU projector, or a mask that varies by slice, makes the plane's W P a mere model.
        self._carries_projection = plane.projector is system.projector.plane and (
            _same_in_all_slices(system.mask, plane.shape[1])
        )
        self._tall: Tall
        tall_bytes = estimate_bytes(plane.projector, levels, wavelet)
        storable = self._carries_projection and plane.projector.rows() is not None
        if not storable or needed + tall_bytes > allowed:
            self._tall = ComposedTall(plane, transfer)
        else:
            scan = plane.projector.key and digest(plane.projector.key, plane.mask)
            build = partial(store_tall, plane, transfer)
            self._tall = cached(scan, "tall", levels, wavelet, build=build)

        def leaf(weights: Array | None) -> Leaf:
            return Leaf(self._tall.gram(weights), transfer.penalties(plane.mask))

        # Weights that vary by slice will not come again, and would only crowd the cache.
        key = plane.key if _same_in_all_slices(system.weights, plane.shape[0]) else None
        self._leaves: list[tuple[Array | slice, Leaf]]
        self._leaves = [(np.array([column]), leaf(weights)) for column, weights in own.items()]
        if shared is None or shared.size:
            common = cached(key, "leaf", levels, wavelet, build=partial(leaf, plane.weights))
            self._leaves.append((slice(None) if shared is None else shared, common))
        self._response = cached(key, "response", build=partial(measure_response, plane))
        self.nbytes = self._tall.nbytes + self._response.nbytes
        self.nbytes += sum(leaf.nbytes for _, leaf in self._leaves)

    def data_diagonal(self) -> float:
        return self._response.diagonal

    def _tune(self) -> None:
        identity, smoothing = self.system.plane_penalty
        self._factors = [(part, leaf.factor(identity, smoothing)) for part, leaf in self._leaves]
        self._detail = DetailSolve(self.system, self._response)

    def _coarse_step(self, misfit: Array | None, pull: Array) -> tuple[Array, Array]:
        """Apply Q to `W^T diag(weights) misfit + pull`, giving the image and its coefficients."""
        band = self._transfer.restrict(pull)
        if misfit is not None:
            band += self._tall.back(self.system.weigh(misfit).reshape(self._tall.shape[0], -1))
        for columns, factor in self._factors:
            band[:, columns] = factor.solve(band[:, columns])
        return self.system.confine(self._transfer.prolong(band).reshape(pull.shape)), band

    def _project(self, step: Array, band: Array) -> Array:
        if not self._carries_projection:
            return self.system.forward(step)
        return self._tall.forward(band).reshape(*self.system.projector.dimsd, -1)

    def _correct(self, residual: Array, step: Array) -> tuple[Array, Array, Array]:
        """Add `Q (residual - A step)` to `step`; return the old projection and the addition."""
        projection = self.system.forward(step)
        pull = self.system.penalty(step)
        add_scaled(pull, -1, residual)
        if self._carries_projection:
            excess, band = self._coarse_step(projection, pull)
        else:
            excess, band = self._coarse_step(None, pull + self.system.back(projection))
        add_scaled(step, -1, excess)
        return projection, excess, band

    def apply(self, residual: Array, transpose: bool = False) -> Array:
        coarse, band = self._coarse_step(None, residual)
        rest = residual - self.system.back(self._project(coarse, band)) - self.system.penalty(coarse)
        step = self._detail.apply(rest)
        self._correct(residual, step)
        return step

    def direction(self, residual: Array) -> tuple[Array, Array]:
        step = self._detail.apply(residual)
        projection, excess, band = self._correct(residual, step)
        add_scaled(projection, -1, self._project(excess, band))
        return step, projection

    def opening(self, misfit: Array, pull: Array) -> tuple[Array, Array]:
        if self._carries_projection:
            step, band = self._coarse_step(misfit, pull)
        else:
            step, band = self._coarse_step(None, pull + self.system.back(misfit))
        return step, self._project(step, band)


def _same_in_all_slices(values: Array | None, size: int) -> bool:
    if values is None or values.size == size:
        return True
    columns = values.reshape(size, -1)
    return bool((columns == columns[:, :1]).all())


def _split_by_weights(system: System, plane: System) -> tuple[Array | None, dict[int, Array]]:
    """Return the slices that share the mean's leaf (None for all), and the others' weights."""
    if system.weights is None or plane.weights is None or system.weights.size == plane.shape[0]:
        return None, {}
    columns, mean = system.weights.reshape(plane.shape[0], -1), plane.weights.reshape(-1, 1)
    similar = np.abs(columns - mean).sum(axis=0) <= _SIMILAR_WEIGHTS * mean.sum()
    if similar.all():
        return None, {}
    return np.flatnonzero(similar), {int(k): columns[:, k] for k in np.flatnonzero(~similar)}
