"""The gaps between a detector's modules, which its software fills with the type's largest value."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ..formats.frames import Frames, Index
from ..runtime.notes import counted, say
from ..runtime.vectors import Array
from . import levels
from .layout import Arranged

# Beside a saturated region the readings come near the top. Beside a gap they stay below this share.
_FAR_BELOW = 0.9


def _load_blanked(frames: Frames, gaps: Array, index: Index) -> Array:
    return np.where(gaps[index[1:]], np.float32("nan"), frames[index].astype(np.float32))


def _enclosed(full: Array, is_live: Array) -> Array:
    """Return the runs of `full` pixels in each row that have a live pixel at both ends."""
    columns, last = np.arange(full.shape[1]), full.shape[1] - 1
    before = np.maximum.accumulate(np.where(full, 0, columns), axis=1)
    after = np.minimum.accumulate(np.where(full, last, columns)[:, ::-1], axis=1)[:, ::-1]
    return full & np.take_along_axis(is_live, before, 1) & np.take_along_axis(is_live, after, 1)


def find_gaps(images: Array) -> Array | None:
    """Return the pixels that hold the largest value in all of some images, and are not saturated.

    No turning object leaves air enclosed within a row, and no counter of 32 bits fills up.
    """
    if images.dtype.kind not in "ui" or images.max() < (top := np.iinfo(images.dtype).max):
        return None
    if images.dtype.itemsize > 2:  # Dectris marks faulty pixels with the value below the largest.
        return images.min(axis=0) >= top - 1
    full, is_live = (images == top).all(axis=0), images.max(axis=0) < _FAR_BELOW * top
    rows = full.all(axis=1, keepdims=True)
    live_rows = (is_live | full).all(axis=1, keepdims=True) & ~rows
    lines = scipy.ndimage.minimum_filter1d(full, levels.FEWEST_LINES, axis=0)  # No hot pixels.
    gaps = _enclosed(full, is_live) & lines | _enclosed(rows.T, live_rows.T).T
    return scipy.ndimage.binary_propagation(gaps, mask=full) if gaps.any() else None


def without_gaps(frames: Arranged) -> Arranged:
    """Return the frames with NaN in any gaps."""
    gaps = find_gaps(frames.views[levels.sampled(frames.views), slice(None), slice(None)])
    if gaps is None or not gaps.any():
        return frames
    say(
        "gaps",
        f"The largest value of their type stands in {counted(int(gaps.sum()), 'detector pixel')} "
        "throughout. Those are taken for gaps, and are left out.",
    )
    return frames.each(lambda each: replace(each, load=partial(_load_blanked, each, gaps)))
