"""From a plan to a hierarchy, and to a solver on any of its levels."""

import math
from dataclasses import replace

import numpy as np

from ..geometry import Geometry
from ..multigrid.binning import Binning
from ..multigrid.cycles.choice import build_cycle
from ..multigrid.cycles.pruned import Pruned
from ..multigrid.hierarchy import BinnedScan, Hierarchy, Level, filtered, nest
from ..objective.batch import Batch
from ..objective.huber import Huber
from ..objective.huber_compiled import CompiledHuber
from ..objective.widening import widen
from ..projectors.choice import joseph
from ..runtime import status
from ..runtime.devices import HOST
from ..runtime.vectors import Array
from ..solvers.admm import ADMM, admm_weights
from ..solvers.base import LeastSquares
from ..solvers.bicgstab import BiCGStab
from ..solvers.cg import CG
from ..solvers.nonlinear_cg import NonlinearCG
from ..solvers.sirt import SIRT
from ..solvers.stationary import Stationary
from ..solvers.stopping import SETTLED_RATE, Stopping
from .outside import Outside
from .plan import Plan
from .settings import Settings
from .stages import rough_projector
from .surroundings import Surroundings

_SOLVERS: dict[str, type[LeastSquares]] = {
    "cg": CG,
    "bicgstab": BiCGStab,
    "stationary": Stationary,
    "sirt": SIRT,
}
# How fast the steps of nonlinear CG shrink near the minimiser, with a missing wedge.
_WEDGE_RATE = 0.94


def working_bytes(settings: Settings, bounded: bool, geometry: Geometry) -> int:
    """Return the memory that the solver's float32 vectors take."""
    splits = settings.solver != "sirt" and (bounded or settings.penalty == "tv")
    images, data = (ADMM if splits else _SOLVERS[settings.solver]).VECTORS
    if settings.penalty == "huber":
        images, data = np.add(NonlinearCG.VECTORS, (4 * bounded, 0)).tolist()
    if settings.vectors is not HOST:  # Its operations leave temporaries that our loops avoid.
        images, data = images + 10 + 12 * (settings.penalty == "huber"), data + 5
    return 4 * (images * math.prod(geometry.dims) + data * math.prod(geometry.dimsd))


def _at_full_size(plan: Plan, batch: Batch) -> Batch:
    """Return a batch with its margin and its first projector."""
    # A start that holds an image is judged, and continued, on the exact kernel.
    warm = plan.fourier and batch.start is not None and np.ptp(batch.start) > 0
    plane = plan.projector if warm else plan.fourier or plan.projector
    if any(plan.near):
        return widen(batch, plan.near, plane)
    return replace(batch, system=batch.system.projected_by(plane))


def build_hierarchy(plan: Plan, batch: Batch) -> Hierarchy:
    """Return the levels for a batch on the user's grid."""
    status.stage("setting up")
    settings, allowed, batch = plan.settings, plan.allowed, _at_full_size(plan, batch)
    if plan.binned and not settings.names_cycle:
        return nest(batch, plan.binned, None, settings.wavelet, allowed)
    cycle = build_cycle(batch.system, settings.cycle, settings.levels, settings.wavelet, allowed)
    if plan.binned:
        return nest(batch, plan.binned, cycle, settings.wavelet, allowed - cycle.nbytes)
    return Hierarchy([Level(batch, cycle)])


def outside_hierarchy(plan: Plan, outside: Outside, batch: Batch) -> Hierarchy:
    """Return the levels on which a far margin is solved."""
    status.stage("setting up")
    wavelet, dtype = plan.settings.wavelet, plan.projector.dtype
    for binning in outside.binnings:
        batch = binning.bin(replace(batch, start=None), joseph(binning.coarse, dtype))
    if plan.binned:
        batch = widen(batch, outside.far, rough_projector(plan.projector, outside.geometry))
        levels = nest(batch, plan.binned, None, wavelet, plan.allowed).levels
    else:
        batch = widen(batch, outside.far, joseph(outside.geometry, dtype))
        levels = [Level(batch, Pruned(batch.system, None, wavelet, plan.allowed))]
    return Hierarchy([replace(each, binnings=outside.binnings + each.binnings) for each in levels])


def surrounded(plan: Plan, batch: Batch, around: Surroundings) -> tuple[Hierarchy, Array]:
    """Return the one level of a grid whose rays see more than it, and its start."""
    status.stage("subtracting what lies around")
    settings = plan.settings
    batch, start = around.subtract(_at_full_size(plan, batch))
    if settings.names_cycle:
        options = settings.cycle, settings.levels, settings.wavelet, plan.allowed
        return Hierarchy([Level(batch, build_cycle(batch.system, *options))]), start
    binning = Binning(batch.geometry)
    scan = BinnedScan(binning, rough_projector(plan.projector, binning.coarse))
    return Hierarchy([filtered(batch, scan)]), start


def rough_contrast(level: Level) -> float:
    """Return a high pixel value of the solution, from a rough solve."""
    cycle, data = level.cycle.penalised(0, level.cycle.data_diagonal()), level.batch.data
    opening = cycle.opening(data, np.zeros((*cycle.system.dims, data.shape[-1]), data.dtype))
    if opening is not None:
        return float(np.abs(opening[0]).max())
    return float(np.abs(CG(cycle).solve(data, 3)).max())


def huber(level: Level, regularization: float, edge_scale: float) -> Huber:
    """Return a level's penalty, from the numbers at full size."""
    factor = level.lambda_factor("huber")
    kind = CompiledHuber if level.batch.system.device is HOST else Huber
    return kind(level.batch.system, factor * regularization, edge_scale * 2 ** len(level.binnings))


def make_solver(
    level: Level, settings: Settings, regularization: float, scale: float
) -> LeastSquares:
    """Return a level's solver. Lambda is that at full size.

    `scale` is the edge scale for the Huber penalty, and a high pixel value for TV.
    """
    bounds, geometry = level.batch.bounds, level.batch.system.projector.plane.geometry
    assert geometry is not None
    least = level.batch.typical * math.prod(level.batch.system.focus_dims) ** 0.5
    if settings.penalty == "huber":
        quickest = _WEDGE_RATE if geometry.limited_angle else SETTLED_RATE
        stopping = Stopping(settings.tolerance, quickest, least)
        penalty = huber(level, regularization, scale)
        return NonlinearCG(level.cycle, stopping, penalty, bounds, level.batch.offsets)
    regularization *= level.lambda_factor(settings.penalty)
    identity, gradient, variation = (
        regularization * (settings.penalty == name) for name in ("identity", "gradient", "tv")
    )
    stopping = Stopping(settings.tolerance, least=least)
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
