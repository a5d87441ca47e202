"""Choose the method of a solve: the cheaper scans and projectors before the exact one."""

import math
from dataclasses import dataclass, replace

from ..geometry import Geometry
from ..geometry.extent import DENSE, FieldOfView, Widths, field_of_view, lacks_views
from ..inputs.settings import TOLERANCE, Settings
from ..multigrid.binning import Binning, binnings
from ..multigrid.cycles.filtered import WEAK_PENALTY
from ..objective.penalty import Penalty
from ..objective.pixelwise import BLIND_LAMBDA, GradientPenalty
from ..projectors.base import Projector
from ..projectors.stand_ins import has_stand_in
from ..projectors.toolbox.cpu import AstraCpu
from ..solvers.stopping import SETTLED_RATE, Stopping
from ..survey.coverage import data_diagonal
from .method import CycleChoice, Handover, Iteration, Kind, Method, ProjectorChoice, Stage

# The pruned cycle takes on at most this many rays times steps, in 2D and 3D, and larger scans are
# binned. Its matrix W P then takes a few tens of MB, which is about 40 voxels a side.
_COARSEST_WORK = {2: 5e7, 3: 4e6}
# The filter is slow on a missing wedge, and where no penalty smooths, so there the cycle serves
# this many times as much.
_SLOW_FILTER = 10
# The W P of any kernel but Joseph's is made from its rows, which takes this many times as long.
_BY_ROWS = 10
# A binned level needs this many pixels along each axis.
_SHORTEST_SIDE = 12
# It needs this many slices. Thinner volumes are mostly their top and bottom, which binning
# misplaces.
_FEWEST_SLICES = 8
# Binned levels are cheap and must settle the slow modes for those above, so they go further.
_BINNED_TOLERANCE = TOLERANCE / 2
# They may take this many iterations for that.
BINNED_ITERATIONS = 50
# In a cone beam, any further iterations on binned levels change only what full size changes again.
_BINNED_CONE = 8
# Its coarsest level starts from nothing, and so gets more.
_COARSEST_CONE = 16
# The detail that binned voxels cannot fit would draw arcs in the corners, which full size is slow
# to remove. This much more smoothing prevents that; 3 to 10 did alike.
_STIFFER = 5
# ADMM starts afresh on each level, so more iterations are wasted on all but the coarsest.
_FEW_ITERATIONS = 8
# Nonlinear CG needs only a rough start, which this many linear iterations give.
_OPENING_ITERATIONS = 4
# With a missing wedge, or a penalty that is not convex, the steps of nonlinear CG shrink by no more
# than this near the minimiser.
_SLOW_RATE = 0.9
# Only the penalty and the bounds fill a wedge, which takes hundreds of steps. The binned levels
# may do this many, the finest first, which costs a few pairs at full size.
_WEDGE_ITERATIONS = (32, 200, 400)
# Those steps are short, so the levels need this tolerance in order to go on.
_WEDGE_TOLERANCE = TOLERANCE / 10
# For a high tolerance, the finest binned level and those below it do at most this many.
_ROUGH_ITERATIONS = (8, 24)
# Where a cone beam has the data, the steps shrink at least so quickly. Slower ones only carry on
# what happens in the corners and the tips, and are not waited for.
_SEEN_RATE = 0.75
# Offsets that are solved for trade slowly against the round parts of a cone beam's image.
_OFFSETS_RATE = 0.84
# Along a blind axis the minimiser itself is a fifth or more off, so the default tolerance is this
# many times as large.
_BLIND = 3
# A projector's stand-in may take this share of the tolerance, since the errors add up in squares.
_STAND_IN_SHARE = 0.6


def _work(geometry: Geometry) -> int:
    return math.prod(geometry.dimsd) * max(geometry.dims)


def can_bin(geometry: Geometry) -> bool:
    """Say whether a scan is large enough to have a binned level."""
    sides = [size for axis, size in enumerate(geometry.dims) if axis != geometry.rotation_axis]
    return (
        min(*sides, geometry.dimsd[-1]) >= 2 * _SHORTEST_SIDE
        and min(geometry.dims) >= _FEWEST_SLICES
    )


def is_large(geometry: Geometry, times: float = 1) -> bool:
    """Say whether a scan is too much work for the pruned cycle, even given `times` as much."""
    return can_bin(geometry) and _work(geometry) > times * _COARSEST_WORK[geometry.ndim]


