"""Turn the frames of flats and darks into images, without their bad frames and spots."""

import itertools

import numpy as np

from ..formats.frames import Frames, batches
from ..runtime.notes import say, warn
from ..runtime.vectors import Array
from ..survey.views import spread
from .spots import NOISES

# A frame, or a reading, is unusual only if it is off by this share of the usual level.
_OFF = 0.2
# More sets of flats than this are joined, so that they take little memory.
_MOST_SETS = 8
# The largest readings of detectors with 8 to 16 bits.
_FULL_SCALES = 2 ** np.arange(8, 17) - 1
# Saturation is reported from this share of the readings.
_SATURATED = 0.01


def _good_frames(frames: Frames, name: str) -> Array:
    """Return the numbers of the frames that have the usual level.

    A frame is left out if its mean is far from the median of all means, measured against that
    median, against the scatter of the means, and against the variation within a frame. Telling the
    odd one out takes three frames.
    """
    if frames.shape[0] < 3:
        return np.arange(frames.shape[0])
    images = (
        np.nan_to_num(frames.read(slice(k, k + 1)), posinf=0, neginf=0)
        for k in range(frames.shape[0])
    )
    means, noises = np.transpose(
        [(each.mean(dtype=float), each.std(dtype=float)) for each in images]
    )
    usual = np.median(means)
    good = np.abs(means - usual) <= max(
        _OFF * abs(usual), NOISES * spread(means - usual), np.median(noises)
    )
    if not good.all():
        warn(
            f"Frame {', '.join(map(str, np.flatnonzero(~good)))} of the {len(good)} {name} is left "
            f"out, since it reads {means[~good][0]:.4g} where the others read {usual:.4g}."
        )
    return np.flatnonzero(good)


def _mean_without_spots(frames: Frames) -> Array:
    """Return each pixel's mean, without the readings that lie far above its median."""
    count, rows, columns = frames.shape
    mean = np.empty((rows, columns), np.float32)
    for batch in batches(rows, 4 * count * columns):
        block = frames.read(rows=batch)
        # Of two frames the lower counts, since a spot only adds.
        usual = np.quantile(block, 0.5, axis=0, method="lower")
        noise = spread(np.nan_to_num(np.diff(block, axis=0))) / 2**0.5 if count > 1 else 0
        spots = block > usual + np.maximum(2**0.5 * NOISES * noise, _OFF * np.abs(usual))
        mean[batch] = np.where(spots, 0, block).sum(axis=0, dtype=float) / (~spots).sum(axis=0)
    return mean


def reference_image(frames: Frames, name: str) -> Array:
    """Return the mean of the good flats or darks, without their spots."""
    return _mean_without_spots(frames.picked(_good_frames(frames, name)))


def flat_images(flats: Frames, times: Array | None, views: int) -> tuple[Array, Array | None]:
    """Return the mean of each set of flats, and their shares in each view if there are several.

    `times` gives, for each frame, the number of views that were taken before it.
    """
    good = _good_frames(flats, "flats")
    moments = np.zeros(len(good)) if times is None else times[good]
    sets = [
        np.concatenate(each)
        for each in _in_groups([good[moments == t] for t in np.unique(moments)])
    ]
    images = np.stack([_mean_without_spots(flats.picked(each)) for each in sets])
    if len(sets) == 1 or times is None:
        return images, None
    say("flats", f"The flats were taken at {len(sets)} times, and are interpolated for each view.")
    places = [times[each].mean() - 0.5 for each in sets]
    shares = [np.interp(np.arange(views), places, own) for own in np.eye(len(sets))]
    return images, np.transpose(shares).astype(np.float32)


def _in_groups(sets: list[Array]) -> list[list[Array]]:
    edges = np.linspace(0, len(sets), min(len(sets), _MOST_SETS) + 1).round().astype(int)
    return [sets[first:stop] for first, stop in itertools.pairwise(edges)]


def warn_of_saturation(sample: Array, name: str) -> bool:
    """Warn if many readings sit at the top of a detector's range, and say whether they do."""
    top = float(np.nanmax(sample, initial=0, where=np.isfinite(sample)))
    share = float(np.mean(sample == top))
    if clipped := top in _FULL_SCALES and share > _SATURATED:
        warn(
            f"In the {name}, {share:.0%} of the readings are saturated at {top:.0f}. Thin parts "
            "and the object's rim will come out too faint, which no repair can undo. Scan with a "
            "shorter exposure if you can."
        )
    return bool(clipped)
