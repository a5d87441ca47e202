"""A smooth penalty by nonlinear conjugate gradients, at one pair of projections a step.

Each step minimises the objective in the plane of the preconditioned gradient and the last move
(Chouzenoux, Idier and Moussaoui 2011, doi:10.1109/TIP.2010.2103083), which needs no projection.
Bounds enter as an augmented Lagrangian: `mu / 2` times the squared distance of `x + u` from them.
"""

import math

import numpy as np

from ..multigrid.cycles.base import Cycle
from ..multigrid.cycles.model import ModelSolve
from ..objective.bounds import Bounds
from ..objective.offsets import Offsets
from ..objective.penalty import SmoothTerm
from ..runtime.arrays import as_factor, copy
from ..runtime.vectors import Array, add_scaled, dot, norm, ratio
from .base import LeastSquares
from .stopping import Stopping

# Mu is this many diagonals of W^T W, and the multiplier u moves once in that many steps. With less
# of both, wedges oscillate.
_MU, _ROUND = 8, 4


class NonlinearCG(LeastSquares):
    """Adds `penalty`, bounds and unknown offsets of the data to the objective.

    `multiplier` is a first guess of u. From zero, the iterate would leave a good start for the
    minimiser of softer bounds, and then have to come back.
    """

    VECTORS = 14, 6

    def __init__(
        self,
        cycle: Cycle,
        stopping: Stopping,
        penalty: SmoothTerm,
        bounds: Bounds,
        offsets: Offsets | None,
        multiplier: Array | None = None,
        is_rough: bool = False,
    ) -> None:
        super().__init__(cycle, stopping)
        self._penalty, self._bounds, self._offsets = penalty, bounds, offsets
        self._model = ModelSolve(cycle, is_rough)
        self._searches = 1 if is_rough else penalty.searches
        self._mu, self.multiplier = _MU * (cycle.data_diagonal() or 1.0), multiplier

    @property
    def image(self) -> Array:
        return self._bounds.clip(self._x)

    @property
    def _period(self) -> int:
        return max(super()._period, _ROUND if self._bounds else 0)

    def _begin(self) -> None:
        if self._bounds and self.multiplier is None:
            self.multiplier = self.system.device.xp.zeros_like(self._x)
        self._resume()

    def _resume(self) -> None:
        self._last, self._shadow = map(self.system.device.xp.zeros_like, (self._x, self._misfit))
        self._level(self._misfit)

    def _level(self, data: Array) -> Array:
        return self._offsets.remove(data) if self._offsets else data

    def _excess(self, images: Array) -> Array:
        """Return by how much images lie outside the bounds, once the multiplier has moved them."""
        excess = images + self.multiplier
        excess -= self._bounds.clip(excess)
        return self.system.confine(excess)

    def _direction(self) -> Array:
        misfit = self._misfit
        residual = self.system.back(
            self._offsets.remove(copy(misfit), transpose=True) if self._offsets else misfit
        )
        curvature, stiffness = self._penalty.descend(residual, self._x), None
        if self._bounds:
            excess = self._excess(self._x)
            add_scaled(residual, -self._mu, excess)
            stiffness = self._mu * self.system.device.xp.astype(excess != 0, excess.dtype)
        correct, mean = None, self.system.device.xp.mean
        if self._corrects:  # This comes first, since the model overwrites the residual.
            identity = 0.0 if stiffness is None else float(mean(stiffness))
            smoothing = curvature.regularization * float(mean(curvature.diffusivity))
            correct = self.cycle.correction(residual, identity, smoothing)
        direction = self._model.apply(residual, curvature, stiffness)
        if correct:
            correct(direction)
        return direction

    def _bounds_in_plane(self, direction: Array, place: Array) -> Array:
        point = copy(self._x)
        add_scaled(point, place[0], direction)
        add_scaled(point, place[1], self._last)
        excess = self._excess(point)
        one, other = (each * as_factor(excess != 0) for each in (direction, self._last))
        pairs = (excess, one), (excess, other), (one, one), (one, other), (other, other)
        return self._mu * np.array([dot(*pair) for pair in pairs])

    def _search(self, direction: Array, projection: Array) -> Array:
        """Return how far to go along the direction and along the last move."""
        one, other = self.system.weigh(projection), self.system.weigh(self._shadow)
        qq, qs, ss = dot(projection, one), dot(self._shadow, one), dot(self._shadow, other)
        data_term = np.array([-dot(self._misfit, one), -dot(self._misfit, other), qq, qs, ss])
        size = max(norm(self._x).max(), norm(direction).max())
        unit, place = size / math.prod(self.system.dims) ** 0.5 or 1.0, np.zeros((2, len(qq)))
        for _ in range(self._searches):
            sums = data_term + self._penalty.in_plane(self._x, direction, self._last, place, unit)
            if self._bounds:
                sums += self._bounds_in_plane(direction, place)
            sums[:2] += np.einsum("ijb,jb->ib", [[qq, qs], [qs, ss]], place)
            a, b, aa, ab, bb = sums
            share = ratio(ab, aa)
            rest = bb - share * ab
            along = ratio(share * a - b, rest * (rest > 1e-4 * bb))
            place += [-ratio(a, aa) - share * along, along]
        return place * self._active

    def _advance(self) -> Array:
        direction = self._direction()
        projection = self._level(self.system.forward(direction))
        new, old = self._search(direction, projection)
        add_scaled(self._last, new, direction, keep=old)
        add_scaled(self._shadow, new, projection, keep=old)
        add_scaled(self._misfit, -1, self._shadow)
        del direction, projection  # Frees their memory first.
        self._x = self._x + self._last
        if self._bounds and self.iiter % _ROUND == _ROUND - 1:
            self.multiplier = self._excess(self._x)
        return self._length(self._last)
