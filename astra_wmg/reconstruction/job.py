"""A reconstruction in progress: the one code path behind the plugin, the API and the command."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..objective.batch import Batch
from ..projectors.choice import Preference, exact_projector
from ..runtime import status
from ..runtime.threads import limit_threads, side_by_side
from ..survey.extent import shortest_form
from ..survey.rings import repair
from . import planning, surveying
from .problem import Problem
from .result import Result
from .settings import WARN, Settings
from .slabs import Slab
from .solve import Observers, SlabSolve
from .start import search_regularization


class Job:
    """Runs a problem, any number of iterations at a time.

    A problem of one slab keeps its solver between runs, so they continue the same solve.
    """

    def __init__(self, problem: Problem, settings: Settings, preference: Preference) -> None:
        self.problem, self.settings = problem, settings
        margin = planning.stated_margin(problem, settings)
        planning.check_memory(problem, settings, margin)
        with status.showing(settings.progress and None):
            status.stage("choosing the projector")
            preference = preference.for_slices() if problem.from_3d else preference
            self._projector = exact_projector(problem.geometry, preference, settings.backend)
            self.plan = self._draft = planning.draft(problem, settings, self._projector, margin)
        self._residuals: list[float] = []
        self._distances: list[float] = []
        self._projections = 0.0
        self.restart(problem, same_data=False)

    def restart(self, problem: Problem, same_data: bool) -> None:
        """Take in edited arrays. The next run starts a new solve from their `x0`."""
        self.problem, self._converged = problem, False
        self._kept: SlabSolve | None = None
        if not same_data:
            self.plan, self._surveyed, self._rings = self._draft, False, False

    def _read(self, part: Problem, coupled: bool) -> Batch:
        """Return a batch on the user's grid, its data repaired if that is wanted."""
        status.stage("reading the data")
        batch = part.load(self._projector, coupled)
        if self.settings.rings is True and repair(batch.data, batch.system.weights, part.geometry):
            self._rings = True
        return batch

    def survey(self, choose: bool = False) -> Batch | None:
        """Complete the plan. Return the batch if that meant reading the whole problem."""
        settings, problem, slices = self.settings, self.problem, self.problem.slices or 1
        chooses = (slices > 1 or choose) and settings.regularization is None
        if self._surveyed or not (
            chooses or isinstance(settings.margin, str) or settings.rings == WARN
        ):
            return None
        parts = surveying.sample_parts(problem)
        samples = [self._read(part, coupled=False) for part in parts]
        plan = surveying.with_margin(self._draft, problem, self._projector, samples)
        if chooses:
            plan = surveying.with_lambda(plan, parts[0], self._projector, samples)
        self._projections += sum(batch.system.tally.take() for batch in samples) / slices
        self.plan, self._surveyed = plan, True
        return None if slices > 1 else samples[0]

    def result(self, image: Any) -> Result:
        """Return the state so far."""
        return Result(
            image=image,
            iterations=len(self._residuals),
            converged=self._converged,
            regularization=self.plan.regularization,
            residuals=np.array(self._residuals),
            projections=math.ceil(self._projections - 1e-9),
            margin=shortest_form(self.problem.geometry, self.plan.margin),
            rings=self._rings,
            _distances=np.array(self._distances),
        )

    def run(self, iterations: int, out: Any, observers: Observers | None = None) -> None:
        """Do up to `iterations` more on every slab, and write the images to `out`."""
        with limit_threads(self.settings.threads), status.showing(self.settings.progress):
            batch = self.survey() if iterations > 0 else None
            if len(self.plan.slabs) > 1:
                self._check_all_slabs()
            if iterations <= 0:
                self._write_start(out)
            elif len(self.plan.slabs) == 1:
                self._run_only_slab(batch, iterations, out, observers or Observers())
            elif not (self._converged and self.settings.tolerance):
                self._run_slabs(iterations, out, observers or Observers())

    def _check_all_slabs(self) -> None:
        """Find bad values before anything is written."""
        status.stage("checking the data")
        for slab in self.plan.slabs:
            part = self.problem.part(slab.kept)
            part.read_data()
            part.read_volume()

    def _write_start(self, out: Any) -> None:
        for slab in self.plan.slabs:
            part = self.problem.part(slab.kept)
            _, start, bounds = part.read_volume()
            images = np.zeros((*part.geometry.dims, part.slices or 1), np.float32)
            images = bounds.clip(images if start is None else images + start)
            out[... if part.slices is None else slab.kept] = part.to_user(images)

    def _begin(self, slab: Slab, batch: Batch | None = None) -> SlabSolve:
        part, search = self.problem.part(slab.solved), None
        batch = batch or self._read(part, self.plan.coupled)
        if self.plan.regularization is None:
            regularization, search = search_regularization(self.plan, batch)
            self.plan = replace(self.plan, regularization=regularization)
        return SlabSolve(self.plan, part, slab, batch, search)

    def _iterate(
        self,
        iterations: int,
        out: Any,
        observers: Observers,
        histories: list[list[float]],
        runs: list[SlabSolve],
    ) -> bool:
        """Iterate on some slabs side by side, write them, and say whether all have converged."""
        try:
            alone = len(self.plan.slabs) == 1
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
        run, self._kept = self._kept or self._begin(self.plan.slabs[0], batch), None
        histories: list[list[float]] = []
        try:
            self._converged = self._iterate(iterations, out, observers, histories, [run])
        finally:
            self._residuals += _combine_histories(histories)
        self._kept = run

    def _run_slabs(self, iterations: int, out: Any, observers: Observers) -> None:
        together = 1 if observers.functions or observers.callbacks else self.plan.together
        histories: list[list[float]] = []
        iterate, converged = partial(self._iterate, iterations, out, observers, histories), True
        try:
            for first in range(0, len(self.plan.slabs), together):
                group = self.plan.slabs[first : first + together]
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
