"""Find the columns at the detector's sides that lie in the shadow of slits."""

import numpy as np
import scipy

from ..runtime.vectors import Array

# The open beam stays within this share of its level.
_OPEN = 0.07
# A shadow falls below this share of that level.
_DARK = 0.6
# A slit's edge begins to rise at this share of it.
_FOOT = 0.3
# The open beam beside a shadow spans at least this share of the width.
_PLATEAU = 0.03
# A shadow spans at most this share of it.
_WIDEST = 0.3
# This quantile of the columns is the open beam's level.
_BRIGHTEST = 0.97
# What an object makes bright in line integrals moves, so it is dark in this share of the views.
_DARK_VIEWS = 0.2
# Faulty columns are smoothed away over one part in this many of the width.
_SMOOTHING = 100


def _shaded(profile: Array, level: float) -> int:
    """Return how many first columns to leave out.

    A slit's edge rises within a shorter way than the beam then stays level. The line integrals of a
    centred tube rise in the same way in every view too, but to a cusp.
    """
    lit = profile > (1 - _OPEN) * level
    first = int(lit.argmax())
    plateau = int(np.append(lit[first:], False).argmin())
    rise = first - int((profile > _FOOT * level).argmax())
    wide = plateau >= max(rise, _PLATEAU * len(profile), 3)
    if profile[0] < _DARK * level and wide and 0 < first < _WIDEST * len(profile):
        return first + min(1 + rise // 4, plateau // 2)
    return 0


def lit_columns(images: Array, is_flat: bool) -> range:
    """Return the columns that the beam reaches, by some raw views or by flats.

    A side is shaded if it begins dark and rises quickly to a level open beam. Line integrals can
    look like that too, so views are cropped only if they look like counts: they are above 0 or
    whole, an object darkens them, and nothing is much brighter than the open beam.
    """
    columns = images.shape[2]
    lines = np.nan_to_num(images, posinf=0, neginf=0).mean(axis=1)
    profile = scipy.ndimage.median_filter(
        np.quantile(lines, _DARK_VIEWS, axis=0), max(3, columns // _SMOOTHING)
    )
    level = float(np.quantile(profile, _BRIGHTEST))
    if level <= 0 or profile.min() < -_OPEN * level:
        return range(columns)
    lit = range(_shaded(profile, level), columns - _shaded(profile[::-1], level))
    brightest = np.quantile(lines.mean(axis=0), _BRIGHTEST)
    has_object = profile[lit.start : lit.stop].min() < (1 - _OPEN) * level
    # Line integrals fall to zero beside the object. Slits leave some scatter, or whole numbers.
    counted = profile.min() > 0 or np.array_equal(images, np.round(images))
    are_counts = counted and has_object and brightest < (1 + 2 * _OPEN) * level
    return lit if is_flat or are_counts else range(columns)
