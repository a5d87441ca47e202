"""The spectra of signal and noise, from the data alone.

The views' own spectrum is that of both. A detail at the radius r makes waves of frequency k that
advance by `2 pi k r` a radian, so at low k nothing of an object alternates from view to view. What
does is noise. At higher k the alternation only bounds the noise, which is taken to fade there as
it does in air.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..geometry import Geometry
from ..runtime.vectors import Array, ratio
from .aperture import aliasing
from .coverage import Coverage, coverage, directions, in_order
from .views import FEWEST_VIEWS, SHARING, alternating, bridged

# Bands of frequencies along each side of the detector; the low ones are the narrowest.
_BANDS = 16
# Powers, and lambdas, that differ by less than this factor are not told apart.
ALIKE = 3
# The columns at an end of the detector that may see air, and how much noisier the object may be.
_END, _NOISIER = 5, 9
# Relative to the largest datum: the misfit that a solve leaves of the smoothest data.
_ROUNDING = 1e-3


class Spectra(NamedTuple):
    """Powers per reading, in bands of detector frequencies as (along rows, along columns).

    Attributes
    ----------
    up, across, shares
        The middle of each band in cycles per pixel of the detector, and its share of all.
    noise
        As it reaches the image, given the weights. It includes detail too fine for the detector.
    rough
        The power of the highest band: a bound on that detail, and on white noise.
    quiet
        A bound on white noise from the ends of the detector, which see air if anything does.
    aliasing
        The evidence that rays sample points, where a real detector's pixels average.
    weight, copies
        The mean weight of a ray, and how many views each independent one stands for.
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
        power = np.square(waves).mean(axis=0, dtype=float)
        power[0, 0] = power.flat[min(1, power.size - 1)]  # A view's level is no part of either.
        for axis, edges in enumerate(self._edges):
            power = np.add.reduceat(power, edges[:-1], axis)
        return power / self.sizes


def _typical_rests(images: Array, angles: Array, rows: int) -> tuple[Array, Array]:
    """Return what alternates between views that are not faulty, and which views are in between."""
    taps = alternating(angles, rows * images.shape[2])
    flat = images.reshape(len(images), -1)
    rests, means = ((each @ flat).reshape(-1, *images.shape[1:]) for each in (taps, abs(taps)))
    for axis in np.flatnonzero(np.array(images.shape[1:]) > 2 * _END) + 1:  # A shift is no noise.
        slopes = np.gradient(means, axis=axis)
        shifts = ratio(*(np.einsum("vrc,vrc->v", slopes, each) for each in (rests, slopes)))
        rests -= shifts[:, None, None] * slopes
    sizes = rests.var(axis=(1, 2))
    typical = sizes <= ALIKE * np.median(sizes)
    return rests[typical], np.ravel(abs(taps).argmax(axis=1))[typical]


def _independent(images: Array, angles: Array, geometry: Geometry) -> Array:
    """Return the views that are no copies of another, mirrored or not."""
    numbers = directions(geometry, angles)
    if len(np.unique(numbers)) == len(numbers):
        return np.arange(len(numbers))
    marks = np.square(np.diff(images[:, images.shape[1] // 2], 2), dtype=float).sum(axis=1)
    order = np.lexsort((marks, numbers))
    same = (np.diff(numbers[order]) == 0) & (np.diff(marks[order]) <= 1e-6 * marks[order][1:])
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~same))))


def _following_the_axis(rows: Array, geometry: Geometry, views: Array) -> Array:
    """Return some views as images, without the detector's jumps, and cut to the grid's shadow."""
    images = rows.swapaxes(0, 1)[views]
    axis = np.nan_to_num(geometry.pixels_of(geometry.origin)[views])
    path = np.vander(np.arange(len(axis)), 2)  # A helix rises steadily, which is no jump.
    moves = np.round(axis - path @ np.linalg.lstsq(path, axis)[0]).astype(int)
    moves *= [geometry.ndim == 3, 1]
    for view in np.flatnonzero(moves.any(axis=1)):
        places = (
            np.clip(np.arange(n) + m, 0, n - 1)
            for n, m in zip(images.shape[1:], moves[view], strict=True)
        )
        images[view] = images[view][np.ix_(*places)]
    halves = np.diag(geometry.grid) / 2
    sides = (geometry.grid - 1) / 2 + np.vstack([halves, -halves])
    shadows = np.array([geometry.pixels_of(side)[views, 1] for side in sides]) - moves[:, 1]
    first, last = np.clip([np.nanmin(shadows), np.nanmax(shadows)], 0, images.shape[2] - 1)
    return images[..., int(first) : int(np.ceil(last)) + 1]


