"""The penalty that asks every small patch of the image to be a sum of few cosine waves.

With the edge scale delta, and `s = sqrt(1 + z^2 / delta^2)` for each coefficient z of a patch's
orthonormal cosine transform but its mean,

    P(x) = sum over patches of share * sum over z of delta^2 T log((T + s) / (T + 1)).

It is quadratic below delta, and grows only as a logarithm beyond T delta, so strong waves keep
their height. The patches overlap, and their shares add up to 1 for each pixel. Alone it rings at
sharp edges and lets noise grow into waves, so R is a sum of it and of Huber's penalty.

The kernels see a batch as one flat array, in which a patch is a fixed set of offsets from its first
pixel. They transform along the other axes first, and then along the last.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy

from ..runtime.jit import inline, kernel
from ..runtime.threads import parallel_ranges
from ..runtime.vectors import Array
from .penalty import Curvature, Penalty, SmoothTerm
from .pixelwise import HuberPenalty
from .system import System

# The side of a patch in 2D and in 3D. In 2D, sides of 4 and 6 did nearly as well.
_SIDES = {2: 5, 3: 3}
# This is T.
_KNEE = np.float32(2.5)
# R is these many times P and Huber's penalty, so that the numbers of the latter suit it too.
_FACTORS = {2: (2.3, 0.35), 3: (1.5, 0.7)}
# The kernels take this many patches at a time, whose coefficients stay in the first cache.
_RUN = 256
# Sums are made in this many parts, whatever the number of threads.
_PARTS = 4
_ONE = np.float32(1)

Taps = tuple[Any, ...]


@inline
def _tapped(values: Array, place: int, offsets: Taps, taps: Taps) -> Any:
    total = np.float32(0)
    for t in range(len(offsets)):
        total += taps[t] * values[np.uint64(place + offsets[t])]
    return total


@inline
def _filter(out: Array, values: Array, offsets: Taps, taps: Taps) -> None:
    for k in range(len(out)):
        out[k] = _tapped(values, k, offsets, taps)


@inline
def _add_filtered(out: Array, values: Array, offsets: Taps, taps: Taps) -> None:
    for k in range(len(out)):
        out[k] += _tapped(values, k, offsets, taps)


@inline
def _diffusivity(z: Any) -> Any:
    """Return the potential's slope over z, for a coefficient in edge scales."""
    size = np.sqrt(_ONE + z * z)
    return _KNEE / (size * (_KNEE + size))


@kernel
def _value(
    x: Array,
    shares: Array,
    batch: int,
    lines: Taps,
    across: Taps,
    steps: Taps,
    along: Taps,
    first: int,
    stop: int,
) -> Array:
    line, sums = np.empty(_RUN + steps[-1], np.float32), np.zeros(batch)
    for start in range(first, stop, _RUN):
        count = min(_RUN, stop - start)
        for i in range(len(across)):
            _filter(line[: count + steps[-1]], x[start:], lines, across[i])
            for j in range(int(i == 0), len(along)):
                wave = along[j]
                for k in range(count):
                    size = np.sqrt(1.0 + np.float64(_tapped(line, k, steps, wave)) ** 2)
                    sums[(start + k) % batch] += shares[start + k] * np.log1p(
                        (size - 1) / (_KNEE + 1)
                    )
    return _KNEE * sums


@kernel
def _gradient(
    x: Array,
    shares: Array,
    mean: Array,
    rows: Taps,
    back: Taps,
    lines: Taps,
    across: Taps,
    steps: Taps,
    along: Taps,
    first: int,
    stop: int,
) -> Array:
    """Return what some patches add to the gradient, and put their diffusivities into `mean`."""
    halo = steps[-1]
    out, line = (
        np.zeros(stop - first + lines[-1] + halo, np.float32),
        np.empty(_RUN + halo, np.float32),
    )
    padded, pulls = (
        np.zeros(_RUN + 2 * halo, np.float32),
        np.empty(len(across) * (_RUN + halo), np.float32),
    )
    for start in range(first, stop, _RUN):
        count = min(_RUN, stop - start)
        wide, slopes = count + halo, padded[halo:]
        share, total = shares[start:], mean[start:]
        slopes[count:], pulls[:] = 0, 0
        for i in range(len(across)):
            _filter(line[:wide], x[start:], lines, across[i])
            for j in range(int(i == 0), len(along)):
                wave = along[j]
                for k in range(count):
                    z = _tapped(line, k, steps, wave)
                    diffusivity = _diffusivity(z)
                    slopes[k] = share[k] * diffusivity * z
                    total[k] += diffusivity
                _add_filtered(pulls[rows[i] : rows[i] + wide], padded, steps[::-1], wave)
        for i in range(len(lines)):
            _add_filtered(out[start - first + lines[i] :][:wide], pulls, rows, back[i])
    return out


