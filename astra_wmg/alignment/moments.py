"""What the centre of mass says: in a parallel beam that sees the whole object, it circles the axis.

It needs neither a ray that returns nor a solve, so it is the start wherever opposite rays fail.
"""

import numpy as np

from ..runtime.vectors import Array
from .bands import FILLED, MATTER, Bands, is_cut_off
from .levels import FEWEST_ROWS, Binned
from .offsets import ERRORS, Finding, Shifts, imprecision
from .orbit import LARGEST_ROLL, Orbit

# This share of the columns at each end is taken to see air.
_ENDS = 0.02
# The rows are tried at this roll in radians, which is a usual one for a tilt series.
_TRIAL_ROLL = 0.05
# Their centres must follow it by this share. Those of a rod follow fully, and those of a ball not.
_LEAST_GAIN = 0.4


def _without_air(data: Array) -> Array:
    """Take off the level beside the object, which would draw its centre toward the middle."""
    ends = max(1, int(_ENDS * data.shape[2]))
    return data - np.median([data[..., :ends].mean(axis=0), data[..., -ends:].mean(axis=0)])


def centres_of_mass(data: Array) -> Array:
    """Return the column for each view of (row, view, column), or NaN where it is blank."""
    mass = _without_air(data.mean(axis=0, dtype=float, keepdims=True))[0]
    totals = mass.sum(axis=1)
    seen = totals > MATTER * max(np.median(totals), 0)
    return mass @ np.arange(mass.shape[1]) / np.where(seen, totals, np.nan)


def circled_column(centres: Array, angles: Array) -> tuple[float, float]:
    """Return the column that some centres circle, and its standard error, which may be infinite."""
    seen = np.isfinite(centres)
    circle = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])[seen]
    if len(circle) <= 1 + circle.shape[1]:
        return 0.0, np.inf
    inverse = np.linalg.pinv(circle)
    fitted = inverse @ centres[seen]
    scatter = np.std(centres[seen] - circle @ fitted, ddof=circle.shape[1])
    return float(fitted[0]), float(scatter * np.linalg.norm(inverse[0]))


def fit_circle(bands: Bands, orbit: Orbit) -> Finding:
    """Return the shift of the axis. It is in doubt in a divergent beam, which bends the path."""
    if is_cut_off(bands.data):
        return Finding.unchanged("no ray returns, and the object is cut off")
    shift, error = circled_column(centres_of_mass(bands.data) - orbit.axis, orbit.angles)
    if np.isinf(error):
        return Finding.unchanged("the data are blank")
    bent = "no ray returns, and a divergent beam shifts the centre of mass" * bool(orbit.spread)
    return Finding(Shifts(shift), "from the path of the centre of mass", imprecision(error) or bent)


def fit_roll(level: Binned, offsets: Shifts, orbit: Orbit) -> float:
    """Return the roll with which all rows of a parallel beam circle one axis, or 0 if none shows.

    A roll shows if the object is longer than wide, and if it exceeds its errors and moves the ends
    of the axis by half a pixel.
    """
    level = level._replace(data=_without_air(level.data))
    rows, roll = np.arange(len(level.data)), 0.0
    heights = level.places(rows)[0].ravel() * level.aspect / level.bins[1]

    def lean(trial: float) -> tuple[float, float]:
        """Return by how many columns a row the axis leans, and the standard error of that."""
        data, _, seen = level.moved(offsets._replace(roll=trial), rows, rises=False)
        masses = data.sum(axis=2) * seen[..., seen.shape[2] // 2]
        full = masses.min(axis=1) > max(FILLED * masses.max(), 0)
        if full.sum() < FEWEST_ROWS:
            return 0.0, np.inf
        centres = data[full] @ np.arange(data.shape[2]) / masses[full]
        axes = [circled_column(each, orbit.angles)[0] for each in centres]
        weights = masses[full].mean(axis=1) ** 0.5
        (slope, _), covariance = np.polyfit(heights[full], axes, 1, w=weights, cov=True)
        return float(slope), float(np.sqrt(covariance[0, 0]))

    gain = (lean(_TRIAL_ROLL)[0] - lean(-_TRIAL_ROLL)[0]) / (2 * _TRIAL_ROLL)
    if abs(gain) < _LEAST_GAIN:
        return 0.0
    for _ in range(3):
        slope, error = lean(roll)
        roll -= slope / gain
    # Neighbouring rows share their errors, which doubles the variance.
    least = max(ERRORS * 2**0.5 * error / abs(gain), 1 / level.detector[0])
    return roll if least < abs(roll) < LARGEST_ROLL else 0.0
