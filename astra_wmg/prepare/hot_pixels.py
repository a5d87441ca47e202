"""Pixels of a camera that read too high in every view, where no darks take that away.

Behind a dense part a few counts are a large share of the reading, and draw a ring.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..formats.frames import Frames, Index
from ..runtime.notes import counted, say
from ..runtime.vectors import Array
from ..survey.views import spread
from . import levels
from .spots import FEWEST_ROWS, NOISES

# A hot pixel stands this many times as far above those means as they differ. Corners have 1.
_PEAKED = 1.3
# The steps to the eight pixels around one.
_AROUND = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column])


def _around(images: Array, places: Array) -> Array:
    """Return the readings around some (row, column), along the last axis."""
    near, last = np.abs(places[:, None] + _AROUND), np.array(images.shape[-2:]) - 1
    rows, columns = np.moveaxis(last - np.abs(last - near), -1, 0)
    return images[..., rows, columns]


def find_hot_pixels(sample: Array) -> Array:
    """Return the (row, column) of the pixels that stand above those around them in some views.

    A pixel must stand above the mean of each two opposite neighbours, as no line or corner does.
    """
    mean = sample.mean(axis=0)
    wide = np.pad(mean, 1, "reflect")
    beside = (wide[1:-1, :-2] + wide[1:-1, 2:] + wide[:-2, 1:-1] + wide[2:, 1:-1]) / 4
    # The noise of counts grows with their root.
    excess = np.nan_to_num((mean - beside) / np.sqrt(np.where(beside > 0, beside, np.nan)))
    places = np.argwhere(excess > NOISES * spread(excess[::2, ::2].ravel()))
    own, around = sample[:, *places.T], _around(sample, places)
    rise, noise = own.mean(axis=0), (own - np.median(around, axis=-1)).std(axis=0)
    pairs = (around + around[..., ::-1]).mean(axis=0) / 2
    above = rise - pairs.max(axis=-1)
    is_sure = above > NOISES / 2 * noise / len(sample) ** 0.5
    return places[is_sure & (above > _PEAKED * np.ptp(pairs, axis=-1))]


def _load_mended(frames: Frames, places: Array, index: Index) -> Array:
    rows = range(frames.shape[1])[index[1]]
    first, stop = max(rows[0] - 1, 0), min(rows[-1] + 2, frames.shape[1])
    images = np.array(frames[index[0], slice(first, stop), slice(None)])
    own = places[slice(*np.searchsorted(places[:, 0], [rows[0], rows[-1] + 1]))] - [first, 0]
    images[:, *own.T] = np.sort(_around(images, own))[..., len(_AROUND) // 2]
    return images[:, rows[0] - first : rows[-1] + 1 - first : rows.step, index[2]]


def without_hot_pixels(views: Frames) -> Frames:
    """Return images of counts in which each hot pixel reads the median of those around it."""
    if min(views.shape) < FEWEST_ROWS or not len(
        places := find_hot_pixels(sample := levels.sample(views).copy())
    ):
        return views
    sample[:, *places.T] = np.median(_around(sample, places), axis=-1)
    places = np.unique(np.vstack([places, find_hot_pixels(sample)]), axis=0)  # Those that they hid.
    say(
        "hot",
        f"The pixels around them replace {counted(len(places), 'hot pixel')}, which read too high "
        "in all views. Give --darks to subtract them instead.",
    )
    return replace(views, load=partial(_load_mended, views, places))
