"""The kernels of an upright scan, for one about x or y or with its detector on its side."""

import itertools
from typing import Any

import numpy as np

from ...geometry import Geometry, from_index_space
from ...runtime.threads import parallel_ranges
from ...runtime.vectors import Array
from .joseph3d import Joseph3D
from .upright import Upright, is_upright

Order = tuple[int, int, int]
_AS_IT_IS, _REVERSED = (0, 1, 2), (2, 1, 0)
# Slices go last where they leave the first place, so that rays at 45 degrees keep their major axis.
_VOLUME_ORDERS = _AS_IT_IS, (1, 2, 0), _REVERSED


def _transposed(array: Array, order: Any) -> Array:
    """Return a contiguous array with its axes in an order."""
    if (source := array.transpose(order)).flags.c_contiguous:
        return source
    target = np.empty(source.shape, source.dtype)
    # Planes across the axis that is last on neither side stay in the cache.
    axis = 0 if order[0] != 2 else 1
    planes = [np.moveaxis(each, axis, 0) for each in (target, source)]

    def copy(first: int, stop: int) -> None:
        for index in range(first, stop):
            planes[0][index] = planes[1][index]

    parallel_ranges(copy, target.shape[axis], 4 * target.size)
    return target


class Turned(Joseph3D):
    """The same matrix as the general projector's. `orders` make the volume and the data upright."""

    def __init__(self, geometry: Geometry, upright: Upright, orders: tuple[Order, Order]) -> None:
        super().__init__(geometry, upright.dtype)
        self._upright, self._orders = upright, orders

    def forward(self, images: Array) -> Array:
        volume, data = ((*order, 3) for order in self._orders)
        return _transposed(self._upright.forward(_transposed(images, volume)), np.argsort(data))

    def back(self, data: Array) -> Array:
        volume, rays = ((*order, 3) for order in self._orders)
        return _transposed(self._upright.back(_transposed(data, rays)), np.argsort(volume))


def turned(geometry: Geometry, dtype: np.dtype[Any]) -> Turned | None:
    """Return the projector for a flat detector, if other orders of axes make its scan upright."""
    for volume, data in itertools.product(_VOLUME_ORDERS, (_AS_IT_IS, _REVERSED)):
        vectors = geometry.vectors[:, [0, 1, 2, 3] if data is _AS_IT_IS else [0, 1, 3, 2]]
        if geometry.cylinder or np.abs(vectors[0, 3]).argmax() != volume[0]:
            continue
        dims, dimsd = (
            tuple(shape[axis] for axis in order)
            for shape, order in ((geometry.dims, volume), (geometry.dimsd, data))
        )
        spacing = geometry.spacing[[*volume]]
        scan = from_index_space(dims, dimsd, geometry.divergent, vectors[..., volume], spacing)
        if is_upright(scan):
            return Turned(geometry, Upright(scan, dtype), (volume, data))
    return None
