"""Find isolated outliers (zingers), and leave beads and cracks alone.

An outlier adds to one view what no other view has. A bead shows in the views around it too. A crack
that one view sees edge-on does not, but the others hold the same mass, spread over more columns.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...inputs.rows import Rows
from ...runtime.jit import inline, kernel
from ...runtime.notes import counted
from ...runtime.vectors import Array
from ...scan.base import Block, Correction
from ..views import Views, in_use
from .evidence import LEAST_STEP, Evidence, Kept

# An outlier differs from the mean of its two neighbours by at least this many times the noise.
_NOISES = 4
# An outlier stands out by this many times the spread of its neighbours. Together with the least
# height, that is about 11 standard deviations of any noise, however it varies along the detector.
_SPREADS = 2.5
# A bead shows in the views around too. It must do so in this many of the nearest four, or one fewer
# at the ends of the scan.
_BEAD_VIEWS = 2
# It must have at least this share of its height there.
_BEAD_SHARE = 0.25
# The window in which views hold the same mass is this many times as wide as their shadows move.
_WINDOW = 1.6
# More than this share of the readings of a row are not isolated any more.
_MOST = 0.02


@dataclass(frozen=True, eq=False)
class Outliers(Correction):
    """Puts `values` at `places`, each of which is a (row, view, column)."""

    places: Array
    values: Array

    topic = "outliers"

    def apply(self, block: Block) -> Block:
        rows, views, columns = self.places.T
        rows = rows - block.rows.start
        views, between = divmod(views - block.views.start, block.views.step)
        own = (rows >= 0) & (rows < len(block.rows))
        own &= (views >= 0) & (views < len(block.views)) & (between == 0)
        block.values[rows[own], views[own], columns[own]] = self.values[own]
        return block

    def describe(self) -> str:
        count = counted(len(self.values), "isolated outlier")
        return f"The mean of the neighbouring readings replaces {count}."


@inline
def _may_stand_out(line: Array, least: float) -> bool:
    """Say whether any reading differs by more than `least` from its neighbours' mean."""
    left, middle, right, count = line[:-2], line[1:-1], line[2:], 0
    for column in range(len(middle)):  # This loop is vectorised, and clears most lines.
        count += abs(middle[column] - (left[column] + right[column]) / 2) > least
    return count > 0 or max(abs(line[0] - line[1]), abs(line[-1] - line[-2])) > least


@kernel
def _isolated(data: Array, order: Array, least: Array, found: Array) -> int:
    """List the row, rank and column of readings that stand out from all eight neighbours."""
    rows, views, columns = len(data), len(order), data.shape[2]
    count = 0
    for row in range(rows):
        most = count + len(found) // rows
        for rank in range(views):
            view = order[rank]
            if not _may_stand_out(data[row, view], least[row]):
                continue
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


def _adds_mass(mended: Array, angles: Array, reaches: Array, place: Array, height: float) -> bool:
    """Say whether a row's (views, columns) agree better without a reading's height than with it.

    They are compared in a window that is wider than any shadow moves between neighbouring views.
    """
    _, rank, column = place
    first = np.clip(rank - 2, 0, len(angles) - 5)
    others = np.array([k for k in range(first, first + 5) if k != rank])
    window = np.exp(
        -0.5 * ((np.arange(mended.shape[1]) - column) / (_WINDOW * reaches[others, 1].max())) ** 2
    )
    turns = angles[others] - angles[rank]
    design = np.vander(turns / (np.abs(turns).max() or 1), 3)
    expected = np.linalg.pinv(design, 1e-6)[-1] @ mended[others] @ window
    return bool((expected - mended[rank] @ window) / height < 0.5)


def _in_block(
    views: Views, ranks: range, reaches: Array, least: Array, block: Rows
) -> tuple[Array, Array, Array]:
    """Return the places of what stands out in a block's own rows and is no bead.

    Only the views with these `ranks` are searched. For each place, also return the value to put
    there, and whether it is an outlier.
    """
    order = views.order
    data, used = np.ascontiguousarray(block.values), in_use(block)
    found = np.empty((len(data) * (int(_MOST * data[0].size) + 16), 3), np.int64)
    found = found[: _isolated(data, order, least[block.first :], found)]
    found = found[np.isin(found[:, 0], range(len(data))[block.own]) & np.isin(found[:, 1], ranks)]
    if used is not None:
        found = found[used[found[:, 0], order[found[:, 1]], found[:, 2]]]
    rows, numbers, columns = found[:, 0], order[found[:, 1]], found[:, 2]
    sides = np.abs(columns - 1), data.shape[2] - 1 - np.abs(data.shape[2] - 2 - columns)
    means = (data[rows, numbers, sides[0]] + data[rows, numbers, sides[1]]) / 2
    heights, paths = data[rows, numbers, columns] - means, reaches.cumsum(axis=0) - reaches
    lone = np.array(
        [not _is_bead(data, order, paths, *each) for each in zip(found, heights, strict=True)], bool
    )
    bad = lone.copy()
    for row in np.unique(rows[lone]):
        own, mended = np.flatnonzero(lone & (rows == row)), data[row, order]
        mended[found[own, 1], columns[own]] = means[own]
        bad[own] = [_adds_mass(mended, views.angles, reaches, found[k], heights[k]) for k in own]
    return np.column_stack([rows + block.first, numbers, columns])[lone], means[lone], bad[lone]


def find_outliers(scan: Evidence, signal: Array) -> tuple[Outliers | Kept, ...]:
    """Find the readings that stand out from their neighbours, and show in no other view."""
    views, ranks = scan.views, range(len(scan.views.order))
    if views.close_a_turn and views.angles[-1] < 2 * np.pi:  # Its ends are neighbours too.
        turns, around = np.divmod(range(-2, len(ranks) + 2), len(ranks))
        views = Views(views.order[around], views.angles[around] + 2 * np.pi * turns)
        ranks = range(2, len(ranks) + 2)
    angles = views.angles
    least = np.maximum(LEAST_STEP * signal, _NOISES * scan.noise.by_row)
    # From one view to the next, a shadow moves by at most this many columns, and in a cone beam by
    # at most a quarter as many rows.
    moves = np.diff(angles, append=angles[-1]) * scan.problem.geometry.dimsd[-1] / 2 + 2
    reaches = np.ceil(np.outer(moves, [scan.pooled / 4, 1])).astype(np.int64)
    blocks = scan.gather(
        partial(_in_block, views, ranks, reaches, least), 2 * int(reaches[:, 0].max())
    )
    places, values, bad = map(np.concatenate, zip(*blocks, strict=True))
    found = (Outliers(places[bad], values[bad]),) if bad.any() else ()
    if bad.all():
        return found
    _, view, column = places[~bad][0]
    return *found, Kept(
        f"The solve keeps {counted(int((~bad).sum()), 'reading')} that no other view repeats, the "
        f"first in view {view} and column {column}, since a thin crack seen edge-on explains that."
    )
