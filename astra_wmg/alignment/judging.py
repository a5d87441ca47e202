"""Judge circular geometries by the detail of the data that no image explains.

This is the survey's trial for rivals that differ in their rays. The survey's own binning merges
views by their angles, which are in question here, so a sketch picks views instead.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, from_astra
from ..runtime import status
from ..runtime.vectors import Array, ratio
from ..survey.miniature import Miniature
from ..survey.trial import CLEARLY
from .bands import MATTER
from .gauss_newton import FEW_SLICES
from .levels import Binned, detail, to_batch
from .moments import centres_of_mass, circled_column

# Above this share of unexplained detail, a geometry is wrong.
CONTRADICTED = 0.15
# A sketch has at most this many columns, so that its cost does not grow with the scan.
COLUMNS = 50
# A 3D one has at most this many views, and a 2D one twice as many.
_VIEWS = 60
# Views that change by less than this share of their detail count as all alike.
_ALIKE = 0.02
# The search tries these ranges in degrees. Their step is within the reach of the fit.
_TURNS = np.arange(165, 411, 5)
# The rim of a dip in the misfit lies within this many of those steps.
_RIM = 5


def clearly_below(misfit: float, other: float) -> bool:
    """Say whether one misfit wins against another. If neither does, they tie."""
    return CLEARLY * misfit < other


def _usual_views(profiles: Array) -> Array:
    """Say which of (view, column) hold about the usual mass. All do, unless most of them do."""
    masses = profiles.mean(axis=1)
    size = max(abs(np.median(masses)), np.median(profiles.std(axis=1)))
    usual = np.abs(masses - np.median(masses)) <= MATTER * size
    return usual | (usual.mean() <= 0.5)


@dataclass(frozen=True)
class Sketch:
    """Some `views` of a circular scan, binned, and their `geometry` on a grid around its field."""

    level: Binned
    views: Array
    geometry: Geometry

    @classmethod
    def of(cls, sinogram: Any, whole: Geometry, columns: int = COLUMNS) -> "Sketch":
        """Read the sketch of a scan, without the blank or blocked views that no geometry fits."""
        count, most = len(whole.vectors), _VIEWS * (2 if whole.ndim == 2 else 1)
        some = slice(0, None, math.ceil(count / most))
        level = Binned.of(sinogram, whole, columns, some)
        good = _usual_views(level.data.mean(axis=0))
        level, views = level._replace(data=level.data[:, good]), np.arange(count)[some][good]
        return cls(level, views, level.around_the_field(whole.of_views(views)))

    def with_rays(self, proj_geom: Mapping[str, Any]) -> "Sketch":
        """Return the sketch on the same grid, for a rival `*_vec` geometry of the whole scan."""
        few = {**proj_geom, "Vectors": proj_geom["Vectors"][self.views]}
        return replace(self, geometry=from_astra(few, self.geometry.vol_geom))

    @cached_property
    def _details(self) -> tuple[Array, Array]:
        """The detail that no image explains, and all of it."""
        level = self.level
        data = to_batch(level.data[level.rows_to_solve(self.geometry, FEW_SLICES)], self.geometry)
        return detail(Miniature(level.geometry(self.geometry), data).solve().misfit), detail(data)

    @property
    def misfit(self) -> float:
        """The share of the detail's power that is left unexplained."""
        return float(ratio(*(np.square(each, dtype=float).mean() for each in self._details)))

    @property
    def contradiction(self) -> float:
        """The share of the views' detail that neither an image nor noise explains.

        The noise is measured by fourth differences from view to view. What changes with the view
        is also judged by itself, since a round body fits any angles.
        """
        left, whole = self._details
        noise = np.square(np.diff(whole, 4, axis=-3)).mean() / math.comb(2 * 4, 4)
        parts, totals = np.array(
            [(each.var(axis=-3).mean(), np.square(each).mean()) for each in (left, whole)]
        )
        return float(ratio(parts - noise, totals + _ALIKE * totals[1]).max())

    @property
    def sway(self) -> float:
        """The rms of the shifts of single views that the misfit calls for, in detector pixels.

        It is 0 unless they clearly lower the misfit. The image has taken up a part of any slow
        drift, so the true shifts are larger.
        """
        left, whole = (np.moveaxis(each, -3, 0) for each in self._details)
        slopes, others = np.gradient(whole - left, axis=-2), tuple(range(1, left.ndim))
        shifts = ratio(
            *((slopes * each).sum(others, float, keepdims=True) for each in (left, slopes))
        )
        shifts -= shifts.mean()
        helps = clearly_below(*(np.square(each).mean() for each in (left - shifts * slopes, left)))
        return float(shifts.std() * self.level.bins[1]) * helps


