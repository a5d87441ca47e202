"""Find the rotation axis from rays that are measured twice, once from each side.

This needs no image, so it is quick and does not mind an object that the detector cuts off. A half
turn has no such rays until both of its ends are carried on by half a step. Every position of the
axis is tried on binned data. Each level of binning then gives its own estimate, and those are
weighted by their errors, so that noise favours the coarse levels and clean data the fine ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from ..runtime.vectors import Array, ratio
from .bands import NEAR_THE_PLANE, Bands
from .gauss_newton import SETTLED, STEPS
from .offsets import Finding, Shifts, imprecision
from .orbit import ROUNDING, Orbit

# A level needs this many columns for its slopes to say anything.
_COARSEST = 24
# The search compares every column with every other, so its level has at most this many.
_SEARCHED = 200
# Smoothing reaches this many pixels in from the detector's ends.
_BORDER = 2
# A gap at the ends of a half turn is bridged up to this many radians, where shadows move evenly.
_GAP = 0.06
# Sparse views may lack this many steps, as a half turn does that leaves out its end and one more.
GAP_STEPS = 2.5
# Views that lie more radians apart than this cannot stand for those between them.
_SPARSEST = 0.3
# A view stands for angles within this many widths of its Gaussian weight.
_REACH = 3
# At most this many pairs of rays are compared on a level.
_PAIRS = 30_000
# Rays are compared at this spacing. Were it whole, interpolation would favour half pixels.
_SPACING = 0.77
# About this many neighbouring differences share their noise.
_CORRELATED = 5
# Above this share of the slopes that does not match, the axis is in doubt.
_POOR_MATCH = 0.5


class Smoothed(NamedTuple):
    """Smoothed sinograms, whose pixels are `size` columns wide and whose views are `step` apart.

    `real` says which of those views the scan covers.
    """

    data: Array
    size: int
    step: float
    real: Array


class AxisFit(NamedTuple):
    """The axis' column and roll, their inverse covariance, and the share that does not match."""

    values: Array
    information: Array
    mismatch: float


def _bridged_gap(orbit: Orbit) -> float:
    """Return the angle that the views lack to half a turn, if it is small enough to bridge."""
    gap = np.pi - orbit.span
    return gap if 0 < gap <= max(_GAP, GAP_STEPS * orbit.step) else 0.0


def has_opposites(orbit: Orbit, columns: int) -> bool:
    """Say whether enough rays are measured twice, or nearly so."""
    spare = orbit.span + _bridged_gap(orbit) - np.pi + abs(orbit.spread) * columns / 4
    return spare > -ROUNDING and orbit.step < _SPARSEST


def _even_views(orbit: Orbit, step: float) -> tuple[csr_array, Array]:
    """Return the map to views `step` apart, by straight lines through those nearby."""
    gap = _bridged_gap(orbit)
    count = int((orbit.span + gap) / step + ROUNDING) + 1
    angles = orbit.span / 2 + step * (np.arange(count) - (count - 1) / 2)
    width = 0.7 * max(step, orbit.step, gap / 2)
    order = np.argsort(orbit.angles)
    reach = min(len(order), int(2 * _REACH * width * len(order) / orbit.span) + 2)
    firsts = np.clip(
        np.searchsorted(orbit.angles[order], angles) - reach // 2, 0, len(order) - reach
    )
    near = order[firsts[:, None] + np.arange(reach)]
    distances = (orbit.angles[near] - angles[:, None]) / width
    nearest = np.square(distances).min(axis=1, keepdims=True)
    weights = np.exp((nearest - np.square(distances)) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * distances).sum(axis=1, keepdims=True)
    variance = (weights * np.square(distances - mean)).sum(axis=1, keepdims=True)
    weights *= 1 - mean * (distances - mean) / (variance + 1e-3)
    places = np.repeat(np.arange(count), reach), near.ravel()
    matrix = csr_array((weights.ravel().astype(np.float32), places), shape=(count, len(order)))
    return matrix, nearest[:, 0] < _REACH**2