def nests(geometry: Geometry, settings: Settings, on_gpu: bool, by_rows: bool = False) -> bool:
    """Say whether the solve starts from a binned scan. Its W P would be made `by_rows` or not."""
    if settings.nested is not None:
        return settings.nested
    if settings.names_cycle or settings.solver != "cg":
        return False
    if (penalty := settings.penalty).smooth:
        return can_bin(geometry)
    # The pruned cycle is built on the CPU. Only the layers of a thin slab are worth that.
    if on_gpu and geometry.blind_axis is None:
        return max(geometry.dims) >= 2 * _SHORTEST_SIDE
    # A user's lambda for the identity may be low, and nothing then smooths what no ray sees.
    rough = penalty.strength == 0 or (penalty.strength is not None and not penalty.on_differences)
    if rough:
        return is_large(geometry, _SLOW_FILTER)
    # Where views are lacking, the cycle repays even a slow set-up.
    return is_large(geometry, 1 / _BY_ROWS if by_rows and not lacks_views(geometry) else 1)


def _is_by_rows(exact: Projector) -> bool:
    return len(exact.dims) == 2 and exact.model.name != "joseph"


def _is_weak(penalty: Penalty, geometry: Geometry) -> bool:
    return penalty.quadratic and penalty.stiffness < WEAK_PENALTY * data_diagonal(geometry)


def _judged_field(geometry: Geometry, settings: Settings, penalty: Penalty) -> FieldOfView | None:
    """Return the field of view of a cone beam that is too large to wait for its corners."""
    if not is_large(geometry) or settings.names_cycle or not (field := field_of_view(geometry)):
        return None
    return None if _is_weak(penalty, geometry) else field


def solver_for(penalty: Penalty, bounded: bool, linear_solver: str) -> str:
    """Return the solver that can minimise an objective. `linear_solver` is the user's choice."""
    if penalty.smooth:
        return "nonlinear cg"
    splits = bounded or not (penalty.quadratic or penalty.strength == 0)
    return "admm" if splits and linear_solver != "sirt" else linear_solver


def rough_choice(geometry: Geometry, on_gpu: bool) -> ProjectorChoice:
    """Return a projector for a binned grid, where any kernel will do."""
    # Smaller scans take hundredths of a second on the CPU, where the transpose is exact.
    stays = on_gpu and _work(geometry) > _COARSEST_WORK[geometry.ndim]
    return ProjectorChoice(Kind.EXACT if stays else Kind.JOSEPH, geometry)


def stand_in_pays(exact: Projector, settings: Settings, stacked: bool) -> bool:
    """Say whether full size is quicker if it begins with the stand-in of a projector."""
    geometry, kernel = exact.geometry, exact.kernel
    assert geometry is not None
    if settings.backend != "auto":
        return settings.backend == "fourier"
    # The pruned cycle needs the projector whose W P it holds, and the footprint of `line` has
    # edges so sharp that its Fourier form is hardly ever accurate enough.
    filtered = nests(geometry, settings, exact.on_gpu, _is_by_rows(exact))
    suits = kernel != "line" and not (isinstance(exact, AstraCpu) or exact.on_gpu)
    return (
        filtered and not settings.names_cycle and suits and has_stand_in(geometry, kernel, stacked)
    )


