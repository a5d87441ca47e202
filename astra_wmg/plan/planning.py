"""Make the plan of a reconstruction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from ..geometry.extent import Widths, rays_through
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..multigrid.binning import Binning
from ..objective.penalty import Penalty
from ..projectors.base import Projector
from ..runtime.devices import HOST, Resident
from ..runtime.memory import Machine
from ..runtime.notes import Note
from ..runtime.threads import CORES
from ..survey.coverage import data_diagonal
from ..survey.regularization import unresolved_misfit
from ..survey.whole import Survey, couples_slices
from . import words
from .analytic import back_projections
from .method import Method
from .plan import Bin, Correct, KeepStart, Loading, Plan, Solve, Step
from .sizing import SCRATCH_SHARE, Sizing, affordable, fit_into_memory, with_room
from .slabs import INDEPENDENT_SLICES, Slab, cover, stack_slabs
from .stages import (
    Demands,
    begun_by_stand_in,
    nested_method,
    seeking_metal,
    stand_in_pays,
    surrounded_method,
)
from .surroundings import around_grid, around_slab, split_margin

# With a lambda below this share of the diagonal of W^T W, the minimiser of a projector's stand-in
# lies further from the exact one than its known bound.
_LEAST_FOR_STAND_IN = 0.04
# A projection of a binned volume has an eighth of the voxels, and half of the views.
_BINNED_VIEWS = 1 / 2


@dataclass(frozen=True)
class _Subject:
    """A scan that is to be solved: the user's, or a binned one that surrounds its slabs."""

    problem: Problem
    margin: Widths
    demands: Demands
    loading: Loading
    machine: Machine
    number: int = 0
    cost: float = 1.0
    penalties: tuple[Penalty, ...] = ()  # One for each slice, if they differ.
    may_use_stand_in: bool = False

    def sped_up(self, method: Method) -> Method:
        """Return a method that begins with the stand-in of its projector, where that pays."""
        exact, settings = self.demands.exact, self.demands.settings
        if self.may_use_stand_in and stand_in_pays(
            method.stages[0].projector.build(exact), settings, self.demands.stacked
        ):
            return begun_by_stand_in(method, exact)
        return method

    def solve(self, slab: Slab, **how: object) -> Solve:
        length, rays = self.problem.dims[0], math.prod(self.problem.geometry.dimsd)
        kept = (slab.kept.stop - slab.kept.start) / length
        return Solve(
            slab=slab,
            scan=self.number,
            loading=self.loading,
            cost=self.cost * slab.thickness / length,
            stands_for=rays * (self.problem.slices or 1) * kept,
            **how,  # type: ignore[arg-type]
        )

    def binned(self, step: Bin) -> "_Subject":
        """Return the binned scan. It is solved with the default options, whatever the user's."""
        grid, demands = (
            step.binning.coarse.widened(step.margin),
            self.demands.binned_by(step.binning),
        )
        settings = Settings(demands.penalty, backend=demands.settings.backend)
        return _Subject(
            replace(self.problem, geometry=grid),
            (0, 0, 0),
            replace(demands, settings=settings),
            Loading(noise_model=self.loading.noise_model),
            self.machine._replace(budget=int((1 - SCRATCH_SHARE) * self.machine.budget)),
            self.number + 1,
            self.cost * _BINNED_VIEWS * math.prod(grid.dims) / math.prod(self.problem.dims),
            may_use_stand_in=self.may_use_stand_in,
        )


def _in_one_piece(scan: _Subject, fit: Sizing, slabs: tuple[Slab, ...]) -> Iterator[Solve]:
    """Yield the steps for slabs that share no rays: those of a stack, or one for the whole grid."""
    geometry, demands, around = scan.problem.geometry, scan.demands, None
    if fit.binnings:
        around = around_grid(geometry, scan.margin, fit.binnings, demands)
        near = split_margin(geometry, scan.margin, len(fit.binnings))[1]
        method = surrounded_method(geometry, near, demands)
    else:
        method = nested_method(geometry, scan.margin, demands)
    method = scan.sped_up(method)
    return (scan.solve(slab, method=method, surroundings=around) for slab in slabs)


def _cut_into_slabs(scan: _Subject, fit: Sizing) -> Iterator[Step]:
    """Yield the steps for a 3D scan that is too large: bin it, solve that, and then each slab."""
    geometry = scan.problem.geometry
    far, near = split_margin(geometry, scan.margin, 1)
    yield (step := Bin(Binning(geometry), far))
    yield from _steps(scan.binned(step))[0]
    for slab in fit.cuts:
        rays = rays_through(geometry, slab.solved, near)
        part = geometry.cropped(slab.solved, *rays)
        method = scan.sped_up(surrounded_method(part, near, scan.demands))
        around = around_slab(part, slab.solved, step.binning, scan.margin, scan.demands)
        yield scan.solve(slab, method=method, rays=rays, surroundings=around)


