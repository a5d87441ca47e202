"""The cheap approximate solve that stands for all detail bands of the pruned cycle.

W^T W is close to a convolution. Its point response is measured with one pair, tapered, and
inverted in Fourier space together with the penalty, between two diagonal scalings that make up
for uneven coverage.
"""

import os
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.fft
import scipy.ndimage

from ..runtime.threads import thread_count
from ..runtime.vectors import Array
from .system import System

_TAPER = int(os.environ.get("TAPER", 16))
_FLOOR = float(os.environ.get("FLOOR", 1))
_MIN_COVERAGE = 0.02


@dataclass(frozen=True)
class Response:
    """A shift-invariant model of `W^T diag(weights) W`.

    Attributes
    ----------
    symbol
        Its half spectrum on the padded `grid`.
    diagonal
        Its diagonal entry.
    coverage
        The true diagonal relative to that, smoothed.
    """

    grid: tuple[int, ...]
    symbol: Array
    diagonal: float
    coverage: Array

    @property
    def nbytes(self) -> int:
        """Memory held."""
        return self.symbol.nbytes + self.coverage.nbytes


def _frequencies(grid: tuple[int, ...]) -> list[Array]:
    axes = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    return list(np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True))


def _sample_points(coverage: Array, radii: list[int]) -> Array:
    """Return well-covered pixels, far enough apart for their responses not to overlap."""
    axes = []
    for size, radius in zip(coverage.shape, radii, strict=True):
        step = max(2 * radius + 1, size // 12)
        reach = (3 * size // 10) // step
        axes.append(size // 2 + step * np.arange(-reach, reach + 1))
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, coverage.ndim)
    covered = coverage[tuple(points.T)]
    if covered.max() <= 0:
        return np.array([np.unravel_index(coverage.argmax(), coverage.shape)])
    return points[covered >= 0.5 * np.median(covered[covered > 0])]


def measure_response(system: System) -> Response:
    """Measure the model of a single problem, at the cost of three projections."""
    dims, dtype = system.dims, system.dtype
    radii = [min(_TAPER, size // 4) for size in dims]
    grid = tuple(
        scipy.fft.next_fast_len(size + radius // 2, real=True)
        for size, radius in zip(dims, radii, strict=True)
    )
    inside = np.ones(dims, bool) if system.mask is None else system.mask[..., 0]
    coverage = system.back(np.ones((*system.projector.dimsd, 1), dtype))[..., 0]
    if system.projector.geometry is None and coverage[inside].min() < 0:
        coverage = inside.astype(dtype)  # Column sums of a general operator mean nothing.
    coverage = scipy.ndimage.uniform_filter(coverage, 5)
    if system.mask is not None:
        coverage *= inside / np.maximum(scipy.ndimage.uniform_filter(inside.astype(dtype), 5), 1e-3)

    points = _sample_points(coverage, radii)
    signs = np.random.default_rng(0).choice([-1, 1], len(points))  # Cancels distant tails.
    impulses = np.zeros((*dims, 1), dtype)
    impulses[(*points.T, 0)] = signs
    echoes = np.pad(system.back(system.forward(impulses))[..., 0], [(r, r) for r in radii])
    windows = np.lib.stride_tricks.sliding_window_view(echoes, [2 * r + 1 for r in radii])
    response = np.mean([sign * windows[tuple(at)] for sign, at in zip(signs, points, strict=True)], 0)
    diagonal = float(response[tuple(radii)])

    offsets = [np.arange(-radius, radius + 1) for radius in radii]
    taper = reduce(np.multiply.outer, [1 - np.abs(axis) / (axis[-1] + 1) for axis in offsets])
    kernel = np.zeros(grid, dtype)
    kernel[np.ix_(*offsets)] = response * taper
    symbol = np.maximum(scipy.fft.rfftn(kernel, workers=thread_count()).real, 0.01 * diagonal)

    # Where views are sparse, the spectrum is a few spokes and the symbol only their mean. The
    # spokes set the step that is safe, so the symbol is raised to their level. It then flattens
    # to a scalar, which also keeps the null space between the spokes clean.
    rays = system.shape[0] if system.weights is None else np.count_nonzero(system.weights)
    sparsity = system.shape[1] / max(rays, 1)
    radius = np.sqrt(sum(frequency**2 for frequency in _frequencies(grid)))
    symbol *= 1 + _FLOOR * sparsity * np.pi * radius

    typical = float(coverage[tuple(points.T)].mean())
    coverage = np.maximum(coverage / typical, _MIN_COVERAGE) if typical > 0 else np.ones(dims, dtype)
    return Response(grid, symbol, diagonal, coverage)


class DetailSolve:
    """A symmetric positive definite approximation to the inverse of a system's matrix."""

    def __init__(self, system: System, response: Response) -> None:
        self._system = system
        plane = len(response.grid)
        # Slices of a stack are coupled by the penalty alone. The halved axis must come last.
        self._axes, self._grid = tuple(range(plane)), response.grid
        extra = (1,) * (len(system.dims) + 1 - plane)
        waves = [4 * np.sin(np.pi * frequency) ** 2 for frequency in _frequencies(response.grid)]
        laplacian = sum(waves[1:], waves[0]).reshape(response.symbol.shape + extra)
        if len(system.dims) > plane and system.smoothing:
            slices = system.dims[-1]
            self._axes, self._grid = (plane, *self._axes), (slices, *self._grid)
            laplacian = laplacian + 4 * np.sin(np.pi * np.arange(slices) / slices)[:, None] ** 2
        symbol = response.symbol.reshape(response.symbol.shape + extra)
        symbol = symbol + system.identity + system.smoothing * laplacian
        self._gain = (1 / np.where(symbol > 0, symbol, symbol.max() or 1)).astype(system.dtype)

        penalty = system.identity + system.smoothing
        share = response.diagonal / (response.diagonal + penalty) if response.diagonal > 0 else 0
        coverage = response.coverage.reshape(response.coverage.shape + extra)
        self._scale = (share * coverage + (1 - share)) ** -0.5
        if system.mask is not None:
            self._scale = self._scale * system.mask

    def apply(self, residual: Array) -> Array:
        """Apply the approximate inverse."""
        options = {"s": self._grid, "axes": self._axes, "workers": thread_count()}
        spectrum = scipy.fft.rfftn(residual * self._scale, **options)
        spectrum *= self._gain
        padded = scipy.fft.irfftn(spectrum, overwrite_x=True, **options)
        return np.multiply(padded[tuple(map(slice, residual.shape))], self._scale, order="C")
