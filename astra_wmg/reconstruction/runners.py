"""Where tasks run: in this process, on a Dask scheduler now, or in a Dask graph for later."""

import multiprocessing
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..geometry.extent import Widths
from ..inputs.problem import Problem
from ..inputs.settings import make_settings
from ..plan.method import ProjectorChoice
from ..plan.plan import Plan, Solve
from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..runtime import devices, memory, status
from ..runtime.arrays import contiguous, fill
from ..runtime.devices import HOST, Device, Resident
from ..runtime.notes import warn
from ..runtime.threads import limit_threads, side_by_side
from ..runtime.vectors import Array
from ..survey.causes import misfit_warning
from .ledger import Report
from .levels import Build
from .solve import NOBODY, Observers
from .surroundings import CoarseImage
from .tasks import Task, Work


@dataclass(frozen=True)
class Orders:
    """What the tasks of one scan have in common.

    Attributes
    ----------
    canvas
        What receives their slabs.
    enter
        What takes their reports.
    alone
        Whether there is just one task, whose progress is then that of the scan.
    """

    plan: Plan
    iterations: int
    canvas: Any
    enter: Callable[[Report], None]
    alone: bool
    observers: Observers = NOBODY


def _builder(exact: Projector | None) -> Build:
    def build(choice: ProjectorChoice) -> Projector:
        assert exact is not None
        return choice.build(exact)

    return build


class Runner(ABC):
    """Runs the tasks that the executor hands it, a few at a time."""

    is_lazy = False

    def width(self, orders: Orders) -> int:
        """Return how many tasks it takes at once."""
        return 1

    def canvas(self, shape: tuple[int, ...], room: float) -> Any:
        """Return something that receives the slabs of an image, and then is that image."""
        return memory.scratch(shape, room)

    def image(self, canvas: Any) -> Any:
        """Return the image that a filled canvas holds."""
        return canvas

    def forget(self) -> None:  # noqa: B027  Most runners keep nothing.
        """Drop any solve that the next run would otherwise continue."""

    @property
    def can_continue(self) -> bool:
        """Whether it holds the solver of a problem's only slab."""
        return False

    @abstractmethod
    def run(self, tasks: Sequence[Task], orders: Orders) -> bool:
        """Run some tasks, enter their reports, write their slabs, and say if all converged."""


def _write(canvas: Any, task_slices: slice, images: Array | None) -> None:
    if images is None:
        return
    if isinstance(canvas, np.ndarray):
        fill(canvas[task_slices], HOST.put(images))
    else:
        is_there = isinstance(canvas, Resident)
        canvas[task_slices] = images if is_there else contiguous(HOST.put(images))


class InProcess(Runner):
    """Runs tasks here. It keeps the solver of a problem's only slab, so that runs continue it."""

    def __init__(self, device: Device = HOST) -> None:
        self._device = device
        self._kept: list[Work] = []
        self._shared: tuple[Plan, Build] | None = None

    def width(self, orders: Orders) -> int:
        return 1 if orders.observers else orders.plan.together

    def forget(self) -> None:
        self._kept = []

    @property
    def can_continue(self) -> bool:
        return bool(self._kept)

    def _build(self, task: Task, plan: Plan) -> Build:
        """Slabs of a stack share their projectors. Those of a cut scan must not outlive theirs."""
        if task.part.slices is None:
            return _builder(plan.projector)
        if self._shared is None or self._shared[0] is not plan:
            self._shared = plan, cache(_builder(plan.projector))
        return self._shared[1]

    def run(self, tasks: Sequence[Task], orders: Orders) -> bool:
        # If this run is cut short, a solver's state is not to be trusted again.
        works, self._kept = self._kept, []
        build = self._build(tasks[0], orders.plan)
        works = works or side_by_side(lambda task: task.begin(build, self._device), tasks)

        def write() -> None:
            for task, work in zip(tasks, works, strict=True):
                _write(orders.canvas, task.step.slab.kept, work.images())

        try:
            how = orders.iterations, orders.observers, orders.alone
            side_by_side(lambda work: work.iterate(*how), works)
        except KeyboardInterrupt:
            write()
            raise
        finally:
            reports = [work.report() for work in works]
            for report in reports:
                orders.enter(report)
        write()
        step = tasks[0].step
        self._kept = works if orders.alone and isinstance(step, Solve) and not step.scan else []
        return all(report.converged for report in reports)