@kernel
def _plane_sums(
    x: Array,
    shares: Array,
    p: Array,
    q: Array,
    batch: int,
    lines: Taps,
    across: Taps,
    steps: Taps,
    along: Taps,
    first: int,
    stop: int,
) -> Array:
    g, u, v = np.empty((3, _RUN + steps[-1]), np.float32)
    # In one array at fixed distances, the compiler sees that the rows do not overlap.
    work, sums = np.zeros(5 * _RUN, np.float32), np.zeros((batch, 5))
    for start in range(first, stop, _RUN):
        count = min(_RUN, stop - start)
        wide = count + steps[-1]
        for i in range(len(across)):
            _filter(g[:wide], x[start:], lines, across[i])
            _filter(u[:wide], p[start:], lines, across[i])
            _filter(v[:wide], q[start:], lines, across[i])
            for j in range(int(i == 0), len(along)):
                wave = along[j]
                for k in range(count):
                    z = _tapped(g, k, steps, wave)
                    one, other = _tapped(u, k, steps, wave), _tapped(v, k, steps, wave)
                    w = _diffusivity(z)
                    work[k] += w * z * one
                    work[_RUN + k] += w * z * other
                    work[2 * _RUN + k] += w * one * one
                    work[3 * _RUN + k] += w * one * other
                    work[4 * _RUN + k] += w * other * other
        for k in range(count):
            for row in range(5):
                sums[(start + k) % batch, row] += shares[start + k] * work[row * _RUN + k]
        work[:] = 0
    return sums.T


def _as_taps(matrix: Array) -> Taps:
    """Return rows as tuples, whose lengths the compiler knows and so unrolls."""
    return tuple(tuple(row) for row in matrix.astype(np.float32))


def _dimensions(dims: tuple[int, ...]) -> int:
    """Return those of a patch. In a volume that is too thin for a cube, it lies flat."""
    return 3 if len(dims) == 3 and min(dims) >= _SIDES[3] else 2


