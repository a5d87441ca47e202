"""Find the transmission below which a reading holds nothing but the detector's own noise.

No beam is negative, so readings at or below the dark are that noise, and so are those among them.
Their logarithms say nothing of the object, and are far too low for a ray that metal has stopped.
"""

import numpy as np

from ..runtime.notes import say
from ..runtime.vectors import Array

# Noise alone is at or below the dark half of the time. A beam that is still seen is so more seldom.
_UNLIT = 0.25
# This many readings fix the noise well enough.
_FEWEST = 20
# The quantile of a normal distribution at one standard deviation.
_ONE_DEVIATION = 0.84
# The floor lies this many deviations above the dark.
_DEVIATIONS = 5
# It is never above this transmission, so that a scan of a few photons keeps its rays.
_HIGHEST = 0.01


def noise_floor(transmissions: Array) -> float:
    """Return the floor from some views, or 0 if the beam reaches all of the detector."""
    unlit = transmissions <= 0
    among = transmissions[..., 1:-1][unlit[..., :-2] & unlit[..., 2:]]
    among = among[np.isfinite(among)]
    if len(among) < _FEWEST or np.mean(among <= 0) < _UNLIT:
        return 0.0
    floor = float(np.clip(_DEVIATIONS * np.quantile(among, _ONE_DEVIATION), 0, _HIGHEST))
    if floor:
        say(
            "starved",
            f"{np.mean(transmissions <= floor):.1%} of the rays pass less than {floor:.2g} of the "
            "beam, which is lost in the detector's noise, so they are left out.",
        )
    return floor
