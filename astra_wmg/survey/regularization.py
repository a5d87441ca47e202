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

from ..runtime.vectors import Array
from .aperture import point_sampling
from .spectra import Spectra

# The width of Joseph's footprint in pixels, on average over the directions.
_FOOTPRINT = 0.8
# The cycles per pixel up to which the grid holds waves, on average over the directions.
_FINEST = 0.6
# The waves of the image that one view's wave reaches, along the circle of its frequency.
_OVERLAP = 1.5
# The candidates, relative to the diagonal of W^T W: beyond them float32 ends.
_CANDIDATES = np.geomspace(1e-4, 1e4, 129)[:, None, None]
# The grid's corners and the rims of missing directions hold faint waves. At each frequency, one
# with this share of the eigenvalue stands for them.
_FAINT = 0.02
# The share of the highest band's power that pixels cannot fit.
_UNFITTED = 0.3
# Where rays interpolate between slices too, Huber draws it as fringes. It then counts this much.
# Of the fringes from rays that sample points, a mean would have taken out this share.
_FRINGES, _SAMPLED = 1.6, 0.8


class Forecast(NamedTuple):
    """Lambda, and what is expected of the solve.

    Attributes
    ----------
    diagonal
        That of `W^T diag(weights) W`: the scale of lambda.
    slope
        The spread of the back-projected misfit. A penalty that steep just removes it.
    noise, misfit
        The root mean square, per weighted ray, of the noise and of the misfit that it explains.
    """

    regularization: float
    diagonal: float
    slope: float
    noise: float
    misfit: float


def _error(kept: Array, truth: Array | float, signal: Array | float, noise: Array) -> Array:
    return (kept - truth) ** 2 * signal + kept**2 * noise


def forecast(spectra: Spectra, penalty: str, pixelated: bool = False) -> Forecast:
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
    # Between sparse views a wave is shared with unseen neighbours, so none comes out too strong.
    covered = np.minimum(_OVERLAP * cover.views / cover.repeats / cover.waves(*detector), 1)
    truth = truth**covered * blur ** (covered - 1)
    diagonal = cover.density * cover.views * (2 / 3) ** (1 + cover.solid)
    eigenvalues = cover.density * cover.depth * sightings * blur**2
    roughness = 1 if penalty == "identity" else 4 * np.square(np.sin(np.pi * waves)).sum(axis=0)
    damping = diagonal * _CANDIDATES * roughness / eigenvalues
    errors = _error(1 / (1 + damping) / blur, truth, signal, noise / sightings) / sightings
    # Corners are mostly empty. The rims of a wedge, or of the gaps between views, are not.
    seen, kept = signal * max(cover.wedge, 1 - covered.min()) ** 2, _FAINT / (_FAINT + damping)
    errors += _error(kept, 1, seen, noise / (sightings * _FAINT * blur**2)) / cover.views
    best = int((errors * shares).sum(axis=(1, 2)).argmin())

    left = (damping[best] / (1 + damping[best])) ** 2 * np.maximum(signal, 0)
    variance, scale = float((spectra.shares * noise).sum()), spectra.weight * spectra.copies
    misfit = variance + spectra.rough + float((spectra.shares * left).sum())
    regularization = scale * diagonal * float(_CANDIDATES[best, 0, 0])
    detail = max(float(np.average(signal[:, -1], weights=spectra.shares[:, -1])), 0)
    fringes = cover.solid * (_UNFITTED if penalty == "tv" else _FRINGES)
    unfitted = _UNFITTED * spectra.rough + fringes * detail / (1 - _SAMPLED * sampled)
    slope = scale * (diagonal * (variance + unfitted)) ** 0.5
    sizes = (np.sqrt(spectra.weight * power) for power in (variance, misfit))
    regularization = slope if penalty == "tv" else regularization
    return Forecast(*map(float, (regularization, scale * diagonal, slope, *sizes)))
