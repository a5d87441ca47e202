"""Make a plan: fit the problem into memory, and choose the stages of its solve."""

import warnings

from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..runtime import memory
from ..runtime.threads import CORES
from ..survey.extent import Widths, per_axis
from .assembly import working_bytes
from .plan import Plan
from .problem import Problem
from .settings import Settings
from .slabs import THINNEST_COUPLED, plan_slabs
from .stages import binned_scans, fourier_stage

# The solvers' vectors take at most this share of the budget where there is a choice.
_VECTORS_SHARE = 0.6


def _is_coupled(problem: Problem, settings: Settings) -> bool:
    smooths = settings.penalty != "identity" and settings.regularization != 0
    return problem.from_3d and problem.slices != 1 and smooths


def stated_margin(problem: Problem, settings: Settings) -> Widths:
    """Return the margin that holds until the data have been seen."""
    return per_axis(problem.geometry, 0 if isinstance(settings.margin, str) else settings.margin)


def check_memory(problem: Problem, settings: Settings, margin: Widths) -> tuple[int, int, int]:
    """Refuse what cannot fit. Return the budget, a slice's bytes, and the slices that fit."""
    geometry, slices = problem.geometry.widened(margin), problem.slices or 1
    budget = memory.budget(settings.max_memory)
    each = working_bytes(settings, problem.bounded, geometry)
    fewest = min(slices, THINNEST_COUPLED if _is_coupled(problem, settings) else 1)
    fewest = slices if settings.uncut else fewest
    cure = "Use a smaller Margin" if any(margin) else "Bin the data or use a smaller volume"
    memory.require(fewest * each, budget, "This reconstruction", cure)
    return budget, each, max(fewest, int(_VECTORS_SHARE * budget / each))


def draft(problem: Problem, settings: Settings, projector: Projector, margin: Widths) -> Plan:
    """Return the plan for a margin. `projector` is that of the user's own grid."""
    budget, each, fitting = check_memory(problem, settings, margin)
    coupled, together = _is_coupled(problem, settings), 1
    # Slices share no work in Fourier space, so each is solved while it fits in cache.
    if not (coupled or settings.uncut) and fourier_stage(projector, settings, stacked=False):
        fitting, together = 1, min(fitting, problem.slices or 1, settings.threads or CORES)
    slabs = tuple(plan_slabs(problem.slices or 1, coupled, fitting))
    thickness = slabs[0].solved.stop
    if any(margin):
        before, projector = projector.name, regridded(projector, problem.geometry.widened(margin))
        if projector.name != before:
            warnings.warn(
                f"On the grid with its margin, '{projector.name}' projects in the place of "
                f"'{before}', which may differ or be slower. Set Margin to 0 to keep that.",
                stacklevel=1,
            )
    vectors = together * thickness * each
    return Plan(
        settings,
        projector,
        fourier_stage(projector, settings, thickness > 1),
        binned_scans(projector, settings, thickness > 1),
        margin,
        coupled,
        slabs,
        together,
        (budget - vectors) / together,
        settings.regularization,
        settings.edge_scale,
    )


def affordable(problem: Problem, settings: Settings, wanted: Widths) -> Widths:
    """Return a margin, or as much of it as fits."""
    margin = wanted
    while any(margin):
        try:
            check_memory(problem, settings, margin)
            break
        except MemoryError:
            margin = tuple(2 * width // 3 for width in margin)
    if margin != wanted:
        warnings.warn(
            f"The data call for the Margin {wanted}, but the memory budget allows {margin}. "
            "Raise MaxMemory (max_memory) for a better image.",
            stacklevel=1,
        )
    return margin
