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
from ...runtime.threads import row_by_row
from ...runtime.vectors import Array, ratio
from ...scan.base import StillPattern
from ..views import roughness, spread
from .evidence import Evidence, Kept
from .mirrors import RING_TAIL, mirrored, toward_axis

# Stripes of less than this share of the signal did not show in any image.
FAINTEST_STRIPE = 5e-4
# Over fewer radians than this, the object looks the same in every view, as stripes do.
_LEAST_TURN = 0.5
# The means of parts of the scan are compared, each of which holds one in this many views.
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
_ALIASED = 0.5
# The coarser detail of such layers is over this many times as large as what differs between sides.
_LAYERED = 7
# A spread needs this many columns.
_FEWEST = 8
# A column sees air if it reads under this share of the highest.
_AIR = 0.1
# Something round about the axis goes on through this many rows of a detector.
_ROWS = 7
# It passes what stripes give by chance by this factor.
_BY_CHANCE = 2.2
# This filter passes waves of about eight columns, and leaves the level of stripes unchanged.
_BAND = np.convolve([1, -2, 1], [math.comb(12, k) for k in range(13)])
_BAND = _BAND / np.linalg.norm(_BAND)
# The quietest columns are those below this quantile.
_QUIET = 0.15
# This is twice the factor that makes that quantile the standard deviation of normal values, so it
# only binds where stripes are missing in places.
_QUIET_GAIN = 10.6


@dataclass(frozen=True, eq=False)
class Stripes(StillPattern):
    """Subtracts `offsets`, which are given by (row, column), from every view.

    `spread` is their typical size in each row, or zero where only lone columns are off.
    `row_spread` is that of the part which a whole row of a detector shares.
    """

    spread: Array
    row_spread: Array | float = 0.0

    topic = "stripes"

    def describe(self) -> str:
        return (
            f"Some detector pixels read too high or too low in every view, by "
            f"{self.offsets.std():.2g} rms, which would draw rings, so that is subtracted."
        )


def _spreads(values: Array, pooled: bool) -> Array:
    """Return the spread of the values that are known in each row, or 0 if they are too few."""
    groups = values.reshape(1, -1) if pooled else values
    return np.where(np.isfinite(groups).sum(axis=1) >= _FEWEST, spread(groups, 1), 0.0)


def _steady_detail(rough: Array) -> tuple[Array, Array]:
    """Return the mean of (rows, parts, columns) over the parts, and each row's standard error."""
    mean = rough.mean(axis=1)
    return mean, spread(rough - mean[:, None], (1, 2)) / (_PARTS - 1) ** 0.5


def _general_level(parts: Array, axes: Array, pooled: bool) -> tuple[Array, Array, Array]:
    """Return, per row, the size of the steady detail, and of what differs between the parts.

    Also say where that detail is no object's. Sharp concentric layers leave such detail too, since
    the pixels alias them. But theirs is mostly the same on both sides of the axis, comes with far
    more coarse detail that is, and does not go on in the air.
    """
    mean, doubt = row_by_row(lambda rows: _steady_detail(roughness(rows)), parts)
    # Stripes are everywhere, in air too, so even the quietest columns must show them.
    level = np.minimum(spread(mean, -1), _QUIET_GAIN * np.quantile(np.abs(mean), _QUIET, axis=-1))
    highest = np.abs(parts[..., 2:-2]).max(axis=1)
    in_air = highest < _AIR * highest.max(axis=1, keepdims=True)
    air = _spreads(np.where(in_air, mean, np.nan), pooled)
    # The finest detail is aliased, and so mirrors itself only about a whole or half column.
    coarse = scipy.ndimage.convolve1d(parts.mean(axis=1), _BAND, mode="nearest")
    mirror = mirrored(coarse, axes, 3)
    odd, even = _spreads(coarse - mirror, False), _spreads(coarse + mirror, False)
    if np.isfinite(mirror).mean() > 0.5:
        level = np.minimum(level, size := odd)
    else:  # An offset detector has too few coarse waves on both sides, but its air tells too.
        size = np.maximum(_spreads((mean - mirrored(mean, axes - 2, 3)) / 2**0.5, pooled), air)
    layered = (even > _LAYERED * odd) & (air < _ALIASED * level)
    return level, doubt, (size > _ALIASED * spread(mean, -1)) & ~layered


