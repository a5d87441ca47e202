"""The solve of one slab by the plan: who watches it, and where its images go."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..multigrid.hierarchy import Hierarchy
from ..objective.batch import Batch
from ..runtime import status
from ..runtime.arrays import any_of, contiguous
from ..runtime.devices import HOST, Resident, namespace
from ..runtime.vectors import Array
from .assembly import build_hierarchy, make_solver, surrounded
from .plan import Plan
from .problem import Arrays, Problem
from .settings import TOLERANCE
from .slabs import Slab
from .start import best_start, penalty_scale, solve_outside

# The Fourier stage is judged at the default tolerance, or at the user's if that comes first. It
# may take this share of the latter; the two errors add up in squares.
_FOURIER_SHARE = 0.6
# With less than this share of the diagonal for lambda, its error grows beyond the known bound.
_LEAST_FOURIER = 0.04
# With a voxel-driven back projection, solves ended this many roughnesses from the minimiser.
_UNMATCHED_DEVIATION = 0.2


@dataclass(frozen=True)
class Observers:
    """Functions of the image, and pylops callbacks."""

    functions: Sequence[Callable[[Array], object]] = ()
    callbacks: Sequence[Any] = ()


class SlabSolve:
    """A solver with its start, which can iterate any number of times."""

    def __init__(self, plan: Plan, whole: Problem, part: Problem, slab: Slab, batch: Batch) -> None:
        self._length, self._rays = (
            whole.dims[0],
            math.prod(whole.geometry.dimsd) * (whole.slices or 1),
        )
        # Only the layout is kept: the plugin's arrays are views that may not outlive this run.
        self._plan, self._part, self._slab = (
            plan,
            replace(part, arrays=Arrays(None), surroundings=None),
            slab,
        )
        settings, regularization = plan.settings, plan.regularization or 0.0
        if around := (solve_outside(plan, batch) if plan.outside else part.surroundings):
            hierarchy, known = surrounded(plan, batch, around)
        else:
            hierarchy, known = build_hierarchy(plan, batch), None
        finest, *binned = hierarchy.levels
        if (
            finest.batch.system.projector.plane is plan.fourier
            and (settings.penalty != "tv" or not regularization)
            and regularization < _LEAST_FOURIER * finest.cycle.data_diagonal()
        ):
            cycle = finest.cycle.projected_by(plan.projector)
            finest = replace(finest, batch=replace(finest.batch, system=cycle.system), cycle=cycle)
            hierarchy = Hierarchy([finest, *binned])
        scale = penalty_scale(plan, hierarchy)
        image, misfit = best_start(plan, hierarchy, scale, known) or (None, None)
        self._batch, self._solver = (
            finest.batch,
            make_solver(finest, settings, regularization, scale),
        )
        self._setup: dict[str, Any] | None = {"x0": image, "misfit": misfit}
        self._reported = 1

    @property
    def converged(self) -> bool:
        """Whether the tolerance, or the limit of the arithmetic, was reached."""
        solver = self._solver
        # A back projection that is not the transpose leads to a point beside the minimiser.
        return solver.finished and not (
            self._plan.projector.on_gpu and _UNMATCHED_DEVIATION * self._roughness() > solver.tol
        )

    @property
    def distances(self) -> list[float]:
        """The estimated distances from the minimiser, by iteration."""
        return self._solver.distances

    def _images(self) -> Array:
        return self._part.to_user(self._batch.finished(self._solver.image))

    def _image(self) -> Array:
        return HOST.put(self._images())

    def _roughness(self) -> float:
        return float(self._solver.system.roughness(self._solver.image).max())

    def _step(self) -> None:
        """Do one iteration, and leave the Fourier stage if its minimiser may lie too far off."""
        solver, fourier = self._solver, self._plan.fourier
        solver.step()
        if fourier and solver.system.projector.plane is fourier and solver.within(TOLERANCE):
            allowed = _FOURIER_SHARE * solver.tol / fourier.deviation
            if self._roughness() > allowed or not solver.tol:
                solver.continue_with(solver.cycle.projected_by(self._plan.projector))

    def iterate(self, iterations: int, observers: Observers, alone: bool) -> None:
        """Do up to `iterations` more. If this slab is `alone`, its progress is that of the run."""
        solver, steps = self._solver, itertools.count(1)
        status.stage("iterating at full size")

        def after_step(_: object = None) -> None:
            if alone:
                status.progress(max(solver.done, next(steps) / iterations))
            for function in observers.functions:
                function(self._image().copy())

        driver: Any = solver
        if observers.callbacks:
            from ..solvers.observed import Observed

            driver = Observed(solver, observers.callbacks, self._step, self._image)
            driver.callback = after_step
        if self._setup is not None:
            driver.setup(self._batch.data, **self._setup)
            self._setup = None
        if observers.callbacks:
            driver.run(self._image().ravel(), iterations)
        else:
            for _ in solver.turns(iterations):
                self._step()
                after_step()
        if solver.diverged:
            raise FloatingPointError(
                "BiCGStab diverged on this scan. Set a regularization, or use the cycle 'pruned' "
                "with the solver 'cg'."
            )

    @property
    def misfit(self) -> float:
        """The root mean square of the weighted misfit."""
        return self._solver.cost[-1] / math.sqrt(math.prod(self._batch.data.shape))

    def take_projections(self) -> float:
        """Return the projections since the last call, in those of the whole problem."""
        solved = self._slab.solved
        return self._batch.system.tally.take() * (solved.stop - solved.start) / self._length

    def take_residuals(self) -> list[float]:
        """Return the norms of the misfit after the iterations since the last call."""
        if self._setup is not None:
            return []
        costs, self._reported = self._solver.cost[self._reported :], len(self._solver.cost)
        # Slabs share rays, so each stands for as many as its kept slices' share of all.
        rays = self._rays * (self._slab.kept.stop - self._slab.kept.start) / self._length
        return [math.sqrt(rays / math.prod(self._batch.data.shape)) * cost for cost in costs]

    def write(self, out: Any) -> None:
        """Put the kept slices of the current iterate, if there is one yet, into `out`."""
        if self._setup is not None:
            return
        images = self._images()[self._slab.inner, ...]
        if any_of(~namespace(images).isfinite(images)):
            raise FloatingPointError("The solve overflowed. Rescale the data nearer to 1.")
        out[self._slab.kept] = images if isinstance(out, Resident) else contiguous(HOST.put(images))