class Patches(SmoothTerm):
    """`strength * R` for the batches of a system."""

    searches = 1  # A second costs more than the steps that it saves.

    def __init__(self, system: System, strength: float, edge_scale: float) -> None:
        dims, ndim = system.dims, _dimensions(system.dims)
        (waves, steps), side = _FACTORS[ndim], _SIDES[ndim]
        self._strength, self._delta = waves * strength, edge_scale
        self._huber = HuberPenalty(steps * strength, edge_scale).smooth_term(system)
        self._axes = sorted(np.argsort(dims)[-ndim:].tolist())
        self._size = [min(side, n) if k in self._axes else 1 for k, n in enumerate((*dims, 1))]
        # Long waves feel P as they would this many gradient penalties.
        self._spread = (side**2 - 1) / 12
        *others, self._along = (
            scipy.fft.dct(np.eye(self._size[k]), norm="ortho", axis=0) for k in self._axes
        )
        self._across = reduce(np.kron, others)
        allowed = np.ones((*dims, 1), bool) if system.mask is None else system.mask
        fits = self._over_pixels(scipy.ndimage.minimum_filter, allowed).astype(np.float32)
        # A pixel at a border lies in fewer patches, so those count for more.
        counts = np.maximum(self._over_patches(fits) * math.prod(self._size), 1)
        self._shares = fits * self._over_pixels(scipy.ndimage.uniform_filter, 1 / counts)

    def _over_pixels(self, reduction: Callable[..., Array], values: Array) -> Array:
        """Reduce the patch that begins at each pixel."""
        origin = [-(side // 2) for side in self._size]
        return reduction(values, self._size, mode="constant", origin=origin)

    def _over_patches(self, values: Array) -> Array:
        """Return the mean over the patches that hold each pixel."""
        origin = [(side - 1) // 2 for side in self._size]
        return scipy.ndimage.uniform_filter(values, self._size, mode="constant", origin=origin)

    def _scaled(self, images: Array) -> Array:
        # Steps of more than 1e15 edge scales would overflow when they are squared.
        return np.clip(images.ravel() * np.float32(min(1 / self._delta, 1e37)), -1e15, 1e15)

    def _offsets(self, images: Array) -> tuple[Taps, Taps]:
        """Return those of a patch's lines, and of the pixels within a line."""
        *others, last = (
            np.arange(self._size[k]) * math.prod(images.shape[k + 1 :]) for k in self._axes
        )
        return tuple(reduce(np.add.outer, others).ravel().tolist()), tuple(last.tolist())

    def _sweep(self, function: Callable[..., Any], images: Array, *arguments: Any) -> list[Any]:
        """Return the number of each part's first patch, and what a kernel gives for that part."""
        lines, steps = self._offsets(images)
        shares = np.require(np.broadcast_to(self._shares, images.shape).ravel(), requirements="W")
        given = self._scaled(images), shares, *arguments
        given += lines, _as_taps(self._across), steps, _as_taps(self._along)
        return parallel_ranges(
            lambda first, stop: (first, function(*given, first, stop)),
            images.size - lines[-1] - steps[-1],
            4 * images.size * math.prod(self._size),
            _PARTS,
        )

    def wave_value(self, images: Array) -> Array:
        """Return the part of `strength * R(x)` that P makes, for each image."""
        total = sum(part for _, part in self._sweep(_value, images, images.shape[-1]))
        return self._strength * self._delta**2 * np.asarray(total)

    def _descend_waves(self, residual: Array, images: Array) -> Array:
        """Subtract the gradient of P's part, and return the mean diffusivity at each pixel."""
        sums, gradient = np.zeros_like(images), np.zeros(images.size, np.float32)
        width = _RUN + self._offsets(images)[1][-1]
        rows, back = tuple(range(0, len(self._across) * width, width)), _as_taps(self._across.T)
        for first, part in self._sweep(_gradient, images, sums.ravel(), rows, back):
            gradient[first : first + part.size] += part
        gradient *= self._strength * self._delta
        residual -= gradient.reshape(images.shape)
        sums *= self._shares
        return self._over_patches(sums)

    def descend(self, residual: Array, images: Array) -> Curvature:
        spread, huber = self._spread, self._huber.descend(residual, images)
        waves = spread * self._strength * self._descend_waves(residual, images)
        both = waves + huber.regularization * huber.diffusivity
        share = float(waves.mean()) / (float(both.mean()) or 1)
        # Waves that are shorter than a patch all cost the same.
        return Curvature(
            1.0,
            both,
            share / spread + (1 - share) * 2 * len(self._axes),
            lambda laplacian: laplacian * (share / (1 + spread * laplacian) + 1 - share),
        )

    def in_plane(self, images: Array, one: Array, other: Array, place: Array, unit: float) -> Array:
        a, b = place.astype(np.float32)
        point = images + a * one + b * other if place.any() else images
        moves = (self._scaled(each) for each in (one, other))
        parts = self._sweep(_plane_sums, point, *moves, images.shape[-1])
        sums = self._strength * self._delta**2 * sum(part for _, part in parts)
        return sums + self._huber.in_plane(images, one, other, place, unit)


class PatchPenalty(HuberPenalty):
    """The penalty on cosine waves in patches, whose numbers are chosen as Huber's are."""

    name, portable = "patches", False
    more_images = 6
    # A smooth object is a sum of few waves too, so it needs no larger edge scale.
    suits_edges = False

    @property
    def forerunner(self) -> Penalty:
        return HuberPenalty(self.strength, self.edge_scale)

    def value(self, system: System, images: Array) -> Array:
        waves = self.smooth_term(system).wave_value(images)
        return waves + _FACTORS[_dimensions(system.dims)][1] * super().value(system, images)

    def smooth_term(self, system: System) -> Patches:
        return Patches(system, self.stiffness, self.edge_scale or 1.0)

    def binned(self, ndim: int, rays: float) -> Penalty:
        return self.forerunner.binned(ndim, rays)
