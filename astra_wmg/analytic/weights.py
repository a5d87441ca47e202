"""How much each ray counts: its view's share of the turn, and its share of its own line.

A line that is measured twice is shared in the proportion of two smooth windows, which fade toward
the ends of the arc and of the detector (Noo, Defrise, Clackdoyle and Kudo 2002,
doi:10.1088/0031-9155/47/14/311). That serves half turns, short scans and offset detectors alike.
"""

from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array

# A gap of more than this many radians was not scanned.
_GAP = 0.15
# It must also be this many times as wide as the widest steps, so that sparse views have none.
_GAP_STEPS = 4.5
# Where no view has the missing directions, their neighbours stand in for up to this many radians.
_WEDGE = 0.35
# The window on the scanned arc fades over this many radians at each end.
_FADE = 0.2
# A roll counts once it moves the axis by this many columns in some row.
_LEAST_SWAY = 0.01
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
    shifts
        Per detector row, how many columns the axis lies from its place in the middle row.
    """

    angles: Array
    fans: Array
    offsets: Array
    centre: Array
    shifts: Array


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
    on_axis = np.array([source[:, 0].mean() * geometry.divergent, *centre]) / geometry.spacing
    climb = geometry.pixels_of(on_axis + np.eye(3)[0]) - geometry.pixels_of(on_axis)
    shifts = (np.arange(rows) - (rows - 1) / 2) * np.median(climb[:, 1] / climb[:, 0])
    if not geometry.divergent:
        offsets = ((places - axis) * np.conj(toward / np.abs(toward))).imag
        return Turn(np.angle(toward[:, 0]), np.zeros((len(toward), 1)), offsets, centre, shifts)
    fans = np.angle((places - axis + toward) / toward)
    return Turn(np.angle(toward[:, 0]), fans, np.abs(toward) * np.sin(fans), centre, shifts)


def _fade(distance: Array, width: float) -> Array:
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1).astype(np.float32)) ** 2


def sides(turn: Turn) -> tuple[float, float, float]:
    """Return the distances from the axis at which the middle row typically ends, and its pitch."""
    ends = np.sort(np.median(turn.offsets[:, [0, -1]], axis=0))
    pitch = float(np.ptp(ends)) / max(turn.offsets.shape[1] - 1, 1) or 1.0
    return ends[0] - pitch / 2, ends[1] + pitch / 2, pitch


def _sway(turn: Turn) -> float:
    """Return the largest of the shifts if it matters, which it does for an offset detector."""
    (low, high, pitch), sway = sides(turn), float(np.abs(turn.shifts).max())
    return sway if _LEAST_SWAY < sway < abs(low + high) / (2 * pitch) else 0.0


def share_shifts(turn: Turn) -> Array | None:
    """Return by how many columns the shares move in each row, or None if all rows are alike."""
    return turn.shifts if _sway(turn) else None


def _steps(angles: Array) -> tuple[Array, Array, Array]:
    """Return how far each of some sorted views reaches back and on, and if a gap follows it.

    Views bridge the gaps between them, unless a gap is far wider than any between the directions
    of all views. A gap of directions that stands alone does not count there, since it is a wedge.
    """
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    directions, place = np.unique((angles % np.pi).round(5), return_inverse=True)
    between = np.diff(directions, append=directions[0] + np.pi)
    second, widest = np.sort(between)[[-min(2, len(between)), -1]]
    widest = second if widest > max(_WEDGE, _GAP_STEPS * second) else widest
    missing = gaps > max(_GAP, min(_GAP_STEPS * widest, 0.999 * np.pi))
    # At an end of the scanned arc, the next direction comes from the opposite side.
    back, on = between[place - 1], between[place]
    usual = np.median(gaps[~missing]) if not missing.all() else widest
    back, on = (np.where(each > widest, usual, each) for each in (back, on))
    back, on = np.where(np.roll(missing, 1), back, np.roll(gaps, 1)), np.where(missing, on, gaps)
    return back / 2, on / 2, missing


def ray_shares(turn: Turn, used: Array) -> Array:
    """Return, per view and column of the middle row, the radians for which a ray stands.

    Views that are not `used` get none, and their neighbours stand in for them.
    """
    angles, view, copies = np.unique(
        (turn.angles[used] % (2 * np.pi)).round(6), return_inverse=True, return_counts=True
    )
    back, on, missing = _steps(angles)
    spans = np.zeros((len(used), 1))
    spans[used, 0] = ((back + on) / copies)[view]
    begins = (angles + on)[missing]
    ends = (np.append(angles[1:], angles[0] + 2 * np.pi) - np.roll(back, -1))[missing]
    low, high, pitch = sides(turn)
    sway = _sway(turn) * pitch  # The windows must end within every row of a rolled detector.
    low, high = min(low + sway, max(low, -pitch)), max(high - sway, min(high, pitch))
    width = max(min(2 * min(-low, high), abs(low + high)), pitch)

    def window(directions: Array, offsets: Array) -> Array:
        values = _fade(offsets - low, width) * _fade(high - offsets, width)
        for middle, half in zip((begins + ends) / 2, (ends - begins) / 2, strict=True):
            values *= _fade(
                np.abs((directions - middle + np.pi) % (2 * np.pi) - np.pi) - half, _FADE
            )
        return values

    own = np.maximum(window(turn.angles[:, None], turn.offsets), 1e-12)
    opposite = window(turn.angles[:, None] + np.pi + 2 * turn.fans, -turn.offsets)
    return (spans * own / (own + opposite)).astype(np.float32)


def in_rows(shares: Array, shifts: Array) -> Array:
    """Return the shares of the middle row for other rows, given their `share_shifts`."""
    columns = np.arange(shares.shape[1])
    result = np.empty((len(shifts), *shares.shape), np.float32)
    for row, shift in zip(result, shifts, strict=True):
        whole, part = divmod(-float(shift), 1)
        low, high = (shares.take(columns + int(whole) + k, axis=1, mode="clip") for k in (0, 1))
        row[...] = low + part * (high - low)
    return result
