"""Find air that darkens toward both sides of the detector, as on a camera without flats.

It stands still, so a solve takes it for a tube around the object, which few views cannot draw
without blotches in the middle. A real tube that is wider than the detector goes too, harmlessly.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from ...inputs.rows import Rows
from ...runtime.vectors import Array
from ...scan.base import StillPattern
from ..trial import ROUNDING
from ..views import Views
from .evidence import LEAST_STEP, Evidence

# The mean view is smoothed over one part in this many of the detector.
_SMOOTHING = 64
# Columns stand still if they vary from view to view by at most this many times their noise's power.
_STILL = 2


@dataclass(frozen=True, eq=False)
class Vignette(StillPattern):
    """Takes the shade out of the air."""

    topic = "vignette"

    def describe(self) -> str:
        return (
            f"The air darkens toward both sides of the detector, by up to {self.offsets.max():.2g} "
            "in every view, so that shade is subtracted."
        )


def _clearest(mean: Array, axis: float) -> tuple[int, int] | None:
    """Return the columns of air on both sides of an object, if the shade grows from there on."""
    smooth = scipy.ndimage.uniform_filter1d(mean, max(len(mean) // _SMOOTHING, 3), mode="nearest")
    if not 0 < (middle := round(axis)) < len(mean) - 1:
        return None
    left, right = int(smooth[:middle].argmin()), middle + int(smooth[middle:].argmin())
    least = LEAST_STEP * smooth[left : right + 1].max()
    for side in (smooth[left::-1], smooth[right:]):
        falls = (np.maximum.accumulate(side) - side).max()
        if not (abs(side[0]) < least < side[-1] - side[0] and falls < least):
            return None
    return left, right


def _offsets(views: Views, axis: float, block: Rows) -> Array:
    offsets, columns = np.zeros_like(block.values[:, 0]), np.arange(block.values.shape[2])
    for row, values in enumerate(block.values):
        mean = (values := values[views.order]).mean(axis=0)
        if not (ends := _clearest(mean, axis)):
            continue
        outer = (columns <= ends[0]) | (columns >= ends[1])
        changes = (values - mean)[:, outer]
        if changes.var() <= _STILL * np.diff(changes).var() / 2 + ROUNDING * mean.max() ** 2:
            offsets[row] = np.interp(columns, columns[outer], mean[outer])
    return offsets


def find_vignette(scan: Evidence, signal: Array) -> tuple[Vignette, ...]:
    """Find that shade in each row. Under a wedge of views, an object may stand as still."""
    views, geometry = scan.views, scan.problem.geometry
    means = scan.glance.profiles[:, views.order].mean(axis=1)
    if geometry.limited_angle or not any(map(_clearest, means, scan.axes)):
        return ()
    offsets = np.concatenate(scan.gather(partial(_offsets, views, float(np.median(scan.axes)))))
    return (Vignette(offsets),) if offsets.any() else ()