class MassPath(NamedTuple):
    """The columns of the centre of mass, from the detector's `middle`, as the scan `progress`es."""

    centres: Array
    progress: Array
    middle: float

    @classmethod
    def of(cls, sketch: Sketch, views: int) -> "MassPath":
        """Return the path in the sketch of a scan with so many views."""
        wide, columns = sketch.level.bins[1], sketch.level.detector[1]
        centres = (centres_of_mass(sketch.level.data) + 0.5) * wide - columns / 2
        return cls(centres, sketch.views / (views - 1), (columns - 1) / 2)

    def axis(self, degrees: float) -> float:
        """Return the column that it circles if the last view has this angle."""
        aside = circled_column(self.centres, np.deg2rad(degrees) * self.progress)[0]
        return float(self.middle + np.clip(aside, -self.middle / 2, self.middle / 2))

    def likeliest(self) -> float:
        """Return the last angle in degrees with which the path is most nearly a circle."""
        seen = np.isfinite(self.centres)

        def scatter(degrees: float) -> float:
            angles = np.deg2rad(degrees) * self.progress[seen]
            circle = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
            return float(np.linalg.lstsq(circle, self.centres[seen])[1].sum())

        return float(min(_TURNS.tolist(), key=scatter))


class RoughTurn(NamedTuple):
    """The rough range of a scan's angles.

    Attributes
    ----------
    degrees, centre
        The angle of the last view, and the column of the axis.
    is_sure
        Whether both a little shorter and a little longer range explain the data clearly worse.
    bounded
        Whether a longer range does.
    """

    degrees: float
    centre: float
    is_sure: bool
    bounded: bool


def best_turn(
    sketch: Sketch,
    geometry: Callable[[float, float], Mapping[str, Any]],
    senses: tuple[int, ...],
) -> RoughTurn:
    """Return the even angles that fit best, roughly.

    `geometry` takes the last angle in degrees and the axis's column, which the centre of mass
    gives. The fewer rays are measured twice, the easier any data are to fit, so the right turn is
    not the lowest misfit but the deepest dip below its lower rim. Without a clear dip it is the
    longest turn with a local minimum that ties with the lowest misfit, since the misfit rises as
    soon as rays are paired that are not the same.
    """
    status.stage("searching for the range of angles")
    path = MassPath.of(sketch, len(geometry(0, 0)["Vectors"]))
    turns = np.outer(senses, _TURNS)
    misfits = np.array(
        [
            [sketch.with_rays(geometry(t, path.axis(t))).misfit for t in each]
            for each in turns.tolist()
        ]
    )
    depths, minima = np.ones(turns.shape), misfits == misfits.min()
    for at in range(1, len(_TURNS) - 1):
        before, after = misfits[:, max(at - _RIM, 0) : at], misfits[:, at + 1 : at + 1 + _RIM]
        rim = np.minimum(before.max(axis=1), after.max(axis=1))
        depths[:, at] = np.where(rim > 0, ratio(misfits[:, at], rim), 1)
        minima[:, at] |= misfits[:, at] <= np.minimum(before[:, -1], after[:, 0])
    ties = misfits <= CLEARLY * misfits.min()
    dips = clearly_below(depths.min(), 1)
    best = depths.argmin() if dips else (np.abs(turns) * (ties & minima)).argmax()
    degrees = float(turns.flat[best])
    sense, at = np.unravel_index(best, turns.shape)
    # The true range may lie between two steps, so the rivals are two steps away.
    rivals = misfits[sense].take([at - 2, at + 2], mode="clip")
    is_sure = dips and clearly_below(float(misfits.flat[best]), rivals.min())
    return RoughTurn(degrees, path.axis(degrees), is_sure, dips or not ties[:, -1].any())