@dataclass(frozen=True)
class Demands:
    """What the method for one scan has to meet.

    Attributes
    ----------
    penalty
        The penalty with all its numbers, for the resolution of this scan.
    exact
        The projector for the user's own grid.
    stacked
        Whether several slices are projected at once.
    allowed
        The bytes that preconditioners may take.
    most
        The most iterations on the finest level, or None for as many as the run is given.
    offsets
        Whether offsets of the detector are unknowns too.
    """

    settings: Settings
    penalty: Penalty
    bounded: bool
    exact: Projector
    stacked: bool
    allowed: float
    most: int | None = None
    offsets: bool = False

    def iteration(self, geometry: Geometry) -> Iteration:
        """Return how the finest level iterates, where `geometry` is the grid without its margin."""
        stopping, penalty = Stopping(self.settings.tolerance), self.penalty
        field = _judged_field(geometry, self.settings, penalty)
        if field and not self.settings.states_tolerance:
            stopping = stopping._replace(field=field)
            if geometry.dimsd[1] >= DENSE * min(2 * field.radius, max(geometry.dims[1:])):
                stopping = stopping._replace(quickest=SETTLED_RATE, slowest=_SEEN_RATE)
        if penalty.smooth:
            waits = geometry.limited_angle and not self.settings.is_rough
            is_slow = waits or penalty.forerunner is not None
            stopping = stopping._replace(quickest=_SLOW_RATE if is_slow else SETTLED_RATE)
        if geometry.blind_axis is not None and not self.settings.states_tolerance:
            stopping = Stopping(_BLIND * stopping.tolerance, SETTLED_RATE, _SEEN_RATE)
        if self.offsets and stopping.field:
            slowest = max(stopping.slowest, _OFFSETS_RATE)
            stopping = stopping._replace(quickest=_OFFSETS_RATE, slowest=slowest)
        solver = solver_for(penalty, self.bounded, self.settings.solver)
        how = self.settings.relaxation, self.settings.momentum, self.settings.is_rough
        return Iteration(solver, penalty, stopping, self.most, *how, self.settings.is_strict)

    def binned_by(self, *steps: Binning, tolerance: float = TOLERANCE) -> "Demands":
        """Return the demands on a binned scan that stands for this one."""
        penalty = self.penalty
        for step in steps:
            penalty = penalty.binned(step.fine.ndim, step.rays)
        settings = replace(self.settings, solver="cg", tolerance=tolerance)
        return replace(self, settings=settings, penalty=penalty, most=BINNED_ITERATIONS)

    def cycle(self, name: str | None, geometry: Geometry) -> CycleChoice:
        """Return the cycles, where the finest level has the named one or else the filter."""
        settings, penalty = self.settings, self.penalty
        # Each of these makes for many iterations, or for many problems that share the set-up.
        is_long = (
            self.stacked
            or self.bounded
            or settings.names_cycle
            or settings.tolerance < _BINNED_TOLERANCE
            or not (penalty.smooth or (penalty.quadratic and penalty.on_differences))
            or lacks_views(geometry)
            or not geometry.has_square_pixels
            or _is_weak(penalty, geometry)
        )
        return CycleChoice(name, settings.levels, settings.wavelet, self.allowed, not is_long)


def _for_a_cone(binned: Iteration, coarsest: bool) -> Iteration:
    """Return how a binned level iterates where full size does not wait for the corners."""
    penalty, most = binned.penalty, _COARSEST_CONE if coarsest else _BINNED_CONE
    if penalty.quadratic or penalty.smooth:
        penalty = replace(penalty, strength=_STIFFER * (penalty.strength or 0.0))
    stopping = Stopping(binned.stopping.tolerance)  # The corners are what these levels are for.
    return replace(binned, penalty=penalty, stopping=stopping, most=min(binned.most or 0, most))


def _for_a_wedge(binned: Iteration, depth: int) -> Iteration:
    """Return how a binned level fills a missing wedge. The finest of them has the depth 0."""
    most = _WEDGE_ITERATIONS[min(depth, len(_WEDGE_ITERATIONS) - 1)]
    return replace(binned, stopping=binned.stopping._replace(tolerance=_WEDGE_TOLERANCE), most=most)


def _roughly(binned: Iteration, depth: int, tolerance: float) -> Iteration:
    """Return how a binned level iterates where full size will stop early."""
    most, stopping = _ROUGH_ITERATIONS[depth > 0], binned.stopping._replace(tolerance=tolerance / 2)
    return replace(binned, stopping=stopping, most=most, is_rough=True)


def _binned_stages(finest: ProjectorChoice, demands: Demands) -> list[Stage]:
    """Bin until the pruned cycle is cheap, unless the solve is quicker without such a start."""
    settings, stages = demands.settings, []
    geometry, is_exact = finest.geometry, finest.kind is Kind.EXACT
    on_gpu = is_exact and demands.exact.on_gpu
    if not nests(geometry, settings, on_gpu, is_exact and _is_by_rows(demands.exact)):
        return []
    wedge = geometry.ndim == 2 and geometry.limited_angle and not on_gpu
    times: float = _SLOW_FILTER if wedge else 1
    if demands.penalty.smooth:  # Its solver has no cycle, so only small scans settle slow modes.
        times = _SLOW_FILTER**-2
    field = _judged_field(geometry, settings, demands.penalty)
    steps = binnings(geometry, lambda scan, done: not done or is_large(scan, times))
    for depth, step in enumerate(steps):
        demands, coarse = demands.binned_by(step, tolerance=_BINNED_TOLERANCE), step.coarse
        iteration, projector = demands.iteration(coarse), ProjectorChoice(Kind.JOSEPH, coarse)
        if step is not steps[-1]:
            projector = rough_choice(coarse, on_gpu)
            is_free = settings.backend in ("auto", "fourier") and projector.kind is Kind.JOSEPH
            if is_free and has_stand_in(coarse, "linear", demands.stacked):
                projector = ProjectorChoice(Kind.JOSEPH_STAND_IN, coarse)
            if iteration.solver == "admm":
                iteration = replace(iteration, most=_FEW_ITERATIONS)
        if settings.is_rough and demands.penalty.smooth:
            iteration = _roughly(iteration, depth, settings.tolerance)
        elif demands.penalty.smooth and geometry.limited_angle:
            iteration = _for_a_wedge(iteration, depth)
        if field:
            iteration = _for_a_cone(iteration, step is steps[-1])
        stages.append(Stage(projector, iteration, step))
    return stages


