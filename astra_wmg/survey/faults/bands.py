"""The spectrum of the columns' offsets, for bands that are too broad to stand out as stripes.

Opposite views of an object are mirror images, so the parts of them that are odd about the axis
cancel. Those of the offsets add up. A full turn has an opposite for every view. Half a turn of
parallel rays has them only where its ends meet, and shows the offsets as a step there.

Smoothing along the views does not cross that place, and so leaves a step there too. So only views
with independent noise are compared, and not those at the ends of a filter's run.
"""

import numpy as np
import scipy

from ...geometry import Geometry
from ...geometry.axis import find_axis
from ...runtime.vectors import Array, ratio
from ..views import Views

# The step where half a turn ends is estimated from each of these numbers of views on either side.
# More views leave less noise and more of the object, so the best is kept for each wave.
_REACHES = (4, 6, 10, 16, 28, 48)
# The same estimate at this many other places of the scan shows what its usual error is.
_DECOYS = 16
# A polynomial with this many terms stands for the object across the step.
_TERMS = 4
# The axis may wander or lean by this many columns, and opposite views still mirror each other.
_STEADY = 2
# An orbit that rises by more than this share of the detector is a helix, and has no opposite views.
_LEVEL = 0.1
# This factor allows for the error of what is usual, and for waves that share their noise.
_DOUBT = 1.5
# At least this many columns must have a mirror image, or there are no long waves to compare.
_FEWEST_COLUMNS = 16


def _axis_column(geometry: Geometry, measured: range) -> float | None:
    """Return the measured column about which opposite views mirror each other, if there is one."""
    if geometry.ndim == 3:
        rows = geometry.pixels_of(geometry.origin)[:, 0]
        if geometry.rotation_axis is None or np.ptp(rows) > _LEVEL * geometry.dimsd[0]:
            return None
    columns, wander = find_axis(geometry)
    axis = float(np.median(columns)) - measured.start
    inside = _FEWEST_COLUMNS / 2 <= axis <= len(measured) - 1 - _FEWEST_COLUMNS / 2
    return axis if inside and wander + np.ptp(columns) / 2 <= _STEADY else None


def _waves(rows: Array, axis: float) -> Array:
    """Return the spectra around the axis. Even parts are real, and white noise keeps its power."""
    columns = np.arange(rows.shape[-1])
    reach = np.abs(columns - axis) / (min(axis, columns[-1] - axis) + 0.5)
    taper = np.sin(np.pi / 2 * np.clip(3 * (1 - reach), 0, 1)) ** 2
    taper = (taper * (2 / (taper @ taper)) ** 0.5).astype(np.float32)
    turn = np.exp(2j * np.pi * axis * np.fft.rfftfreq(len(columns))).astype(np.complex64)
    return scipy.fft.rfft(rows * taper) * turn


