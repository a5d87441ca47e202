"""Bin a scan by two: pixels, detector pixels, and views that are close neighbours."""

import math
import operator
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..geometry import Geometry
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..objective.system import System
from ..projectors.base import Projector
from ..runtime.arrays import contiguous, correlated, on_axis, reshape
from ..runtime.devices import HOST, device_of, namespace
from ..runtime.vectors import Array, ratio
from .transfers import Transfer

# Two views merge if no pixel's shadow moves by more than this many pixels between them. That takes
# in N / 2 views of N pixels over half a turn. Merging sparser ones cost more than it saved.
_MERGE_DISTANCE = 3.6
# Binned rays go without weights if no more than this share of the views found no partner.
_FEW_SINGLES = 0.02
# Keys' cubic at a quarter of the way between its middle samples.
_CUBIC = np.array([-9, 111, 29, -3]) / 128


def _view_distance(geometry: Geometry, one: Array, other: Array) -> Array:
    """Return how far, in pixels, the rays of pairs of views lie apart within the grid."""
    points, rays = geometry.corner_rays
    points = points - (geometry.grid - 1) / 2
    feet = points - rays * (points * rays).sum(axis=-1, keepdims=True)
    turn = np.linalg.norm(rays[one] - rays[other], axis=-1) * max(geometry.dims) / 2
    return np.maximum(turn, np.linalg.norm(feet[one] - feet[other], axis=-1)).max(axis=1)


def _pair_views(geometry: Geometry) -> Array:
    """Return the two views of each binned view. One without a partner is listed twice."""
    count = len(geometry.vectors)
    by_angle = np.argsort(geometry.view_angles, kind="stable")
    best = np.repeat(np.arange(count)[:, None], 2, axis=1)
    for order in (np.arange(count), by_angle):
        close = _view_distance(geometry, order[:-1], order[1:]) <= _MERGE_DISTANCE
        pairs, index = [], 0
        while index < count:
            merged = int(index + 1 < count and close[index])
            pairs.append((order[index], order[index + merged]))
            index += 1 + merged
        if len(pairs) < len(best):
            best = np.array(pairs)
    return best


def _halves(values: Array, axis: int, count: int) -> tuple[Array, Array]:
    """Return the first and second members of `count` pairs; an odd last one pairs with itself."""
    if values.shape[axis] < 2 * count:
        values = namespace(values).concat(
            [values, values[on_axis(axis, slice(-1, None))]], axis=axis
        )
    return values[on_axis(axis, slice(0, 2 * count, 2))], values[
        on_axis(axis, slice(1, 2 * count, 2))
    ]


