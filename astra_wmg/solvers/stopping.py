"""The stopping rule: an estimate of the distance that is still to go.

If each move is q times the last, whose length was s, that distance is `s q / (1 - q)`.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array, ratio

_WINDOW = 5
# The first steps shrink much faster than the later ones, so a quick rate is not believed.
_QUICKEST_RATE, _SLOWEST_RATE = 0.85, 0.98
# After a binned start, the first steps mend fine detail and their rate says nothing. What is left
# then is about 4.5 steps' length, and later, or with a missing wedge, never above 13.
_EARLY_STEPS, _EARLY_PAIRS_LEFT, _SLOWEST_NESTED_RATE = 8, 2.25, 0.94


class Stopping(NamedTuple):
    """When to stop, and what is known of the convergence beforehand.

    Attributes
    ----------
    tolerance
        The estimated relative distance from the minimiser at which to stop; 0 for never.
    nested
        Whether the start has settled the slowest modes.
    slow_modes
        Whether some are left all the same, so that the rate of the first steps counts.
    quickest
        The quickest rate that is believed.
    least
        The distance is relative to the norm of the image, or to this if it is larger.
    """

    tolerance: float = 0.0
    nested: bool = False
    slow_modes: bool = False
    quickest: float = _QUICKEST_RATE
    least: float = 0.0


def series_tail(
    length: Array,
    rate: Array,
    steps: int,
    quickest: float = _QUICKEST_RATE,
    slowest: float = _SLOWEST_RATE,
) -> Array:
    """Sum the moves to come, if each is `rate` times the last; a move is `steps` iterations."""
    rate = np.clip(rate, quickest**steps, slowest**steps)
    return length * rate / (1 - rate)


class DistanceEstimate:
    """Sums the coming steps as a geometric series, with the rate of the last few.

    The result is relative to the image, so it depends on no unit.
    """

    def __init__(self, stopping: Stopping) -> None:
        self._rates = stopping.quickest, _SLOWEST_NESTED_RATE if stopping.nested else _SLOWEST_RATE
        self._early = _EARLY_STEPS if stopping.nested and not stopping.slow_modes else 0
        self._steps: deque[Array] = deque(maxlen=_WINDOW)

    def update(self, step_norms: Array, image_norms: Array) -> Array:
        """Record a step; return the estimated relative distance to the limit, per problem."""
        self._steps.append(step_norms)
        steps = np.array(self._steps)
        self._early -= 1
        if len(steps) < 3:
            return np.where(steps.any(axis=0), np.inf, 0.0)
        # Steps often alternate in length, so they are compared in pairs.
        pairs = steps[1:] + steps[:-1]
        if self._early >= 0:
            return ratio(_EARLY_PAIRS_LEFT * pairs[-1], image_norms)
        overall = ratio(pairs[-1], pairs[0]) ** (1 / (len(pairs) - 1))
        rate = np.maximum(overall, ratio(pairs[-1], pairs[-2]))
        return ratio(series_tail(pairs[-1], rate**2, 2, *self._rates), image_norms)