def _step_taps(angles: Array) -> Array:
    """Return the weights that give half the step in the middle of a smooth sequence.

    The last axis of `angles` runs along that sequence.
    """
    centred = angles - angles.mean(axis=-1, keepdims=True)
    scaled = ratio(centred, np.ptp(angles, axis=-1, keepdims=True))
    design = scaled[..., None] ** np.arange(-1, _TERMS).clip(0)
    design[..., 0] = np.repeat([-1, 1], angles.shape[-1] // 2)
    return np.linalg.pinv(design)[..., 0, :]


def _at_the_seam(waves: Array, angles: Array, reach: int) -> tuple[Array, Array, Array]:
    """Return the odd offsets, the even part of the views there, and the usual squared error."""
    last = int(np.searchsorted(angles, np.pi - 1e-6))
    taps = _step_taps(np.append(angles[last - reach : last] - np.pi, angles[:reach]))
    joined = np.concatenate([waves[:, last - reach : last].conj(), waves[:, :reach]], axis=1)
    firsts = np.linspace(0, len(angles) - 2 * reach, _DECOYS).astype(int)
    decoys = _step_taps(angles[firsts[:, None] + np.arange(2 * reach)])
    usual = [
        (own @ waves[:, first : first + 2 * reach].imag) ** 2
        for first, own in zip(firsts, decoys, strict=True)
    ]
    # Flat sides of an object may face the first view, which is then rougher than the decoys.
    rough = np.square(np.diff(np.delete(np.diff(joined.imag, axis=1), reach - 1, 1), 2, 1)) / 20
    usual = np.maximum(np.mean(usual, axis=0), taps @ taps * rough.mean(axis=1) / _DOUBT)
    return taps @ joined.imag, joined.real[:, reach - 1 : reach + 1].mean(axis=1), usual


def _over_the_turn(waves: Array, shares: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return the same from the mean over a full turn, of which the views have these `shares`."""
    mean = shares @ waves
    return mean.imag, mean.real, shares @ shares * noise


def band_spectrum(
    rows: Array, residues: Array, views: Views, geometry: Geometry
) -> tuple[Array, Array] | None:
    """Return the offsets' variance for each cosine wave along a row, and the noise's in each row.

    `rows` are (rows, views, columns), and `residues` are those of their `Noise`. A cone beam has
    one row here, the mean of all. The result is None if the scan has no opposite views.
    """
    views, width = views.distinct(), rows.shape[2]
    rows, residues = rows[..., views.columns], residues[..., views.columns]
    order, angles, slack, whole = views.order, views.angles, views.slack, views.close_a_turn
    halves = not geometry.divergent and angles[-1] > np.pi - slack
    reaches = [reach for reach in _REACHES if 4 * reach <= np.searchsorted(angles, np.pi)]
    axis = _axis_column(geometry, range(width)[views.columns])
    if axis is None or not (whole or halves) or not reaches:
        return None
    columns = rows.shape[2]
    peak = float(np.abs(rows[:, order[::8]]).max()) or 1.0
    waves = _waves(rows[:, order] / np.float32(peak), axis)
    noise = np.square(_waves(residues / np.float32(peak), axis).imag).mean(axis=0)
    found = (
        [_over_the_turn(waves, views.shares_of_turn(), noise)]
        if whole
        else [_at_the_seam(waves, angles, reach) for reach in reaches]
    )
    odd, even, usual = np.swapaxes(found, 0, 1).astype(float)
    edges = np.unique(np.minimum([1, *4 * 2 ** np.arange(16)], waves.shape[2]))
    counts = np.diff(edges) * min(2 * axis + 1, 2 * (columns - axis) - 1) / columns
    # A misplaced axis, or an object that has moved, is odd too: it adds a multiple of the slope.
    slope = even * np.arange(waves.shape[2])
    sure = slope / np.maximum(usual, 1e-14)
    odd -= slope * ratio(*((sure * each).sum(axis=2, keepdims=True) for each in (odd, slope)))
    overall = waves.mean(axis=1, dtype=complex)
    each_wave = odd**2, (odd - odd[0]) ** 2, usual, noise, overall.imag**2
    squares = tuple(np.add.reduceat(each, edges[:-1], -1) / np.diff(edges) for each in each_wave)
    power, changes, usual, noise, mean = squares
    # Offsets are the same however many views show them, and are part of the mean over all.
    usual = np.maximum(usual, np.maximum(changes - usual[0], power - _DOUBT * mean))
    # The pixels alias the finest detail of a round object, and that part does not mirror itself.
    finest = np.square(overall.real[:, overall.shape[1] // 2 :]).mean(axis=1, keepdims=True)
    usual = usual + finest * (edges[1:] / edges[-1]) ** 2
    best = usual.argmin(axis=0)[None]
    power, usual = (np.take_along_axis(each, best, 0)[0] for each in (power, usual + 1e-14))
    # The longest waves together must pass what chance gives once in about 100,000 times.
    freedom = np.cumsum(counts)
    excess = np.cumsum(counts * power / usual, axis=1) / freedom
    clear = (excess > _DOUBT * (1 + 6 * np.sqrt(2 / freedom) + 12 / freedom)).any(axis=1)
    variances = np.maximum(power - _DOUBT * usual, 0) * clear[:, None]
    cycles = np.arange(width) * columns // (2 * width)
    octaves = np.searchsorted(edges, cycles, "right").clip(1, len(counts)) - 1
    return peak**2 * variances[:, octaves], peak**2 * noise.min(axis=1)
