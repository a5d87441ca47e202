"""What the centre of mass says: in a parallel beam that sees the whole object, it circles the axis.

This serves where no ray returns, and it fixes slow drifts that the misfit barely shows.
"""

import numpy as np

from ..runtime.vectors import Array
from .bands import Bands, is_cut_off
from .images import Images
from .offsets import Finding, Shifts
from .orbit import Orbit

# Above this standard error in pixels, the axis is in doubt.
_LARGE_ERROR = 0.18
# The roll is at most this many radians.
_LARGEST_ROLL = 0.26
# It is fitted only if the centres of mass follow a trial roll of this size by at least that share.
_PROBE, _LEAST_GAIN = 0.05, 0.4


def _air(data: Array) -> float:
    """Return the level beside the object, which would draw its centre toward the middle."""
    ends = max(1, data.shape[-1] // 50)
    return float(np.median([data[..., :ends].mean(axis=0), data[..., -ends:].mean(axis=0)]))


def _circle(angles: Array) -> Array:
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def centres_of_mass(data: Array) -> Array:
    """Return the column for each view of (row, view, column), or NaN where it is blank."""
    mass = data.mean(axis=0, dtype=float) - _air(data)
    totals = mass.sum(axis=1)
    seen = totals > 0.2 * max(np.median(totals), 0)
    return mass @ np.arange(mass.shape[1]) / np.where(seen, totals, np.nan)


def fit_circle(bands: Bands, orbit: Orbit) -> Finding:
    """Return the shift of the axis."""
    if is_cut_off(bands.data):
        return Finding(Shifts(), "unchanged", "no ray returns, and the object is cut off")
    centres = centres_of_mass(bands.data) - orbit.axis
    seen = np.isfinite(centres)
    if seen.sum() < 5:
        return Finding(Shifts(), "unchanged", "the data are blank")
    centres, circle = centres[seen], _circle(orbit.angles[seen])
    inverse = np.linalg.pinv(circle)
    fitted = inverse @ centres
    error, doubt = np.std(centres - circle @ fitted, ddof=3) * np.linalg.norm(inverse[0]), ""
    if error > _LARGE_ERROR:
        doubt = f"the data fix it only to about {2 * error:.1f} pixels"
    elif orbit.spread:
        doubt = "no ray returns, and a divergent beam shifts the centre of mass"
    return Finding(Shifts(float(fitted[0])), "from the path of the centre of mass", doubt)


def _lean(data: Array, heights: Array, circle: Array) -> tuple[float, float]:
    """Return by how many columns a row the axis leans, and the standard error of that."""
    masses = data.sum(axis=2)
    weights = np.where(masses.min(axis=1) > 0.05 * masses.max(), masses.mean(axis=1), 0) ** 0.5
    if np.count_nonzero(weights) < 8:
        return 0.0, np.inf
    data, masses, heights, weights = (
        each[weights > 0] for each in (data, masses, heights, weights)
    )
    axes = (data @ np.arange(data.shape[2]) / masses) @ np.linalg.pinv(circle)[0]
    (slope, _), covariance = np.polyfit(heights, axes, 1, w=weights, cov=True)
    return float(slope), float(np.sqrt(covariance[0, 0]))


def fit_roll(images: Images, offsets: Shifts, orbit: Orbit) -> float:
    """Return the roll with which all rows of a parallel beam circle one axis, if any shows."""
    level = images._replace(data=images.data - _air(images.data))
    rows, roll = np.arange(len(level.data)), 0.0
    heights = level.places(rows)[0].ravel() * level.aspect / level.bins[1]

    def lean(trial: float) -> tuple[float, float]:
        data, _, seen = level.moved(offsets._replace(roll=trial), rows, rises=False)
        whole = seen[..., seen.shape[2] // 2].all(axis=1)
        return _lean(data[whole], heights[whole], _circle(orbit.angles))

    # 1 for a rod, and 0 for a ball, whose rows have the same centres however it is turned.
    gain = (lean(_PROBE)[0] - lean(-_PROBE)[0]) / (2 * _PROBE)
    if abs(gain) < _LEAST_GAIN:
        return 0.0
    for _ in range(3):
        slope, error = lean(roll)
        roll -= slope / gain
    # Neighbouring rows share their errors, so the standard error is too small.
    least = max(6 * error / abs(gain), 1 / level.detector[0])
    return roll if least < abs(roll) < _LARGEST_ROLL else 0.0
