"""Tell counts and transmissions from line integrals: their air is their brightest part."""

import numpy as np

from ..geometry import Geometry
from ..geometry.axis import find_axis
from ..runtime.vectors import Array
from .views import END, spread

# An end sees air if the readings are level up to this share of the detector.
_LEVEL_UP_TO = 0.08
# The near end of an offset detector sees the object. A far end has this share of the reach.
_FAR = 0.7
# Air varies by less than this share of the object's contrast, across it and from view to view.
_EVEN = 0.15
# An object must dim the beam by this share.
_FAINTEST = 0.05
# It must also dim it by this many times the noise.
_NOISES = 6


def look_like_intensities(images: Array, geometry: Geometry) -> bool:
    """Say whether the data are positive, and fall from a level plateau at the detector's ends.

    `images` are some views, as (views, rows, columns).
    """
    columns = geometry.dimsd[-1]
    low, high = np.quantile(images[:: max(1, len(images) // 8)], [0.005, 0.995])
    axis, end = float(np.median(find_axis(geometry).columns)), max(1, int(END * columns))
    inner, reaches = max(end, int(_LEVEL_UP_TO * columns)), np.abs([axis, columns - 1 - axis])
    if low < 0 or inner + end > columns / 2:
        return False
    for side in np.flatnonzero(reaches >= _FAR * reaches.max()):
        views = images[..., :: 1 - 2 * side]
        air, beside = (np.median(views[..., k : k + end], axis=(1, 2)) for k in (0, inner))
        contrast = (level := np.median(air)) - low
        noise = spread(np.diff(views[..., : inner + end])) / 2**0.5
        if contrast <= max(2 * (high - level), _FAINTEST * level, _NOISES * noise):
            return False
        if max(air.std(), level - beside.max()) > _EVEN * contrast:
            return False
    return True