def _levels(data: Array, orbit: Orbit) -> Iterator[Smoothed]:
    """Yield levels from the finest, with views as far apart as a shadow moves by a pixel."""
    size = 1
    while size == 1 or data.shape[2] >= _COARSEST:
        data = scipy.ndimage.gaussian_filter1d(data, 1, mode="nearest", truncate=3)
        step = np.pi / round(np.pi / max(orbit.step, 2 / data.shape[2]))
        matrix, real = _even_views(orbit, step)
        yield Smoothed(np.stack([matrix @ band for band in data]), size, step, real)
        data, size = data[..., ::2], 2 * size


def _search(level: Smoothed, orbit: Orbit, chosen: Array) -> float | None:
    """Return the column about which the slopes of opposite views mirror each other best."""
    slopes = np.diff(level.data[chosen])[..., _BORDER - 1 : 1 - _BORDER]
    columns = slopes.shape[2]
    one, other = np.indices((columns, columns))
    lags = np.round(orbit.opposite((one - other) / 2 * level.size) / level.step).astype(int)
    sums = np.zeros((3, 2 * columns - 1))
    for lag in np.unique(lags[lags < len(level.real)]):
        views, pairs = np.flatnonzero(level.real[:-lag] & level.real[lag:]), lags == lag
        first, second = (slopes[:, each].reshape(-1, columns) for each in (views, views + lag))
        energy = np.square(first).sum(axis=0)[:, None] + np.square(second).sum(axis=0)
        for total, terms in zip(sums, (-2 * first.T @ second, energy, len(views)), strict=True):
            terms = np.broadcast_to(terms, pairs.shape)[pairs]
            total += np.bincount((one + other)[pairs], terms, len(total))
    cross, energy, count = sums
    # Air matches air, but says nothing. And unless the turn is full, the axis is not at the edge.
    likeness = ratio(cross, energy + 0.02 * np.square(slopes).mean() * count * len(chosen))
    overlap = columns - np.abs(np.arange(len(cross)) - columns + 1)
    likeness[overlap < (4 if orbit.closed else columns / 4)] = 0
    scores = -np.log1p(-np.clip(likeness, 0, 0.95)) * np.sqrt(overlap)
    return (scores.argmax() / 2 + _BORDER - 0.5) * level.size if scores.any() else None


