"""The start at full size: the solution of the binned scans, or the user's if that is better."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..multigrid.hierarchy import Hierarchy, Level
from ..objective.batch import Batch
from ..objective.system import System
from ..runtime import status
from ..runtime.vectors import Array, dot
from .assembly import make_solver
from .plan import Plan

# Binned levels are cheap, and must settle the slow modes for those above. These are their tolerance
# and their most iterations. ADMM starts afresh on each, so it does few but on the coarsest.
_TOLERANCE, _MOST, _MOST_ADMM = 0.005, 50, 8
# With less than this share of the full-size diagonal for lambda, they fit the error of binning.
_LEAST_BINNED = 0.01


class Start(NamedTuple):
    """Images from which to iterate, and the data minus their projection."""

    image: Array
    misfit: Array


def _start_at(batch: Batch, image: Array) -> Start:
    return Start(batch.system.confine(image), batch.data - batch.system.forward(image))


def _binned_start(plan: Plan, hierarchy: Hierarchy, contrast: float) -> Start | None:
    levels, regularization = hierarchy.levels, plan.regularization or 0.0
    if len(levels) > 1 and plan.settings.penalty != "tv":
        regularization = max(regularization, _LEAST_BINNED * levels[0].cycle.data_diagonal())

    def solve(level: Level, start: Array | None) -> Array:
        status.stage(f"solving {level.place}")
        batch = level.batch
        start = batch.start if start is None else batch.system.confine(start)
        brief = level is not levels[-1] and (plan.settings.penalty == "tv" or batch.bounds)
        settings = replace(plan.settings, solver="cg", tolerance=_TOLERANCE)
        solver = make_solver(level, settings, regularization, contrast)
        solver.setup(batch.data, start)
        for _ in solver.turns(_MOST_ADMM if brief else _MOST):
            solver.step()
        return solver.image

    image = hierarchy.ascend(solve)
    return None if image is None else _start_at(levels[0].batch, image)


def _objective(system: System, start: Start, plan: Plan) -> Array:
    """Return twice the objective of each problem."""
    penalty = plan.settings.penalty
    values = start.image if penalty == "identity" else system.gradient(start.image)
    if penalty == "tv":
        lengths = np.sqrt(np.square(values, dtype=float).sum(axis=0))
        size = 2 * lengths.reshape(-1, lengths.shape[-1]).sum(axis=0)
    else:
        size = dot(values, values)
    return dot(start.misfit, system.weigh(start.misfit)) + (plan.regularization or 0) * size


def best_start(plan: Plan, hierarchy: Hierarchy, contrast: float) -> Start | None:
    """Return, for each problem, the better of the user's start and our own."""
    batch, own = hierarchy.levels[0].batch, _binned_start(plan, hierarchy, contrast)
    image = batch.masked_start()
    warm = None if image is None else _start_at(batch, image)
    if own is None or warm is None:
        return own or warm
    keep = _objective(batch.system, warm, plan) <= _objective(batch.system, own, plan)
    return Start(*(np.where(keep, *pair) for pair in zip(warm, own, strict=True)))
