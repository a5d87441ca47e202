"""Survey a few slices of the data, and complete the plan by what they show."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ..objective.batch import Batch
from ..projectors.base import Projector
from ..runtime import status
from ..runtime.vectors import dot
from ..survey.margin import find_margin
from ..survey.rings import repair
from .plan import Plan
from .planning import affordable, draft
from .problem import Problem
from .settings import WARN
from .slabs import sample_slices
from .start import search_regularization

# Lambda comes from single slices; a coupled stack has three differences a voxel, not two.
_COUPLED_SHARE = {"gradient": 2 / 3, "tv": math.sqrt(2 / 3)}


def _advise(trouble: str, option: str, off: str) -> None:
    warnings.warn(
        f"The data {trouble}. With a numeric Regularization nothing is done unasked: set {option} "
        f"({option.lower()}, --{option.lower()}) to 'auto', or to {off} to silence this.",
        stacklevel=1,
    )


def sample_parts(problem: Problem) -> list[Problem]:
    """Return a few slices that hold the object, or the whole problem if it is no stack."""

    def energy(index: int) -> float:
        data = problem.part(slice(index, index + 1)).read_data()[0]
        return float(dot(data, data)[0])

    slices = problem.slices or 1
    indices = sample_slices(slices, energy) if slices > 1 else [0]
    return [problem.part(slice(index, index + 1)) for index in indices]


def with_margin(plan: Plan, problem: Problem, projector: Projector, samples: list[Batch]) -> Plan:
    """Return the plan with the margin that the samples call for."""
    settings = plan.settings
    if isinstance(settings.margin, str):
        status.stage("looking for matter outside the grid")
        found = tuple(map(max, zip(*map(find_margin, samples), strict=True)))
        if settings.margin != WARN:
            plan = draft(problem, settings, projector, affordable(problem, settings, found))
        elif any(found):
            _advise("show matter outside the grid, which spoils the image", "Margin", "0")
    if settings.rings == WARN and any(
        repair(batch.data.copy(), batch.system.weights, problem.geometry) for batch in samples
    ):
        _advise("have stripes or outliers, which draw rings and streaks", "Rings", "False")
    return plan


def with_lambda(plan: Plan, part: Problem, projector: Projector, samples: list[Batch]) -> Plan:
    """Return the plan of a stack with the lambda of its samples, each of which is like `part`."""
    single = replace(draft(part, plan.settings, projector, plan.margin), allowed=plan.allowed)
    found = [search_regularization(single, batch)[0] for batch in samples]
    share = _COUPLED_SHARE[plan.settings.penalty] if plan.coupled else 1
    # A slice that is masked out, or already solved exactly, has nothing to say.
    return replace(plan, regularization=share * float(np.median([s for s in found if s] or [0])))
