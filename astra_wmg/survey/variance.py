"""`NoiseWeights`: weigh rays by how their noise grows with the attenuation.

The logarithm of a count of photons has the variance `exp(b) / photons`, where b is the line
integral. The data's unit is not known, so the model is `exp(growth * b)`. To that is added the
variance of a typical ray through the object: one penalty serves the whole image, and would leave
the noise of any rays that counted for much more than those.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..objective.batch import Batch
from ..runtime.arrays import on_axis, padded
from ..runtime.notes import Decision
from ..runtime.vectors import Array
from .coverage import in_order
from .views import FEWEST_VIEWS, alternating, as_rows, long_waves, spread

# The bins of the readings' level.
_BINS = 12
# Detail does not alternate in waves that are this many times as long as its move between views.
_LONG = 1.6
# Variances that differ by less than this factor gain nothing from weights.
_WORTH_WEIGHING = 4
# No ray has more than e to this power times the typical variance.
_DARKEST = 9
_ROUNDING = 1e-5


def _levels(rows: Array, axis: int = 1) -> Array:
    """Return the means of neighbours, since a weight that follows a ray's own noise biases it."""
    wider, size = padded(rows, (0,) * axis + (1,)), rows.shape[axis]
    return (wider[on_axis(axis, slice(size))] + rows + wider[on_axis(axis, slice(2, None))]) / 3


class NoiseModel(NamedTuple):
    """A ray with the line integral b has the weight `2 / (1 + exp(growth * (b - typical)))`."""

    growth: float
    typical: float

    def weigh(self, batch: Batch) -> Batch:
        """Return a batch with these weights, times any that it has."""
        xp, given, geometry = batch.system.device.xp, batch.system.weights, batch.geometry
        logs = self.growth * (_levels(batch.data, geometry.ndim - 1) - self.typical)
        weights = 2 / (1 + xp.exp(xp.clip(logs, None, float(_DARKEST))))
        if given is not None:
            weights *= given
        offsets = batch.offsets and batch.offsets.binned(geometry.dimsd, weights)
        return replace(batch, system=replace(batch.system, weights=weights), offsets=offsets)


def _readings(batch: Batch) -> Array:
    """Return the levels of some readings, and what alternates there in long and short waves."""
    geometry = batch.geometry
    rows, weights = as_rows(batch.data, geometry), batch.system.weights
    rows = rows[:: (stride := max(1, len(rows) // 16))]
    views, angles = in_order(geometry, np.arange(rows.shape[1]))
    distinct = np.diff(angles, prepend=-1) > 1e-5
    if min(distinct.sum(), rows.shape[2]) < FEWEST_VIEWS:
        return np.empty((3, 0))
    taps = alternating(angles[distinct], rows[:, 0].size)

    def across_views(matrix: Array, values: Array) -> Array:
        flat = values.swapaxes(0, 1)[views[distinct]].reshape(taps.shape[1], -1)
        return (matrix @ flat).reshape(-1, values.shape[2])

    rests, levels = across_views(taps, rows), _levels(across_views(taps.power(2), rows))
    long = long_waves(rests, _LONG * rows.shape[2] / 2 * np.median(np.diff(angles[distinct])))
    short = scipy.ndimage.convolve1d(rests, [1, -2, 1]) / 6**0.5
    used = np.ones(levels.shape, bool)
    if weights is not None:
        unused = (as_rows(weights, geometry)[::stride] == 0).astype(np.float32)
        used = _levels(across_views(taps.power(2), unused)) < 1e-6
    return np.array([levels[used], long[used], short[used]], float)


def fit_noise_model(samples: list[Batch], demanded: bool) -> Decision[NoiseModel | None]:
    """Fit the model to some batches of one. Unless it is `demanded`, it must matter."""
    levels, long, short = np.hstack([_readings(each) for each in samples])
    bins = np.array_split(np.argsort(levels), _BINS)
    sizes = [spread(long[each]) for each in bins] if len(bins[-1]) >= _BINS else [0]
    if min(sizes) <= _ROUNDING * np.abs(levels).max(initial=0):
        return Decision(None, "none; too few rays show noise")
    middles = np.array([np.median(levels[each]) for each in bins])
    offsets, above = middles - middles.mean(), np.maximum(levels - middles[0], 0)
    growth = float(offsets @ (2 * np.log(sizes)) / (offsets @ offsets or np.inf))
    factor = np.exp(min(growth * np.quantile(above, 0.999), 2 * _DARKEST))
    evidence = f"the darkest rays have {factor:.3g} times the variance of the brightest"
    if factor <= (1 if demanded else _WORTH_WEIGHING):
        return Decision(None, f"none; {evidence}")
    if spread(short[bins[-1]]) > _WORTH_WEIGHING * sizes[-1] and not demanded:
        return Decision(None, "none; what varies from view to view is detail, not noise")
    typical = np.median(levels[above > np.median(above) / 2])
    return Decision(NoiseModel(growth, float(typical)), evidence)
