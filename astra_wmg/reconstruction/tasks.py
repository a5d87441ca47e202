"""The work of a step that fills a slab. It is the same in this process and on a Dask worker."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..inputs.problem import Problem
from ..inputs.rows import read_rows
from ..objective.batch import Batch
from ..plan.method import Kind, ProjectorChoice
from ..plan.plan import BackProject, Fill, Solve
from ..runtime import status
from ..runtime.arrays import any_of
from ..runtime.devices import HOST, Device, namespace
from ..runtime.notes import warn
from ..runtime.vectors import Array
from ..survey.bound import clipped_peak
from ..survey.faults.search import Faults, repaired_slices
from ..survey.views import bridged, filled
from .ledger import Report
from .levels import Build
from .solve import Observers, Solving
from .surroundings import CoarseImage


@dataclass(frozen=True)
class Task:
    """A step with what it needs: its part of the scan, and the coarse image around that."""

    step: Fill
    part: Problem
    coarse: CoarseImage | None = None

    def begin(self, build: Build, device: Device) -> "Work":
        """Read the data, and do all that comes before the iterations."""
        if isinstance(self.step, Solve):
            return _SlabSolve(self, self.step, build, device)
        if isinstance(self.step, BackProject):
            faults, part = (
                repaired_slices(self.part, False)
                if self.step.repairs_slices
                else (Faults(), self.part)
            )
            report = Report(findings=faults.findings, kept=faults.kept)
            return _Finished(_back_projection(self.step, part), report)
        _, start, bounds = self.part.read_volume()
        images = np.zeros((*self.part.geometry.dims, self.part.slices or 1), np.float32)
        images = bounds.clip(images if start is None else images + start)
        return _Finished(self.part.to_user(images), Report(converged=False))


class Work(ABC):
    """A task that has begun."""

    @abstractmethod
    def iterate(self, iterations: int, observers: Observers, shows_progress: bool) -> None:
        """Do up to `iterations` more."""

    @abstractmethod
    def images(self) -> Array | None:
        """Return the slices that the step keeps, unless there is no iterate yet."""

    @abstractmethod
    def report(self) -> Report:
        """Return what has been done since the last report."""


class _Finished(Work):
    def __init__(self, images: Array, report: Report | None = None) -> None:
        self._images, self._report = images, report or Report()

    def iterate(self, iterations: int, observers: Observers, shows_progress: bool) -> None:
        pass

    def images(self) -> Array:
        return self._images

    def report(self) -> Report:
        return self._report


def _without_gaps(scan: Problem) -> Array:
    """Return the data as (rows, views, columns), with a guess for each reading that is left out."""
    if (block := read_rows(scan)).weights is None:
        return block.values
    values, alive = filled(block, np.argsort(scan.geometry.view_angles)), block.weights.any((1, 2))
    if alive.all():
        return values
    if alive.any() and (scan.geometry.ndim == 3 or scan.from_3d):
        across_rows = np.moveaxis(values, 0, -1)
        return np.moveaxis(bridged(across_rows, np.broadcast_to(alive, across_rows.shape)), -1, 0)
    if scan.slices:
        warn("Some slices stay zero, since all their readings are masked or NaN.")
    return values


def _back_projection(step: BackProject, scan: Problem) -> Array:
    status.stage("back-projecting")
    if scan.geometry.ndim == 2:
        images = np.zeros((scan.slices or 1, *scan.geometry.dims), np.float32)
        step.filtering.add(_without_gaps(scan), scan.geometry, images)
        return images.reshape(scan.dims)
    images = np.zeros((step.slab.thickness, *scan.dims[1:]), np.float32)
    for first in range(0, scan.geometry.dimsd[1], step.views_at_once):
        views = slice(first, first + step.views_at_once)
        part = scan.part(step.slab.solved, step.rows, views)
        step.filtering.add(_without_gaps(part), part.geometry, images, step.rows, views)
    return images


class _SlabSolve(Work):
    def __init__(self, task: Task, step: Solve, build: Build, device: Device) -> None:
        # Only the layout is kept, since the plugin's arrays may not outlive this run.
        self._step, self._layout, self._reported = step, task.part.layout(), 1
        self._faults = Faults()
        self._solving = Solving(
            self._load(task.part, build, device), step.method, build, step.surroundings, task.coarse
        )

    def _load(self, part: Problem, build: Build, device: Device) -> Batch:
        status.stage("reading the data")
        loading, faults = self._step.loading, Faults(freedom=self._step.loading.freedom)
        if loading.repairs_slices:
            faults, part = repaired_slices(part, loading.solves_offsets)
            self._faults = faults
        projector = build(ProjectorChoice(Kind.EXACT, part.geometry))
        batch = part.load(projector, loading.coupled, device if loading.on_device else HOST)
        batch = faults.freedom.granted(batch) if faults.freedom else batch
        return loading.noise_model.weigh(batch) if loading.noise_model else batch

    def _all_images(self) -> Array:
        return self._layout.to_user(self._solving.images)

    def iterate(self, iterations: int, observers: Observers, shows_progress: bool) -> None:
        self._solving.iterate(
            iterations, observers, lambda: HOST.put(self._all_images()), shows_progress
        )

    def images(self) -> Array | None:
        if not self._solving.has_begun:
            return None
        images = self._all_images()[self._step.slab.inner, ...]
        if any_of(~namespace(images).isfinite(images)):
            raise FloatingPointError("The solve overflowed. Rescale the data nearer to 1.")
        return images

    def _clipped(self) -> tuple[float, float] | None:
        """Return an automatic bound that clips something, and how high that would go."""
        solver, bound = self._solving.solver, self._step.found_bound
        if bound is None or not (self._solving.has_begun and solver.iiter):
            return None
        peak = clipped_peak(solver.cycle, solver.image, solver.misfit, bound)
        return (bound, peak) if peak else None

    def report(self) -> Report:
        solving, step = self._solving, self._step
        clipped = self._clipped()
        projections = solving.batch.system.tally.take() * step.cost
        if not solving.has_begun:
            return Report(False, projections=projections)
        costs, self._reported = solving.solver.cost[self._reported :], len(solving.solver.cost)
        share = math.sqrt(step.stands_for / math.prod(solving.batch.data.shape))
        share *= solving.misfit_factor if costs else 1
        is_stuck = solving.is_stuck
        return Report(
            solving.solver.finished and not is_stuck,
            [share * cost for cost in costs],
            solving.solver.distances,
            projections,
            solving.misfit / step.expected_misfit,
            solving.misfit,
            (step.slab.kept.start + step.slab.kept.stop - 1) // 2,
            self._faults.findings,
            self._faults.kept,
            clipped,
            is_stuck,
            float(solving.metal.rays.mean()) if solving.metal else 0.0,
        )
