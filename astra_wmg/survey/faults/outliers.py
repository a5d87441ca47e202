"""Find isolated outliers (zingers), and leave small dense objects alone."""

from functools import partial

import numpy as np

from ...corrections.outliers import Outliers
from ...inputs.rows import Rows
from ...runtime.jit import kernel
from ...runtime.vectors import Array
from ..views import in_use
from .evidence import LEAST_STEP, Evidence

# An outlier differs from the mean of its two neighbours by at least this many times the noise.
_NOISES = 4
# An outlier stands out by this many times the spread of its neighbours. Together with the least
# height, that is about 11 standard deviations of any noise, however it varies along the detector.
_SPREADS = 2.5
# A bead shows in the views around too. It must do so in this many of the nearest four, or one fewer
# at the ends of the scan, with at least that share of its height.
_BEAD_VIEWS, _BEAD_SHARE = 2, 0.25
# More than this share of the readings of a row are not isolated any more.
_MOST = 0.02


@kernel
def _isolated(data: Array, order: Array, least: Array, found: Array) -> int:
    """List the row, rank and column of readings that stand out from all eight neighbours."""
    rows, views, columns = len(data), len(order), data.shape[2]
    count = 0
    for row in range(rows):
        most = count + len(found) // rows
        for rank in range(views):
            view = order[rank]
            for column in range(columns):
                left = column - 1 if column else 1
                right = column + 1 if column + 1 < columns else column - 1
                middle = (data[row, view, left] + data[row, view, right]) / 2
                value = data[row, view, column]
                if abs(value - middle) <= least[row] or count == most:
                    continue
                slope, low, high = data[row, view, right] - middle, middle, middle
                for other in range(max(rank - 1, 0), min(rank + 2, views)):
                    if other != rank:
                        one = data[row, order[other], left] + slope
                        two = data[row, order[other], column]
                        three = data[row, order[other], right] - slope
                        low, high = min(low, one, two, three), max(high, one, two, three)
                if max(value - high, low - value) > least[row] + _SPREADS * (high - low):
                    found[count, 0], found[count, 1], found[count, 2] = row, rank, column
                    count += 1
    return count


def _is_bead(data: Array, order: Array, paths: Array, place: Array, height: float) -> bool:
    """Say whether the views around show a bump like this one, as near as its shadow can move."""
    row, rank, column = place
    others = [k for k in range(max(rank - 2, 0), min(rank + 3, len(order))) if k != rank]
    shows = 0
    for other in others:
        up, along = np.abs(paths[other] - paths[rank])
        rows = slice(max(row - up, 0), row + up + 1)
        near = data[rows, order[other], max(column - along - 2, 0) : column + along + 3]
        bumps = near[:, 2:-2] - (near[:, :-4] + near[:, 4:]) / 2
        shows += bool((bumps / height > _BEAD_SHARE).any())
    return shows >= _BEAD_VIEWS - (len(others) < 4)


def _in_block(order: Array, reaches: Array, least: Array, block: Rows) -> tuple[Array, Array]:
    """Return the places of the outliers in a block's own rows, and the values to put there."""
    data, used = np.ascontiguousarray(block.values), in_use(block)
    found = np.empty((len(data) * (int(_MOST * data[0].size) + 16), 3), np.int64)
    found = found[: _isolated(data, order, least[block.first :], found)]
    found = found[np.isin(found[:, 0], np.arange(len(data))[block.own])]
    if used is not None:
        found = found[used[found[:, 0], order[found[:, 1]], found[:, 2]]]
    rows, views, columns = found[:, 0], order[found[:, 1]], found[:, 2]
    sides = np.abs(columns - 1), data.shape[2] - 1 - np.abs(data.shape[2] - 2 - columns)
    means = (data[rows, views, sides[0]] + data[rows, views, sides[1]]) / 2
    heights, paths = data[rows, views, columns] - means, reaches.cumsum(axis=0) - reaches
    bad = [not _is_bead(data, order, paths, *each) for each in zip(found, heights, strict=True)]
    return np.column_stack([rows + block.first, views, columns])[bad], means[bad]


def find_outliers(scan: Evidence, signal: Array) -> tuple[Outliers, ...]:
    """Find the readings that stand out from their neighbours, and show in no other view."""
    order, angles = scan.views[:2]
    least = np.maximum(LEAST_STEP * signal, _NOISES * scan.noise.by_row)
    # From one view to the next, a shadow moves by at most this many columns, and in a cone beam by
    # at most a quarter as many rows.
    moves = np.diff(angles, append=angles[-1]) * scan.problem.geometry.dimsd[-1] / 2 + 2
    reaches = np.ceil(np.outer(moves, [scan.pooled / 4, 1])).astype(np.int64)
    blocks = scan.gather(partial(_in_block, order, reaches, least), 2 * int(reaches[:, 0].max()))
    places, values = map(np.concatenate, zip(*blocks, strict=True))
    return (Outliers(places, values),) if len(values) else ()
