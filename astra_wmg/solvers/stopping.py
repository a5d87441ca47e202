"""The stopping rule: an estimate of the distance that is still to go.

If each move is q times the last, whose length was s, that distance is `s q / (1 - q)`.
"""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from ..runtime.vectors import Array, ratio

# The first steps shrink much faster than the later ones, so a quick rate is not believed.
_QUICKEST_RATE, _SLOWEST_RATE = 0.83, 0.98
# It is believed down to this where no slow modes are left to come up later.
SETTLED_RATE = 0.7


class Region(Protocol):
    """A part of a volume: some of its slices, and the same voxels in each."""

    @property
    def slices(self) -> slice:
        """The slices."""

    def disc(self, dims: tuple[int, ...]) -> Array:
        """Return 1 for the voxels of a slice that belong to it, and 0 for the others."""


class Stopping(NamedTuple):
    """When to stop, and what is known of the convergence beforehand.

    Attributes
    ----------
    tolerance
        The estimated relative distance from the minimiser at which to stop; 0 for never.
    quickest, slowest
        The range of the rates that are believed.
    least
        The distance is relative to the norm of the image, or to this if it is larger.
    field
        If there is one, only the distance within it counts.
    """

    tolerance: float = 0.0
    quickest: float = _QUICKEST_RATE
    slowest: float = _SLOWEST_RATE
    least: float = 0.0
    field: Region | None = None


def series_tail(length: Array, rate: Array, steps: int, quickest: float = _QUICKEST_RATE) -> Array:
    """Sum the moves to come, if each is `rate` times the last; a move is `steps` iterations."""
    rate = np.minimum(np.maximum(rate, quickest**steps), _SLOWEST_RATE**steps)
    return length * rate / (1 - rate)


class DistanceEstimate:
    """Sums the coming steps as a geometric series, with the rate of the last few.

    Their lengths rise and fall with a `period`, so the sums of that many are compared. The result
    is relative to the image, so it depends on no unit.
    """

    def __init__(self, stopping: Stopping, period: int) -> None:
        self._stopping, self._period = stopping, period
        self._steps: deque[Array] = deque(maxlen=period + 3)

    def update(self, step_norms: Array, image_norms: Array) -> Array:
        """Record a step; return the estimated relative distance to the limit, per problem."""
        self._steps.append(step_norms)
        steps, period = np.array(self._steps), self._period
        if len(steps) <= period:
            return np.where(steps.any(axis=0), np.inf, 0.0)
        sums = [
            steps[first : first + period].sum(axis=0) for first in range(len(steps) - period + 1)
        ]
        overall = ratio(sums[-1], sums[0]) ** (1 / (len(sums) - 1))
        rate = np.maximum(overall, ratio(sums[-1], sums[-2]))
        rate = np.minimum(rate, self._stopping.slowest) ** period
        return ratio(series_tail(sums[-1], rate, period, self._stopping.quickest), image_norms)
