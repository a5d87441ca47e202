"""Turn the frames of flats and darks into images, without their bad frames and spots."""

import itertools

import numpy as np

from ..formats.frames import Frames
from ..runtime.notes import say, warn
from ..runtime.vectors import Array, ratio
from ..survey.views import spread

# A frame is bad if its level is off by this share of the usual one, and by that many times the
# scatter of the others.
_OFF, _SCATTERS = 0.2, 6
# A reading is a spot if it passes the median of the frames by this many times their noise.
_NOISES = 6
# More sets of flats than this are joined, so that they take little memory.
_MOST_SETS = 8
_BYTES_AT_ONCE = 2**25


def _good_frames(frames: Frames, name: str) -> Array:
    """Return the numbers of the frames that have the usual level."""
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
        _OFF * abs(usual), _SCATTERS * spread(means - usual), np.median(noises)
    )
    if not good.all():
        warn(
            f"Frame {', '.join(map(str, np.flatnonzero(~good)))} of the {len(good)} {name} is left "
            f"out, since it reads {means[~good][0]:.4g} where the others read {usual:.4g}."
        )
    return np.flatnonzero(good)


def _mean_without_spots(frames: Frames) -> Array:
    count, rows, columns = frames.shape
    mean, step = (
        np.empty((rows, columns), np.float32),
        max(1, _BYTES_AT_ONCE // (4 * count * columns)),
    )
    for first in range(0, rows, step):
        block = frames.read(rows=slice(first, first + step))
        # Of two frames the lower counts, since a spot only adds.
        usual = np.quantile(block, 0.5, axis=0, method="lower")
        noise = spread(np.nan_to_num(np.diff(block, axis=0))) / 2**0.5 if count > 1 else 0
        spots = block > usual + np.maximum(2**0.5 * _NOISES * noise, _OFF * np.abs(usual))
        mean[first : first + step] = np.where(spots, 0, block).sum(axis=0, dtype=float) / (
            ~spots
        ).sum(axis=0)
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
    if clipped := top + 1 in 2 ** np.arange(8, 17) and share > 0.01:
        warn(
            f"In the {name}, {share:.0%} of the readings are saturated at {top:.0f}. Thin parts "
            "and the object's rim will come out too faint, which no repair can undo. Scan with a "
            "shorter exposure if you can."
        )
    return bool(clipped)


def exposure_shown(sample: Array, flat: Array, dark: Array | float) -> float | None:
    """Return the views' exposure over that of the flats, if the detector's ends show level air."""
    passed, columns = (
        ratio(np.nan_to_num(sample - dark), np.nan_to_num(flat - dark)),
        flat.shape[-1],
    )
    end, (low, high) = max(1, columns // 40), np.quantile(passed, [0.02, 0.9])
    if columns < 8 * end:
        return None
    # Each end, and the columns a little further in, by view.
    firsts = 0, 3 * end, columns - 4 * end, columns - end
    air = np.array([np.median(passed[..., k : k + end], axis=(1, 2)) for k in firsts])
    level = float(np.median(air))
    even = np.ptp(np.median(air, axis=1)) < 0.05 * (level - low) and high < 1.1 * level
    return level if even and level > 0 else None
