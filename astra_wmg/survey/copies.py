"""Find views that were copied or interpolated from others. They would hide the noise."""

import numpy as np

from ..geometry import Geometry
from ..inputs.problem import Problem
from ..inputs.rows import Rows, read_rows
from ..runtime.vectors import Array
from .coverage import directions
from .noise import following, jumps
from .views import FEWEST_VIEWS, Views, filled

# What varies by less than this share of the largest datum is rounding, and shows no noise.
_ROUNDING = 1e-3
# A narrower detector has too few fourth differences.
_FEWEST_COLUMNS = 10
# This many columns are enough to judge by.
_ENOUGH_COLUMNS = 256


def _not_copied(row: Array, angles: Array, geometry: Geometry) -> Array:
    """Return the places of the views that are no copies of another, mirrored or not."""
    numbers = directions(geometry, angles)
    if len(np.unique(numbers)) == len(numbers):
        return np.arange(len(numbers))
    marks = np.square(np.diff(row, 2), dtype=float).sum(axis=1)
    order = np.lexsort((marks, numbers))
    same = (np.diff(numbers[order]) == 0) & (np.diff(marks[order]) <= 1e-6 * marks[order][1:])
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~same))))


def _interpolation(row: Array) -> int:
    """Return the factor by which views were interpolated, which makes neighbours share noise."""
    if len(row) < 2 * FEWEST_VIEWS or row.shape[1] < _FEWEST_COLUMNS:
        return 1
    # An object agrees between views too, so the least of these counts: fine detail, and each end.
    detail = np.diff(row, 4)[:, :: 1 + row.shape[1] // _ENOUGH_COLUMNS]
    parts = [each - np.median(each, axis=0) for each in (detail, row[:, :1], row[:, -1:])]
    signs = (np.sign(each) * (each.std() > _ROUNDING) for each in parts)
    correlation = np.sin(np.pi / 2 * min((each[1:] * each[:-1]).mean() for each in signs))
    # Interpolating white noise by the factor f leaves its correlation at about 1 - 1.5 / f^2.
    return min(round((1.5 / max(1 - correlation, 1e-9)) ** 0.5), len(row) // FEWEST_VIEWS)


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
    row /= np.abs(row).max() or 1
    kept = _not_copied(row, views.angles, problem.geometry)
    step = _interpolation(row[Views(kept, views.angles[kept]).distinct().order])
    return Views(views.order[kept], views.angles[kept], step, len(row) / len(kept) * step)
