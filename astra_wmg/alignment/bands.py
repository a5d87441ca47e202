"""The part of a scan on which it is aligned: binned views, which are read a few at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..runtime import memory
from ..runtime.threads import row_by_row
from ..runtime.vectors import Array
from ..scan.lazy import ALL

# At most this many readings are held at once while a scan is binned.
_READINGS_AT_ONCE = 2**25
# Rows are judged by this many views.
_VIEWS = 6
# A row holds the specimen if it has this share of the fullest one's energy.
FILLED = 0.1
# A shadow of this share of the darkest one is matter, and no error of the flat field.
MATTER = 0.25
# Rows that are binned to this many still show a roll or a jump of a fraction of a pixel.
_FINE_ROWS = 256
# Rays of a cone beam return within this share of the detector's width from the source's plane.
NEAR_THE_PLANE = 1 / 24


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
    return bool(np.median(ends) > MATTER * np.median(mean.max(axis=1)))


def _bridge(data: Array) -> None:
    """Put readings that are not finite on the line between their neighbours."""
    good, columns = np.isfinite(data), np.arange(data.shape[-1])
    for place in zip(*np.nonzero(~good.all(axis=-1)), strict=True):
        known = good[place]
        data[place] = (
            np.interp(columns, columns[known], data[place][known]) if known.any() else np.nan
        )


def _bridged(data: Array) -> Array:
    """Fill in lost readings from their row, and lost lines from the views around them."""
    lost = ~np.isfinite(data)
    # A wide gap may be the shadow of metal, whose rim reads anything from view to view.
    wide = lost[..., :-2] & lost[..., 1:-1] & lost[..., 2:]
    data[..., :-3][wide[..., 1:]] = data[..., 3:][wide[..., :-1]] = np.nan
    _bridge(data)
    if not (whole := np.isfinite(data[..., 0])).all():
        _bridge(data.swapaxes(1, 2))
        data[~whole.any(axis=1)] = 0
    return data


def scaled(data: Array) -> Array:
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
    data = scaled(np.nan_to_num(data, copy=False, posinf=0, neginf=0))
    data -= data.mean(axis=2, keepdims=True)
    # In the product of neighbours, the noise of a row of air cancels.
    energies = np.einsum("rvc,rvc->r", data[..., 1:], data[..., :-1], dtype=float)
    return (
        np.flatnonzero(energies >= FILLED * energies.max())
        if energies.max() > 0
        else np.arange(rows)
    )


def _binned_blocks(
    sinogram: Any, rows: range, views: slice, tall: int, wide: int
) -> Iterator[tuple[slice, Array]]:
    """Yield a few binned views at a time, with their place. That suits files of one image each."""
    numbers, columns = range(sinogram.shape[-2])[views], sinogram.shape[-1] // wide
    rows = rows[: len(rows) // tall * tall]
    step = max(1, _READINGS_AT_ONCE // (len(rows) * sinogram.shape[-1]))

    def means(values: Array) -> Any:
        values = values.mean(axis=1, dtype=np.float32)
        return sum(values[..., k : columns * wide : wide] for k in range(wide)) / wide

    def known_means(blocks: Array) -> Array:
        if (known := np.isfinite(blocks)).all():
            return means(blocks)
        with np.errstate(invalid="ignore"):
            return means(np.where(known, blocks, 0)) / means(known)

    for first in range(0, len(numbers), step):
        some = numbers[first : first + step]
        index = slice(rows.start, rows.stop), slice(some.start, some.stop, some.step), slice(None)
        part = np.array(sinogram[index[-len(sinogram.shape) :]], np.float32, copy=None, ndmin=3)
        blocks = part.reshape(-1, tall, *part.shape[1:])
        yield slice(first, first + step), row_by_row(known_means, blocks)


def binned_views(
    sinogram: Any, views: slice, tall: int, wide: int, rows: range | None = None
) -> Array:
    """Return some views as (rows, views, columns), binned and in the data's own unit.

    Unlike in the solver's hierarchy, the factors are free and no two views are merged.
    """
    rows = rows or range(count_rows(sinogram))
    shape = len(rows) // tall, len(range(sinogram.shape[-2])[views]), sinogram.shape[-1] // wide
    # The levels of smoothing take a few copies.
    memory.require(
        16 * np.prod(shape, dtype=float), memory.budget(None), "Aligning", "Bin the data"
    )
    data = np.empty(shape, np.float32)
    for place, block in _binned_blocks(sinogram, rows, views, tall, wide):
        data[:, place] = block
    return _bridged(data)


def spread_bands(sinogram: Any, most: int = 6, height: int = 4) -> Bands:
    """Return a few thin bands, spread over the slices that hold the specimen."""
    rows, filled = count_rows(sinogram), filled_rows(sinogram)
    count = min(most, len(filled))
    height = min(height, len(filled) // count)
    firsts = filled[((np.arange(count) + 0.5) * len(filled) / count - height / 2).astype(int)]
    data = [binned_views(sinogram, ALL, height, 1, range(k, k + height)) for k in firsts]
    return Bands(scaled(np.concatenate(data)), firsts + (height - rows) / 2, height)


def _whole(data: Array, height: int, rows: int) -> Bands:
    return Bands(scaled(data), np.arange(len(data)) * height + (height - rows) / 2, height)


def all_bands(sinogram: Any, fewest: int = _FINE_ROWS) -> Bands:
    """Return the whole detector, with its rows binned to no fewer than so many."""
    height = max(1, (rows := count_rows(sinogram)) // fewest)
    return _whole(binned_views(sinogram, ALL, height, 1), height, rows)


def mean_image(sinogram: Any, shares: Array) -> Bands:
    """Return the sum of the views, each times its share, as a scan of one view."""
    height = max(1, (rows := count_rows(sinogram)) // _FINE_ROWS)
    blocks = _binned_blocks(sinogram, range(rows), ALL, height, 1)
    image: Any = sum(shares[place] @ _bridged(block) for place, block in blocks)
    return _whole(image[:, None], height, rows)
