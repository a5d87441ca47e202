"""Lambda with the least expected error of the image, from the spectra of signal and noise.

A wave of the image that M views see has the eigenvalue e in `W^T W`, and L in the penalty. The
solve keeps `g = e / (e + lambda L)` of it, so in units of the data its squared error is

    (g / blur - truth)^2 signal + (g / blur)^2 noise / M.

`blur` is the projector's. The truth is the object's mean over each pixel, which the detector's own
mean has nearly made already, so `truth` is about 1; undoing `blur` would only draw fringes. That is
why real objects need a lambda even without noise. For an image made of pixels it is `1 / blur`.
"""

from typing import NamedTuple

import numpy as np

from ..objective.penalty import Penalty, Scales
from ..runtime.vectors import Array
from .aperture import point_sampling
from .spectra import Spectra

# This is the width of Joseph's footprint in pixels, on average over the directions.
_FOOTPRINT = 0.8
# The grid holds waves of up to this many cycles per pixel, on average over the directions.
_FINEST = 0.6
# One view's wave reaches this many waves of the image, along the circle of its frequency.
OVERLAP = 1.5
# These lambdas are tried, in diagonals of W^T W. Beyond them the precision of float32 ends.
_CANDIDATES = np.geomspace(1e-4, 1e4, 129)[:, None, None]
# The grid's corners and the rims of missing directions hold faint waves. At each frequency, one
# with this share of the eigenvalue stands for them.
_FAINT = 0.02
# Pixels cannot fit this share of the power in the highest band.
UNFITTED = 0.3
# Of the fringes from rays that sample points, a mean over the pixel would take out this share.
_SAMPLED = 0.8


class Forecast(NamedTuple):
    """What is expected of a solve.

    Attributes
    ----------
    scales
        What a penalty needs to know in order to choose its numbers.
    noise, peak
        The standard deviation of a reading, and the largest line integral.
    misfit
        The root mean square of the weighted misfit that the noise and the smoothing explain.
    """

    scales: Scales
    noise: float
    peak: float
    misfit: float


def _error(kept: Array, truth: Array | float, signal: Array | float, noise: Array) -> Array:
    return (kept - truth) ** 2 * signal + kept**2 * noise


def forecast(spectra: Spectra, penalty: Penalty, pixelated: bool = False) -> Forecast:
    """Choose lambda for a real object, or for one that is `pixelated`."""
    cover, signal, noise = spectra.coverage, spectra.signal, spectra.noise
    detector = np.array([spectra.up, spectra.across])
    waves = np.minimum(detector * cover.rates[:, None, None], _FINEST)
    shares = spectra.shares * (waves < _FINEST).all(axis=0)
    within = slice(0 if cover.solid else 1, 2)
    blur = np.sinc(_FOOTPRINT * waves[within]).prod(axis=0) ** 2
    sampled = point_sampling(spectra.aliasing)
    truth = np.minimum(np.sinc(waves) / np.sinc(detector * (1 - sampled) ** 0.5), 1)
    truth = 1 / blur if pixelated else truth[within].prod(axis=0)
    sightings = cover.sightings(*detector)
    # With sparse views, the solve spreads what it measures of a wave over nearby waves that no
    # view sees. So the wave cannot come out too strong, and needs no lambda against that.
    covered = np.minimum(OVERLAP * cover.views / cover.repeats / cover.waves(*detector), 1)
    truth = truth**covered * blur ** (covered - 1)
    diagonal = cover.diagonal
    eigenvalues = cover.density * cover.depth * sightings * blur**2
    roughness = 4 * np.square(np.sin(np.pi * waves)).sum(axis=0) if penalty.on_differences else 1
    damping = diagonal * _CANDIDATES * roughness / eigenvalues
    errors = _error(1 / (1 + damping) / blur, truth, signal, noise / sightings) / sightings
    # Corners are mostly empty. The rims of a wedge, or of the gaps between views, are not.
    seen, kept = signal * max(cover.wedge, 1 - covered.min()) ** 2, _FAINT / (_FAINT + damping)
    errors += _error(kept, 1, seen, noise / (sightings * _FAINT * blur**2)) / cover.views
    best = int((errors * shares).sum(axis=(1, 2)).argmin())

    left = (damping[best] / (1 + damping[best])) ** 2 * np.maximum(signal, 0)
    variance = float((spectra.shares * noise).sum())
    scale = spectra.weight * spectra.copies * spectra.binning
    misfit = variance + spectra.rough + spectra.finer + float((spectra.shares * left).sum())
    regularization = scale * diagonal * float(_CANDIDATES[best, 0, 0])
    detail = max(float(np.average(signal[:, -1], weights=spectra.shares[:, -1])), 0)
    fringes = cover.solid * penalty.fringes
    finer = max(spectra.finer - (spectra.binning - 1) * variance, 0)
    unfitted = UNFITTED * (spectra.rough + finer) + fringes * detail / (1 - _SAMPLED * sampled)
    slope = scale * spectra.sparing * (diagonal * (variance + unfitted)) ** 0.5
    scales = Scales(float(regularization), float(scale * diagonal), float(slope))
    deviation = (spectra.binning * variance) ** 0.5
    return Forecast(scales, deviation, spectra.peak, float(np.sqrt(spectra.weight * misfit)))


def unresolved_misfit(spectra: Spectra, factor: int) -> float:
    """Return the rms of the weighted signal that is lost on pixels `factor` times as large."""
    waves = np.array([spectra.up, spectra.across]) * spectra.coverage.rates[:, None, None]
    waves = waves[0 if spectra.coverage.solid else 1 :]
    # An interpolation between such pixels keeps this share of a wave, and aliases the rest.
    kept = np.sinc(np.minimum(factor * waves, 1)).prod(axis=0)
    power = spectra.shares * np.maximum(spectra.signal, 0) * (1 - kept) ** 2
    return float(np.sqrt(spectra.weight * power.sum()))