def _stages(
    geometry: Geometry, projector: ProjectorChoice, demands: Demands, nested: bool = True
) -> tuple[Stage, ...]:
    """Return the levels of a solve, with the linear ones from which a smooth penalty goes on."""
    finest, penalty = Stage(projector, demands.iteration(geometry)), demands.penalty
    if forerunner := penalty.forerunner:
        first = replace(demands, penalty=forerunner, most=BINNED_ITERATIONS)
        before, *binned = _stages(geometry, projector, first, nested)
        return replace(finest, openings=(*before.openings, before.iteration)), *binned
    if blind := penalty.smooth and geometry.blind_axis is not None:
        # Only the pruned cycle is quick on the layers, so the whole quadratic solve comes first.
        linear = GradientPenalty(penalty.stiffness / BLIND_LAMBDA)
        settings = replace(demands.settings, penalty=linear)
        demands = replace(demands, settings=settings, penalty=linear, most=BINNED_ITERATIONS)
        finest = replace(finest, openings=(demands.iteration(geometry),))
    stages = [finest, *(_binned_stages(projector, demands) if nested else ())]
    if penalty.smooth and nested and not blind:
        # A cycle that is not symmetric needs BiCGStab, and only the finest level can have one.
        solver = demands.settings.solver if len(stages) == 1 else "cg"
        opening = Iteration(
            solver if solver == "bicgstab" else "cg",
            GradientPenalty(stages[-1].iteration.penalty.strength),
            Stopping(TOLERANCE),
            _OPENING_ITERATIONS,
        )
        stages[-1] = replace(stages[-1], openings=(opening,))
    return tuple(stages)


def nested_method(geometry: Geometry, margin: Widths, demands: Demands) -> Method:
    """Return the method for a grid that holds all that its rays see, once it has its margin."""
    stages = _stages(geometry, ProjectorChoice(Kind.EXACT, geometry.widened(margin)), demands)
    is_own = demands.settings.names_cycle or len(stages) == 1
    return Method(
        margin, stages, demands.cycle(demands.settings.cycle if is_own else None, geometry)
    )


def rough_method(geometry: Geometry, margin: Widths, demands: Demands) -> Method:
    """Return the same for a binned scan, whose projector need not be the user's."""
    grid = geometry.widened(margin)
    finest, *binned = _stages(geometry, rough_choice(grid, demands.exact.on_gpu), demands)
    if not binned:
        finest = replace(finest, projector=ProjectorChoice(Kind.JOSEPH, grid))
    return Method(margin, (finest, *binned), demands.cycle(None if binned else "pruned", geometry))


def surrounded_method(geometry: Geometry, margin: Widths, demands: Demands) -> Method:
    """Return the method for a grid that starts from the coarse image in which it lies."""
    grid, settings = geometry.widened(margin), demands.settings
    stages = _stages(geometry, ProjectorChoice(Kind.EXACT, grid), demands, nested=False)
    if settings.names_cycle:
        return Method(margin, stages, demands.cycle(settings.cycle, geometry))
    binning = Binning(grid)
    probe = binning, rough_choice(binning.coarse, demands.exact.on_gpu)
    return Method(margin, stages, demands.cycle(None, geometry), probe=probe)


def seeking_metal(method: Method) -> Method:
    """Return a method that first looks for metal, in an image of the usual accuracy."""
    own = method.stages[0].iteration
    stopping = own.stopping._replace(tolerance=max(own.stopping.tolerance, TOLERANCE))
    # A forerunner has solved that far already.
    most = 0 if own.penalty.forerunner else BINNED_ITERATIONS
    return replace(method, metal=replace(own, stopping=stopping, most=most))


def begun_by_stand_in(method: Method, exact: Projector) -> Method:
    """Return a method whose finest level begins with the stand-in of its projector."""
    finest, *binned = method.stages
    quick = finest.projector._replace(kind=Kind.EXACT_STAND_IN)
    tolerance = finest.iteration.stopping.tolerance
    rougher = _STAND_IN_SHARE * tolerance / quick.build(exact).deviation if tolerance else -math.inf
    handover = Handover(finest.projector, TOLERANCE, rougher)
    return replace(method, stages=(replace(finest, projector=quick), *binned), handover=handover)
