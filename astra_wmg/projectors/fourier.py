"""Parallel-beam projection through the Fourier slice theorem, in N^2 log N.

Each of ASTRA's parallel kernels is a filter on the slice. The image's spectrum is sampled along
each view by ducc0's non-uniform FFT, up to the detector's sampling frequency, so that the first
alias is there too, and folded into the detector's spectrum. Further aliases are left out.

For a view across the direction n, `data^(k) = sum_m footprint^(k + m) image^((k + m) n)`, where k
is in cycles per detector pixel, and m runs over those aliases.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry
from ..runtime.cache import SETUP_CACHE, digest
from ..runtime.jit import kernel
from ..runtime.threads import parallel_ranges, thread_count
from ..runtime.vectors import Array, as_batch, one_by_one
from .base import Projector
from .native.planar import Planar

KERNELS = ("linear", "line", "strip", "distance_driven")
# `Projector.deviation`, as measured on dense, sparse and wedge scans, lambda 0.1 to 3 diagonals.
_DEVIATION = {"linear": 0.025, "strip": 0.016, "distance_driven": 0.025, "line": 0.08}
# With this many rays a pixel and no missing wedge, the deviation was at most that share as large.
_DENSE, _DENSE_SHARE = 0.7, 0.6
# The non-uniform FFT is asked for this accuracy, which is well below the left-out aliases.
_EPSILON = 1e-3


class Sampling(NamedTuple):
    """The highest frequency, in cycles per pixel, and the width of a wide ray, in columns."""

    highest: float = 1.0
    ray_width: float = 1.0


_USUAL = Sampling()


@kernel
def _fill_filter(views: Array, period: int, code: int, gains: Array, places: Array) -> None:
    """Write each sample's factor, and its place in the image's spectrum in radians."""
    for view in range(len(views)):
        down, along, shift, gain, breadth = views[view]
        major, minor = max(abs(down), abs(along)), min(abs(down), abs(along))
        # Every footprint is a convolution of boxes; the last is the detector's pixel.
        boxes = (major, (major, minor, minor, 0.0)[code], breadth if code >= 2 else 0.0)
        turn, phase = np.exp(2j * np.pi * shift / period), gain + 0j
        for sample in range(gains.shape[1]):
            frequency, value = sample / period, 1.0
            for box in boxes:
                angle = np.float32(np.pi * box * frequency)
                value *= np.sin(angle) / angle if angle else 1.0
            gains[view, sample] = phase * value
            phase *= turn
            for axis, rate in enumerate((down, along)):
                places[view, sample, axis] = (
                    2 * np.pi * (rate * frequency - round(rate * frequency))
                )
        gains[view, 0] /= 2  # Each sample stands for its mirror image too, but this has none.


@kernel
def _fold(samples: Array, gains: Array, period: int, spectra: Array) -> None:
    """Add filtered samples and their mirror images to the half spectra of the views."""
    for view in range(len(samples)):
        for first in range(0, samples.shape[1], period):
            values, factors, out = samples[view, first:], gains[view, first:], spectra[view]
            count = min(period, len(values))
            for k in range(min(count, len(out))):
                out[k] += values[k] * factors[k]
            out[0] += (values[0] * factors[0]).conjugate()
            for k in range(period - len(out) + 1, count):
                out[period - k] += (values[k] * factors[k]).conjugate()


@kernel
def _unfold(spectra: Array, gains: Array, period: int, samples: Array) -> None:
    """Write the transpose of `_fold`, for the half spectra of real views."""
    for view in range(len(samples)):
        for first in range(0, samples.shape[1], period):
            values, factors, half = samples[view, first:], gains[view, first:], spectra[view]
            count = min(period, len(values))
            for k in range(min(count, len(half))):
                values[k] = half[k] * factors[k].conjugate()
            for k in range(len(half), count):
                values[k] = (half[period - k] * factors[k]).conjugate()


def _detector_map(geometry: Geometry) -> tuple[Array, Array]:
    """Return, per view, the detector columns per pixel along each axis, and that of pixel 0."""
    start = geometry.pixels_of(np.zeros(3))[:, 1]
    rates = [geometry.pixels_of(np.eye(3)[axis])[:, 1] - start for axis in (1, 2)]
    return np.stack(rates, axis=1), start


def sample_counts(geometry: Geometry, sampling: Sampling = _USUAL) -> tuple[int, int]:
    """Return the period of the detector's transform, and the samples of the spectrum a view."""
    rates, start = _detector_map(geometry)
    centre, half = (
        start + rates @ (np.array(geometry.dims) - 1) / 2,
        np.abs(rates) @ geometry.dims / 2,
    )
    # No copy of the image's shadow, a period away, may fall on the detector.
    needed = np.maximum(centre + half, geometry.dimsd[1] - 1 - (centre - half)).max()
    density = np.linalg.norm(rates, axis=1)
    period = scipy.fft.next_fast_len(
        int(max(needed + 2 * density.max() + 4, geometry.dimsd[1])), True
    )
    return period, math.ceil(period * sampling.highest / density.min() - 1e-6)


