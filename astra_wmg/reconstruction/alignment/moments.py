"""What the centre of mass says: in a parallel beam that sees the whole object, it circles the axis.

This serves where no ray returns, and it fixes slow drifts that the misfit barely shows.
"""

import numpy as np

from ...runtime.vectors import Array
from .bands import Bands, is_cut_off
from .offsets import Finding, Offsets
from .orbit import Orbit

# Above this standard error in pixels, the axis is in doubt.
_LARGE_ERROR = 0.18


def centres_of_mass(data: Array) -> Array:
    """Return the column for each view of (row, view, column), or NaN where it is blank."""
    mass = data.sum(axis=0, dtype=float)
    # A level in the air would draw the centre of mass toward the middle.
    ends = max(1, mass.shape[1] // 50)
    mass -= np.median([mass[:, :ends], mass[:, -ends:]])
    totals = mass.sum(axis=1)
    seen = totals > 0.2 * max(np.median(totals), 0)
    return mass @ np.arange(mass.shape[1]) / np.where(seen, totals, np.nan)


def fit_circle(bands: Bands, orbit: Orbit) -> Finding:
    """Return the shift of the axis."""
    if is_cut_off(bands.data):
        return Finding(Offsets(), "unchanged", "no ray returns, and the object is cut off")
    centres = centres_of_mass(bands.data) - orbit.axis
    seen = np.isfinite(centres)
    if seen.sum() < 5:
        return Finding(Offsets(), "unchanged", "the data are blank")
    centres, angles = centres[seen], orbit.angles[seen]
    circle = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    inverse = np.linalg.pinv(circle)
    fitted = inverse @ centres
    error, doubt = np.std(centres - circle @ fitted, ddof=3) * np.linalg.norm(inverse[0]), ""
    if error > _LARGE_ERROR:
        doubt = f"the data fix it only to about {2 * error:.1f} pixels"
    elif orbit.spread:
        doubt = "no ray returns, and a divergent beam shifts the centre of mass"
    return Finding(Offsets(float(fitted[0])), "a fit to the centre of mass", doubt)
