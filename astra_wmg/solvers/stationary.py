"""A cycle as a solver by itself.

A step is `x <- x + t M r`, with the residual r of the normal equations and the cycle M. The length
t is 1 where that is known to converge, as in Cools et al., and else the best one.
"""

import numpy as np

from ..runtime.vectors import Array, ratio
from .base import LeastSquares


class Stationary(LeastSquares):
    """`x += M r`. Cycles that would diverge at full steps get the best step length instead."""

    def _advance(self) -> Array:
        residual = self._residual()
        line = self._line(*self.cycle.direction(residual))
        slope = self._slope(line)
        self._stop_at_noise(slope, residual, line)
        length = ratio(slope, line.curvature)
        if self.cycle.converges_alone:  # A full step descends where the best one is above 1/2.
            length = np.where(length > 0.5, 1.0, length)
        return self._move(line, length)
