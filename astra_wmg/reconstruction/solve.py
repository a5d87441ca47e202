"""Assemble the solver for one batch that is in memory."""

from collections.abc import Callable

import numpy as np

from ..multigrid.cycles.choice import build_cycle
from ..objective.batch import Batch
from ..runtime.vectors import dot
from ..solvers.base import LeastSquares
from ..solvers.bicgstab import BiCGStab
from ..solvers.cg import CG
from ..solvers.sirt import SIRT
from ..solvers.splitting import Splitting, splitting_weights
from ..solvers.stationary import Stationary
from . import regularization
from .settings import Settings

_SOLVERS: dict[str, type[LeastSquares]] = {
    "cg": CG,
    "bicgstab": BiCGStab,
    "stationary": Stationary,
    "sirt": SIRT,
}
# A start whose relative misfit is below this is exact, up to the rounding of projectors.
_EXACT_MISFIT = 1e-4
# Directions that the choice of lambda keeps: all if they fit in the bytes, at least the minimum.
_SEARCH_BYTES, _MIN_DIRECTIONS = 8e8, 5


def _solver_type(settings: Settings, bounded: bool) -> type[LeastSquares]:
    if settings.solver != "sirt" and (bounded or settings.penalty == "tv"):
        return Splitting
    return _SOLVERS[settings.solver]


def working_bytes(settings: Settings, bounded: bool, rays: int, pixels: int) -> int:
    """Return the memory that the solver's float32 vectors take."""
    images, data = _solver_type(settings, bounded).VECTORS
    return 4 * (images * pixels + data * rays)


def search_bytes(rays: int, pixels: int) -> int:
    """Return the least memory with which lambda can be chosen."""
    return 4 * (2 * _MIN_DIRECTIONS + 8) * (rays + pixels)


class Solve:
    """One batch on its way to a solver. `allowed` is the memory left for hierarchies."""

    def __init__(self, batch: Batch, settings: Settings, allowed: float) -> None:
        self.batch, self._settings, self._allowed = batch, settings, allowed
        self.start = batch.masked_start()
        self._hierarchy = build_cycle(
            batch.system, settings.cycle, settings.levels, settings.wavelet, allowed
        )

    def choose_regularization(self, tick: Callable[[], object]) -> float:
        """Return lambda for a batch of one, and start from the search's image if it is better."""
        system, data, settings = self.batch.system, self.batch.data, self._settings
        start_misfit = np.inf
        if self.start is not None:
            misfit = data - system.forward(self.start)
            start_misfit = float(np.sqrt(dot(misfit, system.weigh(misfit))[0]))
            if start_misfit <= _EXACT_MISFIT * np.sqrt(dot(data, system.weigh(data))[0]):
                return 0.0
        hierarchy = self._hierarchy
        if settings.cycle != "pruned":
            hierarchy = build_cycle(
                system, "pruned", None, "haar", self._allowed - hierarchy.nbytes
            )
        spare = min(_SEARCH_BYTES, self._allowed - hierarchy.nbytes)
        capacity = max(_MIN_DIRECTIONS, int(spare / (8 * sum(system.shape))))
        choice = regularization.choose(
            hierarchy, data, settings.penalty != "identity", capacity, tick
        )
        if start_misfit > 1.5 * choice.misfit:
            self.start = choice.image
        if settings.penalty == "tv":
            # The Laplace prior with the spread of the Gaussian one that GCV found.
            return choice.noise * choice.strength**0.5
        return choice.strength

    def _contrast(self, diagonal: float) -> float:
        """Return a high pixel value of the solution, from a rough solve."""
        system, data = self.batch.system, self.batch.data
        cycle = self._hierarchy.penalised(0, diagonal)
        opening = cycle.opening(data, np.zeros((*system.dims, data.shape[-1]), data.dtype))
        if opening is None:
            rough = CG(cycle)
            rough.setup(data)
            for _ in rough.turns(3):
                rough.step()
            return float(np.abs(rough.image).max())
        return float(np.abs(opening[0]).max())

    def solver(self, strength: float) -> LeastSquares:
        """Return the solver, to be set up with `start`."""
        settings, bounds = self._settings, self.batch.bounds
        identity, smoothing, variation = (
            strength * (settings.penalty == name) for name in ("identity", "gradient", "tv")
        )
        solver: LeastSquares
        if settings.solver == "sirt":
            cycle = self._hierarchy.penalised(identity, smoothing)
            solver = SIRT(cycle, settings.relaxation, bounds)
        elif bounds or variation:
            diagonal = self._hierarchy.data_diagonal()
            contrast = self._contrast(diagonal) if variation else 0.0
            mu, rho = splitting_weights(
                diagonal, identity + smoothing, variation, contrast, bool(bounds)
            )
            cycle = self._hierarchy.penalised(identity + mu, smoothing + rho)
            solver = Splitting(cycle, variation, bounds, mu, rho)
        else:
            cycle = self._hierarchy.penalised(identity, smoothing)
            solver = _SOLVERS[settings.solver](cycle)
        return solver
