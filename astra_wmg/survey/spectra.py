"""The spectra of signal and noise, from the data alone.

The views' own spectrum is that of both. A detail at the radius r makes waves of frequency k that
advance by `2 pi k r` a radian, so at low k nothing of an object alternates from view to view. What
does is noise. At higher k the alternation only bounds the noise, which is continued below it.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..geometry import Geometry
from ..runtime.vectors import Array, ratio
from .aperture import find_aperture
from .coverage import Coverage, coverage, directions, in_order
from .views import alternation, bridged, spread

# Differences of this order cancel waves that advance by less than so many radians a view.
_ORDER, _SMOOTH = 10, 1.6
# Bands of frequencies along the columns and the rows; the low ones are the narrowest.
_BANDS = 8, 20
# Readings that fix a band's power to about a percent, and views that stand for an object.
_READINGS, _FEWEST_VIEWS = 5e5, 16
# Powers that differ by less than this factor are not told apart.
_ALIKE = 3
# Views that are merged at most, which undoes an interpolation by 4.
_MOST_MERGED = 8
# Rays through the object may have this many times the variance of those through air.
_NOISIER = 9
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
    aperture
        The share of its width over which a detector pixel averages.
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
    aperture: float
    weight: float
    copies: float


class _FrequencyBands:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._edges = [
            np.unique(np.ceil(np.linspace(0, 1, count + 1) ** 2 * size).astype(int))
            for count, size in zip(_BANDS, shape, strict=True)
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


def _alternating(images: Array, angles: Array) -> tuple[Array, Array]:
    """Return what alternates between views, less their motion, and which views are in between."""
    if not (order := min(_ORDER, len(angles) // 2)):
        return images, np.zeros(1, int)
    taps = alternation(angles, order, max(_FEWEST_VIEWS, int(_READINGS / images[0].size)))
    flat = images.reshape(len(images), -1)
    rests, means = ((each @ flat).reshape(-1, *images.shape[1:]) for each in (taps, abs(taps)))
    for axis in (1, 2):
        if images.shape[axis] > _BANDS[0]:
            slopes = np.gradient(means, axis=axis)
            shifts = ratio(*(np.einsum("vrc,vrc->v", slopes, each) for each in (rests, slopes)))
            rests -= shifts[:, None, None] * slopes
    sizes = rests.var(axis=(1, 2))
    typical = sizes <= _ALIKE * np.median(sizes)  # A faulty view is not noise.
    return rests[typical], taps.indices[order // 2 :: order + 1][typical]


def _continued(bound: Array, doubt: Array, squares: Array, known: int, white: float) -> Array:
    """Continue the noise beyond the `known` bands: white noise, and blurred noise that fades.

    The blur is the least that keeps the sum below the `bound`, give or take its `doubt`.
    """
    if known == len(bound):
        return bound
    ceiling, last = (bound * (1 + doubt))[known:], slice(known // 2, known)
    white = min(white, bound[known + ceiling.argmin()])
    if known < 3:  # The first bands hold a wave or two.
        return np.full_like(bound, white)
    level, start = (np.average(each[last], weights=doubt[last] ** -2) for each in (bound, squares))
    white, beyond = min(white, level), squares[known:] - start
    room = np.maximum(ratio(ceiling - white, level - white), 1e-30)
    fading = max(0, (-np.log(room) / beyond).max())
    return np.append(bound[:known], white + (level - white) * np.exp(-fading * beyond))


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


def _unspread(
    images: Array, angles: Array, bands: _FrequencyBands, advance: Array
) -> tuple[Array, Array, Array, Array]:
    """Merge interpolated views, which hardly alternate, until their noise shows.

    Returns the angles that are left, the alternation, its middle views, and their images.
    """
    (rests, middles), chosen = _alternating(images, angles), (1, angles, images)
    smooth, merged = 2 * bands.power(rests)[-1, -1] < bands.power(images[middles])[-1, -1], 1
    while smooth and len(angles) > 4 * _ORDER and merged < _MOST_MERGED:
        images, angles = ((each[:-1:2] + each[1::2]) / 2 for each in (images, angles))
        coarser, merged = _alternating(images, angles), 2 * merged
        sizes = bands.sizes * (advance * np.median(np.diff(angles)) < _SMOOTH / 2)
        # The mean of n independent views has 1 / n of the noise: in long waves, and in air.
        before, after = (
            n * np.array([np.sum(sizes * bands.power(each)), each[..., [0, -1]].var((0, 1)).min()])
            for n, each in ((chosen[0], rests), (merged, coarser[0]))
        )
        if (after > np.maximum(1.5 * before, _ROUNDING**2)).all():
            (rests, middles), chosen = coarser, (merged, angles, images)
    return chosen[1], rests, chosen[0] * middles, chosen[2][middles]


def _noise(rests: Array, power: Array, bands: _FrequencyBands, known: Array) -> tuple[Array, float]:
    """Return the noise's spectrum, and a bound on its white part from the detector's ends."""
    whole, fine = (
        _NOISIER * np.square(each, dtype=float).reshape(-1, 2).mean(axis=0).min()
        if each.size
        else np.inf
        for each in (rests[..., [0, -1]], np.diff([rests[..., :5], rests[..., -5:]], 4).T / 70**0.5)
    )
    # Twice the standard error. About four neighbouring differences share their noise.
    doubt = 2 * np.sqrt(2 * 4 / (bands.sizes * len(rests)))
    rows = zip(bands.power(rests), doubt, bands.across**2, known, strict=True)
    noise = np.array([_continued(*row, min(whole, fine)) for row in rows])
    # Noise is as coarse in the object as at the ends. The rest is motion, which no lambda mends.
    inside = spread(np.diff(rests[::4], 4)) ** 2 / 70 if fine < np.inf else np.inf
    coarse = whole if fine <= inside else whole * inside / fine
    most, variance = 2 * max(coarse, power[-1, -1]), np.average(noise, weights=bands.sizes)
    return noise * (most / variance if variance > most else 1), min(whole, fine)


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
    bands = _FrequencyBands(images.shape[1:])
    advance = np.pi * max(geometry.dims) * cover.speed(bands.up, bands.across)
    angles, rests, middles, images = _unspread(
        images[kept] if len(kept) < len(images) else images, angles[kept], bands, advance
    )
    copies = len(views) / independent * len(kept) / len(angles)
    cover = cover._replace(views=max(1, round(cover.views * len(angles) / len(kept))))

    steps = advance * (np.median(np.diff(angles)) if len(angles) > 1 else np.pi)
    power = bands.power(images)
    noise, quiet = _noise(rests, power, bands, (steps < _SMOOTH).sum(axis=1))
    signal, weight = (power - noise) / extent ** (geometry.ndim - 1), 1.0
    if weights is not None:
        given = _following_the_axis(weights, geometry, views)[kept[middles]].astype(float)
        weight, local = float(given.mean()) or 1.0, np.square(rests, dtype=float) * (given > 0)
        noise *= ratio(((given / weight) ** 2 * local).mean() * np.mean(given > 0), local.mean())
    # Only edges that stand out from the noise can show their aliasing.
    sharp = _ALIKE * signal[0, -3:].sum() > noise[0, -3:].sum()
    return Spectra(
        cover,
        bands.up,
        bands.across,
        shares=bands.sizes / bands.sizes.sum(),
        signal=peak**2 * signal,
        noise=peak**2 * noise,
        rough=peak**2 * max(power[-1, -1], _ROUNDING**2),
        quiet=peak**2 * quiet,
        aperture=find_aperture(rests, steps[0, -1] / _SMOOTH if sharp else np.inf),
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
    return fullest._replace(signal=signal, noise=noise, rough=rough, weight=weight)
