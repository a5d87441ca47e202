"""The judge of every guess: a true one lets an image explain more of the readings.

A guess and its rival are each solved in miniature, which assumes nothing about the orbit or the
object. Matter beyond the field of view can explain much, such as a beam that drifts. So each is
solved twice, on the field of view and on a roomy grid, and the roomy one counts only where it
explains far more.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ..geometry import Geometry
from ..geometry.extent import Widths, field_radius, in_plane, with_length
from ..inputs.problem import Problem
from ..objective.system import Tally
from ..runtime.vectors import Array, ratio
from .miniature import Miniature
from .pyramid import Pyramid

# The miniature has at most this many columns, with a 2D and with a 3D geometry.
_COLUMNS = {2: 48, 3: 24}
# Its lambda is this many diagonals. It is low, so that smoothing adds little to the misfit.
_SMOOTHING = 0.02
# Its pixels cannot fit the finest detail, so the misfit is blurred over this many readings.
_BLUR = 1.5
# The roomy grid has more unknowns, and counts only where its misfit is this many times smaller.
PRICE_OF_ROOM = 10
# A misfit has clearly changed if its power is multiplied or divided by this much.
CLEARLY = 1.2
# Where much is at stake, or other faults can sway a comparison, a rival must leave this share.
FAR_BETTER = 0.4
# With fewer views or columns than this, a misfit says nothing about a geometry.
FEWEST = 24
# A misfit of less than this share of the data's power is rounding.
ROUNDING = 1e-8


def margin_for(geometry: Geometry, fields: float) -> Widths:
    """Return the margin with which a grid is so many fields of view wide, and as long as any ray.

    Rays that do not turn, as on a belt, may pass far from the grid. The detector's width or the
    grid's own then stands for the field.
    """
    axes, width = in_plane(geometry), geometry.dimsd[-1] * geometry.pitch
    field = min(field_radius(geometry), max(width, *(geometry.dims[axis] / 2 for axis in axes)))
    widths = tuple(
        max(math.ceil(fields * field - size / 2), 0) * (axis in axes)
        for axis, size in enumerate(geometry.dims)
    )
    return with_length(geometry, widths)


def grid_columns(geometry: Geometry, side: float) -> float:
    """Return the columns of a miniature whose grid has at most this side."""
    return side * max(geometry.dimsd[-1] / max(geometry.dims), 1 / 2)


def unexplained(miniature: Miniature, misfit: Array) -> Array:
    """Return the weighted mean square of a misfit, for each problem of a batch."""
    axes = tuple(range(misfit.ndim - 1))
    weights = np.broadcast_to(1 if miniature.weights is None else miniature.weights, misfit.shape)
    misfit = scipy.ndimage.gaussian_filter(
        misfit * weights**0.5, (_BLUR, 0, _BLUR, 0)[-misfit.ndim :]
    )
    squares = np.square(misfit, dtype=float) + ROUNDING * np.square(miniature.data, dtype=float)
    return ratio(squares.sum(axis=axes), weights.sum(axis=axes, dtype=float))


@dataclass(frozen=True, eq=False)
class Hearing:
    """One version of a scan before the judge, in miniature on a narrow and on a roomy grid."""

    narrow: Miniature
    roomy: Miniature

    @classmethod
    def of(cls, scan: Problem, tally: Tally, room: float = math.inf) -> "Hearing":
        """Bin a scan. A binned copy may take `room` bytes of memory."""
        pyramids, columns = [Pyramid(scan, room)], _COLUMNS[scan.geometry.ndim]
        binned = Miniature.of(pyramids, columns, tally.scaled(scan.slices or 1), roomy=True)
        binned = replace(binned, smoothing=_SMOOTHING)
        return cls(*(binned.widened(margin_for(scan.geometry, fields)) for fields in (1, 2)))

    def with_rays(self, data: Array, weights: Array | None) -> "Hearing":
        """Return the hearing of other binned data, which share the set-up."""
        return Hearing(self.narrow.with_rays(data, weights), self.roomy.with_rays(data, weights))

    @cached_property
    def misfits(self) -> Array:
        """The power that no image explains: one for each slice of a stack, or else just one."""
        narrow, roomy = (
            unexplained(each, each.solve().misfit) for each in (self.narrow, self.roomy)
        )
        return np.minimum(narrow, PRICE_OF_ROOM * roomy)

    def over(self, other: "Hearing") -> Array:
        """Return the misfits over those of another version. It is 1 where that has none."""
        return np.where(other.misfits > 0, ratio(self.misfits, other.misfits), 1)
