"""A sample of a scan's images, and the levels that it shows."""

import warnings

import numpy as np

from ..formats.frames import Frames
from ..runtime.vectors import Array

# A guess looks at this many images.
SAMPLES = 12
# The direction of the axis and the shape of the beam show only in images with this many lines.
FEWEST_LINES = 16
# The beam's shape is sought in images of about this many columns, in so many rounds of a fit.
SMALL = 128
ROUNDS = 8
# An edge of the detector, which is taken to see air, is one part in this many of its width.
_EDGE = 50
# The low and the high level leave out the few readings of faulty pixels.
_PERCENTILES = (0.5, 99.5)
# If the edges differ by this share of the range of the readings, one of them sees the object.
_COVERED = 0.15
# One edge is the steadier if the other varies this many times as much.
_STEADIER = 3
# Variations below this share of the range are noise.
_NOISE = 0.01
# A level below this share of the range counts as 0.
_NEAR_ZERO = 0.02


def sampled(images: Frames) -> slice:
    """Return the numbers of a few images, spread over the scan."""
    return slice(None, None, -(-images.shape[0] // SAMPLES))


def sample(images: Frames) -> Array:
    """Return those images."""
    return images.read(sampled(images))


def edge_width(columns: int) -> int:
    """Return how many columns at each side of a detector are its edge."""
    return max(1, columns // _EDGE)


def _clear_side(sides: list[Array], low: float, high: float, bright: bool | None) -> Array:
    """Return the side that sees no object, of two at different levels, as in an offset scan.

    Air is the same in every view and row, so it is the steadier side. If both are as steady, it is
    the darker one if that reads about 0, as line integrals do, and else the brighter one.
    """
    darker, brighter = sorted(sides, key=np.nanmedian)
    if bright is None:
        dark_change, bright_change = (
            np.nanstd(np.nanmean(side, axis=-1)) for side in (darker, brighter)
        )
        noise = _NOISE * (high - low)
        if max(dark_change, bright_change) > _STEADIER * min(dark_change, bright_change) + noise:
            bright = bool(bright_change < dark_change)
        else:
            bright = bool(np.nanmedian(darker) > _NEAR_ZERO * (high - low))
    return brighter if bright and low >= 0 else darker


def levels(images: Array, bright: bool | None = None) -> tuple[float, float, float]:
    """Return the level at the detector's clear edges, and a low and a high level.

    `bright` says whether the images are transmission, if that is known. A long object may
    cover the edges in most views, and the open beam is then the brightest that they read.
    """
    margin = edge_width(images.shape[-1])
    images = images[:, :: max(images.shape[1] // SMALL, 1)]
    images = np.where(np.isfinite(images), images, np.nan)
    sides = [images[..., :margin], images[..., -margin:]]
    sides = [side for side in sides if not np.isnan(side).all()]
    if not sides:
        raise ValueError("The images hold no finite values at their edges. Check the file.")
    low, high = map(float, np.nanpercentile(images, _PERCENTILES))
    if np.ptp([np.nanmedian(side) for side in sides]) > _COVERED * (high - low):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Rows without any reading.
            sides = [_clear_side(sides, 0.0 if bright else low, high, bright)]
    by_view = np.ma.median(np.ma.masked_invalid(np.hstack(sides)), axis=(1, 2))
    if bright and by_view.max() - np.nanmedian(sides) > _COVERED * (high - low):
        return float(by_view.max()), low, high
    return float(np.nanmedian(sides)), low, high
