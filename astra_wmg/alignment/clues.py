"""What the data say of a scan's motion: how far it turned, which way, and whether it shook."""

from typing import NamedTuple

import numpy as np
import scipy

from ..runtime.vectors import Array, ratio
from ..survey.trial import FEWEST
from .bands import Bands
from .levels import FEWEST_ROWS
from .opposites import GAP_STEPS, has_opposites, match_opposites
from .orbit import ROUNDING, Orbit

# Views are compared on at most this many columns.
_COLUMNS = 96
# Slopes are smoothed over this many of those columns, which calms their noise.
_BLUR = 1.2
# Two views show the same if their slopes correlate by this share of what can be expected.
_ALIKE = 0.7
# Neighbours that correlate less than this are mostly noise, and show no period.
_NOISY = 0.2
# The likeness must first fall, and then rise again by this share of that of neighbours.
_RETURN = 0.4
# Of the peaks that reach this share of the highest, the first is the period.
_AS_HIGH = 0.9
# The last view repeats the first if they differ by less than this share of what neighbours do.
_REPEATS = 0.2
# The middle and the width of a shadow are smoothed over this many views.
_MOMENT_VIEWS = 5
# They vary if they then change by this share, which is more than noise does.
_VARIES = 0.03
# The median second difference of independent shifts is this many times their rms.
_MEDIAN_JUMP = 1.65


class Agreement(NamedTuple):
    """Differences between views, each as a share of the difference between any two views.

    Attributes
    ----------
    opposite
        The difference between rays that an orbit takes for the same. It is about 1 if the orbit is
        wrong.
    floor
        The part of it that noise and the step between views account for. It is about 1 if the views
        are all alike.
    repeats
        Whether the last view is the first again, or after half a turn its mirror image.
    axis
        The column of the axis about which they were compared, if any were.
    """

    opposite: float = 1.0
    floor: float = 1.0
    repeats: bool = False
    axis: float | None = None


