"""Find detector columns that read too high or too low in every view, which draw rings.

A stripe is the same in all parts of the scan, and the object is not, unless it is round and
centred. Then it is the same on both sides of the axis, and a stripe is not.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from ...inputs.rows import Rows
from ...runtime.vectors import Array, ratio
from ...scan.base import Block, Correction
from ..views import spread
from .evidence import Evidence, Kept
from .mirrors import RING_TAIL, mirrored, toward_axis

# Stripes of less than this share of the signal did not show in any image.
FAINTEST_STRIPE = 5e-4
# Over fewer radians than this, the object looks the same in every view, as stripes do.
_LEAST_TURN = 0.5
# The scan is cut into this many parts, whose means are compared.
_PARTS = 4
# Stripes count above this multiple of the difference between parts. Clean scans stay under 1.6.
_SIGNIFICANT = 2.2
# A lone stripe passes the general level by this factor, which chance does not give on any detector.
_LONE = 6
# It passes its mirror image by this factor, which a round object does not.
_ONE_SIDED = 3
# The object's mean profile is smoothed with this stiffness. Of the values from 5 to 300, it did
# best on three objects. The weights that spare its kinks settle within that many rounds.
_STIFFNESS = 6
_REWEIGHTINGS = 8
# Aliasing makes up to this share of sharp concentric layers differ between the sides.
_ALIASED = 0.6
# A spread needs this many columns.
_FEWEST = 8
# A column sees air if it reads under this share of the highest.
_AIR = 0.1
# Something round about the axis goes on through this many rows of a detector.
_ROWS = 7
# It passes what stripes give by chance by this factor.
_BY_CHANCE = 1.8
# This filter passes waves of about eight columns, and leaves the level of stripes unchanged.
_BAND = np.convolve([1, -2, 1], [math.comb(12, k) for k in range(13)])
_BAND = _BAND / np.linalg.norm(_BAND)
# The quietest columns are those below this quantile.
_QUIET = 0.15
# This is twice the factor that makes that quantile the standard deviation of normal values, so it
# only binds where stripes are missing in places.
_QUIET_GAIN = 10.6


@dataclass(frozen=True, eq=False)
class Stripes(Correction):
    """Subtracts `offsets`, which are given by (row, column), from every view.

    `spread` is their typical size in each row, or zero where only lone columns are off.
    """

    offsets: Array
    spread: Array

    topic = "stripes"

    def apply(self, block: Block) -> Block:
        block.values[...] -= block.own_rows(self.offsets)[:, None]
        return block

    def describe(self) -> str:
        return (
            f"Some detector pixels read too high or too low in every view, by "
            f"{self.offsets.std():.2g} rms, which would draw rings, so that is subtracted."
        )


def _roughness(profiles: Array) -> Array:
    """Return fourth differences along the detector, scaled to the noise that they pass."""
    return np.diff(profiles, 4) / 70**0.5


def _spreads(values: Array, pooled: bool) -> Array:
    """Return the spread of the values that are known in each row, or 0 if they are too few."""
    groups = [each[np.isfinite(each)] for each in ([values] if pooled else values)]
    return np.array([spread(each) if len(each) >= _FEWEST else 0.0 for each in groups])


def _general_level(parts: Array, axes: Array, pooled: bool) -> tuple[Array, Array]:
    """Return, per row, the typical size of stripes, and of what differs between the parts."""
    rough = _roughness(parts)
    mean = rough.mean(axis=1)
    # Stripes are everywhere, in air too, so even the quietest columns must show them.
    level = np.minimum(spread(mean, -1), _QUIET_GAIN * np.quantile(np.abs(mean), _QUIET, axis=-1))
    # The finest detail is aliased, and so mirrors itself only about a whole or half column.
    coarse = scipy.ndimage.convolve1d(parts.mean(axis=1), _BAND, mode="nearest")
    odd, fine = coarse - mirrored(coarse, axes, 3), (mean - mirrored(mean, axes - 2, 3)) / 2**0.5
    if np.isfinite(odd).mean() > 0.5:
        level = np.minimum(level, size := _spreads(odd, False))
    else:  # An offset detector has too few coarse waves on both sides, but its air tells too.
        highest = np.abs(parts[..., 2:-2]).max(axis=1)
        air = np.where(highest < _AIR * highest.max(axis=1, keepdims=True), mean, np.nan)
        size = np.maximum(_spreads(fine, pooled), _spreads(air, pooled))
    level *= size > _ALIASED * spread(mean, -1)
    return level, spread(rough - mean[:, None], (1, 2)) / (_PARTS - 1) ** 0.5


def _lone_stripes(parts: Array, axes: Array, least: Array) -> tuple[Array, Array]:
    """Return the offsets of columns that stand out from their neighbours, and are no real ring.

    Also say which columns were spared without a mirror image to prove that they are real.
    """
    padded = np.pad(parts, [(0, 0), (0, 0), (2, 2)], "reflect")
    far_left, left, _, right, far_right = (padded[..., k : k + parts.shape[-1]] for k in range(5))
    # What the column should read: the middle of three guesses, so that an edge spoils only one.
    one, other, mean = 2 * left - far_left, 2 * right - far_right, (left + right) / 2
    heights = parts - np.clip(mean, np.minimum(one, other), np.maximum(one, other))
    height = heights.mean(axis=1)
    size = np.abs(height)
    steady = (heights * np.sign(height)[:, None]).min(axis=1) > 0.6 * size
    highest = size >= scipy.ndimage.maximum_filter1d(size, 5)
    least = np.outer(least, np.ones(size.shape[1]))
    least[:, [0, -1]] *= 2  # With neighbours on one side only, the guess is twice as noisy.
    lone = steady & highest & (size > least)
    if not lone.any():
        return 0 * height, lone
    # Beside a stripe, unlike an edge, the two neighbours continue each other's line.
    lone &= (np.abs(one - mean) + np.abs(other - mean)).mean(axis=1) < size
    mirror = mirrored(scipy.ndimage.maximum_filter1d(np.abs(parts - mean).max(axis=1), 5), axes)
    tails = (one - other).mean(axis=1) * toward_axis(axes, size.shape[1]) * np.sign(height)
    real = np.where(np.isnan(mirror), tails > RING_TAIL * size, size <= _ONE_SIDED * mirror)
    unsure = np.isnan(mirror) | (np.abs(np.arange(size.shape[1]) - axes[:, None]) < 1)
    return height * (lone & ~real), lone & real & unsure


def _smooth_profile(profile: Array, level: float) -> Array:
    """Return the object's share of a mean profile: smooth, but with any kinks that it needs."""
    stencil, weights = np.array([1.0, -2, 1]), np.full(profile.size - 2, 1.0)
    for _ in range(_REWEIGHTINGS):
        bands = np.zeros((3, profile.size))
        for offset in range(3):
            products = stencil[offset:] * stencil[: 3 - offset]
            bands[offset, : profile.size - offset] = np.convolve(weights, products)
        bands[0] += 1
        smooth = scipy.linalg.solveh_banded(bands, profile, lower=True, check_finite=False)
        weights = 1 / (1 / _STIFFNESS + 0.5 * (np.diff(smooth, 2) / level) ** 2)
    return smooth


