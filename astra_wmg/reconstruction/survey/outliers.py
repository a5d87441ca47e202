"""Replace isolated outliers (zingers), and leave small dense objects alone."""

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.vectors import Array

# An outlier stands out by this many times the spread of its neighbours. With the caller's least
# height, that is about 11 standard deviations of any noise, however it varies along the detector.
_SPREADS = 2.5
# A bead shows in the views around too: in this many of the nearest four (one fewer at the ends of
# the scan), and this strongly.
_BEAD_VIEWS, _BEAD_SHARE = 2, 0.25


@inline
def _shows_nearby(view: Array, row: int, column: int, reach: Array, height: float) -> bool:
    """Say whether a view, as (rows, columns), has a bump like `height` within reach of a pixel."""
    rows, columns = view.shape
    for i in range(max(row - reach[0], 0), min(row + reach[0] + 1, rows)):
        for j in range(max(column - reach[1], 2), min(column + reach[1] + 1, columns - 2)):
            if (view[i, j] - (view[i, j - 2] + view[i, j + 2]) / 2) / height > _BEAD_SHARE:
                return True
    return False


@kernel
def _replace(data: Array, order: Array, reaches: Array, least: Array) -> int:
    rows, views, columns = len(data), len(order), data.shape[2]
    count = 0
    for row in range(rows):
        for rank in range(views):
            line = data[row, order[rank]]
            for column in range(columns):
                left = column - 1 if column else 1
                right = column + 1 if column + 1 < columns else column - 1
                height = line[column] - (line[left] + line[right]) / 2
                if abs(height) <= least[row]:
                    continue
                slope, low, high = (line[right] - line[left]) / 2, np.inf, -np.inf
                for other in range(max(rank - 1, 0), min(rank + 2, views)):
                    around = data[row, order[other]]
                    centre = around[column] if other != rank else line[column] - height
                    for value in (around[left] + slope, centre, around[right] - slope):
                        low, high = min(low, value), max(high, value)
                excess = max(line[column] - high, low - line[column])
                if excess <= least[row] + _SPREADS * (high - low):
                    continue
                shows = 0
                for other in range(max(rank - 2, 0), min(rank + 3, views)):
                    if other != rank:
                        reach = reaches[min(rank, other) : max(rank, other)].sum(axis=0)
                        shows += _shows_nearby(data[:, order[other]], row, column, reach, height)
                if shows < _BEAD_VIEWS - (min(rank, views - 1 - rank) < 2):
                    line[column] -= height
                    count += 1
    return count


def replace_outliers(data: Array, order: Array, reaches: Array, least: Array) -> int:
    """Replace outliers in (rows, views, columns) by the mean of their neighbours; count them.

    `order` lists the views in use by angle, `reaches` says how many rows and columns shadows move
    from each to the next, and `least` is, per row, the height below which nothing is an outlier.
    """
    if data.shape[1] < 5 or data.shape[2] < 5:
        return 0
    return int(_replace(data, order, reaches, least))
