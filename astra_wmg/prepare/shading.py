"""Estimate the flat field from the views, for a camera that took no flats.

What stands still on the detector, where no object is, is the flat field. A turning object keeps to
the middle of each row, so air is what lies between either end of a row and the first pixel that
is never clear or grows darker. A polynomial continues the logarithm of that air behind the object.
"""

import numpy as np
import scipy

from ..formats.frames import Frames
from ..runtime.vectors import Array
from ..survey.views import spread
from . import levels
from .spots import NOISES

# A pixel is shadowed if it is darker than the air by this share, beyond its noise.
_SHADOWED = 0.015
# This many binned pixels before a shadow may hold its faint edge.
_FRINGE = 2
# The degree of the polynomial. Its terms above the second are held back where air is scarce.
_DEGREE = 4
_HELD_BACK = 0.01
# Air must make up this share of the lit pixels.
_LEAST_AIR = 0.05
# A fit that rises to this many times the brightest reading has followed the object and not the air.
_MOST_ABOVE = 2
# Shading of less than this share of the darkest shadow is left alone.
_SLIGHT = 0.025


def _outer_runs(values: Array, moving: Array, lit: Array, drop: float) -> Array:
    """Return the pixels from both ends of each row up to the first that moves or has dropped."""
    found = np.zeros_like(lit)
    for way in (np.s_[:, :], np.s_[:, ::-1]):
        highest = np.maximum.accumulate(np.where(lit, values, -np.inf)[way], axis=1)
        ends = lit[way] & (moving[way] | (values[way] < highest - drop))
        ends = scipy.ndimage.maximum_filter1d(ends, 2 * _FRINGE + 1)
        found[way] |= lit[way] & ~np.logical_or.accumulate(ends, axis=1)
    return found


def _polynomial(values: Array, known: Array, degree: int) -> Array:
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in values.shape), indexing="ij")
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    terms = np.stack([y**i * x**j for i, j in powers], axis=-1)
    held = np.diag([_HELD_BACK**2 * (i + j > 2) for i, j in powers])
    normal = terms[known].T @ terms[known] / known.sum() + held
    return terms @ np.linalg.lstsq(normal, values[known] @ terms[known] / known.sum())[0]


def _log_flat(logs: Array, lit: Array) -> Array | None:
    """Return the logarithm of the flat field, given those of some small views."""
    ends = lit & ~scipy.ndimage.minimum_filter1d(lit, 2 * _FRINGE + 1, mode="constant")
    logs = logs - np.median((logs - np.median(logs, axis=0))[:, ends], axis=1)[:, None, None]
    changes = np.diff(logs - logs.mean(axis=0))
    noise = spread(changes[:, ends[:, 1:] & lit[:, :-1]].ravel()) / 2**0.5
    # A pixel also shows the beam if something passes it in only some views.
    brightest = np.sort(logs, axis=0)[-max(len(logs) // 3, 2) :]
    still = brightest.mean(axis=0) - noise
    moving = np.ptp(brightest, axis=0) > NOISES / 2 * noise + _SHADOWED
    drop, fit = _SHADOWED + NOISES * noise / 2, np.zeros_like(still)
    for count in range(levels.ROUNDS):
        runs = _outer_runs(still - fit, moving, lit, drop)
        air = runs & (still > fit - drop) if count else runs  # A base may cover whole rows.
        if air.sum() < _LEAST_AIR * lit.sum():
            return None
        fit = _polynomial(still, air, 2 if 2 * count < levels.ROUNDS else _DEGREE)
    # A lens or a beam is brightest in the middle. The reverse is an object wider than the detector.
    middle = fit[len(fit) // 2, lit[len(fit) // 2]]
    if middle.size and middle[len(middle) // 2] < middle[[0, -1]].mean() - drop:
        return None
    if (fit[lit] > still[lit].max() + np.log(_MOST_ABOVE)).any():
        return None
    runs &= air.any(axis=1, keepdims=True)
    rest, weight = (scipy.ndimage.gaussian_filter(runs * each, 1) for each in (still - fit, 1.0))
    return fit + rest / np.maximum(weight, 1 / 2)


def _resampled(small: Array, shape: tuple[int, ...], factor: float) -> Array:
    for axis, size in enumerate(shape):
        places = np.clip((np.arange(size) + 0.5) / factor - 0.5, 0, small.shape[axis] - 1)
        small = scipy.interpolate.make_interp_spline(
            np.arange(small.shape[axis]), small, 1, axis=axis
        )(places)
    return small


def estimated_flat(counts: Array, lit: Array | None) -> Array | None:
    """Return the open beam of some views that are less their dark, if it is uneven and shows."""
    if min(counts.shape[1:]) < levels.FEWEST_LINES or len(counts) < 3:
        return None
    factor = max(1, min(-(-max(counts.shape[1:]) // levels.SMALL), counts.shape[1] // _DEGREE**2))
    small = Frames.of(counts).binned(factor).read()
    known = small.min(axis=0) > 0
    if lit is not None:
        known &= Frames.of(lit[None]).binned(factor).read()[0] == 1
    if not known.any():
        return None
    logs = np.log(np.where(known, small, 1))
    if (flat := _log_flat(logs, known)) is None:
        return None
    least = max(2 * _SHADOWED, _SLIGHT * (flat - logs)[:, known].max())
    if lit is None and np.ptp(flat[known]) < least:
        return None
    return np.exp(_resampled(flat, counts.shape[1:], factor).astype(np.float32))


def is_shaded_beam(sample: Array) -> bool:
    """Say whether some views are whole numbers in which an object only darkens a shaded field."""
    if (sample % 1).any() or (flat := estimated_flat(sample, None)) is None:
        return False
    darkest, brightest = np.quantile(sample / flat - 1, [_SHADOWED, 1 - _SHADOWED])
    return bool(-darkest > NOISES / 2 * brightest)
