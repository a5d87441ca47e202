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
from .spectra import Spectra

# The width of Joseph's footprint in pixels, on average over the directions.
_FOOTPRINT = 0.8
# The candidates, relative to the diagonal of W^T W: beyond them float32 ends.
_CANDIDATES = np.geomspace(1e-4, 1e4, 129)[:, None, None]
# The grid's corners and the rim of a missing wedge hold faint waves: per frequency, about one for
# each factor of e in the eigenvalue. Fainter ones than these are not reached within the tolerance.
_FAINT, _FAINT_COUNT = np.exp(-np.arange(1.0, 6)), 0.5
# The share of the highest band's power that pixels cannot fit.
_UNFITTED = 0.3
# Where rays interpolate between slices too, Huber draws it as fringes. It then counts this much.
_FRINGES = 1.6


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
    waves = np.minimum(detector * cover.rates[:, None, None], 0.6)
    shares, within = spectra.shares * (waves < 0.6).all(axis=0), slice(0 if cover.solid else 1, 2)
    blur = np.sinc(_FOOTPRINT * waves[within]).prod(axis=0) ** 2
    truth = np.minimum(np.sinc(waves) / np.sinc(spectra.aperture * detector), 1)[within].prod(
        axis=0
    )
    truth = 1 / blur if pixelated else truth
    sightings = cover.sightings(*detector)
    diagonal = cover.density * cover.views * (2 / 3) ** (1 + cover.solid)
    eigenvalues = cover.density * cover.depth * sightings * blur**2
    roughness = 1 if penalty == "identity" else 4 * np.square(np.sin(np.pi * waves)).sum(axis=0)
    damping = diagonal * _CANDIDATES * roughness / eigenvalues
    errors = _error(1 / (1 + damping) / blur, truth, signal, noise / sightings) / sightings
    for faint in _FAINT:
        seen = signal * (cover.span < 0.95 * np.pi)  # Corners are mostly empty, and a wedge is not.
        kept = faint / (faint + damping)
        errors += (
            _FAINT_COUNT
            / cover.views
            * _error(kept, 1, seen, noise / (sightings * faint * blur**2))
        )
    best = int((errors * shares).sum(axis=(1, 2)).argmin())

    left = (damping[best] / (1 + damping[best])) ** 2 * np.maximum(signal, 0)
    variance, scale = float((spectra.shares * noise).sum()), spectra.weight * spectra.copies
    misfit = variance + spectra.rough + float((spectra.shares * left).sum())
    regularization = scale * diagonal * float(_CANDIDATES[best, 0, 0])
    detail = max(float(np.average(signal[:, -1], weights=spectra.shares[:, -1])), 0)
    fringes = cover.solid * (_UNFITTED if penalty == "tv" else _FRINGES)
    unfitted = _UNFITTED * spectra.rough + fringes * detail / spectra.aperture**2
    slope = scale * (diagonal * (variance + unfitted)) ** 0.5
    sizes = (np.sqrt(spectra.weight * power) for power in (variance, misfit))
    regularization = slope if penalty == "tv" else regularization
    return Forecast(*map(float, (regularization, scale * diagonal, slope, *sizes)))
