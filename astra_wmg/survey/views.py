"""The data as a sequence of images in the order of their angles, as the survey looks at them."""

from typing import Any, NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..inputs.rows import Rows, over_rows, read_rows
from ..runtime.vectors import Array, ratio
from .coverage import SAME_ANGLE, in_order

# This many views, spread over the scan, stand for an object.
FEWEST_VIEWS = 16
# This share of the detector counts as one of its ends, which see air if anything does.
END = 0.02
# The median of the absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745
# A ray with less than this share of the mean weight hardly reaches the image, whatever it reads.
NEGLIGIBLE_WEIGHT = 0.01
# A turn counts as closed if its ends are no more than this many steps apart.
_CLOSED = 2.5


class Views(NamedTuple):
    """Some views of a scan, in an order in which neighbours see nearly the same.

    Attributes
    ----------
    order, angles
        Their numbers, and their angles in radians from the first.
    step
        So many neighbours share their noise, since they were smoothed or interpolated.
    copies
        How many views of the scan there are to each independent one.
    columns
        Only these were measured, and the others pad them. It is known once the noise is.
    """

    order: Array
    angles: Array
    step: int = 1
    copies: float = 1.0
    columns: slice = slice(0, None)

    def distinct(self) -> "Views":
        """Return one view for each angle, and of those that share their noise only one."""
        kept = np.flatnonzero(np.diff(self.angles, prepend=-1) > SAME_ANGLE)
        ends = self.step // 2  # A filter has no neighbours there, and leaves them unlike the rest.
        kept = kept[ends : len(kept) - ends : self.step]
        return Views(self.order[kept], self.angles[kept], columns=self.columns)

    @property
    def slack(self) -> float:
        """The radians by which distinct views may fall short of a turn, and still close it."""
        return _CLOSED * float(np.median(np.diff(self.angles))) if len(self.angles) > 1 else 0.0

    @property
    def close_a_turn(self) -> bool:
        """Whether distinct views go all the way round."""
        return bool(self.angles[-1] > 2 * np.pi - self.slack)

    def shares_of_turn(self) -> Array:
        """Return the share of a full turn for which each view stands."""
        order = np.argsort(turned := self.angles % (2 * np.pi))
        gaps = np.diff(turned[order], append=turned.min() + 2 * np.pi)
        shares = np.empty(len(order), np.float32)
        shares[order] = (gaps + np.roll(gaps, 1)) / (4 * np.pi)
        return shares

    def few(self) -> Array:
        """Return the numbers of about `FEWEST_VIEWS` of them."""
        return self.order[:: max(1, len(self.order) // FEWEST_VIEWS)]


def median(values: Array, axis: int | tuple[int, ...] | None = None) -> Any:
    """Return the median of the values that are not NaN. NumPy sorts far sooner than it selects."""
    axes = np.arange(values.ndim) if axis is None else np.ravel(axis)
    lines = np.array(np.moveaxis(values, axes, range(-len(axes), 0)), order="C")
    lines = lines.reshape(*lines.shape[: -len(axes)], -1)
    lines.sort()
    if not np.isnan(lines[..., -1]).any():
        return (lines[..., (lines.shape[-1] - 1) // 2] + lines[..., lines.shape[-1] // 2]) / 2
    counts = np.count_nonzero(~np.isnan(lines), axis=-1, keepdims=True)
    return np.take_along_axis(lines, np.maximum(counts - [1, 0], 0) // 2, -1).mean(axis=-1)


def spread(values: Array, axis: Any = None) -> Any:
    """Return the standard deviation of normal values about zero, whatever a few others are."""
    return median(np.abs(values), axis) / _NORMAL_MEDIAN


def roughness(profiles: Array) -> Array:
    """Return fourth differences along the detector, scaled to the noise that they pass."""
    return np.diff(profiles, 4) / 70**0.5


def in_use(block: Rows) -> Array | None:
    """Say which readings of a block count, unless they all do."""
    if block.weights is None:
        return None
    return block.weights > NEGLIGIBLE_WEIGHT * block.weights.mean(axis=(1, 2), keepdims=True)


def _seen_views(block: Rows) -> Array:
    used = in_use(block)
    return np.ones(block.values.shape[1], bool) if used is None else np.asarray(used.any((0, 2)))


def views_in_use(problem: Problem) -> Views:
    """Return the views of which any reading counts. If there is none, return them all."""
    views, arrays = np.arange(problem.geometry.dimsd[-2]), problem.arrays
    has_gaps = any(step.leaves_out for step in problem.readings.steps)
    if has_gaps or arrays.weights is not None or arrays.sinogram_mask is not None:
        seen = np.any(over_rows(problem, _seen_views), axis=0)
        views = views[seen] if seen.any() else views
    return Views(*in_order(problem.geometry, views))


def bridged(lines: Array, used: Array) -> Array:
    """Return a copy in which unused readings lie on the line between their neighbours in a row."""
    lines, columns = np.array(lines, order="C"), lines.shape[-1]
    gaps = np.flatnonzero(~used & used.any(axis=-1, keepdims=True))
    if gaps.size:
        begins = (np.diff(gaps, prepend=-2) > 1) | (gaps % columns == 0)
        first, last, gap = gaps[begins], gaps[np.append(begins[1:], True)], np.cumsum(begins) - 1
        # At an end of the detector, the one neighbour serves for both.
        left = np.where(first % columns > 0, first - 1, last + 1)[gap]
        right = np.where(last % columns < columns - 1, last + 1, first - 1)[gap]
        flat = lines.reshape(-1)
        flat[gaps] = flat[left] + ratio(gaps - left, right - left) * (flat[right] - flat[left])
    return lines


def filled(block: Rows, order: Array) -> Array:
    """Return the values of a block with a guess for each reading that does not count.

    Gaps in a row are bridged. Where a row lacks one of the views in `order` altogether, the nearest
    view stands in for it. Gaps would otherwise pass for edges, or for noise.
    """
    if (used := in_use(block)) is None:
        return block.values
    values, seen = bridged(block.values, used), np.asarray(used.any(axis=2))[:, order]
    for row in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
        lacking, present = np.flatnonzero(~seen[row]), np.flatnonzero(seen[row])
        nearest = present[np.abs(lacking[:, None] - present).argmin(axis=1)]
        values[row, order[lacking]] = values[row, order[nearest]]
    return values


def views_with_readings(scan: Problem) -> Array:
    """Return which views have a reading that counts. A scan without gaps has only one row read."""
    middle = scan.height // 2
    seen = _seen_views(read_rows(scan.rows(slice(middle, middle + 1))))
    if scan.height > 1 and not seen.all():
        seen = np.any(over_rows(scan, _seen_views), axis=0)
    if not seen.any():
        raise ValueError("Every reading is masked or NaN. Check the mask and the logarithm.")
    return seen
