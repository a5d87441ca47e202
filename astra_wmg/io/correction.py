"""From detector readings to line integrals, a few slices at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .frames import EVERYTHING, Frames
from .steadying import Steadying

_ROWS_AT_ONCE = 32


@dataclass(frozen=True)
class Correction:
    """`flat` and `dark` are images or numbers. Without a flat, only the dark is subtracted."""

    images: Frames
    flat: Array | float | None
    dark: Array | float
    logarithm: bool
    steadying: Steadying | None = None

    def sinograms(self, rows: slice, views: slice = EVERYTHING) -> Array:
        """Return (rows, views, columns), with NaN for every reading that cannot be used."""
        if self.steadying is None:
            return self._unmoved(rows, views)
        return self.steadying.apply(self._unmoved, rows, self.images.shape)[:, views]

    def of_views(self, views: Array) -> "Correction":
        """Return the same for some views, by their numbers."""
        steadying = (each := self.steadying) and Steadying(
            each.axis[views], each.along[views], each.roll
        )
        return replace(self, images=self.images.picked(views), steadying=steadying)

    def _unmoved(self, rows: slice, views: slice = EVERYTHING) -> Array:
        def part(reference: Array | float) -> Array | float:
            return reference[rows] if isinstance(reference, np.ndarray) else reference

        with np.errstate(all="ignore"):
            data = self.images.read(views, rows) - part(self.dark)
            if self.flat is not None:
                open_beam = np.float32(part(self.flat) - part(self.dark))
                data /= np.where(open_beam > 0, open_beam, np.nan)
            if self.logarithm:
                data = -np.log(data)
        data[~np.isfinite(data)] = np.nan
        return data.swapaxes(0, 1)

    def count_unusable(self, rows: range) -> tuple[int, int]:
        """Return how many detector pixels are never usable, and how many readings are not."""
        pixels = readings = 0
        for first in rows[::_ROWS_AT_ONCE]:
            bad = np.isnan(self.sinograms(slice(first, min(first + _ROWS_AT_ONCE, rows.stop))))
            pixels, readings = pixels + int(bad.all(axis=1).sum()), readings + int(bad.sum())
        return pixels, readings


class LazySinograms:
    """Some rows of a corrected scan, or the mask of their usable readings, read when sliced."""

    ndim = 3

    def __init__(self, correction: Correction, rows: range, mask: bool = False) -> None:
        self._correction, self._rows, self._mask = correction, rows, mask
        self.shape = (len(rows), correction.images.shape[0], correction.images.shape[2])
        self.dtype = np.dtype(bool if mask else np.float32)

    def __getitem__(self, index: Any) -> Array:
        parts = list(index) if isinstance(index, tuple) else [index]
        at = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[at : at + 1] = [EVERYTHING] * (3 - len(parts) + (at < len(parts)))
        rows, views = self._rows[parts[0]], range(self.shape[1])[parts[1]]
        # A number or a step backward is read as a rising range, and then picked from that.
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in (rows, views)]
        picks = [
            0 if isinstance(each, int) else slice(None, None, int(np.sign(each.step)))
            for each in (rows, views)
        ]
        data = np.empty((*map(len, spans), self.shape[2]), np.float32)
        if data.size:
            (low, high), (first, last) = (sorted((each[0], each[-1])) for each in spans)
            chosen = slice(first, last + 1, abs(spans[1].step))
            data = self._correction.sinograms(slice(low, high + 1), chosen)[:: abs(spans[0].step)]
        data = data[picks[0], picks[1], parts[2]]
        return ~np.isnan(data) if self._mask else data

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


def mean_image(frames: Frames) -> Array:
    """Average flats or darks, without holding them all."""
    total = sum(
        frames.read(slice(first, first + 8)).sum(axis=0, dtype=float)
        for first in range(0, frames.shape[0], 8)
    )
    return np.asarray(total / frames.shape[0], np.float32)
