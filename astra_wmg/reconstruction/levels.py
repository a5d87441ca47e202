"""Build what a method names: the levels of a batch, and the solver of each."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..multigrid.cycles.choice import build_cycle
from ..multigrid.cycles.filtered import Filtered
from ..multigrid.cycles.pruned import Pruned
from ..multigrid.hierarchy import BinnedScan, Level, filtered, nest
from ..objective.batch import Batch
from ..objective.widening import widen
from ..plan.method import Iteration, Method, ProjectorChoice
from ..projectors.base import Projector
from ..runtime import status
from ..runtime.vectors import Array
from ..solvers.admm import ADMM, admm_weights
from ..solvers.base import LeastSquares
from ..solvers.cg import CG
from ..solvers.choice import SOLVERS
from ..solvers.nonlinear_cg import NonlinearCG
from ..solvers.sirt import SIRT

Build = Callable[[ProjectorChoice], Projector]


def on_finest_grid(batch: Batch, method: Method, build: Build) -> Batch:
    """Return a batch with the margin of a method, and with its first projector."""
    plane = build(method.stages[0].projector)
    if any(method.margin):
        return widen(batch, method.margin, plane)
    return replace(batch, system=batch.system.projected_by(plane))


def build_levels(batch: Batch, method: Method, build: Build) -> list[Level]:
    """Return a level for each stage of a method, from a batch that is on its finest grid."""
    status.stage("setting up")
    if method.probe:
        return [filtered(batch, BinnedScan(method.probe[0], build(method.probe[1])))]
    name, depth, wavelet, allowed, is_brief = method.cycle
    cycle = build_cycle(batch.system, name, depth, wavelet, allowed, is_brief) if name else None
    scans = [
        BinnedScan(each.binning, build(each.projector)) for each in method.stages if each.binning
    ]
    if cycle and not scans:
        return [Level(batch, cycle)]
    last = method.stages[-1].iteration
    if last.is_rough and last.solver == "nonlinear cg":  # A leaf would serve only its opening.
        return nest(batch, scans, cycle, Filtered)
    left = allowed - (cycle.nbytes if cycle else 0)
    return nest(batch, scans, cycle, lambda system: Pruned(system, None, wavelet, left))


def rough_contrast(level: Level) -> float:
    """Return a high pixel value of the solution, from a rough solve."""
    cycle, data = level.cycle.penalised(0, level.cycle.data_diagonal()), level.batch.data
    opening = cycle.opening(data, np.zeros((*cycle.system.dims, data.shape[-1]), data.dtype))
    if opening is not None:
        return float(np.abs(opening[0]).max())
    return float(np.abs(CG(cycle).solve(data, 3)).max())


def make_solver(
    level: Level, iteration: Iteration, contrast: float = 0.0, multiplier: Array | None = None
) -> LeastSquares:
    """Return the solver of a level.

    ADMM needs the `contrast` in order to split off a penalty. Nonlinear CG goes on from the
    `multiplier` of the level below.
    """
    batch, cycle, penalty = level.batch, level.cycle, iteration.penalty
    least = batch.typical * math.prod(batch.system.focus_dims) ** 0.5
    stopping, (identity, gradient) = iteration.stopping._replace(least=least), penalty.coefficients
    kind = SOLVERS[iteration.solver]
    if kind is NonlinearCG:
        term = penalty.smooth_term(batch.system)
        return NonlinearCG(
            cycle, stopping, term, batch.bounds, batch.offsets, multiplier, iteration.is_rough
        )
    if kind is ADMM:
        split = 0.0 if penalty.quadratic else penalty.strength or 0.0
        diagonal, bounded = cycle.data_diagonal(), bool(batch.bounds)
        mu, rho = admm_weights(diagonal, identity + gradient, split, contrast, bounded)
        cycle = cycle.penalised(identity + mu, gradient + rho)
        return ADMM(cycle, stopping, penalty, batch.bounds, mu, rho)
    if kind is SIRT:
        how = iteration.relaxation, batch.bounds, iteration.momentum
        return SIRT(cycle.penalised(identity, gradient), stopping, *how)
    return kind(cycle.penalised(identity, gradient), stopping)
