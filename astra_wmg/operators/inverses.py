"""Approximate inverses M on the user's flat vectors, each with a root F such that `F F^T = M`."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np
import scipy

from ..multigrid.cycles.base import Cycle
from ..objective.system import System
from ..runtime.threads import thread_count
from ..runtime.vectors import Array, ratio
from .chains import noise
from .probed import Probed, spectrum
from .structure import join, split

# No wave counts as seen less than this share of the diagonal, or its gain would be unsafe.
_FAINTEST = 0.01


class Inverse(Protocol):
    """All three products take and return matrices with a column for each vector."""

    @property
    def width(self) -> int:
        """The number of F's columns."""

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        """Apply M or its transpose."""

    def root(self, columns: Array) -> Array:
        """Apply F."""

    def root_transpose(self, columns: Array) -> Array:
        """Apply the transpose of F."""


class Cycles:
    """A cycle for each block of the unknowns."""

    def __init__(self, cycles: list[Cycle]) -> None:
        self.cycles, self._projectors = cycles, [each.system.projector for each in cycles]

    @property
    def width(self) -> int:
        return sum(each.width for each in self.cycles)

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        parts = zip(self.cycles, split(columns, self._projectors), strict=True)
        return join([cycle.apply(part, transpose) for cycle, part in parts], self._projectors)

    def root(self, columns: Array) -> Array:
        pieces = np.split(columns, np.cumsum([each.width for each in self.cycles[:-1]], dtype=int))
        parts = zip(self.cycles, pieces, strict=True)
        return join([cycle.root(part) for cycle, part in parts], self._projectors)

    def root_transpose(self, columns: Array) -> Array:
        parts = zip(self.cycles, split(columns, self._projectors), strict=True)
        return np.concatenate([cycle.root_transpose(part) for cycle, part in parts])


class SeriesFilter:
    """A filter over time and space, for frames that a penalty ties together.

    The penalty mixes the views of all frames, so the data term counts by its mean response. But a
    wave that changes quickly in time meets the few views of a single frame, which see it either not
    at all or fully. So the response is raised toward what one view sees. Cosine waves suit the
    derivatives, which end at the borders.
    """

    def __init__(
        self,
        systems: Sequence[System],
        dims: tuple[int, ...],
        penalty: Probed,
        coefficients: tuple[float, float],
    ) -> None:
        self._dims, projectors = dims, [each.projector for each in systems]
        frequencies = [np.arange(size) / (2 * size) for size in dims]

        def normal(frame: Array) -> Array:
            parts = split(np.broadcast_to(frame, dims).reshape(-1, 1), projectors)
            products = [each.normal(part) for each, part in zip(systems, parts, strict=True)]
            return join(products, projectors).reshape(dims).mean(axis=0)

        radii, impulse = [(size - 1) // 2 for size in dims[1:]], np.zeros(dims[1:])
        impulse[tuple(radii)] = 1
        kernel = normal(impulse)[tuple(slice(2 * radius + 1) for radius in radii)]
        tapers = (np.bartlett(2 * radius + 3)[1:-1] for radius in radii)
        seen = spectrum(kernel * reduce(np.multiply.outer, tapers), frequencies[1:])
        diagonal, plane = float(kernel[tuple(radii)]), projectors[0].plane
        views = plane.geometry.dimsd[-2] if plane.geometry else dims[-1]
        one_view = diagonal / views * dims[-1]
        steps = np.ix_(*(4 * np.sin(np.pi * each) ** 2 for each in frequencies))
        smoothing = penalty.symbol(frequencies) + coefficients[0] + coefficients[1] * sum(steps)
        still = (slice(None), *[slice(1)] * len(radii))
        in_time = np.maximum(smoothing[still] - smoothing.flat[0], 0)
        symbol = np.maximum(seen, _FAINTEST * diagonal) + smoothing
        symbol += one_view * ratio(in_time, in_time + one_view)
        self._root = (np.where(symbol > 0, symbol, 1) ** -0.5).astype(systems[0].dtype)[..., None]
        self.nbytes = self._root.nbytes

    @property
    def width(self) -> int:
        return math.prod(self._dims)

    def _transform(self, function: Any, columns: Array) -> Array:
        values, axes = columns.reshape(*self._dims, -1), range(len(self._dims))
        return function(values, axes=axes, norm="ortho", workers=thread_count())

    def root(self, columns: Array) -> Array:
        waves = columns.reshape(*self._dims, -1) * self._root
        return self._transform(scipy.fft.idctn, waves).reshape(columns.shape)

    def root_transpose(self, columns: Array) -> Array:
        return (self._transform(scipy.fft.dctn, columns) * self._root).reshape(columns.shape)

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        return self.root(self.root_transpose(columns))


class InBasis:
    """An inverse on images, carried over to the coefficients from which `synthesis` makes them.

    If there are more coefficients than pixels, those that make no image see only the penalty.
    `penalty` applies that to a vector of coefficients.
    """

    def __init__(self, inner: Inverse, synthesis: Any, penalty: Any) -> None:
        self._inner, self._synthesis, self._spare = inner, synthesis, 0.0
        if synthesis.shape[1] > synthesis.shape[0]:
            idle = self._idle(noise(synthesis.shape[1])[:, None])[:, 0]
            curvature = float(idle @ penalty(idle))
            self._spare = (float(idle @ idle) / curvature) ** 0.5 if curvature > 0 else 0.0

    @property
    def width(self) -> int:
        return self._inner.width + self._synthesis.shape[1] * bool(self._spare)

    def _image(self, columns: Array) -> Array:
        return np.asarray(self._synthesis.matmat(np.asfortranarray(columns)), columns.dtype)

    def _coefficients(self, columns: Array) -> Array:
        return np.asarray(self._synthesis.rmatmat(np.asfortranarray(columns)), columns.dtype)

    def _idle(self, columns: Array) -> Array:
        return columns - self._coefficients(self._image(columns))

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        step = self._inner.apply(image := self._image(columns), transpose)
        return self._coefficients(step - self._spare**2 * image) + self._spare**2 * columns

    def root(self, columns: Array) -> Array:
        own, rest = np.split(columns, [self._inner.width])
        step = self._coefficients(self._inner.root(own))
        return step + self._spare * self._idle(rest) if self._spare else step

    def root_transpose(self, columns: Array) -> Array:
        own = self._inner.root_transpose(self._image(columns))
        return np.concatenate([own, self._spare * self._idle(columns)]) if self._spare else own
