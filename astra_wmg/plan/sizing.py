"""Fit a problem into the memory budget, or refuse it."""

import math
from dataclasses import dataclass

from ..geometry import Geometry
from ..geometry.extent import Widths, rays_through
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..multigrid.binning import Binning
from ..runtime import memory
from ..runtime.devices import HOST, Resident
from ..runtime.memory import Machine
from ..solvers.choice import SOLVERS
from ..survey.samples import Allowance
from ..survey.whole import couples_slices
from .analytic import slices_at_once
from .slabs import INDEPENDENT_SLICES, THINNEST_COUPLED, Slab, volume_slabs
from .stages import can_bin, solver_for
from .surroundings import margin_binnings, split_margin

# Where there is a choice, the solver's vectors take at most this share of the budget. The rest is
# for the preconditioners.
_VECTORS_SHARE = 0.6
# A cut scan keeps this share of the budget for the binned data and their image, half for each.
SCRATCH_SHARE = 0.15
# Without our compiled loops, a device holds about this many more images and sinograms at once.
# That counts ASTRA's texture of each, and the sinogram that stays linked.
_DEVICE_VECTORS = (11, 7)
# A smooth penalty adds this many more images there.
_SMOOTH_ON_DEVICE = 12
# Bounds add this many images to a smooth penalty, on any device.
_SMOOTH_BOUNDS = 4
# With a missing wedge, a smooth penalty filters on a wider grid, which takes this many more images.
_SMOOTH_WEDGE = 3

# The search for metal adds this many images, and as many sinograms.
_METAL = 2


def working_bytes(
    settings: Settings, bounded: bool, geometry: Geometry, on_device: bool = False
) -> int:
    """Return the memory that the solver's float32 vectors take."""
    smooth, bounded = settings.penalty.smooth, bounded or settings.finds_bound
    images, data = SOLVERS[solver_for(settings.penalty, bounded, settings.solver)].VECTORS
    images += _SMOOTH_BOUNDS * (smooth and bounded)
    if smooth and bounded and geometry.blind_axis is not None:  # It opens with ADMM.
        images, data = SOLVERS["admm"].VECTORS
    images += _SMOOTH_WEDGE * (smooth and geometry.limited_angle)
    images += settings.penalty.more_images + _METAL * settings.metal
    data += _METAL * settings.metal
    if on_device:
        images += _DEVICE_VECTORS[0] + _SMOOTH_ON_DEVICE * smooth
        data += _DEVICE_VECTORS[1]
    return 4 * (images * math.prod(geometry.dims) + data * math.prod(geometry.dimsd))


@dataclass(frozen=True)
class Sizing:
    """How a problem fits into memory.

    Attributes
    ----------
    each
        The bytes of the solver's vectors for one slice of a stack, or else for one slab.
    slices
        How many slices of a stack fit at once.
    cuts
        The slabs of a 3D scan that does not fit whole, and otherwise none.
    binnings
        The steps by which the far part of the margin of a scan that is not cut stays coarse.
    """

    each: float
    slices: int = 1
    cuts: tuple[Slab, ...] = ()
    binnings: tuple[Binning, ...] = ()


def _cut(problem: Problem, settings: Settings, budget: int, margin: Widths) -> Sizing:
    geometry, near = problem.geometry, split_margin(problem.geometry, margin, 1)[1]

    def needed(slices: slice) -> float:
        part = geometry.cropped(slices, *rays_through(geometry, slices, near))
        return working_bytes(settings, problem.bounded, part.widened(near))

    slabs, most = volume_slabs(geometry.dims[0], needed, (1 - SCRATCH_SHARE) * budget)
    cure = "Bin the data or use a smaller volume"
    memory.require(most / (1 - SCRATCH_SHARE), budget, "The thinnest slab of this scan", cure)
    return Sizing(most, cuts=slabs)


def fit_into_memory(
    problem: Problem, settings: Settings, machine: Machine, margin: Widths
) -> Sizing:
    """Return how a problem with a margin fits the budget, or raise MemoryError if it cannot."""
    geometry, on_device = problem.geometry, machine.device is not HOST
    steps = () if on_device else margin_binnings(geometry, settings, margin)
    grids = [geometry.widened(margin)]
    if steps:
        far, near = split_margin(geometry, margin, len(steps))
        grids = [geometry.widened(near), steps[-1].coarse.widened(far)]
    each = max(working_bytes(settings, problem.bounded, grid, on_device) for grid in grids)
    may_cut = not on_device and settings.solver != "sirt"
    if each > machine.budget and may_cut and geometry.rotation_axis == 0 and can_bin(geometry):
        return _cut(problem, settings, machine.budget, margin)
    fewest = min(problem.height, THINNEST_COUPLED) if couples_slices(problem, settings) else 1
    cure = "Use a smaller Margin" if any(margin) else "Bin the data or use a smaller volume"
    if on_device:
        cure = f"Set the device to 'cpu', which keeps the vectors on the host. {cure}"
    memory.require(fewest * each, machine.budget, "This reconstruction", cure)
    return Sizing(each, max(fewest, int(_VECTORS_SHARE * machine.budget / each)), binnings=steps)


def with_room(problem: Problem, settings: Settings, machine: Machine, margin: Widths) -> Machine:
    """Return a machine, or its host if a GPU that nobody asked for is too small for a problem."""
    if machine.device is HOST or settings.device == "gpu":
        return machine
    try:
        fit_into_memory(problem, settings, machine, margin)
    except MemoryError:
        return machine if isinstance(problem.readings.source, Resident) else machine.host()
    return machine


def affordable(problem: Problem, settings: Settings, machine: Machine, margin: Widths) -> Widths:
    """Return a margin, or as much of it as fits."""
    while any(margin):
        try:
            fit_into_memory(problem, settings, machine, margin)
            break
        except MemoryError:
            margin = tuple(2 * width // 3 for width in margin)
    return margin


def survey_allowance(problem: Problem, settings: Settings, machine: Machine) -> Allowance:
    """Return the memory that the survey may use. Raise MemoryError if no solve could follow."""
    budget = machine.host_budget
    scratch = SCRATCH_SHARE / 2 * budget
    if settings.filter:
        return Allowance(budget, scratch, slices_at_once(problem, budget), False)
    fit = fit_into_memory(problem, settings, machine, settings.stated_margin(problem.geometry))
    whole = not fit.cuts
    if machine.device is not HOST:
        whole = working_bytes(settings, problem.bounded, problem.geometry) <= budget
        whole &= not isinstance(problem.readings.source, Resident)
    return Allowance(budget, scratch, min(fit.slices, INDEPENDENT_SLICES), whole)