def cubic(size: int, dtype: np.dtype) -> csr_array:
    """Return the interpolation along one axis, from binned pixels to `size` fine ones."""
    fine = np.arange(size)[:, None]
    toward = np.where(fine % 2, 1, -1)
    columns = np.clip(fine // 2 + toward * np.arange(-1, 3), 0, (size - 1) // 2)
    places = np.repeat(fine, 4), columns.ravel()
    return csr_array((np.tile(_CUBIC, size).astype(dtype), places), shape=(size, (size + 1) // 2))


def oversampled(geometry: Geometry) -> bool:
    """Say whether the rays are so far apart that they suit the next coarser grid as they are."""
    return geometry.pitch >= 1.5


class Binning:
    """The step from a scan to one of half its resolution, and back.

    An odd grid grows by a pixel, and an odd detector loses its last one. The slices of a stack
    stay as they are, and so do the data without `rays`.

    Attributes
    ----------
    rays
        The number of fine rays for which a binned one of weight 1 stands.
    share
        The cost of a binned projection relative to a fine one, by rays times steps.
    """

    def __init__(self, fine: Geometry, rays: bool = True) -> None:
        self.fine, self.bins_rays = fine, rays
        self._pairs = (
            _pair_views(fine) if rays else np.arange(fine.detector[1]).repeat(2).reshape(-1, 2)
        )
        rows, columns = np.minimum(fine.detector[::2], 1 + rays)
        self.coarse = fine.coarsened(2, rows, columns, self._pairs)
        self._counts = 1 + (self._pairs[:, 0] != self._pairs[:, 1])
        self.rays = int(rows * columns) * float(self._counts.mean())
        self.share = math.prod(self.coarse.dimsd) / math.prod(fine.dimsd) / 2

    def _ray_means(self, values: Array) -> Array:
        view_axis, device = self.fine.ndim - 2, device_of(values)
        for axis, count in enumerate(self.coarse.dimsd):
            if axis != view_axis:
                values = operator.add(
                    *_halves(values, axis, min(count, max(values.shape[axis] // 2, 1)))
                )
        means = device.xp.take(values, device.put(self._pairs[:, 0]), axis=view_axis)
        means += device.xp.take(values, device.put(self._pairs[:, 1]), axis=view_axis)
        means *= 0.5**self.fine.ndim
        return means

    def bin_rays(self, data: Array, weights: Array | None) -> tuple[Array, Array | None]:
        """Return binned data and weights, for all detector rows or for some."""
        if not self.bins_rays:
            return data, weights
        if weights is None:
            data = self._ray_means(data)
        else:
            data, weights = self._ray_means(data * weights), self._ray_means(weights)
            data = ratio(data, weights)
        if np.ptp(self._counts) and (self._counts == 1).mean() > _FEW_SINGLES:
            shape = (*data.shape[: self.fine.ndim], *[1] * (data.ndim - self.fine.ndim))
            counts = (self._counts / self._counts.mean()).astype(np.float32)
            device = device_of(data)
            counts = device.put(counts.reshape(-1, *[1] * (data.ndim - self.fine.ndim + 1)))
            weights = counts * (device.zeros(shape) + 1 if weights is None else weights)
        return data, weights

    def restrict(self, images: Array) -> Array:
        """Return the means of blocks of pixels. A number stays what it is."""
        if images.ndim == 0:
            return images
        for axis in range(self.fine.ndim):
            one, other = _halves(images, axis, (images.shape[axis] + 1) // 2)
            images = one | other if images.dtype == namespace(images).bool else (one + other) / 2
        return contiguous(images)

    def bin(self, batch: Batch, plane: Projector) -> Batch:
        """Return the binned problems. They go to the host unless `plane` projects on a GPU."""
        system, start = batch.system, batch.masked_start()
        data, weights = self.bin_rays(batch.data, system.weights)
        coupled = system.projector.plane is not system.projector
        binned = System(
            system.projected_by(plane).projector,
            weights,
            None if system.mask is None else self.restrict(system.mask),
            slice_gain=system.slice_gain * (2 if coupled else 1),
            focus=tuple(slice(part.start // 2, -(-part.stop // 2)) for part in system.focus),
            tally=system.tally.scaled(self.share),
            device=system.device,
        )
        sides = batch.bounds.lower, batch.bounds.upper
        bounds = Bounds(*(None if side is None else self.restrict(side) for side in sides))
        start = None if start is None else self.restrict(start)
        offsets = batch.offsets and batch.offsets.binned(self.coarse.dimsd, weights)
        result = Batch(binned, data, start, bounds, offsets)
        return result if plane.on_gpu else result.moved(HOST)

    @cached_property
    def _interpolation(self) -> Transfer:
        return Transfer(tuple(cubic(size, np.dtype(np.float32)) for size in self.fine.dims))

    def interpolate(self, images: Array, mask: Array | None = None) -> Array:
        """Return binned images on the fine grid, using no pixel outside their `mask`."""
        if mask is not None:
            xp, sums = namespace(images), images
            shares = xp.astype(mask, images.dtype)
            for axis in range(self.fine.ndim):
                sums, shares = (correlated(each, [0.2] * 5, axis) for each in (sums, shares))
            images = xp.where(mask, images, sums / xp.clip(shares, 1e-3, None))
        fine = contiguous(self._interpolation.prolong(images))
        return reshape(fine, *self.fine.dims, *images.shape[self.fine.ndim :])


def binnings(
    geometry: Geometry, is_too_large: Callable[[Geometry, int], bool], keep_wide_rays: bool = False
) -> tuple[Binning, ...]:
    """Return the steps that halve a scan for as long as it is too large.

    `is_too_large` gets each scan and the number of steps that led to it. With `keep_wide_rays`, a
    step halves the grid alone where the rays already suit the coarser one.
    """
    steps: list[Binning] = []
    while is_too_large(geometry, len(steps)):
        steps.append(Binning(geometry, rays=not (keep_wide_rays and oversampled(geometry))))
        geometry = steps[-1].coarse
    return tuple(steps)
