"""The cheap approximate solve that stands for all detail bands of the pruned cycle.

W^T W is close to a convolution. Its point response is measured with one pair, tapered, and
inverted in Fourier space together with the penalty, between two diagonal scalings that make up
for uneven ray weights. Scaling for the number of views that see a pixel was measured to slow
convergence: the directions that are seen keep their full response.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.fft
import scipy.ndimage

from ...objective.system import System
from ...runtime.threads import thread_count
from ...runtime.vectors import Array, ratio

_TAPER = 16
_SPOKE_GAIN = 2
# With this many pixels a ray and no smoothing, a scalar does as well as the filter.
_SCALAR_SPARSITY = 3
_MIN_WEIGHT = 0.02


@dataclass(frozen=True)
class Response:
    """A shift-invariant model of `W^T diag(weights) W`.

    Attributes
    ----------
    symbol
        Its half spectrum on the padded `grid`.
    diagonal
        Its diagonal entry.
    sparsity
        Pixels per ray.
    weight
        The mean weight of the rays through each pixel, relative to that of the model, or None
        where that is 1 everywhere.
    """

    grid: tuple[int, ...]
    symbol: Array
    diagonal: float
    sparsity: float
    weight: Array | None

    @property
    def nbytes(self) -> int:
        """Memory held."""
        return self.symbol.nbytes + (0 if self.weight is None else self.weight.nbytes)


def _frequencies(grid: tuple[int, ...]) -> list[Array]:
    axes = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    return list(
        np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True)
    )


def _spread_points(dims: tuple[int, ...], radii: list[int]) -> Array:
    """Return pixels around the middle, far enough apart for their responses not to overlap."""
    axes = []
    for size, radius in zip(dims, radii, strict=True):
        step = max(2 * radius + 1, size // 12)
        reach = (3 * size // 10) // step
        axes.append(size // 2 + step * np.arange(-reach, reach + 1))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(dims))


def _point_responses(system: System, points: Array, radii: list[int]) -> tuple[Array, Array]:
    """Return those of the points that rays cover well, and the response around each."""
    signs = np.random.default_rng(0).choice([-1, 1], len(points))  # Cancels distant tails.
    impulses = np.zeros((*system.dims, 1), system.dtype)
    impulses[(*points.T, 0)] = signs
    echo = system.back(system.forward(system.confine(impulses)))[..., 0]
    peaks = signs * echo[tuple(points.T)]
    covered = (peaks > 0) & (peaks >= 0.5 * np.median(peaks))
    echo = np.pad(echo, [(radius, radius) for radius in radii])
    windows = np.lib.stride_tricks.sliding_window_view(echo, [2 * radius + 1 for radius in radii])
    responses = windows[tuple(points.T)] * signs.reshape(-1, *[1] * len(radii))
    return points[covered], responses[covered]


def _mean_weight(system: System, points: Array) -> Array | None:
    if system.weights is None:
        return None
    used = system.weights > 0
    if not used.any() or np.ptp(system.weights[used]) == 0:
        return None
    plain = replace(system, weights=None)
    weighted, counted = (
        scipy.ndimage.uniform_filter(plain.back(rays)[..., 0], 5)
        for rays in (system.weights, used.astype(system.dtype))
    )
    seen = counted > 1e-3 * counted.max()
    weight = ratio(weighted, counted) * seen
    typical = weight[tuple(points.T)].mean() if len(points) else 0
    return np.where(seen, np.maximum(weight / typical, _MIN_WEIGHT), 1) if typical > 0 else None


def measure_response(system: System) -> Response:
    """Measure the model of a single problem, for one pair; uneven weights cost another."""
    dims, dtype = system.dims, system.dtype
    radii = [min(_TAPER, size // 8) for size in dims]
    grid = tuple(
        scipy.fft.next_fast_len(size + radius // 2, real=True)
        for size, radius in zip(dims, radii, strict=True)
    )
    points, responses = _point_responses(system, _spread_points(dims, radii), radii)
    if not len(points):  # The rays or the mask miss the middle.
        coverage = np.abs(system.back(np.ones((*system.projector.dimsd, 1), dtype)))
        best = np.array([np.unravel_index(coverage.argmax(), dims)])
        points, responses = _point_responses(system, best, radii)
    response = responses.sum(axis=0) / max(len(points), 1)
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
    symbol += _SPOKE_GAIN * sparsity * np.minimum(np.pi * radius * symbol, 2 * diagonal)
    return Response(grid, symbol, diagonal, sparsity, _mean_weight(system, points))


def wants_filter(system: System, sparsity: float) -> bool:
    """Say whether the Fourier filter does better than a scalar."""
    return bool(system.smoothing) or sparsity <= _SCALAR_SPARSITY


class DetailSolve:
    """A symmetric positive definite approximation to the inverse of a system's matrix.

    Without a `response` it is a scalar.
    """

    def __init__(self, system: System, diagonal: float, response: Response | None) -> None:
        self._scalar = 1 / (diagonal + system.identity or 1)
        self._scale = None if system.mask is None else system.mask.astype(system.dtype)
        self._gain: Array | None = None
        if response is None:
            return
        extra = (1,) * (len(system.dims) + 1 - len(response.grid))
        if wants_filter(system, response.sparsity):
            self._design_filter(system, response, extra)
        if response.weight is not None:
            share = diagonal / (diagonal + system.identity + system.smoothing)
            scale = (share * response.weight + (1 - share)).reshape(response.weight.shape + extra)
            self._scale = scale**-0.5 if self._scale is None else self._scale * scale**-0.5

    def _design_filter(self, system: System, response: Response, extra: tuple[int, ...]) -> None:
        plane = len(response.grid)
        self._axes, self._grid = tuple(range(plane)), response.grid
        waves = [4 * np.sin(np.pi * frequency) ** 2 for frequency in _frequencies(response.grid)]
        laplacian = sum(waves[1:], waves[0]).reshape(response.symbol.shape + extra)
        if len(system.dims) > plane and system.smoothing:
            # Slices of a stack are coupled by the penalty alone. The halved axis must come last.
            slices = system.dims[-1]
            self._axes, self._grid = (plane, *self._axes), (slices, *self._grid)
            laplacian = laplacian + 4 * np.sin(np.pi * np.arange(slices) / slices)[:, None] ** 2
        symbol = response.symbol.reshape(response.symbol.shape + extra)
        symbol = symbol + system.identity + system.smoothing * laplacian
        self._gain = (1 / np.where(symbol > 0, symbol, symbol.max() or 1)).astype(system.dtype)

    def apply(self, residual: Array) -> Array:
        """Apply the approximate inverse."""
        if self._scale is not None:
            residual = residual * self._scale
        if self._gain is None:
            step = self._scalar * residual
        else:
            options = {"s": self._grid, "axes": self._axes, "workers": thread_count()}
            spectrum = scipy.fft.rfftn(residual, **options)
            spectrum *= self._gain
            padded = scipy.fft.irfftn(spectrum, overwrite_x=True, **options)
            step = np.ascontiguousarray(padded[tuple(map(slice, residual.shape))])
        if self._scale is not None:
            step *= self._scale
        return step
