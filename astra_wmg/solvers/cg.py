"""Preconditioned conjugate gradients, at one forward and one back projection a step.

With the residual `r = W^T w (y - W x) - lambda L x` and the preconditioner M, a step is

    p <- M r - (p^T A M r) / (p^T A p) p,        x <- x + (p^T r) / (p^T A p) p.

This is flexible CG with one kept direction (Notay 2000, doi:10.1137/S1064827599362314).
"""

from ..multigrid.cycles.base import Cycle
from ..runtime.vectors import Array, add_scaled, dot, ratio
from .base import LeastSquares, SearchLine


class CG(LeastSquares):
    """Each direction is made conjugate to the last explicitly, and searched exactly.

    In exact arithmetic that is ordinary CG. It also lowers the objective at every step when the
    preconditioner or the back projector is inexact.
    """

    VECTORS = 10, 6
    _previous: SearchLine | None = None

    def pull_toward(self, centre: Array, cycle: Cycle) -> None:
        """Go on from the current iterate, with the penalty of `cycle` on `x - centre`."""
        self.cycle, self.system = cycle, cycle.system
        self._start(self.system.penalty(centre - self._x))

    def _begin(self) -> None:
        self._previous = None
        super()._begin()

    def _advance(self) -> Array:
        residual = self._residual()
        if self._corrects:
            direction, system = self.cycle.apply(residual), self.system
            self.cycle.correction(residual, system.lambda_identity, system.lambda_gradient)(
                direction
            )
            projection = system.forward(direction)
        else:
            direction, projection = self.cycle.direction(residual)
        if (previous := self._previous) is not None:
            overlap = dot(projection, previous.weighted) + dot(direction, previous.penalised)
            share = -ratio(overlap, previous.curvature) * self._active
            add_scaled(direction, share, previous.direction)
            add_scaled(projection, share, previous.projection)
        previous = self._previous = None  # Frees its memory first.
        line = self._previous = self._line(direction, projection)
        slope = self._slope(line)
        self._stop_at_noise(slope, residual, line)
        return self._move(line, ratio(slope, line.curvature))
