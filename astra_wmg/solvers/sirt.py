"""SIRT with the paper's Tikhonov term.

    x <- x + C W^T R (y - W x) - lambda x

R and C are the inverse row and column sums of W. See Cools et al., in CITATION.cff.
"""

import numpy as np

from ..multigrid.cycles.base import Cycle
from ..objective.bounds import Bounds
from ..runtime.vectors import Array, ratio
from .base import LeastSquares
from .stopping import Stopping


class SIRT(LeastSquares):
    """`x += relaxation * C W^T R (y - W x) - lambda x`, clipped to the bounds as ASTRA does.

    R and C are the inverse row and column sums of W.
    """

    def __init__(self, cycle: Cycle, stopping: Stopping, relaxation: float, bounds: Bounds) -> None:
        super().__init__(cycle, stopping)
        self._relaxation, self._bounds = relaxation, bounds
        system = self.system
        if relaxation + system.lambda_identity + 4 * len(system.dims) * system.lambda_gradient >= 2:
            raise ValueError(
                "SIRT would diverge with this Relaxation and Regularization. Its lambda is on "
                "the scale of 0.001, and Relaxation lies between 0 and 2."
            )

    def _begin(self) -> None:
        row_sums = self.system.forward(self.system.confine(np.ones_like(self._x)))
        column_sums = self.system.back(np.ones_like(self.y))
        self._rows = ratio(np.ones_like(row_sums), row_sums)
        self._columns = ratio(np.full_like(column_sums, self._relaxation), column_sums)

    def _advance(self) -> Array:
        step = self._columns * self.system.back(self._rows * self._misfit)
        step -= self.system.penalty(self._x)
        before = self._x
        self._x = self.system.confine(self._bounds.clip(before + step * self._active))
        self._misfit = self.y - self.system.forward(self._x)
        return self.system.size(self._x - before)
