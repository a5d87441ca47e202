"""A reconstruction in progress: the one code path behind the plugin, the API and the command."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..objective.batch import Batch
from ..projectors.choice import Preference
from ..runtime import status
from ..runtime.threads import limit_threads, side_by_side
from .preparation import Preparation
from .problem import Problem
from .result import Result
from .settings import Settings
from .slab_run import Observers, SlabRun
from .slabs import Slab
from .survey.extent import shortest_form


class Job:
    """Runs a problem, any number of iterations at a time.

    A problem of one slab keeps its solver between runs, so they continue the same solve.
    With `whole`, a stack is not cut into slabs.
    """

    def __init__(
        self, problem: Problem, settings: Settings, preference: Preference, whole: bool = False
    ) -> None:
        self.problem, self.settings = problem, settings
        with status.showing(settings.progress and None):
            status.stage("choosing the projector")
            self.shared = Preparation(problem, settings, preference, whole)
        self._residuals: list[float] = []
        self._distances: list[float] = []
        self._projections, self._converged = 0.0, False
        self._kept: SlabRun | None = None

    @property
    def slabs(self) -> list[Slab]:
        """The parts in which the problem is solved."""
        return self.shared.plan.slabs

    def restart(self, problem: Problem, same_data: bool) -> None:
        """Take in edited arrays. The next run starts a new solve from their `x0`."""
        self.problem, self._kept, self._converged = problem, None, False
        if not same_data:
            self.shared.forget_data()

    def result(self, image: Any) -> Result:
        """Return the state so far."""
        shared = self.shared
        return Result(
            image=image,
            iterations=len(self._residuals),
            converged=self._converged,
            regularization=shared.regularization,
            residuals=np.array(self._residuals),
            projections=math.ceil(self._projections + shared.projections - 1e-9),
            margin=shortest_form(self.problem.geometry, shared.plan.margin),
            rings=shared.rings,
            _distances=np.array(self._distances),
        )

    def run(self, iterations: int, out: Any, observers: Observers | None = None) -> None:
        """Do up to `iterations` more on every slab, and write the images to `out`."""
        with limit_threads(self.settings.threads), status.showing(self.settings.progress):
            batch = self.shared.survey(self.problem) if iterations > 0 else None
            if len(self.slabs) > 1:
                self._check_all_slabs()
            if iterations <= 0:
                self._write_start(out)
            elif len(self.slabs) == 1:
                self._run_only_slab(batch, iterations, out, observers or Observers())
            elif not (self._converged and self.settings.tolerance):
                self._run_slabs(iterations, out, observers or Observers())

    def _check_all_slabs(self) -> None:
        """Find bad values before anything is written."""
        status.stage("checking the data")
        for slab in self.slabs:
            part = self.problem.part(slab.kept)
            part.read_data()
            part.read_volume()

    def _write_start(self, out: Any) -> None:
        for slab in self.slabs:
            part = self.problem.part(slab.kept)
            _, start, bounds = part.read_volume()
            images = np.zeros((*part.geometry.dims, part.slices or 1), np.float32)
            images = bounds.clip(images if start is None else images + start)
            out[... if part.slices is None else slab.kept] = part.to_user(images)

    def _begin(self, slab: Slab, batch: Batch | None = None) -> SlabRun:
        shared, part = self.shared, self.problem.part(slab.solved)
        solve = shared.solve(part, batch or shared.read(part, shared.coupled), shared.coupled)
        if shared.regularization is None:
            shared.regularization = solve.choose_regularization()
        return SlabRun(part, slab, solve, shared.regularization, self.settings.tolerance)

    def _iterate(
        self,
        iterations: int,
        out: Any,
        observers: Observers,
        histories: list[list[float]],
        runs: list[SlabRun],
    ) -> bool:
        """Iterate on some slabs side by side, write them, and say whether all have converged."""
        try:
            alone = len(self.slabs) == 1
            side_by_side(lambda run: run.iterate(iterations, observers, alone), runs)
        except KeyboardInterrupt:
            for run in runs:
                run.write(out)
            raise
        finally:
            for run in runs:
                histories.append(run.take_residuals())
                self._projections += run.take_projections() / (self.problem.slices or 1)
        for run in runs:
            run.write(out)
            self._distances = max(self._distances, run.distances, key=len)
        return all(run.converged for run in runs)

    def _run_only_slab(
        self, batch: Batch | None, iterations: int, out: Any, observers: Observers
    ) -> None:
        # If this run is cut short, the solver's state is not to be trusted again.
        run, self._kept = self._kept or self._begin(self.slabs[0], batch), None
        histories: list[list[float]] = []
        try:
            self._converged = self._iterate(iterations, out, observers, histories, [run])
        finally:
            self._residuals += _combine_histories(histories)
        self._kept = run

    def _run_slabs(self, iterations: int, out: Any, observers: Observers) -> None:
        together = 1 if observers.functions or observers.callbacks else self.shared.plan.together
        histories: list[list[float]] = []
        iterate, converged = partial(self._iterate, iterations, out, observers, histories), True
        try:
            for first in range(0, len(self.slabs), together):
                group = self.slabs[first : first + together]
                converged &= iterate(side_by_side(self._begin, group))
                status.progress(group[-1].kept.stop / (self.problem.slices or 1))
            self._converged = converged
        finally:
            self._residuals += _combine_histories(histories)


def _combine_histories(histories: list[list[float]]) -> list[float]:
    """Return the norm over all slabs after each iteration; a slab that stopped keeps its last."""
    length = max(map(len, histories), default=0)
    padded = [history + history[-1:] * (length - len(history)) for history in histories if history]
    return np.linalg.norm(padded, axis=0).tolist() if padded else []
