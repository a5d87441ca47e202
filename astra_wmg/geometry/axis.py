"""Where the rotation axis lies, whatever the origin of the world and the middle of the detector."""

from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array
from .scan import Geometry

# Another point than the origin is taken only if its shadow moves this many times less.
_STEADIER = 4
# An axis whose shadow moves over more than this share of the detector is none.
_UNSTEADY = 0.25


class Axis(NamedTuple):
    """The shadow of the rotation axis.

    Attributes
    ----------
    columns
        The column on which it falls in each detector row.
    wander
        The columns over which it moves from view to view.
    """

    columns: Array
    wander: float


def find_axis(geometry: Geometry) -> Axis:
    """Return the shadow of the line that stands still while the views turn."""
    point, along = geometry.origin, 0 if geometry.ndim == 2 else geometry.rotation_axis
    lean, steps = 0.0, np.eye(3)
    if geometry.ndim == 3 and along is not None:
        rise, drift = (geometry.pixels_of(point + steps[along]) - geometry.pixels_of(point)).T
        with np.errstate(divide="ignore", invalid="ignore"):
            lean = float(np.clip(np.nan_to_num(np.median(drift / rise)), -1, 1))

    def in_first_row(place: Array) -> Array:
        return np.nan_to_num(geometry.pixels_of(place) @ [-lean, 1], posinf=0, neginf=0)

    shadows = moved = in_first_row(point)
    for _ in range(0 if along is None else 2):  # A divergent beam is not quite linear.
        across = steps[np.arange(3) != along]
        rates = np.column_stack([in_first_row(point + step) - moved for step in across])
        point = point - np.linalg.lstsq(rates - rates.mean(axis=0), moved, rcond=1e-4)[0] @ across
        moved = in_first_row(point)
    if _STEADIER * np.ptp(moved) < np.ptp(shadows) - 1e-3:
        shadows = moved
    columns = np.median(shadows) + lean * np.arange(geometry.detector[0])
    return Axis(columns, float(np.ptp(shadows)))


def is_orderly(geometry: Geometry) -> bool:
    """Say whether the views turn about one axis, so that each resembles the next."""
    turns = geometry.ndim == 2 or geometry.rotation_axis is not None
    return turns and has_steady_axis(geometry)


def has_steady_axis(geometry: Geometry) -> bool:
    """Say whether the object stays in front of the detector, and does not ride past it."""
    columns = geometry.pixels_of(geometry.origin)[:, 1]
    most = _UNSTEADY * geometry.dimsd[-1]
    return bool(np.ptp(columns) <= most or find_axis(geometry).wander <= most)
