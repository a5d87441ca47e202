"""A scan on disk as line integrals, which are read and corrected a few rows at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..formats.frames import EVERYTHING, Frames
from ..runtime.vectors import Array
from . import corrected
from .base import Block, Correction
from .hardening import Hardening
from .logarithm import Logarithm
from .steadying import Steadying

_ROWS_AT_ONCE = 32


@dataclass(frozen=True)
class CorrectedFrames:
    """Images with the steps that turn them into line integrals."""

    images: Frames
    steps: tuple[Correction, ...]

    @property
    def logarithm(self) -> bool:
        """Whether the images are transmissions, whose logarithm is taken."""
        return Logarithm() in self.steps

    @property
    def hardening(self) -> tuple[float, ...] | bool:
        """The coefficients against beam hardening that the scan's file gave, or False."""
        return next(
            (step.coefficients for step in self.steps if isinstance(step, Hardening)), False
        )

    @property
    def steadying(self) -> Steadying | None:
        """The step that moves the views, if there is one."""
        return next((step for step in self.steps if isinstance(step, Steadying)), None)

    def steadied(self, steadying: Steadying) -> "CorrectedFrames":
        """Return the same images with this step in the place of any earlier one of its kind."""
        others = (step for step in self.steps if step is not self.steadying)
        return replace(self, steps=(*others, steadying))

    def of_views(self, views: Array) -> "CorrectedFrames":
        """Return the same for some views, by their numbers."""
        steps = tuple(step.of_views(views) for step in self.steps)
        return CorrectedFrames(self.images.picked(views), steps)

    def sinograms(self, rows: slice, views: slice = EVERYTHING) -> Array:
        """Return (rows, views, columns), with NaN for every reading that cannot be used."""
        count, height, _ = self.images.shape

        def read(wanted: range) -> Block:
            values = self.images.read(views, slice(wanted.start, wanted.stop))
            return Block(values.swapaxes(0, 1), wanted, range(count)[views])

        return corrected(self.steps, read, range(height)[rows], height)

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

    def __init__(self, frames: CorrectedFrames, rows: range, mask: bool = False) -> None:
        self._frames, self._rows, self._mask = frames, rows, mask
        self.shape = (len(rows), frames.images.shape[0], frames.images.shape[2])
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
            data = self._frames.sinograms(slice(low, high + 1), chosen)[:: abs(spans[0].step)]
        data = data[picks[0], picks[1], parts[2]]
        return ~np.isnan(data) if self._mask else data

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)
