"""The noise of a scan, which is what alternates from view to view.

A detail at the radius r moves by r pixels for each radian of the turn, so all but the finest detail
changes smoothly between views. A divided difference over 11 neighbouring views cancels whatever is
a polynomial of degree 9 in the angle, and is scaled so that independent noise keeps its variance.
What it leaves is called a residue here. Every threshold, weight and lambda that depends on the
noise is computed from these residues.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array

from ..geometry import Geometry
from ..inputs.problem import Problem
from ..inputs.rows import Rows, over_rows
from ..runtime.vectors import Array, ratio
from .padding import measured_columns
from .views import FEWEST_VIEWS, Views, filled, in_use, roughness, spread

# Differences of this order cancel waves that advance by less than a quarter turn a view.
_ORDER = 10
# About this many neighbouring differences share their noise.
SHARING = 4
# This many readings fix the noise to about a percent, so no more are looked at.
_READINGS = 5e5


@dataclass(frozen=True, eq=False)
class Noise:
    """The residues of some groups of neighbouring views. Arrays are (groups, rows, columns).

    Attributes
    ----------
    views
        The views from which the groups were taken.
    residues, means
        The divided difference of each group, and its weighted mean.
    images, weights
        The middle view of each group, and its weights if there are any.
    complete
        Whether a reading counts in all views of its group. It is None if all do.
    moves
        The rows and columns by which each distinct view was moved, to undo jumps of the detector.
    """

    views: Views
    residues: Array
    means: Array
    images: Array
    weights: Array | None
    complete: Array | None
    moves: Array

    @cached_property
    def _finest(self) -> Array:
        """Fourth differences along the rows of a few residues, at the scale of white noise.

        They cancel the flicker of whole views, and most of what sparse views leave of the object.
        """
        few = self.residues[:: max(1, len(self.residues) // FEWEST_VIEWS), :, self.views.columns]
        return roughness(few) if few.shape[2] > 4 else few

    @cached_property
    def by_row(self) -> Array:
        """The standard deviation of a typical reading in each row."""
        return spread(self._finest, (0, 2))

    @property
    def power_by_row(self) -> Array:
        """The mean variance of the readings in each row, with the detail that no pixel can fit."""
        return np.square(self._finest, dtype=float).mean(axis=(0, 2))

    def of_sum(self, factors: Array, rows: slice) -> float:
        """Return the standard deviation of a weighted sum over the columns of the rows' mean."""
        measured = spread(self.residues[:, rows].mean(axis=1) @ factors)
        # Few groups leave that uncertain, but it cannot be below what white noise gives.
        levels = self.by_row[rows]
        return max(measured, levels.mean() * np.linalg.norm(factors) / len(levels) ** 0.5)


def long_waves(values: Array, width: float) -> Array:
    """Return means over about `width` columns, scaled so that white noise keeps its power."""
    width = max(width, 1.0)
    return scipy.ndimage.gaussian_filter1d(values, width) * (2 * np.pi**0.5 * width) ** 0.5


def _differences(angles: Array, readings: int) -> csr_array:
    """Return divided differences over distinct angles, enough for views of so many `readings`."""
    order, most = min(_ORDER, len(angles) // 2), max(FEWEST_VIEWS, int(_READINGS / readings))
    firsts = np.unique(np.linspace(0, len(angles) - order - 1, most).astype(int))
    views = firsts[:, None] + np.arange(order + 1)
    near = ratio(angles[views] - angles[firsts, None], np.ptp(angles[views], 1, keepdims=True))
    taps = 1 / (near[:, :, None] - near[:, None] + np.eye(order + 1)).prod(axis=2)
    taps /= np.linalg.norm(taps, axis=1, keepdims=True)
    entries = taps.ravel().astype(np.float32), views.ravel(), np.arange(0, taps.size + 1, order + 1)
    return csr_array(entries, shape=(len(firsts), len(angles)))


def jumps(geometry: Geometry, views: Array) -> Array:
    """Return the whole rows and columns by which the axis's shadow jumps in each of some views."""
    axis = np.nan_to_num(geometry.pixels_of(geometry.origin)[views])
    path = np.vander(np.arange(len(axis)), 2)  # A helix rises steadily, which is no jump.
    return np.round(axis - path @ np.linalg.lstsq(path, axis)[0]).astype(int) * [
        geometry.ndim == 3,
        1,
    ]


def following(rows: Array, views: Array, moves: Array) -> Array:
    """Return some views as (views, rows, columns), each moved so that it follows the axis."""
    images = np.ascontiguousarray(rows.swapaxes(0, 1)[views])
    for view in np.flatnonzero(moves.any(axis=1)):
        pairs = zip(images.shape[1:], moves[view], strict=True)
        places = (np.clip(np.arange(size) + move, 0, size - 1) for size, move in pairs)
        images[view] = images[view][np.ix_(*places)]
    return images


def _measure_block(order: Array, taps: csr_array, moves: Array, block: Rows) -> list[Any]:
    """Return the arrays of a `Noise` for some rows."""
    needed = np.unique(taps.indices)
    taps = taps[:, needed]
    sizes, middles = abs(taps), np.ravel(abs(taps).argmax(axis=1))
    sizes.data /= np.repeat(sizes.sum(axis=1), np.diff(sizes.indptr))

    def moved(values: Array) -> Array:
        return following(values, order[needed], moves[needed])[:, block.own]

    def mixed(matrix: csr_array, images: Array) -> Array:
        return (matrix @ images.reshape(len(images), -1)).reshape(-1, *images.shape[1:])

    images, used = moved(filled(block, order)), in_use(block)
    return [
        mixed(taps, images),
        mixed(sizes, images),
        images[middles],
        None if block.weights is None else moved(block.weights)[middles],
        None if used is None else mixed(sizes, moved(~used).astype(np.float32)) == 0,
    ]


def measure_noise(problem: Problem, views: Views, coupled: bool = False) -> Noise:
    """Measure the noise in some views of a scan, in one pass over its rows.

    The slices of a stack get as many groups each as a lone slice would, unless they are `coupled`.
    """
    geometry, distinct = problem.geometry, views.distinct()
    height = problem.height if coupled else int(geometry.detector[0])
    taps = _differences(distinct.angles, height * geometry.dimsd[-1])
    moves = jumps(geometry, distinct.order)
    measure = partial(_measure_block, distinct.order, taps, moves)
    blocks = over_rows(problem, measure, reach=int(np.abs(moves[:, 0]).max()))

    def joined(index: int, kind: type = np.float32) -> Array:
        """Join one array of all blocks. A block that has no weights counts fully."""
        parts = [
            np.ones(each[0].shape, kind) if each[index] is None else each[index] for each in blocks
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    residues, means, images = map(joined, range(3))
    axis = float(np.median(np.nan_to_num(geometry.pixels_of(geometry.origin)[:, 1])))
    views = views._replace(columns=measured_columns(images, residues, axis))
    if all(each[3] is None for each in blocks):
        return Noise(views, residues, means, images, None, None, moves)
    return Noise(views, residues, means, images, joined(3), joined(4, bool), moves)
