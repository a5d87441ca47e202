"""`NoiseWeights`: weigh rays by how their noise grows with the attenuation.

The logarithm of a count of photons has the variance `exp(b) / photons`, where b is the line
integral. The data's unit is not known, so the model is `exp(growth * b)`. To that is added the
variance of a typical ray through the object: one penalty serves the whole image, and would leave
the noise of any rays that counted for much more than those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..objective.batch import Batch
from ..runtime.arrays import on_axis, padded
from ..runtime.devices import namespace
from ..runtime.notes import Decision
from ..runtime.vectors import Array
from .noise import Noise, long_waves
from .views import FEWEST_VIEWS, spread

# The readings are sorted by their level into this many bins, which is plenty for a straight line.
_BINS = 12
# A bin counts if it has this many readings.
_FEWEST_READINGS = 40
# The bins that count must reach over this share of all levels, or the fit would be a guess.
_COVERED = 0.5
# Detail does not alternate in waves that are this many times as long as its move between views.
_LONG = 1.6
# Variances that differ by less than this factor gain nothing from weights.
_WORTH_WEIGHING = 4
# No ray gets more than e to this power times the typical variance, so none drops out entirely.
_DARKEST = 9
# Noise of less than this share of the largest datum is the rounding of float32.
_ROUNDING = 1e-5


def _levels(rows: Array, axis: int) -> Array:
    """Return the means of neighbours, since a weight that follows a ray's own noise biases it."""
    wider, size = padded(rows, (0,) * axis + (1,)), rows.shape[axis]
    return (wider[on_axis(axis, slice(size))] + rows + wider[on_axis(axis, slice(2, None))]) / 3


class NoiseModel(NamedTuple):
    """A ray with the line integral b has the weight `2 / (1 + exp(growth * (b - typical)))`.

    No noise was measured beyond the level `darkest`, so darker rays count as much as that one.
    """

    growth: float
    typical: float
    darkest: float

    def weights(self, data: Array, column_axis: int) -> Array:
        """Return the weight of each reading."""
        xp, logs = namespace(data), self.growth * (_levels(data, column_axis) - self.typical)
        most = min(float(_DARKEST), self.growth * (self.darkest - self.typical))
        return 2 / (1 + xp.exp(xp.clip(logs, None, most)))

    def weigh(self, batch: Batch) -> Batch:
        """Return a batch with these weights, times any that it has."""
        return batch.weighed(self.weights(batch.data, batch.geometry.ndim - 1))


def _readings(noise: Noise) -> Array:
    """Return the levels of some readings, and their residues in long and in short waves."""
    angles, (_, rows, columns) = (
        noise.views.distinct().angles,
        noise.residues[..., noise.views.columns].shape,
    )
    if min(len(angles), columns) < FEWEST_VIEWS:
        return np.empty((3, 0))
    # The fit has only two numbers, so a part of the rows of a large detector is enough.
    some = np.s_[:, :: max(1, rows // 32), noise.views.columns]
    residues, levels = noise.residues[some], _levels(noise.means[some], 2)
    long = long_waves(residues, _LONG * columns / 2 * np.median(np.diff(angles)))
    short = scipy.ndimage.convolve1d(residues, [1, -2, 1]) / 6**0.5
    used = np.ones(levels.shape, bool)
    if noise.complete is not None:
        used = scipy.ndimage.minimum_filter1d(noise.complete[some], 3)
    return np.array([levels[used], long[used], short[used]], float)


def fit_noise_model(samples: Sequence[Noise], demanded: bool) -> Decision[NoiseModel | None]:
    """Fit the model to the noise of some samples. Unless it is `demanded`, it must matter."""
    levels, long, short = np.hstack([_readings(each) for each in samples])
    none = Decision[NoiseModel | None](None, "too few rays show any noise")
    if len(levels) < _BINS * _FEWEST_READINGS:
        return none
    # Bins of equal width, since those of equal count would all lie in the air around a small thing.
    low, top = np.quantile(levels, 0.01), max(_levels(each.images, 2).max() for each in samples)
    numbers = np.digitize(levels, np.linspace(low, levels.max(), _BINS + 1)[1:-1])
    bins = [
        each for k in range(_BINS) if len(each := np.flatnonzero(numbers == k)) >= _FEWEST_READINGS
    ]
    sizes = np.array([spread(long[each]) for each in bins])
    if len(bins) < 3 or sizes.min() <= _ROUNDING * np.abs(levels).max():
        return none
    middles, darkest = np.array([np.median(levels[each]) for each in bins]), levels[bins[-1]].max()
    if darkest - low < _COVERED * (top - low):
        return Decision(None, "too few rays cross the densest parts to show their noise")
    trust = np.sqrt(np.minimum([len(each) for each in bins], len(levels) / _BINS))
    growth = float(
        np.polyfit((middles - low) / (top - low), 2 * np.log(sizes), 1, w=trust)[0] / (top - low)
    )
    factor = np.exp(min(growth * (np.quantile(levels, 0.999) - middles[0]), 2 * _DARKEST))
    evidence = f"the darkest rays have {factor:.3g} times the variance of the brightest"
    if factor <= (1 if demanded else _WORTH_WEIGHING):
        return Decision(None, evidence)
    # Means over views and columns, as these levels are, stay within twice a reading's noise in air.
    through = levels > low + min(
        max(np.median(levels - low) / 2, 2 * sizes[0]), (darkest - low) / 2
    )
    dark = levels >= np.quantile(levels[through], 0.9)
    if spread(short[dark]) > _WORTH_WEIGHING * spread(long[dark]) and not demanded:
        return Decision(None, "what changes from view to view is fine detail rather than noise")
    return Decision(NoiseModel(growth, float(np.median(levels[through])), float(darkest)), evidence)