def _steps(scan: _Subject) -> tuple[list[Step], int, float]:
    """Return the steps that solve a scan, how many run side by side, and the bytes of those."""
    problem, settings, exact = scan.problem, scan.demands.settings, scan.demands.exact
    fit = fit_into_memory(problem, settings, scan.machine, scan.margin)
    runs = [(scan.demands.penalty, cover(problem.dims[0], problem.dims[0]))]
    together = thickness = 1
    if problem.slices:
        fitting, coupled = fit.slices, scan.loading.coupled
        # Slices share no work in Fourier space, so each is solved while it fits in the cache.
        if not coupled and stand_in_pays(exact, settings, stacked=False):
            fitting, together = 1, min(fitting, problem.slices, settings.threads or CORES)
        runs, first = [], 0
        for penalty, same in groupby(scan.penalties or [scan.demands.penalty] * problem.slices):
            slabs = stack_slabs(count := len([*same]), coupled, fitting)
            runs.append((penalty, tuple(slab.moved(first) for slab in slabs)))
            first += count
        thickness = max(slabs[0].thickness for _, slabs in runs)
    vectors = together * thickness * fit.each
    allowed = (scan.machine.budget - vectors) / together
    scan = replace(scan, demands=replace(scan.demands, stacked=thickness > 1, allowed=allowed))
    if fit.cuts:
        return list(_cut_into_slabs(scan, fit)), together, vectors
    steps = list[Step]()
    for penalty, slabs in runs:
        own = replace(scan, demands=replace(scan.demands, penalty=penalty))
        steps += _in_one_piece(own, fit, slabs)
    return steps, together, vectors


def _may_use_stand_in(problem: Problem, survey: Survey, warm: bool) -> bool:
    # A start that holds an image is judged, and continued, on the exact projector.
    if warm:
        return False
    diagonal = survey.weight * data_diagonal(problem.geometry)
    strengths = survey.by_slice or (survey.strength,)
    return min(each.penalty.stiffness for each in strengths) >= _LEAST_FOR_STAND_IN * diagonal


def _for_the_user(step: Step, survey: Survey, settings: Settings) -> Step:
    """Return a step with its prior and with what its image is checked against, if that is kept."""
    if not (isinstance(step, Solve) and step.scan == 0):
        return step
    method = replace(step.method, from_start=survey.from_start)
    method = seeking_metal(method) if settings.metal else method
    step = replace(step, method=method, found_bound=None if survey.from_start else survey.bound)
    _, _, spectra, misfit = survey.strength_at(step.slab.kept.start)
    if not spectra:
        return step
    if step.surroundings:  # The misfit also holds the detail that the coarse image lacks.
        factor = 2 ** len(step.surroundings.binnings)
        misfit = math.hypot(misfit, unresolved_misfit(spectra, factor))
    return replace(step, expected_misfit=misfit)


def _solves(
    problem: Problem,
    settings: Settings,
    survey: Survey,
    machine: Machine,
    exact: Projector,
    warm: bool,
) -> tuple[Plan, Note]:
    """Return the plan of an iterative method, and the note on its route."""
    margin = settings.stated_margin(problem.geometry)
    if settings.margin == "auto" and survey.margin:
        machine = with_room(problem, settings, machine, survey.margin.value)
        margin = affordable(problem, settings, machine, survey.margin.value)
    repairs, is_stack = settings.rings, (problem.slices or 1) > 1
    is_away = isinstance(problem.readings.source, Resident) and machine.device is not HOST
    loading = Loading(
        coupled=couples_slices(problem, settings),
        # A repair needs the data on the host, so the samples must call for fetching them.
        repairs_slices=repairs and is_stack and (bool(survey.faults) or not is_away),
        freedom=survey.faults.freedom if repairs and not is_stack else None,
        solves_offsets=settings.solves_offsets,
        noise_model=survey.noise_model,
        on_device=machine.device is not HOST,
    )
    demands = Demands(settings, survey.strength.penalty, problem.bounded, exact, False, 0.0)
    demands = replace(demands, offsets=loading.freedom is not None)
    penalties = tuple(each.penalty for each in survey.by_slice)
    scan = _Subject(problem, margin, demands, loading, machine, penalties=penalties)
    scan = replace(scan, may_use_stand_in=_may_use_stand_in(problem, survey, warm))
    steps, together, vectors = _steps(scan)
    plan = Plan(
        tuple(_for_the_user(step, survey, settings) for step in steps), exact, together, margin
    )
    return plan, words.note_on_solves(plan, settings, machine, vectors)


def make_plan(
    problem: Problem,
    settings: Settings,
    survey: Survey,
    machine: Machine,
    exact: Projector | None,
    warm: bool,
) -> Plan:
    """Return the plan for a surveyed problem. This reads no data and no state of the machine.

    `exact` is the projector for the user's grid, which a back projection does not have. The start
    is `warm` if it holds an image.
    """
    repairs, is_stack = settings.rings, (problem.slices or 1) > 1
    if exact:
        plan, route = _solves(problem, settings, survey, machine, exact, warm)
    else:
        assert settings.filter and survey.used is not None
        slabs = back_projections(
            problem, settings.filter, survey.used, machine.budget, repairs and is_stack
        )
        plan = Plan(tuple(slabs), margin=settings.stated_margin(problem.geometry))
        route = words.note_on_back_projections(len(slabs), machine)
    corrections = survey.faults.corrections if repairs and not is_stack else ()
    return replace(
        plan,
        steps=(Correct(corrections), *plan.steps) if corrections else plan.steps,
        notes=(*words.notes_on(plan, problem, settings, survey), route),
        warnings=words.warnings_on(plan, settings, survey),
    )


def start_plan(problem: Problem) -> Plan:
    """Return the plan for a run of no iterations, which only keeps the start within its bounds."""
    length = problem.dims[0]
    slabs = cover(length, INDEPENDENT_SLICES if len(problem.dims) == 3 else length)
    return Plan(tuple(KeepStart(slab=slab) for slab in slabs))
