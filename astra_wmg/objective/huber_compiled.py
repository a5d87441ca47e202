"""The Huber penalty on the host, where each of its functions is one pass over the image."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.jit import inline, kernel
from ..runtime.threads import parallel_ranges
from ..runtime.vectors import Array
from .huber import Huber
from .system import System


@inline
def _subtract(out: Array, gain: float, there: Array, here: Array, one: Array, other: Array) -> None:
    for k in range(there.size):
        out[k] = gain * (there[k] - here[k]) * np.float32(one[k] & other[k])


@inline
def _differences(
    x: Array, mask: Array, i: int, j: int, step: int, gains: Array, out: Array
) -> None:
    """Fill three rows with the differences that start on a line; the last row's end stays zero."""
    down, rear = min(i + 1, x.shape[0] - 1), min(j + 1, x.shape[1] - 1)
    full = int(mask.size == x.size)
    line, inside = x[i, j], mask[i * full, j * full]
    _subtract(out[0], gains[0], x[down, j], line, inside, mask[down * full, j * full])
    if x.shape[1] > 1:
        _subtract(out[1], gains[0], x[i, rear], line, inside, mask[i * full, rear * full])
    _subtract(out[2], gains[1], line[step:], line, inside, inside[step:])


@kernel
def _diffusivity(
    x: Array, out: Array, mask: Array, step: int, gains: Array, first: int, stop: int
) -> None:
    g, one = np.zeros((3, x.shape[2]), np.float32), np.float32(1)
    for index in range(first, stop):
        i, j = divmod(index, x.shape[1])
        _differences(x, mask, i, j, step, gains, g)
        result = out[i, j]
        for k in range(result.size):
            result[k] = one / np.sqrt(
                one + g[0, k] * g[0, k] + g[1, k] * g[1, k] + g[2, k] * g[2, k]
            )


@inline
def _pull(
    out: Array, gain: float, w: Array, here: Array, there: Array, one: Array, other: Array
) -> None:
    for k in range(min(here.size, there.size)):
        out[k] += gain * w[k] * (here[k] - there[k]) * np.float32(one[k] & other[k])


@kernel
def _diffuse(
    x: Array, w: Array, out: Array, mask: Array, step: int, gains: Array, first: int, stop: int
) -> None:
    full = int(mask.size == x.size)
    for index in range(first, stop):
        i, j = divmod(index, x.shape[1])
        line, inside, result = x[i, j], mask[i * full, j * full], out[i, j]
        for a, b in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            if 0 <= a < x.shape[0] and 0 <= b < x.shape[1]:
                weights = w[min(a, i), min(b, j)]
                _pull(result, gains[0], weights, line, x[a, b], inside, mask[a * full, b * full])
        _pull(result, gains[1], w[i, j], line, line[step:], inside, inside[step:])
        _pull(result[step:], gains[1], w[i, j], line[step:], line, inside, inside[step:])


@kernel
def _plane_sums(
    x: Array,
    p: Array,
    q: Array,
    places: Array,
    sharpness: float,
    mask: Array,
    step: int,
    gains: Array,
    first: int,
    stop: int,
) -> Array:
    length, one = x.shape[2], np.float32(1)
    g, u, v = np.zeros((3, 3, length), np.float32)
    a, b, terms, sums = (
        places[0],
        places[1],
        np.zeros((5, length), np.float32),
        np.zeros((5, length)),
    )
    for index in range(first, stop):
        i, j = divmod(index, x.shape[1])
        _differences(x, mask, i, j, step, gains, g)
        _differences(p, mask, i, j, step, gains, u)
        _differences(q, mask, i, j, step, gains, v)
        for k in range(length):
            u0, u1, u2, v0, v1, v2 = u[0, k], u[1, k], u[2, k], v[0, k], v[1, k], v[2, k]
            g0 = g[0, k] + a[k] * u0 + b[k] * v0
            g1 = g[1, k] + a[k] * u1 + b[k] * v1
            g2 = g[2, k] + a[k] * u2 + b[k] * v2
            w = one / np.sqrt(one + sharpness * (g0 * g0 + g1 * g1 + g2 * g2))
            terms[0, k] += w * (g0 * u0 + g1 * u1 + g2 * u2)
            terms[1, k] += w * (g0 * v0 + g1 * v1 + g2 * v2)
            terms[2, k] += w * (u0 * u0 + u1 * u1 + u2 * u2)
            terms[3, k] += w * (u0 * v0 + u1 * v1 + u2 * v2)
            terms[4, k] += w * (v0 * v0 + v1 * v1 + v2 * v2)
        if index % 32 == 31 or index == stop - 1:  # Short sums keep float32's digits.
            for row in range(5):
                for k in range(length):
                    sums[row, k] += terms[row, k]
                    terms[row, k] = 0
    return sums


class CompiledHuber(Huber):
    """The same values from NumPy arrays, without the fields of differences."""

    def __init__(self, system: System, regularization: float, edge_scale: float) -> None:
        super().__init__(system, regularization, edge_scale)
        self._masks: dict[int, Array] = {}

    @staticmethod
    def _lines(images: Array) -> Array:
        return images.reshape(images.shape[0], -1, images.shape[-2] * images.shape[-1])

    def _mask(self, images: Array) -> Array:
        """Return the mask in the layout of the images, or without one a single line of ones."""
        batch, mask = images.shape[-1], self._system.mask
        if batch not in self._masks:
            mask = np.ones((1, *images.shape[-2:]), bool) if mask is None else mask
            whole = np.array(np.broadcast_to(mask, (*mask.shape[:-1], batch)), np.uint8, order="C")
            self._masks[batch] = self._lines(whole)
        return self._masks[batch]

    def _sweep(
        self, function: Callable[..., Any], gain: float, power: int, *arguments: Any
    ) -> list[Any]:
        images = arguments[0]
        given = [
            self._lines(each) if np.shape(each) == images.shape else each for each in arguments
        ]
        gains = np.array([gain, gain * self._system.slice_gain**power], np.float32)
        given += [self._mask(images), images.shape[-1], gains]
        count = given[0].shape[0] * given[0].shape[1]
        return parallel_ranges(lambda *part: function(*given, *part), count, 4 * images.size, 8)

    def diffusivity(self, images: Array) -> Array:
        out = np.empty_like(images)
        self._sweep(_diffusivity, self._steepness, 1, images, out)
        return out

    def add_diffusion(self, target: Array, sign: float, images: Array, diffusivity: Array) -> None:
        self._sweep(_diffuse, sign * self.regularization, 2, images, diffusivity, target)

    def in_plane(self, images: Array, one: Array, other: Array, place: Array, unit: float) -> Array:
        places = np.tile(place.astype(np.float32), images.shape[-2])
        sharpness = np.float32(self._sharpness(unit))
        parts = self._sweep(_plane_sums, 1 / unit, 1, images, one, other, places, sharpness)
        sums = sum(parts[1:], parts[0]).reshape(5, -1, images.shape[-1]).sum(axis=1)
        return self.regularization * unit**2 * sums
