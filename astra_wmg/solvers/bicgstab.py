"""Right-preconditioned BiCGStab on the normal equations.

With the first residual q, the present one r, and the preconditioner M, a step is

    p <- r + beta (p - omega A M p),    s = r - alpha A M p,    x <- x + alpha M p + omega M s.

alpha makes s orthogonal to q, and omega minimises the next residual `s - omega A M s`
(van der Vorst 1992, doi:10.1137/0913035).
"""

import numpy as np

from ..runtime.vectors import Array, add_scaled, dot, norm, ratio
from .base import LeastSquares, SearchLine


class BiCGStab(LeastSquares):
    """The method of van der Vorst. A problem whose recurrence breaks down restarts where it is."""

    VECTORS = 15, 8

    def _begin(self) -> None:
        super()._begin()
        self._r = self._residual()
        self._shadow = self._r.copy()
        self._p, self._v = np.zeros_like(self._r), np.zeros_like(self._r)
        self._rho, self._alpha, self._omega = np.zeros((3, self._r.shape[-1]))
        self._precision = float(np.finfo(self._r.dtype).eps)

    @property
    def diverged(self) -> bool:
        data_norm = np.sqrt(dot(self.y, self.system.weigh(self.y)).sum())
        return bool(self.cost[-1] > 2 * max(self.cost[0], data_norm))

    def _image_of(self, vector: Array) -> tuple[SearchLine, Array]:
        line = self._line(*self.cycle.direction(vector))
        return line, self.system.back(line.projection) + line.penalised

    def _advance(self) -> Array:
        before, r = self._x, self._r
        rho = dot(self._shadow, r)
        tiny = self._precision * norm(self._shadow) * norm(r)
        broken = (np.abs(rho) <= 0.01 * tiny) | (self._omega * self._alpha == 0)
        if broken.any():
            self._shadow[..., broken] = r[..., broken]
            rho = dot(self._shadow, r)
        beta = ratio(rho * self._alpha, self._rho * self._omega) * ~broken * self._active
        add_scaled(self._p, -self._omega, self._v)
        add_scaled(self._p, 1, r, keep=beta)

        line, self._v = self._image_of(self._p)
        pivot = dot(self._shadow, self._v)
        usable = np.abs(pivot) > 0.01 * self._precision * norm(self._shadow) * norm(self._v)
        alpha = ratio(rho, pivot) * usable * self._active
        self._move(line, alpha)
        add_scaled(r, -alpha, self._v)

        line, t = self._image_of(r)
        # The recurrence keeps shrinking `r` after the true residual has reached its floor.
        self._stop_at_noise(self._slope(line), r, line)
        omega = ratio(dot(t, r), dot(t, t)) * self._active
        self._move(line, omega)
        add_scaled(r, -omega, t)
        self._rho, self._alpha, self._omega = rho, alpha, omega
        return self.system.size(self._x - before)
