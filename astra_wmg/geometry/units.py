"""Tell angles in degrees from angles in radians."""

import numpy as np

from ..runtime.vectors import Array

# Golden-angle scans add up to many turns, in radians.
_GOLDEN_STEPS = np.pi * np.outer([1, 0.5], [np.sqrt(5) - 1, 3 - np.sqrt(5)]).ravel()
# No scan of several turns takes steps of more radians than this.
_COARSE = 0.2


def _is_round(step: float) -> bool:
    """Say whether a step is one that somebody would type."""
    return step >= 0.005 and abs(200 * step - round(200 * step)) < 1e-4


def likely_unit(angles: Array) -> str | None:
    """Return the unit in which some angles make a scan, or None if both do or neither does."""
    if (distinct := np.unique(angles)).size < 2:
        return None
    span, step = float(np.ptp(distinct)), float(np.median(np.diff(distinct)))
    if span <= 2 * np.pi + 0.1 and np.abs(distinct).max() < 13:
        return "radians" if (distinct != np.round(distinct)).any() else None
    if _is_round(step):
        return "degrees"
    if np.isclose(step, _GOLDEN_STEPS, rtol=1e-3).any() and span > 4 * np.pi:
        return "radians"
    if step < _COARSE and _is_round(np.degrees(step)):
        return "radians"
    return "degrees" if span > 30 or (step >= _COARSE and span > 4 * np.pi + 1e-3) else None