def _row_stripes(parts: Array, faintest: float) -> tuple[Array, float]:
    """Return the offsets of a detector's whole rows, and their typical size, or else zeros.

    No object of limited width casts such a shadow, so a cone beam's image puts it near the axis, as
    level streaks. But within the object's shadow it looks like a round plate. So only the outermost
    columns count, if they see air, and the inner half of those must clearly agree with the outer. A
    row that stands out far more than the others may see a wide foil, and is changed no more than
    they are.
    """
    sizes, none = np.abs(parts.mean(axis=1)), (np.zeros(len(parts)), 0.0)
    outer = np.column_stack([np.arange(_FEWEST), -1 - np.arange(_FEWEST)]).ravel()
    air = parts[..., outer[np.median(sizes[:, outer], axis=0) < _AIR * sizes.max()]]
    if len(air) < 2 * _FEWEST or air.shape[2] < _FEWEST:
        return none
    one, other = (roughness(half.mean(axis=2).T) for half in np.array_split(air, 2, axis=2))
    steady, doubt = _steady_detail((one + other)[None] / 2)
    doubt = max(doubt[0], spread((one - other).mean(axis=0)) / 2)
    if (level := float(spread(steady))) <= max(_SIGNIFICANT * doubt, faintest):
        return none
    levels = np.median(air.mean(axis=1), axis=1)
    offsets = levels - scipy.ndimage.median_filter(levels, _ROWS, mode="mirror")
    return np.clip(offsets, -_SIGNIFICANT * level, _SIGNIFICANT * level), level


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
    bend = (np.abs(one - mean) + np.abs(other - mean)).mean(axis=1)
    lone &= bend < np.minimum(size, np.abs((parts - mean).mean(axis=1)))
    mirror = mirrored(scipy.ndimage.maximum_filter1d(np.abs(parts - mean).max(axis=1), 5), axes)
    tails = (one - other).mean(axis=1) * toward_axis(axes, size.shape[1]) * np.sign(height)
    # Where a layer ends, the column lies as near to the line of one side as that side bends.
    curves = np.pad(np.abs(np.diff(parts.mean(axis=1), 2)), ((0, 0), (3, 3)), "edge")
    nearest = np.minimum(np.abs(parts - one), np.abs(parts - other)).mean(axis=1)
    alone = (tails > RING_TAIL * size) | (nearest < curves[:, :-4] + curves[:, 4:])
    # The pixels may alias a ring's mirror image away, but then its tail still speaks for it.
    real = np.where(np.isnan(mirror), alone, size <= _ONE_SIDED * np.maximum(mirror, tails))
    unsure = np.isnan(mirror) | (np.abs(np.arange(size.shape[1]) - axes[:, None]) < 1)
    return height * (lone & ~real), lone & real & unsure


def _smoothed(profiles: Array, stiffness: Array) -> Array:
    """Return rows that are smoothed with a given weight for each of their second differences."""
    stencil, weights = np.array([1.0, -2, 1]), np.pad(stiffness, [(0, 0), (0, 2)]).ravel()
    bands = np.array(
        [np.convolve(weights, stencil[k:] * stencil[: 3 - k])[: weights.size] for k in range(3)]
    )
    bands[0] += 1
    smooth = scipy.linalg.solveh_banded(bands, profiles.ravel(), lower=True, check_finite=False)
    return smooth.reshape(profiles.shape)


