"""A shift-invariant model of `W^T diag(weights) W`: its point response, measured and tapered.

Around a pixel j, `(W^T w W)[j + k, j] ~ kernel[k]`. For dense views the kernel falls as `1 / |k|`,
and its Fourier transform, the symbol, as one over the frequency.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy

from ...objective.system import System
from ...runtime.arrays import rfftn
from ...runtime.devices import HOST, Device
from ...runtime.vectors import Array, ratio

# The response reaches this many pixels. Beyond that, the leaf or a binned start takes over.
_TAPER = 16
# The symbol is raised toward the spokes of a sparse scan by this gain, set on 60 to 180 views.
_SPOKE_GAIN = 2
# Pixels that only faint rays cross are not scaled up further than this weight calls for.
_MIN_WEIGHT = 0.02


@dataclass(frozen=True)
class Response:
    """The model for images of shape `dims`.

    Attributes
    ----------
    kernel
        The tapered response around a pixel.
    sparsity
        The number of pixels for each ray.
    weight
        The mean weight of the rays through each pixel, relative to that of the model, or None
        where that is 1 everywhere.
    device
        Where all but the kernel lives.
    """

    kernel: Array
    weight: Array | None
    dims: tuple[int, ...] = ()
    sparsity: float = 1.0
    device: Device = HOST

    def on(self, system: System) -> "Response":
        """Return the model for the grid and the number of rays of a single problem."""
        device, weights = system.device, system.weights
        rays = system.shape[0] if weights is None else int(device.xp.count_nonzero(weights))
        sparsity = math.prod(system.focus_dims) / max(rays, 1)
        return replace(self, dims=system.dims, sparsity=sparsity, device=device)

    @property
    def radii(self) -> list[int]:
        """The reach of the kernel along each axis."""
        return [size // 2 for size in self.kernel.shape]

    @property
    def diagonal(self) -> float:
        """The model's diagonal entry."""
        return float(self.kernel[tuple(self.radii)])

    @property
    def grid(self) -> tuple[int, ...]:
        """The padded shape on which the model is a product in Fourier space."""
        padded = (size + radius // 2 for size, radius in zip(self.dims, self.radii, strict=True))
        return tuple(scipy.fft.next_fast_len(size, real=True) for size in padded)

    @property
    def frequencies(self) -> list[Array]:
        """Those of `symbol`, in cycles per pixel, along each axis."""
        axes = [*map(np.fft.fftfreq, self.grid[:-1]), np.fft.rfftfreq(self.grid[-1])]
        return [self.device.put(axis.astype(np.float32)) for axis in np.ix_(*axes)]

    @cached_property
    def symbol(self) -> Array:
        """The half spectrum on `grid`."""
        xp, axes = self.device.xp, tuple(range(len(self.grid)))
        kernel = self.device.zeros(self.grid, self.kernel.dtype)
        kernel[tuple(map(slice, self.kernel.shape))] = self.device.put(self.kernel)
        kernel = xp.roll(kernel, tuple(-radius for radius in self.radii), axis=axes)
        symbol = xp.clip(xp.real(rfftn(kernel, self.grid, axes)), 0.01 * self.diagonal, None)
        # Where views are sparse, the spectrum is a few spokes and the symbol only their mean. The
        # spokes set the step that is safe, so the symbol is raised to their level. It then flattens
        # to a scalar, which also keeps the null space between the spokes clean.
        radius = xp.sqrt(sum(frequency**2 for frequency in self.frequencies))
        spokes = xp.clip(np.pi * radius * symbol, None, 2 * self.diagonal)
        return symbol + _SPOKE_GAIN * self.sparsity * spokes

    @property
    def nbytes(self) -> int:
        """Memory held, once the symbol has been asked for."""
        symbol = self.kernel.itemsize * int(np.prod(self.grid)) // 2
        return symbol + (0 if self.weight is None else self.weight.nbytes)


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


def _tapered(response: Array) -> Array:
    radii = (size // 2 for size in response.shape)
    slopes = [1 - np.abs(np.arange(-radius, radius + 1)) / (radius + 1) for radius in radii]
    return response * reduce(np.multiply.outer, slopes)


def measure_response(system: System) -> Response:
    """Measure the model of a single problem. That costs one pair, or two with uneven weights."""
    dims, dtype = system.dims, system.dtype
    radii = [min(_TAPER, size // 8) for size in dims]
    points = _spread_points(system.focus_dims, radii) + (np.array(dims) - system.focus_dims) // 2
    points, responses = _point_responses(system, points, radii)
    if not len(points):  # The rays or the mask miss the middle.
        coverage = np.abs(system.back(np.ones((*system.projector.dimsd, 1), dtype)))
        best = np.array([np.unravel_index(coverage.argmax(), dims)])
        points, responses = _point_responses(system, best, radii)
    kernel = _tapered(responses.sum(axis=0) / max(len(points), 1)).astype(dtype)
    return Response(kernel, _mean_weight(system, points)).on(system)


def far_kernel(system: System) -> Array:
    """Return the response of the middle pixel over half the grid; zeros if no ray sees it.

    A short kernel blurs the rim of a missing wedge, and so takes the frequencies just inside it for
    measured ones. This one has a peak of 1, and is short only along the rotation axis.
    """
    plain, geometry = System(system.projector, tally=system.tally), system.projector.geometry
    along = geometry.rotation_axis if geometry else None
    radii = [
        min(_TAPER, size // 8) if axis == along else max(size // 2 - 1, 0)
        for axis, size in enumerate(system.dims)
    ]
    _, responses = _point_responses(plain, np.array([system.dims]) // 2, radii)
    response = responses.sum(axis=0)
    return _tapered(response / (response[tuple(radii)] or 1)).astype(system.dtype)
