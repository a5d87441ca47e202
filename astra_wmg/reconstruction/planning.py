"""Make a plan: fit the problem into memory, and choose the stages of its solve."""

import warnings

from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..runtime import memory
from ..runtime.devices import HOST
from ..runtime.threads import CORES
from ..survey.extent import Widths, per_axis
from .assembly import working_bytes
from .cuts import plan_cuts, rays_through
from .outside import Outside, plan_outside, split_margin
from .plan import Plan
from .problem import Problem
from .settings import TOLERANCE, Settings
from .slabs import THINNEST_COUPLED, Slab, plan_slabs
from .stages import binned_scans, can_bin, fourier_stage, rough_projector

# The solvers' vectors take at most this share of the budget where there is a choice.
_VECTORS_SHARE = 0.6
# The share of the budget that a cut scan keeps for the binned data and their solution.
SCRATCH_SHARE = 0.15


def _is_coupled(problem: Problem, settings: Settings) -> bool:
    smooths = settings.penalty != "identity" and settings.regularization != 0
    return problem.from_3d and problem.slices != 1 and smooths


def stated_margin(problem: Problem, settings: Settings) -> Widths:
    """Return the margin that holds until the data have been seen."""
    return per_axis(problem.geometry, 0 if isinstance(settings.margin, str) else settings.margin)


def _outside(problem: Problem, settings: Settings, margin: Widths) -> Outside | None:
    return None if problem.surroundings else plan_outside(problem.geometry, settings, margin)


def _slice_bytes(problem: Problem, settings: Settings, margin: Widths) -> int:
    """Return the memory that one slice of a stack takes, or a scan that is no stack."""
    outside = _outside(problem, settings, margin)
    grids = [problem.geometry.widened(outside.near if outside else margin)]
    grids += [outside.geometry] if outside else []
    return max(working_bytes(settings, problem.bounded, grid) for grid in grids)


def fits_whole(problem: Problem, settings: Settings, margin: Widths = (0, 0, 0)) -> bool:
    """Say whether a scan that is no stack can be solved in one piece."""
    return _slice_bytes(problem, settings, margin) <= settings.budget


def _cuts(problem: Problem, settings: Settings, margin: Widths) -> tuple[Slab, ...]:
    """Return the slabs of a scan whose rays cross slices, or none if it is not to be cut."""
    geometry = problem.geometry
    if geometry.rotation_axis != 0 or settings.uncut or settings.solver == "sirt":
        return ()
    if settings.vectors is not HOST:
        return ()
    if not can_bin(geometry) or fits_whole(problem, settings, margin):
        return ()
    near = split_margin(geometry, margin, 2)[1]

    def needed(slices: slice) -> float:
        part = geometry.cropped(slices, *rays_through(geometry, slices, near))
        return working_bytes(settings, problem.bounded, part.widened(near))

    budget = settings.budget
    slabs, most = plan_cuts(geometry.dims[0], needed, (1 - SCRATCH_SHARE) * budget)
    cure = "Bin the data or use a smaller volume"
    memory.require(most / (1 - SCRATCH_SHARE), budget, "The thinnest slab of this scan", cure)
    return slabs


def check_memory(problem: Problem, settings: Settings, margin: Widths) -> tuple[int, int, int]:
    """Refuse what cannot fit. Return the budget, a slice's bytes, and the slices that fit."""
    slices, budget = problem.slices or 1, settings.budget
    each = _slice_bytes(problem, settings, margin)
    if _cuts(problem, settings, margin):
        return budget, each, 1
    fewest = min(slices, THINNEST_COUPLED if _is_coupled(problem, settings) else 1)
    fewest = slices if settings.uncut else fewest
    cure = "Use a smaller Margin" if any(margin) else "Bin the data or use a smaller volume"
    if settings.vectors is not HOST:
        cure = f"Set the device to 'cpu', which keeps the vectors on the host. {cure}"
    memory.require(fewest * each, budget, "This reconstruction", cure)
    return budget, each, max(fewest, int(_VECTORS_SHARE * budget / each))


def draft(problem: Problem, settings: Settings, projector: Projector, margin: Widths) -> Plan:
    """Return the plan for a margin. `projector` is that of the user's own grid."""
    budget, each, fitting = check_memory(problem, settings, margin)
    coupled, together = _is_coupled(problem, settings), 1
    # Slices share no work in Fourier space, so each is solved while it fits in cache.
    if (
        problem.slices
        and not (coupled or settings.uncut)
        and fourier_stage(projector, settings, stacked=False)
    ):
        fitting, together = 1, min(fitting, problem.slices or 1, settings.threads or CORES)
    slabs = plan_slabs(problem.slices or 1, coupled, fitting)
    thickness, cuts = slabs[0].solved.stop, _cuts(problem, settings, margin)
    if problem.slices is None:
        slabs = (Slab(*[slice(0, problem.dims[0])] * 2),)
    if len(cuts) > 1 and 0 < settings.tolerance < TOLERANCE:
        warnings.warn(
            "This scan is solved in slabs, which end about 1% from the minimiser whatever the "
            "Tolerance. Raise MaxMemory (max_memory) to solve it whole.",
            stacklevel=1,
        )
    outside = None if cuts else _outside(problem, settings, margin)
    if any(margin):
        near = problem.geometry.widened(outside.near if outside else margin)
        before, projector = projector.name, regridded(projector, near)
        if projector.name != before:
            warnings.warn(
                f"On the grid with its margin, '{projector.name}' projects in the place of "
                f"'{before}', which may differ or be slower. Set Margin to 0 to keep that.",
                stacklevel=1,
            )
    whole = rough_projector(projector, outside.geometry) if outside else projector
    vectors = together * thickness * each
    return Plan(
        settings,
        projector,
        fourier_stage(projector, settings, thickness > 1),
        () if cuts or problem.surroundings else binned_scans(whole, settings, thickness > 1),
        margin,
        problem.geometry.widened(margin),
        outside,
        coupled,
        cuts or slabs,
        bool(cuts),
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
