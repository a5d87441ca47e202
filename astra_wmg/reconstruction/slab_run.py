"""The full-resolution iterations on one slab: who watches them, and where the images go."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..runtime import status
from ..runtime.vectors import Array
from .problem import Arrays, Problem
from .slabs import Slab
from .solve import Solve


@dataclass(frozen=True)
class Observers:
    """Functions of the image, and pylops callbacks."""

    functions: Sequence[Callable[[Array], object]] = ()
    callbacks: Sequence[Any] = ()


class SlabRun:
    """A solver with its start, which can iterate any number of times."""

    def __init__(
        self, part: Problem, slab: Slab, solve: Solve, strength: float, tolerance: float
    ) -> None:
        # Only the layout is kept: the plugin's arrays are views that may not outlive this run.
        self._part, self._slab, self.solve = replace(part, arrays=Arrays(None)), slab, solve
        image, misfit = solve.start(strength) or (None, None)
        self._solver = solve.solver(strength)
        self._setup: dict[str, Any] | None = {"x0": image, "tol": tolerance, "misfit": misfit}
        self._reported = 1

    @property
    def converged(self) -> bool:
        """Whether the tolerance, or the limit of the arithmetic, was reached."""
        return self._solver.converged

    @property
    def distances(self) -> list[float]:
        """The estimated distances from the minimiser, by iteration."""
        return self._solver.distances

    def _image(self) -> Array:
        return self._part.to_user(self.solve.batch.finished(self._solver.image))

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

            driver = Observed(solver, observers.callbacks, self._image)
            driver.callback = after_step
        if self._setup is not None:
            driver.setup(self.solve.batch.data, **self._setup)
            self._setup = None
        if observers.callbacks:
            driver.run(self._image().ravel(), iterations)
        else:
            for _ in solver.turns(iterations):
                solver.step()
                after_step()
        if solver.diverged:
            raise FloatingPointError(
                "BiCGStab diverged on this scan. Set a regularization, or use the cycle 'pruned' "
                "with the solver 'cg'."
            )

    def take_projections(self) -> float:
        """Return the projections of single slices since the last call."""
        return self.solve.batch.system.tally.take() * (self._part.slices or 1)

    def take_residuals(self) -> list[float]:
        """Return the norms of the misfit after the iterations since the last call."""
        if self._setup is not None:
            return []
        costs, self._reported = self._solver.cost[self._reported :], len(self._solver.cost)
        # The overlap is in the norm too; scale it to the kept slices.
        share = (self._slab.kept.stop - self._slab.kept.start) / (self._part.slices or 1)
        return [math.sqrt(share) * cost for cost in costs]

    def write(self, out: Any) -> None:
        """Put the kept slices of the current iterate, if there is one yet, into `out`."""
        if self._setup is not None:
            return
        images = self._image()
        if not np.isfinite(images).all():
            raise FloatingPointError("The solve overflowed. Rescale the data nearer to 1.")
        if self._part.slices is None:
            out[...] = images
        else:
            out[self._slab.kept] = np.ascontiguousarray(images[self._slab.inner])
