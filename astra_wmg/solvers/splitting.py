"""Bounds and total variation by ADMM, at one forward and one back projection a step.

The splitting `z = grad x`, `v = x` leaves a linear step with the fixed matrix
`W^T W + rho grad^T grad + mu`, so one hierarchy serves the whole run. One preconditioned line
search stands in for that solve. Each split variable is kept as `t`, the argument of its proximal
map: then `z = prox(t)`, and the scaled multiplier is `t - z`.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..multigrid.cycle import Cycle
from ..multigrid.differences import gradient, gradient_transpose
from ..runtime.vectors import Array, add_scaled, dot, norm, ratio
from .base import LeastSquares
from .bounds import Bounds

_RELAXATION = float(os.environ.get("RELAX", 1.6))
RHO = float(os.environ.get("RHO", 6))
MU = float(os.environ.get("MU", 0.3))


def splitting_weights(
    diagonal: float, quadratic: float, variation: float, contrast: float, bounded: bool
) -> tuple[float, float]:
    """Return mu and rho. Both scale like `W^T W`, so the iterates depend on no unit.

    `diagonal` is that of `W^T W`; `quadratic` and `variation` are lambda for a quadratic penalty
    and for TV; `contrast` is a high pixel value.
    """
    diagonal = diagonal if diagonal > 0 else quadratic or 1.0
    rho = 0.0
    if variation:
        # Shrinkage by lambda / rho works best when that is a fraction of a typical edge.
        rho = RHO * variation / contrast if contrast > 0 else diagonal
        rho = min(max(rho, 1e-3 * diagonal), 1e3 * diagonal)
    stiffness = max(quadratic + rho, 0.01 * diagonal)
    return (MU * (diagonal * stiffness) ** 0.5 if bounded else 0.0), rho


def shrink(field: Array, threshold: float) -> Array:
    """Shorten each pixel's vector by `threshold`: the proximal map of isotropic TV."""
    scaled = field / threshold  # Squares of the field itself could leave float32's range.
    length = np.sqrt(np.einsum("i...,i...->...", scaled, scaled))
    return field * (1 - 1 / np.maximum(length, 1))


class Splitting(LeastSquares):
    """Adds `variation * TV(x)` and bounds to the objective.

    The cycle's system must include `mu` in its identity and `rho` in its smoothing coefficient.
    """

    VECTORS = 22, 6

    def __init__(
        self,
        cycle: Cycle,
        variation: float,
        bounds: Bounds,
        mu: float,
        rho: float,
        callbacks: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(cycle, callbacks)
        self._variation, self._bounds, self._mu, self._rho = variation, bounds, mu, rho

    @property
    def image(self) -> Array:
        return self._bounds.clip(self._x)

    def _begin(self) -> None:
        if not self._x.any():
            super()._begin()
        if self._rho:
            self._edge_argument = gradient(self._x, self.system.mask)
            self._edges = shrink(self._edge_argument, self._variation / self._rho)
        if self._mu:
            self._box_argument = self._x.copy()
            self._box = self.system.confine(self._bounds.clip(self._x))

    def _advance(self) -> Array:
        self._pull = -self.system.penalty(self._x)
        if self._rho:
            target = self._edge_argument.copy()
            add_scaled(target, 2, self._edges, keep=-1)
            add_scaled(self._pull, self._rho, gradient_transpose(target))
        if self._mu:
            add_scaled(self._pull, 2 * self._mu, self._box)
            add_scaled(self._pull, -self._mu, self._box_argument)
        line = self._line(*self.cycle.direction(self._residual()))
        squares = self._move(line, ratio(self._slope(line), line.curvature)) ** 2

        # The image can rest while the split variables still disagree with it: both count.
        if self._rho:
            gap = gradient(self._x, self.system.mask)
            add_scaled(gap, -1, self._edges)
            add_scaled(self._edge_argument, _RELAXATION, gap)
            self._edges = shrink(self._edge_argument, self._variation / self._rho)
            squares += dot(gap, gap) / (4 * len(gap))
        if self._mu:
            gap = self._x - self._box
            add_scaled(self._box_argument, _RELAXATION, gap)
            self._box = self.system.confine(self._bounds.clip(self._box_argument))
            squares += norm(gap) ** 2 / 4
        return np.sqrt(squares)
