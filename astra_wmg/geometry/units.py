"""Tell angles in degrees from angles in radians."""

import numpy as np

from .scan import Geometry

# Golden-angle scans add up to many turns, in radians.
GOLDEN_STEPS = np.pi * np.outer([1, 0.5], [np.sqrt(5) - 1, 3 - np.sqrt(5)]).ravel()


def angles_look_like_degrees(geometry: Geometry) -> bool:
    """Say whether the angles make more sense as degrees than as radians."""
    angles = np.unique(geometry.proj_geom.get("ProjectionAngles", []))
    if angles.size < 2 or np.ptp(angles) <= 4 * np.pi + 1e-3:
        return False
    steps = np.diff(angles)
    if np.isclose(np.median(steps), GOLDEN_STEPS, rtol=1e-3).any():
        return False
    few_fine_turns = np.ptp(angles) < 30 and np.median(steps) < 0.2
    return bool(np.abs(angles).max() <= 720.5 and not few_fine_turns)
