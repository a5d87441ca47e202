"""Offsets of the detector's pixels and of whole views, as unknowns that are eliminated.

An offset with the variance s^2, seen by rays of total weight n whose noise has the variance v, is
best estimated as the share `n s^2 / (n s^2 + v)` of their mean misfit. The objective that is left
is that of a misfit from which `1 - sqrt(1 - share)` of this mean has been taken.
"""

import math

import numpy as np
import scipy

from ..runtime.devices import HOST, device_of, namespace
from ..runtime.vectors import Array, ratio


def _sums(values: Array, axes: tuple[int, ...]) -> Array:
    """Return sums that are few enough for the host."""
    return HOST.put(namespace(values).sum(values, axis=axes, keepdims=True))


class Offsets:
    """The offsets of a batch, by the ratio `n s^2 / v` for each of their cosine waves.

    Parameters
    ----------
    columns, views
        The ratios for waves across the detector and along the views, or None where there are no
        such offsets. They broadcast against the data's means over the views, and over the detector.
    weights
        Those of the rays.
    view_axis
        The axis of the views in the data. That of the columns is the next.
    free
        1 for the columns that may have an offset of their own, and 0 for the others.
    broad
        This many of the longest waves across the detector run through all columns, free or not.
        A gap in a broad offset would draw a sharp ring. In 3D that holds for those which differ
        from row to row.
    """

    def __init__(
        self,
        columns: Array | None,
        views: Array | None,
        weights: Array | None,
        view_axis: int,
        free: Array | None = None,
        broad: int = 0,
    ) -> None:
        self.columns, self.views, self._free = columns, views, free
        self._weights, self._view_axis, self._broad = weights, view_axis, broad
        detector = (*range(view_axis), view_axis + 1)
        self._kinds = []
        for ratios, summed, along, allowed in (
            (columns, (view_axis,), detector, None if free is None or free.all() else free),
            (views, detector, (view_axis,), None),
        ):
            if ratios is not None:
                totals = None if weights is None else _sums(weights, summed) ** 0.5
                self._kinds.append((1 - (1 + ratios) ** -0.5, summed, along, totals, allowed))

    def binned(self, dimsd: tuple[int, ...], weights: Array | None) -> "Offsets":
        """Return the offsets of a binned scan, which has the longer of these waves."""
        axis, columns, views, free = self._view_axis, self.columns, self.views, self._free
        if columns is not None:
            columns = columns[tuple(map(slice, dimsd))]
        if free is not None and free.shape[axis + 1] > dimsd[-1]:
            free = np.minimum.reduceat(free, 2 * np.arange(dimsd[-1]), axis + 1)
        views = None if views is None else views.take(range(dimsd[axis]), axis)
        return Offsets(columns, views, weights, axis, free, self._broad)

    def _where_free(self, waves: Array, taken: Array, free: Array, along: tuple[int, ...]) -> Array:
        """Return a share of some waves, of which the short ones leave out the fixed columns."""

        def masked(values: Array) -> Array:
            return scipy.fft.dctn(free * scipy.fft.idctn(values, axes=along), axes=along)

        short = np.arange(waves.shape[along[-1]]) >= self._broad
        short = short.reshape(-1, *[1] * (waves.ndim - 1 - along[-1]))
        if len(along) > 1:  # What all rows share would be slow to tell from the object there.
            short = short | (np.arange(len(waves)) == 0).reshape(-1, *[1] * (waves.ndim - 1))
        return np.where(short, masked(taken * masked(short * waves)), taken * waves)

    def remove(self, data: Array, transpose: bool = False) -> Array:
        """Take the offsets' part out of a batch, in place.

        With `transpose`, apply the transpose of that map in the weighted inner product.
        """
        for taken, summed, along, roots, free in self._kinds[:: -1 if transpose else 1]:
            if roots is None:
                means = _sums(data, summed) / math.prod(data.shape[axis] for axis in summed)
            else:
                means = ratio(_sums(data * self._weights, summed), roots)
            waves = scipy.fft.dctn(means, axes=along)
            waves = taken * waves if free is None else self._where_free(waves, taken, free, along)
            found = scipy.fft.idctn(waves, axes=along).astype(means.dtype)
            data -= device_of(data).put(found if roots is None else ratio(found, roots))
        return data