def _slopes(data: Array) -> tuple[Array, int]:
    """Return smoothed slopes on fewer columns, and the size of those."""
    size = -(-data.shape[2] // _COLUMNS)
    slopes = scipy.ndimage.gaussian_filter1d(data, _BLUR * size, order=1, mode="nearest")
    return slopes[..., ::size].astype(float), size


def _power(values: Array) -> float:
    return float(np.square(values).mean())


def _normalised(slopes: Array) -> Array:
    return ratio(slopes, np.linalg.norm(slopes, axis=1, keepdims=True))


def _refined(peaks: Array, before: Array, top: Array, after: Array) -> Array:
    """Return the places of peaks, by a parabola through each and its two neighbours."""
    return peaks + ratio(after - before, 4 * top - 2 * (before + after))


def compare_views(bands: Bands, orbit: Orbit) -> Agreement:
    """Compare the rays that an orbit measures twice, about the axis that suits it best."""
    unknown = Agreement()
    if not has_opposites(orbit, bands.data.shape[2]):
        return unknown
    axis = np.median(orbit.axis) + match_opposites(bands, orbit).offsets.across
    order = np.argsort(orbit.angles)
    angles, (slopes, size) = orbit.angles[order], _slopes(bands.data[:, order])
    reach = int(min(axis, bands.data.shape[2] - 1 - axis) / size) - 1
    if reach < 2:
        return unknown
    places = np.arange(-reach, reach + 1) * size
    views, turned = np.arange(len(angles)), angles[:, None] + orbit.opposite(places)

    def sample(which: Array, columns: Array) -> Array:
        where = np.broadcast_arrays(np.arange(len(slopes))[:, None, None], which, columns / size)
        return scipy.ndimage.map_coordinates(slopes, where, order=1, mode="nearest")

    one, mirrored = sample(views[:, None], axis + places), -sample(views[:, None], axis - places)
    difference = one + sample(np.interp(turned, angles, views), axis - places)
    valid = turned <= orbit.span + (0 if orbit.closed else GAP_STEPS * orbit.step)
    if orbit.closed:  # Stripes are the same in all views, and differ between the sides.
        difference -= (difference * valid).sum(axis=1, keepdims=True) / valid.sum(axis=0).clip(1)
    variation = 2 * _power(one - one.mean(axis=1, keepdims=True))
    if variation <= ROUNDING * max(_power(one), ROUNDING**2):
        return unknown
    first, second, before, last = np.argsort(order)[[0, 1, -2, -1]]
    closing = _power(one[:, first] - (one if orbit.closed else mirrored)[:, last])
    neighbours = _power(one[:, [first, last]] - one[:, [second, before]])
    return Agreement(
        _power(difference[:, valid]) / variation if valid.any() else 1.0,
        _power(np.diff(one, 2, axis=1)) / 3 / variation,
        closing < _REPEATS * max(neighbours, ROUNDING * variation),
        float(axis),
    )


def views_a_turn(bands: Bands) -> float | None:
    """Return after how many views the images come again, if they do."""
    slopes = _slopes(bands.data)[0].swapaxes(0, 1).reshape(bands.data.shape[1], -1)
    slopes = _normalised(slopes - slopes.mean(axis=0))  # Stripes are the same in all views.
    if len(slopes) < FEWEST:
        return None
    likeness = scipy.signal.fftconvolve(slopes, slopes[::-1], axes=0).sum(axis=1)[len(slopes) - 1 :]
    likeness = (likeness / np.arange(len(slopes), 0, -1))[:-2]
    # Neighbours differ by their noise and one step. Views a turn apart differ by no more.
    peaks = scipy.signal.find_peaks(likeness, height=_ALIKE * likeness[1])[0]
    peaks = peaks[(likeness - np.minimum.accumulate(likeness))[peaks] > _RETURN * likeness[1]]
    if likeness[1] < _NOISY or not peaks.size:
        return None
    peak = peaks[(likeness[peaks] > _AS_HIGH * likeness[peaks].max()).argmax()]
    return float(_refined(peak, *likeness[peak - 1 : peak + 2]))


def stage_signs(bands: Bands, angles: Array, moves: Array) -> Array:
    """Return how the centre of mass follows (stage, view) moves in pixels: across, and along."""
    mass = np.maximum(bands.data, 0).astype(float)
    totals = mass.sum(axis=(0, 2))
    places = mass.sum(axis=0) @ np.arange(mass.shape[2]), bands.rows @ mass.sum(axis=2)
    terms = np.column_stack([*moves, np.cos(angles), np.sin(angles), np.ones_like(angles)])
    return np.linalg.lstsq(terms, ratio(np.array(places), totals).T)[0][: len(moves)].T


def repeats_itself(bands: Bands) -> bool:
    """Say whether the second half of the views is the first again, as for a symmetric object."""
    slopes, half = _slopes(bands.data)[0], bands.data.shape[1] // 2
    slopes -= slopes.mean(axis=1, keepdims=True)
    return _power(slopes[:, :half] - slopes[:, half : 2 * half]) < 0.5 * _power(slopes)


def moments_vary(bands: Bands) -> bool:
    """Say whether the shadow's middle or width changes with the view, as a square's do not."""
    mass, columns = bands.data.sum(axis=0, dtype=float), np.arange(bands.data.shape[2])
    total, first, second = (mass @ columns**power for power in range(3))
    with np.errstate(all="ignore"):
        moments = first / total, second / total - (first / total) ** 2
        middle, spread = scipy.ndimage.uniform_filter1d(np.array(moments), _MOMENT_VIEWS)
        scale = abs(spread.mean())
        return bool(max(spread.std() / scale, middle.std() / scale**0.5) > _VARIES)


def _steps(profiles: Array) -> Array:
    """Return the shift from each of (view, place) to the next, or NaN where they differ much."""
    slopes = scipy.ndimage.gaussian_filter1d(profiles.astype(float), _BLUR, order=1, mode="nearest")
    slopes = _normalised(slopes)
    size = 2 * slopes.shape[1] - 1
    spectra = scipy.fft.rfft(slopes[1:], size) * scipy.fft.rfft(slopes[:-1, ::-1], size)
    likeness = scipy.fft.irfft(spectra, size)
    peaks = likeness[:, 1:-1].argmax(axis=1) + 1
    before, top, after = (likeness[np.arange(len(peaks)), peaks + side] for side in (-1, 0, 1))
    return np.where(top > _ALIKE, _refined(peaks, before, top, after), np.nan)


def jitter(bands: Bands) -> float:
    """Return by about how many pixels rms the views jump, across the axis or along it."""
    order = [(bands.data.mean(axis=0), 1), (bands.data.mean(axis=2).T, bands.height)]
    sizes = [0.0]
    for profiles, size in order:
        if min(profiles.shape) >= FEWEST_ROWS:
            jumps = np.abs(np.diff(_steps(profiles))) * size
            if np.isfinite(jumps).mean() > 0.5:
                sizes.append(float(np.nanmedian(jumps)) / _MEDIAN_JUMP)
    return max(sizes)
