"""A reconstruction in progress: the one code path behind the plugin, the API and the command."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..objective.batch import Batch
from ..projectors.base import Projector
from ..projectors.choice import Preference, exact_projector, regridded
from ..runtime import memory, status
from ..runtime.devices import HOST
from ..runtime.notes import say
from ..runtime.threads import limit_threads, side_by_side
from ..survey.extent import shortest_form
from ..survey.repairs import repair
from . import cutting, deciding, planning
from .placement import place
from .problem import Problem
from .result import Result
from .sampling import device_overview, sample_slices, stack_samples, volume_samples
from .settings import Settings
from .slabs import Resumable, Slab
from .solve import Observers, SlabSolve
from .start import BINNED_ITERATIONS

# Clean scans ended below this many times the expected misfit.
_FAR_ABOVE = 2
# The cost of a binned projection in 3D, relative to one at full size.
_BINNED_SHARE = 1 / 16


class Job:
    """Runs a problem, any number of iterations at a time.

    A problem of one slab keeps its solver between runs, so they continue the same solve.
    """

    def __init__(self, problem: Problem, settings: Settings, preference: Preference) -> None:
        settings, preference = place(problem, settings, preference)
        self.problem, self.settings = problem, settings
        margin = planning.stated_margin(problem, settings)
        planning.check_memory(problem, settings, margin)
        with status.showing(settings.progress and None):
            status.stage("choosing the projector")
            preference = preference.for_slices() if problem.from_3d else preference
            self._preference = preference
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
            self.plan, self._surveyed, self._doubted = self._draft, self.settings.uncut, False
            self._repaired, self._notes = False, dict[str, str]()
            self._binned: Problem | None = None
            self._binned_image: cutting.BinnedSolution | None = None

    def _read(self, part: Problem, coupled: bool) -> Batch:
        """Return a batch on the user's grid, its data repaired if that is wanted."""
        status.stage("reading the data")
        batch = part.load(self._projector_of(part), coupled)
        if self.settings.rings is True:
            batch, found = repair(batch, self.settings.penalty == "huber")
            self._repaired |= bool(found)
            # A part of a Dask stack leaves the talking to the whole.
            for topic in found if not self.settings.uncut else ():
                self._notes.pop("rings", None)
                self._notes[topic] = self._notes.get(topic) or say(topic, found[topic])
        return batch

    def _load(self, part: Problem, coupled: bool) -> Batch:
        """Return a batch where it is solved. Repairs need the host, so they must be called for."""
        device, repairs = self.settings.vectors, self.settings.rings is True
        if device is HOST or (repairs and (self._repaired or self.settings.uncut)):
            return self._read(part, coupled).moved(device)
        status.stage("reading the data")
        return part.load(self._projector_of(part), coupled, device)

    def _projector_of(self, part: Problem) -> Projector:
        whole = part.geometry is self.problem.geometry
        return self._projector if whole else regridded(self._projector, part.geometry)

    def _binned_problem(self) -> Problem:
        budget = memory.budget(self.settings.max_memory)
        rings = self.settings.rings is True
        self._binned = self._binned or cutting.binned_problem(self.problem, rings, budget)
        return self._binned

    def survey(self, indices: list[int]) -> Batch | None:
        """Complete the plan by some slices; return the batch if that is the whole problem."""
        problem, settings, whole = self.problem, self.settings, None
        if (problem.slices or 1) > 1:
            self._notes["slices"] = say("slices", f"{indices} stand for those with the specimen")
        if self.plan.cut and not planning.fits_whole(problem, settings):
            samples = volume_samples(problem, self._read)
            if isinstance(settings.margin, str):
                overview, scale = cutting.overview(self._binned_problem())
                samples = samples._replace(overviews=[overview], scale=2 * scale)
        elif settings.vectors is not HOST and problem.geometry.ndim == 3:
            samples, whole = volume_samples(problem, self._read), self._load(problem, False)
            if isinstance(settings.margin, str):
                overview, scale = device_overview(whole)
                samples = samples._replace(overviews=[overview], scale=scale)
        else:
            coupled = self.plan.coupled and settings.chooses
            samples = stack_samples(problem, indices, coupled, self._read)
            if (problem.slices or 1) == 1 and not self.plan.cut:
                whole = samples.slices[0].moved(settings.vectors)
        if settings.rings is True and not self._repaired:
            self._notes["rings"] = say("rings", "nothing corrected; no fault stands out so far")
        self.plan = deciding.complete(self._draft, problem, self._projector, samples)
        spent = sum(each.system.tally.take() for each in samples.slices)
        self._projections += spent / (problem.slices or 1) * (not samples.pooled)
        self._surveyed = True
        return whole

    def binned_job(self) -> "Job":
        """Return the job whose solution surrounds the slabs of a cut scan."""
        binned, self._binned = cutting.widened_problem(self._binned_problem(), self.plan), None
        budget = memory.budget(self.settings.max_memory)
        settings = cutting.binned_settings(self.problem, self.plan, budget)
        job = Job(binned, settings, self._preference)
        job.plan, job._surveyed = replace(job.plan, noise_model=self.plan.noise_model), True
        return job

    def _solve_binned(self) -> cutting.BinnedSolution:
        if self._binned_image is None:
            job = self.binned_job()
            image = cutting.scratch(job.problem.dims, memory.budget(self.settings.max_memory))
            with status.part("the binned scan", 0, _BINNED_SHARE):
                job.run(BINNED_ITERATIONS, image)
            self._projections += (
                job._projections * _BINNED_SHARE * image.size * 8 / math.prod(self.problem.dims)
            )
            self._binned_image = cutting.BinnedSolution.of(image)
        return self._binned_image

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
            rings=self._repaired,
            edge_scale=self.plan.edge_scale,
            noise_weights=self.plan.noise_model is not None,
            notes=(*self._notes.values(), *self.plan.notes),
            _distances=np.array(self._distances),
        )

    def run(self, iterations: int, out: Any, observers: Observers | None = None) -> None:
        """Do up to `iterations` more on every slab, and write the images to `out`."""
        with limit_threads(self.settings.threads), status.showing(self.settings.progress):
            indices, batch = [0], None
            if self.problem.slices and not self.settings.uncut:  # Before anything is written.
                indices = sample_slices(
                    self.problem, self.plan.slabs, self.settings.vectors is HOST
                )
            if iterations > 0 and not self._surveyed:
                batch = self.survey(indices)
            if iterations <= 0:
                self._write_start(out)
            elif len(self.plan.slabs) == 1:
                self._run_only_slab(batch, iterations, out, observers or Observers())
            elif not (self._converged and self.settings.tolerance):
                self._run_slabs(iterations, out, observers or Observers())

    def _write_start(self, out: Any) -> None:
        for slab in self.plan.slabs:
            part = self.problem.slab(slab.kept) if self.plan.cut else self.problem.part(slab.kept)
            _, start, bounds = part.read_volume()
            images = np.zeros((*part.geometry.dims, part.slices or 1), np.float32)
            images = bounds.clip(images if start is None else images + start)
            out[slab.kept] = part.to_user(images)

    def _begin(self, slab: Slab, batch: Batch | None = None) -> SlabSolve:
        plan, part = self.plan, self.problem.part(slab.solved)
        if plan.cut:
            part = cutting.surrounded_slab(part, plan, slab, self._solve_binned())
            settings = cutting.slab_settings(plan)
            margin = planning.stated_margin(part, settings)
            plan = planning.draft(part, settings, self._projector_of(part), margin)
        batch = batch or self._load(part, plan.coupled)
        if self.plan.noise_model:
            batch = self.plan.noise_model.weigh(batch)
        return SlabSolve(plan, self.problem, part, slab, batch)

    def _check_misfit(self, run: SlabSolve) -> None:
        # The misfit also holds the detail that binned surroundings lack.
        surrounded = self.plan.cut or self.plan.outside or self.problem.surroundings
        expected = math.inf if surrounded else self.plan.expected_misfit
        if run.converged and run.misfit > _FAR_ABOVE * expected and not self._doubted:
            self._doubted = True
            warnings.warn(
                f"The image misses the data by {run.misfit / expected:.1f} times what their noise "
                "explains. The likely causes are a wrong rotation axis (use astra_wmg.align, or "
                "--centre), views that moved (align with fit='views', or --align), beam hardening "
                "(linearise the data first), and bounds or a mask that cut the object.",
                stacklevel=1,
            )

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
                self._projections += run.take_projections()
        for run in runs:
            run.write(out)
            self._check_misfit(run)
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
        iterate = partial(self._iterate, iterations, out, observers, histories)
        record = out if isinstance(out, Resumable) else Resumable()
        slabs = [slab for slab in self.plan.slabs if slab.kept.stop > record.finished]
        self._repaired |= record.repaired
        if self.plan.cut:
            self._solve_binned()
        record.begin()
        try:
            for first in range(0, len(slabs), together):
                group = slabs[first : first + together]
                converged = iterate(side_by_side(self._begin, group))
                record.finish(group[-1].kept.stop, converged, self._repaired)
                status.progress(record.finished / self.problem.dims[0])
            self._converged = record.converged
        finally:
            self._residuals += _combine_histories(histories)


def _combine_histories(histories: list[list[float]]) -> list[float]:
    """Return the norm over all slabs after each iteration; a slab that stopped keeps its last."""
    length = max(map(len, histories), default=0)
    padded = [history + history[-1:] * (length - len(history)) for history in histories if history]
    return np.linalg.norm(padded, axis=0).tolist() if padded else []
