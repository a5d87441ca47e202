"""What the images themselves say about a scan: their levels, and the tilt axis."""

import warnings

import numpy as np

from ..formats.frames import Frames
from ..runtime.vectors import Array

_SAMPLES = 12
# The direction of the axis shows in images of this size, if one way is that many times as steady.
_FEWEST_LINES, _CLEARLY = 16, 3


def sampled(images: Frames) -> slice:
    """Return the numbers of a few images, spread over the scan."""
    return slice(None, None, -(-images.shape[0] // _SAMPLES))


def sample(images: Frames) -> Array:
    """Return those images."""
    return images.read(sampled(images))


def _clear_side(sides: list[Array], low: float, high: float, bright: bool | None) -> Array:
    """Return the side that sees no object, of two at different levels, as in an offset scan."""
    darker, brighter = sorted(sides, key=np.nanmedian)
    if bright is None:
        # Air is the same in every view and row. Failing that, its line integrals are about 0.
        dark_change, bright_change = (
            np.nanstd(np.nanmean(side, axis=-1)) for side in (darker, brighter)
        )
        if max(dark_change, bright_change) > 3 * min(dark_change, bright_change) + 0.01 * (
            high - low
        ):
            bright = bool(bright_change < dark_change)
        else:
            bright = bool(np.nanmedian(darker) > 0.02 * (high - low))
    return brighter if bright and low >= 0 else darker


def levels(images: Array, bright: bool | None = None) -> tuple[float, float, float]:
    """Return the level at the detector's clear edges, and a low and a high level.

    `bright` says whether the images are transmission, if that is known.
    """
    margin = max(1, images.shape[-1] // 50)
    images = np.where(np.isfinite(images), images, np.nan)
    sides = [images[..., :margin], images[..., -margin:]]
    sides = [side for side in sides if not np.isnan(side).all()]
    if not sides:
        raise ValueError("The images hold no finite values at their edges. Check the file.")
    low, high = map(float, np.nanpercentile(images, [0.5, 99.5]))
    if np.ptp([np.nanmedian(side) for side in sides]) > 0.15 * (high - low):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Rows without any reading.
            sides = [_clear_side(sides, 0.0 if bright else low, high, bright)]
    return float(np.nanmedian(sides)), low, high


def tilt_axis_is_horizontal(images: Array) -> bool:
    """Say so if columns keep their mass from view to view better than rows do, as slices must."""
    images = np.abs(np.nan_to_num(images - np.nanmedian(images)))

    def variation(profiles: Array) -> float:
        return float(profiles.std(axis=0).mean() / max(profiles.mean(), 1e-30))

    return variation(images.mean(axis=1)) < 0.8 * variation(images.mean(axis=2))


def shadows_move_vertically(images: Array) -> bool:
    """Say whether the axis is horizontal, by what changes from view to view.

    Shadows move across the axis, so each line across it keeps its mass and those along it do not.
    """
    if min(images.shape[1:]) < _FEWEST_LINES or len(images) < 4:
        return False
    images, verdicts = np.nan_to_num(images, posinf=0, neginf=0), []
    # Mass is kept in line integrals, and it is not yet known whether the images are those.
    for values in (images, np.log(np.maximum(images, 0.01 * images.max() + 1e-30))):
        changes = values - values.mean(axis=0, dtype=float)
        changes -= changes.mean(axis=(1, 2), keepdims=True)
        rows, columns = (changes.mean(axis=k).var() * changes.shape[k] + 1e-30 for k in (2, 1))
        verdicts.append(np.log(rows / columns))
    return bool(max(verdicts, key=abs) > np.log(_CLEARLY))
