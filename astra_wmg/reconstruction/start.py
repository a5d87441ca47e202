"""The start at full size: the solution of the binned scans, or the user's if that is better."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..multigrid.hierarchy import Hierarchy, Level
from ..objective.batch import Batch
from ..objective.system import System
from ..runtime import status
from ..runtime.vectors import Array, dot
from ..survey import regularization as cross_validation
from .assembly import build_hierarchy, make_solver
from .plan import Plan

# A start whose relative misfit is below this is exact, up to the rounding of projectors.
_EXACT_MISFIT = 1e-4
# Tolerance and most iterations on binned levels. The coarsest settles the slow modes for all above,
# and sparse scans and wedges have more of them. The filter in between can do little about them.
_COARSEST, _COARSEST_SPARSE, _BETWEEN = (0.01, 100), (0.005, 100), (0.007, 12)
# With less than this share of the full-size diagonal for lambda, they fit the error of binning.
_LEAST_BINNED = 0.01


class Start(NamedTuple):
    """Images from which to iterate, and the data minus their projection."""

    image: Array
    misfit: Array


def _start_at(batch: Batch, image: Array) -> Start:
    return Start(batch.system.confine(image), batch.data - batch.system.forward(image))


def search_regularization(plan: Plan, batch: Batch) -> tuple[float, cross_validation.Choice | None]:
    """Return lambda for a batch of one, and the search, which leaves a start."""
    hierarchy = build_hierarchy(plan, batch)
    batch = hierarchy.levels[0].batch
    if (warm := batch.masked_start()) is not None:
        misfit = _start_at(batch, warm).misfit
        sizes = [dot(each, batch.system.weigh(each))[0] for each in (misfit, batch.data)]
        if sizes[0] <= _EXACT_MISFIT**2 * sizes[1]:
            return 0.0, None
    spare = plan.allowed - hierarchy.nbytes
    choice = cross_validation.choose(hierarchy, plan.settings.penalty, spare)
    return choice.strength, choice


def _effort(level: Level, coarsest: bool, penalty: str) -> tuple[float, int]:
    if not coarsest:
        # ADMM starts afresh on each level, so most of what it reaches there is lost.
        return (_BETWEEN[0], 8) if penalty == "tv" or level.batch.bounds else _BETWEEN
    first = level.binnings[0]
    return _COARSEST if first.merges_views and not first.fine.limited_angle else _COARSEST_SPARSE


def _binned_start(
    plan: Plan, hierarchy: Hierarchy, contrast: float, choice: cross_validation.Choice | None
) -> Start | None:
    depth, search = (choice.depth, choice.search) if choice else (-1, None)
    levels, regularization = hierarchy.levels, plan.regularization or 0.0
    if search and depth == 0:
        fresh = plan.settings.backend != "fourier"
        batch = levels[0].batch
        return Start(search.image, search.misfit) if fresh else _start_at(batch, search.image)
    if len(levels) > 1 and plan.settings.penalty != "tv":
        regularization = max(regularization, _LEAST_BINNED * levels[0].cycle.data_diagonal())

    def solve(level: Level, start: Array | None) -> Array:
        status.stage(f"solving {level.place}")
        batch = level.batch
        start = batch.start if start is None else batch.system.confine(start)
        tolerance, most = _effort(level, level is levels[-1], plan.settings.penalty)
        settings = replace(plan.settings, solver="cg", tolerance=tolerance)
        solver = make_solver(level, settings, regularization, contrast)
        solver.setup(batch.data, start, search.misfit if search and start is search.image else None)
        for _ in solver.turns(most):
            solver.step()
        return solver.image

    image = hierarchy.ascend(solve, depth, search.image if search else None)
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


def best_start(
    plan: Plan, hierarchy: Hierarchy, contrast: float, choice: cross_validation.Choice | None
) -> Start | None:
    """Return, for each problem, the better of the user's start and our own."""
    batch, own = hierarchy.levels[0].batch, _binned_start(plan, hierarchy, contrast, choice)
    image = batch.masked_start()
    warm = None if image is None else _start_at(batch, image)
    if own is None or warm is None:
        return own or warm
    keep = _objective(batch.system, warm, plan) <= _objective(batch.system, own, plan)
    return Start(*(np.where(keep, *pair) for pair in zip(warm, own, strict=True)))