def _round_detail(details: Array, axes: Array, pooled: bool) -> Array:
    """Return the part of the profiles' detail that belongs to something round about the axis.

    It is the same on both sides of the axis and in neighbouring rows, by more than stripes are by
    chance. What differs between the sides shows how much that is.

    The shadow of a wire on the axis is its own mirror image, so nothing tells it from a stripe. It
    always counts as real, since a stripe that is left there draws only a dot.
    """
    shared = scipy.ndimage.uniform_filter1d(details, _ROWS if pooled else 1, axis=0)
    shadow = np.maximum(1 - np.abs(np.arange(details.shape[1]) - axes[:, None]), 0)
    wire = shadow * ratio(
        *((shadow * each).sum(axis=1, keepdims=True) for each in (shared, shadow))
    )
    shared -= wire
    mirror = mirrored(shared, axes, 3)
    lacks = np.isnan(mirror)
    even = np.where(lacks, shared, (shared + mirror) / 2)
    chance = spread(np.where(lacks, shared / 2**0.5, shared - even), 1)
    bounds = _BY_CHANCE * chance[:, None] * np.where(lacks, 2**0.5, 1)
    # The flanks of a ring's shadow are as real as its peak.
    peaks = scipy.ndimage.maximum_filter1d(np.abs(even), 3)
    return wire + even * (1 - np.minimum(ratio(bounds, peaks), 1) ** 4)


def _general_stripes(profiles: Array, levels: Array, axes: Array, pooled: bool) -> Array:
    """Return what the object does not explain of mean profiles whose stripes have these levels.

    The object's share is a smooth curve with any kinks that it needs, plus its round detail. The
    two are fitted in turn, so that a wire or a ring does not bend the curve and lose its flanks.
    Detail without a mirror image has half the proof, and spares the curve half as much.
    """
    stiffness, round_part = np.ones_like(profiles[:, 2:]), np.zeros_like(profiles)
    proof = (1 + np.isfinite(mirrored(profiles, axes, 3))) / 2
    for _ in range(_REWEIGHTINGS):
        smooth = _smoothed(profiles - proof * round_part, stiffness)
        stiffness = 1 / (1 / _STIFFNESS + 0.5 * ratio(np.diff(smooth, 2), levels[:, None]) ** 2)
        details = (profiles - smooth) * (levels > 0)[:, None]
        round_part = _round_detail(details, axes, pooled)
    return details - round_part


def _part_means(order: Array, block: Rows) -> Array:
    """Return the means of parts that overlap by half.

    Parts that only met end to end could all mirror each other, around a symmetric body.
    """
    halves = np.array_split(order, 2 * _PARTS)
    means = np.stack([block.values[:, views].mean(axis=1, dtype=float) for views in halves], axis=1)
    return (means + np.roll(means, 1, axis=1)) / 2


def find_stripes(scan: Evidence, signal: Array) -> tuple[Stripes | Kept, ...]:
    """Find the offset of each detector pixel, in the rows where offsets clearly stand out."""
    if scan.views.angles[-1] < _LEAST_TURN:
        return ()
    axes, pooled, faintest = scan.axes, scan.pooled, FAINTEST_STRIPE * signal
    parts = np.concatenate(scan.gather(partial(_part_means, scan.views.order)))
    measured = scan.views.columns
    padding = measured.start, parts.shape[2] - measured.indices(parts.shape[2])[1]
    parts, axes = parts[..., measured], axes - measured.start
    level, doubt, foreign = _general_level(parts, axes, pooled)
    doubt = np.maximum(doubt, pooled * np.median(doubt))
    least = _LONE * np.maximum(np.maximum(level, doubt), faintest)
    offsets, spared = row_by_row(_lone_stripes, parts[:, 1::2], axes, least)
    striped = foreign & (level > np.maximum(_SIGNIFICANT * doubt, faintest))
    # Among the rows of one detector some look striped by chance, so most of them must.
    striped &= striped.mean() > 0.5 or not pooled
    if striped.any():
        general = _general_stripes(parts.mean(axis=1) - offsets, level * striped, axes, pooled)
        offsets += (striped * (1 - ratio(doubt, level) ** 2))[:, None] * general
    rows, size = _row_stripes(parts, faintest.max()) if pooled else (0 * level, 0.0)
    offsets = np.pad(offsets + rows[:, None], ((0, 0), padding)).astype(np.float32)
    found = (Stripes(offsets, level * striped, np.full_like(level, size)),) if offsets.any() else ()
    if not spared.any():
        return found
    column = measured.start + int(spared.sum(axis=0).argmax())
    return *found, Kept(
        f"Detector column {column} stands out in every view, but a wire or a thin ring about the "
        "axis would explain that, so it is kept."
    )