class _Pairs:
    """The opposite rays of a level that are on the detector for an axis near `start`."""

    def __init__(
        self, level: Smoothed, bands: Bands, orbit: Orbit, start: Array, rolls: bool
    ) -> None:
        self._level, self._rolls = level, rolls
        self._band = bands.height * orbit.aspect
        self._heights = bands.rows[:, None, None] * orbit.aspect
        size, last = level.size, (level.data.shape[2] - 1) * level.size
        half = min(start[0], last - start[0]) - _BORDER * size - abs(start[1] * self._heights).max()
        count = max(int(half / (_SPACING * size)), 0)
        self._step = _SPACING * size
        self._places = np.arange(-count, count + 1) * self._step
        self._yaw = orbit.yaw
        views = np.arange(len(level.real))
        opposite = views[:, None] + orbit.opposite(self._places) / level.step
        valid = (opposite <= views[-1] + ROUNDING) & level.real[:, None]
        valid &= level.real[np.minimum(opposite.round().astype(int), views[-1])]
        valid = valid[:, 2:] & valid[:, :-2]
        views = views[valid.any(axis=1)]
        views = views[:: 1 + valid.sum() * len(level.data) // _PAIRS]
        self._views, self._valid = (views[:, None], opposite[views]), valid[views]
        self.usable = count >= 3 and self._valid.sum() >= _CORRELATED

    def _sample(self, values: Array, side: int) -> Array:
        places = self._places * (1, -1)[side]
        places = places / (1 - self._yaw * places)
        cos, sin = np.cos(values[1]), np.sin(values[1])
        columns = (values[0] + cos * places - sin * self._heights) / self._level.size
        bands = np.arange(len(self._heights))[:, None, None]
        bands = bands + (sin * places + (cos - 1) * self._heights) / self._band
        where = np.broadcast_arrays(bands, self._views[side], columns)
        return scipy.ndimage.map_coordinates(self._level.data, where, order=1, mode="nearest")

    def _slopes(self, values: Array, side: int) -> Array:
        """Return one side's slopes, and what the column and the roll add to their difference."""
        lines = self._sample(values, side).astype(float)
        parts = [lines, np.gradient(lines, self._step, axis=2)]
        if self._rolls:
            rise = np.gradient(lines, self._band, axis=0)
            parts.append(self._places * rise - self._heights * parts[1])
        both = np.array(parts)
        return (both[..., 2:] - both[..., :-2]) * self._valid

    def improve(self, values: Array) -> AxisFit | None:
        """Do one step of Gauss-Newton on the difference between the slopes of both sides."""
        sides = np.array([self._slopes(values, side) for side in (0, 1)])
        # Stripes are the same in all views, so what is the same is judged apart from the rest.
        counts = np.maximum(self._valid.sum(axis=0), 1)
        mean = sides.sum(axis=3, keepdims=True) / counts
        parts = [_weigh(mean * counts**0.5), _weigh((sides - mean) * self._valid)]
        information, pull = (sum(part[k] for part in parts) for k in (0, 1))
        if not np.any(information):
            return None
        update = np.linalg.solve(information, pull)
        shift = np.abs(update) @ [1, np.abs(self._heights).max()][: len(update)]
        update *= self._level.size / max(shift, self._level.size)
        mismatch = np.square(sides[0, 0] - sides[1, 0]).sum() / np.square(sides[:, 0]).sum()
        return AxisFit(values + np.append(update, 0)[:2], np.array(information), float(mismatch))


def _weigh(sides: Array) -> tuple[Array, Array]:
    """Return the inverse covariance of the step that matches two sides, and its product with it."""
    misfit, count = sides[0, 0] - sides[1, 0], sides.shape[1] - 1
    # Rows far from the plane of the source match less well, and so count less.
    levels = np.square(misfit).mean(axis=(1, 2), keepdims=True)
    scales = (levels + 0.3 * levels.mean() + ROUNDING**2) ** -0.5
    first, second = (sides[:, 1:] * scales).reshape(2, count, -1)
    # The product of both sides leaves out their noise, which would pass for information.
    curvature = 2 * (first @ second.T + second @ first.T)
    if np.linalg.eigvalsh(curvature)[0] <= ROUNDING:
        return np.zeros((count, count)), np.zeros(count)
    terms = (first + second) * (misfit * scales).ravel()
    gain = curvature @ np.linalg.inv(_CORRELATED * terms @ terms.T + 1e-3 * curvature)
    return gain @ curvature, -gain @ terms.sum(axis=1)


def _refine(
    level: Smoothed, bands: Bands, orbit: Orbit, start: Array, rolls: bool
) -> AxisFit | None:
    pairs, estimate = _Pairs(level, bands, orbit, start, rolls), None
    for _ in range(STEPS * pairs.usable):
        if (estimate := pairs.improve(start)) is None:
            break
        change, start = (
            np.abs(estimate.values - start) @ [1, np.ptp(bands.rows) / 2],
            estimate.values,
        )
        if change < SETTLED:
            break
    return estimate


def _steadied(bands: Bands, orbit: Orbit) -> Array:
    """Return the data with the axis in the same place in all views, and without thin stripes."""
    mean = bands.data.mean(axis=1, keepdims=True)
    data = bands.data - (mean - scipy.ndimage.median_filter(mean, (1, 1, 3), mode="nearest"))
    moves = np.array([orbit.middle / bands.height, orbit.axis]).T
    moves = np.median(moves, axis=0) - moves
    for view in np.flatnonzero(np.abs(moves).max(axis=1) > SETTLED):
        data[:, view] = scipy.ndimage.shift(data[:, view], moves[view], order=1, mode="nearest")
    return data


def _combine(
    levels: list[Smoothed], bands: Bands, orbit: Orbit, start: Array, rolls: bool
) -> AxisFit | None:
    """Refine on each level, from the coarsest, and weight the results by their errors."""
    best, count = start, 1 + rolls
    information, total, mismatch = np.zeros((count, count)), np.zeros(count), 1.0
    for level in levels[::-1]:
        if estimate := _refine(level, bands, orbit, best, rolls):
            information += estimate.information
            total += estimate.information @ estimate.values[:count]
            best = np.append(np.linalg.solve(information, total), start[1])[:2]
            mismatch = min(mismatch, estimate.mismatch)
    return AxisFit(best, information, mismatch) if information.any() else None


def _finding(estimate: AxisFit | None, bands: Bands, orbit: Orbit) -> Finding:
    if estimate is None:
        return Finding.unchanged("no two opposite views look alike")
    (column, roll), information, mismatch = estimate
    lever = np.array([1, np.ptp(bands.rows) * orbit.aspect / 2])[: len(information)]
    error = float(np.sqrt(np.diag(np.linalg.inv(information)) @ lever**2))
    doubt = "opposite views match poorly" if mismatch > _POOR_MATCH else imprecision(error)
    offsets = Shifts(float(column - np.median(orbit.axis)), 0.0, float(roll - orbit.roll))
    return Finding(offsets, "from opposite rays", doubt)


def _start(orbit: Orbit, offsets: Shifts) -> Array:
    return np.array([np.median(orbit.axis) + offsets.across, orbit.roll + offsets.roll])


def match_opposites(
    bands: Bands, orbit: Orbit, rolls: bool = False, near: Shifts | None = None
) -> Finding:
    """Return the shift with which opposite rays agree best. With `rolls`, fit the roll too.

    The whole detector is searched, unless the offsets are known to be `near` some others.
    """
    levels = list(_levels(_steadied(bands, orbit), orbit))
    if near is not None:
        return _finding(_combine(levels, bands, orbit, _start(orbit, near), rolls), bands, orbit)
    searched = next(level for level in levels if level.data.shape[2] <= _SEARCHED)
    heights = (bands.rows - np.median(orbit.middle)) / bands.data.shape[2] * rolls
    promise = np.diff(searched.data).std(axis=(1, 2)) / (1 + (heights / (2 * NEAR_THE_PLANE)) ** 2)
    column = _search(searched, orbit, np.argsort(-promise)[:3])
    start = np.array([column or 0, orbit.roll])
    return _finding(_combine(levels, bands, orbit, start, rolls) if column else None, bands, orbit)


def match_mirror(mean: Bands, orbit: Orbit, near: Shifts) -> Finding:
    """Return the offsets of a full turn from its mean image, which mirrors itself in the axis.

    In a cone beam only this is exact in all rows; single rays return only in the source's plane.
    """
    pair = Orbit(np.array([0, np.pi]), orbit.axis[:2], orbit.middle[:2], 0.0, *orbit[4:])
    both = mean._replace(data=np.repeat(mean.data, 2, axis=1))
    levels = []
    for level in _levels(_steadied(both, pair), pair):
        # Unless rows are as smooth as columns, turning a round shadow seems to change it.
        if (rows := 1.1 * level.size / (mean.height * orbit.aspect)) >= 1:
            data = scipy.ndimage.gaussian_filter1d(level.data, rows, 0, mode="nearest")
            levels.append(level._replace(data=data))
    return _finding(_combine(levels, both, pair, _start(orbit, near), True), both, orbit)