class _Transform:
    """The filter and the non-uniform FFT of one scan."""

    def __init__(
        self,
        geometry: Geometry,
        kernel: str,
        dtype: np.dtype[Any],
        threads: int,
        sampling: Sampling,
    ) -> None:
        rates, start = _detector_map(geometry)
        self.period, count = sample_counts(geometry, sampling)
        # ducc0 counts pixels from the middle of the grid.
        shifts = -(start + rates @ (np.array(geometry.dims) // 2))
        rays = geometry.vectors[:, 0, 1:]
        chords = np.linalg.norm(rays * geometry.spacing[1:], axis=1) / np.linalg.norm(rays, axis=1)
        gains, breadths = (
            chords * np.linalg.norm(rates, axis=1),
            np.full(len(rates), sampling.ray_width),
        )
        views = np.column_stack([rates, shifts, gains, breadths])
        self.gains = np.empty((len(views), count), np.result_type(dtype, np.complex64))
        places, code = np.empty((len(views), count, 2), dtype), KERNELS.index(kernel)
        parallel_ranges(
            lambda a, b: _fill_filter(views[a:b], self.period, code, self.gains[a:b], places[a:b]),
            len(views),
            20 * self.gains.size,
        )
        self._places, self._dims, self._threads = places.reshape(-1, 2), geometry.dims, threads
        self._idle: deque[Any] = deque()
        self.nbytes = self.gains.nbytes + 2 * places.nbytes + 4 * self.gains.size

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": deque()}  # ducc0's plans cannot be pickled.

    @contextmanager
    def transform(self) -> Iterator[Any]:
        """Lend one of ducc0's plans. They keep state, so threads cannot share one."""
        import ducc0

        try:
            plan = self._idle.pop()
        except IndexError:
            plan = ducc0.nufft.plan(
                nu2u=False,
                coord=self._places,
                grid_shape=self._dims,
                epsilon=_EPSILON if self._places.dtype == np.float32 else _EPSILON**2,
                nthreads=self._threads,
            )
        yield plan
        self._idle.append(plan)


class Fourier(Projector):
    """A projector that is close to a parallel kernel, unless the image is mere noise.

    Its back projection is its exact transpose.
    """

    name = "fourier"
    geometry: Geometry
    kernel: str

    def __init__(
        self,
        geometry: Geometry,
        dtype: np.dtype[Any],
        kernel: str = "linear",
        model: Projector | None = None,
        sampling: Sampling = _USUAL,
    ) -> None:
        self._model, self._sampling = model or Planar(geometry, dtype), sampling
        self.geometry, self.dtype, self.kernel = geometry, dtype, kernel
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.key = digest(self.name, kernel, geometry.key, dtype, *sampling)
        self._plans: dict[int, _Transform] = {}
        dense = (
            math.prod(self.dimsd) >= _DENSE * math.prod(self.dims) and not geometry.limited_angle
        )
        self.deviation = _DEVIATION[kernel] * (_DENSE_SHARE if dense else 1)
        # ASTRA's kernels are not all right on oblong pixels, and their Fourier forms are.
        if not geometry.has_square_pixels:
            self.deviation = math.inf

    @property
    def model(self) -> Projector:
        return self._model

    def _plan(self) -> _Transform:
        threads = thread_count()
        if threads not in self._plans:
            build = partial(
                _Transform, self.geometry, self.kernel, self.dtype, threads, self._sampling
            )
            self._plans[threads] = SETUP_CACHE.get((self.key, threads), build)
        return self._plans[threads]

    def forward(self, images: Array) -> Array:
        return as_batch([self._forward_one(image) for image in one_by_one(images)])

    def back(self, data: Array) -> Array:
        return as_batch([self._back_one(one) for one in one_by_one(data)])

    def _forward_one(self, image: Array) -> Array:
        plan = self._plan()
        gains, period = plan.gains, plan.period
        with plan.transform() as transform:
            samples = transform.u2nu(grid=image.astype(gains.dtype), forward=True)
        samples, data = samples.reshape(gains.shape), np.empty(self.dimsd, self.dtype)

        def finish(first: int, stop: int) -> None:
            spectra = np.zeros((stop - first, period // 2 + 1), gains.dtype)
            _fold(samples[first:stop], gains[first:stop], period, spectra)
            data[first:stop] = scipy.fft.irfft(spectra, period)[:, : self.dimsd[1]]

        parallel_ranges(finish, len(data), 4 * gains.size)
        return data

    def _back_one(self, data: Array) -> Array:
        plan = self._plan()
        gains, period, samples = plan.gains, plan.period, np.empty_like(plan.gains)

        def prepare(first: int, stop: int) -> None:
            spectra = scipy.fft.rfft(data[first:stop], period)
            _unfold(spectra, gains[first:stop], period, samples[first:stop])

        parallel_ranges(prepare, len(data), 4 * gains.size)
        with plan.transform() as transform:
            image = transform.nu2u(points=samples.ravel(), forward=False)
        return image.real * self.dtype.type(2 / period)
