"""The spectra of signal and noise along the detector.

The views' own spectrum is the sum of both. A detail at the radius r makes waves of the frequency k
that advance by `2 pi k r` for each radian of the turn. So at low k the residues of `Noise` hold
nothing of the object, and give the noise's spectrum. At higher k they are only an upper bound on
it, and below that bound the noise is taken to fade as it does in air.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry
from ..geometry.axis import has_steady_axis
from ..runtime.vectors import Array, ratio
from .aperture import aliasing
from .coverage import Coverage, coverage
from .noise import SHARING, Noise
from .variance import NoiseModel
from .views import NEGLIGIBLE_WEIGHT, bridged

# The frequencies along each side of the detector fall into this many bands. The low ones are the
# narrowest, since the signal falls most steeply there.
_BANDS = 16
# Powers, and lambdas, that differ by less than this factor are not told apart.
ALIKE = 3
# This many columns at an end of the detector are taken to see air, if anything does.
_END = 5
# Rays through the object may have this many times the variance of those through air.
_NOISIER = 9
# A solve leaves a misfit of this share of the largest datum even on the smoothest data.
_ROUNDING = 1e-3


class Spectra(NamedTuple):
    """Powers per reading, in bands of detector frequencies as (along rows, along columns).

    Attributes
    ----------
    up, across, shares
        The middle of each band in cycles per pixel of the detector, and its share of all.
    signal, noise
        The noise is as it reaches the image, given the weights. It includes the detail that is too
        fine for the detector.
    rough
        The power of the highest band, which is a bound on that detail and on white noise.
    quiet
        A bound on white noise from the ends of the detector.
    aliasing
        The evidence that rays sample points, where a real detector's pixels average.
    weight, copies
        The mean weight of a ray, and how many views each independent one stands for.
    peak
        The largest line integral.
    binning, finer
        Detector pixels that are finer than the image's are binned first, so that lambda does not
        depend on them. These are how many make one reading here, and the power that is so lost.
    sparing
        Noise weights favour air, so a penalty that suits all rays would fade the object's detail
        more than it does without them. This factor on its slope prevents that.
    """

    coverage: Coverage
    up: Array
    across: Array
    shares: Array
    signal: Array
    noise: Array
    rough: float
    quiet: float
    aliasing: Array
    weight: float
    copies: float
    peak: float
    binning: int
    finer: float
    sparing: float


class _FrequencyBands:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._edges = [
            np.unique(np.ceil(np.linspace(0, 1, _BANDS + 1) ** 2 * size).astype(int))
            for size in shape
        ]
        self.sizes = np.outer(*map(np.diff, self._edges))
        middles = ((each[1:] + each[:-1] - 1) / (4 * each[-1]) for each in self._edges)
        self.up, self.across = np.meshgrid(*middles, indexing="ij")

    def power(self, images: Array) -> Array:
        """Return the mean power of some views. Cosines see no jump at the ends of a cut-off one."""
        waves = scipy.fft.dctn(images, axes=(1, 2), norm="ortho")
        power = np.square(waves, out=waves).mean(axis=0, dtype=float)
        power[0, 0] = power.flat[min(1, power.size - 1)]  # A view's level is no part of either.
        for axis, edges in enumerate(self._edges):
            power = np.add.reduceat(power, edges[:-1], axis)
        return power / self.sizes


def _remove_shifts(residues: Array, means: Array) -> None:
    """Take out of the residues what a shift of each view explains, since that is no noise."""
    for axis in np.flatnonzero(np.array(residues.shape[1:]) > 2 * _END) + 1:
        slopes = np.gradient(means, axis=axis)
        slopes /= np.abs(slopes).max() or 1  # Their squares must stay within float32.
        shifts = ratio(*(np.einsum("vrc,vrc->v", slopes, each) for each in (residues, slopes)))
        slopes *= shifts[:, None, None]
        residues -= slopes


def _shadow(noise: Noise, geometry: Geometry) -> slice:
    """Return the measured columns in the shadow of the grid. The others reach no pixel."""
    halves, views = np.diag(geometry.grid) / 2, noise.views.distinct().order
    sides = (geometry.grid - 1) / 2 + np.vstack([halves, -halves])
    shadows = np.array([geometry.pixels_of(side)[views, 1] for side in sides]) - noise.moves[:, 1]
    measured = range(geometry.dimsd[-1])[noise.views.columns]
    first, last = np.clip([np.nanmin(shadows), np.nanmax(shadows)], measured[0], measured[-1])
    return slice(int(first), int(np.ceil(last)) + 1)


def _doubt(residues: Array) -> float:
    """Return the relative standard error of the power that they show at one frequency."""
    return (2 / (1 + len(residues) / SHARING)) ** 0.5


def _noise_spectrum(residues: Array, bands: _FrequencyBands, known: Array, quiet: float) -> Array:
    """Return the noise's spectrum. Beyond the bands where it is `known`, it fades as in air."""
    ends = scipy.fft.dct([residues[..., :_END], residues[..., -_END:]], norm="ortho")
    air = min(np.square(ends, dtype=float).mean(axis=(1, 2)), key=np.sum)
    air = np.interp(2 * len(air) * bands.across, range(len(air)), air)
    # The bound cuts the estimates only from above, so each gets a standard error added.
    doubt = _doubt(residues)
    colour = ALIKE * (1 + doubt / residues.shape[1] ** 0.5) * air / (air.max() or 1)
    colour = np.minimum(colour, 1) if air.all() else np.ones_like(air)
    bound, sizes = (
        bands.power(residues),
        bands.sizes * (known | (bands.across == bands.across.min())),
    )
    level = (bound * sizes).sum(axis=1, keepdims=True) / (colour * sizes).sum(axis=1, keepdims=True)
    level *= 1 + doubt / sizes.sum(axis=1, keepdims=True) ** 0.5
    # Coarse noise shows in air too. The rest is motion, which no lambda mends.
    most = np.maximum(np.minimum(_NOISIER * air, ALIKE * quiet), bound[-1, -1])
    return np.minimum(np.where(known, bound, np.minimum(level * colour, bound)), most)


