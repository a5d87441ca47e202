"""`CheckData`: refuse input that the data refute, and name the one cause.

Each common slip gives a rival to the scan as it was stated: angles in degrees, axes in another
order, or a fan that turns the other way. A glance at one plane of the scan clears nearly every good
scan of each. A rival that passes the glance goes on trial, and the scan is refused if the rival
explains it far better. If they tie, the run goes on with a warning.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry, from_index_space, likely_unit
from ..geometry.extent import field_radius, in_plane
from ..inputs.arrays import Arrays
from ..inputs.problem import Problem
from ..inputs.rows import read_rows
from ..inputs.settings import Settings
from ..objective.system import Tally
from ..runtime.notes import warn
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from .masses import level_row
from .trial import CLEARLY, FAR_BETTER, FEWEST, Hearing
from .views import FEWEST_VIEWS, filled

# Good scans leave less than this share of their power unexplained, and so need no rival.
_UNEXPLAINED = 1e-4
# A glance at opposite rays takes this many views and columns.
_ENOUGH = 64
# No scan needs a grid of more fields of view than this, nor voxels of so many detector pixels.
_WIDEST_GRID = 4.5
# No zoom needs more voxels than this to a detector pixel.
_FINEST_GRID = 100
_TO_RADIANS = "Convert them with numpy.deg2rad"


class _Plane(NamedTuple):
    """The rays that stay in one slice, with their data as (views, columns).

    `frames` has the source or the ray, the first pixel and the step to the next, for each view.
    They are complex numbers, in pixels from the axis.
    """

    frames: Array
    divergent: bool
    data: Array

    @property
    def angles(self) -> Array:
        return np.angle(self.frames[:, 0])

    def at(self, angles: Array) -> "_Plane":
        """Return the same views, each turned about the axis to another angle."""
        return self._replace(frames=self.frames * np.exp(1j * (angles - self.angles))[:, None])

    def hearing(self, tally: Tally) -> Hearing:
        side = self.data.shape[1]
        frames = self.frames + (side - 1) / 2 * (1 + 1j) * np.array([self.divergent, 1, 0])
        vectors = np.zeros((len(frames), 4, 3))
        vectors[:, :3, 1], vectors[:, :3, 2], vectors[:, 3, 0] = frames.imag, frames.real, 1
        geometry = from_index_space(
            (side, side), self.data.shape, self.divergent, vectors, np.ones(3)
        )
        return Hearing.of(Problem(geometry, Arrays(LazyScan.of(self.data))).in_memory(), tally)


class _Rival(NamedTuple):
    plane: _Plane
    cause: str
    cure: str


def _plane_of(geometry: Geometry, row: int, data: Array) -> _Plane:
    source, first, across, up = geometry.touching((data.shape[1] - 1) / 2).transpose(1, 0, 2)
    origin, flat = geometry.origin, geometry.spacing * [0, 1j, 1]
    frames = (
        np.stack([source - origin * geometry.divergent, first + row * up - origin, across], 1)
        @ flat
    )
    pitch = abs(frames[0, 2]) * (abs(frames[0, 0]) / _depth(frames[0]) if geometry.divergent else 1)
    return _Plane(frames / pitch, geometry.divergent, data)


def _depth(frame: Array) -> float:
    """Return the distance of a source from the line of its detector."""
    source, first, across = frame
    return abs(((first - source) / across).imag * across)


def _roughness(views: Array) -> float:
    return float(np.square(np.diff(views, axis=0), dtype=float).mean())


def _in_degrees(plane: _Plane) -> Iterator[_Rival]:
    """Views whose angles were degrees resemble those taken next, and not those at the next angle.

    ASTRA wraps the angles of a 2D script into one turn, so their step is known only up to turns.
    """
    steps, data = np.angle(plane.frames[1:, 0] / plane.frames[:-1, 0]), plane.data
    if np.abs(steps).sum() <= 2 * np.pi:
        return
    means = np.add.reduceat(data, range(0, data.shape[1], data.shape[1] // FEWEST_VIEWS), axis=1)
    if _roughness(means) >= FAR_BETTER * _roughness(means[np.argsort(plane.angles)]):
        return
    for turns in (0, 1, -1, 2, -2):
        degrees = np.append(0, np.cumsum(steps + 2 * np.pi * turns))
        if np.ptp(degrees) <= 720:
            cause = "The projection angles are in degrees, but ASTRA takes radians"
            yield _Rival(plane.at(np.deg2rad(degrees)), cause, _TO_RADIANS)


def _unsteadiness(data: Array) -> float:
    masses = data.sum(axis=1, dtype=float)
    return float(masses.std() / (np.abs(masses).mean() or np.nan))


def _transposed(plane: _Plane, stored: Array, row: int) -> Iterator[_Rival]:
    """Every view of an object holds about the same mass, and its columns or slices do not."""
    names = np.array(("slices or detector rows", "angles", "detector columns")[-stored.ndim :])
    for order in list(itertools.permutations(range(stored.ndim)))[1:]:
        if (other := stored.transpose(order)).shape != stored.shape:
            continue
        data = np.nan_to_num(other[row] if stored.ndim == 3 else other, posinf=0, neginf=0)
        if _unsteadiness(data) < FAR_BETTER * _unsteadiness(plane.data):
            cause = (
                f"The sinogram is transposed, with the axes ({', '.join(names[np.argsort(order)])})"
            )
            yield _Rival(plane._replace(data=data), cause, f"Reorder them with .transpose{order}")


def _turning_back(plane: _Plane) -> Iterator[_Rival]:
    """A ray of a fan returns after half a turn, plus or minus twice its angle within the fan."""
    if not plane.divergent or np.ptp(np.abs(plane.frames[:, 0])) > 2:  # It is no circle.
        return
    (source, first, across), (views, columns) = plane.frames[0], plane.data.shape
    fan = np.angle((source - first - across * np.arange(columns)) / source)
    order, by_fan = np.argsort(plane.angles), np.argsort(fan)
    angles, step = plane.angles[order], np.median(np.diff(np.sort(plane.angles)))
    own = np.flatnonzero(np.abs(fan) < min(fan.max(), -fan.min()))
    own, some = (each[:: 1 + len(each) // _ENOUGH] for each in (own, np.arange(views)))
    mirrored = np.interp(-fan[own], fan[by_fan], by_fan).round().astype(int)
    smooth = scipy.ndimage.uniform_filter1d(plane.data, 1 + columns // FEWEST)
    misfits = []
    for sense in (1, -1):
        wanted = (angles[some, None] + 2 * sense * fan[own]) % (2 * np.pi) - np.pi
        nearest = np.interp(wanted, angles, np.arange(views)).round().astype(int)
        if not (seen := np.abs(angles[nearest] - wanted) <= step).any():
            return
        differences = smooth[order[some, None], own] - smooth[order[nearest], mirrored]
        # Stripes, and an axis that is a little off, add the same to every view.
        usual = (differences * seen).sum(axis=0) / seen.sum(axis=0).clip(1)
        misfits.append(np.square(differences - usual, dtype=float)[seen].mean())
    if CLEARLY * misfits[1] < misfits[0]:
        cause = "The object turns the other way than the angles say"
        yield _Rival(plane.at(-plane.angles), cause, "Negate the angles")


def _unit_slip(geometry: Geometry) -> tuple[str, bool]:
    """Return what is odd about the size of the grid, and whether no scan can be meant so."""
    fields = max(geometry.dims[axis] for axis in in_plane(geometry)) / max(
        2 * field_radius(geometry), 1
    )
    if geometry.pitch > _FINEST_GRID:
        return f"A detector pixel is {geometry.pitch:.3g} times as wide as a voxel.", True
    if fields > _WIDEST_GRID:
        is_coarse = geometry.pitch < 1 / _WIDEST_GRID
        return f"The grid is {fields:.0f} times as wide as the field of view.", is_coarse
    return "", False


def _source_within(geometry: Geometry) -> Array:
    """Return the views whose source lies within the grid, and not just in one of its corners."""
    places = (geometry.vectors[:, 0] + 0.5) / geometry.grid * 2 - 1
    return np.flatnonzero(geometry.divergent & (np.linalg.norm(places, axis=1) < 1))


def _going_on(settings: Settings) -> str:
    return f"To go on as it is, {settings.turning_off('check_data')}."


def check_geometry(geometry: Geometry, settings: Settings) -> None:
    """Warn of a geometry that looks like a slip of units, and refuse one that can only be that."""
    if likely_unit(geometry.proj_geom.get("ProjectionAngles", ())) == "degrees":
        warn(f"The projection angles look like degrees, but ASTRA takes radians. {_TO_RADIANS}.")
    slip, is_sure = _unit_slip(geometry)
    if not is_sure and (views := _source_within(geometry)).size:
        slip, is_sure = f"In view {views[0]} the source lies inside the volume.", True
    if not slip:
        return
    voxel = settings.labels.get(
        "voxel_size", "the volume's window, without which a voxel is 1 wide"
    )
    slip += f" Check that the detector's pitch and the distances are in the same units as {voxel}."
    if is_sure and settings.check_data and min(geometry.dimsd[-2:]) >= FEWEST:
        raise ValueError(f"{slip} {_going_on(settings)}")
    warn(slip)


def check_data(problem: Problem, index: int, settings: Settings, tally: Tally) -> None:
    """Raise ValueError if the data refute the input. Of a stack, the slice `index` is asked."""
    geometry = problem.geometry
    if min(geometry.dimsd[-2:]) < FEWEST or (row := level_row(geometry)) is None:
        return
    index = row if geometry.ndim == 3 else index
    line = read_rows(problem.rows(slice(index, index + 1)))
    plane = _plane_of(geometry, row, filled(line, np.arange(geometry.dimsd[-2]))[0])
    rivals = [*_in_degrees(plane), *_turning_back(plane)]
    if isinstance(stored := problem.readings.source, np.ndarray):
        rivals += _transposed(plane, stored, index)
    if rivals:
        _judge(plane, rivals, settings, tally)


def _judge(plane: _Plane, rivals: list[_Rival], settings: Settings, tally: Tally) -> None:
    """Refuse a scan that loses to a rival, and warn if they tie."""
    stated = plane.hearing(tally)
    if stated.misfits[0] <= _UNEXPLAINED * np.square(stated.narrow.data, dtype=float).mean():
        return
    changes = [float(each.plane.hearing(tally).over(stated)[0]) for each in rivals]
    change, (_, cause, cure) = min(changes), rivals[int(np.argmin(changes))]
    if change < FAR_BETTER:
        raise ValueError(
            f"{cause}. {cure}, which lets an image explain the data {change**-0.5:.1f} times as "
            f"well. {_going_on(settings)}"
        )
    if change < CLEARLY:
        warn(f"The data cannot tell whether {cause[0].lower()}{cause[1:]}. {cure} if that is so.")
