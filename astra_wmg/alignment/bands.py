"""The part of a scan on which it is aligned: means of detector rows, read a few at a time."""

from typing import Any, NamedTuple

import numpy as np

from ..runtime import memory
from ..runtime.vectors import Array

_BYTES_AT_ONCE = 2**28
# Rows are judged by this many views. A row counts if it has that share of the fullest one's energy.
_VIEWS, _FILLED = 6, 0.1


class Bands(NamedTuple):
    """Sinograms as (band, view, column): means of `height` rows, `rows` from the middle one."""

    data: Array
    rows: Array
    height: int

    def near(self, row: float, reach: float) -> "Bands":
        """Return the bands within `reach` of a row, and at least the nearest three."""
        distances = np.abs(self.rows - row)
        chosen = distances <= max(reach, np.sort(distances)[:3][-1])
        return Bands(self.data[chosen], self.rows[chosen], self.height)


def is_cut_off(data: Array) -> bool:
    """Say whether the object passes a side of the detector in most views."""
    mean = data.mean(axis=0)
    ends = np.maximum(mean[:, 0], mean[:, -1])
    return bool(np.median(ends) > 0.25 * np.median(mean.max(axis=1)))


def _bridge(data: Array) -> None:
    """Put readings that are not finite on the line between their neighbours."""
    good, columns = np.isfinite(data), np.arange(data.shape[-1])
    for place in zip(*np.nonzero(~good.all(axis=-1)), strict=True):
        known = good[place]
        data[place] = (
            np.interp(columns, columns[known], data[place][known]) if known.any() else np.nan
        )


def _read_rows(sinogram: Any, first: int, stop: int) -> Array:
    part = sinogram[first:stop] if len(sinogram.shape) == 3 else sinogram[...][None]
    data = np.array(part, np.float32, order="C")
    _bridge(data)
    if not (whole := np.isfinite(data[..., 0])).all():  # Lost lines follow the views around them.
        _bridge(data.swapaxes(1, 2))
        data[~whole.any(axis=1)] = 0
    return data


def _scaled(data: Array) -> Array:
    """Scale to a peak of 1, so that squares stay within float32 whatever the unit."""
    data /= max(data.max(), -data.min()) or 1
    return data


def count_rows(sinogram: Any) -> int:
    """Return the number of detector rows or slices."""
    return (1, *sinogram.shape)[-3]


def filled_rows(sinogram: Any) -> Array:
    """Return the rows that hold the specimen, by a few views."""
    if (rows := count_rows(sinogram)) == 1:
        return np.zeros(1, int)
    data = np.array(sinogram[:, :: max(1, sinogram.shape[1] // _VIEWS)], np.float32)
    data = _scaled(np.nan_to_num(data, copy=False, posinf=0, neginf=0))
    data -= data.mean(axis=2, keepdims=True)
    # In the product of neighbours, the noise of a row of air cancels.
    energies = np.einsum("rvc,rvc->r", data[..., 1:], data[..., :-1], dtype=float)
    return (
        np.flatnonzero(energies >= _FILLED * energies.max())
        if energies.max() > 0
        else np.arange(rows)
    )


def spread_bands(sinogram: Any, most: int = 6, height: int = 4) -> Bands:
    """Return a few thin bands, spread over the slices that hold the specimen."""
    rows, filled = count_rows(sinogram), filled_rows(sinogram)
    count = min(most, len(filled))
    height = min(height, len(filled) // count)
    firsts = filled[((np.arange(count) + 0.5) * len(filled) / count - height / 2).astype(int)]
    data = [_read_rows(sinogram, first, first + height).mean(axis=0) for first in firsts]
    return Bands(_scaled(np.stack(data)), firsts + (height - rows) / 2, height)


def all_bands(sinogram: Any, height: int, width: int = 1, shares: Array | None = None) -> Bands:
    """Return the whole detector, binned by `height` rows and `width` columns.

    With `shares`, one for each view, only the mean image is returned.
    """
    views, columns = sinogram.shape[-2:]
    shape = count_rows(sinogram) // height, views if shares is None else 1, columns // width
    # The levels of smoothing take a few copies.
    memory.require(
        16 * np.prod(shape, dtype=float), memory.budget(None), "Aligning", "Bin the data"
    )
    data = np.empty(shape, np.float32)
    step = max(1, _BYTES_AT_ONCE // (4 * height * views * columns))
    for first in range(0, shape[0], step):
        part = data[first : first + step]
        rows = _read_rows(sinogram, first * height, (first + len(part)) * height)
        rows = rows.reshape(len(part), height, views, -1).mean(axis=1)
        rows = rows if shares is None else (shares @ rows)[:, None]
        part[:] = rows[..., : shape[2] * width].reshape(*part.shape, width).mean(axis=-1)
    rows = np.arange(shape[0]) * height + (height - count_rows(sinogram)) / 2
    return Bands(_scaled(data), rows, height)


def binned_views(sinogram: Any, views: slice, tall: int, wide: int) -> Array:
    """Return some views as (rows, views, columns), binned and in the data's own unit.

    They are read a few at a time, which suits files that hold one image each.
    """
    rows, columns = count_rows(sinogram) // tall, sinogram.shape[-1] // wide
    numbers = range(sinogram.shape[-2])[views]
    data = np.empty((rows, len(numbers), columns), np.float32)
    step = max(1, _BYTES_AT_ONCE // (32 * rows * tall * sinogram.shape[-1]))
    for first in range(0, len(numbers), step):
        some = numbers[first : first + step]
        part = np.array(sinogram[..., some.start : some.stop : some.step, :], np.float32, ndmin=3)
        part = part[: rows * tall, :, : columns * wide].reshape(rows, tall, -1, columns, wide)
        known = np.isfinite(part)
        with np.errstate(invalid="ignore"):
            sums = np.where(known, part, 0).sum(axis=(1, 4))
            data[:, first : first + step] = sums / known.sum(axis=(1, 4))
    return _read_rows(data, 0, rows)