def _interpolation(row: Array) -> int:
    """Return the factor by which views were interpolated: that makes neighbours share noise."""
    if len(row) < 2 * FEWEST_VIEWS or row.shape[1] < 2 * _END:
        return 1
    # An object agrees between views too, so the least of these counts: fine detail, and each end.
    detail = np.diff(row, 4)[:, :: 1 + row.shape[1] // 256]
    parts = [each - np.median(each, axis=0) for each in (detail, row[:, :1], row[:, -1:])]
    signs = (np.sign(each) * (each.std() > _ROUNDING) for each in parts)
    correlation = np.sin(np.pi / 2 * min((each[1:] * each[:-1]).mean() for each in signs))
    # Interpolating white noise by the factor f leaves it at about 1 - 1.5 / f^2.
    return min(round((1.5 / max(1 - correlation, 1e-9)) ** 0.5), len(row) // FEWEST_VIEWS)


def _noise(rests: Array, bands: _FrequencyBands, known: Array, quiet: float) -> Array:
    """Return the noise's spectrum. Beyond the bands where it is `known`, it fades as in air."""
    ends = scipy.fft.dct([rests[..., :_END], rests[..., -_END:]], norm="ortho")
    air = min(np.square(ends, dtype=float).mean(axis=(1, 2)), key=np.sum)
    air = np.interp(2 * len(air) * bands.across, range(len(air)), air)
    # The bound cuts the estimates only from above, so each gets a standard error added.
    doubt = (2 / (1 + len(rests) / SHARING)) ** 0.5
    colour = ALIKE * (1 + doubt / rests.shape[1] ** 0.5) * air / (air.max() or 1)
    colour = np.minimum(colour, 1) if air.all() else np.ones_like(air)
    bound, sizes = bands.power(rests), bands.sizes * (known | (bands.across == bands.across.min()))
    level = (bound * sizes).sum(axis=1, keepdims=True) / (colour * sizes).sum(axis=1, keepdims=True)
    level *= 1 + doubt / sizes.sum(axis=1, keepdims=True) ** 0.5
    # Coarse noise shows in air too. The rest is motion, which no lambda mends.
    most = np.maximum(np.minimum(_NOISIER * air, ALIKE * quiet), bound[-1, -1])
    return np.minimum(np.where(known, bound, np.minimum(level * colour, bound)), most)


def measure_spectra(
    rows: Array, weights: Array | None, geometry: Geometry, extent: float = 1.0
) -> Spectra | None:
    """Measure (rows, views, columns), or return None if they hold nothing.

    In 2D the rows are slices that the penalty couples. A mask leaves `extent` of the grid's side.
    """
    views = np.arange(rows.shape[1])
    if weights is not None:
        used = weights > 0.01 * weights.mean()
        rows, views = bridged(rows, used), views[used.any(axis=(0, 2))]
    if not (peak := float(max(rows.max(), -rows.min()))) or not views.size:
        return None
    views, angles = in_order(geometry, views)
    images = _following_the_axis(rows, geometry, views)
    images /= peak  # Squares must stay within float32.
    kept = _independent(images, angles, geometry)
    cover, independent = coverage(geometry, views[kept], angles[kept], extent), len(kept)
    kept = kept[np.diff(angles[kept], prepend=-1) > 1e-5]
    step = _interpolation(images[kept, images.shape[1] // 2])
    kept, copies = kept[::step], len(views) / independent * step
    cover = cover._replace(views=max(1, round(cover.views / step)))
    images, angles = images[kept] if len(kept) < len(images) else images, angles[kept]
    # A block of rows is judged by the same views as the whole detector would be.
    rests, middles = _typical_rests(images, angles, max(len(rows), geometry.detector[0]))
    images, bands = images[middles], _FrequencyBands(images.shape[1:])
    # The radians by which the quickest wave of each band advances from view to view.
    advance = np.pi * max(geometry.dims) * cover.speed(bands.up, bands.across)
    advance *= np.median(np.diff(angles)) if len(angles) > 1 else np.pi
    quiet = _NOISIER * np.square(rests[..., [0, -1]], dtype=float).mean((0, 1)).min()
    power, noise = bands.power(images), _noise(rests, bands, advance < np.pi / 2, quiet)
    signal, weight = (power - noise) / extent ** (geometry.ndim - 1), 1.0
    if weights is not None:
        given = _following_the_axis(weights, geometry, views)[kept[middles]].astype(float)
        weight, local = float(given.mean()) or 1.0, np.square(rests, dtype=float) * (given > 0)
        noise *= ratio(((given / weight) ** 2 * local).mean() * np.mean(given > 0), local.mean())
    return Spectra(
        cover,
        bands.up,
        bands.across,
        shares=bands.sizes / bands.sizes.sum(),
        signal=peak**2 * signal,
        noise=peak**2 * noise,
        rough=peak**2 * max(power[-1, -1], _ROUNDING**2),
        quiet=peak**2 * quiet,
        aliasing=aliasing(images, rests, advance[0, -1] / np.pi) * peak ** np.array([4, 8, 4]),
        weight=weight,
        copies=copies,
    )


def pooled_spectra(parts: list[Spectra], count: int) -> Spectra:
    """Return the spectra of `count` like blocks of rows, of which all but `parts` hold nothing."""
    signal, noise, rough = (
        np.sum([getattr(each, name) for each in parts], axis=0) / count
        for name in ("signal", "noise", "rough")
    )
    fullest = max(parts, key=lambda each: float(each.signal[0, -3:].sum()))
    weight = float(np.mean([each.weight for each in parts]))
    edges = np.sum([each.aliasing for each in parts], axis=0)
    return fullest._replace(signal=signal, noise=noise, rough=rough, weight=weight, aliasing=edges)
