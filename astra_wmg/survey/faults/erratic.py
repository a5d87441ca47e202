"""Find detector pixels that are partly dead, and follow the object in some views only.

A small thing dwells in one column only where its shadow turns back, so it also passes the columns
beside that one. An arc about the axis does not, but it has the mirror image or the tail of a ring.
"""

from functools import partial

import numpy as np

from ...inputs.rows import Rows
from ...runtime.threads import row_by_row
from ...runtime.vectors import Array
from ..views import median
from .evidence import LEAST_STEP, Evidence
from .mirrors import RING_TAIL

# A pixel is judged by this quantile of its errors, so it must be off in a seventh of the views.
_OFTEN = 0.85
# The columns beside it are judged by this quantile, which leaves out only a few views.
_SELDOM = 0.97
# The pixel must be off by this many times as much as they are.
_APART = 3
# These are the columns beside it. The nearest are left out, since a fault may be two columns wide.
_BESIDE = np.array([-4, -3, -2, 2, 3, 4])
# Within this many columns of the axis, a pixel is its own mirror image.
_ON_AXIS = 2


def _heights(a: Array, b: Array, lines: Array, c: Array, d: Array) -> Array:
    """Return by how much (..., views, columns) stand out from the median with four neighbours.

    What is the same in all views is a stripe, and is taken out.
    """
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    heights = lines - np.clip(lines, np.minimum(low, high), np.maximum(low, high))
    return heights - median(heights, -2)[..., None, :]


def _around(columns: Array, count: int) -> Array:
    """Return some columns with two neighbours on each side, which are mirrored at the ends."""
    return np.pad(np.arange(count), 2, "reflect")[columns + np.arange(5)[:, None]]


def _second_highest(sample: Array) -> Array:
    wider = np.pad(sample, [(0, 0), (0, 0), (2, 2)], "reflect")
    heights = _heights(*(wider[..., k : k + sample.shape[2]] for k in range(5)))
    return np.sort(np.abs(heights), axis=1)[:, -2]


def _is_erratic(lines: Array, column: int, own: Array, axis: float) -> bool:
    """Judge one column of a row's (views, columns), whose heights are `own`."""
    last = lines.shape[1] - 1
    places = np.append(column + _BESIDE, 2 * axis - column + np.arange(-1, 2))
    others = places[(places >= 0) & (places <= last)].round().astype(int)
    heights = _heights(*lines[:, _around(others, last + 1)].swapaxes(0, 1))
    usual = np.quantile(np.abs(heights), _SELDOM, axis=0).max()
    if np.quantile(np.abs(own), _OFTEN) <= _APART * usual:
        return False
    inward = 1 if column < axis else -1
    inner, outer = (
        lines[:, np.clip(column + side * np.array([2, 3]), 0, last)] @ [3, -2]
        for side in (inward, -inward)
    )
    own = own - own.mean()
    return bool((inner - outer) @ own < RING_TAIL * (own @ own))


def _in_block(order: Array, suspects: Array, axes: Array, least: Array, block: Rows) -> Array:
    values, dead = block.values, np.zeros(block.values.shape[::2], bool)
    rows, columns = np.nonzero(suspects[block.first : block.first + len(dead)])
    if not rows.size:
        return dead
    own = _heights(*values[rows, order[:, None], _around(columns, values.shape[2])[:, None]]).T
    for k in np.flatnonzero(np.quantile(np.abs(own), _OFTEN, axis=1) > least[block.first + rows]):
        row, column = rows[k], columns[k]
        dead[row, column] = _is_erratic(values[row, order], column, own[k], axes[block.first + row])
    return dead


def find_erratic_pixels(scan: Evidence, signal: Array) -> Array:
    """Say which (row, column) are erratic. A few views give the suspects, and all judge them."""
    sizes, least = row_by_row(_second_highest, scan.glance.sample), LEAST_STEP * signal
    columns = np.arange(sizes.shape[1])
    beside = sizes[:, np.abs(columns[-1] - np.abs(columns[-1] - columns - _BESIDE[:, None]))]
    suspects = sizes > np.maximum(_APART * beside.max(axis=1), least[:, None] / 2)
    suspects &= np.abs(columns - scan.axes[:, None]) > _ON_AXIS
    suspects[:, [0, -1]] = False  # An object that just reaches the end stands out there too.
    if not suspects.any():
        return suspects
    judge = partial(_in_block, scan.views.order, suspects, scan.axes, least / 2)
    return np.concatenate(scan.gather(judge))
