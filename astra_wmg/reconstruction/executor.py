"""Carry out a plan. The executor decides nothing, and serves every interface."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..inputs.problem import Problem
from ..objective.widening import widened_mask
from ..plan.plan import Bin, Correct, Fill, Plan, Solve
from ..runtime import status
from ..survey.pyramid import Pyramid, binned_volume
from .ledger import Journal, Ledger
from .runners import InProcess, Orders, Runner
from .solve import NOBODY, Observers
from .surroundings import CoarseImage
from .tasks import Task

# This share of the progress bar is given to a binned scan, by the cost of its projections.
_BINNED_SHARE = 1 / 16


def _binned_scan(last: Problem, data: Problem, step: Bin) -> Problem:
    """Return binned data with the mask and bounds of the `last` scan, on a widened grid."""
    volume = binned_volume(last, step.binning)
    if (mask := volume["volume_mask"]) is not None:
        volume["volume_mask"] = widened_mask(mask, step.margin)
    geometry, arrays = data.geometry.widened(step.margin), replace(data.arrays, **volume)
    return Problem(geometry, arrays)


def _task(step: Fill, scan: Problem, coarse: CoarseImage | None) -> Task:
    source = isinstance(step, Solve) and step.surroundings and step.surroundings.source
    if coarse and isinstance(source, slice):
        return Task(step, step.part_of(scan), CoarseImage(coarse.image[source], coarse.typical))
    return Task(step, step.part_of(scan))


class Executor:
    """Runs plans for one problem, and keeps the account of them in `ledger`."""

    def __init__(self, runner: Runner | None = None) -> None:
        self.runner, self.ledger = runner or InProcess(), Ledger()
        self._coarse: CoarseImage | None = None

    def forget_data(self) -> None:
        """Drop all that was made from data that have since been changed."""
        self._coarse = None
        self.ledger.forget_data()

    def run(
        self, plan: Plan, pyramid: Pyramid, iterations: int, out: Any, observers: Observers = NOBODY
    ) -> Any:
        """Run the steps in order on the scan of a pyramid, and return the image.

        The image goes to `out`, unless the runner is lazy. What the pyramid holds already, and the
        coarse image of an earlier run, are not made again.
        """
        scans, fills = self._prepare(plan, pyramid), [s for s in plan.steps if isinstance(s, Fill)]
        coarse = self._coarse
        for number, steps in itertools.groupby(fills, lambda step: step.scan):
            if number and self._coarse:
                continue
            scan, is_own = scans[number], number == 0 and not self.runner.is_lazy
            canvas = out if is_own else self.runner.canvas(scan.dims, pyramid.room)
            tasks = [_task(step, scan, coarse) for step in steps]
            orders = Orders(plan, iterations, canvas, self.ledger.enter, len(tasks) == 1, observers)
            if number:
                coarse = self._fill_binned(tasks, orders, number)
        self._coarse = coarse
        return self._fill_users(tasks, orders)

    def _prepare(self, plan: Plan, pyramid: Pyramid) -> list[Problem]:
        """Run the steps that make the scans."""
        binnings, scans = [], [pyramid.scan]
        for step in plan.steps:
            if isinstance(step, Correct) and not {*step.corrections} <= {
                *pyramid.scan.readings.steps
            }:
                pyramid = Pyramid(pyramid.scan.corrected_by(*step.corrections), pyramid.room)
                scans[0] = pyramid.scan
            elif isinstance(step, Bin) and not self._coarse:
                binnings.append(step.binning)
                scans.append(_binned_scan(scans[-1], pyramid.level(binnings), step))
                scans[0] = replace(scans[0], held=None)  # Its slabs need that memory.
        pyramid.release()
        return scans

    def _fill(self, tasks: Sequence[Task], orders: Orders, journal: Journal) -> Any:
        """Run the tasks whose slabs the journal lacks, and return the image."""
        length, width = tasks[-1].step.slab.kept.stop, self.runner.width(orders)
        left = [task for task in tasks if task.step.slab.kept.stop > journal.finished]
        journal.begin()
        for first in range(0, len(left), width):
            group = left[first : first + width]
            converged = self.runner.run(group, orders)
            journal.finish(group[-1].step.slab.kept.stop, converged, self.ledger.repaired)
            status.progress(journal.finished / length)
        return self.runner.image(orders.canvas)

    def _fill_binned(self, tasks: Sequence[Task], orders: Orders, number: int) -> CoarseImage:
        """Only the cost of a binned scan goes into the ledger, and nobody observes its iterates."""
        orders = replace(
            orders, enter=lambda report: self.ledger.spend(report.projections), observers=NOBODY
        )
        with status.part("the binned scan", 0, _BINNED_SHARE**number):
            return CoarseImage.of(self._fill(tasks, orders, Journal()))

    def _fill_users(self, tasks: Sequence[Task], orders: Orders) -> Any:
        journal = orders.canvas if isinstance(orders.canvas, Journal) else Journal()
        self.ledger.repaired |= journal.repaired
        self.ledger.converged = False
        try:
            image = self._fill(tasks, orders, journal)
        finally:
            self.ledger.close_run()
        self.ledger.converged = journal.converged
        return image
