"""Bounds and total variation by ADMM, at one forward and one back projection a step.

The split `z = grad x`, `v = x` leaves a linear step with the fixed matrix
`W^T W + rho grad^T grad + mu`, so one hierarchy serves the whole run. One preconditioned line
search stands in for that solve. Each split variable is kept as `t`, the argument of its proximal
map: then `z = prox(t)`, and the scaled multiplier is `t - z`.

This is the scaled form of Boyd et al. 2011, doi:10.1561/2200000016.
"""

import math

import numpy as np

from ..multigrid.cycles.base import Cycle
from ..objective.bounds import Bounds
from ..objective.differences import gradient_transpose
from ..objective.penalty import Penalty
from ..runtime.arrays import any_of, copy
from ..runtime.vectors import Array, add_scaled, dot, ratio
from .base import LeastSquares, SearchLine
from .stopping import Stopping, series_tail

# Boyd et al. recommend an over-relaxation between 1.5 and 1.8.
_RELAXATION = 1.6
# Within a round, each step also searches along the one before, which costs no projection.
# Longer rounds were measured to oscillate.
_ROUND = 4
# A problem whose rounds have not become shorter for this long goes on without that search.
_PATIENCE = 6
# These factors in `admm_weights` change only the speed, and not the minimiser.
_RHO, _MU = 10, 2


def admm_weights(
    diagonal: float, quadratic: float, variation: float, contrast: float, bounded: bool
) -> tuple[float, float]:
    """Return mu and rho. Both scale like `W^T W`, so the iterates depend on no unit.

        rho = 10 variation / contrast,        mu = 2 sqrt(diagonal (quadratic + rho))

    `diagonal` is that of `W^T W`. `quadratic` is lambda for a quadratic penalty, and `variation` is
    lambda for one that is split off. `contrast` is a high pixel value.
    """
    diagonal = diagonal if diagonal > 0 else quadratic or 1.0
    rho = 0.0
    if variation:
        # Shrinkage by lambda / rho works best when that is a fraction of a typical edge.
        rho = _RHO * variation / contrast if contrast > 0 else diagonal
        rho = min(max(rho, 1e-3 * diagonal), 1e3 * diagonal)
    stiffness = max(quadratic + rho, 0.01 * diagonal)
    return (_MU * (diagonal * stiffness) ** 0.5 if bounded else 0.0), rho


class ADMM(LeastSquares):
    """Adds bounds, and a penalty that has a proximal map, to the objective.

    The cycle's system must include `mu` in `lambda_identity` and `rho` in `lambda_gradient`. If
    `rho` is zero the penalty is not split off, and if `mu` is zero there are no bounds.
    """

    VECTORS = 25, 8

    def __init__(
        self,
        cycle: Cycle,
        stopping: Stopping,
        penalty: Penalty,
        bounds: Bounds,
        mu: float,
        rho: float,
    ) -> None:
        super().__init__(cycle, stopping)
        self._penalty, self._bounds, self._mu, self._rho = penalty, bounds, mu, rho

    @property
    def image(self) -> Array:
        return self._bounds.clip(self._x)

    def _begin(self) -> None:
        self._previous: SearchLine | None = None
        self._round_start, self._round_length = self._x, np.zeros(len(self._active))
        self._shortest_round = np.full(len(self._active), np.inf)
        self._idle_rounds = np.zeros(len(self._active))
        if not any_of(self._x):
            super()._begin()
        if self._rho:
            self._edge_argument = self.system.gradient(self._x)
            self._edges = self._penalty.proximal_map(self._edge_argument, self._rho)
        if self._mu:
            self._box_argument = copy(self._x)
            self._box = self.system.confine(self._bounds.clip(self._x))

    def _resume(self) -> None:
        self._previous = None

    def _advance(self) -> Array:
        self._penalty_residual = -self.system.penalty(self._x)
        if self._rho:
            target = copy(self._edge_argument)
            add_scaled(target, 2, self._edges, keep=-1)
            add_scaled(
                self._penalty_residual,
                self._rho,
                gradient_transpose(target, self.system.slice_gain),
            )
        if self._mu:
            add_scaled(self._penalty_residual, 2 * self._mu, self._box)
            add_scaled(self._penalty_residual, -self._mu, self._box_argument)
        direction, projection = self.cycle.direction(self._residual())
        line = self._line(direction, projection)
        if (previous := self._previous) is not None and self.iiter % _ROUND:
            line = self._best_in_plane(line, previous)
        self._previous = line
        change = self._move(line, ratio(self._slope(line), line.curvature))

        self._gap_squares = np.zeros(len(change))
        if self._rho:
            gap = self.system.gradient(self._x)
            add_scaled(gap, -1, self._edges)
            add_scaled(self._edge_argument, _RELAXATION, gap)
            self._edges = self._penalty.proximal_map(self._edge_argument, self._rho)
            sizes = [self.system.size(gap[axis, ...]) for axis in range(gap.shape[0])]
            self._gap_squares += np.square(sizes).mean(axis=0) / 4
        if self._mu:
            gap = self._x - self._box
            add_scaled(self._box_argument, _RELAXATION, gap)
            self._box = self.system.confine(self._bounds.clip(self._box_argument))
            self._gap_squares += self.system.size(gap) ** 2
        return change

    def _best_in_plane(self, line: SearchLine, previous: SearchLine) -> SearchLine:
        """Return the line to the minimum in the plane of two directions."""
        overlap = dot(line.projection, previous.weighted) + dot(line.direction, previous.penalised)
        share = ratio(overlap, previous.curvature)
        slope, old_slope = self._slope(line), self._slope(previous)
        curvature = line.curvature - share * overlap
        usable = (curvature > 1e-3 * line.curvature) & (self._idle_rounds < _PATIENCE)
        length = ratio(slope - share * old_slope, curvature)
        old_length = ratio(old_slope, previous.curvature) - share * length
        length, old_length = np.where(usable, length, 1), old_length * usable
        add_scaled(line.direction, old_length, previous.direction, keep=length)
        add_scaled(line.projection, old_length, previous.projection, keep=length)
        return self._line(line.direction, line.projection)

    def _distance_left(self, change: Array) -> Array:
        """Judge by whole rounds. The image can rest while a split variable disagrees with it."""
        if (self.iiter + 1) % _ROUND:
            return np.full(len(change), np.inf)
        image = self.image
        length = self.system.size(image - self._round_start)
        rate = np.where(self._round_length > 0, ratio(length, self._round_length), 1)
        self._round_start, self._round_length = image, length
        rested = (length < self._shortest_round) & (self._idle_rounds < _PATIENCE)
        self._idle_rounds = np.where(rested, 0, self._idle_rounds + 1)
        self._shortest_round = np.minimum(self._shortest_round, length)
        size = np.maximum(self._size(self._x), self._size(image))
        if self._rho:  # TV leaves next to nothing of an empty slice; judge that by its noise.
            faint = (self._penalty.strength or 0.0) / max(self._rho, self.cycle.data_diagonal())
            size = np.maximum(size, faint * math.prod(self.system.focus_dims) ** 0.5)
        if self._stopping.field is None:  # Its rates hold only there, and this judges all pixels.
            rate = np.minimum(rate, self._stopping.slowest**_ROUND)
        return ratio(
            np.maximum(series_tail(length, rate, _ROUND), np.sqrt(self._gap_squares)), size
        )