def _binned(images: Array, factors: Array) -> Array:
    """Return the means of blocks of rows and columns, without those that are left over."""
    if factors.prod() == 1:
        return images
    rows, columns = images.shape[1:] // factors
    whole = images[:, : rows * factors[0], : columns * factors[1]]
    return whole.reshape(-1, rows, factors[0], columns, factors[1]).mean(axis=(2, 4))


def _finer_power(images: Array, factors: Array) -> float:
    """Return the power of the waves that are too short for the binned pixels."""
    if factors.prod() == 1:
        return 0.0
    waves, (rows, columns) = (
        scipy.fft.dctn(images, axes=(1, 2), norm="ortho"),
        images.shape[1:] // factors,
    )
    waves[:, :rows, :columns] = 0
    return float(np.square(waves, dtype=float).mean())


def measure_spectra(
    noise: Noise, geometry: Geometry, extent: float = 1.0, model: NoiseModel | None = None
) -> Spectra | None:
    """Return the spectra of a scan on the grid `geometry`, or None if it has none.

    It has none if its data hold nothing, or if the object rides past the detector.
    A mask leaves the share `extent` of the grid's side. The rays are weighed by `model` as well.
    """
    if not ((peak := float(np.abs(noise.images).max())) and extent and has_steady_axis(geometry)):
        return None
    seen, views = np.s_[..., _shadow(noise, geometry)], noise.views
    weights = None if noise.weights is None else noise.weights[seen]
    if model:
        weights = model.weights(noise.images, 2)[seen] * (1 if weights is None else weights)
    residues, images = noise.residues[seen] / np.float32(peak), noise.images[seen]
    if weights is not None:
        counts = weights > NEGLIGIBLE_WEIGHT * weights.mean()
        images, residues = bridged(images, counts), bridged(residues, counts)
    _remove_shifts(residues, noise.means[seen])
    sizes = residues.var(axis=(1, 2))
    typical = sizes <= ALIKE * np.median(sizes)  # The other groups hold a faulty view.
    residues, images = residues[typical], images[typical]
    images /= peak  # Squares must stay within float32.

    cover, angles = coverage(geometry, views.order, views.angles, extent), views.distinct().angles
    cover = cover._replace(views=max(1, round(cover.views / views.step)))
    factors = np.clip(
        cover.rates + 0.25, 1, np.maximum(np.array(images.shape[1:]) // _BANDS, 1)
    ).astype(int)
    finer = _finer_power(images, factors)
    residues, images, cover = (
        _binned(residues, factors),
        _binned(images, factors),
        cover.binned(factors),
    )
    bands = _FrequencyBands(images.shape[1:])
    # The quickest wave of each band advances by this many radians from view to view.
    advance = np.pi * max(geometry.dims) * cover.speed(bands.up, bands.across)
    advance *= np.median(np.diff(angles)) if len(angles) > 1 else np.pi
    # An object in the grid's corners passes its shadow, but may leave the detector's ends to air.
    outermost = noise.residues[..., views.columns][..., [0, -1]] / (peak * factors.prod() ** 0.5)
    ends = [residues[..., [0, -1]]] + [outermost] * (noise.weights is None)
    quiet = _NOISIER * min(np.square(each, dtype=float).mean((0, 1)).min() for each in ends)
    power, variance = (
        bands.power(images),
        _noise_spectrum(residues, bands, advance < np.pi / 2, quiet),
    )
    # What lies within two standard errors of the noise's power is no signal.
    chance = 2 * variance * _doubt(residues) / bands.sizes**0.5
    signal = power - variance
    signal, weight = (
        (signal - np.clip(signal, -chance, chance)) / extent ** (geometry.ndim - 1),
        1.0,
    )
    sparing = 1.0
    if weights is not None:
        given = _binned(weights[typical].astype(float), factors)
        weight, local = float(given.mean()) or 1.0, np.square(residues, dtype=float) * (given > 0)
        gain = ratio(((given / weight) ** 2 * local).mean() * np.mean(given > 0), local.mean())
        variance *= gain
        if model and gain:
            inside = np.average(given, weights=np.abs(images) + 1e-9)
            sparing = min(1.0, float(inside / weight / gain**0.5))
    return Spectra(
        cover,
        bands.up,
        bands.across,
        shares=bands.sizes / bands.sizes.sum(),
        signal=peak**2 * signal,
        noise=peak**2 * variance,
        rough=peak**2 * max(power[-1, -1], _ROUNDING**2),
        quiet=peak**2 * quiet,
        aliasing=aliasing(images, residues, advance[0, -1] / np.pi),
        weight=weight,
        copies=views.copies,
        peak=peak,
        binning=int(factors.prod()),
        finer=peak**2 * finer,
        sparing=sparing,
    )
