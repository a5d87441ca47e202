"""The start at full size: the solution of the binned scans, or the user's if that is better."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..multigrid.hierarchy import Hierarchy, Level
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..runtime import status
from ..runtime.arrays import copy, reshape
from ..runtime.devices import HOST
from ..runtime.vectors import Array, dot
from .assembly import make_solver, outside_hierarchy, rough_contrast
from .plan import Plan
from .settings import TOLERANCE
from .surroundings import Surroundings

# Binned levels are cheap, and must settle the slow modes for those above: their tolerance and their
# most iterations. ADMM starts afresh on each, so it does few but on the coarsest.
_TOLERANCE, BINNED_ITERATIONS, _FEW = TOLERANCE / 2, 50, 8


class Start(NamedTuple):
    """Images from which to iterate, and the data minus their projection."""

    image: Array
    misfit: Array


def _start_at(batch: Batch, image: Array) -> Start:
    return Start(batch.system.confine(image), batch.data - batch.system.forward(image))


def _linear_image(plan: Plan, level: Level) -> Array:
    """Return a rough image by the level's cycle, from which the Huber penalty can go on."""
    batch = replace(level.batch, bounds=Bounds())
    method = "bicgstab" if plan.settings.solver == "bicgstab" and not level.binnings else "cg"
    settings = replace(plan.settings, penalty="gradient", solver=method, tolerance=TOLERANCE)
    regularization = min(
        plan.regularization or 0, level.cycle.data_diagonal() / level.lambda_factor("huber")
    )
    solver = make_solver(replace(level, batch=batch), settings, regularization, 0)
    return solver.solve(batch.data, _FEW // 2)


def _solve_level(
    plan: Plan, hierarchy: Hierarchy, scale: float, level: Level, start: Array | None
) -> Array:
    status.stage(f"solving {level.place}")
    batch, top, penalty = level.batch, hierarchy.levels[0], plan.settings.penalty
    if start is None and penalty == "huber":
        start = _linear_image(plan, level)
    start = batch.start if start is None else batch.system.confine(start)
    splits = penalty == "tv" or (batch.bounds and penalty != "huber")
    brief = splits and level is not hierarchy.levels[-1] and level is not top
    settings = replace(
        plan.settings, solver="cg", tolerance=TOLERANCE if level is top else _TOLERANCE
    )
    solver = make_solver(level, settings, plan.regularization or 0.0, scale)
    return solver.solve(batch.data, _FEW if brief else BINNED_ITERATIONS, start)


def penalty_scale(plan: Plan, hierarchy: Hierarchy) -> float:
    """Return the `scale` of `make_solver`."""
    if plan.settings.penalty == "tv":
        return rough_contrast(hierarchy.levels[-1])
    return plan.edge_scale or 0.0


def solve_outside(plan: Plan, batch: Batch) -> Surroundings:
    """Solve the binned scan with all its margin."""
    assert plan.outside is not None
    binnings, far, near = plan.outside
    hierarchy = outside_hierarchy(plan, plan.outside, batch)
    solve = partial(_solve_level, plan, hierarchy, penalty_scale(plan, hierarchy))
    corner = tuple(wide - (close >> len(binnings)) for wide, close in zip(far, near, strict=True))
    return Surroundings(solve(hierarchy.levels[0], hierarchy.ascend(solve)), corner, len(binnings))


def _own_start(plan: Plan, hierarchy: Hierarchy, scale: float) -> Start | None:
    finest = hierarchy.levels[0]
    image = hierarchy.ascend(partial(_solve_level, plan, hierarchy, scale))
    if image is None and plan.settings.penalty == "huber":
        image = _linear_image(plan, finest)
    return None if image is None else _start_at(finest.batch, image)


def _objective(batch: Batch, start: Start, plan: Plan) -> Array:
    """Return twice the objective of each problem."""
    system, penalty, misfit = batch.system, plan.settings.penalty, start.misfit
    xp = system.device.xp
    if plan.settings.quadratic:
        values = start.image if penalty == "identity" else system.gradient(start.image)
        size = dot(values, values)
    else:
        squares = xp.sum(xp.astype(system.gradient(start.image), xp.float64) ** 2, axis=0)
        delta = plan.edge_scale
        terms = squares / (1 + xp.sqrt(1 + squares / delta**2)) if delta else xp.sqrt(squares)
        size = 2 * HOST.put(xp.sum(reshape(terms, -1, terms.shape[-1]), axis=0))
    if batch.offsets:
        misfit = batch.offsets.remove(copy(misfit))
    return dot(misfit, system.weigh(misfit)) + (plan.regularization or 0) * size


def best_start(
    plan: Plan, hierarchy: Hierarchy, scale: float, known: Array | None = None
) -> Start | None:
    """Return, for each problem, the better of the user's start and ours, which may be `known`."""
    batch = hierarchy.levels[0].batch
    own = (
        _own_start(plan, hierarchy, scale)
        if known is None
        else _start_at(batch, batch.system.confine(known))
    )
    image = batch.masked_start()
    warm = None if image is None else _start_at(batch, image)
    if own is None or warm is None:
        return own or warm
    device = batch.system.device
    keep = device.put(_objective(batch, warm, plan) <= _objective(batch, own, plan))
    return Start(*(device.xp.where(keep, *pair) for pair in zip(warm, own, strict=True)))