def _round_detail(details: Array, axes: Array, pooled: bool) -> Array:
    """Return the part of the profiles' detail that belongs to something round about the axis.

    It is the same on both sides of the axis and in neighbouring rows, by more than stripes are by
    chance. What differs between the sides shows how much that is.
    """
    shared = scipy.ndimage.uniform_filter1d(details, _ROWS if pooled else 1, axis=0)
    mirror = mirrored(shared, axes, 3)
    lacks = np.isnan(mirror)
    even = np.where(lacks, shared, (shared + mirror) / 2)
    chance = np.array(
        [
            spread(np.where(gap, own / 2**0.5, own - both))
            for own, both, gap in zip(shared, even, lacks, strict=True)
        ]
    )
    bounds = _BY_CHANCE * chance[:, None] * np.where(lacks, 2**0.5, 1)
    return even * (1 - np.minimum(np.abs(ratio(bounds, even)), 1) ** 4)


def _part_means(order: Array, block: Rows) -> Array:
    parts = np.array_split(order, _PARTS)
    return np.stack([block.values[:, views].mean(axis=1, dtype=float) for views in parts], axis=1)


def find_stripes(scan: Evidence, signal: Array) -> tuple[Stripes | Kept, ...]:
    """Find the offset of each detector pixel, in the rows where offsets clearly stand out."""
    if scan.views.angles[-1] < _LEAST_TURN:
        return ()
    axes, pooled, faintest = scan.axes, scan.pooled, FAINTEST_STRIPE * signal
    parts = np.concatenate(scan.gather(partial(_part_means, scan.views.order)))
    level, doubt = _general_level(parts, axes, pooled)
    doubt = np.maximum(doubt, pooled * np.median(doubt))
    least = _LONE * np.maximum(np.maximum(level, doubt), faintest)
    offsets, spared = _lone_stripes(parts, axes, least)
    striped = level > np.maximum(_SIGNIFICANT * doubt, faintest)
    # Among the rows of one detector some look striped by chance, so many of them must.
    striped &= striped.mean() > 0.25 or not pooled
    details = np.zeros_like(offsets)
    for row in np.flatnonzero(striped):
        profile = parts[row].mean(axis=0) - offsets[row]
        details[row] = profile - _smooth_profile(profile, level[row])
    if striped.any():
        trust = striped * (1 - ratio(doubt, level) ** 2)
        offsets += trust[:, None] * (details - _round_detail(details, axes, pooled))
    found = (Stripes(offsets.astype(np.float32), level * striped),) if offsets.any() else ()
    if not spared.any():
        return found
    column = int(spared.sum(axis=0).argmax())
    return *found, Kept(
        f"Detector column {column} stands out in every view, but a wire or a thin ring about the "
        "axis would explain that, so it is kept."
    )