def _in_worker_process() -> bool:
    if multiprocessing.parent_process() is not None:
        return True
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


class _Remote:
    """A task without its arrays, which Dask passes in. Its set-up comes from the worker's cache."""

    def __init__(self, task: Task, orders: Orders, threads: int | None) -> None:
        self._task = Task(task.step, task.part.layout())
        self._iterations, self._threads, exact = orders.iterations, threads, orders.plan.projector
        # A new projector has traced no rays yet, so it is small enough to send.
        self._exact = regridded(exact, exact.geometry) if exact and exact.geometry else None

    def part(self, **arrays: Any) -> Problem:
        """Return the task's part of the scan, with its arrays."""
        return replace(self._task.part, arrays=self._task.part.arrays.holding(**arrays))

    def __call__(
        self, image: Array | None, typical: float, /, **arrays: Any
    ) -> tuple[Array, Report]:
        step, coarse = self._task.step, None if image is None else CoarseImage(image, typical)
        task = Task(step, self.part(**arrays), coarse)
        device = devices.gpu() if isinstance(step, Solve) and step.loading.on_device else HOST
        # A worker runs one task on each of its threads, so one thread is a task's share.
        with limit_threads(self._threads or (1 if _in_worker_process() else None)):
            work = task.begin(_builder(self._exact), device)
            work.iterate(self._iterations, NOBODY, False)
            return contiguous(HOST.put(work.images())), work.report()


def _delayed(task: Task, call: Callable[..., Any]) -> Any:
    import dask

    return dask.delayed(call, pure=False)(*(task.coarse or (None, 0.0)), **task.part.arrays.given())


class OnScheduler(Runner):
    """Computes `workers` tasks at a time on Dask's active scheduler, and writes them from here."""

    def __init__(self, workers: int, threads: int | None) -> None:
        self._workers, self._threads = workers, threads

    def width(self, orders: Orders) -> int:
        return self._workers

    def run(self, tasks: Sequence[Task], orders: Orders) -> bool:
        import dask

        status.stage("solving on the scheduler")
        done = dask.compute(
            *(_delayed(each, _Remote(each, orders, self._threads)) for each in tasks)
        )
        for task, (images, report) in zip(tasks, done, strict=True):
            orders.enter(report)
            _write(orders.canvas, task.step.slab.kept, images)
        return all(report.converged for _, report in done)


def _image_alone(remote: _Remote, margin: Widths, /, *coarse: Any, **arrays: Any) -> Array:
    """No ledger is at hand when a lazy image is computed, so each slab warns for itself."""
    images, report = remote(*coarse, **arrays)
    if report.misses_the_data:
        part, settings = remote.part(**arrays), make_settings({})
        warn(misfit_warning(part, part.height // 2, margin, report.misfit, report.excess, settings))
    report.warn_of_clipping()
    return images


class Deferred(Runner):
    """Only lays the tasks out as a lazy Dask array. Its canvas is the list of their blocks."""

    is_lazy = True

    def __init__(self, threads: int | None) -> None:
        self._threads = threads

    def canvas(self, shape: tuple[int, ...], room: float) -> Any:
        return []

    def image(self, canvas: Any) -> Any:
        import dask.array

        return dask.array.concatenate(canvas)

    def run(self, tasks: Sequence[Task], orders: Orders) -> bool:
        import dask.array

        for task in tasks:
            images = _delayed(
                task,
                partial(_image_alone, _Remote(task, orders, self._threads), orders.plan.margin),
            )
            kept = task.step.slab.kept
            shape = (kept.stop - kept.start, *task.part.dims[1:])
            orders.canvas.append(dask.array.from_delayed(images, shape, np.float32))
        return False
