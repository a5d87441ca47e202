"""The stopping rule: an estimate of the distance that is still to go.

If each move is q times the last, whose length was s, that distance is `s q / (1 - q)`.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array, ratio

_WINDOW = 5
# The first steps shrink much faster than the later ones, so a quick rate is not believed.
_QUICKEST_RATE, _SLOWEST_RATE = 0.83, 0.98
# It is believed down to this where no slow modes are left to come up later.
SETTLED_RATE = 0.7


class Stopping(NamedTuple):
    """When to stop, and what is known of the convergence beforehand.

    Attributes
    ----------
    tolerance
        The estimated relative distance from the minimiser at which to stop; 0 for never.
    quickest
        The quickest rate that is believed.
    least
        The distance is relative to the norm of the image, or to this if it is larger.
    """

    tolerance: float = 0.0
    quickest: float = _QUICKEST_RATE
    least: float = 0.0


def series_tail(length: Array, rate: Array, steps: int, quickest: float = _QUICKEST_RATE) -> Array:
    """Sum the moves to come, if each is `rate` times the last; a move is `steps` iterations."""
    rate = np.clip(rate, quickest**steps, _SLOWEST_RATE**steps)
    return length * rate / (1 - rate)


class DistanceEstimate:
    """Sums the coming steps as a geometric series, with the rate of the last few.

    The result is relative to the image, so it depends on no unit.
    """

    def __init__(self, stopping: Stopping) -> None:
        self._quickest = stopping.quickest
        self._steps: deque[Array] = deque(maxlen=_WINDOW)

    def update(self, step_norms: Array, image_norms: Array) -> Array:
        """Record a step; return the estimated relative distance to the limit, per problem."""
        self._steps.append(step_norms)
        steps = np.array(self._steps)
        if len(steps) < 3:
            return np.where(steps.any(axis=0), np.inf, 0.0)
        # Steps often alternate in length, so they are compared in pairs.
        pairs = steps[1:] + steps[:-1]
        overall = ratio(pairs[-1], pairs[0]) ** (1 / (len(pairs) - 1))
        rate = np.maximum(overall, ratio(pairs[-1], pairs[-2]))
        return ratio(series_tail(pairs[-1], rate**2, 2, self._quickest), image_norms)
