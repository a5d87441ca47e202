"""`Rings`: take stripes and outliers out of a batch of data."""

import itertools

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array, one_by_one
from .noise import NORMAL_MEDIAN
from .outliers import replace_outliers
from .stripes import PARTS, find_stripes

# Relative to the mean signal: fainter stripes and lower outliers did not show in any image.
_FAINTEST_STRIPE, _LOWEST_OUTLIER = 5e-4, 0.08
# An outlier is also at least this many times the noise.
_OUTLIER_NOISES = 4
# With less of a scan than this, the object looks the same in every view, as stripes do.
_FEWEST_VIEWS, _FEWEST_COLUMNS, _LEAST_TURN = 12, 24, 0.5


def _as_rows(values: Array, geometry: Geometry) -> Array:
    """Return a view of a batch as (detector rows or slices, views, columns)."""
    if geometry.ndim == 3:
        return values[..., 0]
    return np.moveaxis(values.reshape(*geometry.dimsd, -1), -1, 0)


def _part_means(rows: Array, order: Array) -> Array:
    """Return the mean of each range of angles."""
    edges = np.linspace(0, len(order), PARTS + 1).astype(int)
    parts = np.empty((len(rows), PARTS, rows.shape[2]))
    for index, (first, stop) in enumerate(itertools.pairwise(edges)):
        views = np.sort(order[first:stop])
        in_one_piece = views[-1] - views[0] + 1 == len(views)  # That spares a copy.
        part = rows[:, views[0] : views[-1] + 1] if in_one_piece else rows[:, views]
        parts[:, index] = part.mean(axis=1)
    return parts


def _bridged(rows: Array, used: Array) -> Array:
    """Return a copy in which masked readings lie on the line between their neighbours."""
    rows, columns = rows.copy(), np.arange(rows.shape[2])
    for place in zip(*np.nonzero(used.any(axis=2) & ~used.all(axis=2)), strict=True):
        rows[place] = np.interp(columns, columns[used[place]], rows[place][used[place]])
    return rows


def repair(data: Array, weights: Array | None, geometry: Geometry) -> bool:
    """Correct a batch in place, and say whether there was anything to correct."""
    target = _as_rows(data, geometry)
    rows = target if target.flags.c_contiguous else one_by_one(data.reshape(*geometry.dimsd, -1))
    if rows.shape[1] < _FEWEST_VIEWS or rows.shape[2] < _FEWEST_COLUMNS:
        return False
    order, used = np.argsort(geometry.view_angles, kind="stable"), None
    if weights is not None and not weights.all():
        used = np.broadcast_to(_as_rows(weights, geometry) > 0, rows.shape)
        rows, order = _bridged(rows, used), order[np.take(used.any(axis=(0, 2)), order)]
        if len(order) < _FEWEST_VIEWS:
            return False
    angles = geometry.view_angles[order]

    sample = rows[:, order[:: len(order) // 8]]
    sizes = np.abs(sample, dtype=float)
    signal = np.square(sizes).sum(axis=(1, 2)) / np.maximum(sizes.sum(axis=(1, 2)), 1e-300)
    if geometry.ndim == 3:  # Rows that see only air belong to the same object.
        signal[:] = signal.max()
    noise = np.median(np.abs(np.diff(sample, 2)), axis=(1, 2)) / (NORMAL_MEDIAN * 6**0.5)
    moves = np.diff(angles, append=angles[-1]) * geometry.dimsd[-1] / 2 + 2
    reaches = np.ceil(np.outer(moves, [(geometry.ndim == 3) / 4, 1])).astype(np.int64)
    least = np.maximum(_LOWEST_OUTLIER * signal, _OUTLIER_NOISES * noise)
    found = replace_outliers(rows, order, reaches, least) > 0

    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    if 2 * np.pi - gaps.max() >= _LEAST_TURN:
        axis = float(np.median(geometry.pixels_of(geometry.origin)[:, 1]))
        offsets = find_stripes(_part_means(rows, order), axis, _FAINTEST_STRIPE * signal)
        if offsets.any():
            rows -= offsets[:, None].astype(rows.dtype)
            found = True
    if found and rows is not target:
        target[...] = rows if used is None else rows * used
    return found
