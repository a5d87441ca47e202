"""Judge circular geometries by the detail of the data that no image explains."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, from_astra
from ..runtime import status
from ..runtime.vectors import Array, ratio
from ..survey.miniature import Miniature
from .gauss_newton import FEW_SLICES
from .levels import Level, detail, to_batch
from .moments import centres_of_mass, circled_column

# With fewer views or columns than this, a misfit says nothing about a geometry.
FEWEST = 24
# Above this share of unexplained detail, a geometry is wrong.
CONTRADICTED = 0.15
# A sketch has at most this many columns, so that its cost does not grow with the scan.
_COLUMNS = 50
# A 3D one has at most this many views, and a 2D one twice as many.
_VIEWS = 60
# Views that change by less than this share of their detail count as all alike.
_ALIKE = 0.02
# The search tries these ranges in degrees. Their step is within the reach of the fit.
_TURNS = np.arange(165, 411, 5)
# The rim of a dip in the misfit lies within this many of those steps.
_RIM = 5


class Sketch(NamedTuple):
    """Some `views` of a circular scan, binned, and their `geometry` on a grid around its field."""

    level: Level
    views: slice
    geometry: Geometry

    @classmethod
    def of(cls, sinogram: Any, whole: Geometry) -> "Sketch":
        """Read the sketch of a scan."""
        most = _VIEWS * (2 if whole.ndim == 2 else 1)
        views = slice(0, None, math.ceil(len(whole.vectors) / most))
        level = Level.of(sinogram, whole, _COLUMNS, views)
        few = from_astra(whole.view_subset(views), whole.vol_geom)
        return cls(level, views, level.around_the_field(few))

    def with_rays(self, proj_geom: Mapping[str, Any]) -> "Sketch":
        """Return the sketch on the same grid, for a rival `*_vec` geometry of the whole scan."""
        few = {**proj_geom, "Vectors": proj_geom["Vectors"][self.views]}
        return self._replace(geometry=from_astra(few, self.geometry.vol_geom))

    def _details(self) -> tuple[Array, Array]:
        """Return the detail that no image explains, and all of it."""
        level = self.level
        data = to_batch(level.data[level.rows_to_solve(self.geometry, FEW_SLICES)], self.geometry)
        return detail(Miniature(level.geometry(self.geometry), data).solve().misfit), detail(data)

    def misfit(self) -> float:
        """Return the power of the detail that is left unexplained."""
        return float(np.square(self._details()[0]).mean())

    def contradiction(self) -> float:
        """Return the share of the views' detail that neither an image nor noise explains.

        The noise is measured by fourth differences from view to view. What changes with the view
        is also judged by itself, since a round body fits any angles.
        """
        left, whole = self._details()
        noise = np.square(np.diff(whole, 4, axis=-3)).mean() / math.comb(2 * 4, 4)
        parts, totals = np.array(
            [(each.var(axis=-3).mean(), np.square(each).mean()) for each in (left, whole)]
        )
        return float(ratio(parts - noise, totals + _ALIKE * totals[1]).max())


def best_turn(
    sketch: Sketch,
    views: int,
    geometry: Callable[[Array, float], Mapping[str, Any]],
    senses: tuple[int, ...],
) -> tuple[Array, float, float]:
    """Return the even angles that fit best, roughly, with the axis's column and the dip's depth.

    `geometry` takes the angles and that column, which the centre of mass gives. The fewer rays are
    measured twice, the easier any data are to fit, so the right turn is not the lowest misfit but
    the deepest dip. Its depth is its misfit over that of its lower rim, and 1 if there is no dip.
    """
    status.stage("searching for the range of angles")
    wide, columns = sketch.level.bins[1], sketch.level.detector[1]
    centres = (centres_of_mass(sketch.level.data) + 0.5) * wide - columns / 2

    def scan(degrees: float) -> tuple[Array, float]:
        angles = np.deg2rad(np.linspace(0, degrees, views))
        aside = np.clip(circled_column(centres, angles[sketch.views])[0], -columns / 4, columns / 4)
        return angles, float(aside + (columns - 1) / 2)

    dips = []
    for turns in (sense * _TURNS for sense in senses):
        misfits = [sketch.with_rays(geometry(*scan(each))).misfit() for each in turns.tolist()]
        for at in range(1, len(misfits) - 1):
            rim = min(max(misfits[max(at - _RIM, 0) : at]), max(misfits[at + 1 : at + 1 + _RIM]))
            dips.append((misfits[at] / rim if rim else 1.0, float(turns[at])))
    depth, degrees = min(dips)
    return *scan(degrees), depth
