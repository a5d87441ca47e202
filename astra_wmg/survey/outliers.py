"""Replace isolated outliers (zingers), and leave small dense objects alone."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.vectors import Array

# An outlier stands out by this many times the spread of its neighbours. With the caller's least
# height, that is about 11 standard deviations of any noise, however it varies along the detector.
_SPREADS = 2.5
# A bead shows in the views around too: in this many of the nearest four (one fewer at the ends of
# the scan), and this strongly.
_BEAD_VIEWS, _BEAD_SHARE = 2, 0.25
# More than this share of the readings are not isolated any more.
_MOST = 0.02


@kernel
def _isolated(data: Array, order: Array, least: Array, found: Array) -> int:
    """List the row, rank and column of readings that stand out from all eight neighbours."""
    rows, views, columns = len(data), len(order), data.shape[2]
    count = 0
    for row in range(rows):
        for rank in range(views):
            view = order[rank]
            for column in range(columns):
                left = column - 1 if column else 1
                right = column + 1 if column + 1 < columns else column - 1
                middle = (data[row, view, left] + data[row, view, right]) / 2
                value = data[row, view, column]
                if abs(value - middle) <= least[row] or count == len(found):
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


def replace_outliers(data: Array, order: Array, reaches: Array, least: Array) -> int:
    """Replace outliers in (rows, views, columns) by the mean of their neighbours; count them.

    `order` lists the views in use by angle, `reaches` says how many rows and columns shadows move
    from each to the next, and `least` is, per row, the height below which nothing is an outlier.
    """
    found = np.empty((int(_MOST * data.size) + 16, 3), np.int64)
    found = found[: _isolated(np.ascontiguousarray(data), order, least, found)]
    rows, views, columns = found[:, 0], order[found[:, 1]], found[:, 2]
    sides = np.abs(columns - 1), data.shape[2] - 1 - np.abs(data.shape[2] - 2 - columns)
    means = (data[rows, views, sides[0]] + data[rows, views, sides[1]]) / 2
    heights, paths = data[rows, views, columns] - means, reaches.cumsum(axis=0) - reaches
    bad = [not _is_bead(data, order, paths, *each) for each in zip(found, heights, strict=True)]
    data[rows[bad], views[bad], columns[bad]] = means[bad]
    return sum(bad)
