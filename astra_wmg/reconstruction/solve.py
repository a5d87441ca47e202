"""Solve one batch by a method, any number of iterations at a time."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..multigrid.hierarchy import Level
from ..objective.batch import Batch
from ..plan.method import Kind, Method, ProjectorChoice
from ..plan.surroundings import Surroundings
from ..projectors.toolbox.cpu import AstraCpu
from ..projectors.toolbox.rounding import drifts, misfit_factor
from ..runtime import status
from ..runtime.arrays import copy
from ..runtime.vectors import Array
from .levels import Build, build_levels, make_solver, on_finest_grid, rough_contrast
from .metal import Metal, find_metal
from .start import ascend, best_start
from .surroundings import CoarseImage, subtract

# With a voxel-driven back projection, solves ended this many roughnesses from the minimiser.
_UNMATCHED_DEVIATION = 0.2


@dataclass(frozen=True)
class Observers:
    """Functions of the image, and pylops callbacks. It is false if there is neither."""

    functions: Sequence[Callable[[Array], object]] = ()
    callbacks: Sequence[Any] = ()

    def __bool__(self) -> bool:
        return bool(self.functions or self.callbacks)


NOBODY = Observers()


def _own_coarse_image(batch: Batch, around: Surroundings, build: Build) -> CoarseImage:
    """Bin a batch, and solve it with all its margin."""
    assert isinstance(around.source, Method)
    for binning in around.binnings:
        projector = build(ProjectorChoice(Kind.JOSEPH, binning.coarse))
        batch = binning.bin(replace(batch, start=None), projector)
    solving = Solving(batch, around.source, build)
    solving.iterate(0)
    return CoarseImage(solving.solver.image)


class Solving:
    """A solver with its start. Making one solves all that comes before the finest level.

    With surroundings whose image is not solved for here, `coarse` must be that image.
    """

    def __init__(
        self,
        batch: Batch,
        method: Method,
        build: Build,
        around: Surroundings | None = None,
        coarse: CoarseImage | None = None,
    ) -> None:
        self._method, self._build, image = method, build, None
        self._bounds, self._origin = batch.bounds, batch.start if method.from_start else None
        batch = batch.for_offsets()
        is_slab = coarse is not None  # Its coarse image is that of the object, not of a change.
        if self._origin is not None and not is_slab:
            batch = batch.as_change()
        if around and coarse is None:
            coarse = _own_coarse_image(batch, around, build)
        batch = on_finest_grid(batch, method, build)
        if around and coarse:
            batch, image = subtract(batch, around, coarse, build(around.projector))
        if self._origin is not None and is_slab:
            batch, image = batch.as_change(), None
        self.metal, self._handover = None, method.handover
        self._begin(batch, image)
        if method.metal and (metal := self._find_metal()):
            del self.solver  # Frees its levels before others are built.
            self.metal = metal
            self._begin(metal.left_out_of(batch), image)

    def _begin(self, batch: Batch, image: Array | None) -> None:
        """Solve the binned levels, and make the solver that goes on from them."""
        method = self._method
        levels, iteration = build_levels(batch, method, self._build), method.stages[0].iteration
        splits = not (iteration.penalty.quadratic or iteration.penalty.smooth)
        contrast = rough_contrast(levels[-1]) if splits else 0.0
        image, multiplier = ascend(levels, method, contrast, image)
        start, misfit, is_ours = best_start(batch, image, iteration.penalty) or (None, None, True)
        if multiplier is not None and is_ours is not True:  # It would push a finished image away.
            multiplier = batch.system.device.xp.where(is_ours, multiplier, 0.0)
        self.batch, self.solver = batch, make_solver(levels[0], iteration, contrast, multiplier)
        self._setup: dict[str, Any] | None = {"x0": start, "misfit": misfit}

    def _find_metal(self) -> Metal | None:
        """Solve from a copy of the start, so that a scan without metal is solved as ever."""
        assert self._method.metal and self._setup
        status.stage("looking for metal")
        level, first = Level(self.batch, self.solver.cycle), self._method.metal
        solver = make_solver(level, first, multiplier=self.solver.multiplier)
        solver.setup(
            self.batch.data, *(None if x is None else copy(x) for x in self._setup.values())
        )
        for _ in solver.turns(first.most or 0):
            solver.step()
        return find_metal(self.batch, solver.image, solver.misfit)

    @property
    def has_begun(self) -> bool:
        """Whether the solver holds an iterate."""
        return self._setup is None

    @property
    def images(self) -> Array:
        """The iterate on the user's grid."""
        images = self.solver.image
        if self.metal:
            images = self.batch.system.device.xp.maximum(images, self.metal.values)
        images = self.batch.finished(images)
        return self._bounds.clip(images if self._origin is None else images + self._origin)

    @property
    def is_stuck(self) -> bool:
        """Whether it has ended short of a strict tolerance, where more iterations cannot help."""
        solver = self.solver
        # A back projection that is not the transpose leads to a point beside the minimiser.
        doubted = (
            self._method.stages[0].iteration.is_strict and solver.system.projector.plane.on_gpu
        )
        return doubted and solver.finished and _UNMATCHED_DEVIATION * self._roughness() > solver.tol

    @property
    def misfit(self) -> float:
        """The root mean square of the weighted misfit."""
        return self.solver.cost[-1] / math.sqrt(math.prod(self.batch.data.shape))

    @property
    def misfit_factor(self) -> float:
        """The misfit as the user's own ASTRA projector would give it, relative to ours."""
        batch, system = self.batch, self.solver.system
        ours = not isinstance(system.projector, AstraCpu) and not batch.offsets
        if not (ours and drifts(batch.geometry, system.projector.kernel)):
            return 1.0
        image, data, misfit = self.solver.image, batch.data, self.solver.misfit
        weights = None if system.weights is None else system.weights[..., 0]
        return misfit_factor(batch.geometry, image[..., 0], data[..., 0], misfit[..., 0], weights)

    def _roughness(self) -> float:
        return float(self.solver.system.roughness(self.solver.image).max())

    def _step(self) -> None:
        solver, handover = self.solver, self._handover
        solver.step()
        if handover and solver.within(handover.within) and self._roughness() > handover.rougher:
            solver.continue_with(solver.cycle.projected_by(self._build(handover.projector)))
            self._handover = None

    def iterate(
        self,
        iterations: int,
        observers: Observers = NOBODY,
        image: Callable[[], Array] | None = None,
        shows_progress: bool = False,
    ) -> None:
        """Do up to `iterations` more, unless the method has a count of its own.

        `image` returns the iterate in the form in which the observers get it.
        """
        most = self._method.stages[0].iteration.most
        iterations = most or iterations
        solver, steps = self.solver, itertools.count(1)
        image = image or (lambda: solver.image)
        status.stage("iterating at full size" if most is None else "iterating")

        def after_step(_: object = None) -> None:
            if shows_progress:
                status.progress(max(solver.done, next(steps) / iterations))
            for function in observers.functions:
                function(image().copy())

        driver: Any = solver
        if observers.callbacks:
            from ..solvers.observed import Observed

            driver = Observed(solver, observers.callbacks, self._step, image)
            driver.callback = after_step
        if self._setup is not None:
            driver.setup(self.batch.data, **self._setup)
            self._setup = None
        if observers.callbacks:
            driver.run(image().ravel(), iterations)
        else:
            for _ in solver.turns(iterations):
                self._step()
                after_step()
        if solver.diverged:
            raise FloatingPointError(
                "BiCGStab diverged on this scan. Set a regularization, or use the cycle 'pruned' "
                "with the solver 'cg'."
            )
