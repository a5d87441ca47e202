"""Find views that were copied or interpolated from others, which would hide noise and faults."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..geometry import Geometry
from ..inputs.problem import Problem
from ..inputs.rows import Rows, read_rows
from ..runtime.arrays import largest_size
from ..runtime.notes import counted
from ..runtime.vectors import Array, ratio
from ..scan.base import Block, Correction
from .coverage import SAME_ANGLE, directions, in_order
from .noise import Noise, following, jumps, measure_noise
from .views import FEWEST_VIEWS, Views, filled, median, views_in_use

# What varies by less than this share of the largest datum is rounding, and shows no noise.
_ROUNDING = 1e-3
# A narrower detector has too few fourth differences.
_FEWEST_COLUMNS = 10
# This many columns are enough to judge by.
_ENOUGH_COLUMNS = 256
# The lower quartile of fine detail is over this share of the upper one. For noise it is 0.28, and
# an object has its detail only at edges.
_EVEN = 0.08
# An interpolated view is a weighted sum of at most this many measured ones on either side.
_TAPS = 4
# So many taps leave less than this share of its power, even of a spline that reaches further.
_UNEXPLAINED = 1e-3


@dataclass(frozen=True, eq=False)
class Unmeasured(Correction):
    """Leaves out the `views` that are copies and the `columns` that are padding, in some `rows`.

    Each says by true and false which are meant. One row may stand for all.
    """

    rows: Array
    views: Array
    columns: Array

    topic = "unmeasured"
    leaves_out = True

    def apply(self, block: Block) -> Block:
        lost = block.own_views(self.views[None])[..., None] | self.columns
        np.copyto(block.values, np.nan, where=lost & block.own_rows(self.rows)[:, None, None])
        return block

    def describe(self) -> str:
        kinds = {"copied view": self.views.sum(), "padded column": self.columns.sum()}
        lost = " and ".join(counted(int(count), kind) for kind, count in kinds.items() if count)
        return f"The solve leaves out {lost}, since only what was measured can be repaired."


def unmeasured(problem: Problem, views: Views) -> Unmeasured | None:
    """Return the step that keeps only these views and their columns, if the scan has more."""
    copies, padding = (np.zeros(size, bool) for size in problem.geometry.dimsd[-2:])
    if views.copies > views.step:
        copies[np.setdiff1d(views_in_use(problem).order, views.order)] = True
    padding[:], padding[views.columns] = True, False
    return Unmeasured(np.ones(1, bool), copies, padding) if copies.any() or padding.any() else None


def _not_copied(row: Array, views: Views, geometry: Geometry) -> Array:
    """Return the places of the views that repeat no earlier one, in rays and readings."""
    numbers = directions(geometry, views.angles)
    if len(np.unique(numbers)) == len(numbers):
        return np.arange(len(numbers))
    # Views from one direction may see different parts, as on a helix or an offset detector.
    aside = geometry.pixels_of(geometry.origin)[views.order] - (geometry.detector[::2] - 1) / 2
    if not geometry.divergent:
        aside[:, 1] *= np.where((views.angles + SAME_ANGLE) % (2 * np.pi) < np.pi, 1, -1)
    rays = np.column_stack([numbers, np.nan_to_num(aside).round(1) + 0])
    numbers = np.unique(rays, axis=0, return_inverse=True)[1].ravel()
    marks = np.square(np.diff(row, 2), dtype=float).sum(axis=1)
    order = np.lexsort((marks, numbers))
    same = (np.diff(numbers[order]) == 0) & (np.diff(marks[order]) < 1e-6 * marks[order][1:])
    earliest = np.minimum.reduceat(views.order[order], np.flatnonzero(np.append(True, ~same)))
    return np.flatnonzero(np.isin(views.order, earliest))


def _detail(row: Array) -> Array:
    """Return the fourth differences of (views, columns), at enough columns to judge by."""
    windows = sliding_window_view(row, 5, axis=1)[:, :: 1 + row.shape[1] // _ENOUGH_COLUMNS]
    return np.diff(np.moveaxis(windows, 2, 0).copy(), 4, axis=0)[0]


def _interpolation(row: Array) -> int:
    """Return how many neighbouring views share their noise, after smoothing or interpolation."""
    if len(row) < 2 * FEWEST_VIEWS or row.shape[1] < _FEWEST_COLUMNS:
        return 1
    # An object agrees between views too, so the least of these counts: fine detail, and each end.
    parts = [each - median(each, 0) for each in (_detail(row), row[:, :1], row[:, -1:])]
    # Noise shows itself in air that reads below zero, or else by being of one size everywhere.
    low, high = np.quantile(np.abs(parts[0]), [0.25, 0.75])
    everywhere = low > _EVEN * high and min(each.std() for each in parts) > _ROUNDING
    if not (everywhere or row[:, [0, -1]].min() < -_ROUNDING):
        return 1
    signs = map(np.sign, parts)
    correlation = np.sin(np.pi / 2 * min((each[1:] * each[:-1]).mean() for each in signs))
    # Interpolating white noise by the factor f leaves its correlation at about 1 - 1.5 / f^2.
    return min(round((1.5 / max(1 - correlation, 1e-9)) ** 0.5), len(row) // FEWEST_VIEWS)


def _originals(row: Array, step: int) -> slice | None:
    """Return the views from which all others were interpolated, by a factor of about `step`.

    Their weighted sums give the others, noise and all. Views that were smoothed have no such.
    """
    detail = _detail(row).astype(float)
    detail -= detail.mean(axis=0)

    def unexplained(kept: slice) -> float:
        windows = sliding_window_view(detail[kept], 2 * _TAPS, axis=0).reshape(-1, 2 * _TAPS)
        between = detail[kept.start + kept.step // 2 :: kept.step][_TAPS - 1 :].ravel()
        between = between[: len(windows)]
        rest = between - windows @ np.linalg.lstsq(windows, between)[0]
        return float(ratio(rest @ rest, between @ between))

    for factor in range(step + 1, max(step - 2, 1), -1):
        best = min((slice(first, None, factor) for first in range(factor)), key=unexplained)
        if unexplained(best) < _UNEXPLAINED and _interpolation(row[best]) == 1:
            return best
    return None


def _middle_row(problem: Problem) -> Rows:
    middle = slice(problem.height // 2, problem.height // 2 + 1)
    if not problem.held:
        return read_rows(problem.rows(middle))
    whole = read_rows(problem)
    weights = None if whole.weights is None else whole.weights[middle]
    return whole._replace(values=whole.values[middle], weights=weights)


def independent_views(problem: Problem, views: Views) -> Views:
    """Return those of the views that carry noise of their own, as the middle row shows it."""
    moves = jumps(problem.geometry, views.order) * [0, 1]
    row = following(filled(_middle_row(problem), views.order), views.order, moves)[:, 0]
    row = row[:, views.columns]
    row /= largest_size(row) or 1
    kept, places = views, np.zeros(problem.geometry.dimsd[-2], int)
    places[views.order] = np.arange(len(row))
    if len(own := _not_copied(row, views, problem.geometry)) < len(row):
        kept = Views(*in_order(problem.geometry, np.sort(views.order[own])))
    distinct = kept.distinct().order
    step = _interpolation(lines := row[places[distinct]])
    if step > 1 and (originals := _originals(lines, step)):
        kept, step = Views(*in_order(problem.geometry, distinct[originals])), 1
    return kept._replace(step=step, copies=len(row) / len(kept.order) * step)


def own_noise(problem: Problem) -> Noise:
    """Measure the noise of a scan in those views that are independent of each other."""
    noise = measure_noise(problem, views_in_use(problem))
    views = independent_views(problem, noise.views)
    return measure_noise(problem, views) if views.copies > 1 else noise
