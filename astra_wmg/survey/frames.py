"""Faults of whole views: frames that show no object, and a beam whose level changes.

Two things stay the same from view to view: the mass of the object, and the air at the detector's
ends. A changing beam moves both alike, which no object does.
"""

import numpy as np
import scipy.ndimage

from ..runtime.vectors import Array
from .views import spread

# A frame is suspect if its mass is off by this share, and blank below that share of the contrast.
_JUMP, _BLANK = 0.2, 0.25
# The share of the detector that counts as one of its ends, and of the scan that counts as slow.
_END, _SLOW = 1 / 80, 1 / 40
# A change of the beam must pass its own error by this factor.
_CLEARLY = 2
# An object that just reaches an end adds at most this many times its rise toward the middle.
_STEEP = 3


def bad_frames(profiles: Array) -> Array:
    """Say which of (views, columns) are blank, dark, or so dim that they are mostly noise."""
    mass, contrast = profiles.mean(axis=1), profiles.std(axis=1)
    usual, scale = np.median(mass), max(abs(np.median(mass)), np.median(contrast))
    bad = (contrast < _BLANK * np.median(contrast)) & (abs(mass - usual) > 2 * _JUMP * scale)
    jumps = mass - scipy.ndimage.median_filter(mass, max(9, len(mass) // 8) | 1, mode="mirror")
    suspect = np.abs(jumps) > max(_JUMP * scale, 3 * _CLEARLY * spread(jumps))
    good = np.flatnonzero(~(bad | suspect))
    for view in np.flatnonzero(suspect) if len(good) > 1 else ():
        near, next_ = profiles[good[np.argsort(np.abs(good - view))[:2]]]
        bad[view] |= np.std(profiles[view] - near) > _CLEARLY * np.std(near - next_)
    return bad


def _slow(values: Array) -> Array:
    steady = scipy.ndimage.median_filter(values, 3, mode="nearest")
    return scipy.ndimage.gaussian_filter1d(steady, max(1, _SLOW * len(values)), mode="nearest")


def _shows_in_air(level: Array, air: Array, faintest: float) -> bool:
    """Say whether the air follows a level with a gain of about 1, beyond doubt."""
    level, air = level - level.mean(), air - air.mean()
    if level.std() <= faintest:
        return False
    gain = np.mean(level * air) / level.var()
    doubt = np.std(air - gain * level) / np.linalg.norm(level)
    return bool(max(1 / _CLEARLY, 3 * _CLEARLY * doubt) < gain < _CLEARLY)


def _above_air(
    mass: Array, ends: Array, inner: Array, faintest: float
) -> tuple[Array, Array] | None:
    """Return the level and the tilt of the beam, if (ends, views) see air and that changes."""
    air = ends.mean(axis=0)
    above, tilt = _slow(mass - air), _slow(ends[-1] - ends[0]) / 2
    if _CLEARLY * abs(np.median(air)) >= np.median(above):
        return None
    # What smoothing leaves of the noise, and what the ends may see of the object: they would not be
    # flat then, nor would the mass above them be steady.
    noise = spread(np.diff(mass - air, 2)) / (6 * 3 * max(_SLOW * len(air), 1)) ** 0.5
    rises = np.mean([_slow(rise) ** 2 for rise in inner - ends])
    seen = _STEEP * max(rises - 2 * len(ends) * noise**2, 0) ** 0.5
    tilts = tilt.std() > _CLEARLY * max(noise, seen, faintest)
    doubt = _CLEARLY * max(noise, min(seen, above.std()), faintest)
    return (
        (mass - above, tilts * tilt) if tilts or _shows_in_air(mass - above, air, doubt) else None
    )


def beam_levels(profiles: Array, faintest: float) -> Array | None:
    """Return what the beam adds to each of (views, columns) in order, if it changes."""
    mass, end = profiles.mean(axis=1), max(1, int(_END * profiles.shape[1]))
    sides = np.array([profiles[:, : 2 * end], profiles[:, : -2 * end - 1 : -1]])
    ends, inner = sides[..., :end].mean(axis=2), sides[..., end:].mean(axis=2)
    for chosen in ([0, 1], [int(ends.mean(axis=1).argmin())]):
        if found := _above_air(mass, ends[chosen], inner[chosen], faintest):
            return found[0][:, None] + np.outer(found[1], np.linspace(-1, 1, profiles.shape[1]))
    # Without air, only quick changes can be told from the object's.
    quick, at_ends = mass - _slow(mass), np.diff(ends.mean(axis=0), 2)
    return quick[:, None] if _shows_in_air(np.diff(quick, 2), at_ends, 3 * faintest) else None
