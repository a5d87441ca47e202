"""How much each ray counts: its view's share of the turn, and its share of its own line.

A line that is measured twice is shared in the proportion of two smooth windows, which fade toward
the ends of the arc and of the detector (Noo, Defrise, Clackdoyle and Kudo 2002,
doi:10.1088/0031-9155/47/14/311). That serves half turns, short scans and offset detectors alike.
"""

from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array

# A gap above this many radians, and this many usual steps, was not scanned.
_GAP, _GAP_STEPS = 0.15, 4.5
# The window on the scanned arc fades over this many radians at each end.
_FADE = 0.2
# Rays may rise by this much, and the source by this share of its distance.
_LEVEL = 0.1


class Turn(NamedTuple):
    """A scan about an axis parallel to z, in world units.

    Attributes
    ----------
    angles
        The direction of each view's ray through the axis.
    fans, offsets
        Per view and column: the angle from that ray, and the signed distance from the axis.
    centre
        Where the axis is, as (row, column).
    """

    angles: Array
    fans: Array
    offsets: Array
    centre: Array


def _circle_centre(points: Array, guess: Array) -> Array:
    """Return the centre of the circle through some points, or the nearest to `guess` of many."""
    points = points - guess
    squares = np.square(points).sum(axis=1)
    fit = np.linalg.lstsq(2 * (points - points.mean(axis=0)), squares - squares.mean(), rcond=1e-3)
    return guess + fit[0]


def find_turn(geometry: Geometry) -> Turn:
    """Describe a scan by its middle row, or refuse it."""
    rows, _, columns = geometry.detector
    source, _, across, up = (geometry.vectors * geometry.spacing).transpose(1, 0, 2)
    centre = (geometry.origin * geometry.spacing)[1:]
    if geometry.divergent:
        centre = _circle_centre(source[:, 1:], centre)
    central = centre - source[:, 1:] if geometry.divergent else source[:, 1:]
    rise = np.ptp(source[:, 0]) * 10 if geometry.divergent else np.abs(source[:, 0]).max() * 10
    lying = (np.abs(across[:, 0]) > _LEVEL * np.linalg.norm(across, axis=1)).any()
    if lying or not up[:, 0].all() or rise > _LEVEL * np.linalg.norm(central, axis=1).min():
        raise ValueError(
            "Filtered back projection needs a scan that turns about z on one level, with level "
            "detector rows. For a helix, laminography or any other, use astra_wmg.reconstruct."
        )
    points = geometry.points((rows - 1) / 2, np.arange(columns))[..., 1:] * geometry.spacing[1:]
    places, axis = points[..., 0] + 1j * points[..., 1], centre[0] + 1j * centre[1]
    toward = (central[:, 0] + 1j * central[:, 1])[:, None]
    if not geometry.divergent:
        offsets = ((places - axis) * np.conj(toward / np.abs(toward))).imag
        return Turn(np.angle(toward[:, 0]), np.zeros((len(toward), 1)), offsets, centre)
    fans = np.angle((places - axis + toward) / toward)
    return Turn(np.angle(toward[:, 0]), fans, np.abs(toward) * np.sin(fans), centre)


def _fade(distance: Array, width: float) -> Array:
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1).astype(np.float32)) ** 2


def sides(turn: Turn) -> tuple[float, float, float]:
    """Return the distances from the axis at which the detector typically ends, and its pitch."""
    ends = np.sort(np.median(turn.offsets[:, [0, -1]], axis=0))
    pitch = float(np.ptp(ends)) / max(turn.offsets.shape[1] - 1, 1) or 1.0
    return ends[0] - pitch / 2, ends[1] + pitch / 2, pitch


def ray_shares(turn: Turn) -> Array:
    """Return, per view and column, the radians for which a ray stands."""
    angles, view, copies = np.unique(
        (turn.angles % (2 * np.pi)).round(6), return_inverse=True, return_counts=True
    )
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    usual = float(np.median(gaps)) if len(gaps) > 2 else np.pi / len(gaps)
    missing = gaps > max(_GAP, min(_GAP_STEPS * usual, 0.999 * np.pi))
    steps = np.where(missing, usual, gaps)
    spans = ((steps + np.roll(steps, 1)) / (2 * copies))[view, None]
    middles, halves = (angles + gaps / 2)[missing], (gaps[missing] - usual) / 2
    low, high, pitch = sides(turn)
    width = max(min(2 * min(-low, high), abs(low + high)), pitch)

    def window(directions: Array, offsets: Array) -> Array:
        values = _fade(offsets - low, width) * _fade(high - offsets, width)
        for middle, half in zip(middles, halves, strict=True):
            values *= _fade(
                np.abs((directions - middle + np.pi) % (2 * np.pi) - np.pi) - half, _FADE
            )
        return values

    own = np.maximum(window(turn.angles[:, None], turn.offsets), 1e-12)
    opposite = window(turn.angles[:, None] + np.pi + 2 * turn.fans, -turn.offsets)
    return (spans * own / (own + opposite)).astype(np.float32)
