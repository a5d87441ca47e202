"""The cheap approximate solve that stands for all detail bands of the pruned cycle.

W^T W is close to a convolution. Its point response is measured with one pair, tapered, and
inverted in Fourier space together with the penalty, between two diagonal scalings that make up
for uneven ray weights. Scaling for the number of views that see a pixel was measured to slow
convergence: the directions that are seen keep their full response.

    S = D F^-1 (symbol + lambda L)^-1 F D
"""

import math

import numpy as np

from ...objective.system import System
from ...runtime.arrays import as_factor, filtered, reshape
from ...runtime.devices import namespace
from ...runtime.vectors import Array, dot
from .response import Response

# With this many pixels a ray and no smoothing, a scalar does as well as the filter.
_SCALAR_SPARSITY = 3
# A taper of the reach R flattens the true spectrum 1 / |k| below the frequency _KNEE / (R + 1). A
# grid of N pixels does so below _KNEE / N.
_KNEE = 0.34


def untapered(response: Response, system: System) -> Array:
    """Return the symbol with its rise toward low frequencies, which the taper had flattened."""
    geometry = system.projector.plane.geometry
    along = None if geometry is None else geometry.rotation_axis
    axes = [axis for axis in range(len(response.dims)) if axis != along]
    knee = _KNEE / (max(response.radii[axis] for axis in axes) + 1)
    lowest = _KNEE / max(response.dims[axis] for axis in axes)
    squares = sum(response.frequencies[axis] ** 2 for axis in axes) + lowest**2
    raised = response.symbol * system.device.xp.clip(knee**2 / squares, 1.0, None) ** 0.5
    if geometry is not None:
        return raised
    # Another operator need not rise like a projection. A constant image shows how far it does.
    shadow = system.forward(np.ones((*system.dims, 1), system.dtype))
    level = dot(shadow, shadow)[0] / system.shape[1]
    return np.minimum(raised, np.maximum(response.symbol, level))


def for_batch(values: Array, system: System) -> Array:
    """Return values on the grid of one slice with the further axes of a system's images."""
    return reshape(values, *values.shape, *[1] * (len(system.dims) + 1 - values.ndim))


def inverse(symbol: Array) -> Array:
    """Return the filter that undoes a symbol, and passes little where that is zero."""
    xp = namespace(symbol)
    return 1 / xp.where(symbol > 0, symbol, float(xp.max(symbol)) or 1.0)


def wants_filter(system: System, sparsity: float) -> bool:
    """Say whether the Fourier filter does better than a scalar."""
    return bool(system.lambda_gradient or system.further) or sparsity <= _SCALAR_SPARSITY


class Convolution:
    """Products in Fourier space on a model's grid. If `coupled`, they span a stack's slices."""

    def __init__(self, system: System, response: Response, coupled: bool) -> None:
        plane = len(response.grid)
        self._axes, self._grid = tuple(range(plane)), response.grid
        self._waves = [
            2 * system.device.xp.sin(np.pi * for_batch(each, system))
            for each in response.frequencies
        ]
        if coupled and len(system.dims) > plane:
            # Slices of a stack are coupled by the penalty alone. The halved axis must come last.
            slices = system.dims[-1]
            self._axes, self._grid = (plane, *self._axes), (slices, *self._grid)
            between = 2 * system.slice_gain * np.sin(np.pi * np.arange(slices) / slices)
            self._waves.append(system.device.put(between[:, None].astype(np.float32)))

    @property
    def laplacian(self) -> Array:
        """The symbol of `grad^T grad`."""
        return sum((wave**2 for wave in self._waves[1:]), self._waves[0] ** 2)

    def apply(self, images: Array, gain: Array) -> Array:
        """Multiply the spectra of a batch by `gain`."""
        return filtered(images, gain, self._grid, self._axes)


class DetailSolve:
    """A symmetric positive definite approximation to the inverse of a system's matrix.

    Without a `response` it is a scalar. `alone` says that no coarse correction goes with it.
    """

    def __init__(
        self, system: System, diagonal: float, response: Response | None, alone: bool = False
    ) -> None:
        self._dims = self._padded = system.dims
        self._scalar = 1 / (diagonal + system.lambda_identity or 1)
        self._scale = (
            None
            if system.mask is None
            else system.device.zeros((), system.dtype) + as_factor(system.mask)
        )
        self._gain: Array | None = None
        if response is None:
            return
        if alone or wants_filter(system, response.sparsity):
            symbol = untapered(response, system) if alone else response.symbol
            self._design_filter(system, response, for_batch(symbol, system))
        if response.weight is not None:
            further = system.further.diagonal / (2 * len(system.dims)) if system.further else 0
            share = diagonal / (
                diagonal + system.lambda_identity + system.lambda_gradient + further
            )
            scale = for_batch(share * response.weight + (1 - share), system)
            self._scale = scale**-0.5 if self._scale is None else self._scale * scale**-0.5

    def _design_filter(self, system: System, response: Response, symbol: Array) -> None:
        self._filter = Convolution(system, response, bool(system.lambda_gradient))
        symbol = symbol + system.lambda_identity + system.lambda_gradient * self._filter.laplacian
        if system.further:
            frequencies = [each.ravel() for each in response.frequencies]
            symbol = symbol + system.further.symbol(frequencies)[..., None]
        self._gain, self._padded = (
            inverse(symbol),
            (*response.grid, *self._dims[len(response.grid) :]),
        )

    @property
    def width(self) -> int:
        """The number of columns of its root, which are the pixels of the filter's padded grid."""
        return math.prod(self._padded)

    def _half(self, values: Array) -> Array:
        if self._gain is None:
            return self._scalar**0.5 * values
        return self._filter.apply(values, self._gain**0.5)

    def root(self, columns: Array) -> Array:
        """Apply the root, whose product with its transpose is the approximate inverse."""
        step = self._half(columns.reshape(*self._padded, -1))[tuple(map(slice, self._dims))]
        return np.ascontiguousarray(step if self._scale is None else step * self._scale)

    def root_transpose(self, residual: Array) -> Array:
        """Apply the transpose of the root."""
        padded = np.zeros((*self._padded, residual.shape[-1]), residual.dtype)
        padded[tuple(map(slice, self._dims))] = residual * (
            1 if self._scale is None else self._scale
        )
        return self._half(padded).reshape(self.width, -1)

    def apply(self, residual: Array) -> Array:
        """Apply the approximate inverse."""
        if self._scale is not None:
            residual = residual * self._scale
        if self._gain is None:
            step = self._scalar * residual
        else:
            step = self._filter.apply(residual, self._gain)
        if self._scale is not None:
            step *= self._scale
        return step
