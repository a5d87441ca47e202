"""SIRT with the paper's Tikhonov term.

    x <- x + C W^T R (y - W x) - lambda x

R and C are the inverse row and column sums of W. See Cools et al., in CITATION.cff.
"""

import math
from typing import NamedTuple

import numpy as np

from ..multigrid.cycles.base import Cycle, cached
from ..objective.bounds import Bounds
from ..runtime.vectors import Array, ratio
from .base import LeastSquares
from .stopping import Stopping


def steps_with_momentum(plain: int) -> int:
    """Return the steps with momentum that match so many without: n go n (n + 7) / 8 far."""
    return round((math.sqrt(49 + 32 * max(plain, 0)) - 7) / 2)


class _InverseSums(NamedTuple):
    rows: Array
    columns: Array

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.columns.nbytes


class SIRT(LeastSquares):
    """`x += relaxation * C W^T R (y - W x) - lambda x`, clipped to the bounds as ASTRA does.

    R and C are the inverse row and column sums of W. With `momentum`, each step starts ahead of
    the iterate, as in FISTA (Beck and Teboulle 2009, doi:10.1137/080716542).
    """

    def __init__(
        self,
        cycle: Cycle,
        stopping: Stopping,
        relaxation: float,
        bounds: Bounds,
        momentum: bool = False,
    ) -> None:
        super().__init__(cycle, stopping)
        self._relaxation, self._bounds, self._momentum = relaxation, bounds, momentum
        system = self.system
        if relaxation + system.lambda_identity + 4 * len(system.dims) * system.lambda_gradient >= 2:
            raise ValueError(
                "SIRT would diverge with this Relaxation and Regularization. Its lambda is on "
                "the scale of 0.001, and Relaxation lies between 0 and 2."
            )

    def _begin(self) -> None:
        # The steps of a script's own loop come back to the same scans.
        details = "sums", self.y.shape[-1], self._relaxation
        self._rows, self._columns = cached(self.system.key, *details, build=self._inverse_sums)
        self._before = self._x, self._misfit

    def _inverse_sums(self) -> _InverseSums:
        rows = self.system.forward(self.system.confine(np.ones_like(self._x)))
        columns = self.system.back(np.ones_like(self.y))
        return _InverseSums(
            ratio(np.ones_like(rows), rows), ratio(np.full_like(columns, self._relaxation), columns)
        )

    def _advance(self) -> Array:
        before = ahead = self._x
        misfit = self._misfit
        if self._momentum and self.iiter:
            share, last = self.iiter / (self.iiter + 3), self._before
            self._before = ahead, misfit
            ahead, misfit = ahead + share * (ahead - last[0]), misfit + share * (misfit - last[1])
        step = self._columns * self.system.back(self._rows * misfit)
        if self.system.lambda_identity or self.system.lambda_gradient:
            step -= self.system.penalty(ahead)
        self._x = self.system.confine(self._bounds.clip(ahead + step * self._active))
        self._misfit = self.y - self.system.forward(self._x)
        return self.system.size(self._x - before)
