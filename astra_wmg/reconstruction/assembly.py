"""From a plan to a hierarchy, and to a solver on any of its levels."""

import math
from dataclasses import replace

import numpy as np

from ..geometry import Geometry
from ..multigrid.cycles.choice import build_cycle
from ..multigrid.hierarchy import Hierarchy, Level, nest
from ..objective.batch import Batch
from ..objective.huber import Huber
from ..objective.widening import widen
from ..runtime import status
from ..solvers.admm import ADMM, admm_weights
from ..solvers.base import LeastSquares
from ..solvers.bicgstab import BiCGStab
from ..solvers.cg import CG
from ..solvers.nonlinear_cg import NonlinearCG
from ..solvers.sirt import SIRT
from ..solvers.stationary import Stationary
from ..solvers.stopping import Stopping
from .plan import Plan
from .settings import Settings

_SOLVERS: dict[str, type[LeastSquares]] = {
    "cg": CG,
    "bicgstab": BiCGStab,
    "stationary": Stationary,
    "sirt": SIRT,
}
# How fast the steps of nonlinear CG shrink near the minimiser: at best, and with a missing wedge.
_HUBER_RATE, _WEDGE_RATE = 0.7, 0.94


def working_bytes(settings: Settings, bounded: bool, geometry: Geometry) -> int:
    """Return the memory that the solver's float32 vectors take."""
    splits = settings.solver != "sirt" and (bounded or settings.penalty == "tv")
    images, data = (ADMM if splits else _SOLVERS[settings.solver]).VECTORS
    if settings.penalty == "huber":
        images, data = np.add(NonlinearCG.VECTORS, (4 * bounded, 0)).tolist()
    return 4 * (images * math.prod(geometry.dims) + data * math.prod(geometry.dimsd))


def build_hierarchy(plan: Plan, batch: Batch) -> Hierarchy:
    """Return the levels for a batch on the user's grid. Full size has its first projector."""
    status.stage("setting up")
    settings, allowed = plan.settings, plan.allowed
    # A start that holds an image is judged, and continued, on the exact kernel.
    warm = batch.start is not None and np.ptp(batch.start) > 0
    plane = plan.projector if warm else plan.fourier or plan.projector
    if any(plan.margin):
        batch = widen(batch, plan.margin, plane)
    batch = replace(batch, system=batch.system.projected_by(plane))
    if plan.binned and not settings.names_cycle:
        return nest(batch, plan.binned, None, settings.wavelet, allowed)
    cycle = build_cycle(batch.system, settings.cycle, settings.levels, settings.wavelet, allowed)
    if plan.binned:
        return nest(batch, plan.binned, cycle, settings.wavelet, allowed - cycle.nbytes)
    return Hierarchy([Level(batch, cycle)])


def rough_contrast(level: Level) -> float:
    """Return a high pixel value of the solution, from a rough solve."""
    cycle, data = level.cycle.penalised(0, level.cycle.data_diagonal()), level.batch.data
    opening = cycle.opening(data, np.zeros((*cycle.system.dims, data.shape[-1]), data.dtype))
    if opening is not None:
        return float(np.abs(opening[0]).max())
    rough = CG(cycle)
    rough.setup(data)
    for _ in rough.turns(3):
        rough.step()
    return float(np.abs(rough.image).max())


def huber(level: Level, regularization: float, edge_scale: float) -> Huber:
    """Return a level's penalty, from the numbers at full size."""
    factor = level.lambda_factor("huber")
    return Huber(level.batch.system, factor * regularization, edge_scale * 2 ** len(level.binnings))


def make_solver(
    level: Level, settings: Settings, regularization: float, scale: float
) -> LeastSquares:
    """Return a level's solver. Lambda is that at full size.

    `scale` is the edge scale for the Huber penalty, and a high pixel value for TV.
    """
    bounds, geometry = level.batch.bounds, level.batch.system.projector.plane.geometry
    assert geometry is not None
    if settings.penalty == "huber":
        quickest = _WEDGE_RATE if geometry.limited_angle else _HUBER_RATE
        stopping = Stopping(settings.tolerance, nested=True, slow_modes=True, quickest=quickest)
        penalty = huber(level, regularization, scale)
        return NonlinearCG(level.cycle, stopping, penalty, bounds, level.batch.offsets)
    regularization *= level.lambda_factor(settings.penalty)
    identity, gradient, variation = (
        regularization * (settings.penalty == name) for name in ("identity", "gradient", "tv")
    )
    # Without smoothing, what lies between sparse views is as slow as a wedge.
    slow_modes = geometry.limited_angle or not gradient
    stopping = Stopping(settings.tolerance, level.cycle.needs_start, slow_modes)
    if settings.solver == "sirt":
        return SIRT(
            level.cycle.penalised(identity, gradient), stopping, settings.relaxation, bounds
        )
    if not (bounds or variation):
        return _SOLVERS[settings.solver](level.cycle.penalised(identity, gradient), stopping)
    diagonal = level.cycle.data_diagonal()
    mu, rho = admm_weights(diagonal, identity + gradient, variation, scale, bool(bounds))
    cycle = level.cycle.penalised(identity + mu, gradient + rho)
    return ADMM(cycle, stopping, variation, bounds, mu, rho)
